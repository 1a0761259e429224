//! The client's logic: parts that each own their state, and the routing between them.
//!
//! This file routes what keeps the client connected and informed: the links, tokens, time, terms
//! and standings. `calls.rs` follows a write and a read from the call to the certified result.

mod answers;
mod blocks;
mod bookmark;
mod calls;
mod carrier;
mod clock;
mod convictions;
mod delivery;
mod disputes;
mod enrolment;
#[cfg(test)]
mod fixture;
mod link;
mod outbox;
mod output;
mod preview;
mod promises;
mod raising;
mod reads;
mod relied;
mod saved;
mod seen;
mod stamps;
mod standing;
mod startup;
mod status;
mod trust;
mod turn;

pub use bookmark::Bookmark;
pub use carrier::MAX_MESSAGE_BYTES;
pub use clock::Now;
pub use enrolment::parse_token;
pub use output::{Output, Peer};
pub use saved::Records;

use crate::error::{Code, Error};
use carrier::Carried;
use link::{Due, Links, Received, Server};
use saved::{Saved, TrustRecord};
use startup::Learnt;
use trust::TermChange;
use wedge_protocol::certificate::Role;
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::codec::decode;
use wedge_protocol::fault::Checked;
use wedge_protocol::handshake::{Denial, Transcript};
use wedge_protocol::hash::Entropy;
use wedge_protocol::signing::{Identity, PublicKey, Scope, SecretKey, Signed};
use wedge_protocol::term::Term;
use wedge_protocol::verdict::{Condition, Standing};
use wedge_protocol::verifier::Verifier;
use wedge_protocol::wire::{ClientToCloud, ClientToEdge, CloudToClient, EdgeToClient, News};

/// Deadlines are looked at this often while anything waits, and else every `IDLE_MS`.
const SWEEP_MS: u64 = 50;
const IDLE_MS: u64 = 1000;
/// The verifier's memory is sized for a full backlog. Without one, it is given back this often.
const FORGET_MS: u64 = 30_000;

pub struct Setup {
    /// Tried in turn.
    pub cloud_urls: Vec<String>,
    pub cloud_key: PublicKey,
    pub partition: String,
    /// Whose key and outbox `stored` holds. Only this subject's tokens are used.
    pub subject: Option<String>,
    /// How long a promise may stay uncertified, or a request unanswered, before it is disputed.
    pub patience_ms: u64,
    /// Asking the app for a token again may bring another.
    pub renewable_token: bool,
    /// While the edge is suspended, new writes wait, and do not fail.
    pub queue_while_suspended: bool,
    /// Secret, and new on every start.
    pub seed: [u8; 32],
    /// Starts the storage key of everything that only this client may touch while it lives.
    pub owner: String,
    /// The shared entries of the storage, and those of owners that are gone, but for the outbox's.
    pub stored: Vec<(String, Vec<u8>)>,
}

/// Drive it by calling [`set_time`](Self::set_time), then any number of its other methods, then
/// [`poll`](Self::poll), and carrying out the outputs in order. Do so again after
/// [`wake_in_ms`](Self::wake_in_ms) even if nothing happens. If it then [`has_previewed`](Self::has_previewed), the
/// next step, but for those that the events lead to, must [`resume`](Self::resume).
pub struct Client {
    identity: Identity,
    verifier: Verifier,
    entropy: Entropy,
    out: output::Outputs,
    next_sweep_ms: u64,
    forget_at_ms: u64,
    queue_while_suspended: bool,

    clock: clock::Clock,
    links: Links,
    enrolment: enrolment::Enrolment,
    trust: trust::Trust,
    standing: standing::EdgeStanding,
    startup: startup::Startup,
    status: status::Reporter,
    outbox: outbox::Outbox,
    raising: raising::Raising,
    turn: turn::Turn,
    reads: reads::Reads,
    /// A reply that is checked in the next step.
    previewed: Option<preview::Arrived>,
    stamps: stamps::Stamps,
    answers: answers::Answers,
    relied: relied::Relied,
    disputes: disputes::Disputes,
    convictions: convictions::Convictions,
}

