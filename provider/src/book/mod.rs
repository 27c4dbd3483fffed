//! The provider's record of vouchers, fees and receipts, in SQLite.

mod open;

use infertab_protocol::{Address, Amount, B256, ChatId, SignedReceipt};
pub(crate) use open::{Identity, ServingLock};
use serde::{Serialize, de::DeserializeOwned};
use sqlx::{Sqlite, SqlitePool, Transaction, query, query_as, query_scalar};

use crate::{
    Error,
    account::{Account, Line, Moment},
};

#[derive(Clone)]
pub(crate) struct Book(SqlitePool);

/// What the book knows of a request.
pub(crate) enum Lookup {
    Unknown,
    Running,
    Ended(Box<SignedReceipt>),
}

/// One user's account inside a transaction. Dropping it changes nothing.
pub(crate) struct Page {
    pub(crate) account: Account,
    as_read: Account,
    customer: String,
    transaction: Transaction<'static, Sqlite>,
}

impl Book {
    /// Opens a user's account with its active grants, and with `grant` if the book has it.
    pub(crate) async fn page(&self, user: Address, grant: Option<B256>) -> Result<Page, Error> {
        // Taking the write lock first keeps another process from changing what was read.
        let mut transaction = self.0.begin_with("BEGIN IMMEDIATE").await?;
        let customer = format!("{user:#x}");
        let state: Option<String> = query_scalar("SELECT state FROM accounts WHERE customer = $1")
            .bind(&customer)
            .fetch_optional(&mut *transaction)
            .await?;
        let lines: Vec<String> = query_scalar(
            "SELECT state FROM grants WHERE customer = $1 AND active = 1
             UNION ALL SELECT state FROM grants WHERE id = $2 AND active = 0",
        )
        .bind(&customer)
        .bind(grant.map(|id| id.to_string()))
        .fetch_all(&mut *transaction)
        .await?;
        let mut account: Account = state.as_deref().map(decode).transpose()?.unwrap_or_default();
        account.grants = lines.iter().map(|line| decode(line)).collect::<Result<_, _>>()?;
        Ok(Page { as_read: account.clone(), account, customer, transaction })
    }

    pub(crate) async fn lookup(&self, id: ChatId) -> Result<Lookup, Error> {
        let row: Option<(bool, Option<String>)> =
            query_as("SELECT running, receipt FROM requests WHERE id = $1")
                .bind(id.to_string())
                .fetch_optional(&self.0)
                .await?;
        Ok(match row {
            Some((_, Some(receipt))) => Lookup::Ended(decode(&receipt)?),
            Some((true, None)) => Lookup::Running,
            _ => Lookup::Unknown,
        })
    }

    /// The users with something to claim, for whom it can wait no longer than `time`.
    pub(crate) async fn to_claim_by(&self, time: u64) -> Result<Vec<Address>, Error> {
        let sql =
            query_scalar("SELECT customer FROM accounts WHERE claim_by <= $1 ORDER BY claim_by");
        addresses(sql.bind(integer(time)).fetch_all(&self.0).await?)
    }

    pub(crate) async fn customers(&self) -> Result<Vec<Address>, Error> {
        addresses(query_scalar("SELECT customer FROM accounts").fetch_all(&self.0).await?)
    }

    pub(crate) async fn request_count(&self) -> Result<u64, Error> {
        let count: i64 = query_scalar("SELECT COUNT(*) FROM requests").fetch_one(&self.0).await?;
        Ok(count.unsigned_abs())
    }

    /// Ends the requests that were running when the gateway last stopped. They cost nothing, and
    /// their headers stay used.
    pub(crate) async fn release_abandoned(
        &self,
        _only_gateway: &ServingLock,
        at: Moment,
    ) -> Result<(), Error> {
        let sql = query_scalar("SELECT DISTINCT customer FROM requests WHERE running = 1");
        for user in addresses(sql.fetch_all(&self.0).await?)? {
            let mut page = self.page(user, None).await?;
            page.account.reserved = Amount::ZERO;
            query("UPDATE requests SET running = 0 WHERE customer = $1 AND running = 1")
                .bind(&page.customer)
                .execute(&mut *page.transaction)
                .await?;
            page.commit(at).await?;
        }
        Ok(())
    }

