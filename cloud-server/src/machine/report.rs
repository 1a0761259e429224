//! What a partition tells the cloud's operator.

use super::Cloud;
use wedge_server_kit::metrics::{Report, Sample};

#[derive(Default)]
pub struct Counts {
    pub merges: u64,
    pub disputes: u64,
    pub dismissed: u64,
    pub throttled: u64,
    pub edge_bytes: u64,
}

impl Cloud {
    pub(super) fn describe(&self) -> Report {
        let (record, counts) = (&self.record, &self.counts);
        let connected = self.serving_edge().and_then(|key| self.edges.link_of(key)).is_some();
        let samples = vec![
            Sample::count("term", "The newest term.", self.terms.len() as u64),
            Sample::count(
                "edge_connected",
                "1 while the serving edge is connected.",
                connected.into(),
            ),
            Sample::count(
                "edge_suspended",
                "1 while the serving edge is suspended.",
                self.docket.suspended.into(),
            ),
            Sample::count(
                "standby_ready",
                "1 while a standby holds every certified block.",
                record.standby.is_some().into(),
            ),
            Sample::count(
                "halted",
                "1 while the cloud has stopped signing.",
                record.halted_by.is_some().into(),
            ),
            Sample::count("clients", "Connected clients.", self.clients.links().len() as u64),
            Sample::count("certified_blocks", "Certified blocks.", record.tip().size),
            Sample::count(
                "backlog_blocks",
                "Certified blocks that are not merged yet.",
                record.tip().size - record.merged(),
            ),
            Sample::count(
                "unattested_blocks",
                "Blocks that wait for the standby.",
                self.certifier.waiting() as u64,
            ),
            Sample::count(
                "open_summonses",
                "What the edge has been summoned for, and owes.",
                self.docket.cases.len() as u64,
            ),
            Sample::count("merges_total", "Merges published.", counts.merges),
            Sample::count("disputes_total", "Disputes heard.", counts.disputes),
            Sample::count("disputes_dismissed_total", "Disputes dismissed.", counts.dismissed),
            Sample::count(
                "disputes_throttled_total",
                "Disputes put off by a rate limit.",
                counts.throttled,
            ),
            Sample::count(
                "convictions_total",
                "Terms whose edge was convicted.",
                self.convictions.len() as u64,
            ),
            Sample::count("edge_bytes_total", "Bytes of messages from edges.", counts.edge_bytes),
        ];
        Report {
            ready: record.halted_by.is_none(),
            state: record.state(&self.docket).into(),
            samples,
        }
    }
}
