//! Gets the runs that the change index lists, or is about to, and puts them together for a view.

use super::clock::Clock;
use super::download::Download;
use super::listing::List;
use super::runs::{Runs, SweepJob};
use crate::block::Block;
use crate::index::changes::{Body, SmallRun, VersionIndex};
use crate::index::{Builder, View};
use crate::storage::Disk;
use crate::storage::log::Log;
use crate::storage::paged::RunFile;
use crate::storage::versions::VersionFile;
use anyhow::{Context, Result, bail};
use std::sync::Arc;
use wedge_protocol::change_index::VersionRun;
use wedge_protocol::codec::Span;
use wedge_protocol::search_tree::Leaf;
use wedge_protocol::signing::Verified;
use wedge_protocol::term::Term;
use wedge_protocol::wire::{EdgeToCloud, ListedRun, MAX_COMING_RUNS};

const RETRY_MS: u64 = 1000;
/// A run that is being rebuilt holds up no merge.
const MAX_JOBS: usize = MAX_COMING_RUNS + 1;

/// [`poll`](Self::poll) it while the cloud is synced, and take each [`Step`]. Hand the outcome of
/// each job to [`finish`](Self::finish), and each chunk of a run to [`take_chunk`](Self::take_chunk).
/// Have it [`assemble`](Self::assemble) the index whenever the view lacks it.
///
/// Nothing but reads of the past waits for it. An index is made only of the runs that its list names.
pub struct Indexer {
    disk: Arc<dyn Disk>,
    log: Arc<Log>,
    files: Runs<VersionFile>,
    building: Vec<Span>,
    download: Option<(VersionRun, Download)>,
    retry_at_ms: u64,
    /// The coming runs that this link has been told of.
    prepared: Vec<Span>,
}

/// What runs are built from.
pub struct Ground<'a> {
    pub list: &'a List,
    pub term: &'a Arc<Verified<Term>>,
    /// A standby has none.
    pub view: Option<&'a Arc<View>>,
    pub levels: &'a Runs,
}

pub enum Step {
    Build(Box<RunJob>),
    TellCloud(Box<EdgeToCloud>),
    Sweep(SweepJob),
}

pub struct RunJob {
    blocks: Span,
    /// `None` for a run that is coming.
    expected: Option<VersionRun>,
    builder: Builder<VersionFile>,
    source: Source,
}

enum Source {
    /// The log, and the runs at hand.
    Log,
    /// Those, and first the level of the blocks from before the index is complete.
    LevelAndLog(Builder, Span),
    Cloud(Download),
}

pub struct RunBuilt {
    blocks: Span,
    file: Result<VersionFile>,
}

/// Lost blocks cannot be read from the log when a small run is first needed.
fn needs_file(listed: &ListedRun, term: &Term) -> bool {
    listed.is_stored || term.lost.iter().any(|loss| loss.blocks.overlaps(listed.run.blocks()))
}

fn contains(outer: Span, inner: Span) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

impl Indexer {
    pub fn open(disk: Arc<dyn Disk>, log: Arc<Log>) -> Result<Self> {
        Ok(Self {
            files: Runs::open(disk.clone(), log.clone())?,
            disk,
            log,
            building: Vec::new(),
            download: None,
            retry_at_ms: 0,
            prepared: Vec::new(),
        })
    }

    /// `None` if a run is missing. `list` is that of the view's checkpoint.
    pub fn assemble(&self, list: &List, view: &View) -> Option<VersionIndex> {
        let earlier = || view.versions.iter().flat_map(|index| index.small_runs());
        let mut bodies = Vec::with_capacity(list.runs.len());
        for listed in &list.runs {
            let run = listed.run;
            bodies.push(if needs_file(listed, &view.term) {
                Body::File(self.files.find(&run)?.clone())
            } else if let Some(same) = earlier().find(|small| small.run == run) {
                Body::Small(same.clone())
            } else {
                let merged = earlier().filter(|small| contains(run.blocks(), small.run.blocks()));
                let mut blocks: Vec<Arc<Block>> =
                    merged.flat_map(|small| &small.blocks).cloned().collect();
                let next = blocks.last().map_or(run.start, |last| last.tip.size);
                blocks.extend((next..run.end).filter_map(|block| view.unmerged(block)).cloned());
                Body::Small(Arc::new(SmallRun::new(run, blocks, self.log.clone())))
            });
        }
        let runs = list.runs.iter().map(|listed| listed.run).collect();
        Some(VersionIndex { signed: list.signed.clone(), runs, bodies })
    }

