//! A provider's TOML file.

mod check;
mod prices;
mod service;
mod tuning;

use std::{
    fmt,
    net::SocketAddr,
    num::{NonZeroU32, NonZeroU64},
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};

use infertab_protocol::{Address, Coins, Currency, parse_address, text};
use serde::{Deserialize, Deserializer, de};
pub use service::{Launch, Service, ServiceType};
use toml::de::DeTable;
pub use tuning::{Attestation, BaseModel, FineTuning, Quota, Storage};
use url::Url;

/// Why a config file cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{path}: {reason}")]
pub struct ConfigError {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it, and on which line.
    pub reason: String,
}

/// The whole file.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    version: u32,
    /// Where the gateway listens.
    pub listen: SocketAddr,
    /// Where customers reach the gateway. Without it, the address that it listens on.
    pub public_url: Option<Url>,
    /// Whether `provider serve` visits that URL itself before it lists it.
    #[serde(default = "yes")]
    pub check_public_url: bool,
    /// Serves the metrics here, and not to customers.
    pub metrics_listen: Option<SocketAddr>,
    /// Where the book is.
    pub book: Location,
    /// The provider's own keystore, relative to the config file.
    pub keystore: Option<PathBuf>,
    /// Raising it gives the provider a new receipt signer.
    #[serde(default)]
    pub signer_generation: u32,
    /// How long receipts, used nonces, datasets and models are kept.
    #[serde(default = "number::<30>")]
    pub retention_days: NonZeroU32,
    /// How long running requests get to end when the gateway stops.
    #[serde(default = "number::<60>")]
    pub drain_seconds: NonZeroU32,
    /// How long a silent replica keeps its reservations and its turn to claim.
    #[serde(default = "number::<15>")]
    pub lease_seconds: NonZeroU32,
    /// On a token ledger, whether it sends the transactions of customers who have no gas, for a fee.
    #[serde(default = "yes")]
    pub relay: bool,
    /// How the chain is followed.
    #[serde(default)]
    pub chain: Following,
    /// When to claim.
    #[serde(default)]
    pub claims: Claims,
    /// What a request may use.
    #[serde(default)]
    pub limits: Limits,
    /// What is for sale.
    #[serde(default, rename = "service")]
    pub services: Vec<Service>,
    /// The fine-tuning on offer.
    pub fine_tuning: Option<FineTuning>,
    /// Set when the provider runs in a TEE.
    pub attestation: Option<Attestation>,
    /// Other crates read these tables, through [`Config::read`].
    #[serde(default, rename = "nostr")]
    _nostr: de::IgnoredAny,
    #[serde(default, rename = "zerog")]
    _zerog: de::IgnoredAny,
    #[serde(default, rename = "zerog_storage")]
    _zerog_storage: de::IgnoredAny,
    #[serde(skip)]
    source: Source,
}

/// The file's text can hold a password, so it does not print.
#[derive(Clone, Default)]
struct Source {
    path: PathBuf,
    text: String,
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

impl Source {
    fn refuse(&self, span: Option<Range<usize>>, message: &str) -> ConfigError {
        ConfigError { path: self.path.clone(), reason: text::at_line(&self.text, span, message) }
    }

    fn read<T: de::DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let refuse = |error: toml::de::Error| self.refuse(error.span(), error.message());
        let mut document = DeTable::parse(&self.text).map_err(refuse)?;
        prices::per_token(document.get_mut())
            .map_err(|(span, why)| self.refuse(Some(span), &why))?;
        T::deserialize(toml::Deserializer::from(document)).map_err(refuse)
    }

    fn blame(&self, mistake: check::Mistake) -> ConfigError {
        self.refuse(mistake.span_in(&self.text), &mistake.to_string())
    }
}

/// Where a book is. It prints without its password.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum Location {
    /// A SQLite file, relative to the config file, for one gateway.
    File(PathBuf),
    /// A PostgreSQL database, which replicas share.
    Postgres(Url),
}

/// How the chain is followed.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Following {
    /// Milliseconds between reads while customers are buying.
    pub poll_ms: NonZeroU64,
    /// How many blocks must follow a deposit before it is served on.
    pub confirmations: u64,
    /// Credit stops when the last read is older than this.
    pub stale_seconds: NonZeroU32,
    /// A node whose latest block is older than this counts as unreachable.
    pub max_block_age_seconds: Option<NonZeroU64>,
    /// How long a request waits for the node to show a deposit that its customer may have seen.
    pub lag_seconds: Option<u32>,
}

/// When to claim, apart from just before money would get out of reach.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Claims {
    /// Seconds between routine claims.
    pub interval_seconds: NonZeroU32,
    /// A routine claim leaves out users who owe less.
    pub minimum: Coins,
    /// A routine claim or payout must bring in this many times its gas. With zero, gas counts for
    /// nothing in any decision, and customers can make the provider waste it.
    pub gas_multiple: u64,
    /// On a token ledger: what one of the coins that pay for gas is worth in the token. With zero,
    /// gas counts for nothing, and relaying is free.
    pub coin_price: Option<Coins>,
    /// A transaction that waits this long is sent again with higher fees.
    pub resend_seconds: NonZeroU32,
    /// Earnings are paid out to this address after routine claims.
    #[serde(deserialize_with = "address")]
    pub payout_address: Option<Address>,
}

