//! What the client tells the app. `ts/engine.ts` has the same shapes.

use crate::call::CallId;
use crate::error::Error;
use serde::Serialize;
use serde_bytes::ByteBuf;
use wedge_protocol::answer::{Change, Entry};
use wedge_protocol::codec::Bytes;
use wedge_protocol::verdict::Verdict;
use wedge_protocol::write::{Kind, Operation};

/// Stands for a header that a read relied on, until [`Event::Settled`].
pub type Ticket = u64;

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Event {
    /// The client has started, online or from stored state, or has failed to.
    Started {
        error: Option<Error>,
    },
    /// Answer with `Client::give_token`.
    NeedToken,
    Store {
        key: String,
        value: Option<ByteBuf>,
    },
    /// What has been stored so far must outlast a loss of power.
    Flush,
    /// Read the outbox's records, and answer with `Client::looked`. If `locked`, first take the
    /// outbox's lock. Then store what follows, release the lock, and call `Client::unlocked`.
    Look {
        locked: bool,
    },
    Status {
        status: Status,
    },
    Dispute {
        kind: &'static str,
        reason: String,
        block: Option<u64>,
    },
    Verdict {
        verdict: VerdictInfo,
    },
    Failed {
        call: CallId,
        error: Error,
    },
    /// Phase I. It comes again, with another block, if a new term takes the write.
    Promised {
        call: CallId,
        block: u64,
    },
    /// Phase II. `material` is what `receipts::of_write` needs.
    Certified {
        call: CallId,
        material: ByteBuf,
    },
    /// A promised write is not certified, and will not be while the edge is suspended or convicted.
    Stalled {
        call: CallId,
    },
    /// A write that `Client::list_outbox` showed has reached Phase II, or never will.
    Left {
        id: String,
        error: Option<Error>,
    },
    Discarded {
        call: CallId,
    },
    /// `material` is what `receipts::of_read` needs.
    Got {
        call: CallId,
        value: Option<ByteBuf>,
        block: Option<u64>,
        ticket: Option<Ticket>,
        age_ms: f64,
        proof_bytes: usize,
        material: ByteBuf,
    },
    Scanned {
        call: CallId,
        entries: Vec<Item>,
        stop: Option<ByteBuf>,
        cursor: ByteBuf,
        ticket: Option<Ticket>,
    },
    Blocks {
        call: CallId,
        blocks: Vec<BlockInfo>,
        cursor: ByteBuf,
    },
    Head {
        call: CallId,
        cursor: ByteBuf,
    },
    /// With a block proof, or with why there will be none. With neither, as [`Event::Stalled`].
    Settled {
        ticket: Ticket,
        proof: Option<ByteBuf>,
        error: Option<Error>,
    },
    Conviction {
        call: CallId,
        receipt: ByteBuf,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub state: State,
    pub edge_connected: bool,
    pub cloud_connected: bool,
    pub pending_writes: usize,
    pub uncertified_writes: usize,
    pub term: u32,
    pub has_standby: bool,
    /// Why the state is what it is, or why writes wait, if that is known.
    pub cause: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Connected,
    Offline,
    CloudAway,
    Handover,
    Suspended,
    Convicted,
    Unauthorized,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct VerdictInfo {
    pub outcome: &'static str,
    pub reason: String,
    pub serial: u64,
    pub term: u32,
    pub edge: String,
    pub time_ms: u64,
}

impl From<&Verdict> for VerdictInfo {
    fn from(verdict: &Verdict) -> Self {
        let Verdict { serial, term, edge, outcome, ref reason, time_ms, .. } = *verdict;
        Self {
            outcome: outcome.name(),
            reason: reason.clone(),
            serial,
            term: term.0,
            edge: edge.to_string(),
            time_ms,
        }
    }
}

#[derive(Debug, Serialize)]
pub struct BlockInfo {
    pub block: u64,
    pub entries: Vec<Item>,
    pub ticket: Option<Ticket>,
}

/// A write in the outbox.
#[derive(Debug, Serialize)]
pub struct Listed {
    pub id: String,
    pub state: &'static str,
    pub operations: Vec<Item>,
}

/// An entry of a block, a change, or a result of a scan.
#[derive(Debug, Serialize)]
pub struct Item {
    #[serde(rename = "type")]
    pub kind: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<ByteBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<ByteBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub author: Option<String>,
}

pub fn buffer(bytes: Bytes) -> ByteBuf {
    bytes.into_vec().into()
}

impl Item {
    fn new(kind: Kind, key: Bytes, value: Bytes, author: Option<String>) -> Self {
        let (kind, key, value) = match kind {
            Kind::Add => ("add", None, Some(value)),
            Kind::Put => ("put", Some(key), Some(value)),
            Kind::Delete => ("delete", Some(key), None),
        };
        Self { kind, key: key.map(buffer), value: value.map(buffer), author }
    }
}

impl From<Entry> for Item {
    fn from(Entry { kind, key, value, author }: Entry) -> Self {
        Self::new(kind, key, value, Some(author.to_string()))
    }
}

impl From<&Operation> for Item {
    fn from(Operation { kind, key, value }: &Operation) -> Self {
        Self::new(*kind, key.clone(), value.bytes.clone(), None)
    }
}

impl From<Change> for Item {
    fn from(Change { key, value, .. }: Change) -> Self {
        let kind = if value.is_some() { "put" } else { "delete" };
        Self { kind, key: Some(buffer(key)), value: value.map(buffer), author: None }
    }
}
