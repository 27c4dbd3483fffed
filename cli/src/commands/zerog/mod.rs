//! The ledger and the API keys on 0G.

mod finetune;

use std::time::Duration;

use anyhow::Result;
use clap::Subcommand;
use infertab_broker::{Error, journal::Journal};
use infertab_protocol::{Address, Amount, parse_address};
use infertab_zerog::{Buyer, Kind, Statement};
use serde_json::json;

use super::{attest, ledger::silent};
use crate::{
    output::{Output, facts, note, table, time, waiting},
    settings::Settings,
};

#[derive(Subcommand)]
pub(crate) enum Zerog {
    /// Show the ledger and its sub-accounts
    Show,
    /// Move 0G from the wallet to the ledger. Opening one takes 3
    Deposit {
        #[arg(allow_hyphen_values = true)]
        amount: Amount,
    },
    /// Move 0G from the ledger to the wallet
    Refund {
        #[arg(allow_hyphen_values = true)]
        amount: Amount,
    },
    /// Move 0G to a sub-account, where its provider can take all of it. Opening one takes 1
    Transfer {
        #[arg(value_parser = parse_address)]
        provider: Address,
        #[arg(allow_hyphen_values = true)]
        amount: Amount,
        /// For fine-tuning, and not for inference
        #[arg(long)]
        fine_tuning: bool,
        /// Move it even if the provider does not answer
        #[arg(long)]
        force: bool,
    },
    /// Ask for the money in sub-accounts and, run again after the lock time, take it back
    Retrieve {
        /// [default: all of them]
        #[arg(value_parser = parse_address)]
        provider: Option<Address>,
    },
    /// Print a bearer token that lasts ten minutes
    Token {
        #[arg(value_parser = parse_address)]
        provider: Address,
    },
    /// Make, list and revoke API keys
    #[command(subcommand)]
    Key(Key),
    /// Check a provider's hardware quote. Exits with 1 when it fails
    Attest {
        #[arg(value_parser = parse_address)]
        provider: Address,
    },
    /// Fine-tune a model
    #[command(subcommand)]
    Finetune(finetune::Finetune),
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Make a key. Whoever has it can spend the whole sub-account
    Add {
        #[arg(value_parser = parse_address)]
        provider: Address,
        /// How long it lasts [default: until it is revoked]
        #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
        days: Option<u16>,
    },
    /// List the ids of this device's keys that are not revoked
    List {
        #[arg(value_parser = parse_address)]
        provider: Address,
    },
    /// Revoke a key
    Revoke {
        #[arg(value_parser = parse_address)]
        provider: Address,
        #[arg(required_unless_present = "all")]
        id: Option<u8>,
        /// Revoke every key and token
        #[arg(long, conflicts_with = "id")]
        all: bool,
    },
}

impl Zerog {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        if let Self::Finetune(finetune::Finetune::Providers) = self {
            return finetune::providers(&settings.zerog_chain().await?, output).await;
        }
        if let Self::Show = self {
            let user = settings.keys.address()?;
            let chain = settings.zerog_reader(user).await?;
            return show(chain.statement(user).await, false, output);
        }
        // A damaged journal must not hold up a refund.
        let journal = match settings.journal().await {
            Err(_) if !matches!(self, Self::Key(Key::Add { .. } | Key::List { .. })) => {
                Journal::in_memory().await.map_err(Error::from)?
            }
            journal => journal?,
        };
        let buyer = settings.zerog_buyer(journal).await?;
        match self {
            Self::Show => {}
            Self::Deposit { amount } => waiting("Depositing", buyer.deposit(amount)).await?,
            Self::Refund { amount } => waiting("Refunding", buyer.refund(amount)).await?,
            Self::Transfer { provider, amount, fine_tuning, force } => {
                let kind = if fine_tuning { Kind::FineTuning } else { Kind::Inference };
                if !force {
                    match waiting("Asking the provider", buyer.probe_provider(provider, kind)).await
                    {
                        Err(infertab_zerog::Error::Broker(error)) => return Err(silent(error)),
                        asked => asked?,
                    }
                }
                if !fine_tuning && !buyer.chain().service(provider).await?.signs() {
                    note(
                        "warning: this provider never signs its answers, so `chat` and `proxy` use it only with --require-signed nothing",
                    );
                }
                waiting("Transferring", buyer.transfer(provider, kind, amount)).await?;
            }
            Self::Retrieve { provider } => waiting("Retrieving", buyer.retrieve(provider)).await?,
            Self::Token { provider } => {
                let token = buyer.session_token(provider).await?;
                output.result(&json!({"token": token}), &token);
                return Ok(());
            }
            Self::Key(command) => return command.run(&buyer, output).await,
            Self::Attest { provider } => {
                attest::show(
                    &waiting("Checking the quote", buyer.attest(provider)).await?,
                    settings,
                    output,
                );
                return Ok(());
            }
            Self::Finetune(command) => return command.run(&buyer, settings, output).await,
        }
        show(buyer.statement().await, true, output)
    }
}

/// 0G deletes a ledger that is emptied.
fn show(
    read: Result<Statement, infertab_zerog::Error>,
    changed: bool,
    output: Output,
) -> Result<()> {
    let statement = match read {
        Err(infertab_zerog::Error::NoLedger) if changed => {
            output.result(
                &json!({"available": Amount::ZERO, "total": Amount::ZERO, "accounts": []}),
                "The ledger is empty, and closed.",
            );
            return Ok(());
        }
        statement => statement?,
    };
    let mut text = facts([
        ("Available", format!("{} 0G", statement.available)),
        ("Total", format!("{} 0G", statement.total)),
    ]);
    let rows = statement.accounts.iter().map(|account| {
        let kind = if account.kind == Kind::Inference { "inference" } else { "fine-tuning" };
        let unlocks = account.unlocks_at.map(time).unwrap_or_default();
        vec![
            account.provider.to_string(),
            kind.into(),
            account.balance.to_string(),
            account.pending_refund.to_string(),
            unlocks,
        ]
    });
    if !statement.accounts.is_empty() {
        text += &format!(
            "\n\n{}",
            table(&["PROVIDER", "FOR", "BALANCE", "PENDING REFUND", "RETRIEVE AGAIN AT"], rows)
        );
    }
    output.result(&statement, text);
    Ok(())
}

impl Key {
    async fn run(self, buyer: &Buyer, output: Output) -> Result<()> {
        match self {
            Self::Add { provider, days } => {
                let key = buyer
                    .create_key(
                        provider,
                        days.map(|days| Duration::from_hours(u64::from(days) * 24)),
                    )
                    .await?;
                output.result(&key, &key.secret);
                note(format!(
                    "This is shown once. To end it, run `infertab zerog key revoke {provider} {}`.",
                    key.id
                ));
            }
            Self::List { provider } => {
                let ids = buyer.keys(provider).await?;
                let text = ids.iter().map(u8::to_string).collect::<Vec<_>>().join("\n");
                output.result(
                    &ids,
                    if ids.is_empty() {
                        "This device has no keys with that provider."
                    } else {
                        &text
                    },
                );
            }
            Self::Revoke { provider, id, .. } => {
                waiting("Revoking", buyer.revoke(provider, id)).await?;
                output.result(
                    &json!({"revoked": id.map_or(json!("all"), |id| json!(id))}),
                    "Revoked. A provider that caches the chain may take a while to notice.",
                );
            }
        }
        Ok(())
    }
}
