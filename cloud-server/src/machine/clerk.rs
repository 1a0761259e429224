//! Looks things up in the store, so that the machine never waits for it.

use super::directory::{Reading, Update};
use super::judging::{Brief, Wanted};
use super::summons::Filer;
use crate::directory::Enrolled;
use crate::proofs::{base_part, prove};
use crate::record::Entry;
use crate::runs::Place;
use crate::store::Store;
use crate::tokens::Grant;
use anyhow::Result;
use std::collections::VecDeque;
use wedge_protocol::answer::Reply;
use wedge_protocol::block::Header;
use wedge_protocol::certificate::{Role, TokenSecret};
use wedge_protocol::checkpoint::{BlockProof, Checkpoint, Nonce};
use wedge_protocol::codec::{Bytes, Span, encode};
use wedge_protocol::handshake::{Denial, DenialCode};
use wedge_protocol::receipt::{Claim, Receipt};
use wedge_protocol::signing::{PublicKey, Signature, Signed};
use wedge_protocol::term::Loss;
use wedge_protocol::verdict::{Dispute, Evidence};
use wedge_protocol::wire::{CloudToClient, CloudToEdge, Id};
use wedge_protocol::write::Session;
use wedge_server_kit::machine::Link;

/// Of the lookups that wait, and the messages that they hold.
const QUEUE_BYTES: usize = 64 << 20;
/// What a lookup costs beside its message.
const LOOKUP_BYTES: usize = 4 << 10;
const JOB_LOOKUPS: usize = 64;

/// [`ask`](Self::ask) it, run each [`next`](Self::next) errand in a job, and say when that is
/// [`done`](Self::done). One errand runs at a time, so findings come in the order of their lookups.
#[derive(Default)]
pub struct Clerk {
    queue: VecDeque<Queued>,
    queued_bytes: usize,
    busy: bool,
}

struct Queued {
    lookup: Lookup,
    bytes: usize,
}

pub enum Lookup {
    Directory(Reading),
    Edge(EdgeLogin),
    Token { link: Link, client: PublicKey, secret: TokenSecret },
    Proof { link: Link, blocks: Vec<u64> },
    Headers { link: Link, span: Span },
    Chunk { link: Link, place: Place, of: ChunkOf, number: u32 },
    Moment { link: Link, nonce: Nonce, time_ms: u64 },
    Horizon { time_ms: u64 },
    Base { link: Link, horizon: u64, after: Option<Session> },
    Digests { link: Link, blocks: Vec<u64> },
    Entries { link: Link, blocks: Vec<u64> },
    Receipt { link: Link, id: Id, serial: u64, role: Role },
    Brief { matter: Box<Matter>, wanted: Wanted },
}

pub enum ChunkOf {
    Level(Span),
    Run(Span),
}

pub enum Finding {
    Directory(Update),
    Edge {
        login: EdgeLogin,
        enrolled: Vec<Enrolled>,
    },
    Token {
        link: Link,
        client: PublicKey,
        grant: Result<Grant, &'static str>,
    },
    /// Of those blocks that are certified.
    Entries {
        link: Link,
        entries: Vec<Entry>,
    },
    Moment {
        link: Link,
        nonce: Nonce,
        time_ms: u64,
        size: Option<u64>,
    },
    /// How many blocks were certified at the time, if that is known.
    Horizon(Option<u64>),
    /// Nothing is left to do but send it.
    Reply {
        link: Link,
        message: Vec<u8>,
    },
    Brief {
        matter: Box<Matter>,
        brief: Box<Brief>,
    },
}

pub struct EdgeLogin {
    pub link: Link,
    pub key: PublicKey,
    pub observer: bool,
}

/// A message that may be about archived blocks.
pub enum Matter {
    Dispute { filer: Option<Filer>, dispute: Dispute },
    Header { link: Link, header: Signed<Header> },
    Reply { id: Id, reply: Reply, signature: Signature },
}

/// How the partition stands when an errand starts. The store has all of it by the time that runs.
pub struct Situation {
    pub checkpoint: Option<Signed<Checkpoint>>,
    pub certified: u64,
    pub lost: Vec<Loss>,
    /// For tokens.
    pub host_ms: u64,
}

