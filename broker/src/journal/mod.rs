//! What a device has spent on inference, with the proofs, and the budgets that depend on it.
//!
//! A [`Journal`] is one SQLite file, which several processes can share.

mod credits;
mod dropped;
mod entries;
mod keys;
mod ledger;
mod limits;
mod notes;
mod report;

use std::{path::Path, sync::Arc, time::Duration};

pub use credits::Credit;
pub use dropped::Dropped;
pub use entries::{Bill, Promise};
pub(crate) use entries::{Entry, Row};
use futures::future::BoxFuture;
use infertab_protocol::{Amount, Clock, SystemClock};
pub use keys::{Key, KeyError};
pub use ledger::Reconciled;
pub(crate) use limits::DailyLimit;
pub use limits::OverLimit;
pub use report::{Dimension, Exported, Spending};
use sqlx::{
    ConnectOptions, Connection, SqliteConnection,
    sqlite::{SqliteConnectOptions, SqliteSynchronous},
};
use tokio::sync::{Mutex, Notify};

use crate::store::StoreError;

const VERSION: i64 = 1;
const DAY: i64 = 24 * 3600;

/// The record of spending. It is cheap to clone.
#[derive(Clone)]
pub struct Journal {
    connection: Arc<Mutex<SqliteConnection>>,
    name: Arc<str>,
    clock: Arc<dyn Clock>,
    /// Wakes the requests that wait for room in a budget.
    pub(crate) released: Arc<Notify>,
}

impl Journal {
    /// Opens the journal at `path`, and creates it if it is not there.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        let (path, name) = (std::path::absolute(&path), path.as_ref().display().to_string());
        let path = path.and_then(create).map_err(|error| unusable(&name, error))?;
        Self::connect(SqliteConnectOptions::new().filename(path), name).await
    }

    /// A journal that lasts as long as its clones.
    pub async fn in_memory() -> Result<Self, StoreError> {
        Self::connect(SqliteConnectOptions::new().in_memory(true), "the journal".into()).await
    }

    /// Takes the time from `clock`.
    #[must_use]
    pub fn clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    async fn connect(options: SqliteConnectOptions, name: String) -> Result<Self, StoreError> {
        let options = options
            .busy_timeout(Duration::from_secs(30))
            .synchronous(SqliteSynchronous::Full)
            .disable_statement_logging();
        let connection = options.connect().await.map_err(|error| unusable(&name, error))?;
        let journal = Self {
            connection: Arc::new(Mutex::new(connection)),
            name: name.into(),
            clock: Arc::new(SystemClock),
            released: Arc::default(),
        };
        let version = journal.write(|db| Box::pin(migrate(db))).await?;
        if version != VERSION {
            return Err(StoreError(format!(
                "{} has format {version}, and this infertab reads format {VERSION}. Upgrade infertab",
                journal.name
            )));
        }
        // The mode stays with the file. It fails only while another process is setting it.
        let mut connection = journal.connection.lock().await;
        sqlx::query("PRAGMA journal_mode = WAL").execute(&mut *connection).await.ok();
        drop(connection);
        Ok(journal)
    }

    fn now(&self) -> i64 {
        self.clock.now() as i64
    }

    /// Runs `work` as one transaction, alone among all processes, and to its end even when the
    /// caller is dropped.
    async fn write<T: Send + 'static>(
        &self,
        work: impl for<'a> FnOnce(&'a mut SqliteConnection) -> BoxFuture<'a, sqlx::Result<T>>
        + Send
        + 'static,
    ) -> Result<T, StoreError> {
        let connection = self.connection.clone();
        let done = tokio::spawn(async move {
            let mut connection = connection.lock().await;
            let mut transaction = connection.begin_with("BEGIN IMMEDIATE").await?;
            let result = work(&mut transaction).await?;
            transaction.commit().await.map(|()| result)
        });
        done.await.map_err(|error| self.failure(error))?.map_err(|error| self.failure(error))
    }

    async fn read<T>(
        &self,
        work: impl for<'a> FnOnce(&'a mut SqliteConnection) -> BoxFuture<'a, sqlx::Result<T>>,
    ) -> Result<T, StoreError> {
        work(&mut *self.connection.lock().await).await.map_err(|error| self.failure(error))
    }

    fn failure(&self, cause: impl std::fmt::Display) -> StoreError {
        unusable(&self.name, cause)
    }
}

/// SQLite would make a file that everyone can read.
fn create(path: std::path::PathBuf) -> std::io::Result<std::path::PathBuf> {
    std::fs::create_dir_all(path.parent().unwrap_or(&path))?;
    // Closing any handle to a database drops this process's locks on it, so none is opened twice.
    let mut options = std::fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(&path) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(path),
    }
}

async fn migrate(db: &mut SqliteConnection) -> sqlx::Result<i64> {
    match sqlx::query_scalar("PRAGMA user_version").fetch_one(&mut *db).await? {
        0 => sqlx::Executor::execute(db, include_str!("1_journal.sql")).await.map(|_| VERSION),
        version => Ok(version),
    }
}

fn unusable(name: &str, cause: impl std::fmt::Display) -> StoreError {
    StoreError(format!(
        "cannot use {name} ({cause}). Check its permissions and the free space. If it is damaged, move it away: it holds no money, but budgets and API keys then start over"
    ))
}

fn text(amount: Amount) -> String {
    amount.units().to_string()
}

fn amount(text: &str) -> sqlx::Result<Amount> {
    text.parse().map(Amount::from_units).map_err(|error| sqlx::Error::Decode(Box::new(error)))
}

#[cfg(test)]
mod tests;