impl Client {
    pub fn new(setup: Setup, now: Now) -> Result<Self, Error> {
        let scope = Scope::new(setup.cloud_key, &setup.partition)
            .map_err(|fault| Error::new(Code::InvalidInput, fault.reason()))?;
        let cloud = Server::cloud(&scope, &setup.cloud_urls)?;
        let saved = Saved::load(setup.stored)?;
        let mut entropy = Entropy::new(setup.seed);
        let seed = saved.identity.unwrap_or_else(|| entropy.bytes());
        let key = SecretKey::from_seed(&seed);
        let mut client = Self {
            clock: clock::Clock::new(now),
            links: Links::new(cloud),
            enrolment: enrolment::Enrolment::new(
                key.public(),
                setup.subject,
                setup.renewable_token,
            ),
            trust: Default::default(),
            standing: Default::default(),
            startup: Default::default(),
            status: Default::default(),
            outbox: outbox::Outbox::new(
                key.public(),
                &setup.owner,
                setup.patience_ms,
                &mut entropy,
            ),
            reads: reads::Reads::new(setup.patience_ms),
            previewed: None,
            raising: Default::default(),
            turn: Default::default(),
            stamps: stamps::Stamps::new(setup.patience_ms),
            answers: Default::default(),
            relied: relied::Relied::new(setup.patience_ms),
            disputes: disputes::Disputes::new(setup.owner),
            convictions: Default::default(),
            identity: Identity { scope: scope.clone(), key },
            verifier: Verifier::long_lived(scope),
            entropy,
            out: Default::default(),
            next_sweep_ms: 0,
            forget_at_ms: FORGET_MS,
            queue_while_suspended: setup.queue_while_suspended,
        };
        saved::save_identity(&seed, &mut client.out);
        client.recall(saved);
        Ok(client)
    }

    /// For a client that has started without its storage, which can now be read. It takes on the
    /// stored key. While it has writes under way with its own, it cannot yet, and says so.
    pub fn rejoin(&mut self, stored: Vec<(String, Vec<u8>)>) -> Result<bool, Error> {
        let saved = Saved::load(stored)?;
        if let Some(seed) = &saved.identity {
            let key = SecretKey::from_seed(seed);
            if !self.outbox.change_client(key.public(), &mut self.entropy, &mut self.out) {
                return Ok(false);
            }
            saved::save_identity(seed, &mut self.out);
            self.closed(Peer::Cloud);
            self.closed(Peer::Edge);
            self.enrolment.change_client(key.public());
            self.identity.key = key;
        }
        self.recall(saved);
        self.save_trust();
        self.nudge();
        Ok(true)
    }

    /// What the client may do, once it has a certificate.
    pub fn role(&self) -> Option<&Role> {
        self.enrolment.certificate().map(|certificate| &certificate.body.role)
    }

    pub fn public_key(&self) -> PublicKey {
        self.identity.key.public()
    }

    pub fn newest_checkpoint(&self) -> Option<&Checkpoint> {
        self.trust.newest().map(|newest| &newest.body)
    }

    /// The block from which the change index is complete, if the partition has one.
    pub fn history_from(&self) -> Option<u64> {
        self.trust.audited_from()
    }

    /// No earlier block is kept, as far as answers have shown.
    pub fn horizon(&self) -> u64 {
        self.trust.horizon()
    }

    pub fn set_time(&mut self, now: Now) {
        self.clock.advance(now);
    }

    pub fn poll(&mut self) -> Vec<Output> {
        let now_ms = self.clock.awake_ms();
        if now_ms >= self.next_sweep_ms {
            self.next_sweep_ms = now_ms + SWEEP_MS / 2;
            self.sweep_writes(now_ms);
            self.sweep_reads(now_ms);
            self.sweep_promises(now_ms);
        }
        if now_ms >= self.forget_at_ms && !self.relied.is_backlogged() {
            self.forget_at_ms = now_ms + FORGET_MS;
            self.verifier.forget();
        }
        self.enrolment.poll(now_ms, self.clock.cloud_ms(), self.links.cloud.is_up(), &mut self.out);
        self.poll_link(Peer::Cloud, now_ms);
        self.poll_link(Peer::Edge, now_ms);
        self.poll_clock();
        self.send_calls(now_ms);
        self.fail_obstructed_calls();
        if self.trust.take_save_due(now_ms) {
            self.save_trust();
        }
        self.outbox.poll(now_ms, &mut self.out);
        self.report();
        self.links.cloud.transmit(now_ms, &mut self.out);
        self.links.edge.transmit(now_ms, &mut self.out);
        self.out.take()
    }

    pub fn wake_in_ms(&self) -> u64 {
        let connected = self.links.cloud.is_up() && self.links.edge.is_up();
        let no_calls = self.outbox.is_idle() && self.relied.is_empty() && self.reads.only_wait();
        let no_errands =
            self.disputes.is_empty() && self.convictions.is_empty() && self.stamps.is_empty();
        if !(connected && no_calls && no_errands) {
            return SWEEP_MS;
        }
        self.reads
            .next_heartbeat_ms()
            .saturating_sub(self.clock.awake_ms())
            .clamp(SWEEP_MS, IDLE_MS)
    }

