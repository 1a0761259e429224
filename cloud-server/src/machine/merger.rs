//! Runs the merges that the edge asks for, and publishes those whose outcome the edge shares.

use super::{Cloud, Done};
use crate::database::blob;
use crate::levels::Levels;
use crate::merge::{Merge, Merged, WrongContents};
use anyhow::Result;
use std::collections::BTreeMap;
use wedge_protocol::checkpoint::Level;
use wedge_protocol::codec::Span;
use wedge_protocol::handshake::DenialCode;
use wedge_protocol::level::Plan;
use wedge_protocol::signing::PublicKey;
use wedge_protocol::wire::{CloudToEdge, MAX_EVIDENCE_BYTES, MAX_INHERITED_BLOCKS, MERGE_BYTES};
use wedge_protocol::write::Outline;
use wedge_server_kit::machine::Link;

/// Forgotten merges run to their end, so an edge that reconnects could pile them up.
const MAX_JOBS: usize = 12;

#[derive(Default)]
pub struct Merger {
    /// By build number.
    running: BTreeMap<u64, Plan>,
    contents: BTreeMap<u64, Vec<Outline>>,
    contents_bytes: usize,
    builds: u64,
    jobs: usize,
}

impl Merger {
    /// Merges belong to the link that asked for them.
    pub fn forget(&mut self) {
        *self = Self { builds: self.builds, jobs: self.jobs, ..Self::default() };
    }
}

/// Who asked for a merge.
#[derive(Clone, Copy)]
enum Asker {
    /// The serving edge, with its own outcome.
    Edge(Level),
    Successor(PublicKey),
}

impl Cloud {
    fn levels(&self) -> Levels {
        Levels { database: self.database.clone(), partition: self.partition().into() }
    }

    pub(super) fn collect_garbage(&mut self) -> Result<()> {
        let mut builds = self.levels().builds()?;
        builds
            .retain(|build| !self.record.builds.contains(build) && *build >> 32 < self.lease.epoch);
        self.remove_builds(builds);
        Ok(())
    }

    /// It starts after the commit that stops naming them. What it fails to remove, the next start does.
    fn remove_builds(&mut self, builds: Vec<u64>) {
        let levels = self.levels();
        if builds.iter().any(|build| *build != 0) {
            self.out.background(move || {
                let _best_effort = builds.into_iter().try_for_each(|build| levels.remove(build));
                Done::then(|_| Ok(()))
            });
        }
    }

    pub(super) fn take_contents(
        &mut self,
        link: Link,
        block: u64,
        writes: Vec<Outline>,
        bytes: usize,
    ) {
        self.merger.contents_bytes += bytes + 100;
        self.merger.contents.insert(block, writes);
        if self.merger.contents_bytes > MERGE_BYTES + MAX_EVIDENCE_BYTES {
            self.dismiss(link, DenialCode::TooLarge, "the merge is too large");
        }
    }

    pub(super) fn start_merge(&mut self, link: Link, plan: Plan, outcome: Level) {
        let valid = Plan::new(&self.record.levels, plan.from, plan.into, plan.blocks.end)
            == Some(plan)
            && plan.blocks.end <= self.record.tip().size;
        self.run_merge(link, valid.then_some(plan), Asker::Edge(outcome));
    }

    pub(super) fn inherit(&mut self, link: Link, successor: PublicKey, end: u64) -> Result<()> {
        let (merged, size) = (self.record.merged(), self.record.tip().size);
        self.weigh_attestations(size)?;
        if !self.edges.has_attested(successor, size) {
            self.dismiss(
                link,
                DenialCode::Unavailable,
                "a successor must hold every certified block",
            );
        } else if merged == size {
            self.open_next_term(successor);
        } else {
            let within = end <= size.min(merged + MAX_INHERITED_BLOCKS);
            self.run_merge(
                link,
                Plan::new(&self.record.levels, 0, 1, end).filter(|_| within),
                Asker::Successor(successor),
            );
        }
        Ok(())
    }

