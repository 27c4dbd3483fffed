//! What a provider has earned and spent lately.

use std::collections::BTreeMap;

use alloy::primitives::TxHash;
use infertab_protocol::{Address, Amount, tuning::Stage};
use serde::Serialize;

use super::{Accounts, upkeep::DAY};
use crate::Error;

/// The last days on the ledger. Sales reach back no further than `retention_days`.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct History {
    /// When its first day began, in Unix seconds.
    pub since: u64,
    /// By UTC day, then by model.
    pub sales: Vec<DayOfSales>,
    /// How many transactions the provider has had mined.
    pub transactions: u64,
    /// What those cost, in the chain's own coin.
    pub gas_spent: Amount,
    /// Those that paid earnings out, the oldest first.
    pub payouts: Vec<Payout>,
}

/// What one model brought in on one day.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DayOfSales {
    /// When the day began, in Unix seconds.
    pub day: u64,
    /// The model.
    pub model: String,
    /// The requests that ended with a receipt.
    pub requests: u64,
    /// Their prompt tokens.
    pub input_tokens: u64,
    /// Their generated tokens.
    pub output_tokens: u64,
    /// The fine-tuning jobs that were paid for.
    pub jobs: u64,
    /// The fees of both.
    pub fees: Amount,
}

/// Earnings that have left the contracts.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Payout {
    /// When, in Unix seconds.
    pub time: u64,
    /// How much.
    pub amount: Amount,
    /// To whom.
    pub to: Address,
    /// In which transaction.
    pub transaction: TxHash,
}

#[derive(Default)]
struct Days(BTreeMap<(u64, String), DayOfSales>);

impl Days {
    fn of(&mut self, time: u64, model: String) -> &mut DayOfSales {
        self.0.entry((time - time % DAY, model)).or_insert_with_key(|(day, model)| DayOfSales {
            day: *day,
            model: model.clone(),
            ..DayOfSales::default()
        })
    }
}

impl Accounts {
    /// Sums up today and the days before it, `days` in all.
    pub async fn history(&self, days: u32) -> Result<History, Error> {
        let since = (self.now() / DAY + 1).saturating_sub(days.into()) * DAY;
        let (mut history, mut sales) = (History { since, ..History::default() }, Days::default());
        self.book
            .each_receipt(since, |time, receipt| {
                let day = sales.of(time, receipt.model);
                day.requests += 1;
                day.input_tokens += receipt.usage.input_tokens;
                day.output_tokens += receipt.usage.output_tokens;
                day.fees += receipt.fee;
            })
            .await?;
        for job in self.book.jobs_closed_since(since).await? {
            let fee = match self.chain.job(job.id()).await?.stage {
                Stage::Paid => job.order.fee,
                // A share is in hundredths of a percent.
                Stage::Abandoned => job
                    .order
                    .fee
                    .at(Amount::from_units(u128::from(job.order.share) * 10u128.pow(14))),
                _ => continue,
            };
            let day = sales.of(job.closed_at, job.model);
            day.jobs += 1;
            day.fees += fee;
        }
        history.sales = sales.0.into_values().collect();
        for spent in self.book.transactions_since(since).await? {
            history.transactions += 1;
            history.gas_spent += spent.cost;
            let (time, transaction) = (spent.time, spent.hash);
            history.payouts.extend(spent.payout.map(|(amount, to)| Payout {
                time,
                amount,
                to,
                transaction,
            }));
        }
        Ok(history)
    }
}
