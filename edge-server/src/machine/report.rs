//! What the edge tells its operator.

use crate::block::Block;
use anyhow::Result;
use std::collections::VecDeque;
use wedge_protocol::term::TermNumber;
use wedge_server_kit::metrics::Sample;

/// What an operator has to mend, if anything.
///
/// [`complain`](Self::complain) as often as the trouble is met, and [`clear`](Self::clear) it when
/// things work again. It is logged once.
#[derive(Default)]
pub struct Trouble {
    text: Option<String>,
}

impl Trouble {
    pub fn text(&self) -> Option<&str> {
        self.text.as_deref()
    }

    pub fn complain(&mut self, text: String) {
        if self.text.as_ref() != Some(&text) {
            tracing::error!("{text}");
            self.text = Some(text);
        }
    }

    pub fn clear(&mut self) {
        self.text = None;
    }

    /// Complains of a failure, and takes a success for the end of the trouble.
    pub fn note<T>(&mut self, outcome: Result<T>) -> Option<T> {
        match &outcome {
            Ok(_) => self.clear(),
            Err(error) => self.complain(format!("{error:#}")),
        }
        outcome.ok()
    }
}

/// Tell it what happens, and ask for its [`samples`](Self::samples). Nothing else depends on it.
#[derive(Default)]
pub struct Counts {
    reads: u64,
    refusals: u64,
    merges: u64,
    operations: u64,
    /// The blocks that wait for the cloud, oldest first.
    uncertified: VecDeque<Uncertified>,
    last_lag_ms: u64,
}

struct Uncertified {
    block: u64,
    sealed_at_ms: u64,
}

/// Figures that other parts keep.
#[derive(Default)]
pub struct Gauges {
    pub term: TermNumber,
    pub cloud_connected: bool,
    pub clients: usize,
    pub log_blocks: u64,
    pub log_bytes: u64,
    pub snapshot_bytes: u64,
    pub horizon: u64,
    pub free_bytes: u64,
    pub is_disk_full: bool,
    pub certified_blocks: u64,
    pub backlog_blocks: usize,
    pub levels: usize,
    pub has_history: bool,
}

impl Counts {
    pub fn read(&mut self) {
        self.reads += 1;
    }

    pub fn refused(&mut self) {
        self.refusals += 1;
    }

    pub fn merged(&mut self) {
        self.merges += 1;
    }

    pub fn sealed(&mut self, block: &Block, now_ms: u64) {
        self.operations += block.outlines.iter().map(|it| it.operations.len() as u64).sum::<u64>();
        let block = block.header.body.block;
        // A new term may number its blocks again.
        self.uncertified.retain(|it| it.block < block);
        self.uncertified.push_back(Uncertified { block, sealed_at_ms: now_ms });
    }

    pub fn certified(&mut self, size: u64, now_ms: u64) {
        while let Some(oldest) = self.uncertified.pop_front_if(|it| it.block < size) {
            self.last_lag_ms = now_ms - oldest.sealed_at_ms;
        }
    }

    pub fn samples(&self, gauges: &Gauges, now_ms: u64) -> Vec<Sample> {
        let waiting_ms = self.uncertified.front().map_or(0, |it| now_ms - it.sealed_at_ms);
        vec![
            Sample::count("term", "The current term.", gauges.term.0.into()),
            Sample::count(
                "cloud_connected",
                "1 while the link to the cloud is up.",
                gauges.cloud_connected.into(),
            ),
            Sample::count("clients", "Connected clients.", gauges.clients as u64),
            Sample::count("log_blocks", "Blocks in the log.", gauges.log_blocks),
            Sample::count(
                "log_bytes",
                "The size of the log, from the horizon on.",
                gauges.log_bytes,
            ),
            Sample::count("free_bytes", "The free space on the disk.", gauges.free_bytes),
            Sample::count("disk_full", "1 while writes wait for room.", gauges.is_disk_full.into()),
            Sample::count("horizon_block", "The first block that is kept whole.", gauges.horizon),
            Sample::count(
                "kept_bytes",
                "The size of the log and of the snapshot before it.",
                gauges.log_bytes + gauges.snapshot_bytes,
            ),
            Sample::count(
                "certified_blocks",
                "Blocks that the cloud has certified.",
                gauges.certified_blocks,
            ),
            Sample::count(
                "backlog_blocks",
                "Blocks that are not merged yet.",
                gauges.backlog_blocks as u64,
            ),
            Sample::count(
                "history_ready",
                "1 while the edge can prove histories and past states.",
                gauges.has_history.into(),
            ),
            Sample::count("levels", "Levels below level 0.", gauges.levels as u64),
            Sample::seconds(
                "certification_lag_seconds",
                "From sealing to certification: the last block's time, or the oldest waiting one's.",
                waiting_ms.max(self.last_lag_ms),
            ),
            Sample::count("operations_total", "Operations sealed.", self.operations),
            Sample::count("reads_total", "Reads taken.", self.reads),
            Sample::count("refusals_total", "Reads and writes refused at the door.", self.refusals),
            Sample::count("merges_total", "Merges computed.", self.merges),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::fixture::Partition;

    fn lag_seconds(counts: &Counts, now_ms: u64) -> f64 {
        let samples = counts.samples(&Gauges::default(), now_ms);
        samples.iter().find(|it| it.name == "certification_lag_seconds").unwrap().value
    }

    #[test]
    fn the_lag_grows_while_a_block_waits_and_stays_once_it_is_certified() {
        let mut counts = Counts::default();
        counts.sealed(&Partition::new().commit("a"), 0);
        assert_eq!(lag_seconds(&counts, 2000), 2.0);
        counts.sealed(&Partition::new().commit("in a new term"), 3000);
        assert_eq!(lag_seconds(&counts, 3250), 0.25);
        counts.certified(1, 3500);
        assert_eq!(lag_seconds(&counts, 9000), 0.5);
    }

    #[test]
    fn trouble_lasts_until_a_success() {
        let mut trouble = Trouble::default();
        assert_eq!(trouble.note::<()>(Err(anyhow::anyhow!("why").context("what"))), None);
        assert_eq!(trouble.text(), Some("what: why"));
        assert_eq!(trouble.note(Ok(1)), Some(1));
        assert_eq!(trouble.text(), None);
    }
}
