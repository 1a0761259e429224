//! Writes, from the call until Phase II: each is sent until it is promised, and applied once.

mod numbering;
mod window;

pub use window::Order;

use super::output::{Outputs, Peer};
use super::saved::{self, SavedWrite, Unsigned};
use crate::call::{CallId, Edit, Reserve};
use crate::error::{Code, Error};
use crate::event::Event;
use crate::sorted::{Sorted, SortedSet};
use numbering::Numbering;
use wedge_protocol::block::{Header, Placed};
use wedge_protocol::checkpoint::BlockProof;
use wedge_protocol::codec::{Span, encode};
use wedge_protocol::hash::Entropy;
use wedge_protocol::request::Refusal;
use wedge_protocol::signing::{PublicKey, Scope, SecretKey, Verified};
use wedge_protocol::term::{Rules, Term, TermNumber};
use wedge_protocol::verdict::Dispute;
use wedge_protocol::verifier::Verifier;
use wedge_protocol::wire::{ClientToEdge, Id};
use wedge_protocol::write::{self, Commitment, Kind, Operation, Value, Write};
use window::{InFlight, Window};

/// Of all writes that are not certified yet.
const QUEUE_BYTES: usize = 64 << 20;
/// The memory that a write, and each of its operations, takes beside its keys and values.
const WRITE_OVERHEAD_BYTES: usize = 600;
const OPERATION_OVERHEAD_BYTES: usize = 150;
/// After this many late reservations, a best-effort one becomes mandatory.
const BEST_EFFORTS: u8 = 3;

/// [`push`](Self::push) each write, and call [`send`](Self::send) while the edge is up. Bring it
/// each checked reply, and then the block's proof, with [`finish`](Self::finish).
///
/// Writes are stored before they are sent, and sent in the order of their calls. One leaves only
/// by being certified, or in a [`Failure`]. Until then it is sent again on each new link unless it
/// is promised, and in each new term even if it is.
pub struct Outbox {
    owner: String,
    patience_ms: u64,
    numbering: Numbering,
    next_order: Order,
    all: Sorted<Order, Pending>,
    /// Those that the term's edge has not promised yet. The window holds some of them.
    unanswered: SortedSet<Order>,
    window: Window,
    bytes: usize,
    counts: Counts,
}

struct Pending {
    /// `None` for one that an earlier client left.
    call: Option<CallId>,
    /// Its key in storage.
    key: String,
    unsigned: Unsigned,
    commitments: Vec<Commitment>,
    bytes: usize,
    promise: Option<Placed>,
    /// It has been sent before, and its fate is not known.
    resent: bool,
    late_reservations: u8,
    unkept: Option<Unkept>,
}

/// The term of the write's promise has ended without it.
#[derive(Clone, Copy, PartialEq)]
enum Unkept {
    DisputeAt { at_ms: u64 },
    Disputed,
}

/// Of operations.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    /// Before Phase I.
    pub unpromised: usize,
    /// Between the phases.
    pub promised: usize,
}

/// What a read needs to know of the writes that it waits for.
#[derive(Clone, Copy, Default)]
pub struct WriteProgress {
    pub first_unanswered: Option<Order>,
    /// The edge has lied about a write, or has refused one in the last moments.
    pub is_obstructed: bool,
}

impl WriteProgress {
    /// Whether a read made at `order` would see every write made before it.
    pub fn are_promised_before(self, order: Order) -> bool {
        self.first_unanswered.is_none_or(|first| first >= order)
    }
}

/// What a reply is checked against.
pub struct Sent<'a> {
    pub order: Order,
    pub write: &'a Write,
    pub commitments: &'a [Commitment],
}

/// An adopted write's promise from this term, which is to be relied on.
pub struct Promised {
    pub order: Order,
    pub header: Verified<Header>,
}

/// Writes that have left the outbox uncertified, in the order of their calls.
pub struct Failure {
    pub writes: Vec<Dropped>,
    pub error: Error,
}