    /// The device has woken, or is back online.
    pub fn nudge(&mut self) {
        self.links.cloud.retry_now();
        self.links.edge.retry_now();
        self.clock.doubt();
        self.outbox.look_again();
    }

    /// The answer to [`Event::NeedToken`](crate::event::Event::NeedToken).
    pub fn give_token(&mut self, token: Result<&str, Error>) {
        self.enrolment.give_token(token, self.identity.scope.partition(), self.clock.awake_ms());
    }

    pub fn opened(&mut self, peer: Peer) {
        self.links.to(peer).opened(&mut self.out);
    }

    pub fn message(&mut self, peer: Peer, bytes: Vec<u8>) {
        match self.links.to(peer).receive(bytes, &self.identity.scope, self.clock.awake_ms()) {
            Received::Nothing => {}
            Received::Challenge(transcript) => self.log_in(peer, &transcript),
            Received::Objection(error) => self.hang_up(peer, error),
            Received::Carried(Carried { moved, message }) => {
                if let Some(moved) = moved {
                    self.credit(peer, moved);
                }
                let handled = message.map_or(Ok(()), |message| match peer {
                    Peer::Cloud => self.cloud_message(&message),
                    Peer::Edge => self.edge_message(&message),
                });
                self.hang_up_unless(peer, handled);
            }
        }
    }

    pub fn has_previewed(&self) -> bool {
        self.previewed.is_some()
    }

    /// Checks the reply behind an [`Event::Preview`](crate::event::Event::Preview).
    pub fn resume(&mut self) {
        let handled = self.previewed.take().map_or(Ok(()), |arrived| self.take_reply(arrived));
        self.hang_up_unless(Peer::Edge, handled);
    }

    /// The socket has failed. `detail` is a sentence about why, and what to do.
    pub fn failed(&mut self, peer: Peer, detail: &str) {
        let error = self.links.to(peer).unreachable(detail);
        self.hang_up(peer, error);
    }

    /// The socket has closed, or is to be closed.
    pub fn closed(&mut self, peer: Peer) {
        if !self.links.to(peer).close(self.clock.awake_ms(), &mut self.entropy, &mut self.out) {
            return;
        }
        match peer {
            Peer::Cloud => {
                self.disputes.link_lost();
                self.convictions.link_lost();
                self.enrolment.link_lost();
                self.relied.cloud_lost();
                self.stamps.link_lost();
                self.raising.ask_again();
            }
            Peer::Edge => {
                self.outbox.link_lost(&mut self.out);
                self.reads.link_lost(&mut self.out);
                self.relied.link_lost();
                self.turn.link_lost(&mut self.out);
            }
        }
    }

    fn edge_message(&mut self, bytes: &[u8]) -> Checked<()> {
        match decode(bytes)? {
            EdgeToClient::Pong => self.links.edge.ponged(),
            EdgeToClient::Denied(denial) => self.denied(Peer::Edge, &denial),
            EdgeToClient::Welcome(term) => {
                self.take_term(&term)?;
                self.welcomed(Peer::Edge);
            }
            EdgeToClient::Written { id, reply, signature } => {
                self.take_written(id, reply, signature)?
            }
            EdgeToClient::Reply { id, reply, signature } => {
                self.preview_reply(preview::Arrived { id, reply, signature, bytes: bytes.len() })?
            }
            EdgeToClient::Reserved(block) => self.take_reservation(block),
            EdgeToClient::Turn(id) => self.turn.begun(id, &mut self.out),
            EdgeToClient::Proved(proof) => self.take_proof(&proof, Peer::Edge)?,
            EdgeToClient::Time(time) => self.clock.take_time(&time, &mut self.verifier),
        }
        Ok(())
    }

