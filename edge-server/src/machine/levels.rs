//! Keeps the runs that the newest checkpoint names, and moves the view to that checkpoint.

use super::{CHECKPOINT_FILE, Done, Edge};
use crate::index::{Builder, View};
use crate::storage::run::Run;
use crate::storage::{self, Disk, File};
use anyhow::{Result, ensure};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use wedge_protocol::checkpoint::{Checkpoint, Level};
use wedge_protocol::codec::{Span, decode, encode};
use wedge_protocol::search_tree::Leaf;
use wedge_protocol::signing::{Signed, Verified};
use wedge_protocol::term::{MAX_BACKLOG_BLOCKS, Term};
use wedge_protocol::wire::{Duty, EdgeToCloud};

const RETRY_MS: u64 = 1000;
/// A standby builds levels only to take over quickly, so it skips most checkpoints.
const STANDBY_PAUSE_MS: u64 = 1000;
const SAVE_MS: u64 = 1000;
const DOWNLOAD_FILE: &str = "download";

pub struct Levels {
    pub runs: Vec<Arc<Run>>,
    next_file: Arc<AtomicU64>,
    /// A job is building runs, or loading level 0.
    working: bool,
    retry_at_ms: u64,
    download: Option<Download>,
    /// The levels of the saved checkpoint, and when it was saved.
    saved: (Vec<Level>, u64),
}

/// A level that is being fetched from the cloud, in a file without a name.
struct Download {
    level: Level,
    file: Arc<dyn File>,
    /// Where each chunk starts, and where the last one ends.
    offsets: Vec<u64>,
}

impl Levels {
    pub fn open(disk: &dyn Disk) -> Result<Self> {
        let (mut runs, mut next_file) = (Vec::new(), 0);
        for name in disk.list()? {
            let Some(number) = Run::number_of(&name) else { continue };
            next_file = next_file.max(number + 1);
            match Run::read(&name, disk.open(&name)?) {
                Ok(run) => runs.push(Arc::new(run)),
                Err(_unfinished) => disk.remove(&name)?,
            }
        }
        let next_file = Arc::new(next_file.into());
        Ok(Self {
            runs,
            next_file,
            working: false,
            retry_at_ms: 0,
            download: None,
            saved: Default::default(),
        })
    }

    pub fn forget_download(&mut self) {
        self.download = None;
    }

    fn run(&self, level: &Level) -> Option<&Arc<Run>> {
        self.runs.iter().find(|run| run.level == *level && !run.is_damaged())
    }
}

impl Edge {
    pub(super) fn builder(&self, term: Arc<Verified<Term>>) -> Builder {
        Builder {
            disk: self.disk.clone(),
            log: self.log.clone(),
            term,
            runs: self.levels.runs.clone(),
            unmerged: self.view.as_ref().map(|view| view.level_0.clone()).unwrap_or_default(),
            next_file: self.levels.next_file.clone(),
        }
    }

    pub(super) fn poll_levels(&mut self) {
        let (Some(term), Some(newest)) = (&self.term, &self.newest) else { return };
        let damaged = self.levels.runs.iter().any(|run| run.is_damaged());
        let current =
            self.view.as_ref().is_some_and(|it| it.checkpoint.body.serial == newest.body.serial);
        if (current && !damaged) || newest.body.term != term.digest() {
            return;
        }
        let (term, newest) = (term.clone(), newest.clone());
        if self.serves() {
            if !self.log.holds(newest.body.tip()).unwrap_or(false) {
                return self.refuse_to_sign(&newest);
            }
        } else if !matches!(self.duty, Duty::Follow(_))
            || !self.reconciler.is_agreed()
            || self.log.tip().size < newest.body.merged()
        {
            return;
        }
        let held = |level: &&Level| level.blocks.is_empty() || self.levels.run(level).is_some();
        let missing: Vec<_> = newest.body.levels.iter().filter(|it| !held(it)).copied().collect();
        if missing.is_empty() {
            self.adopt(term, newest);
        } else if self.may_start_job() {
            self.rebuild(term, missing, newest.body.levels);
        }
    }

