//! The partition's clock.

use wedge_server_kit::machine::Now;

/// Two clocks that are rounded apart must not push each other forward.
const JITTER_MS: u64 = 5;

/// [`advance`](Self::advance) it before every use. It never goes back: it follows the host's clock
/// forward, and keeps advancing when that steps back.
pub struct Clock {
    time_ms: u64,
    /// How far it is ahead of the host's.
    ahead_ms: u64,
    /// The monotonic time of the last advance.
    advanced_at_ms: Option<u64>,
}

impl Clock {
    pub fn new(time_ms: u64, ahead_ms: u64) -> Self {
        Self { time_ms, ahead_ms, advanced_at_ms: None }
    }

    pub fn advance(&mut self, now: Now) {
        let before_ms = self.advanced_at_ms.replace(now.monotonic_ms).unwrap_or(now.monotonic_ms);
        let steady_ms = self.time_ms + (now.monotonic_ms - before_ms);
        let host_ms = now.wall_ms + self.ahead_ms;
        self.time_ms = if host_ms > steady_ms + JITTER_MS { host_ms } else { steady_ms };
        if steady_ms > host_ms + JITTER_MS {
            self.ahead_ms = steady_ms - now.wall_ms;
        }
    }

    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }

    pub fn ahead_ms(&self) -> u64 {
        self.ahead_ms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_host_forward_and_never_back() {
        let mut clock = Clock::new(0, 0);
        let mut time_at = |monotonic_ms, wall_ms| {
            clock.advance(Now { monotonic_ms, wall_ms });
            clock.time_ms()
        };
        assert_eq!(time_at(0, 5000), 5000);
        assert_eq!(time_at(100, 1000), 5100);
        assert_eq!(time_at(200, 1100), 5200);
        assert_eq!(time_at(300, 2200), 6300);
    }
}
