//! Connections to SQLite or PostgreSQL.

use std::{path::Path, time::Duration};

use sqlx::{
    ConnectOptions, Connection, Executor, PgConnection, PgPool, Postgres, Row,
    migrate::{MigrateError, Migration, Migrator},
    postgres::{PgConnectOptions, PgPoolOptions},
};
use tokio::time::timeout;
use url::Url;

use super::sqlite::{Sqlite, Turn};
use crate::Error;

/// A replica that freezes inside a transaction must not hold its users' accounts for long, and a
/// server that skips syncs by default must not skip ours.
const POSTGRES_SETUP: &str = "SELECT set_config('idle_in_transaction_session_timeout', '15s', false),
    set_config('lock_timeout', '30s', false),
    set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false)";
const POSTGRES_CONNECTIONS: u32 = 8;
const POSTGRES_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) enum Pool {
    Sqlite(Sqlite),
    Postgres(PgPool),
}

/// It is rolled back when dropped.
pub(super) enum Transaction {
    Sqlite(Turn),
    Postgres(sqlx::Transaction<'static, Postgres>),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ConnectError {
    #[error(transparent)]
    Postgres(#[from] sqlx::Error),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(
        "its pooler shares server connections between clients, which mixes up their prepared statements, locks and settings. Set `pool_mode = session` for this database, or connect directly"
    )]
    SharedSessions,
    #[error(
        "it does not answer two connections at once. Check the server, and that a pooler's `pool_size` allows {POSTGRES_CONNECTIONS} for each gateway"
    )]
    Silent,
}

impl Pool {
    pub(super) fn sqlite(path: &Path) -> Result<Self, ConnectError> {
        Ok(Self::Sqlite(Sqlite::open(path)?))
    }

    pub(super) async fn postgres(url: &Url) -> Result<Self, ConnectError> {
        // PgBouncer refuses the startup parameter `extra_float_digits`.
        let options = PgConnectOptions::from_url(url)?.extra_float_digits(None);
        let probe = timeout(POSTGRES_PATIENCE * 3, probe_sessions(&options));
        probe.await.map_err(|_| ConnectError::Silent)??;
        let pool = PgPoolOptions::new()
            .max_connections(POSTGRES_CONNECTIONS)
            .acquire_timeout(POSTGRES_PATIENCE)
            .after_connect(|connection, _| {
                Box::pin(async move { connection.execute(POSTGRES_SETUP).await.map(drop) })
            });
        Ok(Self::Postgres(pool.connect_with(options).await?))
    }

    /// SQLite takes its one write lock at once. PostgreSQL locks accounts one by one.
    pub(super) async fn begin(&self) -> Result<Transaction, Error> {
        Ok(match self {
            Self::Sqlite(db) => Transaction::Sqlite(db.begin().await?),
            Self::Postgres(pool) => Transaction::Postgres(
                pool.begin_with("BEGIN ISOLATION LEVEL READ COMMITTED").await?,
            ),
        })
    }

    /// Reads in it see one moment, and hold no writer up.
    pub(super) async fn snapshot(&self) -> Result<Transaction, Error> {
        Ok(match self {
            Self::Sqlite(db) => Transaction::Sqlite(db.begin_reading().await?),
            Self::Postgres(pool) => Transaction::Postgres(
                pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?,
            ),
        })
    }

    /// Leases go by the database's clock, so that replicas need not agree on the time.
    pub(super) fn now_ms(&self) -> &'static str {
        match self {
            Self::Sqlite(_) => "CAST(unixepoch('subsec') * 1000 AS BIGINT)",
            Self::Postgres(_) => "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)",
        }
    }

    /// Returns why the book cannot be migrated, if it cannot.
    pub(super) async fn migrate(&self, all: Vec<Migration>) -> Result<Option<MigrateError>, Error> {
        match self {
            Self::Sqlite(db) => db.migrate(all).await,
            Self::Postgres(pool) => Ok(Migrator::with_migrations(all).run(pool).await.err()),
        }
    }

    pub(super) async fn close(&self) {
        match self {
            Self::Sqlite(db) => db.close().await,
            Self::Postgres(pool) => pool.close().await,
        }
    }
}

impl Transaction {
    pub(super) fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    pub(super) async fn commit(self) -> Result<(), Error> {
        match self {
            Self::Sqlite(turn) => turn.commit().await,
            Self::Postgres(transaction) => Ok(transaction.commit().await?),
        }
    }
}

/// Makes sure that each connection has a server process to itself. A pooler that shares them hands
/// out the last one used or each in turn, and this order of queries shows up both. They prepare
/// nothing, so they leave nothing behind for its other clients.
async fn probe_sessions(options: &PgConnectOptions) -> Result<(), ConnectError> {
    let mut connections: [PgConnection; 2] = [options.connect().await?, options.connect().await?];
    let mut processes = [None; 2];
    for turn in [0, 0, 1, 0, 1, 1] {
        let process: i32 =
            connections[turn].fetch_one("SELECT pg_backend_pid()").await?.try_get(0)?;
        if *processes[turn].get_or_insert(process) != process || processes[0] == processes[1] {
            return Err(ConnectError::SharedSessions);
        }
    }
    for mut connection in connections {
        // The pool would retry a refusal until its time ran out, and hide the cause.
        connection.execute(POSTGRES_SETUP).await?;
        connection.close().await?;
    }
    Ok(())
}
