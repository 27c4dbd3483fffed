use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use tokio::{sync::OwnedMutexGuard, task::spawn_blocking};

use super::{Entry, MemoryStore, Store, StoreError, Tab};

/// Keeps each tab in a JSON file of one folder, which several processes can share.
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
        let (folder, path) = (self.folder.clone(), self.folder.join(format!("{key}.json")));
        let (lock, bytes) = on_disk(&path, move |path| {
            let mut folders = fs::DirBuilder::new();
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
            folders.recursive(true).create(folder)?;
            let lock = File::create(path.with_extension("lock"))?;
            lock.lock()?;
            match fs::read(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok((lock, None)),
                read => Ok((lock, Some(read?))),
            }
        })
        .await?;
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
        on_disk(&self.path, move |path| {
            let _lock = lock;
            // One name will do under the lock, and a killed process then leaves no pile of drafts.
            let draft = path.with_extension("draft");
            let mut file = File::create(&draft)?;
            file.write_all(json.as_bytes())?;
            file.sync_all()?;
            fs::rename(draft, path)?;
            #[cfg(unix)]
            File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()?;
            Ok(())
        })
        .await
    }
}

async fn on_disk<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T, StoreError> {
    let owned = path.to_owned();
    let done = spawn_blocking(move || work(&owned)).await.map_err(io::Error::other).flatten();
    done.map_err(|error| {
        StoreError(format!(
            "cannot use {} ({error}). Check the folder's permissions and free space",
            path.display()
        ))
    })
}

#[cfg(test)]
mod tests {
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
        for stored in [released, flowing, include_bytes!("../../formats/tab-1-wallet.json")] {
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