/// What a request may use.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// The largest request body.
    pub body_bytes: NonZeroU32,
    /// One user's requests on this gateway, running or waiting.
    pub requests_per_user: NonZeroU32,
    /// Open connections.
    pub connections: NonZeroU32,
    /// How long a customer may take to send headers or a body, or to read on.
    pub slow_seconds: NonZeroU32,
    /// How long an engine may send nothing. A whole answer is silent until its end.
    pub engine_silence_seconds: NonZeroU32,
    /// How long a stream is held for a late payment.
    pub payment_seconds: NonZeroU32,
    /// How often a waiting customer is shown that its answer is alive.
    pub keep_alive_seconds: NonZeroU32,
    /// Chain reads for all addresses that the book does not know.
    pub stranger_reads_per_second: NonZeroU32,
}

fn number<const N: u32>() -> NonZeroU32 {
    const { NonZeroU32::new(N).expect("defaults are not zero") }
}

fn yes() -> bool {
    true
}

pub(crate) fn seconds(count: NonZeroU32) -> Duration {
    Duration::from_secs(count.get().into())
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Address>, D::Error> {
    match parse_address(&String::deserialize(deserializer)?).map_err(de::Error::custom)? {
        Address::ZERO => Err(de::Error::custom("the zero address cannot be paid")),
        address => Ok(Some(address)),
    }
}

impl Following {
    /// `lag_seconds`, or its default. A local chain that is polled quickly has a node close by.
    pub(crate) fn lag(&self, is_local: bool) -> Duration {
        let usual = Duration::from_secs(8);
        match self.lag_seconds {
            Some(seconds) => Duration::from_secs(seconds.into()),
            None if is_local => usual.min(Duration::from_millis(self.poll_ms.get()) * 8),
            None => usual,
        }
    }
}

impl Default for Following {
    fn default() -> Self {
        Self {
            poll_ms: number::<1000>().into(),
            confirmations: 0,
            stale_seconds: number::<60>(),
            max_block_age_seconds: None,
            lag_seconds: None,
        }
    }
}

impl Default for Claims {
    fn default() -> Self {
        Self {
            interval_seconds: number::<3600>(),
            minimum: Coins::default(),
            gas_multiple: 20,
            coin_price: None,
            resend_seconds: number::<60>(),
            payout_address: None,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: number::<{ 32 << 20 }>(),
            requests_per_user: number::<2048>(),
            connections: number::<10_000>(),
            slow_seconds: number::<60>(),
            engine_silence_seconds: number::<1800>(),
            payment_seconds: number::<60>(),
            keep_alive_seconds: number::<10>(),
            stranger_reads_per_second: number::<10>(),
        }
    }
}

impl TryFrom<String> for Location {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.split_once("://") {
            None if !text.is_empty() => Ok(Self::File(text.into())),
            Some(("postgres" | "postgresql", _)) => text.parse().map(Self::Postgres).map_err(
                |_| "the PostgreSQL URL is malformed. Percent-encode special characters in it",
            ),
            _ => Err("`book` is the path of a SQLite file, or a postgres:// URL"),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Postgres(url) => write!(
                f,
                "postgres://{}",
                &url[url::Position::BeforeHost..url::Position::AfterPath]
            ),
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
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
        let source = Source { path: path.into(), text: text.into() };
        let mut config: Self = source.read()?;
        check::check(&config).map_err(|mistake| source.blame(mistake))?;
        config.source = source;
        let folder = path.parent().unwrap_or(Path::new(""));
        if let Location::File(book) = &mut config.book {
            *book = folder.join(&book);
        }
        config.keystore = config.keystore.map(|keystore| folder.join(keystore));
        if let Some(tuning) = &mut config.fine_tuning {
            tuning.anchor(folder);
        }
        Ok(config)
    }

    /// Reads the same file as another type, for the tables of another crate.
    pub fn read<T: de::DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.source.read()
    }

    /// Unless it `holds`, says that the key at `path`, such as `nostr.offer.0.service`, breaks `rule`.
    pub fn require(&self, holds: bool, path: &str, rule: &'static str) -> Result<(), ConfigError> {
        check::require(holds, path, rule).map_err(|mistake| self.source.blame(mistake))
    }

    /// A warning for each price that looks a million times off, on a ledger in `currency`.
    pub fn doubts(&self, currency: &Currency) -> Vec<String> {
        let services = self.services.iter().flat_map(|service| {
            [service.input_price, service.output_price].map(|price| (&service.name, price))
        });
        let tuning = self.fine_tuning.iter().map(|tuning| (&tuning.name, tuning.price_per_token));
        let doubt = |(name, price): (_, Coins)| {
            let advice =
                "Keys that end in `_per_million` are for a million tokens, and the others for one";
            Some(format!("in `{name}`, {}. {advice}", currency.doubt(price.0)?))
        };
        services.chain(tuning).filter_map(doubt).collect()
    }

    /// The folder that the file's relative paths start from.
    pub fn folder(&self) -> &Path {
        self.source
            .path
            .parent()
            .filter(|folder| *folder != Path::new(""))
            .unwrap_or(Path::new("."))
    }
}

fn is_http(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https") && url.query().is_none() && url.fragment().is_none()
}
