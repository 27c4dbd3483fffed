//! The root that names a base model.

use std::{
    fmt::Write,
    fs::{self, File},
    io,
    path::Path,
};

use infertab_protocol::{B256, keccak256, storage::Content};

use super::blocking;
use crate::Error;

/// The storage root of a list with the line `ROOT SIZE NAME` for each file, in the order of their
/// names. Hidden files, empty files and folders are left out. Hashing a large model takes minutes,
/// so the result is kept in `work` for as long as no file changes.
pub(super) async fn root(weights: &Path, work: &Path) -> Result<B256, Error> {
    let (folder, cache) = (weights.to_owned(), work.join("roots"));
    let root = blocking(move || {
        let mut files = Vec::new();
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            let (name, facts) =
                (entry.file_name().to_string_lossy().into_owned(), fs::metadata(entry.path())?);
            if facts.is_file() && facts.len() > 0 && !name.starts_with('.') {
                files.push((name, facts.len(), facts.modified()?, entry.path()));
            }
        }
        files.sort();
        let note = cache.join(format!("{:x}", keccak256(format!("{files:?}"))));
        if let Some(root) = fs::read_to_string(&note).ok().and_then(|text| text.parse().ok()) {
            return Ok(root);
        }
        tracing::info!(weights = %folder.display(), "hashing a model");
        let mut list = String::new();
        for (name, _, _, path) in files {
            let Content { root, size } = Content::read(File::open(path)?)?.unwrap_or_default();
            writeln!(list, "{root} {size} {name}").map_err(io::Error::other)?;
        }
        let root =
            Content::of(list.as_bytes()).ok_or_else(|| io::Error::other("it holds no files"))?.root;
        fs::create_dir_all(cache).and_then(|()| fs::write(note, root.to_string()))?;
        Ok(root)
    });
    root.await.map_err(|error| match error {
        Error::Storage(cause) => Error::Weights { path: weights.into(), cause },
        other => other,
    })
}