pub struct Dropped {
    pub call: Option<CallId>,
    /// To remove from storage.
    pub key: String,
    /// To file, about the promise that it had.
    pub unkept: Option<Dispute>,
}

pub fn salted(edits: Vec<Edit>, entropy: &mut Entropy) -> Vec<Operation> {
    let operation = |(salt, Edit { kind, key, value })| {
        let salt = if kind == Kind::Delete { [0; 16] } else { salt };
        Operation { kind, key, value: Value { salt, bytes: value } }
    };
    entropy.salts(edits.len()).into_iter().zip(edits).map(operation).collect()
}

fn memory_bytes(operations: &[Operation]) -> usize {
    // The key is held twice, since the commitment has it too.
    let each = |it: &Operation| OPERATION_OVERHEAD_BYTES + it.size_bytes() + it.key.len();
    WRITE_OVERHEAD_BYTES + operations.iter().map(each).sum::<usize>()
}

impl Outbox {
    pub fn new(client: PublicKey, owner: &str, patience_ms: u64, entropy: &mut Entropy) -> Self {
        Self {
            owner: owner.into(),
            patience_ms,
            numbering: Numbering::new(client, entropy),
            next_order: 0,
            all: Sorted::default(),
            unanswered: Sorted::default(),
            window: Window::default(),
            bytes: 0,
            counts: Counts::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    pub fn next_order(&self) -> Order {
        self.next_order
    }

    pub fn sent_bytes(&self) -> usize {
        self.window.bytes()
    }

    pub fn progress(&self, now_ms: u64) -> WriteProgress {
        WriteProgress {
            first_unanswered: self.unanswered.keys().next(),
            is_obstructed: self.window.is_obstructed(now_ms),
        }
    }

    /// Why these operations may not be pushed.
    pub fn objection_to(
        &self,
        operations: &[Operation],
        rules: &Rules,
        may_write: bool,
    ) -> Option<Error> {
        let (code, cause) = if operations.is_empty() {
            (Code::InvalidInput, "a write needs at least one operation")
        } else if let Some(limit) = write::exceeded_limit(operations, rules) {
            (Code::TooLarge, limit)
        } else if !may_write {
            (Code::Unauthorized, "this client may only read")
        } else if self.bytes + memory_bytes(operations) > QUEUE_BYTES {
            (Code::Backlog, "64 MiB of writes are waiting already")
        } else {
            return None;
        };
        Some(Error::new(code, cause))
    }

    pub fn push(
        &mut self,
        call: CallId,
        operations: Vec<Operation>,
        reserve: Option<Reserve>,
        out: &mut Outputs,
    ) {
        let commitments = write::commit_to(&operations);
        let unsigned = Unsigned { write: self.numbering.number(&commitments), operations, reserve };
        let key = saved::save_write(&self.owner, self.next_order, &unsigned, out);
        self.insert(Some(call), key, unsigned, commitments);
    }

    /// Queues a write that an earlier client left. A write or a promise that fails its check is
    /// left out.
    pub fn adopt(
        &mut self,
        saved: SavedWrite,
        term: Option<&Term>,
        verifier: &mut Verifier,
    ) -> Option<Promised> {
        let SavedWrite { key, unsigned, promise } = saved;
        let commitments = write::commit_to(&unsigned.operations);
        if unsigned.write.session.client != self.numbering.session().client
            || unsigned.write.operations != write::operations_root(&commitments)
        {
            return None;
        }
        let promise = promise.filter(|placed| {
            placed.envelope.write.body.is_same(&unsigned.write) && placed.verify(verifier).is_ok()
        });
        let order = self.insert(None, key, unsigned, commitments);
        let placed = promise?;
        let header = verifier.promise(term?, &placed.header).ok();
        let at_ms = self.patience_ms;
        let pending = self.note_promise(order, placed)?;
        if header.is_none() {
            pending.unkept = Some(Unkept::DisputeAt { at_ms });
        }
        Some(Promised { order, header: header? })
    }

    fn insert(
        &mut self,
        call: Option<CallId>,
        key: String,
        unsigned: Unsigned,
        commitments: Vec<Commitment>,
    ) -> Order {
        let order = self.next_order;
        let bytes = memory_bytes(&unsigned.operations);
        self.next_order += 1;
        self.bytes += bytes;
        self.counts.unpromised += commitments.len();
        let pending = Pending {
            call,
            key,
            unsigned,
            commitments,
            bytes,
            promise: None,
            resent: call.is_none(),
            late_reservations: 0,
            unkept: None,
        };
        self.all.insert(order, pending);
        self.unanswered.add(order);
        order
    }

    pub fn send(
        &mut self,
        now_ms: u64,
        key: &SecretKey,
        verifier: &mut Verifier,
        out: &mut Outputs,
    ) {
        while self.window.is_open(now_ms) {
            let Some(order) = self.unanswered.keys().find(|it| !self.window.contains(*it)) else {
                return;
            };
            let pending = &self.all[&order];
            match pending.unsigned.reserve {
                None => self.send_one(order, Span::ALL, key, verifier, out),
                Some(reserve) => {
                    let mandatory =
                        reserve == Reserve::Mandatory || pending.late_reservations >= BEST_EFFORTS;
                    self.window.reserve(order);
                    out.send(Peer::Edge, &ClientToEdge::Reserve { mandatory });
                }
            }
        }
    }

    pub fn take_reservation(
        &mut self,
        block: u64,
        key: &SecretKey,
        verifier: &mut Verifier,
        out: &mut Outputs,
    ) {
        if let Some(order) = self.window.take_reserving() {
            self.send_one(order, Span::only(block.min(Span::ALL.end - 1)), key, verifier, out);
        }
    }

    fn send_one(
        &mut self,
        order: Order,
        range: Span,
        key: &SecretKey,
        verifier: &mut Verifier,
        out: &mut Outputs,
    ) {
        let id = out.new_id();
        let Some(Pending { unsigned, bytes, .. }) = self.all.get(&order) else { return };
        let write = verifier.sign(Write { range, ..unsigned.write.clone() }, key).into_signed();
        self.window.insert(order, InFlight { id, write: write.body.clone(), bytes: *bytes });
        let operations = unsigned.operations.clone();
        out.send(Peer::Edge, &ClientToEdge::Write { id, write, operations });
    }

    pub fn sent_as(&self, id: Id) -> Option<Sent<'_>> {
        let (order, write) = self.window.find(id)?;
        Some(Sent { order, write, commitments: &self.all[&order].commitments })
    }

    pub fn take_promise(&mut self, order: Order, placed: &Placed, out: &mut Outputs) {
        self.window.remove(order);
        self.unanswered.remove(&order);
        let Some(pending) = self.note_promise(order, placed.clone()) else { return };
        saved::save_promise(&pending.key, placed, out);
        if let Some(call) = pending.call {
            out.emit(Event::Promised { call, block: placed.block() });
        }
    }

    fn note_promise(&mut self, order: Order, placed: Placed) -> Option<&mut Pending> {
        let pending = self.all.get_mut(&order)?;
        if pending.promise.replace(placed).is_none() {
            self.counts.unpromised -= pending.commitments.len();
            self.counts.promised += pending.commitments.len();
        }
        Some(pending)
    }

    /// Ends the write, if `proof` certifies the block of its promise. Returns the dispute that
    /// settles the debt, if the write was disputed as unkept.
    pub fn finish(
        &mut self,
        order: Order,
        proof: &BlockProof,
        scope: &Scope,
        out: &mut Outputs,
    ) -> Option<Dispute> {
        let promise = self.all.get(&order)?.promise.as_ref()?;
        if !proof.blocks.contains(&(promise.block(), promise.header.digest(scope))) {
            return None;
        }
        let pending = self.remove(order)?;
        saved::remove_write(pending.key, out);
        let placed = pending.promise?;
        if let Some(call) = pending.call {
            let material =
                encode(&(scope.partition(), &placed, pending.unsigned.operations, proof));
            out.emit(Event::Certified { call, material: material.into() });
        }
        (pending.unkept == Some(Unkept::Disputed)).then_some(Dispute::Redeemed(placed))
    }

    /// Without a failure, the write is sent again. `is_relied_on` says that this term's edge has
    /// promised it.
    pub fn take_refusal(
        &mut self,
        order: Order,
        refusal: Refusal,
        is_relied_on: bool,
        now_ms: u64,
        entropy: &mut Entropy,
    ) -> Option<Failure> {
        self.window.rewind_to(order);
        let pending = self.all.get_mut(&order)?;
        let may_fail = pending.call.is_some() && pending.promise.is_none();
        let (code, cause) = match refusal {
            Refusal::OutOfRange if pending.late_reservations < BEST_EFFORTS => {
                pending.late_reservations += 1;
                return None;
            }
            Refusal::Backlog if may_fail => {
                (Code::Backlog, "the edge holds too much that the cloud has not merged")
            }
            Refusal::Storage if may_fail && !pending.resent => {
                (Code::Storage, "the edge's disk is full or failing")
            }
            Refusal::ReadOnly if may_fail => (Code::Unauthorized, "this client may only read"),
            Refusal::TooLarge if pending.promise.is_none() => {
                (Code::TooLarge, "the edge refuses the write as too large")
            }
            Refusal::Invalid if pending.promise.is_none() => {
                (Code::InvalidInput, "the edge refuses the write as invalid")
            }
            // An edge that promised it in this term is disputed, and its successor asked.
            Refusal::OutOfSequence if !is_relied_on => {
                (Code::Lost, "the log has a gap in this client's writes")
            }
            _ => {
                self.window.pause(now_ms);
                return None;
            }
        };
        // The later writes of its session would leave a gap.
        let session = pending.unsigned.write.session;
        let fails = |other: Order, it: &Pending| {
            let follows = other > order && it.unsigned.write.session == session;
            other == order || (follows && it.promise.is_none())
        };
        Some(Failure { writes: self.drop_where(&fails, entropy), error: Error::new(code, cause) })
    }

    /// Fails the writes whose callers still wait for Phase I.
    pub fn fail_unpromised(&mut self, error: Error, entropy: &mut Entropy) -> Failure {
        let writes = match self.counts.unpromised {
            0 => Vec::new(),
            _ => self.drop_where(&|_, it| it.call.is_some() && it.promise.is_none(), entropy),
        };
        Failure { writes, error }
    }

    fn drop_where(
        &mut self,
        fails: &dyn Fn(Order, &Pending) -> bool,
        entropy: &mut Entropy,
    ) -> Vec<Dropped> {
        let failing = self.all.iter().filter(|(order, pending)| fails(*order, pending));
        let orders: Vec<Order> = failing.map(|(order, _)| *order).collect();
        let mut dropped = Vec::new();
        for order in orders {
            let Some(pending) = self.remove(order) else { continue };
            // A sequence number is never used for other contents, so later writes get a new session.
            if pending.unsigned.write.session == self.numbering.session() {
                self.numbering.restart(entropy);
            }
            let undisputed = matches!(pending.unkept, Some(Unkept::DisputeAt { .. }));
            let unkept = pending.promise.filter(|_| undisputed).map(Dispute::Unkept);
            dropped.push(Dropped { call: pending.call, key: pending.key, unkept });
        }
        dropped
    }

    fn remove(&mut self, order: Order) -> Option<Pending> {
        let pending = self.all.remove(&order)?;
        self.unanswered.remove(&order);
        self.window.remove(order);
        self.bytes -= pending.bytes;
        match pending.promise {
            None => self.counts.unpromised -= pending.commitments.len(),
            Some(_) => self.counts.promised -= pending.commitments.len(),
        }
        Some(pending)
    }

    /// The link to the edge is lost.
    pub fn link_lost(&mut self) {
        for order in self.window.clear().keys() {
            self.all.modify(&order, |pending| pending.resent = true);
        }
    }

    /// Stops sending to an edge that has lied about a write, until a release or a new term.
    pub fn hold(&mut self) {
        self.link_lost();
        self.window.hold();
    }

    pub fn release(&mut self) {
        self.window.release();
    }

    /// A lost block may hold this session's last write, and the next would then leave a gap.
    pub fn note_loss(&mut self, entropy: &mut Entropy) {
        if self.is_empty() {
            self.numbering.restart(entropy);
        }
    }

    /// Sends every uncertified write again. The new edge answers with the first promise for those
    /// that it inherited.
    pub fn end_term(&mut self, now_ms: u64) {
        for (order, pending) in self.all.iter_mut() {
            if pending.promise.is_some() {
                pending
                    .unkept
                    .get_or_insert(Unkept::DisputeAt { at_ms: now_ms + self.patience_ms });
                self.unanswered.add(order);
            }
        }
        self.release();
    }

    /// The dispute about the first unanswered write, once its promise from before `term` is late.
    pub fn take_unkept(&mut self, now_ms: u64, term: TermNumber) -> Option<Dispute> {
        let pending = self.all.get_mut(&self.unanswered.keys().next()?)?;
        let placed = pending.promise.as_ref().filter(|placed| placed.header.body.term < term)?;
        if !matches!(pending.unkept, Some(Unkept::DisputeAt { at_ms }) if at_ms <= now_ms) {
            return None;
        }
        pending.unkept = Some(Unkept::Disputed);
        Some(Dispute::Unkept(placed.clone()))
    }

    pub fn report_stalled(&self, out: &mut Outputs) {
        for pending in self.all.values() {
            if let (Some(call), Some(_)) = (pending.call, &pending.promise) {
                out.emit(Event::Stalled { call });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::fixture::{
        Block, PATIENCE_MS, client, entropy, events, put, scope, sent, stored, term, verifier,
    };
    use crate::client::saved::{Owned, Saved};

    struct Writer {
        outbox: Outbox,
        entropy: Entropy,
        out: Outputs,
    }

    impl Writer {
        fn with_calls(count: CallId) -> Self {
            let (mut entropy, mut out) = (entropy(), Outputs::default());
            let mut outbox = Outbox::new(client().key.public(), "tab", PATIENCE_MS, &mut entropy);
            for call in 0..count {
                outbox.push(call, put(), None, &mut out);
            }
            Self { outbox, entropy, out }
        }

        fn send(&mut self, now_ms: u64) -> Vec<Write> {
            let mut out = Outputs::default();
            self.outbox.send(now_ms, &client().key, &mut verifier(), &mut out);
            let write = |message| match message {
                ClientToEdge::Write { write, .. } => write.body,
                _ => panic!("not a write"),
            };
            sent(&mut out).into_iter().map(write).collect()
        }

        /// Sends all, and has the first promised.
        fn promise_first(&mut self) -> Block {
            let block = Block::of(0, self.send(0).remove(0));
            self.outbox.take_promise(0, &block.placed(), &mut self.out);
            block
        }

        fn refuse(&mut self, order: Order, refusal: Refusal) -> Option<Failure> {
            self.outbox.take_refusal(order, refusal, false, 0, &mut self.entropy)
        }
    }

    fn sequences(writes: Vec<Write>) -> Vec<u64> {
        writes.iter().map(|write| write.sequence).collect()
    }

    #[test]
    fn a_write_stays_until_its_own_block_is_certified() {
        let mut it = Writer::with_calls(1);
        let block = it.promise_first();
        assert!(it.outbox.progress(0).are_promised_before(1));
        let other = Block::of(0, crate::client::fixture::write(7));
        it.outbox.finish(0, &other.proof(), &scope(), &mut it.out);
        assert_eq!(it.outbox.counts(), Counts { unpromised: 0, promised: 1 });
        assert_eq!(stored(&mut it.out).len(), 2);
        it.outbox.finish(0, &block.proof(), &scope(), &mut it.out);
        assert!(it.outbox.is_empty());
        assert!(matches!(
            events(&mut it.out)[..],
            [
                Event::Store { value: None, .. },
                Event::Store { value: None, .. },
                Event::Certified { call: 0, .. }
            ]
        ));
    }

    #[test]
    fn a_new_link_gets_the_unpromised_writes_and_a_new_term_gets_all() {
        let mut it = Writer::with_calls(3);
        it.promise_first();
        assert!(it.send(0).is_empty());
        it.outbox.link_lost();
        assert_eq!(sequences(it.send(0)), [1, 2]);
        it.outbox.hold();
        assert!(it.send(0).is_empty());
        it.outbox.end_term(0);
        assert_eq!(sequences(it.send(0)), [0, 1, 2]);
    }

    #[test]
    fn a_refusal_fails_the_later_writes_too_and_starts_a_session() {
        let mut it = Writer::with_calls(3);
        let session = it.send(0)[0].session;
        let failure = it.refuse(1, Refusal::Backlog).unwrap();
        assert_eq!(failure.error.code, Code::Backlog);
        assert!(failure.writes.iter().map(|write| write.call).eq([Some(1), Some(2)]));
        it.outbox.push(3, put(), None, &mut it.out);
        let next = it.send(0).remove(0);
        assert!(next.session != session && next.sequence == 0);
    }

    #[test]
    fn a_full_disk_does_not_fail_a_write_that_may_be_in_the_log() {
        let mut it = Writer::with_calls(1);
        it.send(0);
        it.outbox.link_lost();
        it.send(0);
        assert!(it.refuse(0, Refusal::Storage).is_none());
        assert!(it.send(0).is_empty());
        assert_eq!(sequences(it.send(1000)), [0]);
    }

    #[test]
    fn late_reservations_make_a_best_effort_mandatory() {
        let mut it = Writer::with_calls(0);
        it.outbox.push(0, put(), Some(Reserve::BestEffort), &mut it.out);
        for attempt in 0..=BEST_EFFORTS {
            it.outbox.send(0, &client().key, &mut verifier(), &mut it.out);
            it.outbox.take_reservation(5, &client().key, &mut verifier(), &mut it.out);
            let [ClientToEdge::Reserve { mandatory }, ClientToEdge::Write { write, .. }] =
                &sent(&mut it.out)[..]
            else {
                panic!("not a reservation and its write")
            };
            assert_eq!((*mandatory, write.body.range), (attempt == BEST_EFFORTS, Span::only(5)));
            assert!(it.refuse(0, Refusal::OutOfRange).is_none());
        }
    }

    #[test]
    fn an_unkept_promise_is_disputed_once_and_then_redeemed() {
        let mut it = Writer::with_calls(1);
        let block = it.promise_first();
        it.outbox.end_term(0);
        let mut unkept = |now_ms| it.outbox.take_unkept(now_ms, TermNumber(2));
        assert_eq!(unkept(PATIENCE_MS - 1), None);
        assert_eq!(unkept(PATIENCE_MS), Some(Dispute::Unkept(block.placed())));
        assert_eq!(unkept(PATIENCE_MS), None);
        let redeemed = it.outbox.finish(0, &block.proof(), &scope(), &mut it.out);
        assert_eq!(redeemed, Some(Dispute::Redeemed(block.placed())));
    }

    #[test]
    fn the_next_client_adopts_what_is_stored_and_no_obstacle_drops_it() {
        let mut first = Writer::with_calls(2);
        first.promise_first();
        let mut next = Writer::with_calls(0);
        let adopt = |record| {
            let Owned::Write(write) = record else { panic!("not a write") };
            next.outbox.adopt(*write, Some(&term(1)), &mut verifier()).is_some()
        };
        let owned = Saved::load(&stored(&mut first.out)).unwrap().owned;
        assert!(owned.into_iter().map(adopt).eq([true, false]));
        let error = Error::new(Code::Unauthorized, "expired");
        assert!(next.outbox.fail_unpromised(error, &mut next.entropy).writes.is_empty());
        assert_eq!(sequences(next.send(0)), [0, 1]);
    }
}
