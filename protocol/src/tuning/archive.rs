//! A model's files as one tar archive. It is flat, so no entry can lead out of its folder.

use std::{
    collections::BTreeSet,
    io::{self, Read, Write},
};

use tar::{Archive, Builder, EntryType, Header};

const MAX_FILES: usize = 256;

fn refusal(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the model's archive {reason}"))
}

fn plain_name(name: &[u8]) -> io::Result<&str> {
    let plain = name.first().is_some_and(u8::is_ascii_alphanumeric)
        && name.len() <= 99
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(byte));
    let name = std::str::from_utf8(name).ok().filter(|_| plain);
    name.ok_or_else(|| refusal("has a path or an odd file name in it"))
}

/// Writes files, each given as name, length and content.
pub fn pack<W: Write>(
    target: W,
    files: impl IntoIterator<Item = io::Result<(String, u64, impl Read)>>,
) -> io::Result<W> {
    let mut archive = Builder::new(target);
    for (count, file) in files.into_iter().enumerate() {
        let (name, size, content) = file?;
        if count == MAX_FILES {
            return Err(refusal("has too many files"));
        }
        let mut header = Header::new_gnu();
        header.set_size(size);
        header.set_mode(0o644);
        archive.append_data(&mut header, plain_name(name.as_bytes())?, content.take(size))?;
    }
    archive.into_inner()
}

/// Hands each file to `each`, and reads `source` to its end. Keep nothing unless it succeeds.
pub fn unpack(
    source: impl Read,
    mut each: impl FnMut(&str, &mut dyn Read) -> io::Result<()>,
) -> io::Result<()> {
    let (mut archive, mut seen) = (Archive::new(source), BTreeSet::new());
    // Raw entries leave long names and sparse files unexpanded, so they are refused like links.
    for entry in archive.entries()?.raw(true) {
        let mut entry = entry?;
        if entry.header().entry_type() != EntryType::Regular {
            return Err(refusal("has something other than a plain file in it"));
        }
        let name = plain_name(&entry.path_bytes())?.to_owned();
        if !seen.insert(name.to_lowercase()) || seen.len() > MAX_FILES {
            return Err(refusal("has a file twice, or too many files"));
        }
        each(&name, &mut entry)?;
    }
    io::copy(&mut archive.into_inner(), &mut io::sink())?;
    if seen.is_empty() { Err(refusal("is empty")) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(entries: &[(&str, EntryType)]) -> io::Result<Vec<String>> {
        let mut builder = Builder::new(Vec::new());
        for (name, kind) in entries {
            let mut header = Header::new_gnu();
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.set_entry_type(*kind);
            header.set_size(0);
            header.set_cksum();
            builder.append(&header, io::empty()).unwrap();
        }
        let mut names = Vec::new();
        unpack(&builder.into_inner().unwrap()[..], |name, _| {
            names.push(name.into());
            Ok(())
        })?;
        Ok(names)
    }

    #[test]
    fn only_plain_files_with_plain_names_come_out() {
        use EntryType::*;
        assert_eq!(names(&[("a.json", Regular), ("b", Regular)]).unwrap(), ["a.json", "b"]);
        for name in ["../a", "/etc/a", "a/b", "..", ".bashrc", "a\\b", "C:a", "-rf", "A.JSON"] {
            assert!(names(&[("a.json", Regular), (name, Regular)]).is_err(), "{name}");
        }
        for kind in [Symlink, Link, Directory, Fifo, Char, GNULongName, GNUSparse, XHeader] {
            assert!(names(&[("a", kind), ("b", Regular)]).is_err(), "{kind:?}");
        }
        assert!(names(&[]).is_err());
    }
}
