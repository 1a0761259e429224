//! Operations, and the signed writes that carry them.

use crate::certificate::{Certificate, Role};
use crate::codec::{Bare, Bytes, Span, varint};
use crate::fault::{Checked, ensure};
use crate::hash::{Digest, Domain, hash, hash_each};
use crate::list_tree::{self, Item, Root};
use crate::signing::{CloudKeyId, PublicKey, Signed, Statement};
use crate::term::{MAX_KEY_BYTES, MAX_OPERATIONS, Rules};
use crate::verifier::Verifier;
use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Kind {
    Add,
    Put,
    Delete,
}

/// An add has no key. A delete has no value, and a salt of zeros.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Operation {
    pub kind: Kind,
    pub key: Bytes,
    pub value: Value,
}

/// The salt keeps the cloud from guessing a short value from its hash.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Value {
    pub salt: [u8; 16],
    pub bytes: Bytes,
}

impl Value {
    pub fn digest(&self) -> Digest {
        hash(Domain::Value, &self.hash_input())
    }

    fn hash_input(&self) -> impl BorshSerialize {
        (&self.salt, Bare(&self.bytes))
    }
}

impl Operation {
    pub fn commitment(&self) -> Commitment {
        self.commitment_with(self.value.digest())
    }

    fn commitment_with(&self, value: Digest) -> Commitment {
        Commitment {
            kind: self.kind,
            key: self.key.clone(),
            value_bytes: self.value.bytes.len() as u32,
            value: match self.kind {
                Kind::Delete => Digest::ZERO,
                Kind::Add | Kind::Put => value,
            },
        }
    }

    /// What counts against the size limit of a write.
    pub fn size_bytes(&self) -> usize {
        self.key.len() + self.value.bytes.len()
    }
}

/// Names the limit that these operations exceed, if any.
pub fn exceeded_limit(operations: &[Operation], rules: &Rules) -> Option<&'static str> {
    let over = |size: usize, limit: u32| size > limit as usize;
    if over(operations.len(), rules.operations) {
        Some("the write has too many operations")
    } else if operations.iter().any(|operation| over(operation.key.len(), rules.key_bytes)) {
        Some("a key is too long")
    } else if operations.iter().any(|it| over(it.value.bytes.len(), rules.value_bytes)) {
        Some("a value is too long")
    } else if over(operations.iter().map(Operation::size_bytes).sum(), rules.write_bytes) {
        Some("the write is too large")
    } else {
        None
    }
}

/// An operation with a hash in place of its value: all that the cloud ever sees of it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Commitment {
    pub kind: Kind,
    pub key: Bytes,
    #[borsh(serialize_with = "varint::write", deserialize_with = "varint::read")]
    pub value_bytes: u32,
    pub value: Digest,
}

impl Commitment {
    pub fn leaf(&self) -> Digest {
        list_tree::leaf(Item::Operation, self)
    }

    fn is_well_formed(&self) -> bool {
        match self.kind {
            Kind::Add => self.key.is_empty(),
            Kind::Put => self.key.len() <= MAX_KEY_BYTES,
            Kind::Delete => {
                self.key.len() <= MAX_KEY_BYTES
                    && self.value_bytes == 0
                    && self.value == Digest::ZERO
            }
        }
    }
}

pub fn commit_to(operations: &[Operation]) -> Vec<Commitment> {
    let values = hash_each(Domain::Value, operations.iter().map(|it| it.value.hash_input()));
    operations.iter().zip(values).map(|(it, value)| it.commitment_with(value)).collect()
}

pub fn operation_leaves(operations: &[Commitment]) -> Vec<Digest> {
    list_tree::leaves(Item::Operation, operations)
}

pub fn operations_root(operations: &[Commitment]) -> Root {
    list_tree::root(&operation_leaves(operations))
}

/// One run of a client. Its ID is random, so that tabs and wiped devices never collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Session {
    pub client: PublicKey,
    pub id: [u8; 16],
}

/// What a client signs.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Write {
    pub session: Session,
    pub sequence: u64,
    pub operations: Root,
    /// The blocks that it may enter.
    pub range: Span,
}

impl Statement for Write {
    const TAG: &'static str = "wedgechain/write/1";
}

impl Write {
    /// Whether both are one write, perhaps signed for different ranges.
    pub fn is_same(&self, other: &Self) -> bool {
        (self.session, self.sequence, self.operations)
            == (other.session, other.sequence, other.operations)
    }
}

/// A write as a block commits to it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Envelope {
    pub write: Signed<Write>,
    pub certificate: Signed<Certificate>,
}

impl Envelope {
    pub fn leaf(&self) -> Digest {
        list_tree::leaf(Item::Write, self)
    }

    /// Checks that an enrolled writer signed this, for a range that holds `block`.
    pub fn verify(&self, verifier: &mut Verifier, block: u64) -> Checked<()> {
        let write = &self.write.body;
        // Another signer needs newer rules. Were it merely unsupported, it would excuse any forgery.
        let pinned = self.certificate.body.signer == CloudKeyId::PINNED;
        ensure(pinned, "a write's certificate names an unknown signer")?;
        let certificate = verifier.by_cloud(&self.certificate)?;
        ensure(certificate.client == write.session.client, "a write has another's certificate")?;
        ensure(certificate.role == Role::Write, "a write comes from a read-only client")?;
        ensure(write.range.contains(block), "a write is outside the blocks that it may enter")?;
        verifier.by(&write.session.client, &self.write).map(drop)
    }
}

/// A write with its values.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct FullWrite {
    pub envelope: Envelope,
    pub operations: Vec<Operation>,
}

impl FullWrite {
    pub fn outline(&self) -> Outline {
        Outline { envelope: self.envelope.clone(), operations: commit_to(&self.operations) }
    }
}

/// A write without its values.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Outline {
    pub envelope: Envelope,
    pub operations: Vec<Commitment>,
}

impl Outline {
    /// Checks that these are the operations that the envelope commits to. A failure is the fault
    /// of whoever sent them, since no signature covers them.
    pub fn verify_operations(&self) -> Checked<()> {
        let signed = self.envelope.write.body.operations;
        ensure(operations_root(&self.operations) == signed, "a write's operations were changed")
    }

    /// Checks that `block` was allowed to hold this write. A failure is the fault of its signer.
    pub fn audit(&self, verifier: &mut Verifier, block: u64) -> Checked<()> {
        let count = self.operations.len();
        ensure((1..=MAX_OPERATIONS).contains(&count), "a write is empty or too long")?;
        ensure(
            self.operations.iter().all(Commitment::is_well_formed),
            "an operation is malformed",
        )?;
        self.envelope.verify(verifier, block)
    }
}
