//! Sends reads, and retries, disputes or fails those that get no usable answer.

use super::answers::{Asked, Known};
use super::outbox::{Order, WriteProgress};
use super::output::{Outputs, Peer};
use super::trust::Trust;
use crate::call::{CallId, Question};
use crate::error::{Code, Error};
use crate::sorted::{Sorted, SortedSet};
use std::rc::Rc;
use wedge_protocol::block::Tip;
use wedge_protocol::request::{Query, Refusal, Request};
use wedge_protocol::term::{Rules, Term};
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

/// [`push`](Self::push) each read, and call [`send`](Self::send) while the edge is up. Match each
/// reply with [`take_sent`](Self::take_sent), and then cancel, fail, retry or set back its read.
/// Call [`sweep`](Self::sweep) often, and for each read that it returns,
/// [`complaint`](Self::complaint) and then [`expire`](Self::expire).
///
/// A read is not sent before the client's earlier writes are promised, and the time that it spends
/// queued in a client that makes progress counts against no edge.
pub struct Reads {
    patience_ms: u64,
    all: Sorted<CallId, Read>,
    /// Those to send next.
    ready: SortedSet<CallId>,
    sent: Sorted<Id, Sent>,
    /// Those that wait for a block. There are at most `WINDOW`.
    follows: SortedSet<CallId>,
    heads: SortedSet<CallId>,
}

struct Read {
    asked: Asked,
    /// It waits until the writes before this one are promised.
    barrier: Order,
    /// When it was made or last sent.
    since_ms: u64,
    retry_at_ms: Option<u64>,
    trouble: Option<Trouble>,
    disputed_at_ms: Option<u64>,
}

#[derive(Clone, Copy)]
struct Trouble {
    /// When the first unusable reply came.
    since_ms: u64,
    latest: Setback,
}

/// What was wrong with a reply.
#[derive(Clone, Copy)]
pub enum Setback {
    Stale { checkpoint_ms: u64 },
    Refused(Refusal),
}

pub struct Sent {
    pub call: CallId,
    pub request: Request,
    /// The earlier answer whose parts the reply may leave out.
    pub hinted: Option<Rc<Known>>,
}

/// Whether reads can get to the edge.
#[derive(Clone, Copy)]
pub struct Flow {
    pub edge_is_up: bool,
    /// The client relies on too many uncertified headers to ask for more.
    pub is_held_back: bool,
    pub writes: WriteProgress,
}

impl Read {
    /// Whether a troubled read has had only unusable replies for this long. Always true of one with
    /// no reply at all, since that is troubled only once its patience is spent.
    fn has_failed_for(&self, duration_ms: u64, now_ms: u64) -> bool {
        self.trouble.is_none_or(|trouble| now_ms - trouble.since_ms >= duration_ms)
    }

    fn setback(&self) -> Option<Setback> {
        self.trouble.map(|trouble| trouble.latest)
    }
}

/// A watch outlasts outages and suspensions.
fn is_patient(question: &Question) -> bool {
    matches!(question, Question::Follow { .. } | Question::Head)
}

fn outlasts(question: &Question, obstacle: &Error) -> bool {
    is_patient(question) && obstacle.code == Code::EdgeSuspended
}

fn request(question: &Question, term: &Term, floor: Tip) -> Request {
    let query = match question.clone() {
        Question::Get { key } => Query::Get { key },
        Question::Head => Query::Get { key: Default::default() },
        Question::Block(from) => Query::Blocks { from, limit: 1 },
        Question::Scan { range, limit, pinned } => {
            let query = Query::Scan { range, limit, pinned: pinned.is_some() };
            match pinned {
                Some(cursor) => return Request { term: cursor.term, floor: cursor.tip, query },
                None => query,
            }
        }
        Question::Follow { from, after, range } => {
            let from = match after {
                None => from,
                Some(cursor) if cursor.term == term.number => cursor.tip.size,
                // Blocks that their term ended without are numbered again.
                Some(cursor) => cursor.tip.size.min(term.first_block).max(from),
            };
            match range {
                None => Query::Blocks { from, limit: FOLLOW_BLOCKS },
                Some(range) => Query::Changes { from, limit: FOLLOW_BLOCKS, range },
            }
        }
    };
    Request { term: term.number, floor, query }
}

