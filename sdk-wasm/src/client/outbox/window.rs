//! The writes that are on their way to the edge, and whether another may follow.

use crate::sorted::Sorted;
use wedge_protocol::wire::Id;
use wedge_protocol::write::Write;

const MAX_WRITES: usize = 32;
const MAX_BYTES: usize = 4 << 20;
const PAUSE_MS: u64 = 200;

/// A write's place in the order of calls.
pub type Order = u64;

/// Send only while [`is_open`](Self::is_open), and tell it of each write that is sent or answered.
///
/// It bounds what is unanswered on the link, and lets no write overtake one that awaits its
/// reservation.
#[derive(Default)]
pub struct Window {
    sent: Sorted<Order, InFlight>,
    reserving: Option<Order>,
    pause: Pause,
}

pub struct InFlight {
    pub id: Id,
    /// As it was signed.
    pub write: Write,
    pub bytes: usize,
}

#[derive(Default)]
enum Pause {
    #[default]
    None,
    /// The edge has refused a write for now.
    Until { at_ms: u64 },
    /// The edge has lied about a write.
    Held,
}

impl Window {
    pub fn is_open(&self, now_ms: u64) -> bool {
        !self.is_paused(now_ms, 0)
            && self.reserving.is_none()
            && self.sent.len() < MAX_WRITES
            && self.bytes() < MAX_BYTES
    }

    /// Whether the edge has lied about a write, or has refused one in the last moments.
    pub fn is_obstructed(&self, now_ms: u64) -> bool {
        self.is_paused(now_ms, PAUSE_MS)
    }

    fn is_paused(&self, now_ms: u64, margin_ms: u64) -> bool {
        match self.pause {
            Pause::None => false,
            Pause::Until { at_ms } => now_ms < at_ms + margin_ms,
            Pause::Held => true,
        }
    }

    pub fn bytes(&self) -> usize {
        self.sent.values().map(|sent| sent.bytes).sum()
    }

    pub fn contains(&self, order: Order) -> bool {
        self.sent.contains(&order)
    }

    pub fn find(&self, id: Id) -> Option<(Order, &Write)> {
        self.sent.iter().find(|(_, sent)| sent.id == id).map(|(order, sent)| (*order, &sent.write))
    }

    pub fn insert(&mut self, order: Order, sent: InFlight) {
        self.sent.insert(order, sent);
    }

    pub fn remove(&mut self, order: Order) {
        self.sent.remove(&order);
    }

    pub fn reserve(&mut self, order: Order) {
        self.reserving = Some(order);
    }

    pub fn take_reserving(&mut self) -> Option<Order> {
        self.reserving.take()
    }

    /// What was sent after a refused write is refused too, or was sent before.
    pub fn rewind_to(&mut self, refused: Order) {
        self.sent.retain(|earlier, _| *earlier < refused);
        self.reserving = None;
    }

    /// Returns the writes whose fate is not known.
    pub fn clear(&mut self) -> Sorted<Order, InFlight> {
        self.reserving = None;
        std::mem::take(&mut self.sent)
    }

    pub fn pause(&mut self, now_ms: u64) {
        self.pause = Pause::Until { at_ms: now_ms + PAUSE_MS };
    }

    pub fn hold(&mut self) {
        self.pause = Pause::Held;
    }

    pub fn release(&mut self) {
        self.pause = Pause::None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::fixture::write;

    fn holding(count: usize, bytes: usize) -> Window {
        let mut window = Window::default();
        for order in 0..count as Order {
            window.insert(order, InFlight { id: order as Id, write: write(order), bytes });
        }
        window
    }

    #[test]
    fn closes_at_either_bound_and_for_a_reservation() {
        assert!(!holding(MAX_WRITES, 1).is_open(0));
        assert!(!holding(2, MAX_BYTES / 2).is_open(0));
        let mut window = holding(MAX_WRITES - 1, 1);
        assert!(window.is_open(0));
        window.reserve(40);
        assert!(!window.is_open(0));
        window.rewind_to(3);
        assert!(window.is_open(0) && window.contains(2) && !window.contains(3));
    }

    #[test]
    fn a_pause_ends_by_itself_and_a_hold_does_not() {
        let mut window = Window::default();
        window.pause(0);
        assert!(!window.is_open(PAUSE_MS - 1));
        assert!(window.is_open(PAUSE_MS) && window.is_obstructed(PAUSE_MS));
        assert!(!window.is_obstructed(2 * PAUSE_MS));
        window.hold();
        assert!(!window.is_open(u64::MAX));
        window.release();
        assert!(window.is_open(0));
    }
}
