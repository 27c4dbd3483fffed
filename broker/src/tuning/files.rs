//! Models on disk. A file or folder appears under its name only when it is whole and checked.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use infertab_protocol::{
    B256,
    storage::Content,
    tuning::{JobId, archive, sealed::Opener},
};
use tokio::task::spawn_blocking;

use super::{FineTuning, TuningError};

fn at(path: &Path) -> impl Fn(io::Error) -> TuningError {
    move |cause| TuningError::File { path: path.into(), cause }
}

async fn content_of(path: &Path) -> Result<Content, TuningError> {
    let file = File::open(path).map_err(at(path))?;
    let content = spawn_blocking(|| Content::read(file)).await.map_err(io::Error::other).flatten();
    Ok(content.map_err(at(path))?.unwrap_or_default())
}

fn folder_of(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    fs::create_dir_all(folder).map(|()| folder.into())
}

/// Makes a rename in the folder of `path` last.
fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder_of(path)?)?.sync_all() } else { Ok(()) }
}

impl FineTuning {
    /// Downloads a job's encrypted model to `path`, and checks it against the chain. Calling it
    /// again resumes. `progress` gets the bytes that have arrived.
    pub async fn download(
        &self,
        id: JobId,
        path: &Path,
        mut progress: impl FnMut(u64),
    ) -> Result<Content, TuningError> {
        let expected = self.deliverable(id).await?;
        if path.exists() {
            let same = path.is_file() && content_of(path).await? == expected;
            return if same { Ok(expected) } else { Err(TuningError::Exists(path.into())) };
        }
        let draft = folder_of(path).map_err(at(path))?.join(format!(".{id}.part"));
        let mut file = File::options().create(true).append(true).open(&draft).map_err(at(path))?;
        file.try_lock()
            .map_err(|_| io::Error::other("another download of this job is running"))
            .map_err(at(path))?;
        let mut held = file.metadata().map_err(at(&draft))?.len();
        progress(held);
        let write = |piece: &[u8]| {
            file.write_all(piece).map_err(at(&draft))?;
            held += piece.len() as u64;
            progress(held);
            Ok(())
        };
        self.fetch(id, fs::metadata(&draft).map_err(at(&draft))?.len(), write).await?;
        if content_of(&draft).await? != expected {
            fs::remove_file(&draft).map_err(at(&draft))?;
            return Err(TuningError::WrongModel);
        }
        // The fee is paid on the word that this file is held, so it must outlast a power cut.
        file.sync_all()
            .and_then(|()| fs::rename(&draft, path))
            .and_then(|()| sync_folder(path))
            .map_err(at(path))?;
        Ok(expected)
    }

    /// Like [`acknowledge`](Self::acknowledge), for the encrypted model at `path`.
    pub async fn acknowledge_file(&self, id: JobId, path: &Path) -> Result<(), TuningError> {
        self.acknowledge(id, content_of(path).await?).await
    }

    /// Decrypts the model at `path` into a new or empty folder, once its [`secret`](Self::secret)
    /// is released. It returns the names of the files.
    pub async fn decrypt(
        &self,
        id: JobId,
        path: &Path,
        folder: &Path,
    ) -> Result<Vec<String>, TuningError> {
        if folder.exists()
            && !fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none())
        {
            return Err(TuningError::Exists(folder.into()));
        }
        let source = File::open(path).map_err(at(path))?;
        let (secret, target) = (self.secret(id).await?, folder.to_owned());
        let names = spawn_blocking(move || unpack(source, secret, &target)).await;
        names.map_err(io::Error::other).flatten().map_err(|error| match error.raw_os_error() {
            Some(_) => at(folder)(error),
            None => TuningError::Undecryptable(error.to_string()),
        })
    }
}

fn unpack(source: File, secret: B256, folder: &Path) -> io::Result<Vec<String>> {
    let draft = tempfile::Builder::new().prefix(".decrypting-").tempdir_in(folder_of(folder)?)?;
    let mut names = Vec::new();
    archive::unpack(Opener::new(source, secret)?, |name, content| {
        let mut file = File::create_new(draft.path().join(name))?;
        io::copy(content, &mut file)?;
        names.push(name.into());
        file.sync_all()
    })?;
    fs::rename(draft.path(), folder)?;
    sync_folder(folder).map(|()| names)
}