impl Reads {
    pub fn new(patience_ms: u64) -> Self {
        Self {
            patience_ms,
            all: Sorted::default(),
            ready: Sorted::default(),
            sent: Sorted::default(),
            follows: Sorted::default(),
            heads: Sorted::default(),
        }
    }

    /// Whether every read waits for a block.
    pub fn only_wait(&self) -> bool {
        self.all.len() == self.follows.len()
    }

    pub fn is_watching(&self) -> bool {
        !self.follows.is_empty()
    }

    /// `None` once the read has ended.
    pub fn asked(&self, call: CallId) -> Option<&Asked> {
        self.all.get(&call).map(|read| &read.asked)
    }

    fn sent_as(&self, call: CallId) -> Option<Id> {
        self.sent.iter().find(|(_, sent)| sent.call == call).map(|(id, _)| *id)
    }

    /// Why this question may not be pushed. `obstacle` is why the client takes no calls now.
    pub fn objection_to(&self, question: &Question, obstacle: Option<Error>) -> Option<Error> {
        let follows = matches!(question, Question::Follow { .. });
        let crowded = self.all.len() >= MAX_READS || (follows && self.follows.len() >= WINDOW);
        match obstacle {
            Some(error) if !outlasts(question, &error) => Some(error),
            _ if crowded => Some(Error::new(
                Code::Backlog,
                "too many reads, or more than 48 watches, are waiting",
            )),
            _ => None,
        }
    }

    /// `next_write` is the order that the next write will get.
    pub fn push(
        &mut self,
        call: CallId,
        question: Question,
        window_ms: f64,
        next_write: Order,
        now_ms: u64,
    ) {
        let mut barrier = next_write;
        match question {
            Question::Follow { .. } => {
                self.follows.add(call);
                barrier = 0;
            }
            Question::Head => self.heads.add(call),
            _ => {}
        }
        let read = Read {
            asked: Asked { call, question, window_ms, ceiling: None },
            barrier,
            since_ms: now_ms,
            retry_at_ms: None,
            trouble: None,
            disputed_at_ms: None,
        };
        self.all.insert(call, read);
        self.ready.add(call);
    }

    pub fn send(
        &mut self,
        now_ms: u64,
        trust: &Trust,
        writes: WriteProgress,
        known: Option<&Rc<Known>>,
        out: &mut Outputs,
    ) {
        let Some(term) = trust.term() else { return };
        for call in self.sendable(writes) {
            self.ready.remove(&call);
            let Some(read) = self.all.get_mut(&call) else { continue };
            let request = request(&read.asked.question, term, trust.floor());
            if request.term != term.number {
                let error = Error::new(Code::Unavailable, "the edge was replaced during the scan");
                self.fail(call, error, out);
                continue;
            }
            read.since_ms = now_ms;
            let id = out.new_id();
            self.sent.insert(id, Sent { call, request: request.clone(), hinted: known.cloned() });
            let (hint, wait) = (known.map(|known| known.hint()), self.follows.contains(&call));
            out.send(Peer::Edge, &ClientToEdge::Read { id, request, hint, wait });
        }
    }

    fn sendable(&self, writes: WriteProgress) -> Vec<CallId> {
        let waiting = self.sent.values().filter(|sent| self.follows.contains(&sent.call)).count();
        let room = (WINDOW + waiting).saturating_sub(self.sent.len());
        let prompt = self.ready.keys().filter(|call| !self.follows.contains(call));
        let unblocked =
            prompt.take_while(|call| writes.are_promised_before(self.all[call].barrier));
        let follows = self.follows.keys().filter(|call| self.ready.contains(call));
        unblocked.take(room).chain(follows).collect()
    }

