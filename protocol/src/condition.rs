//! Conditions: whether a write commits or aborts, at its place in the log.
//!
//! A key's version is the salted hash of its value, or [`Digest::ZERO`] while it has none. So the
//! edge, the cloud and the judge all reach the outcome from leaves alone, with the code here.

use crate::block::all_leaves;
use crate::codec::Bytes;
use crate::hash::{Digest, Domain, hash};
use crate::level::{Latest, PAGE_LEAVES, Source};
use crate::request::KeyRange;
use crate::search_tree::Leaf;
use crate::write::{Commitment, Kind, Outline};

/// Of one write.
pub const MAX_CONDITIONS: usize = 2000;
pub const MAX_RANGES: usize = 100;
/// A write whose ranges hold more live keys than this, together, aborts.
pub const MAX_RANGE_KEYS: usize = 1000;

/// What a range's condition names: its live keys in order, each with its version.
pub fn range_hash(live: &[(Bytes, Digest)]) -> Digest {
    hash(Domain::Range, live)
}

/// The pages and levels before a block.
pub trait Index {
    type Error;

    fn trees(&self) -> usize;

    /// The leaves within `range` of tree number `at`, counting from the newest.
    fn source<'a>(&'a self, at: usize, range: &'a KeyRange) -> Source<'a, Self::Error>;
}

/// The part of `sorted` that lies within `range`.
pub fn within<'a>(sorted: &'a [Leaf], range: &KeyRange) -> &'a [Leaf] {
    let rest = &sorted[sorted.partition_point(|leaf| leaf.key < range.from)..];
    &rest[..rest.partition_point(|leaf| range.selection().contains(&leaf.key))]
}

/// For a tree that is held in memory.
pub fn source_within<'a, E>(sorted: &'a [Leaf], range: &KeyRange) -> Source<'a, E> {
    let mut runs = within(sorted, range).chunks(PAGE_LEAVES);
    Box::new(move || Ok(runs.next().unwrap_or_default().to_vec()))
}

/// Decides the writes of one block. Ask about them in order: each sees those before it that are
/// not marked as aborted.
pub struct Referee<'a, I> {
    index: &'a I,
    /// Of every put and delete in the block: by key, and then newest first.
    leaves: Vec<Leaf>,
}

impl<'a, I: Index> Referee<'a, I> {
    pub fn new(index: &'a I, block: u64, writes: &[Outline]) -> Self {
        let mut numbered = (0..).zip(writes).map(|(at, write)| (at, &write.operations[..]));
        let mut leaves = all_leaves(block, &mut numbered);
        crate::level::sort_newest_first(&mut leaves);
        Self { index, leaves }
    }

    /// Whether write number `at` must abort.
    pub fn aborts(&self, writes: &[Outline], at: usize) -> Result<bool, I::Error> {
        if writes[at].envelope.write.body.is_cancelled() {
            return Ok(true);
        }
        let mut room = MAX_RANGE_KEYS;
        for Commitment { kind, key, value, .. } in &writes[at].operations {
            let holds = match kind {
                Kind::Add | Kind::Put | Kind::Delete | Kind::Erase | Kind::Forgotten => true,
                Kind::Check => self.version(key, &writes[..at])? == *value,
                Kind::CheckRange => {
                    let Some(range) = KeyRange::of_check(key) else { return Ok(true) };
                    let Some(live) = self.live(&range, &writes[..at], room)? else {
                        return Ok(true);
                    };
                    room -= live.len();
                    range_hash(&live) == *value
                }
            };
            if !holds {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The latest leaf of each key in `range` among the `earlier` writes of the block.
    fn written(&self, range: &KeyRange, earlier: &[Outline]) -> Vec<Leaf> {
        let mut latest: Vec<Leaf> = Vec::new();
        for leaf in within(&self.leaves, range) {
            let write = earlier.get(leaf.position.write as usize);
            let counts = write.is_some_and(|write| !write.envelope.aborted);
            if counts && latest.last().is_none_or(|last| last.key != leaf.key) {
                latest.push(leaf.clone());
            }
        }
        latest
    }

    fn version(&self, key: &[u8], earlier: &[Outline]) -> Result<Digest, I::Error> {
        let range = KeyRange::only(key);
        let mut found = self.written(&range, earlier).pop();
        let mut trees = 0..self.index.trees();
        while found.is_none()
            && let Some(at) = trees.next()
        {
            found = self.index.source(at, &range)()?.pop();
        }
        Ok(found.and_then(|leaf| leaf.value).unwrap_or(Digest::ZERO))
    }

    /// `None` if there are more than `room`.
    fn live(
        &self,
        range: &KeyRange,
        earlier: &[Outline],
        room: usize,
    ) -> Result<Option<Vec<(Bytes, Digest)>>, I::Error> {
        let mut sources = vec![crate::level::source_of(self.written(range, earlier))];
        sources.extend((0..self.index.trees()).map(|at| self.index.source(at, range)));
        let mut latest = Latest::of(sources)?;
        let mut live = Vec::new();
        while let Some(leaf) = latest.next_leaf()? {
            live.extend(leaf.value.map(|version| (leaf.key, version)));
            if live.len() > room {
                return Ok(None);
            }
        }
        Ok(Some(live))
    }
}
