//! The journal's SQLite file. One thread writes it, with group commit: all the work that arrives
//! during one transaction goes into the next, and shares its one sync to disk.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use rusqlite::{Connection, OpenFlags, config::DbConfig};
use tokio::sync::oneshot;

use super::{
    schema,
    sql::{self, Sql},
};
use crate::store::StoreError;

const MOST_IN_A_BATCH: usize = 256;
/// How long to wait for another process's transaction.
const BUSY_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Durability {
    /// It is on disk before its caller hears of it.
    Synced,
    /// It survives a kill, and a power cut once any later work is synced.
    Written,
}

pub(super) struct Database {
    name: Arc<str>,
    queue: Option<mpsc::Sender<Box<dyn Job>>>,
    writer: Option<JoinHandle<()>>,
    /// In memory, it is the writer's connection too.
    reader: Arc<Mutex<Connection>>,
}

trait Job: Send {
    fn durability(&self) -> Durability;
    /// False if what it did must be undone.
    fn run(&mut self, db: &Connection) -> bool;
    fn end(self: Box<Self>, name: &str, committed: Result<(), StoreError>);
}

struct Task<W, T, D> {
    durability: Durability,
    work: Option<W>,
    result: Option<sql::Result<T>>,
    done: D,
}

impl<W, T, D> Job for Task<W, T, D>
where
    W: FnOnce(&Connection) -> sql::Result<T> + Send,
    T: Send,
    D: FnOnce(Result<T, StoreError>) + Send,
{
    fn durability(&self) -> Durability {
        self.durability
    }

    fn run(&mut self, db: &Connection) -> bool {
        // A note is changed by a market's own code, whose panic must not end the writer.
        let attempt = |work: W| catch_unwind(AssertUnwindSafe(|| work(db))).ok();
        self.result = self.work.take().and_then(attempt);
        matches!(self.result, Some(Ok(_)))
    }

    fn end(self: Box<Self>, name: &str, committed: Result<(), StoreError>) {
        (self.done)(match self.result {
            Some(Ok(value)) => committed.map(|()| value),
            Some(Err(error)) => Err(unusable(name, error)),
            None => committed.and(Err(unusable(name, "a change was broken off"))),
        })
    }
}

impl Database {
    /// Opens and migrates the file at `path`, or else a database in memory. It blocks.
    pub(super) fn open(path: Option<&Path>, name: Arc<str>) -> Result<Self, StoreError> {
        let connect = || connect(path).map_err(|error| unusable(&name, error));
        let writing = connect()?;
        let version = schema::migrate(&writing).map_err(|error| unusable(&name, error))?;
        if version != schema::VERSION {
            return Err(StoreError(format!(
                "{name} has format {version}, and this infertab reads format {}. Upgrade infertab",
                schema::VERSION
            )));
        }
        let writing = Arc::new(Mutex::new(writing));
        let reader = if path.is_some() { Arc::new(connect()?.into()) } else { writing.clone() };
        let ((queue, jobs), own_name) = (mpsc::channel(), name.clone());
        let writer = thread::Builder::new().name("journal".into());
        let writer = writer.spawn(move || keep_writing(&writing, &jobs, &own_name));
        let writer = writer.map_err(|error| unusable(&name, error))?;
        Ok(Self { name, queue: Some(queue), writer: Some(writer), reader })
    }

