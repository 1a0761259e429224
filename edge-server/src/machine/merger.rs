//! Decides what to merge, computes it, and reports the outcome to the cloud.

use super::{Done, Edge};
use crate::block::Block;
use crate::index::View;
use crate::storage::run::Run;
use anyhow::Result;
use std::sync::Arc;
use wedge_protocol::checkpoint::Level;
use wedge_protocol::hash::Digest;
use wedge_protocol::level::{Plan, capacity};
use wedge_protocol::term::MAX_LEVELS;
use wedge_protocol::wire::{EdgeToCloud, MERGE_BYTES};
use wedge_protocol::write::Outline;

/// Certified blocks below the threshold are merged after this long.
const IDLE_MS: u64 = 2000;
const RETRY_MS: u64 = 1000;
/// After a merge out of level 0, the next one waits this long, and twice as long for each level down to the third. A
/// merge rewrites the whole of its target, so under heavy load fewer and larger ones do much less work.
const PAUSE_MS: u64 = 150;

#[derive(Default)]
pub struct Merger {
    /// With the edge's outcome, once that has been sent. The cloud forgets them with the link.
    merges: Vec<(Plan, Option<Level>)>,
    /// Tells a job that its merge has been forgotten since.
    epoch: u64,
    unmerged_since_ms: Option<u64>,
    retry_at_ms: u64,
    /// When the pause of each level ends, from level 0.
    paused_until_ms: [u64; MAX_LEVELS + 1],
}

impl Merger {
    pub fn forget(&mut self) {
        self.merges.clear();
        self.epoch += 1;
    }

    pub fn awaits(&self, level: &Level) -> bool {
        self.merges.iter().any(|merge| merge.1.as_ref() == Some(level))
    }

    /// Drops the merges that `levels` show to be published.
    pub fn settle(&mut self, levels: &[Level]) {
        self.merges.retain(|(plan, outcome)| {
            outcome.is_none() || levels.get(usize::from(plan.into) - 1) != outcome.as_ref()
        });
    }

    fn is_free(&self, plan: &Plan) -> bool {
        self.merges.iter().all(|merge| !merge.0.conflicts_with(plan))
    }
}

/// About what a block's contents take on the wire.
pub fn contents_bytes(outlines: &[Outline]) -> usize {
    outlines
        .iter()
        .map(|write| 300 + write.operations.iter().map(|it| 40 + it.key.len()).sum::<usize>())
        .sum()
}

impl Edge {
    pub(super) fn poll_merger(&mut self) {
        let Some(view) = self.view.clone().filter(|_| self.cloud.is_synced()) else { return };
        let current =
            self.newest.as_ref().is_some_and(|it| it.body.levels == view.checkpoint.body.levels);
        if !current || !self.out.is_due(self.now, self.merger.retry_at_ms) {
            return;
        }
        let levels = &view.checkpoint.body.levels;
        for depth in (1..=levels.len()).rev() {
            if levels[depth - 1].leaves > capacity(&view.term.rules, depth)
                && let Some(plan) = Plan::new(levels, depth as u8, depth as u8 + 1, 0)
                && self.merger.is_free(&plan)
                && self.out.is_due(self.now, self.merger.paused_until_ms[depth])
            {
                self.start_merge(&view, plan, Vec::new());
            }
        }
        if self.out.is_due(self.now, self.merger.paused_until_ms[0])
            && let Some((plan, blocks)) = self.plan_level_0(&view)
        {
            self.merger.unmerged_since_ms = None;
            self.start_merge(&view, plan, blocks);
        }
    }

    fn plan_level_0(&mut self, view: &View) -> Option<(Plan, Vec<Arc<Block>>)> {
        let (checkpoint, rules) = (&view.checkpoint.body, &view.term.rules);
        let certified = checkpoint.log.count - checkpoint.merged();
        let into = |depth, end| {
            Plan::new(&checkpoint.levels, 0, depth, end).filter(|it| self.merger.is_free(it))
        };
        into(1, checkpoint.log.count)?;
        let since_ms = self.merger.unmerged_since_ms.unwrap_or(self.now.monotonic_ms);
        if certified < rules.level_pages[0].into() && !self.out.is_due(self.now, since_ms + IDLE_MS)
        {
            self.merger.unmerged_since_ms = Some(since_ms);
            return None;
        }
        let mut bytes = 0;
        let within_size = |block: &&Arc<Block>| {
            let before = bytes;
            bytes += if block.header.body.page == Digest::ZERO {
                0
            } else {
                contents_bytes(&block.outlines)
            };
            before < MERGE_BYTES
        };
        let blocks: Vec<_> =
            view.level_0.iter().take(certified as usize).take_while(within_size).cloned().collect();
        let end = blocks.last()?.tip.size;
        // What would overflow level 1 at once goes straight into level 2, and saves a round trip.
        let incoming: usize = blocks.iter().map(|block| block.page.leaves().len()).sum();
        let overflows = checkpoint
            .levels
            .first()
            .is_some_and(|it| it.leaves + incoming as u64 > capacity(rules, 1));
        Some((into(2, end).filter(|_| overflows).or(into(1, end))?, blocks))
    }

    fn start_merge(&mut self, view: &View, plan: Plan, blocks: Vec<Arc<Block>>) {
        for block in blocks.iter().filter(|block| block.header.body.page != Digest::ZERO) {
            self.tell_cloud(&EdgeToCloud::Contents(
                block.header.body.block,
                block.outlines.clone(),
            ));
        }
        self.merger.merges.push((plan, None));
        self.merger.paused_until_ms[usize::from(plan.from)] =
            self.now.monotonic_ms + (PAUSE_MS << plan.from.min(3));
        let (builder, epoch) = (self.builder(view.term.clone()), self.merger.epoch);
        self.out.background(move || {
            let run = builder.build(plan.blocks);
            Done::then(move |edge| {
                edge.merged(epoch, plan, run);
                Ok(())
            })
        });
    }

    fn merged(&mut self, epoch: u64, plan: Plan, run: Result<Run>) {
        let merges = &mut self.merger.merges;
        let at =
            merges.iter().position(|merge| merge.0 == plan).filter(|_| epoch == self.merger.epoch);
        match run {
            Ok(run) => {
                let level = run.level;
                self.levels.runs.push(Arc::new(run));
                if let Some(at) = at {
                    merges[at].1 = Some(level);
                    self.counts.merges += 1;
                    self.tell_cloud(&EdgeToCloud::Merge(plan, level));
                }
            }
            Err(error) => {
                tracing::error!("cannot merge: {error:#}");
                at.map(|at| merges.remove(at));
                self.merger.retry_at_ms = self.now.monotonic_ms + RETRY_MS;
            }
        }
    }
}
