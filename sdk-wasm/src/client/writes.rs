//! Writes, from the call until Phase II: each is sent until it is promised, and applied once.

use super::{Client, Peer};
use crate::call::{CallId, Edit, Reserve};
use crate::error::{Code, Error};
use crate::event::Event;
use crate::sorted::{Sorted, SortedSet};
use borsh::{BorshDeserialize, BorshSerialize};
use wedge_protocol::block::Placed;
use wedge_protocol::checkpoint::BlockProof;
use wedge_protocol::codec::{Span, encode};
use wedge_protocol::fault::{Checked, Fault};
use wedge_protocol::promise::{WriteExchange, WriteReply};
use wedge_protocol::request::Refusal;
use wedge_protocol::signing::{PublicKey, Signature, Statement};
use wedge_protocol::term::Rules;
use wedge_protocol::verdict::{Dispute, Evidence};
use wedge_protocol::wire::{ClientToEdge, Id};
use wedge_protocol::write::{self, Commitment, Kind, Operation, Session, Value, Write};

/// Of all writes that are not certified yet.
const QUEUE_BYTES: usize = 64 << 20;
const WINDOW_WRITES: usize = 32;
const WINDOW_BYTES: usize = 4 << 20;
const PAUSE_MS: u64 = 200;
/// After this many late reservations, a best-effort one becomes mandatory.
const BEST_EFFORTS: u8 = 3;

/// A write's place in the order of calls.
pub type Order = u64;

pub struct Writes {
    session: Session,
    next_sequence: u64,
    pub next_order: Order,
    all: Sorted<Order, Pending>,
    /// Those that the term's edge has not promised yet. `sent` holds some of them.
    unanswered: SortedSet<Order>,
    sent: Sorted<Order, (Id, Write)>,
    reserving: Option<Order>,
    paused_until_ms: u64,
    bytes: usize,
    /// Operations before Phase I, and between the phases.
    counts: [usize; 2],
}

/// As it is stored.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct Unsigned {
    write: Write,
    operations: Vec<Operation>,
    reserve: Option<Reserve>,
}

struct Pending {
    /// `None` for one that an earlier client left.
    call: Option<CallId>,
    key: String,
    unsigned: Unsigned,
    commitments: Vec<Commitment>,
    bytes: usize,
    promise: Option<Placed>,
    /// It has been sent before, and its fate is not known.
    resent: bool,
    late_reservations: u8,
    /// When to dispute that its term ended without it, or `u64::MAX` once that is done.
    unkept_at_ms: Option<u64>,
}

