//! Who is alive, and whose turn it is to use the wallet or to move a job on.

use std::time::Duration;

use infertab_protocol::{Address, ChatId};
use sqlx::AssertSqlSafe;
use tokio::time::sleep;

use super::{
    Book,
    query::{query, query_as, query_scalar},
    sql::{integer, parse},
};
use crate::Error;

/// How the name of every gateway starts.
pub(crate) const GATEWAY: &str = "gateway";
const WALLET: &str = "wallet";

/// A name that no other process or task has.
pub(crate) fn holder(prefix: &str) -> Result<String, Error> {
    let number = getrandom::u64()
        .map_err(|error| Error::Book(format!("no randomness to name a lease: {error}")))?;
    Ok(format!("{prefix}-{number:016x}"))
}

impl Book {
    pub(crate) fn lease_time(&self) -> Duration {
        self.lease
    }

    /// Takes or renews a lease, unless someone else holds it.
    pub(crate) async fn lease(&self, name: &str, holder: &str) -> Result<bool, Error> {
        let now = self.pool.now_ms();
        let sql = AssertSqlSafe(format!(
            "INSERT INTO leases (name, holder, expires_ms) VALUES ($1, $2, {now} + $3)
             ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, expires_ms = excluded.expires_ms
             WHERE leases.holder = excluded.holder OR leases.expires_ms < {now}"
        ));
        let length = integer(self.lease.as_secs() * 1000);
        Ok(query(sql).bind(name).bind(holder).bind(length).execute(&self.pool).await? == 1)
    }

    /// The names of the leases that someone holds.
    pub(crate) async fn leased(&self) -> Result<Vec<String>, Error> {
        let sql = AssertSqlSafe(format!(
            "SELECT name FROM leases WHERE expires_ms >= {}",
            self.pool.now_ms()
        ));
        query_scalar(sql).fetch_all(&self.pool).await
    }

    /// Ends the leases of every holder whose name starts with `prefix`, and clears out lapsed ones.
    pub(crate) async fn end_leases(&self, prefix: &str) -> Result<(), Error> {
        let sql = AssertSqlSafe(format!(
            "DELETE FROM leases WHERE holder LIKE $1 OR expires_ms < {}",
            self.pool.now_ms()
        ));
        query(sql).bind(format!("{prefix}%")).execute(&self.pool).await?;
        Ok(())
    }

    /// Runs `work` while no other replica or command uses the wallet, and stops it if that can no
    /// longer be shown.
    pub(crate) async fn with_wallet<T>(
        &self,
        owner: &str,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let holder = holder(owner)?;
        while !self.lease(WALLET, &holder).await? {
            sleep(Duration::from_millis(100)).await;
        }
        self.while_leased(WALLET, &holder, true, work).await
    }

    /// Runs `work` under a lease, or gives `None` if that is taken. It goes on while the book is
    /// out of reach, so it must be safe to run twice at once.
    pub(crate) async fn unless_leased<T>(
        &self,
        name: &str,
        owner: &str,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<Option<T>, Error> {
        let holder = holder(owner)?;
        match self.lease(name, &holder).await? {
            true => self.while_leased(name, &holder, false, work).await.map(Some),
            false => Ok(None),
        }
    }

    async fn while_leased<T>(
        &self,
        name: &str,
        holder: &str,
        stop_in_doubt: bool,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let renew = async {
            loop {
                sleep(self.lease / 3).await;
                match self.lease(name, holder).await {
                    Ok(false) => return Err(Error::Book("another replica has taken over".into())),
                    Err(error) if stop_in_doubt => return Err(error),
                    _ => {}
                }
            }
        };
        let result = tokio::select! { result = work => result, lost = renew => lost };
        // A lease that cannot be ended runs out.
        self.end_leases(holder).await.ok();
        result
    }

    /// The running requests of `own` and of gateways that are gone.
    pub(crate) async fn maybe_abandoned(&self, own: &str) -> Result<Vec<(ChatId, Address)>, Error> {
        let sql = AssertSqlSafe(format!(
            "SELECT id, customer FROM requests WHERE gateway <> ''
             AND (gateway = $1 OR gateway NOT IN (SELECT name FROM leases WHERE expires_ms >= {}))",
            self.pool.now_ms()
        ));
        let rows: Vec<(String, String)> = query_as(sql).bind(own).fetch_all(&self.pool).await?;
        rows.iter().map(|(id, user)| Ok((parse(id)?, parse(user)?))).collect()
    }
}
