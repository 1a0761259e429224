//! Checks signatures for one partition, each only once.

use crate::block::Header;
use crate::fault::{Checked, Fault, ensure};
use crate::hash::{Digest, Domain, hash_parts};
use crate::signing::tables::KeyTable;
use crate::signing::{
    CloudStatement, PublicKey, Scope, SecretKey, Signature, Signed, Statement, Verified,
};
use crate::term::{MAX_BACKLOG_BLOCKS, Rules, Term};
use std::collections::HashSet;

pub struct Verifier {
    scope: Scope,
    memory: Memory,
}

#[derive(Default)]
struct Memory {
    /// Signatures that passed. When `recent` fills, it replaces `older`.
    recent: HashSet<Digest>,
    older: HashSet<Digest>,
    /// The latest signers, newest last.
    signers: Vec<Signer>,
}

struct Signer {
    key: PublicKey,
    checks: u32,
    table: Option<KeyTable>,
}

const MAX_SIGNERS: usize = 4;
/// A signer gets a table at this check, so that tables never cost more than a third of the time.
const TABLE_AT: u32 = 8;

/// A full backlog of headers fits, with room for what is checked beside them.
const GENERATION: usize = MAX_BACKLOG_BLOCKS * 3 / 2;

impl Verifier {
    pub fn new(scope: Scope) -> Self {
        Self { scope, memory: Memory::default() }
    }

    /// For a party that will hear from the cloud again and again: it makes that key's table at once.
    pub fn long_lived(scope: Scope) -> Self {
        let cloud = Signer { key: scope.cloud(), checks: TABLE_AT - 1, table: None };
        Self { scope, memory: Memory { signers: vec![cloud], ..Memory::default() } }
    }

    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// Gives back the memory of the signatures that have passed.
    pub fn forget(&mut self) {
        (self.memory.recent, self.memory.older) = Default::default();
    }

    pub fn by<T: Statement + Clone>(
        &mut self,
        key: &PublicKey,
        signed: &Signed<T>,
    ) -> Checked<Verified<T>> {
        signed.verify_with(&self.scope, |digest| self.memory.check(key, digest, &signed.signature))
    }

    pub fn by_cloud<T: CloudStatement + Clone>(&mut self, it: &Signed<T>) -> Checked<Verified<T>> {
        self.by(&self.scope.cloud_key(it.body.signer())?, it)
    }

    /// Signs, and remembers that the signature needs no check when it comes back.
    pub fn sign<T: Statement>(&mut self, statement: T, key: &SecretKey) -> Verified<T> {
        let own = statement.sign(&self.scope, key);
        let mark = mark(&key.public(), &own.digest(), &own.signed().signature);
        self.memory.remember(mark);
        own
    }

    pub fn term(&mut self, term: &Signed<Term>) -> Checked<Verified<Term>> {
        let term = self.by_cloud(term)?;
        match term.rules.version {
            Rules::FIRST..=Rules::NEWEST => Ok(term),
            _ => Err(Fault::Unsupported("the partition runs under newer rules")),
        }
    }

    /// Checks that a header is a promise by the edge of `term`.
    pub fn promise(&mut self, term: &Term, header: &Signed<Header>) -> Checked<Verified<Header>> {
        ensure(header.body.term == term.number, "a header is from another term")?;
        ensure(header.body.block >= term.first_block, "a header is from before its term")?;
        self.by(&term.edge.key, header)
    }
}

impl Memory {
    fn check(&mut self, key: &PublicKey, digest: &Digest, signature: &Signature) -> Checked<()> {
        let mark = mark(key, digest, signature);
        if !self.recent.contains(&mark) {
            let passes = self.older.contains(&mark)
                || self.table_for(key).is_some_and(|table| table.accepts(digest, signature));
            if !passes {
                key.verify(digest, signature)?;
            }
            self.remember(mark);
        }
        Ok(())
    }

    fn table_for(&mut self, key: &PublicKey) -> Option<&KeyTable> {
        let mut signer = match self.signers.iter().position(|signer| signer.key == *key) {
            Some(at) => self.signers.remove(at),
            None => Signer { key: *key, checks: 0, table: None },
        };
        signer.checks = signer.checks.saturating_add(1);
        if signer.checks == TABLE_AT {
            signer.table = KeyTable::new(*key);
        }
        if self.signers.len() == MAX_SIGNERS {
            self.signers.remove(0);
        }
        self.signers.push(signer);
        self.signers.last()?.table.as_ref()
    }

    fn remember(&mut self, mark: Digest) {
        if self.recent.len() >= GENERATION {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
        }
        self.recent.insert(mark);
    }
}

fn mark(key: &PublicKey, digest: &Digest, signature: &Signature) -> Digest {
    hash_parts(Domain::Local, &[&key.0, &digest.0, &signature.0])
}
