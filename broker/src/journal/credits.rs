//! Accounts with sellers that are paid ahead, and credit a job that fails.

use std::time::Duration;

use infertab_protocol::B256;

use super::{Journal, sql::Sql};
use crate::{Error, shared::random};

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
            let idle = "SELECT secret, unserved FROM credits WHERE seller = ? AND busy_until < ?";
            let idle: Option<(String, bool)> = db.maybe(idle, (&seller, now))?;
            let idle = idle.and_then(|(secret, unserved)| {
                Some(Credit { secret: secret.parse().ok()?, owed: true, unserved })
            });
            let credit = idle.unwrap_or(Credit { secret: fresh, owed: false, unserved: false });
            let until = now + lease.as_secs() as i64;
            let held = (credit.secret.to_string(), seller, until, credit.unserved);
            db.run("REPLACE INTO credits VALUES (?, ?, ?, ?)", held).map(|_| credit)
        });
        Ok(taken.await?)
    }

    /// Notes that a payment under `secret`, which ended after its purchase, went unserved.
    pub async fn mark_unserved(&self, secret: B256) -> Result<(), Error> {
        let mark = "UPDATE credits SET unserved = 1 WHERE secret = ?";
        Ok(self.write(move |db| db.run(mark, [secret.to_string()])).await.map(drop)?)
    }

    /// Ends a purchase's use of an account.
    pub async fn return_credit(&self, credit: Credit) -> Result<(), Error> {
        let secret = credit.secret.to_string();
        let returned = self.write(move |db| match credit.owed {
            true => db.run(
                "UPDATE credits SET busy_until = 0, unserved = ? WHERE secret = ?",
                (credit.unserved, secret),
            ),
            false => db.run("DELETE FROM credits WHERE secret = ?", [secret]),
        });
        Ok(returned.await.map(drop)?)
    }
}
