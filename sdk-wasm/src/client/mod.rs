//! The client's logic. Each file holds one part of its state, and what changes it.

mod answers;
mod clock;
mod disputes;
mod enrolment;
mod link;
mod messages;
mod reads;
mod relied;
mod saved;
mod standing;
mod writes;

pub use clock::Now;
pub use enrolment::parse_token;
pub use link::Peer;

use crate::error::{Code, Error};
use crate::event::Event;
use std::rc::Rc;
use wedge_protocol::block::Tip;
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::hash::Entropy;
use wedge_protocol::signing::{Identity, PublicKey, Scope, SecretKey, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::verifier::Verifier;
use wedge_protocol::wire::{Id, cloud_url, socket_url};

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
    /// How long a promise may stay uncertified, or a request unanswered, before it is disputed.
    pub patience_ms: u64,
    /// Secret, and new on every start.
    pub seed: [u8; 32],
    /// Starts the storage key of everything that only this client may touch while it lives.
    pub owner: String,
    /// The shared entries of the storage, and those of owners that are gone.
    pub stored: Vec<(String, Vec<u8>)>,
}

pub enum Output {
    /// Replaces any earlier socket to this peer, whose events must then not be delivered.
    Dial(Peer, String),
    Send(Peer, Vec<u8>),
    Close(Peer),
    Event(Event),
}

/// Drive it by calling [`set_time`](Self::set_time), then any number of its other methods, then
/// [`poll`](Self::poll), and carrying out the outputs in order. Do so again after
/// [`wake_in_ms`](Self::wake_in_ms) even if nothing happens.
pub struct Client {
    identity: Identity,
    verifier: Verifier,
    entropy: Entropy,
    cloud_urls: Vec<String>,
    patience_ms: u64,
    owner: String,
    out: Vec<Output>,
    last_id: Id,
    next_sweep_ms: u64,
    forget_at_ms: u64,

    term: Option<Rc<Verified<Term>>>,
    newest: Option<Verified<Checkpoint>>,
    /// The newest log of this term that the client has seen.
    floor: Tip,

    clock: clock::Clock,
    cloud: link::Link,
    edge: link::Link,
    enrolment: enrolment::Enrolment,
    standing: standing::Knowledge,
    writes: writes::Writes,
    reads: reads::Reads,
    relied: relied::Relied,
    disputes: disputes::Disputes,
}

impl Client {
    pub fn new(setup: Setup, now: Now) -> Result<Self, Error> {
        let invalid = |reason| Error::new(Code::InvalidInput, reason);
        let scope = Scope::new(setup.cloud_key, &setup.partition)
            .map_err(|fault| invalid(fault.reason()))?;
        let url = |base: &String| socket_url(base).map(|base| cloud_url(&base, &setup.partition));
        let cloud_urls =
            setup.cloud_urls.iter().map(url).collect::<Result<_, _>>().map_err(invalid)?;
        let mut entropy = Entropy::new(setup.seed);
        let mut out = Vec::new();
        let key = SecretKey::from_seed(&saved::identity(&setup.stored, &mut entropy, &mut out)?);
        let mut client = Self {
            writes: writes::Writes::new(key.public(), entropy.bytes()),
            identity: Identity { scope: scope.clone(), key },
            verifier: Verifier::long_lived(scope),
            patience_ms: setup.patience_ms,
            owner: setup.owner,
            last_id: 0,
            next_sweep_ms: 0,
            forget_at_ms: FORGET_MS,
            term: None,
            newest: None,
            floor: Tip::default(),
            clock: clock::Clock::new(now),
            cloud: Default::default(),
            edge: Default::default(),
            enrolment: Default::default(),
            standing: Default::default(),
            reads: Default::default(),
            relied: Default::default(),
            disputes: Default::default(),
            cloud_urls,
            entropy,
            out,
        };
        client.recall(&setup.stored)?;
        Ok(client)
    }

    pub fn public_key(&self) -> PublicKey {
        self.identity.key.public()
    }

    pub fn newest_checkpoint(&self) -> Option<&Checkpoint> {
        self.newest.as_deref()
    }

    pub fn set_time(&mut self, now: Now) {
        self.clock.advance(now);
    }

    pub fn poll(&mut self) -> Vec<Output> {
        if self.now_ms() >= self.next_sweep_ms {
            self.next_sweep_ms = self.now_ms() + SWEEP_MS / 2;
            self.sweep_reads();
            self.sweep_relied();
            self.sweep_unkept();
        }
        if self.now_ms() >= self.forget_at_ms && !self.relied.is_backlogged() {
            self.forget_at_ms = self.now_ms() + FORGET_MS;
            self.verifier.forget();
        }
        self.poll_enrolment();
        self.poll_links();
        self.poll_clock();
        self.send_reads();
        self.send_writes();
        self.ask_for_proofs();
        self.send_disputes();
        self.poll_standing();
        std::mem::take(&mut self.out)
    }

    pub fn wake_in_ms(&self) -> u64 {
        let calm = self.cloud.is_up()
            && self.edge.is_up()
            && self.writes.is_empty()
            && self.relied.is_empty();
        if calm && self.reads.only_wait() && self.disputes.is_empty() { IDLE_MS } else { SWEEP_MS }
    }

    /// The clock for deadlines. It stands still while the app is frozen.
    fn now_ms(&self) -> u64 {
        self.clock.awake_ms
    }

    fn emit(&mut self, event: Event) {
        self.out.push(Output::Event(event));
    }

    fn new_id(&mut self) -> Id {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    fn raise_floor(&mut self, tip: Tip) {
        if tip.size > self.floor.size {
            self.floor = tip;
        }
    }

    fn take_checkpoint(&mut self, checkpoint: Verified<Checkpoint>) {
        if self.term.as_ref().is_some_and(|term| term.digest() == checkpoint.term) {
            self.raise_floor(checkpoint.tip());
        }
        if self.newest.as_ref().is_none_or(|newest| newest.serial < checkpoint.serial) {
            self.newest = Some(checkpoint);
            self.standing.checkpoint_changed();
        }
    }
}
