//! The Merkle root by which 0G Storage names a file.

#[cfg(not(target_arch = "wasm32"))]
mod lanes;
mod tree;

use std::io::{self, Read, Write};

use alloy_primitives::B256;
#[cfg(not(target_arch = "wasm32"))]
use lanes::hash_each;
#[cfg(not(target_arch = "wasm32"))]
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
pub use tree::{Proof, Tree};

/// The bytes of a leaf.
pub const CHUNK: usize = 256;
/// 1,024 chunks. Each segment is a whole subtree, so segments can be hashed apart.
pub const SEGMENT: usize = 1024 * CHUNK;
const BATCH: usize = 32 * SEGMENT;

/// What names some bytes. Files that differ in trailing zeros can share a root, so a root alone
/// does not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// The storage root.
    pub root: B256,
    /// The length in bytes.
    pub size: u64,
}

impl Content {
    /// The name of `bytes`, unless there are none.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let mut hasher = Hasher::default();
        hasher.update(bytes);
        hasher.finish()
    }

    /// The name of all that `source` holds, unless it is empty.
    pub fn read(mut source: impl Read) -> io::Result<Option<Self>> {
        let mut hasher = Hasher::default();
        io::copy(&mut source, &mut hasher)?;
        Ok(hasher.finish())
    }
}

/// Computes a [`Content`] piece by piece, on all cores. It holds 8 MiB, and 32 bytes for each
/// 256 KiB that it has seen.
#[derive(Debug, Default)]
pub struct Hasher {
    waiting: Vec<u8>,
    segments: Vec<B256>,
    size: u64,
}

impl Hasher {
    /// Adds the next bytes.
    pub fn update(&mut self, mut bytes: &[u8]) {
        self.size += bytes.len() as u64;
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(BATCH - self.waiting.len()));
            self.waiting.extend_from_slice(now);
            if self.waiting.len() == BATCH {
                self.hash_waiting();
            }
            bytes = later;
        }
    }

    /// The name of all the bytes, unless there were none.
    pub fn finish(self) -> Option<Content> {
        self.finish_tree().map(|tree| tree.content())
    }

    /// The same, with all that proves its segments.
    pub fn finish_tree(mut self) -> Option<Tree> {
        let padded = Content { size: self.size, ..Content::default() }.chunks();
        let mut zeros = padded * CHUNK as u64 - self.size;
        let fill = self.waiting.len().next_multiple_of(SEGMENT) - self.waiting.len();
        let fill = zeros.min(fill as u64);
        self.waiting.resize(self.waiting.len() + fill as usize, 0);
        self.hash_waiting();
        zeros -= fill;
        // Padding passes the end of a segment only in steps of whole segments, which are all alike.
        if zeros > 0 {
            let count = (zeros / SEGMENT as u64) as usize;
            self.segments.extend(std::iter::repeat_n(segment_root(&vec![0; SEGMENT]), count));
        }
        (self.size > 0).then(|| Tree::new(self.segments, self.size))
    }

    fn hash_waiting(&mut self) {
        #[cfg(not(target_arch = "wasm32"))]
        self.segments.par_extend(self.waiting.par_chunks(SEGMENT).map(segment_root));
        #[cfg(target_arch = "wasm32")]
        self.segments.extend(self.waiting.chunks(SEGMENT).map(segment_root));
        self.waiting.clear();
    }
}

impl Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(target_arch = "wasm32")]
fn hash_each<const SIZE: usize>(bytes: &[u8]) -> Vec<B256> {
    bytes.chunks_exact(SIZE).map(alloy_primitives::keccak256).collect()
}

fn segment_root(segment: &[u8]) -> B256 {
    let mut level = hash_each::<CHUNK>(segment);
    while level.len() > 1 {
        level = parents(&level);
    }
    level.first().copied().unwrap_or_default()
}

/// A last node with no partner moves up unchanged.
fn parents(level: &[B256]) -> Vec<B256> {
    let mut parents =
        hash_each::<64>(level.iter().map(|node| node.0).collect::<Vec<_>>().as_flattened());
    parents.extend(level.get(parents.len() * 2));
    parents
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn roots_are_those_of_0gs_sdk_however_the_bytes_arrive() {
        #[derive(Deserialize)]
        struct File {
            vectors: Vec<Content>,
        }
        let file: File =
            serde_json::from_str(include_str!("../../vectors/storage-roots.json")).unwrap();
        assert_eq!(file.vectors.len(), 11);
        for expected in file.vectors {
            let bytes: Vec<u8> = (0..expected.size).map(|i| ((i * 31 + 7) % 251) as u8).collect();
            assert_eq!(Content::of(&bytes), Some(expected));
            let mut hasher = Hasher::default();
            bytes.chunks(100_003).for_each(|piece| hasher.update(piece));
            assert_eq!(hasher.finish(), Some(expected));
        }
    }

    #[test]
    fn trailing_zeros_show_only_in_the_size() {
        let (short, long) = (Content::of(b"a").unwrap(), Content::of(b"a\0").unwrap());
        assert!(short.root == long.root && short != long);
        assert_eq!(Content::of(b""), None);
    }
}
