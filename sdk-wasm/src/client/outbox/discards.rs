//! The app's requests to take a write back.

use super::queue::{self, Order};
use crate::call::CallId;
use crate::client::output::Outputs;
use crate::error::{Code, Error};
use crate::event::Event;

/// More than the queue can hold.
const MAX_DISCARDS: usize = 100_000;

/// [`ask`](Self::ask) for each. Under the outbox's lock, [`carry_out`](Self::carry_out) those that
/// wait, and [`confirm`](Self::confirm) them once that is stored.
///
/// No caller hears that its write is gone while storage still holds it.
#[derive(Default)]
pub struct Discards {
    awaiting_lock: Vec<(CallId, Order)>,
    awaiting_save: Vec<CallId>,
}

fn undiscarded() -> Error {
    Error::new(Code::Storage, "storage has failed, so the write may still be sent").in_doubt()
}

impl Discards {
    pub fn ask(&mut self, call: CallId, id: &str, out: &mut Outputs) {
        match queue::order_of(id) {
            Some(order) if self.awaiting_lock.len() < MAX_DISCARDS => {
                self.awaiting_lock.push((call, order))
            }
            _ => out.fail(call, Error::new(Code::Backlog, "too many writes are being discarded")),
        }
    }

    pub fn needs_lock(&self) -> bool {
        !self.awaiting_lock.is_empty()
    }

    /// `may_discard` says that the lock is held, and that storage takes changes.
    pub fn carry_out(
        &mut self,
        may_discard: bool,
        out: &mut Outputs,
        mut discard: impl FnMut(Order, &mut Outputs) -> Result<(), Error>,
    ) {
        for (call, order) in std::mem::take(&mut self.awaiting_lock) {
            let outcome = if may_discard { discard(order, out) } else { Err(undiscarded()) };
            match outcome {
                Ok(()) => self.awaiting_save.push(call),
                Err(error) => out.fail(call, error),
            }
        }
    }

    pub fn confirm(&mut self, is_saved: bool, out: &mut Outputs) {
        for call in std::mem::take(&mut self.awaiting_save) {
            if is_saved {
                out.emit(Event::Discarded { call });
            } else {
                out.fail(call, undiscarded());
            }
        }
    }
}
