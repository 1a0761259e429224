//! Sends reads, and retries, disputes or fails those that get no usable answer.

use super::answers::{Known, Seen};
use super::writes::Order;
use super::{Client, Peer};
use crate::call::{CallId, Question};
use crate::error::{Code, Error};
use crate::event::Event;
use crate::sorted::{Sorted, SortedSet};
use std::rc::Rc;
use wedge_protocol::answer::{Abridged, Reply};
use wedge_protocol::fault::Checked;
use wedge_protocol::request::{Query, Refusal, Request};
use wedge_protocol::signing::Signature;
use wedge_protocol::term::Term;
use wedge_protocol::verdict::Dispute;
use wedge_protocol::wire::{ClientToEdge, Id};

/// Of reads that are answered at once, and again of those that wait for a block.
const WINDOW: usize = 48;
const MAX_READS: usize = 100_000;
const RETRY_MS: u64 = 200;
/// A stale or refused read is retried this long before it is disputed.
const GRACE_MS: u64 = 600;
/// A stale read is retried this long. The cloud issues a checkpoint every second.
const STALE_MS: u64 = 1500;
const FOLLOW_BLOCKS: u16 = 256;

#[derive(Default)]
pub struct Reads {
    all: Sorted<CallId, Read>,
    /// Those to send next.
    ready: SortedSet<CallId>,
    sent: Sorted<Id, Sent>,
    /// Those that wait for a block. There are at most `WINDOW`.
    follows: SortedSet<CallId>,
    heads: SortedSet<CallId>,
    /// The last answer from the index, which the edge need not send again.
    pub known: Option<Rc<Known>>,
    pub seen: Seen,
}

pub struct Read {
    pub question: Question,
    pub window_ms: f64,
    /// It waits until the writes before this one are promised.
    barrier: Order,
    /// For [`Question::Head`]: the first block that a later write is in.
    pub ceiling: u64,
    /// When it was made or last sent.
    since_ms: u64,
    retry_at_ms: Option<u64>,
    /// The first unusable reply: when it came, and what was wrong.
    setback: Option<(u64, Setback)>,
    disputed_at_ms: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Setback {
    /// With the time of the checkpoint.
    Stale(u64),
    Refused(Refusal),
}

struct Sent {
    call: CallId,
    request: Request,
    hinted: Option<Rc<Known>>,
}

impl Reads {
    pub fn only_wait(&self) -> bool {
        self.all.len() == self.follows.len()
    }

    pub fn is_watching(&self) -> bool {
        !self.follows.is_empty()
    }

    /// A watch outlasts outages and suspensions.
    fn is_patient(&self, call: CallId) -> bool {
        self.follows.contains(&call) || self.heads.contains(&call)
    }

    fn sent_as(&self, call: CallId) -> Option<Id> {
        self.sent.iter().find(|sent| sent.1.call == call).map(|sent| sent.0)
    }

    pub fn get(&self, call: CallId) -> Option<&Read> {
        self.all.get(&call)
    }

    pub fn link_lost(&mut self) {
        for sent in
            std::mem::take(&mut self.sent).values().filter(|sent| self.all.contains(&sent.call))
        {
            self.ready.add(sent.call);
        }
    }

    pub fn forget_term(&mut self) {
        (self.known, self.seen) = Default::default();
        self.all.values_mut().for_each(|read| (read.setback, read.disputed_at_ms) = (None, None));
    }

    pub fn note_write(&mut self, order: Order, block: u64) {
        for call in self.heads.keys() {
            let earlier = self.all.get_mut(&call).filter(|read| read.barrier <= order);
            earlier.into_iter().for_each(|read| read.ceiling = read.ceiling.min(block));
        }
    }

    pub fn remove(&mut self, call: CallId) {
        self.all.remove(&call);
        for calls in [&mut self.ready, &mut self.follows, &mut self.heads] {
            calls.remove(&call);
        }
    }

    pub fn set_back(&mut self, call: CallId, setback: Setback, now_ms: u64) {
        let Some(read) = self.all.get_mut(&call) else { return };
        read.setback = Some((read.setback.map_or(now_ms, |first| first.0), setback));
        self.retry(call, now_ms);
    }

