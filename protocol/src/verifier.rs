//! Checks signatures for one partition, each only once.

use crate::block::Header;
use crate::fault::{Checked, Fault, ensure};
use crate::hash::{Digest, Domain, hash_parts};
use crate::signing::{
    CloudStatement, PublicKey, Scope, SecretKey, Signature, Signed, Statement, Verified,
};
use crate::term::{MAX_BACKLOG_BLOCKS, Rules, Term};
use std::collections::HashSet;

pub struct Verifier {
    scope: Scope,
    /// Signatures that passed. When `recent` fills, it replaces `older`.
    recent: HashSet<Digest>,
    older: HashSet<Digest>,
}

/// A full backlog of headers fits, with room for what is checked beside them.
const GENERATION: usize = MAX_BACKLOG_BLOCKS * 3 / 2;

impl Verifier {
    pub fn new(scope: Scope) -> Self {
        Self { scope, recent: HashSet::new(), older: HashSet::new() }
    }

    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    pub fn by<T: Statement + Clone>(
        &mut self,
        key: &PublicKey,
        signed: &Signed<T>,
    ) -> Checked<Verified<T>> {
        let Self { scope, recent, older } = self;
        signed.verify_with(scope, |digest| check(recent, older, key, digest, &signed.signature))
    }

    pub fn by_cloud<T: CloudStatement + Clone>(&mut self, it: &Signed<T>) -> Checked<Verified<T>> {
        self.by(&self.scope.cloud_key(it.body.signer())?, it)
    }

    /// Signs, and remembers that the signature needs no check when it comes back.
    pub fn sign<T: Statement>(&mut self, statement: T, key: &SecretKey) -> Verified<T> {
        let own = statement.sign(&self.scope, key);
        let mark = mark(&key.public(), &own.digest(), &own.signed().signature);
        remember(&mut self.recent, &mut self.older, mark);
        own
    }

    pub fn term(&mut self, term: &Signed<Term>) -> Checked<Verified<Term>> {
        let term = self.by_cloud(term)?;
        match term.rules.version {
            Rules::VERSION => Ok(term),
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

fn check(
    recent: &mut HashSet<Digest>,
    older: &mut HashSet<Digest>,
    key: &PublicKey,
    digest: &Digest,
    signature: &Signature,
) -> Checked<()> {
    let mark = mark(key, digest, signature);
    if !recent.contains(&mark) {
        if !older.contains(&mark) {
            key.verify(digest, signature)?;
        }
        remember(recent, older, mark);
    }
    Ok(())
}

fn mark(key: &PublicKey, digest: &Digest, signature: &Signature) -> Digest {
    hash_parts(Domain::Local, &[&key.0, &digest.0, &signature.0])
}

fn remember(recent: &mut HashSet<Digest>, older: &mut HashSet<Digest>, mark: Digest) {
    if recent.len() >= GENERATION {
        std::mem::swap(recent, older);
        recent.clear();
    }
    recent.insert(mark);
}
