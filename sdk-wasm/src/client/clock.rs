//! An upper bound on the cloud's time, from a device whose clocks are wrong, step and stop.

use super::{Client, Peer};
use wedge_protocol::checkpoint::{Checkpoint, Nonce, Time};
use wedge_protocol::signing::Signed;
use wedge_protocol::wire::{ClientToCloud, ClientToEdge};

/// The two clocks may drift apart by this much before that counts as a sleep or a step.
const SLACK_MS: i64 = 100;
/// A longer gap between two polls means that timers were throttled, or the app was frozen. The
/// rest of it counts against no peer.
const LONGEST_TICK_MS: u64 = 1500;
const EXCHANGE_EVERY_MS: u64 = 30_000;
/// While a watch waits, since the exchange also shows whether the edge withholds blocks.
const GOSSIP_EVERY_MS: u64 = 5000;
const RETRY_MS: u64 = 1000;
/// A reply can take longer than a retry, so several nonces stay good.
const MAX_NONCES: usize = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// It may stop during sleep.
    pub monotonic_ms: u64,
    /// It may step either way.
    pub wall_ms: u64,
}

pub struct Clock {
    last: Now,
    /// The wall clock minus the monotonic one, when they last disagreed.
    offset_ms: i64,
    /// How far the wall clock has jumped ahead, in all.
    jumped_ms: u64,
    pub awake_ms: u64,
    /// The cloud's time, and [`Self::elapsed_ms`] when the nonce for it was sent.
    anchor: Option<(u64, u64)>,
    anchored_at_ms: u64,
    doubted: bool,
    nonces: Vec<(Nonce, u64)>,
    retry_at_ms: u64,
}

fn offset_ms(now: Now) -> i64 {
    now.wall_ms as i64 - now.monotonic_ms as i64
}

impl Clock {
    pub fn new(now: Now) -> Self {
        let (anchor, nonces) = Default::default();
        Self {
            last: now,
            offset_ms: offset_ms(now),
            jumped_ms: 0,
            awake_ms: 0,
            anchor,
            anchored_at_ms: 0,
            doubted: true,
            nonces,
            retry_at_ms: 0,
        }
    }

    pub fn advance(&mut self, now: Now) {
        self.awake_ms +=
            now.monotonic_ms.saturating_sub(self.last.monotonic_ms).min(LONGEST_TICK_MS);
        let disagreement = offset_ms(now) - self.offset_ms;
        if disagreement.abs() > SLACK_MS {
            self.jumped_ms += disagreement.max(0) as u64;
            (self.offset_ms, self.doubted, self.retry_at_ms) = (offset_ms(now), true, 0);
        }
        self.last = now;
    }

    /// By the larger of the two clocks.
    fn elapsed_ms(&self) -> u64 {
        self.last.monotonic_ms + self.jumped_ms
    }

    /// The cloud's time is at most this.
    pub fn cloud_ms(&self) -> Option<u64> {
        let unsettled = (offset_ms(self.last) - self.offset_ms).max(0) as u64;
        self.anchor.map(|(cloud_ms, sent_ms)| {
            cloud_ms + self.elapsed_ms().saturating_sub(sent_ms) + unsettled
        })
    }

    /// At most how old a checkpoint is. Infinite until the cloud has told the time.
    pub fn age_ms(&self, checkpoint: &Checkpoint) -> f64 {
        self.cloud_ms()
            .map_or(f64::INFINITY, |now_ms| now_ms.saturating_sub(checkpoint.time_ms) as f64)
    }

    /// Asks for a new exchange.
    pub fn doubt(&mut self) {
        self.doubted = true;
    }

    pub fn link_is_up(&mut self) {
        self.retry_at_ms = 0;
    }
}

impl Client {
    pub(super) fn poll_clock(&mut self) {
        let (clock, now_ms) = (&self.clock, self.now_ms());
        let period_ms = if self.reads.is_watching() { GOSSIP_EVERY_MS } else { EXCHANGE_EVERY_MS };
        let due = clock.doubted || now_ms >= clock.anchored_at_ms + period_ms;
        if !due || now_ms < clock.retry_at_ms || !(self.cloud.is_up() || self.edge.is_up()) {
            return;
        }
        let nonce = self.entropy.bytes();
        let unanswered = !self.clock.nonces.is_empty();
        if self.clock.nonces.len() == MAX_NONCES {
            self.clock.nonces.remove(0);
        }
        self.clock.nonces.push((nonce, self.clock.elapsed_ms()));
        self.clock.retry_at_ms = now_ms + RETRY_MS;
        self.send(Peer::Cloud, &ClientToCloud::Time(nonce));
        if unanswered || !self.cloud.is_up() {
            self.send(Peer::Edge, &ClientToEdge::Time(nonce));
        }
    }

    pub(super) fn take_time(&mut self, time: &Signed<Time>) {
        let Some(at) = self.clock.nonces.iter().position(|it| it.0 == time.body.nonce) else {
            return;
        };
        let Ok(time) = self.verifier.by_cloud(time) else { return };
        let clock = &mut self.clock;
        let sent_ms = clock.nonces[at].1;
        clock.nonces.drain(..=at);
        (clock.anchor, clock.anchored_at_ms) = (Some((time.time_ms, sent_ms)), clock.awake_ms);
        // A slow exchange, or one across a jump, gives a bound that is sound but loose.
        clock.doubted = clock.elapsed_ms().saturating_sub(sent_ms) > 2 * RETRY_MS;
    }
}
