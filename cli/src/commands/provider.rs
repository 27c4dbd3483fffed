use std::{
    io::IsTerminal,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use alloy::signers::local::PrivateKeySigner;
use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use infertab_bindings::{Chain, SignerWallet};
use infertab_markets::{
    Seller, Takings, config::Config as NostrConfig, event::keys_from, lightning::Connection,
};
use infertab_protocol::{Address, Amount, PerMillion, SigningKey, parse_address};
use infertab_provider::{Accounts, Builder, Config};
use infertab_zerog as zerog;
use serde_json::json;
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    fmt::MakeWriter,
    prelude::*,
};
use url::Url;

use super::{provider_file::ProviderFile, services};
use crate::{
    engine_probe, files,
    output::{Output, facts, money, note, table, waiting},
    settings::{PROVIDER_WALLET_VARIABLE, Settings, lightning_wallet},
    signals,
};

#[derive(Args)]
pub(crate) struct Provider {
    #[command(subcommand)]
    action: Action,
    /// The provider's file [default: provider.toml in the home folder]
    #[arg(long, global = true, env = "INFERTAB_PROVIDER_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Action {
    /// Write a provider file to start from
    Init(Box<Init>),
    /// Check the file, and name the line at fault. It needs no key and no network
    Check,
    /// Bring the services on chain in line with the file, and serve them
    Serve {
        /// How log lines look [default: text on a terminal, and json elsewhere]
        #[arg(long, env = "INFERTAB_LOG_FORMAT", value_name = "FORMAT")]
        log_format: Option<LogFormat>,
    },
    /// Show the services, and what is billed, claimable and earned
    Status,
    /// Claim all that is billed and signed for
    Claim,
    /// Remove the service from 0G, and get the stake back. Stop the gateway first
    LeaveZerog,
    /// Pay out the earnings
    Withdraw {
        /// Who gets them [default: `payout_address` in the file, or else the provider's wallet]
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
        to: Option<Address>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
struct Init {
    /// The engine's OpenAI base URL
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8000/v1")]
    engine_url: Url,
    /// The model's name [default: the first that the engine lists]
    #[arg(long)]
    model: Option<String>,
    /// The service's name
    #[arg(long, default_value = "chat")]
    name: String,
    /// Where the gateway listens
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
    /// Where customers reach the gateway
    #[arg(long, value_name = "URL")]
    public_url: Option<Url>,
    /// The price of a million prompt tokens
    #[arg(long, value_name = "AMOUNT", default_value = "1", allow_hyphen_values = true)]
    input_price_per_million: PerMillion,
    /// The price of a million generated tokens
    #[arg(long, value_name = "AMOUNT", default_value = "4", allow_hyphen_values = true)]
    output_price_per_million: PerMillion,
    /// The price of one prompt token
    #[arg(
        long,
        value_name = "AMOUNT",
        allow_hyphen_values = true,
        conflicts_with = "input_price_per_million"
    )]
    input_price: Option<Amount>,
    /// The price of one generated token
    #[arg(
        long,
        value_name = "AMOUNT",
        allow_hyphen_values = true,
        conflicts_with = "output_price_per_million"
    )]
    output_price: Option<Amount>,
    /// The most that one user can leave unpaid
    #[arg(long, value_name = "AMOUNT", default_value = "0.004", allow_hyphen_values = true)]
    credit: Amount,
}

