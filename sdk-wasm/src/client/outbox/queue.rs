//! The device's writes, in the order of their calls.

use super::failures;
use super::pending::{Holder, Pending};
use crate::client::output::Outputs;
use crate::client::saved;
use crate::error::Error;
use crate::event::Event;
use crate::sorted::{Sorted, SortedSet};
use wedge_protocol::block::Placed;

/// A write's place among all of the device's: the time of its call in microseconds, and then
/// `TAB_BITS` bits that tell tabs apart. It rises even when the clock does not.
pub type Order = u64;
pub const TAB_BITS: u32 = 10;

/// Of the operations that this client answers for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    /// Before Phase I.
    pub unpromised: usize,
    /// Between the phases.
    pub promised: usize,
}

/// It keeps the counts true, and when a write leaves it clears storage and tells whoever waits.
#[derive(Default)]
pub struct Queue {
    all: Sorted<Order, Pending>,
    /// Those that this client is to send, since the term's edge has not promised them.
    unanswered: SortedSet<Order>,
    /// The highest so far.
    last_order: Order,
    /// The same, without other tabs' writes.
    last_held_order: Order,
    bytes: usize,
    counts: Counts,
    /// How many have conditions.
    conditional: usize,
    /// The app is told of each write that comes in or is promised.
    is_mirrored: bool,
}

impl Queue {
    pub fn counts(&self) -> Counts {
        self.counts
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_conditional(&self) -> bool {
        self.conditional > 0
    }

    pub fn last_order(&self) -> Order {
        self.last_order
    }

    pub fn last_held_order(&self) -> Order {
        self.last_held_order
    }

    pub fn get(&self, order: Order) -> Option<&Pending> {
        self.all.get(&order)
    }

    /// Its holder and its promise are changed through the queue.
    pub fn get_mut(&mut self, order: Order) -> Option<&mut Pending> {
        self.all.get_mut(&order)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Order, Pending)> {
        self.all.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Order, &mut Pending)> {
        self.all.iter_mut()
    }

    pub fn select(&self, is_wanted: &dyn Fn(Order, &Pending) -> bool) -> Vec<Order> {
        self.all.iter().filter(|(order, it)| is_wanted(*order, it)).map(|it| it.0).collect()
    }

    pub fn unanswered(&self) -> impl Iterator<Item = Order> {
        self.unanswered.keys()
    }

    pub fn set_unanswered(&mut self, order: Order) {
        self.unanswered.add(order);
    }

    pub fn is_unanswered(&self, order: Order) -> bool {
        self.unanswered.contains(&order)
    }

    /// Leaves a write to the tab that holds it.
    pub fn set_aside(&mut self, order: Order) {
        self.unanswered.remove(&order);
    }

    /// Leaves a write, and those that follow it in its session, to the tab that holds them.
    pub fn set_session_aside(&mut self, first: Order) {
        let session_of = |it: &Pending| it.numbered.as_ref().map(|write| write.session);
        let session = self.get(first).and_then(session_of);
        for order in self.select(&|order, it| order >= first && session_of(it) == session) {
            self.set_aside(order);
        }
    }

    /// Where the write with this key is, or else a free place for it.
    pub fn place(&self, mut order: Order, key: &str) -> Order {
        while self.all.get(&order).is_some_and(|other| other.key != key) {
            order = order.wrapping_add(1);
        }
        order
    }

    pub fn mirror(&mut self, out: &mut Outputs) {
        self.is_mirrored = true;
        self.all.iter_mut().for_each(|(order, pending)| announce(order, pending, out));
    }

    pub fn insert(&mut self, order: Order, mut pending: Pending, out: &mut Outputs) {
        if self.is_mirrored {
            announce(order, &mut pending, out);
        }
        self.last_order = self.last_order.max(order);
        self.bytes += pending.bytes;
        self.conditional += usize::from(pending.is_conditional);
        if let Some(count) = self.counts.of(&pending) {
            *count += pending.commitments.len();
            self.last_held_order = self.last_held_order.max(order);
        }
        self.all.insert(order, pending);
    }

    /// For a write whose tab has gone.
    pub fn inherit(&mut self, order: Order) {
        self.last_held_order = self.last_held_order.max(order);
        self.recount(order, &mut |pending| pending.holder = Holder::Heir);
    }

    pub fn promise(&mut self, order: Order, placed: Placed, out: &mut Outputs) {
        let block = (!placed.envelope.aborted).then(|| placed.block());
        if self.is_mirrored {
            out.emit(Event::Placed { id: id_of(order), block });
        }
        if let (Some(pending), Some(block)) = (self.all.get(&order), block) {
            failures::report_erases(order, pending, block, out);
        }
        self.unanswered.remove(&order);
        let mut placed = Some(placed);
        self.recount(order, &mut |pending| pending.promise = placed.take());
    }

    fn recount(&mut self, order: Order, change: &mut dyn FnMut(&mut Pending)) {
        let Some(pending) = self.all.get_mut(&order) else { return };
        if let Some(count) = self.counts.of(pending) {
            *count -= pending.commitments.len();
        }
        change(pending);
        if let Some(count) = self.counts.of(pending) {
            *count += pending.commitments.len();
        }
    }

    /// `error` is why it will not be certified. Without one, it is.
    pub fn remove(
        &mut self,
        order: Order,
        error: Option<&Error>,
        out: &mut Outputs,
    ) -> Option<Pending> {
        let pending = self.all.remove(&order)?;
        self.unanswered.remove(&order);
        self.bytes -= pending.bytes;
        self.conditional -= usize::from(pending.is_conditional);
        if let Some(count) = self.counts.of(&pending) {
            *count -= pending.commitments.len();
            take_from_storage(order, &pending, error, out);
        }
        if pending.is_listed {
            out.emit(Event::Left { id: id_of(order), error: error.cloned() });
        }
        if let (Some(call), Some(error)) = (pending.call, error) {
            out.fail(call, error.clone());
        }
        Some(pending)
    }
}

fn announce(order: Order, pending: &mut Pending, out: &mut Outputs) {
    pending.is_listed = true;
    let (write, versions) = (pending.listed(id_of(order)), pending.versions().into());
    out.emit(Event::Queued { write, versions });
}

fn take_from_storage(order: Order, pending: &Pending, error: Option<&Error>, out: &mut Outputs) {
    if let Some(error) = error.filter(|error| !pending.is_known_to_end(error)) {
        return failures::report(order, &pending.key, &pending.made.operations, error.clone(), out);
    }
    if let (None, Some(placed)) = (error, &pending.promise) {
        failures::report_erases(order, pending, placed.block(), out);
    }
    saved::remove_write(&pending.key, error.is_none(), out);
}

impl Counts {
    fn of(&mut self, pending: &Pending) -> Option<&mut usize> {
        match (pending.holder, &pending.promise) {
            (Holder::Other, _) => None,
            (_, None) => Some(&mut self.unpromised),
            (_, Some(_)) => Some(&mut self.promised),
        }
    }
}

/// How the app names a write. An order does not fit a JavaScript number.
pub fn id_of(order: Order) -> String {
    format!("{order:016x}")
}

pub fn order_of(id: &str) -> Option<Order> {
    Order::from_str_radix(id, 16).ok()
}
