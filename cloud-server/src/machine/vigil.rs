//! Watches the serving edge, and decides when its standby takes over unasked.

use wedge_protocol::signing::PublicKey;
use wedge_server_kit::machine::{Now, Outbox};

/// A quiet edge is asked for a sign of life this often, and more often while something is in doubt.
const PROBE_MS: u64 = 10_000;
const DOUBT_PROBE_MS: u64 = 250;
/// An edge is away once it has had no link for the first, or a silent one for the second.
const UNLINKED_MS: u64 = 1000;
const UNANSWERED_MS: u64 = 10_000;
/// How long a standby's report counts.
const REPORT_MS: u64 = 1500;
/// A failover that seems near puts off a suspension for at most this long.
const MAX_REPRIEVE_MS: u64 = 15_000;

/// Say whenever the serving edge is [`heard`](Self::heard), pass on what the standby has
/// [`reported`](Self::reported), and [`poll`](Self::poll) it while a term runs.
///
/// It names a [`successor`](Self::successor) only once both the cloud and that standby have missed the
/// edge for the whole time. So an edge that has lost only one of them goes on serving.
pub struct Vigil {
    failover_ms: Option<u64>,
    heard_at_ms: u64,
    /// When its link was lost, or it was sent the probe that it has not answered.
    silent_since_ms: Option<u64>,
    report: Option<Report>,
    is_away: bool,
}

#[derive(Clone, Copy)]
struct Report {
    standby: PublicKey,
    silent_ms: u64,
    at_ms: u64,
}

/// The serving edge's link.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Unlinked,
    /// Version 1 has no probe.
    Old,
    Current,
}

impl Vigil {
    pub fn new(failover_ms: Option<u64>) -> Self {
        Self { failover_ms, heard_at_ms: 0, silent_since_ms: None, report: None, is_away: false }
    }

    pub fn failover_ms(&self) -> Option<u64> {
        self.failover_ms
    }

    pub fn set_failover_ms(&mut self, failover_ms: Option<u64>) {
        self.failover_ms = failover_ms;
    }

    pub fn heard_at_ms(&self) -> u64 {
        self.heard_at_ms
    }

    pub fn is_away(&self) -> bool {
        self.is_away
    }

    /// Also when a term ends.
    pub fn heard(&mut self, now: Now) {
        self.heard_at_ms = now.monotonic_ms;
        self.silent_since_ms = None;
        self.is_away = false;
    }

    pub fn reported(&mut self, standby: PublicKey, silent_ms: u64, now: Now) {
        self.report = Some(Report { standby, silent_ms, at_ms: now.monotonic_ms });
    }

    /// Says whether to send the edge a probe. `is_awaited` says that a decision waits for its answer.
    pub fn poll<D>(
        &mut self,
        reach: Reach,
        is_awaited: bool,
        now: Now,
        out: &mut Outbox<D>,
    ) -> bool {
        if reach == Reach::Old {
            self.heard(now);
            return false;
        }
        if let Some(since_ms) = self.silent_since_ms {
            let limit_ms = if reach == Reach::Unlinked { UNLINKED_MS } else { UNANSWERED_MS };
            if !self.is_away && out.is_due(now, since_ms + limit_ms) {
                tracing::warn!("the serving edge is away");
                self.is_away = true;
            }
            return false;
        }
        let is_doubted = is_awaited || self.current_report(now).is_some();
        let pause_ms = if is_doubted { DOUBT_PROBE_MS } else { PROBE_MS };
        if reach == Reach::Current && !out.is_due(now, self.heard_at_ms + pause_ms) {
            return false;
        }
        self.silent_since_ms = Some(now.monotonic_ms);
        out.is_due(now, now.monotonic_ms + UNLINKED_MS);
        reach == Reach::Current
    }

    /// `standby` is the one that holds every certified block.
    pub fn successor<D>(
        &self,
        standby: Option<PublicKey>,
        now: Now,
        out: &mut Outbox<D>,
    ) -> Option<PublicKey> {
        let (failover_ms, since_ms) = self.failover_ms.zip(self.silent_since_ms)?;
        let report = self.current_report(now).filter(|report| Some(report.standby) == standby)?;
        let is_due = report.silent_ms >= failover_ms && out.is_due(now, since_ms + failover_ms);
        is_due.then_some(report.standby)
    }

    /// Whether a failover is about to end the term. A suspension would then only fail calls.
    pub fn expects_failover(&self, now: Now) -> bool {
        let is_recent = |since_ms| now.monotonic_ms < since_ms + MAX_REPRIEVE_MS;
        self.failover_ms.is_some_and(|failover_ms| failover_ms < MAX_REPRIEVE_MS)
            && self.silent_since_ms.is_some_and(is_recent)
            && self.current_report(now).is_some()
    }

    fn current_report(&self, now: Now) -> Option<Report> {
        self.report.filter(|report| now.monotonic_ms < report.at_ms + REPORT_MS)
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::*;
    use super::*;

    fn successor(vigil: &Vigil, now_ms: u64) -> Option<PublicKey> {
        vigil.successor(Some(key(STANDBY)), at(now_ms), &mut outbox())
    }

    #[test]
    fn both_must_miss_the_edge_for_the_whole_time() {
        let mut vigil = Vigil::new(Some(4000));
        vigil.poll(Reach::Unlinked, false, at(1000), &mut outbox());
        vigil.poll(Reach::Unlinked, false, at(9000), &mut outbox());
        assert_eq!((vigil.is_away(), successor(&vigil, 9000)), (true, None));
        vigil.reported(key(STANDBY), 3999, at(9000));
        assert_eq!((vigil.expects_failover(at(9000)), successor(&vigil, 9000)), (true, None));
        vigil.reported(key(STANDBY), 4000, at(9001));
        assert_eq!(successor(&vigil, 9001), Some(key(STANDBY)));
        assert_eq!(vigil.successor(None, at(9001), &mut outbox()), None);
        assert_eq!(successor(&vigil, 11_000), None);
        vigil.set_failover_ms(None);
        assert_eq!(successor(&vigil, 9001), None);
    }

    #[test]
    fn a_standby_alone_cannot_depose_an_edge_that_answers() {
        let mut vigil = Vigil::new(Some(1000));
        for now_ms in (1000..20_000).step_by(500) {
            vigil.reported(key(STANDBY), u64::MAX, at(now_ms));
            assert!(vigil.poll(Reach::Current, false, at(now_ms), &mut outbox()));
            assert_eq!(successor(&vigil, now_ms + 100), None);
            vigil.heard(at(now_ms + 100));
        }
        assert!(vigil.poll(Reach::Current, false, at(20_000), &mut outbox()));
        assert_eq!(successor(&vigil, 20_999), None);
        vigil.reported(key(STANDBY), u64::MAX, at(21_000));
        assert_eq!(successor(&vigil, 21_000), Some(key(STANDBY)));
    }
}