    /// A standby builds only the stored runs, to take over quickly.
    pub fn poll(&mut self, ground: &Ground, coming: &[Span], clock: &mut Clock) -> Vec<Step> {
        let is_wanted = |it: &&ListedRun| {
            it.is_stored || (ground.view.is_some() && needs_file(it, ground.term))
        };
        let listed = ground.list.runs.iter().filter(is_wanted).map(|listed| listed.run);
        let missing: Vec<_> = listed.filter(|run| self.files.find(run).is_none()).collect();
        let mut steps = Vec::new();
        steps.extend(self.sweep(ground.list, &missing, coming).map(Step::Sweep));
        self.prepared.retain(|blocks| coming.contains(blocks));
        for &blocks in coming.iter().filter(|blocks| !blocks.is_empty()) {
            if !self.files.sound().any(|file| file.blocks() == blocks) {
                // It is cheaper once the runs that it merges are there.
                if !missing.iter().any(|run| run.blocks().overlaps(blocks)) {
                    steps.extend(self.start(blocks, None, ground, clock));
                }
            } else if !self.prepared.contains(&blocks) {
                self.prepared.push(blocks);
                steps.push(Step::TellCloud(Box::new(EdgeToCloud::Prepared(blocks))));
            }
        }
        for run in missing {
            steps.extend(self.start(run.blocks(), Some(run), ground, clock));
        }
        steps
    }

    /// A file that is not listed stays while it can save work on one that is missing.
    fn sweep(&mut self, list: &List, missing: &[VersionRun], coming: &[Span]) -> Option<SweepJob> {
        let at_hand: Vec<Span> = self.files.sound().map(|file| file.blocks()).collect();
        self.files.sweep(|run| {
            let is_part_of = |outer: Span| outer != run.blocks() && contains(outer, run.blocks());
            let saves_work = missing.iter().any(|other| is_part_of(other.blocks()))
                && !at_hand.iter().copied().any(is_part_of);
            list.runs.iter().any(|it| it.run == *run)
                || coming.contains(&run.blocks())
                || saves_work
        })
    }

    fn start(
        &mut self,
        blocks: Span,
        expected: Option<VersionRun>,
        ground: &Ground,
        clock: &mut Clock,
    ) -> Option<Step> {
        let is_busy = self.building.len() >= MAX_JOBS
            || self.building.iter().any(|other| other.overlaps(blocks))
            || self.download.as_ref().is_some_and(|it| it.0.blocks() == blocks);
        if is_busy || self.log.tip().size < blocks.end || !clock.is_due(self.retry_at_ms) {
            return None;
        }
        let held = ground.view.and_then(|view| view.versions.as_ref()).map(|it| it.held_blocks());
        let builder = self.files.builder(ground.term, held.unwrap_or_default());
        if builder.needs_lost(blocks) {
            let run = expected.filter(|_| self.download.is_none())?;
            self.retry_at_ms = clock.now_ms() + RETRY_MS;
            let download = Download::start(blocks, EdgeToCloud::FetchRun, &*self.disk).ok()?;
            let request = self.download.insert((run, download)).1.request();
            return Some(Step::TellCloud(Box::new(request)));
        }
        let base = Span { start: 0, end: ground.list.signed.body.complete_from };
        let has_base = |file: &Arc<VersionFile>| file.run.start == 0 && file.run.end <= blocks.end;
        let source = if base.overlaps(blocks) && !self.files.sound().any(has_base) {
            Source::LevelAndLog(ground.levels.builder(ground.term, Vec::new()), base)
        } else {
            Source::Log
        };
        self.building.push(blocks);
        Some(Step::Build(Box::new(RunJob { blocks, expected, builder, source })))
    }

    pub fn finish(&mut self, built: RunBuilt, now_ms: u64) -> Result<()> {
        self.building.retain(|blocks| *blocks != built.blocks);
        if built.file.is_err() {
            self.retry_at_ms = now_ms + RETRY_MS;
        }
        self.files.add(Arc::new(built.file.context("cannot build a run of the change index")?));
        Ok(())
    }

    /// `None` for a chunk that was not asked for.
    pub fn take_chunk(
        &mut self,
        blocks: Span,
        chunk: u32,
        leaves: &[Leaf],
        term: &Arc<Verified<Term>>,
    ) -> Result<Option<Step>> {
        let Some((run, mut download)) = self.download.take_if(|it| it.1.expects(blocks, chunk))
        else {
            return Ok(None);
        };
        if !leaves.is_empty() {
            download.store(leaves)?;
            let request = self.download.insert((run, download)).1.request();
            return Ok(Some(Step::TellCloud(Box::new(request))));
        }
        self.building.push(blocks);
        let (builder, source) = (self.files.builder(term, Vec::new()), Source::Cloud(download));
        Ok(Some(Step::Build(Box::new(RunJob { blocks, expected: Some(run), builder, source }))))
    }

    /// For when the link to the cloud is lost.
    pub fn forget(&mut self) {
        self.download = None;
        self.prepared.clear();
    }
}

impl RunJob {
    pub fn run(mut self) -> RunBuilt {
        RunBuilt { blocks: self.blocks, file: self.build().and_then(|file| self.check(file)) }
    }

