//! Selling: the provider's file, its gateway, its earnings and its book.

mod book;
mod earnings;
pub(super) mod engines;
pub(super) mod file;
mod init;
pub(super) mod reach;
pub(super) mod serve;
mod status;

use std::{io::IsTerminal, path::PathBuf};

use anyhow::Result;
use clap::{Args, Subcommand};
use infertab_markets::config::Config as NostrConfig;
use infertab_protocol::{Address, parse_address};
use infertab_provider::Config;
use infertab_zerog as zerog;
use serde_json::json;

use crate::{
    daemon::{LogFormat, log_to},
    output::{Output, note},
    settings::Settings,
};

#[derive(Args)]
pub(crate) struct Provider {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    file: FileFlag,
}

#[derive(Args)]
pub(super) struct FileFlag {
    /// The provider's file [default: provider.toml in the home folder]
    #[arg(long, global = true, env = "INFERTAB_PROVIDER_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Action {
    /// Find a local engine, ask for prices, and write the provider's file
    Init(Box<init::Init>),
    /// Check the file, and name the line at fault. It needs no key and no network
    Check,
    /// List each service once a buyer could use it, and serve them
    Serve {
        /// How log lines look [default: text on a terminal, and json elsewhere]
        #[arg(long, env = "INFERTAB_LOG_FORMAT", value_name = "FORMAT")]
        log_format: Option<LogFormat>,
    },
    /// Show what is billed and claimable, earnings by day and model, gas and payouts
    Status {
        /// How many UTC days to show, today included [default: 7, and none with --json]
        #[arg(long, value_parser = clap::value_parser!(u32).range(1..=36_500))]
        days: Option<u32>,
    },
    /// Claim all that is billed and signed for
    Claim,
    /// Pay out the earnings
    Withdraw(Payee),
    /// Copy the book, the provider's file and its keystore. The gateway can keep serving
    Backup {
        /// A new or empty folder
        folder: PathBuf,
    },
    /// Move the book from SQLite to an empty PostgreSQL database. Stop the gateway first
    Move {
        /// The database's postgres:// URL. Give its password in PGPASSWORD
        #[arg(value_name = "URL")]
        database: String,
    },
    /// Stop selling: remove the listings, claim everything and pay it out. Stop the gateway first
    Retire {
        #[command(flatten)]
        payee: Payee,
        /// Do so although fine-tuning jobs are open. Their fees go back to the customers
        #[arg(long)]
        abandon_jobs: bool,
    },
    /// Remove the service from 0G, and get the stake back. Stop the gateway first
    LeaveZerog,
}

#[derive(Args)]
struct Payee {
    /// Who gets the earnings [default: `payout_address` in the file, or else the provider's wallet]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    to: Option<Address>,
}

impl FileFlag {
    pub(super) fn path(self, settings: &Settings) -> PathBuf {
        self.config.unwrap_or_else(|| settings.home.join("provider.toml"))
    }
}

impl Provider {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let path = self.file.path(settings);
        let config = || Config::load(&path);
        match self.action {
            Action::Init(init) => init.run(&path, settings, output).await,
            Action::Check => {
                let config = load_whole(&path)?;
                let warnings = warn_of_prices(&config, settings);
                let names = service_names(&config);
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
                serve::run(config()?, settings, output).await
            }
            Action::Status { days } => status::run(&config()?, days, settings, output).await,
            Action::Claim => earnings::claim(&config()?, settings, output).await,
            Action::Withdraw(Payee { to }) => {
                let config = path.exists().then(config).transpose()?;
                earnings::withdraw(config.as_ref(), to, settings, output).await
            }
            Action::Backup { folder } => book::back_up(&path, &folder, settings, output).await,
            Action::Move { database } => book::move_to(&path, database, output).await,
            Action::Retire { payee, abandon_jobs } => {
                earnings::retire(&config()?, payee.to, abandon_jobs, settings, output).await
            }
            Action::LeaveZerog => earnings::leave_zerog(&config()?, settings, output).await,
        }
    }
}

/// The file, with the tables of the other markets checked too.
pub(super) fn load_whole(path: &std::path::Path) -> Result<Config> {
    let config = Config::load(path)?;
    NostrConfig::of(&config)?;
    zerog::Config::of(&config)?;
    zerog::storage::StorageConfig::of(&config)?;
    Ok(config)
}

pub(super) fn service_names(config: &Config) -> Vec<&str> {
    let names = config.services.iter().map(|service| service.name.as_str());
    names.chain(config.fine_tuning.iter().map(|tuning| tuning.name.as_str())).collect()
}

/// It asks no node, so only a preset tells it the currency.
fn warn_of_prices(config: &Config, settings: &Settings) -> Vec<String> {
    let doubts = config.doubts(&settings.known_currency().unwrap_or_default());
    doubts.iter().for_each(|doubt| note(format!("warning: {doubt}")));
    doubts
}
