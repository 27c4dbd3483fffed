use std::{fs::File, path::PathBuf, sync::Arc};

use tokio::sync::OwnedMutexGuard;

use super::{Entry, MemoryStore, Store, StoreError, Tab, disk};

/// Keeps each tab in a JSON file of one folder, which several processes can share. It rewrites a
/// whole tab twice for each request, so a busy program is better served by the journal's store.
#[derive(Clone, Debug)]
pub struct FileStore {
    folder: PathBuf,
    /// Tasks queue here, so that at most one thread for each key blocks on the file lock.
    turns: MemoryStore,
}

impl FileStore {
    /// A store in `folder`, which is created on first use.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), turns: MemoryStore::default() }
    }
}

struct FileEntry {
    tab: OwnedMutexGuard<Tab>,
    path: PathBuf,
    lock: Arc<File>,
}

#[async_trait::async_trait]
impl Store for FileStore {
    async fn open(&self, key: &str) -> Result<Box<dyn Entry>, StoreError> {
        let mut tab = self.turns.lock(key).await;
        let path = disk::file_of(&self.folder, key);
        let lock = disk::lock(&path).await?;
        let bytes = disk::blocking(&path, disk::read).await?;
        *tab = bytes
            .map(|bytes| Tab::from_json(&bytes, &path.to_string_lossy()))
            .transpose()?
            .unwrap_or_default();
        Ok(Box::new(FileEntry { tab, path, lock: Arc::new(lock) }))
    }
}

#[async_trait::async_trait]
impl Entry for FileEntry {
    fn tab(&mut self) -> &mut Tab {
        &mut self.tab
    }

    async fn save(&mut self) -> Result<(), StoreError> {
        let json = self.tab.to_json()?;
        // The write outlives a cancelled caller, so it holds the lock too.
        let lock = self.lock.clone();
        disk::blocking(&self.path, move |path| {
            let _lock = lock;
            disk::replace(path, &json)
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use infertab_protocol::Amount;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn stores_on_one_folder_lose_no_update() {
        let folder = tempfile::tempdir().unwrap();
        let tasks = (0..24).map(|_| FileStore::new(folder.path())).map(|store| {
            tokio::spawn(async move {
                let mut entry = store.open("a").await.unwrap();
                entry.tab().total += Amount::from_units(1);
                entry.save().await.unwrap();
            })
        });
        futures::future::try_join_all(tasks).await.unwrap();
        assert_eq!(FileStore::new(folder.path()).open("a").await.unwrap().tab().total.units(), 24);
    }

    #[test]
    fn a_tab_of_format_1_opens_whole() {
        let released = &include_bytes!("../../formats/tab-1.json")[..];
        assert_eq!(
            Tab::from_json(released, "tab.json").unwrap().total.units(),
            563_000_000_000_000
        );
        let flowing = include_bytes!("../../formats/tab-1-flowing.json");
        let wallet = include_bytes!("../../formats/tab-1-wallet.json");
        let relayed = include_bytes!("../../formats/tab-1-relayed.json");
        let renewed = include_bytes!("../../formats/tab-1-renewed.json");
        for stored in [released, flowing, wallet, relayed, renewed] {
            assert_eq!(
                serde_json::json!(Tab::from_json(stored, "tab.json").unwrap()),
                serde_json::from_slice::<serde_json::Value>(stored).unwrap()
            );
        }
    }

    #[tokio::test]
    async fn an_unreadable_file_is_named_and_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.json");
        for (text, advice) in [("{\"vers", "is damaged"), ("{\"version\":99}", "Upgrade infertab")]
        {
            fs::write(&path, text).unwrap();
            let message = FileStore::new(folder.path()).open("a").await.err().unwrap().to_string();
            assert!(message.contains("a.json") && message.contains(advice), "{message}");
            assert_eq!(fs::read_to_string(&path).unwrap(), text);
        }
    }
}