    fn cloud_message(&mut self, bytes: &[u8]) -> Checked<()> {
        let now_ms = self.clock.awake_ms();
        match decode(bytes)? {
            CloudToClient::Pong => self.links.cloud.ponged(),
            CloudToClient::Denied(denial) => self.denied(Peer::Cloud, &denial),
            CloudToClient::News(news) => {
                self.take_news(&news)?;
                self.welcomed(Peer::Cloud);
            }
            CloudToClient::Certificate(certificate) => {
                self.enrolment.take_certificate(&certificate, &mut self.verifier, now_ms)?;
                self.raising.ask_again();
                self.links.edge.send(&ClientToEdge::Renew(certificate), &mut self.out);
                self.save_trust();
            }
            CloudToClient::Time(time, checkpoint) => {
                self.clock.take_time(&time, &mut self.verifier);
                if let Some(checkpoint) = checkpoint {
                    self.trust.take_checkpoint(&self.verifier.by_cloud(&checkpoint)?);
                }
            }
            CloudToClient::Proved(proof) => self.take_proof(&proof, Peer::Cloud)?,
            CloudToClient::Ruling(id, verdict) => self.take_ruling(id, &verdict)?,
            CloudToClient::Throttled(id) => {
                self.disputes.put_off(id, now_ms);
                self.convictions.put_off(id, now_ms);
            }
            CloudToClient::Relayed(id, reply, signature) => {
                self.take_relayed(id, *reply, signature, bytes.len())
            }
            CloudToClient::Conviction(id, receipt) => {
                let heading = self.trust.letterhead(&self.identity.scope).heading();
                self.convictions.take(id, receipt, heading, &mut self.out)
            }
            CloudToClient::Stamps(stamps) => {
                let verified = stamps.iter().map(|stamp| self.verifier.by_cloud(stamp));
                self.stamps.take(&verified.collect::<Checked<Vec<_>>>()?, &mut self.out);
            }
            CloudToClient::Moment(moment) => {
                self.stamps.take_moment(&self.verifier.by_cloud(&moment)?, &mut self.out);
            }
            CloudToClient::RulesFixed(reason) => {
                let error = self.raising.refused(reason);
                self.refuse_conditional_writes(&error);
            }
            CloudToClient::Auditing(auditing) => {
                if self.trust.take_auditing(self.verifier.by_cloud(&auditing)?) {
                    saved::save_auditing(&auditing, &mut self.out);
                }
            }
        }
        Ok(())
    }

    fn poll_link(&mut self, peer: Peer, now_ms: u64) {
        match self.links.to(peer).poll(now_ms) {
            None => {}
            Some(Due::Close) => self.failed(peer, "it does not answer. Check the network."),
            Some(Due::Dial) => {
                let may_dial = match peer {
                    Peer::Cloud => self.enrolment.may_dial(),
                    Peer::Edge => self.may_use_edge(),
                };
                if may_dial {
                    self.links.to(peer).dial(now_ms, &mut self.entropy, &mut self.out);
                }
            }
            Some(Due::Ping) => {
                let unanswered_bytes = match peer {
                    Peer::Cloud => self.disputes.sent_bytes(),
                    Peer::Edge => self.outbox.sent_bytes(),
                };
                self.links.to(peer).ping(now_ms, unanswered_bytes, &mut self.out);
            }
        }
    }

    fn log_in(&mut self, peer: Peer, transcript: &Transcript) {
        if peer == Peer::Cloud && transcript.signer().is_retired_by(&self.verifier.oldest_signer())
        {
            return self.failed(peer, "it signs with a retired key. Its operator must rotate it.");
        }
        let Some(credential) = self.enrolment.show(peer) else { return self.closed(peer) };
        let newest = self.trust.newest().filter(|_| peer == Peer::Cloud).cloned();
        let login = transcript.login(&self.identity.scope, &self.identity.key, credential, newest);
        self.links.to(peer).log_in(login, transcript.version(), &mut self.out);
    }

    fn welcomed(&mut self, peer: Peer) {
        if self.links.to(peer).welcomed(self.clock.awake_ms()) {
            self.clock.link_is_up();
            if peer == Peer::Edge {
                self.outbox.look_again();
            }
        }
    }

    fn denied(&mut self, peer: Peer, denial: &Denial) {
        let error = link::denial_error(denial);
        if error.code == Code::Unauthorized {
            self.enrolment.refused(peer, &error, self.clock.awake_ms());
        }
        self.hang_up(peer, error);
    }

    fn hang_up_unless(&mut self, peer: Peer, handled: Checked<()>) {
        if let Err(fault) = handled {
            let error = self.links.to(peer).explain(fault);
            self.hang_up(peer, error);
        }
    }

    fn hang_up(&mut self, peer: Peer, objection: Error) {
        self.closed(peer);
        self.links.to(peer).object(objection);
    }

    fn poll_clock(&mut self) {
        let Links { cloud, edge } = &self.links;
        if (cloud.is_up() || edge.is_up())
            && let Some(request) = self.clock.poll(&mut self.entropy)
        {
            cloud.send(&ClientToCloud::Time(request.nonce), &mut self.out);
            if request.is_retry || !cloud.is_up() {
                edge.send(&ClientToEdge::Time(request.nonce), &mut self.out);
            }
        }
    }

