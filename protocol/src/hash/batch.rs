//! In WebAssembly, hashes many independent inputs four at a time, which share each instruction.

use super::lanes::compress;
use super::{Digest, Domain};
use crate::codec::encode_into;
use borsh::BorshSerialize;

const LANES: usize = 4;
pub(super) type Block = [u8; 64];
pub(super) type State = [u32; 8];
pub(super) const INITIAL: State = roots_of_primes(2);

/// The first 32 bits after the point of each prime's root, which is how SHA-256 defines its constants.
pub(super) const fn roots_of_primes<const N: usize>(degree: u32) -> [u32; N] {
    let (mut roots, mut found, mut number) = ([0; N], 0, 2u128);
    while found < N {
        let mut divisor = 2;
        while number % divisor != 0 {
            divisor += 1;
        }
        if divisor == number {
            let (mut root, mut bit) = (0u128, 1 << 36);
            while bit > 0 {
                if (root | bit).pow(degree) <= number << (32 * degree) {
                    root |= bit;
                }
                bit >>= 1;
            }
            roots[found] = root as u32;
            found += 1;
        }
        number += 1;
    }
    roots
}

struct Batch {
    /// The inputs that wait, padded, and the block at which each ends.
    bytes: Vec<u8>,
    ends: [usize; LANES],
    waiting: usize,
    digests: Vec<Digest>,
}

impl Batch {
    fn with_capacity(count: usize) -> Self {
        let (bytes, digests) = (Vec::with_capacity(1024), Vec::with_capacity(count));
        Self { bytes, ends: [0; LANES], waiting: 0, digests }
    }

    fn push(&mut self, domain: Domain, input: &impl BorshSerialize) {
        let start = self.bytes.len();
        self.bytes.push(domain as u8);
        encode_into(input, &mut self.bytes);
        self.pad(start);
    }

    fn pad(&mut self, start: usize) {
        let length = self.bytes.len();
        let end = (length + 9).next_multiple_of(64);
        self.bytes.extend_from_slice(&[0; 72]);
        self.bytes.truncate(end);
        self.bytes[length] = 0x80;
        self.bytes[end - 8..].copy_from_slice(&(8 * (length - start) as u64).to_be_bytes());
        self.ends[self.waiting] = end / 64;
        self.waiting += 1;
        if self.waiting == LANES {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let (blocks, mut start) = (self.bytes.as_chunks().0, 0);
        let mut inputs: [&[Block]; LANES] = Default::default();
        for (input, &end) in inputs.iter_mut().zip(&self.ends[..self.waiting]) {
            (*input, start) = (&blocks[start..end], end);
        }
        for state in &compress(inputs)[..self.waiting] {
            let mut digest = Digest::ZERO;
            for (bytes, word) in digest.0.as_chunks_mut().0.iter_mut().zip(state) {
                *bytes = word.to_be_bytes();
            }
            self.digests.push(digest);
        }
        self.bytes.clear();
        self.waiting = 0;
    }

    fn finish(mut self) -> Vec<Digest> {
        self.flush();
        self.digests
    }
}

/// The [`hash`](super::hash) of each input.
pub fn hash_each(
    domain: Domain,
    inputs: impl IntoIterator<Item = impl BorshSerialize>,
) -> Vec<Digest> {
    let inputs = inputs.into_iter();
    let mut batch = Batch::with_capacity(inputs.size_hint().0);
    inputs.for_each(|input| batch.push(domain, &input));
    batch.finish()
}
