use std::{
    collections::HashSet,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use infertab_protocol::{Coins, Offer, Prices, text};
use serde::Deserialize;
use url::Url;

const VERSION: u32 = 1;

/// Why a config file cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{path}: {reason}")]
pub struct ConfigError {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    pub reason: String,
}

/// A provider's TOML file.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    version: u32,
    /// Where the gateway listens.
    pub listen: SocketAddr,
    /// Where customers reach the gateway. Without it, the address that it listens on.
    pub public_url: Option<Url>,
    /// The SQLite file, relative to the config file.
    pub book: PathBuf,
    /// The provider's own keystore, relative to the config file.
    pub keystore: Option<PathBuf>,
    /// Raising it gives the provider a new receipt signer.
    #[serde(default)]
    pub signer_generation: u32,
    /// Milliseconds between reads of the chain.
    #[serde(default = "default_poll")]
    pub poll_ms: u64,
    /// When to claim.
    #[serde(default)]
    pub claims: Claims,
    /// What is for sale.
    #[serde(default, rename = "service")]
    pub services: Vec<ServiceConfig>,
}

/// When to claim, apart from just before money would get out of reach.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Claims {
    /// Seconds between routine claims.
    pub interval_seconds: u64,
    /// A routine claim leaves out users who owe less.
    pub minimum: Coins,
}

/// What kind of requests a service takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ServiceType {
    /// Whatever the engine serves: chat, text completions, embeddings.
    #[default]
    Chatbot,
    /// Embeddings alone.
    Embedding,
}

/// One service.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ServiceConfig {
    /// Its name on chain and in its URL.
    pub name: String,
    /// What it takes.
    #[serde(default, rename = "type")]
    pub service_type: ServiceType,
    /// The model, as the engine names it.
    pub model: String,
    /// The engine's OpenAI base URL.
    pub engine_url: Url,
    /// The environment variable that holds the engine's API key.
    pub engine_key_env: Option<String>,
    /// Per prompt token.
    pub input_price: Coins,
    /// Per cached prompt token. Without it, the input price.
    pub cached_input_price: Option<Coins>,
    /// Per generated token.
    pub output_price: Coins,
    /// How far a user's bill may run ahead of their vouchers.
    #[serde(default)]
    pub credit: Coins,
    /// The output limit of a request that sets none.
    #[serde(default = "default_max_tokens")]
    pub default_max_tokens: u32,
}

fn default_poll() -> u64 {
    1000
}

fn default_max_tokens() -> u32 {
    512
}

impl Default for Claims {
    fn default() -> Self {
        Self { interval_seconds: 3600, minimum: Coins::default() }
    }
}

impl Config {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let refuse = |reason| ConfigError { path: path.into(), reason };
        let bytes = std::fs::read(path).map_err(|error| {
            refuse(format!("cannot be read ({error}). `infertab provider init` writes one"))
        })?;
        Self::parse(&text::decode(&bytes).map_err(|error| refuse(error.to_string()))?, path)
    }

    /// Checks the text of the file at `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let refuse = |reason| ConfigError { path: path.into(), reason };
        let mut config: Self = toml::from_str(text)
            .map_err(|error| refuse(text::at_line(text, error.span(), error.message())))?;
        config.check().map_err(refuse)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        config.book = folder.join(&config.book);
        config.keystore = config.keystore.map(|keystore| folder.join(keystore));
        Ok(config)
    }

    fn check(&self) -> Result<(), String> {
        require(
            self.version == VERSION,
            format!("`version` is {}, and this infertab reads version {VERSION}", self.version),
        )?;
        require(self.poll_ms >= 10, "`poll_ms` must be at least 10")?;
        require(self.claims.interval_seconds >= 1, "`interval_seconds` must be at least 1")?;
        match &self.public_url {
            Some(url) => require(
                is_http(url) && url.username().is_empty() && url.as_str().len() <= 160,
                "`public_url` must be a plain http or https URL of at most 160 bytes",
            )?,
            None => require(
                !self.listen.ip().is_unspecified(),
                "set `public_url` to the URL at which customers reach this gateway",
            )?,
        }
        let mut names = HashSet::new();
        self.services.iter().try_for_each(|service| {
            require(names.insert(&service.name), "another service has the same name")
                .and_then(|()| service.check())
                .map_err(|reason| format!("service `{}`: {reason}", text::one_line(&service.name)))
        })
    }
}

impl ServiceConfig {
    fn check(&self) -> Result<(), String> {
        let plain = self.name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        require(
            plain && self.name.len() <= 64 && self.name.starts_with(char::is_alphanumeric),
            "`name` must be at most 64 letters, digits, dots, hyphens and underscores, and start with a letter or digit",
        )?;
        require((1..=128).contains(&self.model.len()), "`model` must be 1 to 128 bytes")?;
        require(
            is_http(&self.engine_url),
            "`engine_url` must be an http or https URL, such as http://127.0.0.1:8000/v1",
        )?;
        require(
            self.prices().cached_input <= self.prices().input,
            "`cached_input_price` must not be above `input_price`",
        )?;
        require(self.default_max_tokens >= 1, "`default_max_tokens` must be at least 1")
    }

    fn prices(&self) -> Prices {
        Prices {
            input: self.input_price.0,
            cached_input: self.cached_input_price.unwrap_or(self.input_price).0,
            output: self.output_price.0,
        }
    }

    pub(crate) fn offer(&self, public_url: &str) -> Offer {
        Offer {
            name: self.name.clone(),
            service_type: match self.service_type {
                ServiceType::Chatbot => "chatbot".into(),
                ServiceType::Embedding => "embedding".into(),
            },
            url: format!("{}/services/{}/v1", public_url.trim_end_matches('/'), self.name),
            model: self.model.clone(),
            verifiability: "signed".into(),
            prices: self.prices(),
            credit: self.credit.0,
            default_max_tokens: self.default_max_tokens,
        }
    }
}

fn is_http(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https") && url.query().is_none() && url.fragment().is_none()
}

fn require(holds: bool, reason: impl Into<String>) -> Result<(), String> {
    if holds { Ok(()) } else { Err(reason.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = r#"version = 1
listen = "127.0.0.1:0"
book = "book.db"
[[service]]
name = "chat"
model = "m"
engine_url = "http://127.0.0.1:8000/v1"
input_price = "1e-6"
output_price = 2
"#;

    #[test]
    fn a_file_saved_on_windows_loads_like_a_clean_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("provider.toml");
        std::fs::write(&path, format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"))).unwrap();
        let config = Config::load(&path).unwrap();
        assert_eq!(config.book, folder.path().join("book.db"));
        let prices = config.services[0].prices();
        assert_eq!(
            (prices.cached_input.units(), prices.output.units()),
            (10u128.pow(12), 2 * 10u128.pow(18))
        );
    }

    #[test]
    fn a_mistake_is_named() {
        for (from, to, cause) in [
            ("\"1e-6\"", "0.000001", "line 8: put the amount in quotes"),
            ("\"1e-6\"", "\"1,5\"", "line 8: a comma"),
            ("model", "modle", "line 6: unknown field `modle`"),
            ("\"chat\"", "\"..\"", "`name` must"),
            ("127.0.0.1:0", "0.0.0.0:80", "set `public_url`"),
            ("version = 1", "version = 2", "reads version 1"),
        ] {
            let message = Config::parse(&CLEAN.replace(from, to), Path::new("p.toml"))
                .unwrap_err()
                .to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
