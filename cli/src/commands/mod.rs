mod attest;
mod audit;
mod billing;
mod chat;
mod config;
mod dataset;
mod deploy;
mod dev;
mod doctor;
mod finetune;
mod init;
mod leave;
mod ledger;
mod nostr;
mod provider;
mod proxy;
mod retrieve;
mod services;
mod storage;
mod sweep;
mod usage;
mod wallet;
mod zerog;

use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{CommandFactory, Subcommand};
use infertab_bindings::Preset;
use serde_json::json;

use crate::{Cli, arguments, output::Output, settings::Settings};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Set a buyer up: the network, a wallet to fund, a daily budget and a check
    Init(init::Init),
    /// Show and change the settings
    Config(config::Config),
    /// Run a local chain, a small real model and a provider
    Dev(dev::Dev),
    /// Deploy the contracts
    Deploy(deploy::Deploy),
    /// Make, import or show a wallet
    #[command(subcommand)]
    Wallet(wallet::Wallet),
    /// Move money in and out, and manage grants
    #[command(subcommand)]
    Ledger(ledger::Ledger),
    /// List the models on offer, their prices and who is up. It needs no wallet
    Services(services::Services),
    /// Make the billing headers for one request
    Headers(billing::Headers),
    /// Check an answer against its receipt, and pay for it. Exits with 1 when it is invalid
    Verify(billing::Verify),
    /// Pay a fee without a receipt, such as the debt that a 402 states
    Settle(billing::Settle),
    /// Ask a model, verify the answer and pay for it
    Chat(chat::Chat),
    /// Run a local OpenAI endpoint that shops, verifies and pays for any app
    Proxy(Box<proxy::Proxy>),
    /// Show what this device has spent, and export and check its receipts
    Usage(usage::Usage),
    /// Check which model answered, by replaying kept answers on your own engine. Exits with 1 when a provider differs
    Audit(audit::Audit),
    /// Check all that buying needs, or with --seller all that selling does. Exits with 1 when something needs fixing
    Doctor(doctor::Doctor),
    /// Call APIs, experts, tools and functions on Nostr, paid by Lightning
    Nostr(nostr::Nostr),
    /// Use the ledger, API keys and fine-tuning of the 0G network in --network
    #[command(subcommand, alias = "0g")]
    Zerog(zerog::Zerog),
    /// Fine-tune a model on your data
    Finetune(finetune::Finetune),
    /// Check or convert a dataset
    #[command(subcommand)]
    Dataset(dataset::Dataset),
    /// Upload and download files on 0G Storage
    #[command(subcommand)]
    Storage(storage::Storage),
    /// Check that a provider's signer lives in a TEE. Exits with 1 when it does not
    Attest(attest::Attest),
    /// Sell inference and fine-tuning
    Provider(provider::Provider),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub(crate) async fn run(self, settings: &Settings, output: Output) -> Result<ExitCode> {
        // Someone who has just named 0G must not move money on another ledger by mistake.
        let names_zerog = arguments::given("networks").is_some_and(|(names, is_flag)| {
            is_flag && names.iter().all(|name| Preset::named(name).is_err())
        });
        let own_ledger = matches!(
            self,
            Self::Ledger(_)
                | Self::Finetune(_)
                | Self::Headers(_)
                | Self::Verify(_)
                | Self::Settle(_)
                | Self::Attest(_)
        );
        let zerog_alone = settings.has_zerog() && settings.network().is_err();
        ensure!(
            !(own_ledger && (names_zerog || zerog_alone)),
            "this command is for infertab's own ledger. For 0G, see `infertab zerog --help`"
        );
        match self {
            Self::Init(command) => command.run(settings, output).await?,
            Self::Config(command) => command.run(arguments::flags(), output)?,
            Self::Dev(command) => command.run(output).await?,
            Self::Deploy(command) => command.run(settings, output).await?,
            Self::Wallet(command) => command.run(settings, output)?,
            Self::Ledger(command) => command.run(settings, output).await?,
            Self::Services(command) => command.run(settings, output).await?,
            Self::Headers(command) => command.run(settings, output).await?,
            Self::Verify(command) => return command.run(settings, output).await,
            Self::Settle(command) => command.run(settings, output).await?,
            Self::Chat(command) => command.run(settings, output).await?,
            Self::Proxy(command) => command.run(settings, output).await?,
            Self::Usage(command) => return command.run(settings, output).await,
            Self::Doctor(command) => return command.run(settings, output).await,
            Self::Nostr(command) => command.run(settings, output).await?,
            Self::Zerog(command) => command.run(settings, output).await?,
            Self::Finetune(command) => command.run(settings, output).await?,
            Self::Audit(command) => return command.run(settings, output).await,
            Self::Dataset(command) => command.run(output)?,
            Self::Storage(command) => command.run(settings, output).await?,
            Self::Attest(command) => command.run(settings, output).await?,
            Self::Provider(command) => command.run(settings, output).await?,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "infertab", &mut script);
                let script = String::from_utf8(script)?;
                output.result(&json!({ "script": script }), &script);
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
