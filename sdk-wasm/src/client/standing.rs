//! Follows terms and the edge's standing, and tells the app where things stand.

use super::{Client, Peer};
use crate::error::{Code, Error};
use crate::event::{Event, State, Status};
use std::rc::Rc;
use wedge_protocol::block::Tip;
use wedge_protocol::fault::Checked;
use wedge_protocol::signing::{Signed, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::verdict::{Condition, Standing, Verdict};
use wedge_protocol::wire::News;

/// A client with stored state starts from it if the cloud has not answered by then.
const OFFLINE_AFTER_MS: u64 = 3000;
const START_MS: u64 = 10_000;
const SAVE_EVERY_MS: u64 = 5000;

#[derive(Default)]
pub struct Knowledge {
    pub standing: Option<Verified<Standing>>,
    /// Of the newest published verdict that the app has been told of, or that came before it.
    verdict_serial: Option<u64>,
    started: bool,
    reported: Option<Status>,
    /// Whether a newer checkpoint is unsaved, and when saving is next allowed.
    unsaved: (bool, u64),
}

impl Knowledge {
    pub fn checkpoint_changed(&mut self) {
        self.unsaved.0 = true;
    }
}

impl Client {
    fn condition(&self) -> Condition {
        let number = self.term.as_ref().map(|term| term.number).unwrap_or_default();
        let current = self.standing.standing.as_ref().filter(|standing| standing.term >= number);
        current.map_or(Condition::Serving, |standing| standing.condition)
    }

    /// Why no call can be taken now.
    pub(super) fn obstacle(&self) -> Option<Error> {
        match self.condition() {
            Condition::Convicted => {
                Some(Error::new(Code::EdgeConvicted, "the edge is convicted or barred"))
            }
            Condition::Suspended => Some(Error::new(
                Code::EdgeSuspended,
                "the edge is suspended until it answers the cloud",
            )),
            _ => self.enrolment.exclusion().cloned(),
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        matches!(self.condition(), Condition::Convicted | Condition::Suspended)
    }

    pub(super) fn may_use_edge(&self) -> bool {
        let cloud_tried = self.cloud.is_up() || self.standing.started || self.cloud_has_failed();
        let in_term = matches!(self.condition(), Condition::Serving | Condition::Suspended);
        cloud_tried
            && in_term
            && self.enrolment.certificate.is_some()
            && self.enrolment.exclusion().is_none()
    }

    fn cloud_has_failed(&self) -> bool {
        let usable = self.term.is_some() && self.enrolment.certificate.is_some();
        let tried_all = self.cloud.failures as usize >= self.cloud_urls.len();
        !self.cloud.is_up() && (tried_all || (usable && self.now_ms() >= OFFLINE_AFTER_MS))
    }

    pub(super) fn take_term(&mut self, term: &Signed<Term>) -> Checked<()> {
        let term = self.verifier.term(term)?;
        if self.term.as_ref().is_some_and(|current| current.number >= term.number) {
            return Ok(());
        }
        // A lost block may hold this session's last write, and the next would then leave a gap.
        if !term.lost.is_empty() && self.writes.is_empty() {
            self.start_session();
        }
        self.floor = Tip { size: term.first_block, digest: term.previous };
        if self.term.replace(Rc::new(term)).is_some() {
            self.closed(Peer::Edge);
            self.edge.failures = 0;
            self.edge.retry_now();
            self.reads.forget_term();
            self.end_relied_term();
            self.resend_uncertified();
            self.disputes.forget_term();
        }
        Ok(())
    }

    pub(super) fn take_standing(&mut self, standing: &Signed<Standing>) -> Checked<()> {
        let standing = self.verifier.by_cloud(standing)?;
        if self.standing.standing.as_ref().is_none_or(|known| known.serial < standing.serial) {
            self.standing.standing = Some(standing);
            if !self.may_use_edge() {
                self.closed(Peer::Edge);
            }
            self.relied.check_with_cloud();
        }
        Ok(())
    }

    pub(super) fn take_news(&mut self, news: &News) -> Checked<()> {
        news.term.iter().try_for_each(|term| self.take_term(term))?;
        self.take_standing(&news.standing)?;
        let verdict =
            news.verdict.as_ref().map(|verdict| self.verifier.by_cloud(verdict)).transpose()?;
        // At the start, a verdict is news only if it still holds.
        let old =
            verdict.as_ref().filter(|_| !self.is_stalled()).map_or(0, |verdict| verdict.serial);
        self.standing.verdict_serial.get_or_insert(old);
        verdict.iter().for_each(|verdict| self.tell_verdict(verdict));
        self.save_trust();
        Ok(())
    }

    pub(super) fn tell_verdict(&mut self, verdict: &Verdict) {
        if verdict.serial == 0 || self.standing.verdict_serial < Some(verdict.serial) {
            self.standing.verdict_serial = self.standing.verdict_serial.max(Some(verdict.serial));
            self.emit(Event::Verdict { verdict: verdict.into() });
        }
    }

    pub(super) fn poll_standing(&mut self) {
        if let Some(error) = self.obstacle().filter(|_| self.standing.started) {
            self.fail_reads(&error);
            if error.code != Code::EdgeSuspended {
                self.fail_unpromised(&error);
            }
        }
        if self.standing.unsaved.0 && self.now_ms() >= self.standing.unsaved.1 {
            self.standing.unsaved = (false, self.now_ms() + SAVE_EVERY_MS);
            self.save_trust();
        }
        let status = self.status();
        if self.standing.reported.as_ref() != Some(&status) {
            self.standing.reported = Some(status.clone());
            self.emit(Event::Status { status });
        }
        if !self.standing.started
            && let Some(outcome) = self.start()
        {
            self.standing.started = true;
            self.emit(Event::Started { error: outcome.err() });
        }
    }

    /// `None` while it is too early to say.
    fn start(&self) -> Option<Result<(), Error>> {
        let usable = self.term.is_some() && self.enrolment.certificate.is_some();
        let (late, cloud_failed) = (self.now_ms() >= START_MS, self.cloud_has_failed());
        let objections = [&self.cloud.objection, &self.edge.objection];
        let unsupported =
            objections.into_iter().flatten().find(|error| error.code == Code::Unsupported);
        if let Some(error) = unsupported.or(self.enrolment.exclusion()) {
            return Some(Err(error.clone()));
        } else if self.condition() == Condition::Convicted && (self.cloud.is_up() || cloud_failed) {
            return self.obstacle().map(Err);
        } else if !usable {
            let cause = self.enrolment.token_error.clone().or(self
                .cloud
                .objection
                .clone()
                .filter(|_| cloud_failed));
            let reason = if self.cloud.is_up() {
                "no edge serves the partition yet"
            } else {
                "the cloud cannot be reached"
            };
            return cause
                .or((late || cloud_failed).then(|| Error::new(Code::Unavailable, reason)))
                .map(Err);
        }
        let timed = self.clock.cloud_ms().is_some() || cloud_failed;
        let edge_tried =
            self.edge.is_up() || self.edge.failures > 0 || self.now_ms() >= 2 * OFFLINE_AFTER_MS;
        (late || (timed && edge_tried)).then_some(Ok(()))
    }

    fn status(&self) -> Status {
        let (edge_connected, cloud_connected) = (self.edge.is_up(), self.cloud.is_up());
        let state = match self.condition() {
            Condition::Convicted => State::Convicted,
            Condition::Suspended => State::Suspended,
            _ if self.enrolment.exclusion().is_some() => State::Unauthorized,
            Condition::Handover => State::Handover,
            _ if !edge_connected => State::Offline,
            _ if !cloud_connected => State::CloudAway,
            Condition::Serving => State::Connected,
        };
        let (pending_writes, uncertified_writes) = self.writes.counts();
        let term = self.term.as_ref().map_or(0, |term| term.number.0);
        let has_standby = self.standing.standing.as_ref().is_some_and(|it| it.standby.is_some());
        Status {
            state,
            edge_connected,
            cloud_connected,
            pending_writes,
            uncertified_writes,
            term,
            has_standby,
        }
    }
}