impl Writes {
    pub fn new(client: PublicKey, id: [u8; 16]) -> Self {
        let (all, unanswered, sent) = Default::default();
        let session = Session { client, id };
        Self {
            session,
            next_sequence: 0,
            next_order: 0,
            all,
            unanswered,
            sent,
            reserving: None,
            paused_until_ms: 0,
            bytes: 0,
            counts: [0; 2],
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn counts(&self) -> (usize, usize) {
        self.counts.into()
    }

    pub fn sent_bytes(&self) -> usize {
        self.sent.keys().filter_map(|order| self.all.get(&order)).map(|it| it.bytes).sum()
    }

    /// Whether a read made at `order` would see every write made before it.
    pub fn are_promised_before(&self, order: Order) -> bool {
        self.unanswered.keys().next().is_none_or(|first| first >= order)
    }

    /// Whether the edge has lied about a write, or has refused one in the last moments.
    pub fn are_paused(&self, now_ms: u64) -> bool {
        self.paused_until_ms > 0 && now_ms < self.paused_until_ms.saturating_add(PAUSE_MS)
    }

    pub fn link_lost(&mut self) {
        for order in std::mem::take(&mut self.sent).keys() {
            self.all.modify(&order, |pending| pending.resent = true);
        }
        self.reserving = None;
    }

    /// Stops sending to an edge that has lied about a write, or starts again.
    pub fn hold(&mut self, held: bool) {
        self.paused_until_ms = if held { u64::MAX } else { 0 };
    }

    fn insert(
        &mut self,
        call: Option<CallId>,
        key: String,
        unsigned: Unsigned,
        commitments: Vec<Commitment>,
    ) -> Order {
        let (order, bytes) = (self.next_order, size_of(&unsigned.operations));
        self.next_order += 1;
        self.bytes += bytes;
        self.counts[0] += commitments.len();
        let (promise, resent) = (None, call.is_none());
        self.all.insert(
            order,
            Pending {
                call,
                key,
                unsigned,
                commitments,
                bytes,
                promise,
                resent,
                late_reservations: 0,
                unkept_at_ms: None,
            },
        );
        self.unanswered.add(order);
        order
    }

    fn promise(&mut self, order: Order, placed: Placed) -> Option<&mut Pending> {
        let pending = self.all.get_mut(&order)?;
        if pending.promise.replace(placed).is_none() {
            self.counts[0] -= pending.commitments.len();
            self.counts[1] += pending.commitments.len();
        }
        Some(pending)
    }
}

fn size_of(operations: &[Operation]) -> usize {
    600 + operations
        .iter()
        .map(|operation| 150 + operation.size_bytes() + operation.key.len())
        .sum::<usize>()
}

impl Client {
    /// Answered by [`Event::Promised`] and then [`Event::Certified`], or by [`Event::Failed`].
    pub fn write(&mut self, call: CallId, edits: Vec<Edit>, reserve: Option<Reserve>) {
        let salted = |(salt, Edit { kind, key, value })| {
            let salt = if kind == Kind::Delete { [0; 16] } else { salt };
            Operation { kind, key, value: Value { salt, bytes: value } }
        };
        let salts = self.entropy.salts(edits.len());
        let operations: Vec<_> = salts.into_iter().zip(edits).map(salted).collect();
        if let Some(error) = self.objection_to(&operations) {
            return self.emit(Event::Failed { call, error });
        }
        let commitments = write::commit_to(&operations);
        let (session, sequence) = (self.writes.session, self.writes.next_sequence);
        self.writes.next_sequence += 1;
        let write = Write {
            session,
            sequence,
            operations: write::operations_root(&commitments),
            range: Span::ALL,
        };
        let (key, unsigned) =
            (self.own_key('w', self.writes.next_order), Unsigned { write, operations, reserve });
        self.save(key.clone(), &unsigned);
        self.writes.insert(Some(call), key, unsigned, commitments);
    }

    fn objection_to(&self, operations: &[Operation]) -> Option<Error> {
        let defaults = Rules::default();
        let (code, cause) = if operations.is_empty() {
            (Code::InvalidInput, "a write needs at least one operation")
        } else if let Some(limit) =
            write::exceeded_limit(operations, self.term.as_ref().map_or(&defaults, |it| &it.rules))
        {
            (Code::TooLarge, limit)
        } else if !self.enrolment.may_write() {
            (Code::Unauthorized, "this client may only read")
        } else if self.writes.bytes + size_of(operations) > QUEUE_BYTES {
            (Code::Backlog, "64 MiB of writes are waiting already")
        } else {
            return self.obstacle();
        };
        Some(Error::new(code, cause))
    }

    pub(super) fn adopt_write(&mut self, key: String, unsigned: Unsigned, promise: Option<Placed>) {
        let commitments = write::commit_to(&unsigned.operations);
        if unsigned.write.session.client != self.public_key()
            || unsigned.write.operations != write::operations_root(&commitments)
        {
            return;
        }
        let promise = promise.filter(|it| {
            it.envelope.write.body.is_same(&unsigned.write) && it.verify(&mut self.verifier).is_ok()
        });
        let order = self.writes.insert(None, key, unsigned, commitments);
        let Some((placed, term)) = promise.zip(self.term.clone()) else { return };
        let header = self.verifier.promise(&term, &placed.header);
        let unkept_at_ms = header.is_err().then_some(self.patience_ms);
        self.writes
            .promise(order, placed)
            .into_iter()
            .for_each(|pending| pending.unkept_at_ms = unkept_at_ms);
        if let Ok(header) = header {
            let _disputed_if_so = self.rely(&header, Some(order));
        }
    }

    pub(super) fn send_writes(&mut self) {
        if !self.edge.is_up()
            || !self.enrolment.may_write()
            || self.now_ms() < self.writes.paused_until_ms
        {
            return;
        }
        while self.writes.reserving.is_none()
            && self.writes.sent.len() < WINDOW_WRITES
            && self.writes.sent_bytes() < WINDOW_BYTES
        {
            let writes = &self.writes;
            let Some(order) = writes.unanswered.keys().find(|order| !writes.sent.contains(order))
            else {
                return;
            };
            let pending = &writes.all[&order];
            match pending.unsigned.reserve {
                None => self.send_write(order, Span::ALL),
                Some(reserve) => {
                    let mandatory =
                        reserve == Reserve::Mandatory || pending.late_reservations >= BEST_EFFORTS;
                    self.writes.reserving = Some(order);
                    self.send(Peer::Edge, &ClientToEdge::Reserve { mandatory });
                }
            }
        }
    }

    pub(super) fn take_reservation(&mut self, block: u64) {
        if let Some(order) = self.writes.reserving.take() {
            self.send_write(order, Span::only(block.min(Span::ALL.end - 1)));
        }
    }

    fn send_write(&mut self, order: Order, range: Span) {
        let id = self.new_id();
        let Some(Pending { unsigned, .. }) = self.writes.all.get(&order) else { return };
        let write = self
            .verifier
            .sign(Write { range, ..unsigned.write.clone() }, &self.identity.key)
            .into_signed();
        self.writes.sent.insert(order, (id, write.body.clone()));
        self.send(
            Peer::Edge,
            &ClientToEdge::Write { id, write, operations: unsigned.operations.clone() },
        );
    }

    pub(super) fn take_written(
        &mut self,
        id: Id,
        reply: WriteReply,
        signature: Signature,
    ) -> Checked<()> {
        let sent = self
            .writes
            .sent
            .iter()
            .find(|sent| sent.1.0 == id)
            .map(|sent| (sent.0, sent.1.1.clone()));
        let Some(((order, write), term)) = sent.zip(self.term.clone()) else { return Ok(()) };
        let operations = &self.writes.all[&order].commitments;
        let checked = reply
            .as_ref()
            .map(|promise| promise.verify(&mut self.verifier, &term, &write, operations));
        if !matches!(checked, Ok(Ok(_))) {
            let exchange = WriteExchange { term: term.number, write: &write, reply: &reply };
            term.edge.key.verify(&exchange.digest(&self.identity.scope), &signature)?;
        }
        let tip = match checked {
            Ok(Ok(tip)) => tip,
            Ok(Err(Fault::Invalid(reason))) => {
                let evidence = Evidence::BadPromise {
                    term: term.number,
                    write,
                    operations: operations.clone(),
                    reply,
                    signature,
                };
                self.report_lie(reason, evidence);
                self.writes.link_lost();
                self.writes.hold(true);
                return Ok(());
            }
            Ok(Err(unsupported)) => return Err(unsupported),
            Err(&refusal) => {
                self.take_refusal(order, refusal);
                return Ok(());
            }
        };
        let Ok(promise) = reply else { return Ok(()) };
        self.writes.sent.remove(&order);
        self.writes.unanswered.remove(&order);
        self.raise_floor(tip);
        self.reads.note_write(order, tip.size - 1);
        let Some(pending) = self.writes.promise(order, promise.placed.clone()) else {
            return Ok(());
        };
        let (call, key) = (pending.call, pending.key.clone());
        self.save(key + "p", &promise.placed);
        call.into_iter().for_each(|call| self.emit(Event::Promised { call, block: tip.size - 1 }));
        match &promise.inherited {
            Some(proof) => self.finish_write(order, proof),
            None => {
                let header = self.verifier.promise(&term, &promise.placed.header)?;
                let _disputed_if_so = self.rely(&header, Some(order));
            }
        }
        Ok(())
    }

    fn take_refusal(&mut self, order: Order, refusal: Refusal) {
        // What was sent after it is refused too, or was sent before.
        self.writes.sent.retain(|earlier, _| *earlier < order);
        self.writes.reserving = None;
        let Some(pending) = self.writes.all.get_mut(&order) else { return };
        let may_fail = pending.call.is_some() && pending.promise.is_none();
        let (code, cause) = match refusal {
            Refusal::OutOfRange if pending.late_reservations < BEST_EFFORTS => {
                return pending.late_reservations += 1;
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
            Refusal::OutOfSequence if !self.relied.has_write(order) => {
                (Code::Lost, "the log has a gap in this client's writes")
            }
            _ => return self.writes.paused_until_ms = self.clock.awake_ms + PAUSE_MS,
        };
        let session = pending.unsigned.write.session;
        let error = Error::new(code, cause);
        self.drop_write(order, &error);
        self.fail_writes(&error, |later, pending| {
            later > order && pending.unsigned.write.session == session
        });
    }

    pub(super) fn fail_unpromised(&mut self, error: &Error) {
        if self.writes.counts[0] > 0 {
            self.fail_writes(error, |_, pending| pending.call.is_some());
        }
    }

    /// A sequence number is never used for other contents, so later writes get a new session.
    fn fail_writes(&mut self, error: &Error, fails: impl Fn(Order, &Pending) -> bool) {
        let failing =
            self.writes.all.iter().filter(|it| it.1.promise.is_none() && fails(it.0, &it.1));
        let orders: Vec<_> = failing.map(|it| it.0).collect();
        orders.into_iter().for_each(|order| self.drop_write(order, error));
    }

    pub(super) fn start_session(&mut self) {
        (self.writes.session.id, self.writes.next_sequence) = (self.entropy.bytes(), 0);
    }

    fn drop_write(&mut self, order: Order, error: &Error) {
        let Some(pending) = self.remove_write(order) else { return };
        if pending.unsigned.write.session == self.writes.session {
            self.start_session();
        }
        if let Some(placed) =
            pending.promise.filter(|_| pending.unkept_at_ms.is_some_and(|it| it < u64::MAX))
        {
            self.file(Dispute::Unkept(placed), None);
        }
        pending
            .call
            .into_iter()
            .for_each(|call| self.emit(Event::Failed { call, error: error.clone() }));
    }

    fn remove_write(&mut self, order: Order) -> Option<Pending> {
        let writes = &mut self.writes;
        let pending = writes.all.remove(&order)?;
        writes.unanswered.remove(&order);
        writes.sent.remove(&order);
        writes.bytes -= pending.bytes;
        writes.counts[usize::from(pending.promise.is_some())] -= pending.commitments.len();
        self.unsave(pending.key.clone());
        self.unsave(pending.key.clone() + "p");
        Some(pending)
    }

    /// Ends the write, if `proof` certifies the block of its promise.
    pub(super) fn finish_write(&mut self, order: Order, proof: &BlockProof) {
        let promise = self.writes.all.get(&order).and_then(|pending| pending.promise.as_ref());
        let certified = promise.is_some_and(|it| {
            proof.blocks.contains(&(it.block(), it.header.digest(&self.identity.scope)))
        });
        let Some(Pending { call, unsigned, promise: Some(placed), unkept_at_ms, .. }) =
            certified.then(|| self.remove_write(order)).flatten()
        else {
            return;
        };
        if let Some(call) = call {
            let material =
                encode(&(self.identity.scope.partition(), &placed, unsigned.operations, proof));
            self.emit(Event::Certified { call, material: material.into() });
        }
        if unkept_at_ms == Some(u64::MAX) {
            self.file(Dispute::Redeemed(placed), None);
        }
    }

    pub(super) fn report_stalled_writes(&mut self) {
        let promised = self.writes.all.values().filter(|pending| pending.promise.is_some());
        let calls: Vec<_> = promised.filter_map(|pending| pending.call).collect();
        calls.into_iter().for_each(|call| self.emit(Event::Stalled { call }));
    }

    /// The new edge answers with the first promise for those that it inherited.
    pub(super) fn resend_uncertified(&mut self) {
        let due_ms = self.now_ms() + self.patience_ms;
        for (order, pending) in self.writes.all.iter_mut().filter(|it| it.1.promise.is_some()) {
            pending.unkept_at_ms.get_or_insert(due_ms);
            self.writes.unanswered.add(order);
        }
        self.writes.hold(false);
    }

    pub(super) fn sweep_unkept(&mut self) {
        let (now_ms, number) = (self.now_ms(), self.term.as_ref().map(|term| term.number));
        let Some(pending) =
            self.writes.unanswered.keys().next().and_then(|order| self.writes.all.get_mut(&order))
        else {
            return;
        };
        let unkept =
            pending.promise.clone().filter(|placed| Some(placed.header.body.term) < number);
        if let Some(placed) = unkept.filter(|_| {
            self.cloud.is_up() && pending.unkept_at_ms.is_some_and(|at_ms| at_ms <= now_ms)
        }) {
            pending.unkept_at_ms = Some(u64::MAX);
            self.file(Dispute::Unkept(placed), None);
        }
    }
}
