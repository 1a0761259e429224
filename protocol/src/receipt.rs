//! Receipts: files that anyone can check offline, with only the cloud's public key.

use crate::answer::{Answer, Content, Entry};
use crate::block::{Placed, Tip};
use crate::checkpoint::BlockProof;
use crate::codec::{Bytes, decode, encode};
use crate::fault::{Checked, Fault, ensure};
use crate::hash::{Digest, Domain, hash_parts};
use crate::judge::judge;
use crate::list_tree;
use crate::request::{Query, Request};
use crate::signing::{PublicKey, Scope, Signed};
use crate::term::Term;
use crate::verdict::{Evidence, Outcome, Verdict};
use crate::verifier::Verifier;
use crate::write::{Kind, Operation, Value};
use borsh::{BorshDeserialize, BorshSerialize};

const MAGIC: &[u8] = b"WEDGERCT";
const VERSION: &[u8] = &1u16.to_le_bytes();

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Receipt {
    pub partition: String,
    pub claim: Claim,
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

/// What a receipt proves. Times are the cloud's.
#[derive(Debug, PartialEq, Eq)]
pub enum Statement {
    /// These entries were in `block` by `time_ms`.
    Write { block: u64, entries: Vec<Entry>, time_ms: u64 },
    /// In the log of `log_size` blocks, which held all that was certified by `time_ms`, the key had
    /// this value, written in this block, or had none.
    Read { key: Bytes, value: Option<(Bytes, u64)>, log_size: u64, time_ms: u64 },
    /// The edge lied. The evidence was judged again, so this does not rest on the cloud's word.
    Conviction { verdict: Verdict, operator: String },
}

impl Receipt {
    /// It ends in a checksum, since a claim has bytes that prove nothing, and a damaged key can
    /// be as absent as the right one.
    pub fn to_bytes(&self) -> Vec<u8> {
        let body = encode(self);
        [MAGIC, VERSION, &body, &hash_parts(Domain::Receipt, &[&body]).0].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Checked<Self> {
        let rest = bytes.strip_prefix(MAGIC).ok_or(Fault::Invalid("this is not a receipt"))?;
        let rest = rest
            .strip_prefix(VERSION)
            .ok_or(Fault::Unsupported("the receipt's format is newer"))?;
        let (body, checksum) = rest.split_last_chunk().unwrap_or((rest, &[0; 32]));
        ensure(hash_parts(Domain::Receipt, &[body]).0 == *checksum, "the receipt is damaged")?;
        decode(body)
    }

    pub fn verify(&self, cloud: PublicKey) -> Checked<Statement> {
        let verifier = &mut Verifier::new(Scope::new(cloud, &self.partition)?);
        match &self.claim {
            Claim::Write { placed, first, operations, path, certified } => {
                let block = placed.block();
                let tip = Tip::after(block, placed.header.digest(verifier.scope()));
                let time_ms = certified.verify_tip(verifier, tip)?.time_ms;
                placed.verify(verifier)?;
                let write = &placed.envelope.write.body;
                let leaves = operations.iter().map(|operation| operation.commitment().leaf());
                let leaves: Vec<_> = (u64::from(*first)..).zip(leaves).collect();
                list_tree::verify(&write.operations, &leaves, path)?;
                let bare = |it: &Operation| it.kind != Kind::Delete || it.value == Value::default();
                ensure(operations.iter().all(bare), "a delete carries a value")?;
                let entry = |it: &Operation| Entry {
                    kind: it.kind,
                    key: it.key.clone(),
                    value: it.value.bytes.clone(),
                    author: write.session.client,
                };
                Ok(Statement::Write {
                    block,
                    entries: operations.iter().map(entry).collect(),
                    time_ms,
                })
            }
            Claim::Read { term, request, answer, certified } => {
                let term = verifier.term(term)?;
                let proved = answer.verify(verifier, &term, request)?;
                let tip = proved.tip();
                match certified {
                    Some(proof) => drop(proof.verify_tip(verifier, tip)?),
                    None => ensure(proved.promises.is_empty(), "the read is not certified")?,
                }
                let (Query::Get { key }, Content::Index(found)) = (&request.query, proved.content)
                else {
                    return Err(Fault::Invalid("the receipt is not for a get"));
                };
                ensure(found.lost.is_none(), "the read depends on a lost block")?;
                let value = found.changes.into_iter().find_map(|it| Some((it.value?, it.block)));
                let time_ms = proved.checkpoint.time_ms;
                Ok(Statement::Read { key: key.clone(), value, log_size: tip.size, time_ms })
            }
            Claim::Conviction { term, verdict, evidence } => {
                let (term, verdict) = (verifier.term(term)?, verifier.by_cloud(verdict)?);
                let convicts = (Outcome::Convicted, term.edge.key, Some(evidence.digest()));
                ensure(
                    (verdict.outcome, verdict.edge, verdict.evidence) == convicts,
                    "the verdict is about something else",
                )?;
                judge(verifier, &term, evidence)?;
                let operator = term.edge.operator.clone();
                Ok(Statement::Conviction { verdict: verdict.into_signed().body, operator })
            }
        }
    }
}
