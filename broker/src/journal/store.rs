//! Tabs in the journal.
//!
//! A process takes a turn at a tab by its lock file, as with a [`FileStore`]. During the turn the tab
//! is in memory. A request changes it, queues its write and lets the next one in, and only then
//! waits for the disk. Writes keep their order, so none is on disk without those before it.

use std::{
    collections::HashMap,
    fs::File,
    mem,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use tokio::sync::{OnceCell, OwnedMutexGuard};

use super::{
    Alongside, Journal,
    database::{Database, Durability, unusable},
    sql::damaged,
    tab_rows::{self, Stored},
};
use crate::{
    store::{Entry, FileStore, MOVED, Store, StoreError, Tab, disk},
    ticket::Ticket,
};

/// After this long, a busy process lets others that want the tab go first.
const LONGEST_TURN: Duration = Duration::from_millis(100);

/// Keeps tabs in a [`Journal`], which several processes can share. A request then writes only what
/// it changes, and requests that run together share their syncs to disk.
///
/// Its folder holds the locks, and each wallet's unconfirmed transactions, so that a damaged
/// journal never holds up a refund. A tab that a [`FileStore`] has left there moves into the
/// journal when it next changes. A `FileStore` on that folder then refuses it, and signs nothing.
#[derive(Clone)]
pub struct JournalStore(Arc<Shared>);

struct Shared {
    journal: OnceCell<Journal>,
    /// Where to open that, if it is not open.
    path: PathBuf,
    folder: PathBuf,
    wallets: FileStore,
    slots: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Slot>>>>,
}

struct Slot {
    key: Arc<str>,
    file: Arc<Path>,
    tab: Tab,
    stored: Stored,
    /// Set when a write has failed. All that were queued after it rest on it, and fail too.
    spoiled: Arc<AtomicBool>,
    turn: Weak<Turn>,
}

/// The lock on a tab. It lasts until its last write has ended.
struct Turn {
    _lock: File,
    began: Instant,
    stamp: i64,
}

struct JournalEntry {
    slot: OwnedMutexGuard<Slot>,
    turn: Arc<Turn>,
    alongside: Alongside,
}

impl Journal {
    /// The store for a broker that also has this journal.
    pub fn store(&self, folder: impl Into<PathBuf>) -> JournalStore {
        JournalStore::with(Some(self.clone()), PathBuf::new(), folder.into())
    }
}

impl JournalStore {
    /// A store that opens the journal at `path` only when it needs a tab.
    pub fn new(path: impl Into<PathBuf>, folder: impl Into<PathBuf>) -> Self {
        Self::with(None, path.into(), folder.into())
    }

    fn with(journal: Option<Journal>, path: PathBuf, folder: PathBuf) -> Self {
        let (journal, wallets) = (OnceCell::new_with(journal), FileStore::new(&folder));
        Self(Arc::new(Shared { journal, path, folder, wallets, slots: Mutex::default() }))
    }

    fn slot(&self, key: &str) -> Arc<tokio::sync::Mutex<Slot>> {
        let mut slots = self.0.slots.lock().unwrap_or_else(PoisonError::into_inner);
        let slot = slots.entry(key.into()).or_insert_with(|| {
            let (key, file) = (key.into(), disk::file_of(&self.0.folder, key).into());
            let (tab, stored, spoiled, turn) = Default::default();
            Arc::new(Slot { key, file, tab, stored, spoiled, turn }.into())
        });
        slot.clone()
    }
}

#[async_trait::async_trait]
impl Store for JournalStore {
    async fn open(&self, key: &str) -> Result<Box<dyn Entry>, StoreError> {
        let journal = self.0.journal.get_or_try_init(|| Journal::open(&self.0.path)).await?;
        let (mut slot, database) = (self.slot(key).lock_owned().await, journal.database.clone());
        let lasts = |turn: &Arc<Turn>| turn.began.elapsed() < LONGEST_TURN;
        let current = slot.turn.upgrade().filter(lasts).filter(|_| !slot.spoiled.load(SeqCst));
        let turn = match current {
            Some(turn) => turn,
            None => slot.take_turn(&database).await?,
        };
        let alongside = Alongside { database, records: Vec::new() };
        Ok(Box::new(JournalEntry { slot, turn, alongside }))
    }

    async fn open_wallet(&self, key: &str) -> Result<Box<dyn Entry>, StoreError> {
        self.0.wallets.open(key).await
    }
}

impl Slot {
    /// It also waits for the writes of this process's last turn, which hold the lock.
    async fn take_turn(&mut self, database: &Database) -> Result<Arc<Turn>, StoreError> {
        let lock = disk::lock(&self.file).await?;
        let is_current = self.stored.stamp.is_some()
            && !self.spoiled.load(SeqCst)
            && self.stored.stamp == database.read(|db| tab_rows::stamp(db, &self.key))?;
        if !is_current {
            (self.tab, self.stored) = self.load(database)?;
            self.spoiled = Arc::default();
        }
        let stamp = getrandom::u64().map_err(|error| database.failure(error))? as i64;
        let turn = Arc::new(Turn { _lock: lock, began: Instant::now(), stamp });
        self.turn = Arc::downgrade(&turn);
        Ok(turn)
    }

    /// Until a file says that its tab has moved, nothing that is signed on the journal's copy has
    /// left. So a move that was cut short begins again.
    fn load(&self, database: &Database) -> Result<(Tab, Stored), StoreError> {
        let file = disk::read(&self.file).map_err(|error| disk::failure(&self.file, &error))?;
        let in_journal = || database.read(|db| tab_rows::load(db, &self.key));
        match file {
            Some(text) if text == MOVED.as_bytes() => in_journal(),
            Some(json) => {
                let mut tab = Tab::from_json(&json, &self.file.to_string_lossy())?;
                tab.tickets.values_mut().for_each(Ticket::take_over);
                Ok((tab, Stored::default()))
            }
            None => Ok((in_journal()?.0, Stored::default())),
        }
    }
}

impl JournalEntry {
    fn queue(
        &mut self,
    ) -> Result<impl Future<Output = Result<(), StoreError>> + use<>, StoreError> {
        let Slot { key, file, tab, stored, spoiled, .. } = &mut *self.slot;
        let change = stored.advance(key.clone(), tab, self.turn.stamp)?;
        let (moving, records) =
            (change.is_whole().then(|| file.clone()), mem::take(&mut self.alongside.records));
        let (turn, spoiled, spoiling) = (self.turn.clone(), spoiled.clone(), spoiled.clone());
        let (database, earlier) = (&self.alongside.database, "an earlier write has failed");
        let write = move |db: &_| {
            if spoiling.load(SeqCst) {
                return Err(damaged(earlier));
            }
            let written = change.write(db).and_then(|()| {
                records.into_iter().map(|record| record(db)).collect::<Result<Vec<_>, _>>()
            });
            written.inspect_err(|_| spoiling.store(true, SeqCst))
        };
        let name = database.name();
        Ok(database.write(Durability::Synced, write, move |written| {
            let _turn = turn;
            let ended = written.and_then(|afterwards| match (spoiled.load(SeqCst), moving) {
                // It is in the journal, though perhaps in a copy that its file does not point to.
                (true, _) => Err(unusable(&name, earlier)),
                (false, None) => Ok(afterwards),
                (false, Some(file)) => match disk::replace(&file, MOVED) {
                    Ok(()) => Ok(afterwards),
                    Err(error) => Err(disk::failure(&file, &error)),
                },
            });
            let ended = ended.inspect_err(|_| spoiled.store(true, SeqCst));
            ended.map(|afterwards| afterwards.into_iter().for_each(|act| act()))
        }))
    }
}

#[async_trait::async_trait]
impl Entry for JournalEntry {
    fn tab(&mut self) -> &mut Tab {
        &mut self.slot.tab
    }

    async fn save(&mut self) -> Result<(), StoreError> {
        self.queue()?.await
    }

    async fn commit(mut self: Box<Self>) -> Result<(), StoreError> {
        let written = self.queue()?;
        drop(self);
        written.await
    }

    fn alongside(&mut self) -> Option<&mut Alongside> {
        Some(&mut self.alongside)
    }
}

#[cfg(test)]
mod tests;
