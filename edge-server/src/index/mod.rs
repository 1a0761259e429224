//! The LSMerkle index as the edge holds it, and the answers that it proves from it.

mod build;
pub mod conditions;
mod keys;
mod log;

pub use build::Builder;

use crate::block::Block;
use crate::storage::log::Log;
use crate::storage::run::Run;
use anyhow::Result;
use std::sync::Arc;
use wedge_protocol::answer::{Answer, Origin, Proof, Reply, Support};
use wedge_protocol::block::Tip;
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::request::{Query, Refusal, Request};
use wedge_protocol::search_tree::{Leaf, Position};
use wedge_protocol::signing::{Signed, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::write::Value;

/// About where one part of a scan, or of the log, stops growing.
#[derive(Clone, Copy)]
pub struct PartSize(usize);

impl PartSize {
    const MAX_BYTES: usize = 2 << 20;

    /// A few seconds' worth, for a link that [carries](wedge_server_kit::machine::Event::Carries)
    /// this much.
    pub fn for_link(carried_bytes: usize) -> Self {
        Self((4 * carried_bytes).min(Self::MAX_BYTES))
    }

    pub fn bytes(self) -> usize {
        self.0
    }
}

/// For a link of which nothing is known, as under version 1. A slow one can still carry it in time.
impl Default for PartSize {
    fn default() -> Self {
        Self(256 << 10)
    }
}

/// One state of the partition. It never changes, so reads run beside writes and merges.
#[derive(Clone)]
pub struct View {
    pub term: Arc<Verified<Term>>,
    pub checkpoint: Signed<Checkpoint>,
    /// The unmerged blocks, oldest first.
    pub level_0: Vec<Arc<Block>>,
    /// The run of each of the checkpoint's levels, unless it is empty.
    pub levels: Vec<Option<Arc<Run>>>,
    pub log: Arc<Log>,
}

impl View {
    pub fn tip(&self) -> Tip {
        self.level_0.last().map_or(self.checkpoint.body.tip(), |block| block.tip)
    }

    pub fn unmerged(&self, block: u64) -> Option<&Arc<Block>> {
        self.level_0.get(block.checked_sub(self.checkpoint.body.merged())? as usize)
    }

    pub fn reply(&self, request: &Request) -> Reply {
        self.reply_within(request, PartSize::default())
    }

    /// Data that fails its check is never vouched for: the request is refused.
    pub fn reply_within(&self, request: &Request, size: PartSize) -> Reply {
        self.try_reply(request, size).unwrap_or_else(|error| {
            tracing::error!("cannot answer a read: {error:#}");
            Err(Refusal::Storage)
        })
    }

    fn try_reply(&self, request: &Request, size: PartSize) -> Result<Reply> {
        let (floor, tip) = (request.floor, self.tip());
        if request.term != self.term.number {
            return Ok(Err(Refusal::NotServing));
        } else if !request.query.is_valid() {
            return Ok(Err(Refusal::Invalid));
        } else if request.query.is_pinned() && floor != tip {
            return Ok(Err(Refusal::Unpinned));
        } else if floor.size > tip.size || !self.log.holds(floor)? {
            return Ok(Err(Refusal::UnknownFloor));
        }
        let level_0 = || self.level_0.iter().map(|block| block.header.clone()).collect();
        let (headers, proof) = match &request.query {
            Query::Get { key } => {
                (level_0(), Proof::Index(self.get(std::slice::from_ref(key), size)?))
            }
            Query::GetMany { keys, .. } => (level_0(), Proof::Index(self.get(keys, size)?)),
            Query::Scan { range, limit, .. } => {
                (level_0(), Proof::Index(self.scan(range, *limit, size)?))
            }
            Query::Blocks { from, limit } => self.blocks(*from, *limit, None, size)?,
            Query::Changes { from, limit, range } => {
                self.blocks(*from, *limit, Some(range), size)?
            }
        };
        Ok(Ok(Answer { checkpoint: self.checkpoint.clone(), headers, proof }))
    }

    /// For leaves in key order, each with its block if it is handed out from that block's page.
    fn support(&self, hits: &[(Leaf, Option<&Block>)]) -> Result<Support> {
        let values = hits.iter().filter_map(|hit| self.value_of(&hit.0).transpose());
        Ok(Support { values: values.collect::<Result<_>>()?, origins: origins(hits) })
    }

    /// `None` for a tombstone, and for a value that is lost.
    fn value_of(&self, leaf: &Leaf) -> Result<Option<Value>> {
        let has_value = leaf.value.is_some() && !self.term.is_lost(leaf.position.block);
        has_value.then(|| self.log.value(leaf)).transpose()
    }
}

fn origins(hits: &[(Leaf, Option<&Block>)]) -> Vec<Origin> {
    let mut claims: Vec<_> = hits.iter().filter_map(|hit| Some((hit.0.position, hit.1?))).collect();
    claims.sort_unstable_by_key(|claim| claim.0);
    let writes = claims.chunk_by(|a, b| a.0.is_in_write_of(b.0));
    let origin = |claims: &[(Position, &Block)]| {
        let operations: Vec<u64> = claims.iter().map(|claim| claim.0.operation.into()).collect();
        let (position, block) = claims[0];
        Origin::prove(&block.outlines, &block.tree, position.write as usize, &operations)
    };
    writes.map(origin).collect()
}
