//! The one connection to a SQLite book. SQLite has one writer, and a queue here is cheaper than its
//! busy loop. Within a transaction, statements run on the caller's thread: only its start and its
//! commit can wait for long.

use std::{path::Path, sync::Arc, time::Duration};

use rusqlite::{Connection, ErrorCode};
use sqlx::migrate::{MigrateError, Migration};
use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    task::spawn_blocking,
    time::timeout,
};

use crate::Error;

/// Requests have random ids, so each dirties an index page of its own. A larger cache and rarer
/// checkpoints read and copy those pages less often. Every commit is still synced.
const SETUP: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
    PRAGMA cache_size = -32000; PRAGMA wal_autocheckpoint = 8000; PRAGMA temp_store = MEMORY";
/// The table that sqlx keeps, in PostgreSQL and in the books of earlier releases.
const MIGRATIONS: &str = "CREATE TABLE IF NOT EXISTS _sqlx_migrations (
    version BIGINT PRIMARY KEY, description TEXT NOT NULL,
    installed_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP, success BOOLEAN NOT NULL,
    checksum BLOB NOT NULL, execution_time BIGINT NOT NULL)";
/// How long to wait for another process's transaction, and for this one's.
const BUSY_WAIT: Duration = Duration::from_secs(30);
const QUEUE_WAIT: Duration = Duration::from_secs(40);

/// It holds `None` once it is closed.
#[derive(Clone)]
pub(super) struct Sqlite(Arc<Mutex<Option<Connection>>>);

/// The use of the connection. A transaction that it leaves open is rolled back.
pub(super) struct Turn(OwnedMutexGuard<Option<Connection>>);

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work).await.map_err(|error| Error::Book(error.to_string()))?
}

fn execute(db: &Connection, sql: &str) -> rusqlite::Result<()> {
    db.prepare_cached(sql)?.execute(()).map(drop)
}

impl Sqlite {
    pub(super) fn open(path: &Path) -> rusqlite::Result<Self> {
        let db = Connection::open(path)?;
        db.busy_timeout(BUSY_WAIT)?;
        db.set_prepared_statement_cache_capacity(64);
        db.execute_batch(SETUP)?;
        Ok(Self(Arc::new(Mutex::new(Some(db)))))
    }

    async fn turn(&self) -> Result<Turn, Error> {
        let turn = timeout(QUEUE_WAIT, self.0.clone().lock_owned()).await;
        turn.map(Turn).map_err(|_| Error::Book("the database does not answer".into()))
    }

    /// Runs `work` on a thread that may block.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let turn = self.turn().await?;
        blocking(move || Ok(work(turn.db()?)?)).await
    }

    /// Takes the write lock, which is free unless a command is writing just now.
    pub(super) async fn begin(&self) -> Result<Turn, Error> {
        let turn = self.turn().await?;
        turn.db()?.busy_timeout(Duration::ZERO)?;
        let begun = execute(turn.db()?, "BEGIN IMMEDIATE");
        turn.db()?.busy_timeout(BUSY_WAIT)?;
        match begun {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                blocking(move || Ok(execute(turn.db()?, "BEGIN IMMEDIATE").map(|()| turn)?)).await
            }
            begun => Ok(begun.map(|()| turn)?),
        }
    }

    pub(super) async fn begin_reading(&self) -> Result<Turn, Error> {
        let turn = self.turn().await?;
        Ok(execute(turn.db()?, "BEGIN").map(|()| turn)?)
    }

    /// Applies those that the book lacks, all or none.
    pub(super) async fn migrate(&self, all: Vec<Migration>) -> Result<Option<MigrateError>, Error> {
        let turn = self.begin().await?;
        blocking(move || {
            let db = turn.db()?;
            db.execute_batch(MIGRATIONS)?;
            let mut applied = db.prepare("SELECT version, checksum FROM _sqlx_migrations")?;
            let applied = applied.query_map((), |row| row.try_into())?;
            let applied: Vec<(i64, Vec<u8>)> = applied.collect::<Result<_, _>>()?;
            for (version, checksum) in &applied {
                match all.iter().find(|known| known.version == *version) {
                    None => return Ok(Some(MigrateError::VersionMissing(*version))),
                    Some(known) if *known.checksum != **checksum => {
                        return Ok(Some(MigrateError::VersionMismatch(*version)));
                    }
                    Some(_) => {}
                }
            }
            for new in all.iter().filter(|it| applied.iter().all(|(had, _)| *had != it.version)) {
                db.execute_batch(new.sql.as_str())?;
                db.execute(
                    "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) VALUES (?, ?, TRUE, ?, -1)",
                    (new.version, &*new.description, &*new.checksum),
                )?;
            }
            execute(db, "COMMIT")?;
            Ok(None)
        })
        .await
    }

    pub(super) async fn close(&self) {
        let db = self.0.lock().await.take();
        spawn_blocking(|| drop(db)).await.ok();
    }
}

impl Turn {
    pub(super) fn db(&self) -> Result<&Connection, Error> {
        self.0.as_ref().ok_or_else(|| Error::Book("it is closed".into()))
    }

    pub(super) async fn commit(self) -> Result<(), Error> {
        blocking(move || Ok(execute(self.db()?, "COMMIT")?)).await
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(db) = self.0.as_ref().filter(|db| !db.is_autocommit()) {
            execute(db, "ROLLBACK").ok();
        }
    }
}
