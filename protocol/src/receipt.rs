//! Receipts: files that anyone can check offline, with only the cloud's public key.

use crate::answer::{Answer, Content, Entry};
use crate::block::{Placed, Tip};
use crate::checkpoint::{Auditing, BlockProof};
use crate::codec::{Bytes, decode, encode, encode_into, take};
use crate::fault::{Checked, Fault, ensure};
use crate::hash::{Digest, Domain, hash_parts};
use crate::judge::judge;
use crate::list_tree;
use crate::request::{Query, Request};
use crate::signing::{PublicKey, Scope, Signed};
use crate::term::Term;
use crate::verdict::{Evidence, Outcome, Verdict};
use crate::verifier::Verifier;
use crate::write::{Kind, Operation, Value, Write};
use borsh::{BorshDeserialize, BorshSerialize};

const MAGIC: &[u8] = b"WEDGERCT";

pub const OTHER_CLOUD: Fault = Fault::Invalid("the receipt names another cloud's key");

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// `None` in format 1.
    pub issuer: Option<Issuer>,
    pub partition: String,
    pub claim: Claim,
}

/// What format 2 says of the cloud.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Issuer {
    /// It only tells a wrong key from a forgery. The verifier brings the key that it trusts.
    pub cloud: PublicKey,
    pub auditing: Option<Signed<Auditing>>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(clippy::large_enum_variant, reason = "receipts are handled one at a time")]
pub enum Claim {
    /// Consecutive operations of a write, from number `first`, are in a certified block.
    Write {
        placed: Placed,
        first: u32,
        operations: Vec<Operation>,
        path: Vec<Digest>,
        certified: BlockProof,
    },
    /// The answer to a get. `certified` is needed if the answer was in Phase I.
    Read {
        term: Signed<Term>,
        request: Request,
        answer: Answer,
        certified: Option<BlockProof>,
    },
    Conviction {
        term: Signed<Term>,
        verdict: Signed<Verdict>,
        evidence: Evidence,
    },
}

/// What a receipt proves. Times are the cloud's, and hold however the receipt was put together.
///
/// `audited` says that every block behind it had passed the cloud's audit. Without that, a lying
/// edge's block may yet be found void.
#[derive(Debug, PartialEq, Eq)]
pub enum Statement {
    /// `entries` are the operations from number `first` of a write of `total`. It is in `block`,
    /// which was certified at or before `time_ms`.
    Write { block: u64, entries: Vec<Entry>, first: u32, total: u64, time_ms: u64, audited: bool },
    /// In the log of `log_size` blocks, the key had this value, written in this block, or had none.
    /// That log holds all that was certified before `since_ms`, and was itself certified at or
    /// before `time_ms`. So the answer was current at some moment between the two.
    Read {
        key: Bytes,
        value: Option<(Bytes, u64)>,
        log_size: u64,
        since_ms: u64,
        time_ms: u64,
        audited: bool,
    },
    /// The edge lied. The evidence was judged again, so this does not rest on the cloud's word. It
    /// shows this many of the users' `values`.
    Conviction { verdict: Verdict, operator: String, values: usize },
}