    pub(crate) async fn close(&self) {
        self.0.close().await;
    }
}

impl Page {
    pub(crate) async fn is_used(&mut self, id: ChatId) -> Result<bool, Error> {
        let sql = query("SELECT 1 FROM requests WHERE id = $1").bind(id.to_string());
        Ok(sql.fetch_optional(&mut *self.transaction).await?.is_some())
    }

    pub(crate) async fn start_request(
        &mut self,
        id: ChatId,
        now: u64,
        deadline: u64,
    ) -> Result<(), Error> {
        query("INSERT INTO requests (id, customer, admitted_at, deadline, running) VALUES ($1, $2, $3, $4, 1)")
            .bind(id.to_string())
            .bind(&self.customer)
            .bind(integer(now))
            .bind(integer(deadline))
            .execute(&mut *self.transaction)
            .await?;
        Ok(())
    }

    /// Stores a receipt. False when the request had already ended, so that none is billed twice.
    pub(crate) async fn end_request(
        &mut self,
        id: ChatId,
        receipt: &SignedReceipt,
    ) -> Result<bool, Error> {
        let done =
            query("UPDATE requests SET running = 0, receipt = $2 WHERE id = $1 AND running = 1")
                .bind(id.to_string())
                .bind(encode(receipt)?)
                .execute(&mut *self.transaction)
                .await?;
        Ok(done.rows_affected() == 1)
    }

    /// Writes what changed. It is on disk when this returns.
    pub(crate) async fn commit(mut self, at: Moment) -> Result<Account, Error> {
        let changed = |line: &&Line| !self.as_read.grants.contains(line) || !line.claimable(at);
        let lines: Vec<&Line> = self.account.grants.iter().filter(changed).collect();
        for line in &lines {
            if !line.claimable(at) && line.allotted > line.claimed {
                tracing::warn!(grant = %line.id, lost = %(line.allotted - line.claimed), "a claim window closed unclaimed");
            }
            query(
                "INSERT INTO grants (id, customer, state, active) VALUES ($1, $2, $3, $4)
                 ON CONFLICT (id) DO UPDATE SET state = $3, active = $4",
            )
            .bind(line.id.to_string())
            .bind(&self.customer)
            .bind(encode(line)?)
            .bind(line.is_active(at))
            .execute(&mut *self.transaction)
            .await?;
        }
        if self.account != self.as_read || !lines.is_empty() {
            query(
                "INSERT INTO accounts (customer, state, claim_by) VALUES ($1, $2, $3)
                 ON CONFLICT (customer) DO UPDATE SET state = $2, claim_by = $3",
            )
            .bind(&self.customer)
            .bind(encode(&self.account)?)
            .bind(self.account.claim_by(at).map(integer))
            .execute(&mut *self.transaction)
            .await?;
        }
        self.transaction.commit().await?;
        Ok(self.account)
    }
}

fn integer(time: u64) -> i64 {
    time.try_into().unwrap_or(i64::MAX)
}

fn addresses(rows: Vec<String>) -> Result<Vec<Address>, Error> {
    rows.iter().map(|row| row.parse().map_err(|error| sqlx::Error::decode(error).into())).collect()
}

fn encode(value: &impl Serialize) -> Result<String, Error> {
    serde_json::to_string(value).map_err(|error| sqlx::Error::Encode(error.into()).into())
}

fn decode<T: DeserializeOwned>(json: &str) -> Result<T, Error> {
    serde_json::from_str(json).map_err(|error| sqlx::Error::decode(error).into())
}