    fn may_start_job(&mut self) -> bool {
        let idle = !self.levels.working && self.levels.download.is_none();
        idle && self.out.is_due(self.now, self.levels.retry_at_ms)
    }

    /// The checkpoint is saved, so that the edge still knows this after a restart.
    fn refuse_to_sign(&mut self, newest: &Signed<Checkpoint>) {
        if self.trouble.is_none() || self.view.is_some() {
            self.stop_serving();
            let _best_effort = storage::save(&*self.disk, CHECKPOINT_FILE, newest, true);
            let size = newest.body.log.count;
            self.complain(format!(
                "refusing to sign: this edge does not hold the {size} blocks that the cloud has certified. \
                 Hand the partition over to an edge that does"
            ));
        }
    }

    fn adopt(&mut self, term: Arc<Verified<Term>>, checkpoint: Signed<Checkpoint>) {
        let levels = &checkpoint.body.levels;
        let changed = self.levels.saved.0 != *levels;
        if changed || self.now.monotonic_ms >= self.levels.saved.1 + SAVE_MS {
            let _best_effort = storage::save(&*self.disk, CHECKPOINT_FILE, &checkpoint, false);
            self.levels.saved = (levels.clone(), self.now.monotonic_ms);
        }
        self.merger.settle(levels);
        self.sweep(levels);
        let runs = levels.iter().map(|level| self.levels.run(level).cloned()).collect();
        let merged = checkpoint.body.merged();
        if self.view.as_ref().is_some_and(|view| merged < view.checkpoint.body.merged()) {
            // The cloud was restored from a backup, and resumed.
            self.stop_serving();
        }
        if let Some(view) = &mut self.view {
            let view = Arc::make_mut(view);
            view.level_0.retain(|block| block.tip.size > merged);
            (view.checkpoint, view.levels) = (checkpoint, runs);
        } else if self.serves() && !self.appending && self.may_start_job() {
            let log = self.log.clone();
            self.load(View { term, checkpoint, level_0: Vec::new(), levels: runs, log });
        }
    }

    /// Removes the runs that neither `levels` nor a merge under way needs.
    fn sweep(&mut self, levels: &[Level]) {
        let newest = self.newest.as_ref().map_or(&[][..], |newest| &newest.body.levels);
        let needed = |run: &Run| {
            let named = levels.contains(&run.level) || newest.contains(&run.level);
            !run.is_damaged() && (named || self.merger.awaits(&run.level))
        };
        let unneeded: Vec<_> = self.levels.runs.extract_if(.., |run| !needed(run)).collect();
        if !unneeded.is_empty() {
            let disk = self.disk.clone();
            // Freeing a large file can take as long as many commits.
            self.out.background(move || {
                unneeded.into_iter().for_each(|run| drop(disk.remove(&run.name)));
                Done::then(|_| Ok(()))
            });
        }
    }

    fn load(&mut self, mut view: View) {
        self.levels.working = true;
        self.out.run(move || {
            let blocks = view.checkpoint.body.merged()..view.log.tip().size;
            let read = |block| {
                ensure!(
                    blocks.end - blocks.start <= 2 * MAX_BACKLOG_BLOCKS as u64,
                    "the saved checkpoint is too old"
                );
                Ok(Arc::new(view.log.read(block)?.0))
            };
            let loaded = view
                .log
                .check_whole(&view.term.lost)
                .and_then(|()| blocks.clone().map(read).collect());
            Done::then(move |edge| {
                let current = edge.serves()
                    && edge.term.as_ref().is_some_and(|it| Arc::ptr_eq(it, &view.term));
                if let Some(level_0) = edge.finish_job(loaded, "cannot serve") {
                    view.level_0 = level_0;
                    edge.view = (current && view.tip() == edge.log.tip()).then(|| Arc::new(view));
                }
                Ok(())
            })
        });
    }

