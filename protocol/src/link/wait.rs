//! Deadlines that allow for a slow link.

use super::{LANES, MIN_BYTES_PER_SECOND};

/// What is owed may get only its lane's share of the link.
const BYTES_PER_MS: u64 = MIN_BYTES_PER_SECOND / 1000 / LANES as u64;

/// How long something has been owed, not counting the time that bytes ahead of it took.
///
/// [`credit`](Self::credit) it only with bytes of that thing, or of one that was owed before it.
/// Credit cannot be saved up, and ends at [`Wait::MAX_CREDIT_MS`], so nobody can trickle for ever.
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    since_ms: u64,
    credited_ms: u64,
}

impl Wait {
    pub const MAX_CREDIT_MS: u64 = 30 * 60_000;

    pub fn since(now_ms: u64) -> Self {
        Self { since_ms: now_ms, credited_ms: 0 }
    }

    pub fn credit(&mut self, bytes: usize, now_ms: u64) {
        let earned_ms = (bytes as u64 / BYTES_PER_MS).min(Self::MAX_CREDIT_MS - self.credited_ms);
        let credit_ms = earned_ms.min(self.waited_ms(now_ms));
        self.since_ms += credit_ms;
        self.credited_ms += credit_ms;
    }

    /// The time so far was not the debtor's fault.
    pub fn restart(&mut self, now_ms: u64) {
        self.since_ms = now_ms;
    }

    pub fn credited_ms(&self) -> u64 {
        self.credited_ms
    }

    pub fn waited_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.since_ms)
    }

    /// When it will have lasted `patience_ms`, unless more is credited.
    pub fn deadline_ms(&self, patience_ms: u64) -> u64 {
        self.since_ms + patience_ms
    }
}