    pub fn take_sent(&mut self, id: Id) -> Option<Sent> {
        self.sent.remove(&id)
    }

    /// Ends the read without an event.
    pub fn cancel(&mut self, call: CallId, out: &mut Outputs) {
        if self.follows.contains(&call)
            && let Some(id) = self.sent_as(call)
        {
            self.sent.remove(&id);
            out.send(Peer::Edge, &ClientToEdge::Cancel(id));
        }
        self.all.remove(&call);
        for calls in [&mut self.ready, &mut self.follows, &mut self.heads] {
            calls.remove(&call);
        }
    }

    /// Does nothing if the read has ended.
    pub fn fail(&mut self, call: CallId, error: Error, out: &mut Outputs) {
        if self.all.contains(&call) {
            self.cancel(call, out);
            out.fail(call, error);
        }
    }

    pub fn fail_obstructed(&mut self, obstacle: &Error, out: &mut Outputs) {
        let failing = self.all.values().filter(|read| !outlasts(&read.asked.question, obstacle));
        let calls: Vec<CallId> = failing.map(|read| read.asked.call).collect();
        for call in calls {
            self.fail(call, obstacle.clone(), out);
        }
    }

    pub fn take_refusal(&mut self, call: CallId, refusal: Refusal, now_ms: u64, out: &mut Outputs) {
        match (refusal, self.asked(call).map(|asked| &asked.question)) {
            (Refusal::Unpinned, Some(Question::Scan { pinned: Some(_), .. })) => {
                let cause = "the edge no longer holds the state that the scan started from";
                self.fail(call, Error::new(Code::Unavailable, cause), out);
            }
            _ => self.set_back(call, Setback::Refused(refusal), now_ms),
        }
    }

    pub fn set_back(&mut self, call: CallId, setback: Setback, now_ms: u64) {
        let Some(read) = self.all.get_mut(&call) else { return };
        let since_ms = read.trouble.map_or(now_ms, |trouble| trouble.since_ms);
        read.trouble = Some(Trouble { since_ms, latest: setback });
        self.retry(call, now_ms);
    }

    pub fn retry(&mut self, call: CallId, now_ms: u64) {
        if !self.ready.contains(&call) && self.sent_as(call).is_none() {
            self.all.modify(&call, |read| read.retry_at_ms = Some(now_ms + RETRY_MS));
        }
    }

    /// A write is promised in `block`, which the heads that were asked for before it must not count.
    pub fn note_write(&mut self, order: Order, block: u64) {
        for call in self.heads.keys() {
            if let Some(Read { asked, barrier, .. }) = self.all.get_mut(&call)
                && *barrier <= order
            {
                asked.ceiling = Some(asked.ceiling.map_or(block, |ceiling| ceiling.min(block)));
            }
        }
    }

    /// The link to the edge is lost.
    pub fn link_lost(&mut self) {
        for sent in std::mem::take(&mut self.sent).values() {
            if self.all.contains(&sent.call) {
                self.ready.add(sent.call);
            }
        }
    }

    /// The new edge does not answer for what the last one did.
    pub fn end_term(&mut self) {
        for read in self.all.values_mut() {
            read.trouble = None;
            read.disputed_at_ms = None;
        }
    }

    /// Readies the retries that are due. Returns the reads that were set back, or are out of patience.
    pub fn sweep(&mut self, now_ms: u64, flow: Flow, floor: Tip) -> Vec<CallId> {
        let mut in_flight = SortedSet::default();
        for sent in self.sent.values() {
            in_flight.add(sent.call);
        }
        let mut troubled = Vec::new();
        for (call, read) in self.all.iter_mut() {
            if read.retry_at_ms.take_if(|at_ms| *at_ms <= now_ms).is_some() {
                self.ready.add(call);
            }
            let behind_writes =
                flow.writes.is_obstructed && !flow.writes.are_promised_before(read.barrier);
            let queued = flow.edge_is_up
                && !in_flight.contains(&call)
                && !behind_writes
                && !flow.is_held_back;
            let waits = match &read.asked.question {
                Question::Follow { from, after, .. } => {
                    let withheld = after.map_or(*from, |cursor| cursor.tip.size) < floor.size;
                    !flow.edge_is_up || !withheld
                }
                _ => false,
            };
            if queued || waits {
                read.since_ms = now_ms;
            }
            if read.trouble.is_some() || now_ms >= read.since_ms + self.patience_ms {
                troubled.push(call);
            }
        }
        troubled
    }