pub struct Errand(Vec<Lookup>);

impl Clerk {
    pub fn has_room(&self) -> bool {
        self.queued_bytes < QUEUE_BYTES
    }

    /// For what a peer asks, see that the clerk [`has_room`](Self::has_room) first.
    pub fn ask(&mut self, lookup: Lookup, message_bytes: usize) {
        let bytes = message_bytes + LOOKUP_BYTES;
        self.queued_bytes += bytes;
        self.queue.push_back(Queued { lookup, bytes });
    }

    pub fn next(&mut self) -> Option<Errand> {
        if self.busy || self.queue.is_empty() {
            return None;
        }
        self.busy = true;
        let mut lookups = Vec::new();
        for queued in self.queue.drain(..self.queue.len().min(JOB_LOOKUPS)) {
            self.queued_bytes -= queued.bytes;
            lookups.push(queued.lookup);
        }
        Some(Errand(lookups))
    }

    pub fn done(&mut self) {
        self.busy = false;
    }
}

impl Errand {
    pub fn run(self, store: &dyn Store, situation: &Situation) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        for lookup in self.0 {
            findings.extend(lookup.run(store, situation)?);
        }
        Ok(findings)
    }
}

impl Lookup {
    fn run(self, store: &dyn Store, situation: &Situation) -> Result<Option<Finding>> {
        let checkpoint = situation.checkpoint.clone();
        Ok(Some(match self {
            Self::Directory(reading) => Finding::Directory(reading.run(store)?),
            Self::Edge(login) => Finding::Edge { login, enrolled: store.edges()? },
            Self::Token { link, client, secret } => {
                Finding::Token { link, client, grant: store.grant(&secret, situation.host_ms)? }
            }
            Self::Proof { link, blocks } => {
                let Some(checkpoint) = checkpoint else { return Ok(None) };
                let proof = prove(store, checkpoint, &blocks)?;
                Finding::Reply { link, message: encode(&CloudToClient::Proved(proof)) }
            }
            Self::Headers { link, span } => {
                let Some(checkpoint) = checkpoint else { return Ok(None) };
                Finding::Reply { link, message: encode(&headers(store, checkpoint, span)?) }
            }
            Self::Chunk { link, place, of, number } => {
                // A merge that was published since may have removed it. The edge then asks again.
                let message = match (place.chunk(store, number), of) {
                    (Ok(leaves), ChunkOf::Level(of)) => {
                        encode(&CloudToEdge::Level(of, number, leaves))
                    }
                    (Ok(leaves), ChunkOf::Run(of)) => encode(&CloudToEdge::Run(of, number, leaves)),
                    (Err(error), _) => chunk_is_gone(&error),
                };
                Finding::Reply { link, message }
            }
            Self::Moment { link, nonce, time_ms } => {
                let size = size_at(store, situation.certified, time_ms)?;
                Finding::Moment { link, nonce, time_ms, size }
            }
            Self::Horizon { time_ms } => {
                Finding::Horizon(size_at(store, situation.certified, time_ms)?)
            }
            Self::Base { horizon, .. } if !(1..=situation.certified).contains(&horizon) => {
                return Ok(None);
            }
            Self::Base { link, horizon, after } => {
                let part = base_part(store, horizon, after)?;
                Finding::Reply { link, message: encode(&CloudToEdge::Base(Box::new(part))) }
            }
            Self::Digests { link, blocks } => {
                let brief = brief(store, situation, Wanted { blocks, ..Wanted::default() })?;
                let digests = brief.entries.iter().map(|it| (it.header.body.block, it.digest));
                Finding::Reply { link, message: encode(&CloudToEdge::Digests(digests.collect())) }
            }
            Self::Entries { link, blocks } => {
                let entries =
                    brief(store, situation, Wanted { blocks, ..Wanted::default() })?.entries;
                Finding::Entries { link, entries }
            }
            Self::Receipt { link, id, serial, role } => {
                let receipt = store.conviction_receipt(serial)?;
                let receipt = receipt.filter(|it| may_see(&role, it)).map(Bytes::from);
                Finding::Reply { link, message: encode(&CloudToClient::Conviction(id, receipt)) }
            }
            Self::Brief { matter, wanted } => {
                Finding::Brief { matter, brief: Box::new(brief(store, situation, wanted)?) }
            }
        }))
    }
}

