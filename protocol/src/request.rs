//! What a client asks to read, and how an edge says no.

use crate::block::Tip;
use crate::codec::Bytes;
use crate::search_tree::Selection;
use crate::term::{MAX_KEY_BYTES, TermNumber};
use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Request {
    pub term: TermNumber,
    /// The newest log that the client has seen. The answer may not be from before it.
    pub floor: Tip,
    pub query: Query,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Query {
    Get {
        key: Bytes,
    },
    /// The first part of `range`. With `pinned`, from the log exactly as it was at the floor.
    Scan {
        range: KeyRange,
        limit: u16,
        pinned: bool,
    },
    /// Whole blocks, starting at `from`.
    Blocks {
        from: u64,
        limit: u16,
    },
    /// What each block, starting at `from`, changed within `range`.
    Changes {
        from: u64,
        limit: u16,
        range: KeyRange,
    },
}

impl Query {
    /// The most leaves or blocks that one request asks for.
    pub const MAX_LIMIT: u16 = 1024;

    /// Whether an honest edge can answer it.
    pub fn is_valid(&self) -> bool {
        let counts = |limit: &u16| (1..=Self::MAX_LIMIT).contains(limit);
        match self {
            Self::Get { key } => key.len() <= MAX_KEY_BYTES,
            Self::Blocks { limit, .. } => counts(limit),
            Self::Scan { range, limit, .. } | Self::Changes { range, limit, .. } => {
                counts(limit) && range.is_valid()
            }
        }
    }

    /// The first block that a query of the log asks for.
    pub fn first_block(&self) -> Option<u64> {
        match self {
            Self::Blocks { from, .. } | Self::Changes { from, .. } => Some(*from),
            Self::Get { .. } | Self::Scan { .. } => None,
        }
    }
}

/// The keys from `from`, up to and without `until`.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct KeyRange {
    pub from: Bytes,
    pub until: Option<Bytes>,
}

impl KeyRange {
    pub fn selection(&self) -> Selection<'_> {
        Selection::Range(&self.from, self.until.as_deref())
    }

    fn is_valid(&self) -> bool {
        let fits = |key: &Bytes| key.len() <= MAX_KEY_BYTES;
        fits(&self.from) && self.until.as_ref().is_none_or(fits)
    }
}

/// Why an edge will not serve a request or take a write. It is signed, and proves no lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Refusal {
    /// The request or write breaks a rule of the protocol.
    Invalid,
    TooLarge,
    /// The client may not write.
    ReadOnly,
    /// The edge does not serve this term, or not yet.
    NotServing,
    /// The client is over its rate, or the edge is overloaded. Trying again later can work.
    Busy,
    /// Too much is waiting for the cloud.
    Backlog,
    /// The edge's disk is full or failing.
    Storage,
    /// The floor is not in the edge's log.
    UnknownFloor,
    /// The edge no longer holds the state that a scan was pinned to.
    Unpinned,
    /// The write's range does not hold the next block.
    OutOfRange,
    /// The write's sequence number is neither the next one nor that of the same write.
    OutOfSequence,
}
