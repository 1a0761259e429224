//! Answers the reads that the cloud makes for a client that got no answer.

use super::pins::Pins;
use crate::index::View;
use std::collections::BTreeSet;
use std::sync::Arc;
use wedge_protocol::answer::{Exchange, Reply};
use wedge_protocol::request::Request;
use wedge_protocol::signing::{Identity, Signature};
use wedge_protocol::wire::{EdgeToCloud, Id};

const MAX_JOBS: usize = 16;

/// Run the job that [`take`](Self::take) gives, and send the cloud what [`finish`](Self::finish)
/// makes of its outcome.
///
/// A summons has one job at a time, and there are never more than [`MAX_JOBS`].
pub struct Summonses {
    identity: Arc<Identity>,
    answering: BTreeSet<Id>,
}

pub struct SummonsJob {
    identity: Arc<Identity>,
    view: Arc<View>,
    id: Id,
    request: Request,
}

pub struct Answered {
    id: Id,
    reply: Box<Reply>,
    signature: Signature,
}

impl Summonses {
    pub fn new(identity: Arc<Identity>) -> Self {
        Self { identity, answering: BTreeSet::new() }
    }

    /// The cloud repeats a summons until it is answered, so one that cannot be is ignored.
    pub fn take(
        &mut self,
        id: Id,
        request: Request,
        current: &Arc<View>,
        pins: &mut Pins,
        now_ms: u64,
    ) -> Option<SummonsJob> {
        if self.answering.len() >= MAX_JOBS || !self.answering.insert(id) {
            return None;
        }
        let view = pins.view_for(current, &request, now_ms);
        Some(SummonsJob { identity: self.identity.clone(), view, id, request })
    }

    pub fn finish(&mut self, answered: Answered) -> EdgeToCloud {
        self.answering.remove(&answered.id);
        EdgeToCloud::Reply(answered.id, answered.reply, answered.signature)
    }
}

impl SummonsJob {
    pub fn run(self) -> Answered {
        let reply = self.view.reply(&self.request);
        let signature =
            self.identity.signature(&Exchange { request: &self.request, reply: &reply });
        Answered { id: self.id, reply: Box::new(reply), signature }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::fixture::{Partition, get, request};

    #[test]
    fn repeats_and_excess_are_ignored_until_a_job_ends() {
        let partition = Partition::new();
        let view = partition.view();
        let summonses = &mut Summonses::new(partition.edge.clone());
        let take = |summonses: &mut Summonses, id| {
            summonses.take(id, request(get("a")), &view, &mut Pins::default(), 0)
        };
        let job = take(summonses, 0).unwrap();
        assert!(take(summonses, 0).is_none());
        assert_eq!((1..100).filter_map(|id| take(summonses, id)).count(), MAX_JOBS - 1);
        let answer = summonses.finish(job.run());
        assert!(matches!(answer, EdgeToCloud::Reply(0, reply, _) if reply.is_ok()));
        assert!(take(summonses, 0).is_some());
    }
}