impl Provider {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let path = self.config.unwrap_or_else(|| settings.home.join("provider.toml"));
        match self.action {
            Action::Init(init) => init.run(&path, settings, output).await,
            Action::Check => {
                let config = Config::load(&path)?;
                NostrConfig::of(&config)?;
                zerog::Config::of(&config)?;
                let warnings = warn_of_prices(&config, settings);
                let names = config.services.into_iter().map(|service| service.name);
                let names: Vec<String> =
                    names.chain(config.fine_tuning.map(|tuning| tuning.name)).collect();
                let text =
                    format!("{} is valid. Its services: {}", path.display(), names.join(", "));
                output
                    .result(&json!({"valid": true, "services": names, "warnings": warnings}), text);
                Ok(())
            }
            Action::Serve { log_format } => {
                let attended = std::io::stderr().is_terminal();
                log_to(
                    std::io::stderr,
                    log_format.unwrap_or(if attended { LogFormat::Text } else { LogFormat::Json }),
                    attended,
                );
                serve(Config::load(&path)?, settings, output).await
            }
            Action::Status => status(&Config::load(&path)?, settings, output).await,
            Action::Claim => {
                let (accounts, wallet) = open_accounts(&Config::load(&path)?, settings).await?;
                let report = waiting("Claiming", accounts.claim(&wallet)).await?;
                let text = match (report.grants, report.skipped) {
                    (0, 0) => "There is nothing to claim.".into(),
                    (_, 0) => format!(
                        "Claimed {}. `infertab provider withdraw` pays them out.",
                        money(report.claimed)
                    ),
                    (_, skipped) => format!(
                        "Claimed {}. The contract skipped {skipped} of the grants.",
                        money(report.claimed)
                    ),
                };
                output.result(&report, text);
                Ok(())
            }
            Action::LeaveZerog => {
                let config = Config::load(&path)?;
                let table = zerog::Config::of(&config)?
                    .context("the provider's file has no [zerog] table")?;
                let (accounts, wallet) = open_accounts(&config, settings).await?;
                waiting("Leaving", zerog::Till::open(&accounts, table).await?.leave(&wallet))
                    .await?;
                output.result(&json!({"left": true}), "The stake is back in the wallet. Remove [zerog] from the file, or the next start stakes again.");
                Ok(())
            }
            Action::Withdraw { to } => {
                // Earnings are on chain, so they can be withdrawn when the book is lost.
                let config = path.exists().then(|| Config::load(&path)).transpose()?;
                let key = settings.keys.provider_wallet(
                    config.as_ref().and_then(|config| config.keystore.as_deref()),
                )?;
                let to = to
                    .or(config.and_then(|config| config.claims.payout_address))
                    .unwrap_or(key.address());
                let chain = settings.chain().await?;
                let amount = waiting(
                    "Withdrawing",
                    infertab_provider::withdraw(&chain, &SignerWallet(key), to),
                )
                .await?;
                output.result(
                    &json!({"amount": amount, "to": to}),
                    format!("Paid out {} to {to}.", money(amount)),
                );
                Ok(())
            }
        }
    }
}

impl Init {
    async fn run(self, path: &Path, settings: &Settings, output: Output) -> Result<()> {
        let model = engine_probe::model(&self.engine_url, self.model.as_deref()).await?;
        let file = ProviderFile {
            listen: self.listen,
            public_url: self.public_url.as_ref(),
            book: "provider.db",
            poll_ms: 1000,
            gas_multiple: 20,
            coin_price: None,
            name: &self.name,
            model: &model,
            engine_url: &self.engine_url,
            input_price: self.input_price.unwrap_or(self.input_price_per_million.0),
            output_price: self.output_price.unwrap_or(self.output_price_per_million.0),
            credit: self.credit,
        };
        warn_of_prices(&Config::parse(&file.text(), path)?, settings);
        files::create(path, &file.text())?;
        let text = format!(
            "Wrote {}. Check its prices and `public_url`, then run `infertab provider serve`.",
            path.display()
        );
        output.result(&json!({"config": path.to_string_lossy()}), text);
        Ok(())
    }
}

/// It asks no node, so only a preset tells it the currency.
fn warn_of_prices(config: &Config, settings: &Settings) -> Vec<String> {
    let doubts = config.doubts(&settings.known_currency().unwrap_or_default());
    doubts.iter().for_each(|doubt| note(format!("warning: {doubt}")));
    doubts
}

/// Starts a gateway. Its receipt signer and its Nostr key are derived from the wallet key, so there
/// is no second key to store.
pub(super) async fn start(
    config: Config,
    chain: Chain,
    key: PrivateKeySigner,
    lightning: Option<Connection>,
) -> Result<infertab_provider::Provider> {
    let purpose = format!("infertab receipt signer {}", config.signer_generation);
    let signer = SigningKey::derive(key.to_bytes(), purpose.as_bytes());
    let nostr = NostrConfig::of(&config)?
        .map(|nostr| Seller::new(nostr, keys_from(key.to_bytes()), lightning))
        .transpose()?;
    let wallet = Arc::new(SignerWallet(key));
    let zerog = zerog::Config::of(&config)?.map(|table| zerog::Seller::new(table, wallet.clone()));
    let builder = nostr
        .into_iter()
        .fold(infertab_provider::Provider::builder(config, chain, wallet, signer), Builder::door);
    Ok(zerog.into_iter().fold(builder, Builder::door).start().await?)
}

