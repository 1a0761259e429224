//! The run files that the edge has.

use crate::index::{Builder, View};
use crate::storage::Disk;
use crate::storage::log::Log;
use crate::storage::run::Run;
use anyhow::Result;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use wedge_protocol::checkpoint::Level;
use wedge_protocol::signing::Verified;
use wedge_protocol::term::Term;

/// Make runs with a [`builder`](Self::builder), [`add`](Self::add) them, and
/// [`sweep`](Self::sweep) when the levels change.
///
/// A damaged run counts as missing, and no two runs share a file's name.
pub struct Runs {
    disk: Arc<dyn Disk>,
    log: Arc<Log>,
    runs: Vec<Arc<Run>>,
    next_file: Arc<AtomicU64>,
}

/// Removes files. Freeing a large one can take as long as many commits.
pub struct SweepJob {
    disk: Arc<dyn Disk>,
    runs: Vec<Arc<Run>>,
}

impl Runs {
    pub fn open(disk: Arc<dyn Disk>, log: Arc<Log>) -> Result<Self> {
        let mut runs = Vec::new();
        let mut next_file = 0;
        for name in disk.list()? {
            let Some(number) = Run::number_of(&name) else { continue };
            next_file = next_file.max(number + 1);
            match Run::read(&name, disk.open(&name)?) {
                Ok(run) => runs.push(Arc::new(run)),
                Err(_unfinished) => disk.remove(&name)?,
            }
        }
        Ok(Self { disk, log, runs, next_file: Arc::new(next_file.into()) })
    }

    pub fn add(&mut self, run: Arc<Run>) {
        self.runs.push(run);
    }

    pub fn any_damaged(&self) -> bool {
        self.runs.iter().any(|run| run.is_damaged())
    }

    /// The level of each run.
    pub fn levels(&self) -> Vec<Level> {
        self.runs.iter().map(|run| run.level).collect()
    }

    /// The run of each of `levels`, where there is one.
    pub fn of(&self, levels: &[Level]) -> Vec<Option<Arc<Run>>> {
        levels.iter().map(|level| self.find(level).cloned()).collect()
    }

    /// Those of `levels` that need a run, and have none.
    pub fn missing(&self, levels: &[Level]) -> Vec<Level> {
        let is_missing = |level: &Level| !level.blocks.is_empty() && self.find(level).is_none();
        levels.iter().copied().filter(is_missing).collect()
    }

    /// It takes the blocks of the view's level 0 from memory.
    pub fn builder(&self, term: &Arc<Verified<Term>>, view: Option<&Arc<View>>) -> Builder {
        Builder {
            disk: self.disk.clone(),
            log: self.log.clone(),
            term: term.clone(),
            runs: self.runs.clone(),
            unmerged: view.map(|view| view.level_0.clone()).unwrap_or_default(),
            next_file: self.next_file.clone(),
        }
    }

    /// Gives up the runs that are damaged, or not `needed`.
    pub fn sweep(&mut self, needed: impl Fn(&Level) -> bool) -> Option<SweepJob> {
        let runs: Vec<_> =
            self.runs.extract_if(.., |run| run.is_damaged() || !needed(&run.level)).collect();
        (!runs.is_empty()).then(|| SweepJob { disk: self.disk.clone(), runs })
    }

    fn find(&self, level: &Level) -> Option<&Arc<Run>> {
        self.runs.iter().find(|run| run.level == *level && !run.is_damaged())
    }
}

impl SweepJob {
    pub fn run(self) {
        for run in self.runs {
            let _best_effort = self.disk.remove(&run.name);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::machine::fixture::Partition;
    use crate::storage::Disk;

    #[test]
    fn opening_keeps_whole_runs_and_removes_unfinished_ones() {
        let mut partition = Partition::new();
        partition.commit("a");
        let level = partition.merge().level;
        partition.disk.open("level-7").unwrap();
        let runs = partition.runs();
        assert_eq!(runs.levels(), [level]);
        assert!(!partition.disk.has("level-7"));
        assert_eq!(
            runs.builder(&partition.term, None).build(level.blocks).unwrap().name,
            "level-8"
        );
    }

    #[test]
    fn a_damaged_run_is_missing_and_is_swept_though_needed() {
        let mut partition = Partition::new();
        partition.commit("a");
        let run = partition.merge();
        let levels = [run.level];
        let mut runs = partition.runs();
        assert!(runs.sweep(|_| true).is_none());

        partition.disk.open(&run.name).unwrap().write_at(0, b"damage").unwrap();
        assert!(runs.of(&levels)[0].as_ref().unwrap().leaves(0).is_err());
        assert_eq!(runs.missing(&levels), levels);
        runs.sweep(|_| true).unwrap().run();
        assert!(!partition.disk.has(&run.name));
    }
}
