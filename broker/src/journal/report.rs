//! Reading spending back.

use std::{collections::BTreeMap, ops::Range};

use infertab_protocol::Amount;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    DAY, Journal,
    days::{self, Group, Sum},
    proofs,
    sql::Sql,
};
use crate::store::StoreError;

const EXPORTED_AT_ONCE: u32 = 1000;

/// What spending can be grouped by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dimension {
    /// The UTC day on which a request began, as `2026-01-31`.
    Day,
    /// The model.
    Model,
    /// The seller.
    Provider,
    /// The local API key's name, which is empty without one.
    Key,
}

/// The spending of one group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Spending {
    /// The group's value in each dimension asked for.
    pub group: Vec<String>,
    /// What `fee` is in. Currencies are never added up.
    pub currency: String,
    /// The requests paid for. A manual settlement adds to the fee alone.
    pub requests: u64,
    /// Their prompt tokens.
    pub input_tokens: u64,
    /// Their generated tokens.
    pub output_tokens: u64,
    /// What was paid.
    pub fee: Amount,
}

/// One paid request, as it is exported. Only what is inside `proof` is signed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Exported {
    /// The format: [`Exported::VERSION`].
    pub version: u32,
    /// When the request began, in Unix seconds.
    pub at: u64,
    /// The local API key's name.
    pub key: String,
    /// The market, which decides the shape of `proof`.
    pub market: String,
    /// On infertab's own ledger, a [`Proof`](infertab_protocol::Proof).
    pub proof: Value,
}

impl Exported {
    /// The format that this release writes.
    pub const VERSION: u32 = 1;
}

fn signed(seconds: Range<u64>) -> Range<i64> {
    let bound = |seconds: u64| seconds.min((i64::MAX / 2) as u64) as i64;
    bound(seconds.start)..bound(seconds.end)
}

fn date(day: i64) -> String {
    let start = jiff::Timestamp::from_second(day * DAY).unwrap_or_default();
    start.strftime("%F").to_string()
}

impl Journal {
    /// What was paid for the requests begun `during` these Unix seconds, ordered by group. Of a day
    /// whose purchases are [no longer kept](Self::keep_days), only the whole can be asked for.
    pub async fn spending(
        &self,
        by: &[Dimension],
        during: Range<u64>,
    ) -> Result<Vec<Spending>, StoreError> {
        self.sum_up().await?;
        let (during, mut groups) = (signed(during), BTreeMap::new());
        for (paid, sum) in self.scan(|db| days::paid(db, during)).await? {
            let Group { day, key, seller, model, currency, is_settlement, .. } = paid;
            let value = |dimension: &Dimension| match dimension {
                Dimension::Day => date(day),
                Dimension::Model => model.clone(),
                Dimension::Provider => seller.clone(),
                Dimension::Key => key.clone(),
            };
            let group: Vec<_> = by.iter().map(value).collect();
            let spending = groups.entry((group.clone(), currency.clone())).or_insert(Spending {
                group,
                currency,
                ..Spending::default()
            });
            let Sum { purchases, input_tokens, output_tokens, fee } = sum;
            spending.requests += if is_settlement { 0 } else { purchases };
            spending.input_tokens += input_tokens;
            spending.output_tokens += output_tokens;
            spending.fee += fee;
        }
        Ok(groups.into_values().collect())
    }

    /// Hands over the proof of each request paid for and begun `during` these Unix seconds.
    pub async fn export(
        &self,
        during: Range<u64>,
        mut each: impl FnMut(Exported),
    ) -> Result<(), StoreError> {
        type Paid = (i64, i64, String, String, String, Option<Vec<u8>>, Option<Vec<u8>>);
        let next = "SELECT at, id, key, market, proof, header, receipt FROM purchases
            WHERE state = 'paid' AND (at, id) > (?, ?) AND at < ? ORDER BY at, id LIMIT ?";
        let Range { start, end } = signed(during);
        let mut last = (start, i64::MIN);
        loop {
            let page = self.scan(move |db| db.all(next, (last.0, last.1, end, EXPORTED_AT_ONCE)));
            let page: Vec<Paid> = page.await?;
            if page.is_empty() {
                return Ok(());
            }
            for (at, id, key, market, proof, header, receipt) in page {
                let proof = proofs::unpack(&proof, header.as_deref(), receipt.as_deref());
                let damaged = || self.database.failure(format!("the proof in row {id} is damaged"));
                let proof = proof.ok_or_else(damaged)?;
                let version = Exported::VERSION;
                each(Exported { version, at: at.unsigned_abs(), key, market, proof });
                last = (at, id);
            }
        }
    }

    /// The sellers that were sent a request at or after this Unix second.
    pub async fn sellers_since(&self, since: u64) -> Result<Vec<String>, StoreError> {
        let since = signed(since..since).start;
        let used = "SELECT DISTINCT seller FROM purchases WHERE at >= ?";
        let used = self.scan(move |db| db.all(used, [since])).await?;
        Ok(used.into_iter().map(|(seller,)| seller).collect())
    }
}
