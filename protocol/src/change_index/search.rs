//! Which versions a query wants, and so which runs and subtrees its proof must open.
//!
//! The prover and the verifier both steer by this, so they cannot disagree about what may be left out.

use super::VersionRun;
use super::tree::{Bounds, Cut};
use crate::search_tree::{Leaf, Position, Selection};
use crate::sort::sort_by;

/// The versions of `keys` from position `since` on, and before `before`.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub keys: Selection<'a>,
    pub since: Position,
    pub before: Position,
    /// Of each key, only the newest of those.
    pub newest_only: bool,
}

/// What a search of the runs has come to.
pub struct Searched {
    /// By key, and then newest first.
    pub leaves: Vec<Leaf>,
    /// How many of the oldest runs it had no need of.
    pub skipped_runs: usize,
    /// It needed a run from before the first that it was given.
    pub lacks_runs: bool,
    /// Some leaf had a wanted key, whatever its position.
    pub has_met_key: bool,
}

impl<'a> Wanted<'a> {
    /// The state after `size` blocks.
    pub fn as_of(keys: Selection<'a>, size: u64) -> Self {
        let (since, before) = (Position::start_of(0), Position::start_of(size));
        Self { keys, since, before, newest_only: true }
    }

    /// What the blocks from this one on have left.
    pub fn newest_since(keys: Selection<'a>, block: u64) -> Self {
        Self { keys, since: Position::start_of(block), before: Position::END, newest_only: true }
    }

    pub fn all(keys: Selection<'a>, since: Position, before: Position) -> Self {
        Self { keys, since, before, newest_only: false }
    }

    /// Has `search_run` search each of `runs` that may hold a wanted version, newest first. They are
    /// the last of those that tile a log of `size` blocks.
    pub fn search<E>(
        self,
        runs: &[VersionRun],
        size: u64,
        search_run: &mut dyn FnMut(usize, &mut Search) -> Result<(), E>,
    ) -> Result<Searched, E> {
        let mut searched = Searched {
            leaves: Vec::new(),
            skipped_runs: runs.len(),
            lacks_runs: false,
            has_met_key: false,
        };
        let mut missing = match self.keys {
            Selection::Keys(keys) if self.newest_only => Some(keys.to_vec()),
            _ => None,
        };
        let mut reached = size;
        while reached > self.since.block && missing.as_ref().is_none_or(|keys| !keys.is_empty()) {
            let Some(at) = searched.skipped_runs.checked_sub(1) else {
                searched.lacks_runs = true;
                break;
            };
            searched.skipped_runs = at;
            reached = runs[at].start;
            if Position::start_of(reached) >= self.before {
                continue;
            }
            let keys = missing.as_deref().map_or(self.keys, Selection::Keys);
            let mut search = Search::new(Wanted { keys, ..self });
            search_run(at, &mut search)?;
            let Search { found, has_met_key, .. } = search;
            if let Some(keys) = &mut missing {
                keys.retain(|key| found.binary_search_by(|leaf| (*leaf.key).cmp(key)).is_err());
            }
            searched.has_met_key |= has_met_key;
            searched.leaves.extend(found);
        }
        crate::level::sort_newest_first(&mut searched.leaves);
        if self.newest_only {
            searched.leaves.dedup_by(|later, first| later.key == first.key);
        }
        Ok(searched)
    }
}

/// Of leaves that are by key and then newest first: each key's last in each block, by block.
pub fn last_in_each_block(leaves: &mut Vec<Leaf>) {
    leaves.dedup_by(|a, b| a.position.block == b.position.block && a.key == b.key);
    sort_by(leaves, |a, b| a.position.block.cmp(&b.position.block));
}

/// The search of one run, which meets its subtrees and leaves in order.
pub struct Search<'a> {
    wanted: Wanted<'a>,
    found: Vec<Leaf>,
    has_met_key: bool,
}

impl<'a> Search<'a> {
    pub fn new(wanted: Wanted<'a>) -> Self {
        Self { wanted, found: Vec::new(), has_met_key: false }
    }

    pub fn found(&self) -> &[Leaf] {
        &self.found
    }

    pub(super) fn offer(&mut self, leaf: &Leaf) {
        let Wanted { keys, since, before, .. } = self.wanted;
        if !keys.contains(&leaf.key) {
            return;
        }
        self.has_met_key = true;
        if (since..before).contains(&leaf.position) && !self.is_done_with(&leaf.key) {
            self.found.push(leaf.clone());
        }
    }

    /// Whether the next subtree may hold a wanted version. Where only one wanted key can lie between
    /// its cuts, their positions decide, so a key with many versions costs a few paths.
    pub(super) fn reaches(&self, Bounds { low, high }: Bounds, newest: u64) -> bool {
        let Wanted { keys, since, before, .. } = self.wanted;
        if newest < since.block {
            return false;
        }
        let lowest = low.map_or(&[][..], |cut| &cut.key);
        let is_inside = |key: &[u8]| high.is_none_or(|cut| cut.is_after_start_of(key));
        let only_key = match keys {
            Selection::Keys(keys) => {
                let rest = &keys[keys.partition_point(|key| *key < lowest)..];
                match rest[..rest.partition_point(|key| is_inside(key))] {
                    [] => return false,
                    [key] => key,
                    _ => return true,
                }
            }
            Selection::Range(from, until) => {
                let first = from.max(lowest);
                if until.is_some_and(|until| until <= first) || !is_inside(first) {
                    return false;
                } else if high.is_none_or(|cut| *cut.key != *first) {
                    return true;
                }
                first
            }
        };
        let position_at = |cut: Option<&Cut>| cut.filter(|cut| *cut.key == *only_key)?.position;
        let is_too_old = position_at(low).is_some_and(|newest| newest < since);
        let is_too_new = position_at(high).is_some_and(|below_oldest| below_oldest >= before);
        !is_too_old && !is_too_new && !self.is_done_with(only_key)
    }

    fn is_done_with(&self, key: &[u8]) -> bool {
        self.wanted.newest_only && self.found.last().is_some_and(|last| *last.key == *key)
    }
}
