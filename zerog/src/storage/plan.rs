//! A file that is hashed and cut into fragments, each of which is stored as a file of its own.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    sync::{Arc, Mutex, PoisonError},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use infertab_protocol::{
    B256,
    storage::{CHUNK, Content, Hasher, SEGMENT, Tree},
};

use super::nodes::Segment;
use crate::{Error, blocking::blocking};

/// The size above which 0G's clients cut a file.
pub const FRAGMENT_SIZE: u64 = 4 << 30;

/// A file that is ready to be uploaded. It holds 64 bytes for each 256 KiB, and none of the content.
pub struct Plan {
    pub(super) fragments: Vec<Arc<Fragment>>,
}

pub(super) struct Fragment {
    file: Arc<Mutex<File>>,
    offset: u64,
    tree: Tree,
    pub(super) content: Content,
    /// What the Flow contract is told.
    pub(super) subtrees: Vec<(B256, u32)>,
}

pub(super) fn unreadable(error: io::Error) -> Error {
    Error::Request(format!("cannot read the file to upload ({error})"))
}

impl Plan {
    /// Hashes all of `file`. `fragment_size` is a power of two, and at least 256 KiB.
    pub async fn of(mut file: File, fragment_size: u64) -> Result<Self, Error> {
        if !fragment_size.is_power_of_two() || fragment_size < SEGMENT as u64 {
            let rule = "a fragment's size is a power of two, and at least 262144 bytes";
            return Err(Error::Request(rule.into()));
        }
        let hashed = blocking(move || {
            file.rewind()?;
            let mut trees = Vec::new();
            loop {
                let mut hasher = Hasher::default();
                io::copy(&mut Read::by_ref(&mut file).take(fragment_size), &mut hasher)?;
                let Some(tree) = hasher.finish_tree() else { break };
                trees.push(tree);
            }
            let file = Arc::new(Mutex::new(file));
            let fragment = |(tree, number): (Tree, u64)| {
                let (file, offset, content) =
                    (file.clone(), number * fragment_size, tree.content());
                let fragment = Fragment { file, offset, tree, content, subtrees: Vec::new() };
                let subtrees = fragment.tree.subtrees(&fragment.read(content.segments() - 1)?);
                Ok(Arc::new(Fragment { subtrees, ..fragment }))
            };
            trees.into_iter().zip(0..).map(fragment).collect::<io::Result<Vec<_>>>()
        });
        match hashed.await.map_err(unreadable)? {
            none if none.is_empty() => Err(Error::Request("an empty file cannot be stored".into())),
            fragments => Ok(Self { fragments }),
        }
    }

    /// A file that goes under its own root, however large it is.
    pub async fn whole(file: File) -> Result<Self, Error> {
        Self::of(file, 1 << 63).await
    }

    /// What names the file: the roots of its fragments, in order. Nothing on chain links them.
    pub fn roots(&self) -> Vec<B256> {
        self.fragments.iter().map(|fragment| fragment.content.root).collect()
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.fragments.iter().map(|fragment| fragment.content.size).sum()
    }
}

impl Fragment {
    fn read(&self, index: u64) -> io::Result<Vec<u8>> {
        let mut data = vec![0; self.content.bytes_in(index)];
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(self.offset + index * SEGMENT as u64))?;
        file.read_exact(&mut data)?;
        data.resize(data.len().next_multiple_of(CHUNK), 0);
        Ok(data)
    }

    /// A segment as it travels.
    pub(super) fn segment(&self, index: u64) -> io::Result<Segment> {
        let (data, proof) = (self.read(index)?, self.tree.proof(index));
        if !self.content.has_segment(index, &data, &proof) {
            return Err(io::Error::other("it has changed since it was hashed"));
        }
        let Content { root, size: file_size } = self.content;
        Ok(Segment { root, data: STANDARD.encode(data), index, proof, file_size })
    }
}
