use std::{
    io::IsTerminal,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use alloy::signers::local::PrivateKeySigner;
use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use infertab_bindings::{Chain, SignerWallet};
use infertab_protocol::{Address, Amount, SigningKey, parse_address};
use infertab_provider::{Config, Till};
use serde_json::json;
use tracing_subscriber::{EnvFilter, fmt::MakeWriter};
use url::Url;

use super::{provider_file::ProviderFile, services};
use crate::{
    engine_probe, files, keys,
    output::{Output, facts, table, waiting},
    settings::Settings,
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
    /// Bring the services on chain in line with the file, and serve them
    Serve,
    /// Show the services, and what is billed, claimable and earned
    Status,
    /// Claim all that is billed and signed for
    Claim,
    /// Pay out the earnings
    Withdraw {
        /// Who gets them [default: the provider's wallet]
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
        to: Option<Address>,
    },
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
    /// Coins per prompt token
    #[arg(long, value_name = "AMOUNT", default_value = "0.000001", allow_hyphen_values = true)]
    input_price: Amount,
    /// Coins per generated token
    #[arg(long, value_name = "AMOUNT", default_value = "0.000004", allow_hyphen_values = true)]
    output_price: Amount,
    /// The most that one user can leave unpaid
    #[arg(long, value_name = "AMOUNT", default_value = "0.004", allow_hyphen_values = true)]
    credit: Amount,
}

impl Provider {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let path = self.config.unwrap_or_else(|| settings.home.join("provider.toml"));
        match self.action {
            Action::Init(init) => init.run(&path, output).await,
            Action::Serve => serve(Config::load(&path)?, settings, output).await,
            Action::Status => status(&Config::load(&path)?, settings, output).await,
            Action::Claim => {
                let (till, wallet) = open_till(&Config::load(&path)?, settings).await?;
                let report = waiting("Claiming", till.claim(&wallet)).await?;
                let text = match (report.grants, report.skipped) {
                    (0, 0) => "There is nothing to claim.".into(),
                    (_, 0) => format!(
                        "Claimed {} coins. `infertab provider withdraw` pays them out.",
                        report.claimed
                    ),
                    (_, skipped) => format!(
                        "Claimed {} coins. The contract skipped {skipped} of the grants.",
                        report.claimed
                    ),
                };
                output.result(&report, text);
                Ok(())
            }
            Action::Withdraw { to } => {
                // Earnings are on chain, so they can be withdrawn when the book is lost.
                let keystore = if path.exists() { Config::load(&path)?.keystore } else { None };
                let key = keys::provider_wallet(settings, keystore.as_deref())?;
                let (to, chain) = (to.unwrap_or(key.address()), settings.chain().await?);
                let amount = waiting(
                    "Withdrawing",
                    infertab_provider::withdraw(&chain, &SignerWallet(key), to),
                )
                .await?;
                output.result(
                    &json!({"amount": amount, "to": to}),
                    format!("Paid out {amount} coins to {to}."),
                );
                Ok(())
            }
        }
    }
}

impl Init {
    async fn run(self, path: &Path, output: Output) -> Result<()> {
        let model = match self.model {
            Some(model) => model,
            None => engine_probe::first_model(&self.engine_url).await?,
        };
        let file = ProviderFile {
            listen: self.listen,
            public_url: self.public_url.as_ref(),
            book: "provider.db",
            poll_ms: 1000,
            name: &self.name,
            model: &model,
            engine_url: &self.engine_url,
            input_price: self.input_price,
            output_price: self.output_price,
            credit: self.credit,
            default_max_tokens: 512,
        };
        Config::parse(&file.text(), path)?;
        files::create(path, &file.text())?;
        let text = format!(
            "Wrote {}. Check its prices and `public_url`, then run `infertab provider serve`.",
            path.display()
        );
        output.result(&json!({"config": path.to_string_lossy()}), text);
        Ok(())
    }
}

/// Starts a gateway. Its receipt signer is derived from the wallet key, so there is no second key
/// to store.
pub(super) async fn start(
    config: Config,
    chain: Chain,
    key: PrivateKeySigner,
) -> Result<infertab_provider::Provider> {
    let purpose = format!("infertab receipt signer {}", config.signer_generation);
    let signer = SigningKey::derive(key.to_bytes(), purpose.as_bytes());
    Ok(infertab_provider::Provider::builder(config, chain, Arc::new(SignerWallet(key)), signer)
        .start()
        .await?)
}

pub(super) fn log_to(writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static, colour: bool) {
    let filter =
        EnvFilter::try_from_env("INFERTAB_LOG").unwrap_or_else(|_| EnvFilter::new("infertab=info"));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(writer)
        .with_ansi(colour)
        .with_target(false)
        .init();
}

async fn serve(config: Config, settings: &Settings, output: Output) -> Result<()> {
    let key = keys::provider_wallet(settings, config.keystore.as_deref())?;
    let (address, chain) = (key.address(), settings.chain().await?);
    log_to(std::io::stderr, std::io::stderr().is_terminal());
    let provider = start(config, chain, key).await?;
    let stop = signals::stop_requested()?;
    let rows = provider
        .offers()
        .iter()
        .map(|offer| vec![offer.name.clone(), offer.model.clone(), offer.url.clone()]);
    output.result(
        &json!({"provider": address, "listen": provider.address(), "services": provider.offers()}),
        format!(
            "Serving as {address} on {}.\n\n{}",
            provider.address(),
            table(&["SERVICE", "MODEL", "ENDPOINT"], rows)
        ),
    );
    stop.await;
    waiting("Letting requests end", provider.stop()).await;
    Ok(())
}

async fn status(config: &Config, settings: &Settings, output: Output) -> Result<()> {
    let till = Till::open(config, settings.chain().await?).await?;
    let status = waiting("Reading the book", till.status()).await?;
    let summary = facts([
        ("Provider", format!("{}, holding {} coins", status.provider, status.wallet)),
        ("Customers", status.customers.to_string()),
        ("Requests", status.requests.to_string()),
        ("Billed", format!("{} coins", status.billed)),
        ("Not signed for", format!("{} coins", status.owed)),
        ("To claim", format!("{} coins", status.claimable)),
        ("To withdraw", format!("{} coins", status.earnings)),
    ]);
    output.result(&status, format!("{summary}\n\n{}", services::list(&status.services)));
    Ok(())
}

async fn open_till(
    config: &Config,
    settings: &Settings,
) -> Result<(Till, SignerWallet<PrivateKeySigner>)> {
    let till = Till::open(config, settings.chain().await?).await?;
    let key = keys::provider_wallet(settings, config.keystore.as_deref())?;
    ensure!(
        key.address() == till.provider(),
        "the book belongs to {}, but the wallet is {}. Use the provider's wallet",
        till.provider(),
        key.address()
    );
    Ok((till, SignerWallet(key)))
}
