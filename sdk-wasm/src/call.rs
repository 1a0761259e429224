//! What an app asks of the client.

use crate::client::Bookmark;
use borsh::{BorshDeserialize, BorshSerialize};
use wedge_protocol::block::Tip;
use wedge_protocol::codec::Bytes;
use wedge_protocol::request::KeyRange;
use wedge_protocol::term::TermNumber;
use wedge_protocol::write::Kind;

/// Chosen by the caller, and named in the events that answer the call.
pub type CallId = u64;

/// An operation before it is salted.
#[derive(Clone, Debug, BorshDeserialize)]
pub struct Edit {
    pub kind: Kind,
    pub key: Bytes,
    pub value: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Reserve {
    BestEffort,
    Mandatory,
}

#[derive(Clone, Debug)]
pub enum Question {
    Get {
        key: Bytes,
    },
    /// The first of `keys`, which must rise. With `pinned`, from the state of an earlier answer.
    GetMany {
        keys: Vec<Bytes>,
        pinned: Option<Cursor>,
    },
    /// Who last wrote `key` in the last block of `certified`.
    Origin {
        key: Bytes,
        certified: Tip,
    },
    /// One part of a scan. Later parts come from the state of the first.
    Scan {
        range: KeyRange,
        limit: u16,
        pinned: Option<Cursor>,
    },
    Block(u64),
    /// Where a watch starts that is to miss nothing from this call on. The edge is asked for `key`,
    /// which may be any that the client may read.
    Head {
        key: Bytes,
    },
    /// The next blocks, whole or as their changes to `range`, once there are any.
    Follow {
        from: u64,
        after: Option<Bookmark>,
        range: Option<KeyRange>,
    },
}

impl Question {
    /// The state that it must be answered from, if an earlier answer has fixed one.
    pub fn pinned(&self) -> Option<Cursor> {
        match self {
            Self::GetMany { pinned, .. } | Self::Scan { pinned, .. } => *pinned,
            _ => None,
        }
    }
}

/// A state that further reads can be answered from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Cursor {
    pub term: TermNumber,
    pub tip: Tip,
}
