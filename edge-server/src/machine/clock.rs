//! Time, as the parts see it.

use wedge_server_kit::machine::Now;

/// The time of the step at hand, and the earliest time that a part waits for.
///
/// [`set`](Self::set) it before each step, lend it to the parts, and end each poll with
/// [`take_wake_ms`](Self::take_wake_ms). A part that is told "not yet" is always polled again.
#[derive(Default)]
pub struct Clock {
    now: Now,
    wake_ms: Option<u64>,
}

impl Clock {
    pub fn set(&mut self, now: Now) {
        self.now = now;
    }

    pub fn now(&self) -> Now {
        self.now
    }

    /// By the monotonic clock, as are all the times that parts keep.
    pub fn now_ms(&self) -> u64 {
        self.now.monotonic_ms
    }

    /// Whether `at_ms` has come. If not, the machine is polled when it does.
    pub fn is_due(&mut self, at_ms: u64) -> bool {
        let due = self.now_ms() >= at_ms;
        if !due {
            self.wake_at(at_ms);
        }
        due
    }

    pub fn wake_at(&mut self, at_ms: u64) {
        self.wake_ms = Some(self.wake_ms.map_or(at_ms, |earlier| earlier.min(at_ms)));
    }

    pub fn take_wake_ms(&mut self) -> Option<u64> {
        self.wake_ms.take()
    }
}

#[cfg(test)]
mod tests {
    use crate::machine::fixture::clock_at;

    #[test]
    fn wakes_once_for_the_earliest_time_that_has_not_come() {
        let mut clock = clock_at(100);
        assert_eq!([300, 100, 200].map(|at_ms| clock.is_due(at_ms)), [false, true, false]);
        assert_eq!(clock.take_wake_ms(), Some(200));
        assert_eq!(clock.take_wake_ms(), None);
    }
}