    pub fn retry(&mut self, call: CallId, now_ms: u64) {
        let Some(read) = self.all.get_mut(&call) else { return };
        if !self.ready.contains(&call) && self.sent.values().all(|sent| sent.call != call) {
            read.retry_at_ms = Some(now_ms + RETRY_MS);
        }
    }
}

impl Client {
    /// `call` must rise from one read to the next. `window_ms` is how stale the answer may be.
    pub fn read(&mut self, call: CallId, question: Question, window_ms: f64) {
        let follows = matches!(question, Question::Follow { .. });
        let crowded =
            self.reads.all.len() >= MAX_READS || (follows && self.reads.follows.len() >= WINDOW);
        let crowded = crowded.then(|| {
            Error::new(Code::Backlog, "too many reads, or more than 48 watches, are waiting")
        });
        let patient = follows || matches!(question, Question::Head);
        let obstacle =
            self.obstacle().filter(|error| !patient || error.code != Code::EdgeSuspended);
        if let Some(error) = obstacle.or(crowded) {
            return self.emit(Event::Failed { call, error });
        }
        let reads = &mut self.reads;
        if patient {
            if follows { &mut reads.follows } else { &mut reads.heads }.add(call);
        }
        let barrier = if follows { 0 } else { self.writes.next_order };
        let since_ms = self.clock.awake_ms;
        reads.all.insert(
            call,
            Read {
                question,
                window_ms,
                barrier,
                ceiling: u64::MAX,
                since_ms,
                retry_at_ms: None,
                setback: None,
                disputed_at_ms: None,
            },
        );
        reads.ready.add(call);
    }

    /// No event answers the read after this.
    pub fn cancel(&mut self, call: CallId) {
        if let Some(id) = self.reads.sent_as(call).filter(|_| self.reads.follows.contains(&call)) {
            self.reads.sent.remove(&id);
            self.send(Peer::Edge, &ClientToEdge::Cancel(id));
        }
        self.reads.remove(call);
    }

    pub(super) fn fail_read(&mut self, call: CallId, error: Error) {
        if self.reads.all.contains(&call) {
            self.cancel(call);
            self.emit(Event::Failed { call, error });
        }
    }

    pub(super) fn fail_reads(&mut self, error: &Error) {
        let calls: Vec<_> = self
            .reads
            .all
            .keys()
            .filter(|call| error.code != Code::EdgeSuspended || !self.reads.is_patient(*call))
            .collect();
        calls.into_iter().for_each(|call| self.fail_read(call, error.clone()));
    }

    fn request(&self, term: &Term, question: &Question) -> Request {
        let (mut number, mut floor) = (term.number, self.floor);
        let query = match question.clone() {
            Question::Get { key } => Query::Get { key },
            Question::Head => Query::Get { key: Default::default() },
            Question::Block(from) => Query::Blocks { from, limit: 1 },
            Question::Scan { range, limit, pinned } => {
                (number, floor) =
                    pinned.map_or((number, floor), |cursor| (cursor.term, cursor.tip));
                Query::Scan { range, limit, pinned: pinned.is_some() }
            }
            Question::Follow { from, after, range } => {
                // Blocks that their term ended without are numbered again.
                let from = after.map_or(from, |it| {
                    if it.term == number {
                        it.tip.size
                    } else {
                        it.tip.size.min(term.first_block).max(from)
                    }
                });
                let limit = FOLLOW_BLOCKS;
                range.map_or(Query::Blocks { from, limit }, |range| Query::Changes {
                    from,
                    limit,
                    range,
                })
            }
        };
        Request { term: number, floor, query }
    }

    pub(super) fn send_reads(&mut self) {
        let Some(term) = self.term.clone().filter(|_| self.edge.is_up() && !self.relied.is_full())
        else {
            return;
        };
        let reads = &self.reads;
        let waiting = reads.sent.values().filter(|sent| reads.follows.contains(&sent.call)).count();
        let unblocked = |call: &CallId| self.writes.are_promised_before(reads.all[call].barrier);
        let prompt =
            reads.ready.keys().filter(|call| !reads.follows.contains(call)).take_while(unblocked);
        let prompt = prompt.take((WINDOW + waiting).saturating_sub(reads.sent.len()));
        let calls: Vec<_> =
            prompt.chain(reads.follows.keys().filter(|call| reads.ready.contains(call))).collect();
        for call in calls {
            self.reads.ready.remove(&call);
            let request = self.request(&term, &self.reads.all[&call].question);
            if request.term != term.number {
                self.fail_read(
                    call,
                    Error::new(Code::Unavailable, "the edge was replaced during the scan"),
                );
                continue;
            }
            let (id, wait) = (self.new_id(), self.reads.follows.contains(&call));
            let hinted = self.reads.known.clone();
            let hint = hinted.as_ref().map(|known| known.hint());
            self.reads.all.modify(&call, |read| read.since_ms = self.clock.awake_ms);
            self.reads.sent.insert(id, Sent { call, request: request.clone(), hinted });
            self.send(Peer::Edge, &ClientToEdge::Read { id, request, hint, wait });
        }
    }