    fn build(&mut self) -> Result<VersionFile> {
        match &self.source {
            Source::Cloud(download) => return download.build(&self.builder),
            Source::LevelAndLog(levels, base) => {
                let level = Arc::new(levels.build(*base)?);
                levels.disk.remove(&level.paged().name)?;
                let base = self.builder.scratch(*base, vec![level.source()])?;
                self.builder.runs.push(base);
            }
            Source::Log => {}
        }
        self.builder.build(self.blocks)
    }

    /// The runs that went into a wrong one may be from a log that a restored cloud has given up.
    fn check(&self, file: VersionFile) -> Result<VersionFile> {
        if self.expected.is_none_or(|expected| expected == file.run) {
            return Ok(file);
        }
        for input in self.builder.runs.iter().filter(|it| contains(self.blocks, it.blocks())) {
            input.paged().condemn();
        }
        self.builder.disk.remove(&file.paged().name)?;
        let Span { start, end } = self.blocks;
        bail!("blocks {start}..{end} do not give the certified run")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::fixture::{Partition, clock_at};
    use wedge_protocol::term::Loss;

    fn of_four_blocks() -> Partition {
        let mut partition = Partition::new();
        for key in ["a", "b", "a", "c"] {
            partition.commit(key);
        }
        partition.certify();
        partition
    }

    /// Takes every step until there is none, and gives what it told the cloud.
    fn settle(
        indexer: &mut Indexer,
        at: &Partition,
        list: &List,
        coming: &[Span],
    ) -> Vec<EdgeToCloud> {
        let (view, levels) = (at.view(), at.runs());
        let ground = Ground { list, term: &at.term, view: Some(&view), levels: &levels };
        let mut told = Vec::new();
        while let steps = indexer.poll(&ground, coming, &mut clock_at(0))
            && !steps.is_empty()
        {
            for step in steps {
                match step {
                    Step::Build(job) => indexer.finish(job.run(), 0).unwrap(),
                    Step::TellCloud(message) => told.push(*message),
                    Step::Sweep(job) => job.run(),
                }
            }
        }
        told
    }

    #[test]
    fn a_coming_run_is_prepared_once_for_each_link_and_its_inputs_go_when_it_is_listed() {
        let partition = of_four_blocks();
        let (before, after) = (partition.list(&[2, 4], true), partition.list(&[4], true));
        let (indexer, all) = (&mut partition.indexer(), Span { start: 0, end: 4 });
        assert!(indexer.assemble(&before, &partition.view()).is_none());
        for _ in 0..2 {
            let told = settle(indexer, &partition, &before, &[all]);
            assert!(matches!(told[..], [EdgeToCloud::Prepared(blocks)] if blocks == all));
            indexer.forget();
        }
        assert!(indexer.assemble(&before, &partition.view()).is_some());
        assert!(indexer.assemble(&after, &partition.view()).is_some());
        settle(indexer, &partition, &after, &[]);
        assert!(partition.indexer().assemble(&before, &partition.view()).is_none());
        assert!(partition.indexer().assemble(&after, &partition.view()).is_some());
    }

    #[test]
    fn a_damaged_run_is_rebuilt() {
        let partition = of_four_blocks();
        let (indexer, list) = (&mut partition.indexer(), partition.list(&[4], true));
        settle(indexer, &partition, &list, &[]);
        let index = indexer.assemble(&list, &partition.view()).unwrap();
        partition.disk.open("versions-0").unwrap().write_at(0, b"damage").unwrap();
        assert!(index.first_keys(&Default::default(), false, 4, 9).is_err() && index.is_damaged());
        settle(indexer, &partition, &list, &[]);
        let index = indexer.assemble(&list, &partition.view()).unwrap();
        assert_eq!(index.first_keys(&Default::default(), false, 4, 9).unwrap().len(), 3);
        assert!(!partition.disk.has("versions-0"));
    }

    #[test]
    fn a_run_with_a_lost_block_comes_from_the_cloud_and_only_the_right_one_is_kept() {
        let mut partition = of_four_blocks();
        let (list, blocks) = (partition.list(&[1, 4], false), Span::only(0));
        let leaves = VersionFile::leaves_of(&partition.log.read(0).unwrap().0);
        partition.next_term(vec![Loss { blocks, indexed: true }]);
        for (chunks, is_right) in [(vec![vec![]], false), (vec![leaves, vec![]], true)] {
            let indexer = &mut partition.indexer();
            let told = settle(indexer, &partition, &list, &[]);
            assert!(matches!(told[..], [EdgeToCloud::FetchRun(it, 0)] if it == blocks));
            for (number, chunk) in (0..).zip(chunks) {
                let step = indexer.take_chunk(blocks, number, &chunk, &partition.term).unwrap();
                if let Some(Step::Build(job)) = step {
                    assert_eq!(indexer.finish(job.run(), 0).is_ok(), is_right);
                }
            }
            assert_eq!(indexer.assemble(&list, &partition.view()).is_some(), is_right);
        }
    }
}