/// Only infertab's own events are logged, at any level: a library's could quote a request.
pub(super) fn log_to(
    writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
    format: LogFormat,
    colour: bool,
) {
    let level = std::env::var("INFERTAB_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(LevelFilter::INFO);
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(colour).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("infertab", level))
        .init();
}

async fn serve(config: Config, settings: &Settings, output: Output) -> Result<()> {
    let key = settings.keys.provider_wallet(config.keystore.as_deref())?;
    let (address, chain) = (key.address(), settings.chain().await?);
    let nostr = NostrConfig::of(&config)?.map(|_| keys_from(key.to_bytes()).public_key());
    allow_open_files();
    let mut stop = std::pin::pin!(signals::stop_requested()?);
    let provider = tokio::select! {
        provider = start(config, chain, key, lightning_wallet(PROVIDER_WALLET_VARIABLE)?) => provider?,
        () = &mut stop => return Ok(()),
    };
    let rows = provider
        .offers()
        .iter()
        .map(|offer| vec![offer.name.clone(), offer.model.clone(), offer.url.clone()])
        .chain(provider.tuning_offer().map(|offer| {
            let models: Vec<&str> = offer.models.iter().map(|model| model.name.as_str()).collect();
            vec![offer.name.clone(), models.join(", "), offer.url.clone()]
        }));
    output.result(
        &json!({"provider": address, "listen": provider.address(), "services": provider.offers(), "fineTuning": provider.tuning_offer(), "nostrKey": nostr}),
        format!(
            "Serving as {address} on {}.{}\n\n{}",
            provider.address(),
            nostr.map(|key| format!("\nIts Nostr key is {key}.")).unwrap_or_default(),
            table(&["SERVICE", "MODEL", "ENDPOINT"], rows)
        ),
    );
    stop.await;
    waiting("Letting requests end", provider.stop()).await;
    Ok(())
}

/// A request takes two sockets, and the usual soft limit is 1,024.
pub(super) fn allow_open_files() {
    #[cfg(unix)]
    {
        use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
        getrlimit(RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(RLIMIT_NOFILE, hard, hard)).ok();
    }
}

async fn status(config: &Config, settings: &Settings, output: Output) -> Result<()> {
    let accounts = Accounts::open(config, settings.chain().await?).await?;
    let status = waiting("Reading the book", accounts.status()).await?;
    let summary = facts([
        (
            "Provider",
            format!(
                "{}, holding {}",
                status.provider,
                accounts.chain().gas_currency().show(status.wallet)
            ),
        ),
        ("Customers", status.customers.to_string()),
        ("Requests", status.requests.to_string()),
        ("Open jobs", status.open_jobs.to_string()),
        ("Billed", money(status.billed)),
        ("In flight", format!("up to {}", money(status.reserved))),
        ("Not signed for", money(status.owed)),
        ("To claim", money(status.claimable)),
        ("To withdraw", money(status.earnings)),
    ]);
    let (mut document, mut text) =
        (json!(status), format!("{summary}\n\n{}", services::list(&status.services)));
    if NostrConfig::of(config)?.is_some() {
        let takings = Takings::of(&accounts).await?;
        text += &format!(
            "\n\nLightning customers hold {} of credit, in {} accounts.",
            takings.credit_msat, takings.accounts
        );
        document["lightning"] = json!(takings);
    }
    if let Some(table) = zerog::Config::of(config)? {
        let unsettled = zerog::Till::open(&accounts, table).await?.unsettled().await?;
        text += &format!("\n\nOn 0G, {unsettled} 0G of fees are not settled yet.");
        document["zerog"] = json!({"unsettled": unsettled});
    }
    output.result(&document, text);
    Ok(())
}

async fn open_accounts(
    config: &Config,
    settings: &Settings,
) -> Result<(Accounts, SignerWallet<PrivateKeySigner>)> {
    let accounts = Accounts::open(config, settings.chain().await?).await?;
    let key = settings.keys.provider_wallet(config.keystore.as_deref())?;
    ensure!(
        key.address() == accounts.provider(),
        "the book belongs to {}, but the wallet is {}. Use the provider's wallet",
        accounts.provider(),
        key.address()
    );
    Ok((accounts, SignerWallet(key)))
}
