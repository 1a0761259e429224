//! Rate limits.

/// A token bucket that starts full.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket {
    /// When the bucket will be full again.
    full_at_us: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Rate {
    pub per_second: u32,
    pub burst: u32,
}

impl Bucket {
    /// Takes one token, if there is one.
    pub fn admit(&mut self, rate: Rate, now_ms: u64) -> bool {
        let (now_us, token_us) = (now_ms * 1000, 1_000_000 / u64::from(rate.per_second.max(1)));
        let full_at_us = self.full_at_us.max(now_us) + token_us;
        let admitted = full_at_us - now_us <= token_us * u64::from(rate.burst);
        if admitted {
            self.full_at_us = full_at_us;
        }
        admitted
    }

    /// Takes one token that is not there, unless a whole burst is owed already.
    pub fn overdraw(&mut self, rate: Rate, now_ms: u64) -> bool {
        self.admit(Rate { burst: rate.burst.saturating_mul(2), ..rate }, now_ms)
    }

    pub fn is_full(&self, now_ms: u64) -> bool {
        self.full_at_us <= now_ms * 1000
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn admits_a_burst_and_then_the_rate() {
        let (mut bucket, rate) = (Bucket::default(), Rate { per_second: 10, burst: 5 });
        let mut admitted = |now_ms| (0..100).filter(|_| bucket.admit(rate, now_ms)).count();
        assert_eq!([admitted(0), admitted(99), admitted(300), admitted(9000)], [5, 0, 3, 5]);
    }
}
