//! Keccak-256 of eight messages at once. The loops over lanes are plain, and the compiler turns
//! them into the widest vector instructions that the CPU has.

use alloy_primitives::{B256, keccak256};

const LANES: usize = 8;
/// The words that one permutation absorbs.
const RATE: usize = 17;
/// FIPS 202, section 3.2: the rotation of each word, and the constant of each round.
const ROTATIONS: [u32; 25] =
    [0, 1, 62, 28, 27, 36, 44, 6, 55, 20, 3, 10, 43, 25, 39, 41, 45, 15, 21, 8, 18, 2, 61, 56, 14];
const ROUNDS: [u64; 24] = {
    let (mut constants, mut register, mut step) = ([0; 24], 1u8, 0);
    while step < 24 * 7 {
        constants[step / 7] |= ((register & 1) as u64) << ((1 << (step % 7)) - 1);
        register = (register << 1) ^ if register & 0x80 == 0 { 0 } else { 0x71 };
        step += 1;
    }
    constants
};

type Word = [u64; LANES];

/// The hash of each `SIZE` bytes, which is a multiple of 8. Any bytes left over are ignored.
pub(super) fn hash_each<const SIZE: usize>(bytes: &[u8]) -> Vec<B256> {
    let (groups, rest) = bytes.as_chunks::<SIZE>().0.as_chunks::<LANES>();
    let mut hashes = pulp::Arch::new().dispatch(Groups(groups));
    hashes.extend(rest.iter().map(keccak256));
    hashes
}

struct Groups<'a, const SIZE: usize>(&'a [[[u8; SIZE]; LANES]]);

impl<const SIZE: usize> pulp::WithSimd for Groups<'_, SIZE> {
    type Output = Vec<B256>;

    // Only code that is inlined here is compiled for the instructions that were found.
    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Vec<B256> {
        if S::U64_LANES < 4 {
            return self.0.as_flattened().iter().map(keccak256).collect();
        }
        let mut hashes = Vec::with_capacity((self.0.len() + 1) * LANES);
        for group in self.0 {
            let mut state = [[0; LANES]; 25];
            for start in (0..=SIZE / 8).step_by(RATE) {
                let words = RATE.min(SIZE / 8 - start);
                for (lane, message) in group.iter().enumerate() {
                    for (word, bytes) in
                        state.iter_mut().zip(&message.as_chunks().0[start..start + words])
                    {
                        word[lane] ^= u64::from_le_bytes(*bytes);
                    }
                }
                if words < RATE {
                    state[words] = xor(state[words], [1; LANES]);
                    state[RATE - 1] = xor(state[RATE - 1], [1 << 63; LANES]);
                }
                permute(&mut state);
            }
            for lane in 0..LANES {
                let words =
                    [state[0], state[1], state[2], state[3]].map(|word| word[lane].to_le_bytes());
                hashes.push(B256::from_slice(words.as_flattened()));
            }
        }
        hashes
    }
}

#[inline(always)]
fn each(mut word: Word, change: impl Fn(usize, u64) -> u64) -> Word {
    for (lane, value) in word.iter_mut().enumerate() {
        *value = change(lane, *value);
    }
    word
}

#[inline(always)]
fn xor(left: Word, right: Word) -> Word {
    each(left, |lane, value| value ^ right[lane])
}

/// Repeats a statement for 0 to 4, so that every index is a constant and the state stays in registers.
macro_rules! five {
    ($index:ident => $body:expr) => {{
        five!($index => $body; 0 1 2 3 4)
    }};
    ($index:ident => $body:expr; $($value:literal)*) => {{
        $({ let $index: usize = $value; $body; })*
    }};
}

#[inline(always)]
fn permute(state: &mut [Word; 25]) {
    for constant in ROUNDS {
        let (mut columns, mut moved) = ([[0; LANES]; 5], [[0; LANES]; 25]);
        five!(y => five!(x => columns[x] = xor(columns[x], state[x + 5 * y])));
        five!(x => {
            let effect = xor(columns[(x + 4) % 5], each(columns[(x + 1) % 5], |_, value| value.rotate_left(1)));
            five!(y => {
                let word = xor(state[x + 5 * y], effect);
                moved[y + 5 * ((2 * x + 3 * y) % 5)] = each(word, |_, value| value.rotate_left(ROTATIONS[x + 5 * y]));
            });
        });
        five!(y => five!(x => {
            let (next, after) = (moved[(x + 1) % 5 + 5 * y], moved[(x + 2) % 5 + 5 * y]);
            state[x + 5 * y] = each(moved[x + 5 * y], |lane, value| value ^ (!next[lane] & after[lane]));
        }));
        state[0] = xor(state[0], [constant; LANES]);
    }
}

#[test]
fn every_lane_agrees_with_the_plain_hash() {
    fn check<const SIZE: usize>() {
        let bytes: Vec<u8> = (0..SIZE * 19 + 3).map(|index| (index * 131 % 251) as u8).collect();
        assert_eq!(
            hash_each::<SIZE>(&bytes),
            bytes.chunks_exact(SIZE).map(keccak256).collect::<Vec<_>>()
        );
    }
    check::<64>();
    check::<128>();
    check::<136>();
    check::<256>();
}