/// Evidence can hold values: those that the request behind it asked for.
fn may_see(role: &Role, receipt: &[u8]) -> bool {
    if role.grants().is_none() {
        return true;
    }
    match Receipt::from_bytes(receipt).map(|receipt| receipt.claim) {
        Ok(Claim::Conviction { term, evidence, .. }) => match &evidence {
            Evidence::BadAnswer { request, .. } if !evidence.values().is_empty() => {
                role.may_ask(&request.query, &term.body)
            }
            _ => true,
        },
        _ => false,
    }
}

fn chunk_is_gone(error: &anyhow::Error) -> Vec<u8> {
    tracing::warn!("cannot send a chunk: {error:#}");
    Denial::new(DenialCode::Unavailable, "those keys cannot be read now").to_bytes()
}

/// How many of the `certified` blocks were so at `time_ms`. Their times never fall, and those that
/// have none come first.
fn size_at(store: &dyn Store, certified: u64, time_ms: u64) -> Result<Option<u64>> {
    let (mut low, mut high) = (0, certified);
    let mut is_known = true;
    while low < high {
        let middle = low.midpoint(high);
        let certified_ms = store.entry(middle)?.time_ms;
        if certified_ms <= Some(time_ms) {
            low = middle + 1;
            is_known = certified_ms.is_some();
        } else {
            high = middle;
        }
    }
    Ok(is_known.then_some(low))
}

fn headers(store: &dyn Store, checkpoint: Signed<Checkpoint>, span: Span) -> Result<CloudToEdge> {
    let end = span.end.min(checkpoint.body.log.count);
    let blocks = (span.start..end).take(BlockProof::MAX_BLOCKS);
    let headers = blocks.map(|block| Ok(store.entry(block)?.header)).collect::<Result<Vec<_>>>()?;
    let last = headers.last().map(|last| last.body.block);
    Ok(CloudToEdge::Headers(headers, prove(store, checkpoint, last.as_slice())?))
}

fn brief(store: &dyn Store, situation: &Situation, wanted: Wanted) -> Result<Brief> {
    let mut brief = Brief::default();
    for block in wanted.blocks.into_iter().filter(|block| *block < situation.certified) {
        brief.entries.push(store.entry(block)?);
    }
    if let (Some(block), Some(checkpoint)) = (wanted.inherited, &situation.checkpoint) {
        brief.inherited = Some(prove(store, checkpoint.clone(), &[block])?);
    }
    if let Some(session) = wanted.session {
        let last = store.last_write(&session)?;
        brief.last_write = last.filter(|last| !Loss::covers(&situation.lost, last.block()));
    }
    Ok(brief)
}

#[cfg(test)]
mod tests {
    use super::super::fixture::*;
    use super::*;

    fn receipt(number: u64) -> Lookup {
        Lookup::Receipt { link: Link(number), id: 0, serial: 1, role: Role::Read }
    }

    #[test]
    fn findings_come_in_order_from_one_errand_at_a_time() {
        let situation = Situation { checkpoint: None, certified: 0, lost: vec![], host_ms: 0 };
        let store = store();
        let mut clerk = Clerk::default();
        for number in 0..100 {
            clerk.ask(receipt(number), 0);
        }
        let mut answered = Vec::new();
        while let Some(errand) = clerk.next() {
            assert!(clerk.next().is_none());
            for finding in errand.run(&store, &situation).unwrap() {
                let Finding::Reply { link, .. } = finding else { panic!() };
                answered.push(link.0);
            }
            clerk.done();
        }
        assert!(answered.into_iter().eq(0..100));
    }

    #[test]
    fn large_messages_use_up_the_room() {
        let mut clerk = Clerk::default();
        clerk.ask(receipt(0), QUEUE_BYTES);
        assert!(!clerk.has_room());
        clerk.next();
        assert!(clerk.has_room());
    }
}