    fn rebuild(&mut self, term: Arc<Verified<Term>>, missing: Vec<Level>, wanted: Vec<Level>) {
        let builder = self.builder(term);
        if let Some(level) = missing.iter().find(|level| builder.needs_lost(level.blocks)) {
            return self.start_download(*level);
        }
        self.build_runs(wanted, move || {
            missing.iter().map(|it| matching(builder.build(it.blocks)?, it, &builder)).collect()
        });
    }

    fn build_runs(
        &mut self,
        wanted: Vec<Level>,
        build: impl FnOnce() -> Result<Vec<Arc<Run>>> + Send + 'static,
    ) {
        self.levels.working = true;
        self.out.background(move || {
            let built = build();
            Done::then(move |edge| {
                if let Some(runs) = edge.finish_job(built, "cannot build a level") {
                    edge.levels.runs.extend(runs);
                    edge.sweep(&wanted);
                    if !edge.serves() {
                        edge.levels.retry_at_ms = edge.now.monotonic_ms + STANDBY_PAUSE_MS;
                    }
                }
                Ok(())
            })
        });
    }

    fn finish_job<T>(&mut self, outcome: Result<T>, failure: &str) -> Option<T> {
        self.levels.working = false;
        match &outcome {
            Ok(_) => self.trouble = None,
            Err(error) => {
                self.levels.retry_at_ms = self.now.monotonic_ms + RETRY_MS;
                self.complain(format!("{failure}: {error:#}"));
            }
        }
        outcome.ok()
    }

    fn start_download(&mut self, level: Level) {
        self.levels.retry_at_ms = self.now.monotonic_ms + RETRY_MS;
        if self.cloud.is_synced()
            && let Ok(file) = self.disk.open(DOWNLOAD_FILE)
            && self.disk.remove(DOWNLOAD_FILE).is_ok()
        {
            self.levels.download = Some(Download { level, file, offsets: vec![0] });
            self.tell_cloud(&EdgeToCloud::FetchLevel(level.blocks, 0));
        }
    }

    pub(super) fn take_chunk(&mut self, span: Span, chunk: u32, leaves: Vec<Leaf>) -> Result<()> {
        let expected =
            |it: &mut Download| it.level.blocks == span && it.offsets.len() == chunk as usize + 1;
        let (Some(mut download), Some(term)) =
            (self.levels.download.take_if(expected), self.term.clone())
        else {
            return Ok(());
        };
        if !leaves.is_empty() {
            let (bytes, end) = (encode(&leaves), download.offsets[chunk as usize]);
            download.file.write_at(end, &bytes)?;
            download.offsets.push(end + bytes.len() as u64);
            self.levels.download = Some(download);
            self.tell_cloud(&EdgeToCloud::FetchLevel(span, chunk + 1));
            return Ok(());
        }
        let builder = self.builder(term);
        let wanted = self.levels.runs.iter().map(|run| run.level).collect();
        self.build_runs(wanted, move || {
            let mut chunks = download.offsets.windows(2);
            let source = || match chunks.next() {
                Some(ends) => {
                    Ok(decode(&download.file.read_at(ends[0], (ends[1] - ends[0]) as usize)?)?)
                }
                None => Ok(Vec::new()),
            };
            Ok(vec![matching(
                builder.create(span, vec![Box::new(source)])?,
                &download.level,
                &builder,
            )?])
        });
        Ok(())
    }
}

fn matching(run: Run, level: &Level, builder: &Builder) -> Result<Arc<Run>> {
    if run.level != *level {
        builder.disk.remove(&run.name)?;
        anyhow::bail!(
            "blocks {}..{} do not give the certified level",
            level.blocks.start,
            level.blocks.end
        );
    }
    Ok(Arc::new(run))
}