impl Receipt {
    /// It ends in a checksum, since a claim has bytes that prove nothing, and a damaged key can
    /// be as absent as the right one.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (format, mut body) = match &self.issuer {
            None => (1u16, Vec::new()),
            Some(issuer) => (2, encode(issuer)),
        };
        encode_into(&(&self.partition, &self.claim), &mut body);
        [MAGIC, &format.to_le_bytes(), &body, &hash_parts(Domain::Receipt, &[&body]).0].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Checked<Self> {
        let mut rest = bytes.strip_prefix(MAGIC).ok_or(Fault::Invalid("this is not a receipt"))?;
        let format: u16 = take(&mut rest)?;
        if !matches!(format, 1 | 2) {
            return Err(Fault::Unsupported("the receipt's format is newer"));
        }
        let (mut body, checksum) = rest.split_last_chunk().unwrap_or((rest, &[0; 32]));
        ensure(hash_parts(Domain::Receipt, &[body]).0 == *checksum, "the receipt is damaged")?;
        let issuer = if format == 1 { None } else { Some(take(&mut body)?) };
        let (partition, claim) = decode(body)?;
        Ok(Self { issuer, partition, claim })
    }

    pub fn verify(&self, cloud: PublicKey) -> Checked<Statement> {
        let verifier = &mut Verifier::new(Scope::new(cloud, &self.partition)?);
        let audited_from = self.audited_from(verifier)?;
        let is_audited = |block| audited_from.is_some_and(|from| from <= block);
        match &self.claim {
            Claim::Write { placed, first, operations, path, certified } => {
                let block = placed.block();
                let tip = Tip::after(block, placed.header.digest(verifier.scope()));
                let time_ms = certified.verify_tip(verifier, tip)?.time_ms;
                placed.verify(verifier)?;
                let write = &placed.envelope.write.body;
                Ok(Statement::Write {
                    block,
                    entries: entries_of(write, *first, operations, path)?,
                    first: *first,
                    total: write.operations.count,
                    time_ms,
                    audited: is_audited(block),
                })
            }
            Claim::Read { term, request, answer, certified } => {
                let term = verifier.term(term)?;
                let proved = answer.verify(verifier, &term, request)?;
                let tip = proved.tip();
                let since_ms = proved.checkpoint.time_ms;
                let mut time_ms = since_ms;
                match certified {
                    Some(proof) => time_ms = time_ms.max(proof.verify_tip(verifier, tip)?.time_ms),
                    None => ensure(proved.promises.is_empty(), "the read is not certified")?,
                }
                let (Query::Get { key }, Content::Index(found)) = (&request.query, proved.content)
                else {
                    return Err(Fault::Invalid("the receipt is not for a get"));
                };
                ensure(found.lost.is_none(), "the read depends on a lost block")?;
                Ok(Statement::Read {
                    key: key.clone(),
                    value: found.changes.into_iter().find_map(|it| Some((it.value?, it.block))),
                    log_size: tip.size,
                    since_ms,
                    time_ms,
                    // What is in the levels was audited when it was merged, at the latest.
                    audited: answer.headers.iter().all(|header| is_audited(header.body.block)),
                })
            }
            Claim::Conviction { term, verdict, evidence } => {
                let (term, verdict) = (verifier.term(term)?, verifier.by_cloud(verdict)?);
                let convicts = (Outcome::Convicted, term.edge.key, Some(evidence.digest()));
                ensure(
                    (verdict.outcome, verdict.edge, verdict.evidence) == convicts,
                    "the verdict is about something else",
                )?;
                judge(verifier, &term, evidence)?;
                Ok(Statement::Conviction {
                    verdict: verdict.into_signed().body,
                    operator: term.edge.operator.clone(),
                    values: evidence.values(),
                })
            }
        }
    }

    fn audited_from(&self, verifier: &mut Verifier) -> Checked<Option<u64>> {
        let Some(issuer) = &self.issuer else { return Ok(None) };
        ensure(issuer.cloud == verifier.scope().cloud(), OTHER_CLOUD.reason())?;
        let Some(auditing) = &issuer.auditing else { return Ok(None) };
        Ok(Some(verifier.by_cloud(auditing)?.from_block))
    }
}

/// Checks that these are operations of `write`, from number `first`.
fn entries_of(
    write: &Write,
    first: u32,
    operations: &[Operation],
    path: &[Digest],
) -> Checked<Vec<Entry>> {
    ensure(!operations.is_empty(), "the receipt shows no operation")?;
    let leaves = operations.iter().map(|operation| operation.commitment().leaf());
    let leaves: Vec<_> = (u64::from(first)..).zip(leaves).collect();
    list_tree::verify(&write.operations, &leaves, path)?;
    let bare = |it: &Operation| it.kind != Kind::Delete || it.value == Value::default();
    ensure(operations.iter().all(bare), "a delete carries a value")?;
    let entry = |it: &Operation| Entry {
        kind: it.kind,
        key: it.key.clone(),
        value: it.value.bytes.clone(),
        author: write.session.client,
    };
    Ok(operations.iter().map(entry).collect())
}
