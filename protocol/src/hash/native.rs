//! Outside WebAssembly, SHA-256 is ring's. On a processor without SHA instructions its assembly is
//! nearly twice as fast as portable code, and hashing is most of what an audit or a merge does.

use super::{Digest, Domain};
use crate::codec::encode_into;
use borsh::BorshSerialize;
use ring::digest::{self, Context, SHA256};

/// It has the methods of `sha2::Sha256` that are used.
pub struct Sha256(Context);

impl Sha256 {
    pub fn new() -> Self {
        Self(Context::new(&SHA256))
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finalize(self) -> [u8; 32] {
        bytes_of(self.0.finish())
    }
}

fn bytes_of(digest: digest::Digest) -> [u8; 32] {
    let mut bytes = [0; 32];
    bytes.copy_from_slice(digest.as_ref());
    bytes
}

/// The [`hash`](super::hash) of each input.
pub fn hash_each(
    domain: Domain,
    inputs: impl IntoIterator<Item = impl BorshSerialize>,
) -> Vec<Digest> {
    let mut bytes = vec![domain as u8];
    let hash = |input| {
        bytes.truncate(1);
        encode_into(&input, &mut bytes);
        Digest(bytes_of(digest::digest(&SHA256, &bytes)))
    };
    inputs.into_iter().map(hash).collect()
}