    /// Runs `work` whole or not at all, alone among all processes, and after all that was submitted
    /// before. The writer then calls `done`.
    pub(super) fn submit<T: Send + 'static>(
        &self,
        durability: Durability,
        work: impl FnOnce(&Connection) -> sql::Result<T> + Send + 'static,
        done: impl FnOnce(Result<T, StoreError>) + Send + 'static,
    ) {
        let job = Box::new(Task { durability, work: Some(work), result: None, done });
        if let Some(Err(mpsc::SendError(job))) = self.queue.as_ref().map(|queue| queue.send(job)) {
            job.end(&self.name, Ok(()));
        }
    }

    /// Like [`submit`](Self::submit), with what `done` returns. All of it happens even when the
    /// future is dropped.
    pub(super) fn write<T, U, W, D>(
        &self,
        durability: Durability,
        work: W,
        done: D,
    ) -> impl Future<Output = Result<U, StoreError>> + use<T, U, W, D>
    where
        T: Send + 'static,
        U: Send + 'static,
        W: FnOnce(&Connection) -> sql::Result<T> + Send + 'static,
        D: FnOnce(Result<T, StoreError>) -> Result<U, StoreError> + Send + 'static,
    {
        let ((report, outcome), name) = (oneshot::channel(), self.name.clone());
        self.submit(durability, work, move |result| drop(report.send(done(result))));
        async move { outcome.await.map_err(|_| unusable(&name, "its writer has stopped"))? }
    }

    /// Runs on the caller's thread. It waits for no writer, so a short `work` returns at once.
    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> sql::Result<T>,
    ) -> Result<T, StoreError> {
        work(&lock(&self.reader)).map_err(|error| self.failure(error))
    }

    pub(super) fn name(&self) -> Arc<str> {
        self.name.clone()
    }

    pub(super) fn failure(&self, cause: impl std::fmt::Display) -> StoreError {
        unusable(&self.name, cause)
    }
}

impl Drop for Database {
    /// What is queued is written, and the write-ahead log goes into the file.
    fn drop(&mut self) {
        self.queue = None;
        let is_other = |writer: &JoinHandle<()>| writer.thread().id() != thread::current().id();
        self.writer.take().filter(is_other).map(JoinHandle::join);
    }
}

fn lock(connection: &Mutex<Connection>) -> MutexGuard<'_, Connection> {
    connection.lock().unwrap_or_else(PoisonError::into_inner)
}

fn connect(path: Option<&Path>) -> sql::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let db = Connection::open_with_flags(path.unwrap_or(Path::new(":memory:")), flags)?;
    db.busy_timeout(BUSY_WAIT)?;
    db.set_prepared_statement_cache_capacity(64);
    // SQLite would otherwise plan some statements again for each value that is bound to them.
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    // Requests have random ids, so each dirties an index page of its own. A larger cache and rarer
    // checkpoints read and copy those pages less often.
    db.execute_batch(
        "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY;
         PRAGMA cache_size = -16000; PRAGMA wal_autocheckpoint = 4000",
    )?;
    Ok(db)
}

fn keep_writing(db: &Mutex<Connection>, queue: &mpsc::Receiver<Box<dyn Job>>, name: &str) {
    let mut set = Durability::Synced;
    while let Ok(first) = queue.recv() {
        let mut jobs = vec![first];
        jobs.extend(queue.try_iter().take(MOST_IN_A_BATCH - 1));
        let committed = transact(&lock(db), &mut jobs, &mut set);
        let committed = committed.map_err(|error| error.to_string());
        for job in jobs {
            job.end(name, committed.clone().map_err(|cause| unusable(name, cause)));
        }
    }
}

/// `set` is the durability that the connection has.
fn transact(db: &Connection, jobs: &mut [Box<dyn Job>], set: &mut Durability) -> sql::Result<()> {
    let (needed, pragma) = match jobs.iter().any(|job| job.durability() == Durability::Synced) {
        true => (Durability::Synced, "PRAGMA synchronous = FULL"),
        false => (Durability::Written, "PRAGMA synchronous = NORMAL"),
    };
    if needed != *set {
        db.execute_batch(pragma)?;
        *set = needed;
    }
    db.atomically(|| {
        jobs.iter_mut().try_for_each(|job| {
            db.run("SAVEPOINT job", ())?;
            if !job.run(db) {
                // This fails if the error has ended the whole transaction, as a full disk does.
                db.run("ROLLBACK TO job", ())?;
            }
            db.run("RELEASE job", ()).map(drop)
        })
    })
}

pub(super) fn unusable(name: &str, cause: impl std::fmt::Display) -> StoreError {
    StoreError(format!(
        "cannot use {name} ({cause}). Check its permissions and the free space. If it is damaged, move it away: it holds no money, but budgets, grants and API keys then start over"
    ))
}
