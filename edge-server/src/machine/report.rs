//! What the edge tells its operator.

use super::Edge;
use crate::block::Block;
use std::collections::VecDeque;
use wedge_protocol::wire::Duty;
use wedge_server_kit::machine::Now;
use wedge_server_kit::metrics::{Report, Sample};

#[derive(Default)]
pub struct Counts {
    pub reads: u64,
    pub refused: u64,
    pub merges: u64,
    operations: u64,
    /// When each block that waits for the cloud was sealed.
    uncertified: VecDeque<(u64, u64)>,
    last_lag_ms: u64,
}

impl Counts {
    pub fn sealed(&mut self, block: &Block, now: Now) {
        self.operations += block.outlines.iter().map(|it| it.operations.len() as u64).sum::<u64>();
        // A new term may number its blocks again.
        self.uncertified.retain(|it| it.0 < block.header.body.block);
        self.uncertified.push_back((block.header.body.block, now.monotonic_ms));
    }

    pub fn certified(&mut self, size: u64, now: Now) {
        while let Some(&(_, sealed_ms)) = self.uncertified.front().filter(|it| it.0 < size) {
            self.last_lag_ms = now.monotonic_ms - sealed_ms;
            self.uncertified.pop_front();
        }
    }
}

impl Edge {
    pub(super) fn duty_name(&self) -> &'static str {
        match self.duty {
            Duty::Wait => "waiting for an assignment",
            Duty::Serve => "serving",
            Duty::Drain => "draining",
            Duty::Follow(_) => "standby",
            Duty::Succeed { .. } => "taking over",
        }
    }

    pub(super) fn describe(&self) -> Report {
        let (counts, size) = (&self.counts, self.log.tip().size);
        let ready = match self.duty {
            Duty::Follow(_) => self.reconciler.is_agreed() && size >= self.certified(),
            _ => self.view.is_some() && self.cloud.was_tried() && !self.stopping,
        };
        let state = match &self.trouble {
            Some(trouble) => trouble,
            None if self.serves() && !ready => "starting or stopping",
            None => self.duty_name(),
        };
        let waiting_ms = counts.uncertified.front().map_or(0, |it| self.now.monotonic_ms - it.1);
        let unmerged = self.view.as_ref().map_or(0, |view| view.level_0.len());
        let levels = self.newest.as_ref().map_or(0, |newest| newest.body.levels.len());
        let samples = vec![
            Sample::count(
                "term",
                "The current term.",
                self.term.as_ref().map_or(0, |it| it.number.0.into()),
            ),
            Sample::count(
                "cloud_connected",
                "1 while the link to the cloud is up.",
                self.cloud.is_synced().into(),
            ),
            Sample::count("clients", "Connected clients.", self.clients.by_link.len() as u64),
            Sample::count("log_blocks", "Blocks in the log.", size),
            Sample::count("log_bytes", "The size of the log.", self.log.size_bytes()),
            Sample::count(
                "certified_blocks",
                "Blocks that the cloud has certified.",
                self.certified(),
            ),
            Sample::count("backlog_blocks", "Blocks that are not merged yet.", unmerged as u64),
            Sample::count("levels", "Levels below level 0.", levels as u64),
            Sample::seconds(
                "certification_lag_seconds",
                "From sealing to certification: the last block's time, or the oldest waiting one's.",
                waiting_ms.max(counts.last_lag_ms),
            ),
            Sample::count("operations_total", "Operations sealed.", counts.operations),
            Sample::count("reads_total", "Reads taken.", counts.reads),
            Sample::count(
                "refusals_total",
                "Reads and writes refused at the door.",
                counts.refused,
            ),
            Sample::count("merges_total", "Merges computed.", counts.merges),
        ];
        Report { ready, state: state.into(), samples }
    }
}
