//! The provider's record of vouchers, fees and receipts, in SQLite or PostgreSQL.

mod batch;
mod bulk;
mod copy;
mod database;
mod files;
mod flowing;
mod following;
mod history;
mod jobs;
mod lease;
mod markets;
mod open;
mod query;
mod rows;
mod sql;
mod sqlite;

use std::time::Duration;

pub use copy::{Copied, back_up_book, move_book};
use database::Pool;
pub(crate) use files::FileRecord;
pub(crate) use flowing::{Allowed, Flowing};
pub(crate) use following::Followed;
pub(crate) use history::Spent;
use infertab_protocol::{Address, ChatId, SignedReceipt};
pub(crate) use jobs::JobRecord;
pub(crate) use lease::{GATEWAY, holder};
pub use markets::{MarketBook, MarketOrder};
pub(crate) use open::ServingLock;
use query::{query, query_as, query_scalar};
pub(crate) use rows::{Request, Scope};
use sql::{integer, parse, receipt};
use tokio::sync::{mpsc, oneshot};

use crate::{
    Error,
    accounts::account::{Account, Moment},
};

/// Deleting in small pieces keeps sales from waiting on it.
const PRUNE_ROWS: i64 = 2000;

#[derive(Clone)]
pub(crate) struct Book {
    pool: Pool,
    changes: mpsc::Sender<batch::Change>,
    lease: Duration,
}

/// What the book knows of a request.
pub(crate) enum Lookup {
    Unknown,
    Running,
    Ended(Box<SignedReceipt>),
}

/// Changes with each claim and each closed job, whichever process made it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct IncomeMark((i64, i64, i64));

impl Book {
    /// Runs `change` on a user's account and on the scope's request, with nobody else changing
    /// either. It is on disk when this returns, and goes ahead even if this future is dropped.
    pub(crate) async fn update<T: Send + 'static>(
        &self,
        scope: Scope,
        at: Moment,
        change: impl FnOnce(&mut Account, &mut Option<Request>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let ((result, outcome), (committed, commit)) = (oneshot::channel(), oneshot::channel());
        let apply = Box::new(move |account: &mut Account, request: &mut Option<Request>| {
            drop(result.send(change(account, request)))
        });
        let closed = || Error::Book("it is closed".into());
        self.changes
            .send(batch::Change { scope, at, apply, committed })
            .await
            .map_err(|_| closed())?;
        commit.await.map_err(|_| closed())?.map_err(Error::Book)?;
        outcome.await.map_err(|_| closed())
    }

    pub(crate) async fn account(&self, scope: Scope, at: Moment) -> Result<Account, Error> {
        self.update(scope, at, |account, _| account.clone()).await
    }

    pub(crate) async fn lookup(&self, id: ChatId) -> Result<Lookup, Error> {
        let sql = query_as("SELECT gateway, receipt, packed_receipt FROM requests WHERE id = $1");
        let row = sql.bind(id.to_string()).fetch_optional(&self.pool).await?;
        let (gateway, json, packed): (String, String, _) = row.unwrap_or_default();
        Ok(match receipt(&json, packed)? {
            Some(receipt) => Lookup::Ended(receipt.into()),
            None if gateway.is_empty() => Lookup::Unknown,
            None => Lookup::Running,
        })
    }

    /// The users with something to claim, for whom it can wait no longer than `time`.
    pub(crate) async fn to_claim_by(&self, time: u64) -> Result<Vec<Address>, Error> {
        let sql = query_scalar(
            "SELECT customer FROM accounts WHERE claim_by >= 0 AND claim_by <= $1 ORDER BY claim_by",
        );
        let rows: Vec<String> = sql.bind(integer(time)).fetch_all(&self.pool).await?;
        rows.iter().map(|row| parse(row)).collect()
    }

    pub(crate) async fn income_mark(&self) -> Result<IncomeMark, Error> {
        let sql = query_as(
            "SELECT (SELECT COALESCE(MAX(claim_block), 0) FROM grants), COUNT(*), COALESCE(MAX(closed_at), 0)
             FROM jobs WHERE closed_at >= 0",
        );
        Ok(IncomeMark(sql.fetch_one(&self.pool).await?))
    }

    pub(crate) async fn customers(&self) -> Result<Vec<Address>, Error> {
        let rows: Vec<String> =
            query_scalar("SELECT customer FROM accounts").fetch_all(&self.pool).await?;
        rows.iter().map(|row| parse(row)).collect()
    }

    pub(crate) async fn request_count(&self) -> Result<u64, Error> {
        let count: i64 =
            query_scalar("SELECT COUNT(*) FROM requests").fetch_one(&self.pool).await?;
        Ok(count.unsigned_abs())
    }

    /// Forgets the requests admitted before `time`, and the grants that nobody could claim on by
    /// then. A header lasts an hour at most, so a forgotten one cannot be served again.
    pub(crate) async fn prune(&self, time: u64, lock_time: u64) -> Result<(), Error> {
        for (sql, before) in [
            (
                "DELETE FROM requests WHERE id IN (SELECT id FROM requests WHERE admitted_at < $1 AND gateway = '' LIMIT $2)",
                time,
            ),
            (
                "DELETE FROM grants WHERE id IN (SELECT id FROM grants WHERE ends_at < $1 LIMIT $2)",
                time.saturating_sub(lock_time),
            ),
        ] {
            while query(sql).bind(integer(before)).bind(PRUNE_ROWS).execute(&self.pool).await? > 0 {
            }
        }
        Ok(())
    }

    pub(crate) async fn close(&self) {
        self.pool.close().await;
    }
}
