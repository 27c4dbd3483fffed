//! Opening a journal, and the ways to read and write it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use infertab_protocol::{Clock, SystemClock};
use rusqlite::Connection;
use tokio::{sync::Notify, task::spawn_blocking};

use super::{
    database::{Database, Durability, unusable},
    sql,
};
use crate::store::StoreError;

/// The record of spending. It is cheap to clone.
#[derive(Clone)]
pub struct Journal {
    pub(super) database: Arc<Database>,
    clock: Arc<dyn Clock>,
    /// For how many days a purchase's proof is kept. `None` is for ever.
    pub(super) kept_days: Option<u32>,
    /// Wakes the requests that wait for room in a budget.
    pub(crate) released: Arc<Notify>,
}

impl Journal {
    /// The shortest time that [`keep_days`](Self::keep_days) takes. A request can be paid for until
    /// two days after it began.
    pub const FEWEST_DAYS: u32 = 3;

    /// Opens the journal at `path`, and creates it if it is not there.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        let (path, name) = (std::path::absolute(&path), path.as_ref().display().to_string());
        let path = path.and_then(create).map_err(|error| unusable(&name, error))?;
        Self::connect(Some(path), name.into()).await
    }

    /// A journal that lasts as long as its clones.
    pub async fn in_memory() -> Result<Self, StoreError> {
        Self::connect(None, "the journal".into()).await
    }

    /// Takes the time from `clock`.
    #[must_use]
    pub fn clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    /// Deletes paid purchases and their proofs once they are this many days old, a few at a time
    /// as new ones are made. Each day's sums stay, so budgets and reports still count them.
    #[must_use]
    pub fn keep_days(self, days: u32) -> Self {
        Self { kept_days: Some(days.max(Self::FEWEST_DAYS)), ..self }
    }

    async fn connect(path: Option<PathBuf>, name: Arc<str>) -> Result<Self, StoreError> {
        let own_name = name.clone();
        let opened = spawn_blocking(move || Database::open(path.as_deref(), own_name)).await;
        Ok(Self {
            database: opened.map_err(|error| unusable(&name, error))??.into(),
            clock: Arc::new(SystemClock),
            kept_days: None,
            released: Arc::default(),
        })
    }

    pub(super) fn now(&self) -> i64 {
        self.clock.now() as i64
    }

    /// Runs `work` whole or not at all, alone among all processes, and to its end even when the
    /// caller is dropped. It is on disk when this returns.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> sql::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.database.write(Durability::Synced, work, |result| result).await
    }

    /// For a few rows.
    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> sql::Result<T>,
    ) -> Result<T, StoreError> {
        self.database.read(work)
    }

    /// For many rows, all as they were at one moment.
    pub(super) async fn scan<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> sql::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let database = self.database.clone();
        let read = move || database.read(|db| work(&*db.unchecked_transaction()?));
        spawn_blocking(read).await.map_err(|error| self.database.failure(error))?
    }
}

/// SQLite would make a file that everyone can read.
fn create(path: PathBuf) -> std::io::Result<PathBuf> {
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
