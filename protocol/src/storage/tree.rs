//! The tree over a file's segments, and the proofs with which they travel.

use alloy_primitives::{B256, keccak256};
use serde::{Deserialize, Serialize};

use super::{CHUNK, Content, SEGMENT, parents, segment_root};

const CHUNKS_PER_SEGMENT: u64 = (SEGMENT / CHUNK) as u64;

/// All hashes from a file's segments up to its root.
#[derive(Clone, Debug)]
pub struct Tree {
    levels: Vec<Vec<B256>>,
    size: u64,
}

/// Shows that a segment is part of a file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    /// The segment's hash, its siblings from the bottom up, and the root. Of one segment, the root.
    pub lemma: Vec<B256>,
    /// For each sibling, whether it is on the right.
    pub path: Vec<bool>,
}

impl Tree {
    pub(super) fn new(segments: Vec<B256>, size: u64) -> Self {
        let above = |level: &Vec<B256>| (level.len() > 1).then(|| parents(level));
        Self { levels: std::iter::successors(Some(segments), above).collect(), size }
    }

    /// The file's name.
    pub fn content(&self) -> Content {
        let root = self.levels.last().and_then(|top| top.first());
        Content { root: root.copied().unwrap_or_default(), size: self.size }
    }

    /// The proof of a segment.
    pub fn proof(&self, index: u64) -> Proof {
        let own = self.levels[0].get(index as usize).filter(|_| self.levels.len() > 1);
        let mut proof = Proof { lemma: own.into_iter().copied().collect(), path: Vec::new() };
        for (height, level) in self.levels.iter().enumerate() {
            let place = index as usize >> height;
            if let Some(sibling) = level.get(place ^ 1) {
                proof.lemma.push(*sibling);
                proof.path.push(place.is_multiple_of(2));
            }
        }
        proof.lemma.push(self.content().root);
        proof
    }

    /// The whole subtrees that make up the padded file, each as root and height, the largest first.
    /// Those below a segment's height lie in the `last` segment.
    pub fn subtrees(&self, last: &[u8]) -> Vec<(B256, u32)> {
        let (chunks, mut start) = (self.content().chunks(), 0);
        let mut last = last.to_vec();
        last.resize(SEGMENT, 0);
        let subtree = |height: u32| {
            let root = match height.checked_sub(CHUNKS_PER_SEGMENT.ilog2()) {
                Some(level) => self.levels[level as usize][(start >> height) as usize],
                None => {
                    let within = (start % CHUNKS_PER_SEGMENT) as usize * CHUNK;
                    segment_root(&last[within..][..CHUNK << height])
                }
            };
            start += 1 << height;
            (root, height)
        };
        (0..u64::BITS).rev().filter(|height| chunks >> height & 1 == 1).map(subtree).collect()
    }
}

impl Content {
    /// How many chunks of 256 bytes it has once it is padded, which is what storing it is priced by.
    pub fn chunks(&self) -> u64 {
        let chunks = self.size.div_ceil(CHUNK as u64);
        chunks.next_multiple_of((chunks.next_power_of_two() / 16).max(1))
    }

    /// How many segments hold its bytes.
    pub fn segments(&self) -> u64 {
        self.size.div_ceil(SEGMENT as u64)
    }

    /// How many of its bytes are in a segment.
    pub fn bytes_in(&self, index: u64) -> usize {
        self.size.saturating_sub(index.saturating_mul(SEGMENT as u64)).min(SEGMENT as u64) as usize
    }

    /// Whether `data` is the segment at `index`, which may end in zeros up to a whole chunk.
    pub fn has_segment(&self, index: u64, data: &[u8], proof: &Proof) -> bool {
        let own = self.bytes_in(index);
        if own == 0
            || data.len() != own.next_multiple_of(CHUNK)
            || data[own..].iter().any(|it| *it != 0)
        {
            return false;
        }
        let (chunks, mut padded) = (self.chunks(), data.to_vec());
        padded.resize(
            (chunks - index * CHUNKS_PER_SEGMENT).min(CHUNKS_PER_SEGMENT) as usize * CHUNK,
            0,
        );
        // The way up follows from the index, so a proof of another segment does not pass.
        let (mut hash, mut siblings) = (segment_root(&padded), proof.lemma.iter().skip(1));
        let (mut place, mut width) = (index, chunks.div_ceil(CHUNKS_PER_SEGMENT));
        while width > 1 {
            if place ^ 1 < width {
                let Some(&sibling) = siblings.next() else { return false };
                let pair = if place.is_multiple_of(2) { [hash, sibling] } else { [sibling, hash] };
                hash = keccak256(pair.concat());
            }
            (place, width) = (place / 2, width.div_ceil(2));
        }
        hash == self.root
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Hasher, *};

    fn file(size: usize) -> (Vec<u8>, Tree) {
        let (bytes, mut hasher): (Vec<_>, _) =
            ((0..size).map(|i| (i % 251 + 1) as u8).collect(), Hasher::default());
        hasher.update(&bytes);
        (bytes, hasher.finish_tree().unwrap())
    }

    fn filled(segment: &[u8]) -> Vec<u8> {
        let mut data = segment.to_vec();
        data.resize(data.len().next_multiple_of(CHUNK), 0);
        data
    }

    #[test]
    fn subtrees_join_to_the_root_and_each_segment_has_its_proof() {
        for size in [1, 257, 70_000, SEGMENT, SEGMENT + 1, 1_400_000, 3 * SEGMENT, 16 * SEGMENT + 1]
        {
            let (bytes, tree) = file(size);
            let (content, segments) = (tree.content(), bytes.chunks(SEGMENT));
            let subtrees = tree.subtrees(segments.clone().next_back().unwrap());
            assert_eq!(
                subtrees.iter().map(|(_, height)| 1 << height).sum::<u64>(),
                content.chunks()
            );
            let roots = subtrees.iter().rev().map(|(root, _)| *root);
            let joined = roots.reduce(|right, left| keccak256([left, right].concat()));
            assert_eq!(joined, Some(content.root), "{size}");
            for (segment, index) in segments.zip(0..) {
                assert!(content.has_segment(index, &filled(segment), &tree.proof(index)), "{size}");
            }
        }
    }

    #[test]
    fn a_changed_misplaced_or_shortened_segment_fails() {
        let (bytes, tree) = file(2 * SEGMENT + 300);
        let (content, first, last) =
            (tree.content(), &bytes[..SEGMENT], filled(&bytes[2 * SEGMENT..]));
        let mut changed = first.to_vec();
        changed[9] ^= 1;
        assert!(!content.has_segment(0, &changed, &tree.proof(0)));
        assert!(!content.has_segment(1, first, &tree.proof(0)));
        assert!(!content.has_segment(0, first, &Proof::default()));
        assert!(!content.has_segment(u64::MAX, &last, &tree.proof(2)));
        let shorter = Content { size: content.size - 1, ..content };
        assert!(!shorter.has_segment(2, &last, &tree.proof(2)));
    }
}