    fn take_news(&mut self, news: &News) -> Checked<()> {
        if let Some(term) = &news.term {
            self.take_term(term)?;
        }
        self.take_standing(&news.standing)?;
        let verdict = news.verdict.as_ref().map(|it| self.verifier.by_cloud(it)).transpose()?;
        self.standing.take_published(verdict.as_deref(), self.trust.term_number(), &mut self.out);
        self.save_trust();
        Ok(())
    }

    fn take_term(&mut self, term: &Signed<Term>) -> Checked<()> {
        let change = self.trust.take_term(self.verifier.term(term)?);
        if change == TermChange::None {
            return Ok(());
        }
        let term = &term.body;
        self.verifier.retire_before(term.signer);
        self.enrolment.retire_before(&term.signer);
        if !term.lost.is_empty() {
            self.outbox.note_loss(&mut self.entropy);
        }
        if change == TermChange::Replaced {
            self.closed(Peer::Edge);
            self.reads.end_term(term, self.clock.awake_ms(), &mut self.out);
            self.answers.end_term();
            self.relied.end_term(term.first_block, &mut self.out);
            self.outbox.end_term(self.clock.awake_ms());
            self.disputes.end_term();
        }
        self.links.edge.move_to(Server::edge(term));
        Ok(())
    }

    fn take_standing(&mut self, standing: &Signed<Standing>) -> Checked<()> {
        if self.standing.take(self.verifier.by_cloud(standing)?) {
            if !self.may_use_edge() {
                self.closed(Peer::Edge);
            }
            self.relied.check_with_cloud();
        }
        Ok(())
    }

    /// A user's certificate, or an online signer's, counts only from the term with rules 2.
    fn condition(&self) -> Condition {
        let awaits_rules = self.enrolment.needs_rules_2() && !self.trust.has_newest_rules();
        match self.standing.condition(self.trust.term_number()) {
            Condition::Serving if awaits_rules => Condition::Handover,
            condition => condition,
        }
    }

    fn learnt(&self) -> Learnt {
        let has_time = self.clock.cloud_ms().is_some();
        Learnt { has_term: self.trust.term().is_some(), has_time, condition: self.condition() }
    }

    fn may_use_edge(&self) -> bool {
        self.startup.may_use_edge(
            self.clock.awake_ms(),
            &self.links,
            &self.enrolment,
            self.learnt(),
        )
    }

    /// Tells the app where things stand.
    fn report(&mut self) {
        let learnt = self.learnt();
        let exclusion = self.enrolment.exclusion();
        let state = status::state(learnt.condition, exclusion.is_some(), &self.links);
        let trouble = exclusion.or(self.enrolment.lapse(self.clock.cloud_ms()));
        let is_barred = !self.enrolment.may_write() && self.outbox.counts().unpromised > 0;
        let barred = is_barred.then_some("Writes wait, since the token may only read.");
        let delay = barred.or(self.outbox.delay(self.clock.awake_ms()));
        let facts = status::Facts {
            state,
            cause: status::cause(state, trouble, &self.links, delay),
            counts: self.outbox.counts(),
            term: self.trust.term_number(),
            has_standby: self.standing.has_standby(),
        };
        self.status.report(facts, &self.links, &mut self.out);
        if self.outbox.has_looked() {
            let now_ms = self.clock.awake_ms();
            self.startup.poll(now_ms, &self.links, &self.enrolment, learnt, &mut self.out);
        }
    }

    fn save_trust(&mut self) {
        let record = TrustRecord {
            certificate: self.enrolment.certificate().cloned(),
            term: self.trust.term().map(|term| term.signed().clone()),
            standing: self.standing.signed().cloned(),
            checkpoint: self.trust.newest().cloned(),
        };
        saved::save_trust(&record, &mut self.out);
    }

    /// Storage is not trusted either: whatever fails its check is left out.
    fn recall(&mut self, Saved { trust, auditing, writes, disputes, .. }: Saved) {
        if let Some(certificate) = trust.certificate {
            self.enrolment.recall(certificate, &mut self.verifier);
        }
        if let Some(term) = &trust.term {
            let _left_out = self.take_term(term);
        }
        if let Some(standing) = &trust.standing {
            let _left_out = self.take_standing(standing);
        }
        if let Some(Ok(checkpoint)) = trust.checkpoint.map(|it| self.verifier.by_cloud(&it)) {
            self.trust.take_checkpoint(&checkpoint);
        }
        if let Some(Ok(auditing)) = auditing.map(|it| self.verifier.by_cloud(&it)) {
            self.trust.take_auditing(auditing);
        }
        for write in writes {
            self.adopt_write(write);
        }
        for (key, dispute) in disputes {
            self.disputes.adopt(key, dispute, &mut self.out);
        }
    }
}
