//! Keeps a table for each key that signs often.

use super::tables::KeyTable;
use super::{PublicKey, Signature};
use crate::hash::Digest;

/// A key gets a table at this check, so that tables never cost more than a third of the time.
const TABLE_AT: u32 = 8;

/// The keys that were checked last, up to a fixed number.
pub struct FrequentKeys {
    max_keys: usize,
    /// Newest last.
    keys: Vec<Counted>,
}

struct Counted {
    key: PublicKey,
    checks: u32,
    table: Option<KeyTable>,
}

impl FrequentKeys {
    pub fn new(max_keys: usize) -> Self {
        Self { max_keys, keys: Vec::new() }
    }

    /// Has this key's first check make its table.
    pub fn expect(&mut self, key: PublicKey) {
        self.touch(key).checks = TABLE_AT - 1;
    }

    /// False too if the key has no table yet.
    pub fn accepts(&mut self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        let counted = self.touch(*key);
        counted.checks = counted.checks.saturating_add(1);
        if counted.checks == TABLE_AT {
            counted.table = KeyTable::new(*key);
        }
        counted.table.as_ref().is_some_and(|table| table.accepts(digest, signature))
    }

    fn touch(&mut self, key: PublicKey) -> &mut Counted {
        let counted = match self.keys.iter().position(|it| it.key == key) {
            Some(at) => self.keys.remove(at),
            None => Counted { key, checks: 0, table: None },
        };
        if self.keys.len() == self.max_keys {
            self.keys.remove(0);
        }
        let last = self.keys.len();
        self.keys.push(counted);
        &mut self.keys[last]
    }
}
