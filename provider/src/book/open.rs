use std::{
    fs::{self, File, TryLockError},
    path::Path,
    time::Duration,
};

use infertab_protocol::{Address, Domain};
use sqlx::{
    query, query_as, query_scalar, raw_sql,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};

use super::{Book, addresses};
use crate::Error;

const VERSION: i64 = 1;

/// Whose book it is. Vouchers are worth nothing to another provider or on another deployment.
pub(crate) struct Identity<'a> {
    /// Without one, the book must exist and names its provider.
    pub(crate) provider: Option<Address>,
    pub(crate) domain: &'a Domain,
}

/// Held by the one gateway that serves from a book. The system releases it when the process dies.
pub(crate) struct ServingLock {
    _file: File,
}

impl ServingLock {
    pub(crate) fn take(book: &Path) -> Result<Self, Error> {
        let folder = book.parent().unwrap_or(Path::new(""));
        let file = fs::create_dir_all(folder)
            .and_then(|()| File::create(book.with_added_extension("lock")))
            .map_err(|error| unusable(book, error))?;
        match file.try_lock() {
            Ok(()) => Ok(Self { _file: file }),
            Err(TryLockError::WouldBlock) => {
                Err(unusable(book, "another gateway is serving from it. Stop that one first"))
            }
            Err(TryLockError::Error(error)) => Err(unusable(book, error)),
        }
    }
}

impl Book {
    /// Opens the book, and returns it with its provider.
    pub(crate) async fn open(
        path: &Path,
        identity: Identity<'_>,
    ) -> Result<(Self, Address), Error> {
        const MISSING: &str = "it does not exist yet. `infertab provider serve` creates it";
        if identity.provider.is_none() && !path.exists() {
            return Err(unusable(path, MISSING));
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(Duration::from_secs(30));
        // SQLite has one writer, and a queue here is cheaper than its busy loop.
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .test_before_acquire(false)
            .connect_with(options);
        let pool = pool.await.map_err(|error| unusable(path, error))?;

        let deployment =
            (identity.domain.chain_id().to_string(), identity.domain.contract().to_string());
        let mut transaction = pool.begin_with("BEGIN IMMEDIATE").await?;
        match query_scalar("PRAGMA user_version").fetch_one(&mut *transaction).await? {
            0 => {
                let provider = identity.provider.ok_or_else(|| unusable(path, MISSING))?;
                raw_sql(include_str!("schema.sql")).execute(&mut *transaction).await?;
                raw_sql("PRAGMA user_version = 1").execute(&mut *transaction).await?;
                query("INSERT INTO identity (provider, chain_id, contract) VALUES ($1, $2, $3)")
                    .bind(provider.to_string())
                    .bind(&deployment.0)
                    .bind(&deployment.1)
                    .execute(&mut *transaction)
                    .await?;
            }
            VERSION => {}
            other => {
                return Err(unusable(
                    path,
                    format!(
                        "it has format {other}, and this infertab reads format {VERSION}. Upgrade infertab"
                    ),
                ));
            }
        }
        let (provider, chain_id, contract): (String, String, String) =
            query_as("SELECT provider, chain_id, contract FROM identity")
                .fetch_one(&mut *transaction)
                .await?;
        transaction.commit().await?;

        let owner = addresses(vec![provider])?[0];
        if identity.provider.is_some_and(|provider| provider != owner)
            || (&chain_id, &contract) != (&deployment.0, &deployment.1)
        {
            let reason = format!(
                "it belongs to provider {owner} on chain {chain_id}, contract {contract}. Use that wallet and network, or set `book` to a new file"
            );
            return Err(unusable(path, reason));
        }
        Ok((Self(pool), owner))
    }
}

fn unusable(path: &Path, reason: impl ToString) -> Error {
    Error::BookFile { path: path.into(), reason: reason.to_string() }
}
