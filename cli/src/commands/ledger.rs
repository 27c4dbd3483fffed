use alloy::primitives::TxHash;
use anyhow::{Result, ensure};
use clap::Subcommand;
use infertab_bindings::GrantState;
use infertab_broker::{Broker, ChainError, Error, GrantSummary, Revert};
use infertab_protocol::{Address, Amount, AmountError, Clock, SystemClock, parse_address};
use serde_json::json;

use super::{leave::Leave, retrieve::Retrieve, services, sweep::Sweep};
use crate::{
    output::{Output, currency, facts, mined, money, table, time, waiting},
    settings::Settings,
};

#[derive(Subcommand)]
pub(crate) enum Ledger {
    /// Open your ledger with money from your wallet. It takes gas, and in USDC only fine-tuning needs it
    Add {
        /// In the ledger's currency
        #[arg(allow_hyphen_values = true)]
        amount: Amount,
    },
    /// Add money from your wallet. It opens your ledger if need be
    Deposit {
        /// In the ledger's currency
        #[arg(allow_hyphen_values = true)]
        amount: Amount,
        /// Add it to someone else's ledger
        #[arg(long = "for", value_name = "ADDRESS", value_parser = parse_address)]
        user: Option<Address>,
    },
    /// Pay the available balance back to your wallet
    Refund {
        /// In the ledger's currency, or `all`
        #[arg(allow_hyphen_values = true, value_parser = portion)]
        amount: Portion,
    },
    /// Show the available balance and each sub-account. It needs no password
    Show,
    /// Move money to a provider's sub-account. Requests do this by themselves
    Transfer {
        /// The provider's address
        #[arg(value_parser = parse_address)]
        provider: Address,
        /// In the ledger's currency
        #[arg(allow_hyphen_values = true)]
        amount: Amount,
        /// Move it even if the provider does not answer
        #[arg(long)]
        force: bool,
    },
    /// On a token ledger, end your grants and get sub-accounts back into the wallet, with no gas
    Leave(Leave),
    /// Bring sub-accounts home: run it once to ask, and again after the lock time to collect
    Retrieve(Retrieve),
    /// Bring all idle funds home in one run, waiting out the lock time
    Sweep(Sweep),
    /// List this device's grants
    Grants,
    /// End this device's grant with a provider
    Revoke {
        /// The provider's address
        #[arg(value_parser = parse_address)]
        provider: Address,
        /// End the grants of all your devices, lost ones included
        #[arg(long)]
        all_devices: bool,
    },
    /// Accept a provider's changed signer or raised prices
    Acknowledge {
        /// The provider's address
        #[arg(value_parser = parse_address)]
        provider: Address,
    },
    /// Close your ledger and pay out its balance
    Delete,
}

#[derive(Clone, Copy)]
pub(crate) enum Portion {
    All,
    Exactly(Amount),
}

fn portion(text: &str) -> Result<Portion, AmountError> {
    if text.trim().eq_ignore_ascii_case("all") {
        Ok(Portion::All)
    } else {
        text.parse().map(Portion::Exactly)
    }
}

/// Whether the ledger lacks the amount, or the wallet the gas for moving it.
fn is_short(error: &Error) -> bool {
    matches!(
        error,
        Error::NeedsGas { .. }
            | Error::Chain(ChainError::Revert(
                Revert::NoLedger(_) | Revert::InsufficientBalance { .. }
            ))
    )
}

/// Why a transfer by hand was not made.
pub(super) fn silent(error: Error) -> anyhow::Error {
    let message = format!(
        "nothing was moved, since the provider does not answer (--force moves it anyway): {error}"
    );
    anyhow::Error::from(error).context(message)
}

/// Fails unless one of the provider's services can serve.
async fn hear_from(broker: &Broker, provider: Address) -> Result<()> {
    let services = broker.chain().services(Some(provider)).await.map_err(Error::from)?;
    ensure!(
        !services.is_empty(),
        "nothing was moved, since {provider} lists no service. `infertab services` shows who does, and --force moves it anyway"
    );
    let inference = broker.inference();
    let probes = services.iter().map(|it| Box::pin(inference.probe(provider, &it.offer.name)));
    futures::future::select_ok(probes).await.map(drop).map_err(silent)
}

