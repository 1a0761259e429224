//! The lie that logs a client's write after its next one.
//!
//! The honest edge is given the two in order, each under the other's ID, and the notary then seals
//! each in the other's place.

use parking_lot::Mutex;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use wedge_protocol::wire::{ClientToEdge, Id};
use wedge_protocol::write::{FullWrite, Session};
use wedge_server_kit::machine::{Link, Now, Outbox};

/// How long a write waits for its client's next one.
const HOLD_MS: u64 = 1500;
/// Between two writes, so that each gets a block of its own.
const APART_MS: u64 = 20;

/// What to seal in place of a session's write.
pub type Swaps = Arc<Mutex<BTreeMap<(Session, u64), FullWrite>>>;

#[derive(Default)]
pub struct Reorder {
    swaps: Swaps,
    has_lied: bool,
    queue: VecDeque<Queued>,
    next_at_ms: u64,
}

struct Queued {
    link: Link,
    id: Id,
    write: FullWrite,
    until_ms: u64,
}

pub fn number(write: &FullWrite) -> (Session, u64) {
    let write = &write.envelope.write.body;
    (write.session, write.sequence)
}

impl Reorder {
    pub fn swaps(&self) -> Swaps {
        self.swaps.clone()
    }

    pub fn take(&mut self, link: Link, mut id: Id, write: FullWrite, now: Now) {
        let (session, sequence) = number(&write);
        let is_before = |it: &&mut Queued| {
            it.link == link && number(&it.write) == (session, sequence.wrapping_sub(1))
        };
        if let Some(before) = self.queue.iter_mut().find(is_before).filter(|_| !self.has_lied) {
            self.has_lied = true;
            std::mem::swap(&mut before.id, &mut id);
            let mut swaps = self.swaps.lock();
            swaps.insert(number(&before.write), write.clone());
            swaps.insert(number(&write), before.write.clone());
        }
        self.queue.push_back(Queued { link, id, write, until_ms: now.monotonic_ms + HOLD_MS });
    }

    /// The next write for the honest edge.
    pub fn next<D>(&mut self, now: Now, out: &mut Outbox<D>) -> Option<(Link, ClientToEdge)> {
        let until_ms = if self.has_lied { 0 } else { self.queue.front()?.until_ms };
        if self.queue.is_empty() || !out.is_due(now, until_ms.max(self.next_at_ms)) {
            return None;
        }
        self.next_at_ms = now.monotonic_ms + APART_MS;
        out.is_due(now, self.next_at_ms);
        let Queued { link, id, write: FullWrite { envelope, operations }, .. } =
            self.queue.pop_front()?;
        Some((link, ClientToEdge::Write { id, write: envelope.write, operations }))
    }
}
