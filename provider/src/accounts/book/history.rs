//! What the book knows of the past: sales, and the provider's own transactions.

use alloy::primitives::TxHash;
use infertab_protocol::{Address, Amount, Receipt};

use super::{
    Book,
    query::{query, query_as},
    sql::{integer, parse, receipt},
};
use crate::Error;

/// Reading in pieces keeps a long history out of memory.
const PAGE: i64 = 5000;

/// A transaction of the provider's wallet.
pub(crate) struct Spent {
    pub(crate) hash: TxHash,
    pub(crate) time: u64,
    pub(crate) cost: Amount,
    /// What it paid out of the earnings, and to whom.
    pub(crate) payout: Option<(Amount, Address)>,
}

impl Book {
    pub(crate) async fn note_transaction(&self, spent: &Spent) -> Result<(), Error> {
        let (paid_out, payee) = spent
            .payout
            .map_or((0, String::new()), |(amount, to)| (amount.units(), to.to_string()));
        query("INSERT INTO transactions (hash, mined_at, cost, paid_out, payee) VALUES ($1, $2, $3, $4, $5) ON CONFLICT (hash) DO NOTHING")
            .bind(spent.hash.to_string())
            .bind(integer(spent.time))
            .bind(spent.cost.units().to_string())
            .bind(paid_out.to_string())
            .bind(payee)
            .execute(&self.pool)
            .await
            .map(drop)
    }

    /// The oldest first.
    pub(crate) async fn transactions_since(&self, time: u64) -> Result<Vec<Spent>, Error> {
        let sql = query_as(
            "SELECT hash, mined_at, cost, paid_out, payee FROM transactions WHERE mined_at >= $1 ORDER BY mined_at, hash",
        );
        let rows: Vec<(String, i64, String, String, String)> =
            sql.bind(integer(time)).fetch_all(&self.pool).await?;
        let units = |text: &str| parse(text).map(Amount::from_units);
        let spent = |(hash, time, cost, paid_out, payee): (String, i64, String, String, String)| {
            let payout = match payee.as_str() {
                "" => None,
                payee => Some((units(&paid_out)?, parse(payee)?)),
            };
            Ok(Spent {
                hash: parse(&hash)?,
                time: time.unsigned_abs(),
                cost: units(&cost)?,
                payout,
            })
        };
        rows.into_iter().map(spent).collect()
    }

    /// Calls `each` with every receipt of a request that was admitted at `time` or later, and with
    /// when that was.
    pub(crate) async fn each_receipt(
        &self,
        time: u64,
        mut each: impl FnMut(u64, Receipt),
    ) -> Result<(), Error> {
        let mut last = (integer(time), String::new());
        loop {
            let sql = query_as(
                "SELECT admitted_at, id, receipt, packed_receipt FROM requests
                 WHERE admitted_at >= $1 AND (admitted_at > $1 OR id > $2) ORDER BY admitted_at, id LIMIT $3",
            );
            let rows: Vec<(i64, String, String, Option<Vec<u8>>)> =
                sql.bind(last.0).bind(&last.1).bind(PAGE).fetch_all(&self.pool).await?;
            if rows.is_empty() {
                return Ok(());
            }
            for (admitted_at, id, json, packed) in rows {
                if let Some(signed) = receipt(&json, packed)? {
                    each(admitted_at.unsigned_abs(), signed.message);
                }
                last = (admitted_at, id);
            }
        }
    }
}
