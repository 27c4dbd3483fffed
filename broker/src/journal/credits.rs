//! Accounts with sellers that are paid ahead, and credit a job that fails.

use std::time::Duration;

use infertab_protocol::B256;
use sqlx::{query, query_scalar};

use super::Journal;
use crate::{Error, broker::random};

/// The secret that names an account with one seller.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Credit {
    /// What the seller is shown.
    pub secret: B256,
    /// Whether an earlier payment under it went unserved.
    pub owed: bool,
}

impl Journal {
    /// An account that `seller` may owe something on, or else a new one. It is stored before any
    /// payment, so it survives a crash, and no other purchase gets it for `lease`.
    pub async fn take_credit(&self, seller: &str, lease: Duration) -> Result<Credit, Error> {
        let (seller, fresh, now) = (seller.to_owned(), random()?, self.now());
        let taken = self.write(move |db| {
            Box::pin(async move {
                let owed: Option<String> =
                    query_scalar("SELECT secret FROM credits WHERE seller = ? AND busy_until < ?")
                        .bind(&seller)
                        .bind(now)
                        .fetch_optional(&mut *db)
                        .await?;
                let owed = owed.and_then(|secret| secret.parse().ok());
                let credit = Credit { secret: owed.unwrap_or(fresh), owed: owed.is_some() };
                let hold =
                    query("REPLACE INTO credits VALUES (?, ?, ?)").bind(credit.secret.to_string());
                hold.bind(seller)
                    .bind(now + lease.as_secs() as i64)
                    .execute(db)
                    .await
                    .map(|_| credit)
            })
        });
        Ok(taken.await?)
    }

    /// Ends a purchase's use of an account. One that nothing is `owed` on is forgotten, so that the
    /// seller cannot link later purchases to it.
    pub async fn return_credit(&self, credit: Credit, owed: bool) -> Result<(), Error> {
        let sql = match owed {
            true => "UPDATE credits SET busy_until = 0 WHERE secret = ?",
            false => "DELETE FROM credits WHERE secret = ?",
        };
        let change = query(sql).bind(credit.secret.to_string());
        Ok(self.write(|db| Box::pin(change.execute(db))).await.map(drop)?)
    }
}
