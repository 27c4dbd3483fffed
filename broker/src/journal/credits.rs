//! Accounts with sellers that are paid ahead, and credit a job that fails.

use std::time::Duration;

use infertab_protocol::B256;
use sqlx::{query, query_as};

use super::Journal;
use crate::{Error, broker::random};

/// The secret that names an account with one seller.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Credit {
    /// What the seller is shown.
    pub secret: B256,
    /// Whether the seller may hold credit on it. If not it is forgotten, so that the seller cannot
    /// link later purchases to it.
    pub owed: bool,
    /// Whether a payment under it went unserved, and no job was delivered since.
    pub unserved: bool,
}

impl Journal {
    /// An account that `seller` may owe something on, or else a new one. It is stored before any
    /// payment, so it survives a crash, and no other purchase gets it for `lease`.
    pub async fn take_credit(&self, seller: &str, lease: Duration) -> Result<Credit, Error> {
        let (seller, fresh, now) = (seller.to_owned(), random()?, self.now());
        let taken = self.write(move |db| {
            Box::pin(async move {
                let idle = query_as(
                    "SELECT secret, unserved FROM credits WHERE seller = ? AND busy_until < ?",
                );
                let idle: Option<(String, bool)> =
                    idle.bind(&seller).bind(now).fetch_optional(&mut *db).await?;
                let idle = idle.and_then(|(secret, unserved)| {
                    Some(Credit { secret: secret.parse().ok()?, owed: true, unserved })
                });
                let credit = idle.unwrap_or(Credit { secret: fresh, owed: false, unserved: false });
                let hold = query("REPLACE INTO credits VALUES (?, ?, ?, ?)")
                    .bind(credit.secret.to_string());
                hold.bind(seller)
                    .bind(now + lease.as_secs() as i64)
                    .bind(credit.unserved)
                    .execute(db)
                    .await
                    .map(|_| credit)
            })
        });
        Ok(taken.await?)
    }

    /// Ends a purchase's use of an account.
    pub async fn return_credit(&self, credit: Credit) -> Result<(), Error> {
        let change = match credit.owed {
            true => query("UPDATE credits SET busy_until = 0, unserved = ? WHERE secret = ?")
                .bind(credit.unserved),
            false => query("DELETE FROM credits WHERE secret = ?"),
        };
        let change = change.bind(credit.secret.to_string());
        Ok(self.write(|db| Box::pin(change.execute(db))).await.map(drop)?)
    }
}
