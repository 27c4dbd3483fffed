//! Reading spending back.

use std::{collections::BTreeMap, ops::Range};

use futures::TryStreamExt;
use infertab_protocol::Amount;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::query_as;

use super::{Journal, amount};
use crate::store::StoreError;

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

fn bound(seconds: u64) -> i64 {
    seconds.try_into().unwrap_or(i64::MAX)
}

impl Journal {
    /// What was paid for the requests begun `during` these Unix seconds, ordered by group.
    pub async fn spending(
        &self,
        by: &[Dimension],
        during: Range<u64>,
    ) -> Result<Vec<Spending>, StoreError> {
        type Paid = (String, String, String, String, String, bool, u64, u64, String);
        let paid = query_as::<_, Paid>("SELECT date(at, 'unixepoch'), model, seller, key, currency, state = 'paid', input_tokens, output_tokens, fee FROM purchases WHERE state IN ('paid', 'settled') AND at >= ? AND at < ?")
            .bind(bound(during.start))
            .bind(bound(during.end));
        let by = by.to_vec();
        self.read(|db| {
            Box::pin(async move {
                let (mut rows, mut groups) = (paid.fetch(db), BTreeMap::new());
                while let Some(row) = rows.try_next().await? {
                    let (day, model, seller, key, currency, is_request, input, output, fee) = row;
                    let value = |dimension: &Dimension| match dimension {
                        Dimension::Day => day.clone(),
                        Dimension::Model => model.clone(),
                        Dimension::Provider => seller.clone(),
                        Dimension::Key => key.clone(),
                    };
                    let group: Vec<_> = by.iter().map(value).collect();
                    let sum = groups.entry((group.clone(), currency.clone())).or_insert(Spending {
                        group,
                        currency,
                        ..Spending::default()
                    });
                    sum.requests += u64::from(is_request);
                    sum.input_tokens += input;
                    sum.output_tokens += output;
                    sum.fee += amount(&fee)?;
                }
                Ok(groups.into_values().collect())
            })
        })
        .await
    }

    /// Hands over the proof of each request paid for and begun `during` these Unix seconds.
    pub async fn export(
        &self,
        during: Range<u64>,
        mut each: impl FnMut(Exported),
    ) -> Result<(), StoreError> {
        let mut connection = self.connection.lock().await;
        let mut rows = query_as::<_, (u64, String, String, String)>("SELECT at, key, market, proof FROM purchases WHERE state = 'paid' AND at >= ? AND at < ? ORDER BY at, id")
            .bind(bound(during.start))
            .bind(bound(during.end))
            .fetch(&mut *connection);
        while let Some(row) = rows.try_next().await.map_err(|error| self.failure(error))? {
            let (at, key, market, proof) = row;
            let proof = serde_json::from_str(&proof).map_err(|error| self.failure(error))?;
            each(Exported { version: Exported::VERSION, at, key, market, proof });
        }
        Ok(())
    }

    /// The sellers that were sent a request at or after this Unix second.
    pub async fn sellers_since(&self, since: u64) -> Result<Vec<String>, StoreError> {
        let used = sqlx::query_scalar("SELECT DISTINCT seller FROM purchases WHERE at >= ?")
            .bind(bound(since));
        self.read(|db| Box::pin(used.fetch_all(db))).await
    }
}
