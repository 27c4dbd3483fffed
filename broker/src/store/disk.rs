//! A tab's files: its JSON, and the lock that all releases take on it.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use tokio::task::spawn_blocking;

use super::StoreError;

pub(crate) fn file_of(folder: &Path, key: &str) -> PathBuf {
    folder.join(format!("{key}.json"))
}

fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new("."))
}

/// Makes a folder and those above it, for their owner alone.
pub(crate) fn private_folder(path: &Path) -> io::Result<()> {
    let mut folders = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
    folders.recursive(true).create(path)
}

/// Waits for the lock on `file`, which lasts until the result is closed. Whoever waits holds a
/// second lock meanwhile, so that a busy process cannot take the first again and again.
pub(crate) async fn lock(file: &Path) -> Result<File, StoreError> {
    let open = |extension| File::create(file.with_extension(extension));
    let open_both = || Ok((open("queue")?, open("lock")?));
    let opened = open_both()
        .or_else(|_: io::Error| private_folder(folder_of(file)).and_then(|()| open_both()));
    let (queue, lock) = opened.map_err(|error| failure(file, &error))?;
    match queue.try_lock().and_then(|()| lock.try_lock()) {
        Ok(()) => Ok(lock),
        Err(TryLockError::Error(error)) => Err(failure(file, &error)),
        Err(TryLockError::WouldBlock) => {
            blocking(file, move |_| queue.lock().and_then(|()| lock.lock()).map(|()| lock)).await
        }
    }
}

pub(crate) fn read(file: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

/// Whole or not at all, and on disk. The caller holds the lock.
pub(crate) fn replace(file: &Path, text: &str) -> io::Result<()> {
    // One name will do under the lock, and a killed process then leaves no pile of drafts.
    let path = file.with_extension("draft");
    let mut draft = File::create(&path)?;
    draft.write_all(text.as_bytes())?;
    draft.sync_all()?;
    fs::rename(path, file)?;
    #[cfg(unix)]
    File::open(folder_of(file))?.sync_all()?;
    Ok(())
}

pub(super) async fn blocking<T: Send + 'static>(
    file: &Path,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T, StoreError> {
    let owned = file.to_owned();
    let done = spawn_blocking(move || work(&owned)).await.map_err(io::Error::other).flatten();
    done.map_err(|error| failure(file, &error))
}

pub(crate) fn failure(file: &Path, error: &io::Error) -> StoreError {
    StoreError(format!(
        "cannot use {} ({error}). Check the folder's permissions and free space",
        file.display()
    ))
}
