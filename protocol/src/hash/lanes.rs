//! SHA-256's compression for four inputs at once, one in each lane of WebAssembly's vectors.

use super::batch::{Block, INITIAL, State, roots_of_primes};
use std::arch::wasm32::*;

const ROUNDS: [u32; 64] = roots_of_primes(3);

#[target_feature(enable = "simd128")]
pub(super) fn compress(inputs: [&[Block]; 4]) -> [State; 4] {
    let mut finished = [INITIAL; 4];
    let mut state = INITIAL.map(|word| u32x4_splat(word));
    for at in 0..inputs.iter().map(|input| input.len()).max().unwrap_or(0) {
        // A lane whose input has ended computes something that is never read.
        absorb(&mut state, inputs.map(|input| input.get(at).unwrap_or(&[0; 64])));
        if inputs.iter().any(|input| input.len() == at + 1) {
            let [a, b, c, d, e, f, g, h] = state;
            let halves = [transpose([a, b, c, d]), transpose([e, f, g, h])];
            for lane in (0..4).filter(|lane| inputs[*lane].len() == at + 1) {
                for (words, half) in finished[lane].as_chunks_mut().0.iter_mut().zip(&halves) {
                    *words = [
                        u32x4_extract_lane::<0>(half[lane]),
                        u32x4_extract_lane::<1>(half[lane]),
                        u32x4_extract_lane::<2>(half[lane]),
                        u32x4_extract_lane::<3>(half[lane]),
                    ];
                }
            }
        }
    }
    finished
}

#[target_feature(enable = "simd128")]
fn absorb(state: &mut [v128; 8], blocks: [&Block; 4]) {
    let rotate = |x, by| v128_or(u32x4_shr(x, by), u32x4_shl(x, 32 - by));
    let xor = |x, y, z| v128_xor(v128_xor(x, y), z);
    let add = |x, y| u32x4_add(x, y);

    let mut words = [u32x4_splat(0); 64];
    for (at, four) in words.as_chunks_mut().0[..4].iter_mut().enumerate() {
        let row = |lane: usize| {
            let both = u128::from_le_bytes(blocks[lane].as_chunks().0[at]);
            let row = u64x2(both as u64, (both >> 64) as u64);
            i8x16_shuffle::<3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12>(row, row)
        };
        *four = transpose([row(0), row(1), row(2), row(3)]);
    }
    for at in 16..64 {
        let (early, late) = (words[at - 15], words[at - 2]);
        let early = xor(rotate(early, 7), rotate(early, 18), u32x4_shr(early, 3));
        let late = xor(rotate(late, 17), rotate(late, 19), u32x4_shr(late, 10));
        words[at] = add(add(words[at - 16], early), add(words[at - 7], late));
    }

    let [mut a, mut b, mut c, mut d, mut e, mut f, mut g, mut h] = *state;
    for (word, constant) in words.iter().zip(&ROUNDS) {
        let choice = v128_xor(g, v128_and(e, v128_xor(f, g)));
        let first = add(
            add(add(h, add(*word, u32x4_splat(*constant))), choice),
            xor(rotate(e, 6), rotate(e, 11), rotate(e, 25)),
        );
        let majority = v128_or(v128_and(a, v128_or(b, c)), v128_and(b, c));
        let second = add(xor(rotate(a, 2), rotate(a, 13), rotate(a, 22)), majority);
        (a, b, c, d, e, f, g, h) = (add(first, second), a, b, c, add(d, first), e, f, g);
    }
    for (word, more) in state.iter_mut().zip([a, b, c, d, e, f, g, h]) {
        *word = add(*word, more);
    }
}

#[target_feature(enable = "simd128")]
fn transpose([a, b, c, d]: [v128; 4]) -> [v128; 4] {
    let low = |x, y| u32x4_shuffle::<0, 4, 1, 5>(x, y);
    let high = |x, y| u32x4_shuffle::<2, 6, 3, 7>(x, y);
    let (p, q, r, s) = (low(a, c), low(b, d), high(a, c), high(b, d));
    [low(p, q), high(p, q), low(r, s), high(r, s)]
}
