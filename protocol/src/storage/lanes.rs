//! Keccak-256 of several messages at once, on a CPU with vector instructions for that.

use alloy_primitives::B256;
use keccak::{Backend, BackendClosure, Keccak, ParState1600};

/// The words that one permutation absorbs.
const RATE: usize = 17;

/// The hash of each `SIZE` bytes, which is a multiple of 8. Any bytes left over are ignored.
pub(super) fn hash_each<const SIZE: usize>(bytes: &[u8]) -> Vec<B256> {
    let mut hashes = Vec::with_capacity(bytes.len() / SIZE);
    Keccak::new()
        .with_backend(Sponges::<SIZE> { messages: bytes.as_chunks().0, hashes: &mut hashes });
    hashes
}

struct Sponges<'a, const SIZE: usize> {
    messages: &'a [[u8; SIZE]],
    hashes: &'a mut Vec<B256>,
}

impl<const SIZE: usize> BackendClosure for Sponges<'_, SIZE> {
    fn call_once<B: Backend>(self) {
        let (permute, empty) = (B::get_par_f1600(), ParState1600::<B>::default());
        for group in self.messages.chunks(empty.len()) {
            let mut states = empty.clone();
            for start in (0..=SIZE / 8).step_by(RATE) {
                let words = RATE.min(SIZE / 8 - start);
                for (state, message) in states.iter_mut().zip(group) {
                    for (word, bytes) in
                        state.iter_mut().zip(&message.as_chunks().0[start..start + words])
                    {
                        *word ^= u64::from_le_bytes(*bytes);
                    }
                    if words < RATE {
                        state[words] ^= 1;
                        state[RATE - 1] ^= 1 << 63;
                    }
                }
                permute(&mut states);
            }
            let hash = |state: &[u64; 25]| {
                B256::from_slice([0, 1, 2, 3].map(|word| state[word].to_le_bytes()).as_flattened())
            };
            self.hashes.extend(states[..group.len()].iter().map(hash));
        }
    }
}

#[test]
fn every_lane_agrees_with_the_plain_hash() {
    fn check<const SIZE: usize>() {
        let bytes: Vec<u8> = (0..SIZE * 19 + 3).map(|index| (index * 131 % 251) as u8).collect();
        let plain: Vec<_> =
            bytes.as_chunks::<SIZE>().0.iter().map(alloy_primitives::keccak256).collect();
        assert_eq!(hash_each::<SIZE>(&bytes), plain);
    }
    check::<64>();
    check::<128>();
    check::<136>();
    check::<256>();
}