    pub(super) fn take_reply(
        &mut self,
        id: Id,
        reply: Result<Box<Abridged>, Refusal>,
        signature: Signature,
        bytes: usize,
    ) -> Checked<()> {
        let Some(Sent { call, request, hinted }) = self.reads.sent.remove(&id) else {
            return Ok(());
        };
        let hinted = hinted.as_ref().map(|known| (&known.checkpoint, &known.headers[..]));
        let reply: Checked<Reply> =
            reply.map_or_else(|refusal| Ok(Err(refusal)), |it| it.expand(hinted).map(Ok));
        let taken =
            reply.and_then(|reply| self.take_answer(call, request, reply, signature, bytes));
        if taken.is_err() {
            self.reads.set_back(call, Setback::Refused(Refusal::Invalid), self.clock.awake_ms);
        }
        taken
    }

    pub(super) fn sweep_reads(&mut self) {
        let (now_ms, Some(term)) = (self.now_ms(), self.term.clone()) else { return };
        let mut in_flight = SortedSet::default();
        self.reads.sent.values().for_each(|sent| in_flight.add(sent.call));
        let mut troubled = Vec::new();
        for (call, read) in self.reads.all.iter_mut() {
            if read.retry_at_ms.take_if(|at_ms| *at_ms <= now_ms).is_some() {
                self.reads.ready.add(call);
            }
            let behind_writes =
                !self.writes.are_promised_before(read.barrier) && self.writes.are_paused(now_ms);
            let queued = self.edge.is_up()
                && !in_flight.contains(&call)
                && !behind_writes
                && !self.relied.is_full();
            let withheld = |from| from < self.floor.size;
            let waits = match &read.question {
                Question::Follow { from, after, .. } => {
                    !self.edge.is_up() || !withheld(after.map_or(*from, |it| it.tip.size))
                }
                _ => false,
            };
            if queued || waits {
                read.since_ms = now_ms;
            }
            if read.setback.is_some() || now_ms >= read.since_ms + self.patience_ms {
                troubled.push(call);
            }
        }
        troubled.into_iter().for_each(|call| self.escalate(&term, call));
    }

    fn escalate(&mut self, term: &Term, call: CallId) {
        let (now_ms, Some(read)) = (self.now_ms(), self.reads.all.get(&call)) else { return };
        let (waited_ms, setback) =
            read.setback.map_or((u64::MAX, None), |(at_ms, it)| (now_ms - at_ms, Some(it)));
        let grace_ms = match setback {
            Some(Setback::Refused(Refusal::Busy | Refusal::NotServing)) => self.patience_ms,
            _ => GRACE_MS,
        };
        let stale_ms =
            if let Some(Setback::Stale(time_ms)) = setback { Some(time_ms) } else { None };
        let stale = stale_ms.is_some();
        // A stale answer is the edge's fault only if the cloud has a much newer checkpoint.
        let edge_is_behind = || {
            self.newest
                .as_ref()
                .zip(stale_ms)
                .is_some_and(|(newest, stale_ms)| newest.time_ms > stale_ms + STALE_MS)
        };
        let answerable =
            self.writes.are_promised_before(read.barrier) && (!stale || edge_is_behind());
        let mut disputed_at_ms = read.disputed_at_ms;
        if disputed_at_ms.is_none() && waited_ms >= grace_ms && answerable && self.cloud.is_up() {
            let request = self.request(term, &read.question);
            if self.file_unanswered(Dispute::Unanswered(request), call) {
                disputed_at_ms = Some(now_ms);
                self.reads.all.modify(&call, |read| read.disputed_at_ms = disputed_at_ms);
            }
        }
        let summons_over =
            |at_ms| now_ms >= at_ms + u64::from(term.rules.summons_ms) + self.patience_ms;
        if stale && waited_ms >= STALE_MS {
            self.fail_read(
                call,
                Error::new(Code::Stale, "the newest checkpoint that the edge shows is too old"),
            );
        } else if !stale
            && !self.reads.is_patient(call)
            && disputed_at_ms.map_or(waited_ms >= self.patience_ms, summons_over)
        {
            let error = self.edge.objection.clone().filter(|error| error.code == Code::Unsupported);
            self.fail_read(
                call,
                error.unwrap_or_else(|| Error::new(Code::Unavailable, "the edge does not answer")),
            );
        }
    }
}