impl Ledger {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let mut broker = match self {
            Self::Show | Self::Grants => settings.reader().await?,
            _ => settings.broker().await?,
        };
        // The journal keeps the fees of relayed steps.
        if matches!(self, Self::Leave(_) | Self::Transfer { .. } | Self::Acknowledge { .. })
            && broker.chain().token().is_some()
        {
            broker = settings.buyer().await?.0;
        }
        let (ledger, inference) = (broker.ledger(), broker.inference());
        let moved = |transaction: TxHash, amount: Amount, text: String| {
            output.result(&json!({"amount": amount, "transaction": transaction}), text);
        };
        match self {
            Self::Add { amount } => {
                moved(
                    mined(ledger.add(amount)).await?,
                    amount,
                    format!("Opened a ledger with {}.", money(amount)),
                );
            }
            Self::Deposit { amount, user } => {
                let user = user.map_or_else(|| broker.user(), Ok)?;
                let transaction = match user == broker.user()? {
                    true => mined(ledger.open_or_deposit(amount)).await?,
                    false => mined(ledger.deposit_for(user, amount)).await?,
                };
                moved(
                    transaction,
                    amount,
                    format!("Deposited {} to the ledger of {user}.", money(amount)),
                );
            }
            Self::Refund { amount } => {
                let amount = match amount {
                    Portion::All => ledger.statement().await?.available,
                    Portion::Exactly(amount) => amount,
                };
                let amount = amount.floor(broker.chain().unit());
                moved(
                    mined(ledger.refund(amount)).await?,
                    amount,
                    format!("Refunded {} to your wallet.", money(amount)),
                );
            }
            Self::Transfer { provider, amount, force } => {
                if !force {
                    waiting("Asking the provider", hear_from(&broker, provider)).await?;
                }
                let text = format!("Moved {} to the sub-account with {provider}", money(amount));
                // This comes first, to pick up an earlier try that has used up the balance.
                match mined(ledger.transfer(provider, amount)).await {
                    Err(error) if broker.chain().token().is_some() && is_short(&error) => {
                        waiting("Relaying", inference.fund_from_wallet(provider, amount)).await?;
                        let amount = amount.ceil(broker.chain().unit());
                        let document = json!({"amount": amount, "transaction": null});
                        output.result(&document, format!("{text}, from your wallet."));
                    }
                    sent => moved(sent?, amount, format!("{text}.")),
                }
            }
            Self::Delete => {
                let amount = ledger.statement().await?.available.floor(broker.chain().unit());
                moved(
                    mined(ledger.delete()).await?,
                    amount,
                    format!("Closed the ledger and refunded {}.", money(amount)),
                );
            }
            Self::Show => show(&broker, output).await?,
            Self::Leave(command) => command.run(&broker, output).await?,
            Self::Retrieve(command) => command.run(&broker, output).await?,
            Self::Sweep(command) => command.run(&broker, settings, output).await?,
            Self::Grants => {
                let grants = waiting("Reading the grants", inference.grants()).await?;
                output.result(&grants, list_grants(&grants));
            }
            Self::Revoke { provider, all_devices } => {
                let (transaction, which) = match all_devices {
                    true => (mined(inference.revoke_all(provider)).await?, "every grant"),
                    false => (mined(inference.revoke(provider)).await?, "this device's grant"),
                };
                let lock_time = broker.chain().lock_time();
                let text = format!(
                    "Revoked {which} with {provider}. It has {lock_time} seconds to claim what was signed."
                );
                output.result(&json!({ "transaction": transaction }), text);
            }
            Self::Acknowledge { provider } => {
                let accepted = mined(inference.acknowledge(provider)).await?;
                output.result(
                    &accepted,
                    format!(
                        "Accepted the provider's signer and these prices.\n\n{}",
                        services::list(&accepted)
                    ),
                );
            }
        }
        Ok(())
    }
}

async fn show(broker: &Broker, output: Output) -> Result<(), Error> {
    let statement = waiting("Reading the ledger", broker.ledger().statement()).await?;
    let wallet = broker.chain().wallet_balance(statement.user).await?;
    let mut text = facts([
        ("Wallet", format!("{}, holding {}", statement.user, money(wallet))),
        ("Available", money(statement.available)),
        ("With providers", money(statement.total - statement.available)),
        ("Total", money(statement.total)),
    ]);
    if !statement.sub_accounts.is_empty() {
        let rows = statement.sub_accounts.iter().map(|account| {
            let funds = account.funds;
            let unlocks = funds.unlock_at.map_or_else(|| "-".into(), time);
            vec![
                account.provider.to_string(),
                if account.serving == broker.chain().tuning() {
                    "fine-tuning"
                } else {
                    "inference"
                }
                .into(),
                money(funds.balance),
                money(funds.pending_refund),
                unlocks,
            ]
        });
        text += &format!(
            "\n\n{}",
            table(&["PROVIDER", "FOR", "BALANCE", "PENDING REFUND", "UNLOCKS"], rows)
        );
    }
    let mut document = json!(statement);
    (document["wallet"], document["currency"]) = (json!(wallet), json!(currency()));
    output.result(&document, text);
    Ok(())
}

fn list_grants(grants: &[GrantSummary]) -> String {
    if grants.is_empty() {
        return "This device has no grants. The first request to a provider makes one.".into();
    }
    let rows = grants.iter().map(|GrantSummary { grant, signed, state, .. }| {
        let status = match state.revoked_at {
            Some(GrantState::RELEASED) => "ended by leaving".into(),
            Some(at) => format!("revoked {}", time(at)),
            None if grant.expiry <= SystemClock.now() => format!("expired {}", time(grant.expiry)),
            None => format!("until {}", time(grant.expiry)),
        };
        vec![
            grant.provider.to_string(),
            grant.cap.to_string(),
            signed.to_string(),
            state.claimed.to_string(),
            status,
        ]
    });
    format!(
        "{}\n\nAmounts are in {}.",
        table(&["PROVIDER", "CAP", "SIGNED", "CLAIMED", "STATUS"], rows),
        currency()
    )
}
