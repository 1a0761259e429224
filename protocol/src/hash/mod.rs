//! SHA-256, with a prefix byte for every kind of input.

#[cfg(target_arch = "wasm32")]
mod batch;
#[cfg(target_arch = "wasm32")]
mod lanes;
#[cfg(not(target_arch = "wasm32"))]
mod native;

#[cfg(target_arch = "wasm32")]
pub use batch::hash_each;
#[cfg(not(target_arch = "wasm32"))]
pub use native::hash_each;

use crate::codec::{encode_into, to_hex};
use borsh::{BorshDeserialize, BorshSerialize, io};
#[cfg(not(target_arch = "wasm32"))]
use native::Sha256;
#[cfg(target_arch = "wasm32")]
use sha2::{Digest as _, Sha256};
use std::fmt;

#[derive(
    Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    /// Stands for nothing: the root of an empty search tree, the digest before block 0.
    pub const ZERO: Self = Self([0; 32]);
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&to_hex(&self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The first byte of a hash input. RFC 6962 fixes the first two.
#[derive(Clone, Copy)]
pub enum Domain {
    ListLeaf = 0,
    ListNode = 1,
    Value = 2,
    SearchLeaf = 3,
    SearchNode = 4,
    Statement = 5,
    Scope = 6,
    Evidence = 7,
    Token = 8,
    /// Hashes that never leave a process.
    Local = 9,
    Receipt = 10,
    Range = 11,
    /// Names a subject's records on a device.
    Subject = 12,
    VersionNode = 13,
    RunList = 14,
}

pub fn hash<T: BorshSerialize + ?Sized>(domain: Domain, input: &T) -> Digest {
    let mut hasher = Hasher::new(domain);
    encode_into(input, &mut hasher);
    hasher.finish()
}

/// Hashes the concatenation of `parts`.
pub fn hash_parts(domain: Domain, parts: &[&[u8]]) -> Digest {
    let mut hasher = Hasher::new(domain);
    parts.iter().for_each(|part| hasher.0.update(part));
    hasher.finish()
}

pub(crate) fn hash_of_nothing() -> Digest {
    Hasher(Sha256::new()).finish()
}

struct Hasher(Sha256);

impl Hasher {
    fn new(domain: Domain) -> Self {
        let mut hasher = Self(Sha256::new());
        hasher.update(&[domain as u8]);
        hasher
    }

    fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    #[allow(clippy::useless_conversion, reason = "the two hashers give different arrays")]
    fn finish(self) -> Digest {
        Digest(self.0.finalize().into())
    }
}

impl io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.update(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Unpredictable bytes stretched from a secret seed, so that state machines need no system call.
pub struct Entropy {
    seed: [u8; 32],
    counter: u64,
}

impl Entropy {
    pub fn new(seed: [u8; 32]) -> Self {
        Self { seed, counter: 0 }
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        const { assert!(N <= 32) };
        self.counter += 1;
        let digest = hash(Domain::Local, &(self.seed, self.counter));
        std::array::from_fn(|at| digest.0[at])
    }

    pub fn salts(&mut self, count: usize) -> Vec<[u8; 16]> {
        let first = self.counter + 1;
        self.counter += count.div_ceil(2) as u64;
        let digests = hash_each(Domain::Local, (first..=self.counter).map(|it| (self.seed, it)));
        digests.iter().flat_map(|digest| digest.0.as_chunks().0).copied().take(count).collect()
    }

    /// A wait before retry number `attempt`: doubling up to `max_ms`, with jitter.
    pub fn backoff_ms(&mut self, attempt: u32, max_ms: u64) -> u64 {
        let ceiling = (50 << attempt.min(16)).min(max_ms);
        ceiling / 2 + u64::from_le_bytes(self.bytes()) % (ceiling / 2 + 1)
    }
}