    fn run_merge(&mut self, link: Link, plan: Option<Plan>, asker: Asker) {
        let free =
            |plan: &Plan| self.merger.running.values().all(|other| !other.conflicts_with(plan));
        let Some(plan) = plan.filter(|plan| free(plan) && self.merger.jobs < MAX_JOBS) else {
            return self.dismiss(
                link,
                DenialCode::Unavailable,
                "the merge does not fit the levels now",
            );
        };
        self.merger.builds += 1;
        let build = (self.lease.epoch << 32) + self.merger.builds;
        let input = |at: usize| Some((*self.record.levels.get(at)?, *self.record.builds.get(at)?));
        let mut merge = Merge {
            scope: self.identity.scope.clone(),
            levels: self.levels(),
            plan,
            build,
            inputs: plan.replaces().filter_map(input).collect(),
            blocks: Span::default(),
            contents: BTreeMap::new(),
            lost: self.record.lost.clone(),
        };
        if plan.from == 0 {
            merge.blocks = Span { start: self.record.merged(), end: plan.blocks.end };
            (merge.contents, self.merger.contents_bytes) =
                (std::mem::take(&mut self.merger.contents), 0);
        }
        self.merger.running.insert(build, plan);
        self.merger.jobs += 1;
        self.out.background(move || {
            let outcome = merge.run();
            Done::then(move |cloud| cloud.finish_merge(link, build, asker, outcome))
        });
    }

    fn finish_merge(
        &mut self,
        link: Link,
        build: u64,
        asker: Asker,
        outcome: Result<Result<Merged, WrongContents>>,
    ) -> Result<()> {
        self.merger.jobs -= 1;
        let Some(plan) = self.merger.running.remove(&build) else {
            self.remove_builds(vec![build]);
            return Ok(());
        };
        let Ok(mut merged) = outcome? else {
            self.dismiss(
                link,
                DenialCode::Malformed,
                "the contents are not those of the certified blocks",
            );
            return Ok(());
        };
        for evidence in std::mem::take(&mut merged.evidence) {
            let _judged = self.try_evidence(evidence)?;
        }
        match asker {
            Asker::Edge(level) if merged.void.is_empty() && level == merged.level => {
                self.publish_merge(plan, build, merged)
            }
            Asker::Successor(successor) if self.edges.has(link) => {
                self.publish_merge(plan, build, merged);
                if self.record.merged() == self.record.tip().size {
                    self.open_next_term(successor);
                }
            }
            _ => {
                self.remove_builds(vec![build]);
                self.dismiss(link, DenialCode::Malformed, "the merge has another outcome");
            }
        }
        Ok(())
    }

    fn publish_merge(&mut self, plan: Plan, build: u64, merged: Merged) {
        const STORE: &str = "INSERT INTO sessions VALUES ($1, $2, $3) ON CONFLICT (part, session) DO UPDATE SET placed = $3";
        for (session, placed) in &merged.sessions {
            self.stage(STORE, vec![self.part(), blob(session), blob(placed)]);
        }
        let record = &mut self.record;
        plan.apply(&mut record.levels, merged.level);
        record.builds.resize(record.levels.len(), 0);
        let replaced = record.builds[plan.replaces()].iter_mut().map(std::mem::take).collect();
        record.builds[usize::from(plan.into) - 1] = build;
        record.void.extend(merged.void);
        self.remove_builds(replaced);
        self.counts.merges += 1;
        self.staged.checkpoint_due = true;
    }

    pub(super) fn send_chunk(&mut self, link: Link, span: Span, chunk: u32) -> Result<()> {
        let Some(at) = self.record.levels.iter().position(|level| level.blocks == span) else {
            self.dismiss(link, DenialCode::Unavailable, "that level has been merged since");
            return Ok(());
        };
        let leaves =
            self.levels().chunk(&self.record.levels[at], self.record.builds[at], chunk.into())?;
        self.out.send(link, &CloudToEdge::Level(span, chunk, leaves));
        Ok(())
    }
}
