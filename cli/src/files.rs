//! Reading what people saved, and writing without losing anything.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    path::Path,
};

use anyhow::{Result, anyhow};
use infertab_protocol::text;
use tempfile::NamedTempFile;

const MAX_FILE: u64 = 1 << 20;
const MAX_INPUT: u64 = 32 << 20;

pub(crate) fn read(path: &Path) -> Result<String> {
    text::decode(&read_bytes(path, MAX_FILE)?).map_err(|error| unreadable(path, &error))
}

/// A file's text, or for `-` that of standard input, however it was saved.
pub(crate) fn read_input(path: &Path) -> Result<String> {
    let bytes = match path == Path::new("-") {
        true => bounded(io::stdin(), MAX_INPUT).map_err(|error| unreadable(path, &error))?,
        false => read_bytes(path, MAX_INPUT)?,
    };
    text::decode(&bytes).map_err(|error| unreadable(path, &error))
}

pub(crate) fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let read = |file: File| {
        if file.metadata()?.len() > limit { Err(past(limit)) } else { bounded(file, limit) }
    };
    File::open(path).and_then(read).map_err(|error| unreadable(path, &error))
}

pub(crate) fn unreadable(path: &Path, cause: &dyn std::fmt::Display) -> anyhow::Error {
    anyhow!("cannot read {}: {cause}", path.display())
}

fn past(limit: u64) -> io::Error {
    io::Error::other(format!("it is larger than {} MiB", limit >> 20))
}

/// The argument itself, or for `-` exactly what is on standard input.
pub(crate) fn argument_or_stdin(argument: String) -> Result<String> {
    if argument != "-" {
        return Ok(argument);
    }
    let bytes = bounded(io::stdin(), MAX_INPUT)
        .map_err(|error| anyhow!("cannot read standard input: {error}"))?;
    String::from_utf8(bytes)
        .map_err(|_| anyhow!("standard input is not UTF-8 text. Convert it to UTF-8"))
}

fn bounded(source: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        return Err(past(limit));
    }
    Ok(bytes)
}

/// Writes a file that only its owner can read, whole or not at all. It never replaces one.
pub(crate) fn create(path: &Path, text: &str) -> Result<()> {
    let written = draft(path, text).and_then(|file| Ok(file.persist_noclobber(path)?));
    written.map(drop).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => already_there(path),
        _ => unwritable(path, &error),
    })
}

/// Like [`create`], replacing what is there.
pub(crate) fn replace(path: &Path, text: &str) -> Result<()> {
    draft(path, text)
        .and_then(|file| Ok(file.persist(path)?))
        .map(drop)
        .map_err(|error| unwritable(path, &error))
}

/// Like [`replace`], for a file that others may read or link to: it keeps its place and its mode.
pub(crate) fn rewrite(path: &Path, text: &str) -> Result<()> {
    let rewritten = fs::canonicalize(path).and_then(|real| {
        let (file, old) = (draft(&real, text)?, fs::metadata(&real)?);
        file.as_file().set_permissions(old.permissions())?;
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, fchown};
            fchown(file.as_file(), Some(old.uid()), Some(old.gid())).ok();
        }
        Ok(file.persist(real)?)
    });
    rewritten.map(drop).map_err(|error| unwritable(path, &error))
}

pub(crate) fn already_there(path: &Path) -> anyhow::Error {
    anyhow!(
        "{} already exists, and was left as it is. Move it away, or choose another path",
        path.display()
    )
}

pub(crate) fn unwritable(path: &Path, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot write {}: {error}", path.display())
}

fn draft(path: &Path, text: &str) -> io::Result<NamedTempFile> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    fs::create_dir_all(folder)?;
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    Ok(file)
}

/// The lock, unless another process holds it.
pub(crate) fn try_lock(path: &Path) -> Result<Option<File>> {
    let attempt = || -> io::Result<_> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        let file = File::create(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    };
    attempt().map_err(|error| unwritable(path, &error))
}
