use std::time::Duration;

use anyhow::Result;
use clap::Args;
use infertab_broker::{Broker, ChainError, Error, Funds, Revert};
use infertab_protocol::{Address, Amount, parse_address};
use serde::Serialize;

use crate::output::{Output, mined, money, time, waiting};

#[derive(Args)]
pub(crate) struct Retrieve {
    /// The provider's address [default: every provider]
    #[arg(value_parser = parse_address)]
    provider: Option<Address>,
    /// Ask for this much, replacing an earlier request; 0 cancels it [default: all]
    #[arg(requires = "provider", allow_hyphen_values = true)]
    amount: Option<Amount>,
    /// Wait out the lock time, and collect
    #[arg(long)]
    wait: bool,
}

#[derive(Serialize)]
struct Progress {
    provider: Address,
    retrieved: Amount,
    #[serde(flatten)]
    funds: Funds,
    /// Whether the balance is the locked fees of fine-tuning jobs.
    #[serde(rename = "inJobs")]
    in_jobs: bool,
}

impl Retrieve {
    pub(super) async fn run(self, broker: &Broker, output: Output) -> Result<()> {
        let chosen = |provider| self.provider.is_none_or(|chosen| chosen == provider);
        let results = self.retrieve(broker, chosen, false).await?;
        let lines: Vec<String> = results.iter().map(describe).collect();
        output.result(
            &results,
            if lines.is_empty() {
                "There is nothing to retrieve.".into()
            } else {
                lines.join("\n")
            },
        );
        Ok(())
    }

    /// Empties the chosen providers' sub-accounts, waits out the lock time, and returns the sum.
    pub(super) async fn everything(
        broker: &Broker,
        chosen: impl Fn(Address) -> bool,
    ) -> Result<Amount> {
        let all = Self { provider: None, amount: None, wait: true };
        Ok(all.retrieve(broker, chosen, true).await?.iter().map(|one| one.retrieved).sum())
    }

    /// With `widen`, an earlier request for a part of a sub-account is replaced by one for all of it.
    async fn retrieve(
        &self,
        broker: &Broker,
        chosen: impl Fn(Address) -> bool,
        widen: bool,
    ) -> Result<Vec<Progress>> {
        let statement = broker.ledger().statement().await?;
        let (mut accounts, mut results) = (statement.sub_accounts, Vec::new());
        accounts.retain(|account| chosen(account.provider) && !account.funds.balance.is_zero());
        // What no fine-tuning job has locked comes back at once.
        for account in accounts
            .iter()
            .filter(|account| account.serving == broker.chain().tuning() && self.amount.is_none())
        {
            let retrieved =
                waiting("Waiting for the chain", broker.fine_tuning().reclaim(account.provider))
                    .await?;
            let funds = Funds { balance: account.funds.balance - retrieved, ..Funds::default() };
            results.push(Progress { provider: account.provider, retrieved, funds, in_jobs: true });
        }
        accounts.retain(|account| account.serving == broker.chain().serving());
        // Every request goes out first, so that the lock times run together.
        for account in &accounts {
            let partial = widen && !account.funds.spendable().is_zero();
            if self.amount.is_some() || account.funds.pending_refund.is_zero() || partial {
                mined(broker.ledger().request_retrieval(account.provider, self.amount)).await?;
            }
        }
        for account in accounts {
            results.push(self.collect(broker, account.provider).await?);
        }
        Ok(results)
    }

    async fn collect(&self, broker: &Broker, provider: Address) -> Result<Progress, Error> {
        let funds = async || {
            Ok::<_, Error>(
                broker.chain().standing(broker.user()?, provider, &[], None).await?.funds,
            )
        };
        loop {
            let pending = funds().await?.pending_refund;
            let retrieved = match mined(broker.ledger().retrieve(provider)).await {
                Ok(_) => pending,
                Err(Error::Chain(ChainError::Revert(Revert::StillLocked(seconds))))
                    if self.wait =>
                {
                    let message =
                        format!("Waiting {seconds} seconds, in which {provider} can claim");
                    waiting(message, tokio::time::sleep(Duration::from_secs(seconds))).await;
                    continue;
                }
                Err(Error::Chain(ChainError::Revert(
                    Revert::StillLocked(_) | Revert::NothingToRetrieve(_),
                ))) => Amount::ZERO,
                Err(error) => return Err(error),
            };
            return Ok(Progress { provider, retrieved, funds: funds().await?, in_jobs: false });
        }
    }
}

fn describe(Progress { provider, retrieved, funds, in_jobs }: &Progress) -> String {
    let retrieved = money(*retrieved);
    match funds.unlock_at {
        Some(at) => format!(
            "Asked {provider} for {}, less what it still claims. Run this again after {} to collect.",
            money(funds.pending_refund),
            time(at)
        ),
        None if *in_jobs && !funds.balance.is_zero() => format!(
            "Retrieved {retrieved} from {provider}. {} are locked in open jobs, which `infertab finetune list` shows.",
            money(funds.balance)
        ),
        None => {
            format!("Retrieved {retrieved} from {provider}. {} remain there.", money(funds.balance))
        }
    }
}