    /// The request to dispute, if by now the edge is to blame for a troubled read.
    pub fn complaint(
        &self,
        call: CallId,
        now_ms: u64,
        trust: &Trust,
        writes: WriteProgress,
    ) -> Option<Request> {
        let read = self.all.get(&call)?;
        let blamed = match read.setback() {
            // A stale answer is the edge's fault only if the cloud has a much newer checkpoint.
            Some(Setback::Stale { checkpoint_ms }) => {
                trust.newest().is_some_and(|it| it.body.time_ms > checkpoint_ms + STALE_MS)
                    && read.has_failed_for(GRACE_MS, now_ms)
            }
            Some(Setback::Refused(Refusal::Busy | Refusal::NotServing)) => {
                read.has_failed_for(self.patience_ms, now_ms)
            }
            _ => read.has_failed_for(GRACE_MS, now_ms),
        };
        if !blamed || read.disputed_at_ms.is_some() || !writes.are_promised_before(read.barrier) {
            return None;
        }
        Some(request(&read.asked.question, trust.term()?, trust.floor()))
    }

    pub fn note_disputed(&mut self, call: CallId, now_ms: u64) {
        self.all.modify(&call, |read| read.disputed_at_ms = Some(now_ms));
    }

    /// Fails a troubled read whose time is up. `objection` is why the link to the edge is down.
    pub fn expire(
        &mut self,
        call: CallId,
        now_ms: u64,
        rules: &Rules,
        objection: Option<&Error>,
        out: &mut Outputs,
    ) {
        let Some(read) = self.all.get(&call) else { return };
        if let Some(Setback::Stale { .. }) = read.setback() {
            if read.has_failed_for(STALE_MS, now_ms) {
                let cause = "the newest checkpoint that the edge shows is too old";
                self.fail(call, Error::new(Code::Stale, cause), out);
            }
            return;
        }
        let is_out_of_time = match read.disputed_at_ms {
            Some(at_ms) => now_ms >= at_ms + u64::from(rules.summons_ms) + self.patience_ms,
            None => read.has_failed_for(self.patience_ms, now_ms),
        };
        if is_out_of_time && !is_patient(&read.asked.question) {
            let error = match objection {
                Some(error) if error.code == Code::Unsupported => error.clone(),
                _ => Error::new(Code::Unavailable, "the edge does not answer"),
            };
            self.fail(call, error, out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::call::Cursor;
    use crate::client::fixture::{PATIENCE_MS, checkpoint, failures, sent, term, trust};
    use wedge_protocol::term::TermNumber;

    const NO_WRITES: WriteProgress = WriteProgress { first_unanswered: None, is_obstructed: false };
    const FLOWING: Flow = Flow { edge_is_up: true, is_held_back: false, writes: NO_WRITES };
    const FOLLOW: Question = Question::Follow { from: 0, after: None, range: None };

    /// Each is asked after one write.
    fn asking(questions: impl IntoIterator<Item = Question>) -> Reads {
        let mut reads = Reads::new(PATIENCE_MS);
        for (call, question) in (0..).zip(questions) {
            reads.push(call, question, 1000.0, 1, 0);
        }
        reads
    }

    fn send(reads: &mut Reads, writes: WriteProgress, out: &mut Outputs) -> usize {
        reads.send(0, &trust(), writes, None, out);
        sent::<ClientToEdge>(out).len()
    }

    fn expire(reads: &mut Reads, now_ms: u64) -> Vec<(CallId, Code)> {
        let mut out = Outputs::default();
        reads.expire(0, now_ms, &Rules::default(), None, &mut out);
        failures(&mut out)
    }

    #[test]
    fn a_read_waits_for_earlier_writes_and_a_watch_does_not() {
        let mut reads = asking([Question::Block(0), FOLLOW]);
        let mut out = Outputs::default();
        let unanswered = |order| WriteProgress { first_unanswered: Some(order), ..NO_WRITES };
        assert_eq!(send(&mut reads, unanswered(0), &mut out), 1);
        assert!(reads.sent_as(0).is_none());
        assert_eq!(send(&mut reads, unanswered(1), &mut out), 1);
        reads.link_lost();
        assert_eq!(send(&mut reads, NO_WRITES, &mut out), 2);
    }

    #[test]
    fn only_the_reads_in_the_window_count_against_the_edge() {
        let mut reads = asking(vec![Question::Block(0); WINDOW + 5]);
        assert_eq!(send(&mut reads, NO_WRITES, &mut Outputs::default()), WINDOW);
        assert!(reads.sweep(PATIENCE_MS - 1, FLOWING, Tip::default()).is_empty());
        assert_eq!(reads.sweep(PATIENCE_MS, FLOWING, Tip::default()).len(), WINDOW);
    }

    #[test]
    fn an_unanswered_read_is_disputed_once_and_fails_after_the_summons() {
        let mut reads = asking([Question::Block(0)]);
        assert!(reads.complaint(0, PATIENCE_MS, &trust(), NO_WRITES).is_some());
        reads.note_disputed(0, PATIENCE_MS);
        assert!(reads.complaint(0, PATIENCE_MS, &trust(), NO_WRITES).is_none());
        let end_ms = 2 * PATIENCE_MS + u64::from(Rules::default().summons_ms);
        assert_eq!(expire(&mut reads, end_ms - 1), []);
        assert_eq!(expire(&mut reads, end_ms), [(0, Code::Unavailable)]);
    }

    #[test]
    fn a_stale_answer_is_disputed_only_if_the_cloud_is_well_ahead() {
        let (mut reads, mut trust) = (asking([Question::Block(0)]), trust());
        reads.set_back(0, Setback::Stale { checkpoint_ms: 0 }, 0);
        trust.take_checkpoint(&checkpoint(1, 0));
        assert!(reads.complaint(0, GRACE_MS, &trust, NO_WRITES).is_none());
        trust.take_checkpoint(&checkpoint(2, 0));
        assert!(reads.complaint(0, GRACE_MS - 1, &trust, NO_WRITES).is_none());
        assert!(reads.complaint(0, GRACE_MS, &trust, NO_WRITES).is_some());
        assert_eq!(expire(&mut reads, STALE_MS), [(0, Code::Stale)]);
    }

    #[test]
    fn a_watch_outlasts_a_suspension_but_not_a_conviction() {
        let (mut reads, mut out) = (asking([Question::Block(0), FOLLOW]), Outputs::default());
        for (call, code) in [(0, Code::EdgeSuspended), (1, Code::EdgeConvicted)] {
            reads.fail_obstructed(&Error::new(code, "it is so"), &mut out);
            assert_eq!(failures(&mut out), [(call, code)]);
        }
    }

    #[test]
    fn a_head_leaves_out_later_writes() {
        let mut reads = asking([Question::Head]);
        for (order, block) in [(0, 3), (1, 5), (2, 6)] {
            reads.note_write(order, block);
        }
        assert_eq!(reads.asked(0).unwrap().ceiling, Some(5));
    }

    #[test]
    fn a_watch_goes_back_to_where_a_new_term_starts() {
        let after = Some(Cursor { term: TermNumber(1), tip: Tip { size: 9, ..Tip::default() } });
        let question = Question::Follow { from: 0, after, range: None };
        let first = |term: &Term| request(&question, term, Tip::default()).query.first_block();
        assert_eq!(first(&term(1)), Some(9));
        assert_eq!(first(&Term { first_block: 4, ..term(2).into_signed().body }), Some(4));
    }
}
