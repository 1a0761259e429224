//! One partition's logic, as a [`Machine`]. Each file holds one part of it.
//!
//! Changes are staged, and [`Machine::poll`] commits them before it releases any message. So
//! nothing that the cloud signs is ever seen before it is stored.

mod certifier;
mod clients;
mod commit;
mod disputes;
mod edges;
mod handover;
mod merger;
mod report;
mod summons;

use crate::database::{Cell, Database};
use crate::lease::Lease;
use crate::record::{Docket, Record};
use anyhow::Result;
use std::collections::BTreeMap;

use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::handshake::{Credential, DenialCode, Login, ServerRole};
use wedge_protocol::signing::{Identity, Scope, SecretKey, Signed, Verified};
use wedge_protocol::term::{Term, TermNumber};
use wedge_protocol::verdict::{Outcome, Verdict};
use wedge_protocol::verifier::Verifier;
use wedge_server_kit::lobby::Lobby;
use wedge_server_kit::machine::{Event, Link, Machine, Now, Outbox};
use wedge_server_kit::metrics::Report;

const HALTED: &str =
    "the cloud's records are behind a checkpoint of its own, and it has stopped signing";

pub struct Setup {
    pub key: SecretKey,
    pub database: Database,
    pub lease: Lease,
    /// How long a client's certificate lasts.
    pub certificate_ms: u64,
    /// Secret, and new on every start.
    pub seed: [u8; 32],
}

pub struct Cloud {
    identity: Identity,
    database: Database,
    lease: Lease,
    certificate_ms: u64,
    verifier: Verifier,
    now: Now,
    out: Outbox<Done>,

    record: Record,
    docket: Docket,
    /// Oldest first.
    terms: Vec<Verified<Term>>,
    /// The record's checkpoint, once it is stored.
    newest: Option<Signed<Checkpoint>>,
    last_verdict: Option<Signed<Verdict>>,
    convictions: BTreeMap<TermNumber, Signed<Verdict>>,

    staged: commit::Staged,
    lobby: Lobby,
    clients: clients::Clients,
    edges: edges::Edges,
    certifier: certifier::Certifier,
    merger: merger::Merger,
    hearings: summons::Hearings,
    drain: handover::Drain,
    counts: report::Counts,
}

/// The outcome of a job: the step that takes it back into the machine.
pub struct Done(Box<Step>);
type Step = dyn FnOnce(&mut Cloud) -> Result<()> + Send;

impl Done {
    fn then(step: impl FnOnce(&mut Cloud) -> Result<()> + Send + 'static) -> Self {
        Self(Box::new(step))
    }
}

impl Cloud {
    pub fn open(setup: Setup) -> Result<Self> {
        let Setup { key, database, lease, certificate_ms, seed } = setup;
        let partition = &lease.partition;
        let identity = Identity { scope: Scope::new(key.public(), partition)?, key };
        let mut verifier = Verifier::new(identity.scope.clone());
        let (record, docket) = database.record(partition)?;
        let terms = database
            .terms(partition)?
            .iter()
            .map(|it| verifier.term(it))
            .collect::<Result<Vec<_>, _>>()?;
        let convictions =
            database.verdicts(partition, Outcome::Convicted.name(), terms.len() as u64)?;
        let mut cloud = Self {
            newest: record
                .checkpoint
                .clone()
                .map(|it| verifier.sign(it, &identity.key).into_signed()),
            last_verdict: database.verdicts(partition, "%", 1)?.pop(),
            convictions: convictions.into_iter().map(|it| (it.body.term, it)).collect(),
            lobby: Lobby::new(ServerRole::Cloud, seed),
            certifier: certifier::Certifier::new(record.standby),
            drain: Default::default(),
            staged: Default::default(),
            clients: Default::default(),
            edges: Default::default(),
            merger: Default::default(),
            hearings: Default::default(),
            counts: Default::default(),
            now: Now::default(),
            out: Outbox::default(),
            identity,
            database,
            lease,
            certificate_ms,
            verifier,
            record,
            docket,
            terms,
        };
        cloud.read_directory()?;
        cloud.collect_garbage()?;
        Ok(cloud)
    }

    fn partition(&self) -> &str {
        &self.lease.partition
    }

    /// The partition's name, as the first parameter of a statement.
    fn part(&self) -> Cell {
        self.partition().into()
    }

    fn term(&self, number: TermNumber) -> Option<&Verified<Term>> {
        self.terms.get((number.0 as usize).checked_sub(1)?)
    }

    /// The term that is running, if one is.
    fn open_term(&self) -> Option<&Verified<Term>> {
        self.terms.last().filter(|_| self.record.stage.is_in_term())
    }

    fn message(&mut self, link: Link, bytes: &[u8]) -> Result<()> {
        if self.clients.has(link) {
            self.client_message(link, bytes)
        } else if self.edges.has(link) {
            self.edge_message(link, bytes)
        } else if let Some(login) = self.lobby.message(&self.identity, link, bytes, &mut self.out) {
            self.login(link, login)
        } else {
            Ok(())
        }
    }

    fn login(&mut self, link: Link, login: Login) -> Result<()> {
        login.newest.iter().for_each(|shown| self.notice(shown));
        if self.record.halted_by.is_some() {
            self.out.deny(link, DenialCode::Unavailable, HALTED);
            return Ok(());
        }
        match login.credential {
            Credential::Edge => self.admit_edge(link, login.key, false),
            Credential::Observer => self.admit_edge(link, login.key, true),
            Credential::Token(secret) => self.enrol_client(link, login.key, &secret),
            Credential::Certificate(certificate) => {
                self.admit_client(link, certificate.body);
                Ok(())
            }
        }
    }

    /// Halts if `shown` is a checkpoint of this cloud that its records do not reach.
    fn notice(&mut self, shown: &Signed<Checkpoint>) {
        let serial = self.record.checkpoint.as_ref().map_or(0, |own| own.serial);
        let pardoned = shown.body.serial < self.record.resumed_at;
        let newer = shown.body.serial > serial
            || (shown.body.log.count > self.record.tip().size && !pardoned);
        if newer && self.verifier.by_cloud(shown).is_ok() {
            tracing::error!(shown = shown.body.serial, own = serial, "{HALTED}");
            self.record.halted_by = self.record.halted_by.max(Some(shown.body.serial));
            self.staged.dirty = true;
            let links: Vec<_> = self.clients.links().chain(self.edges.links()).collect();
            links.into_iter().for_each(|link| self.dismiss(link, DenialCode::Unavailable, HALTED));
        }
    }

    fn dismiss(&mut self, link: Link, code: DenialCode, reason: &str) {
        self.out.deny(link, code, reason);
        self.forget(link);
    }

    fn forget(&mut self, link: Link) {
        self.lobby.closed(link);
        self.clients.forget(link);
        self.forget_edge(link);
    }
}

impl Machine for Cloud {
    type Done = Done;

    fn handle(&mut self, now: Now, event: Event<Done>) -> Result<()> {
        self.advance_clock(now);
        match event {
            Event::Opened(link) => self.lobby.opened(link),
            Event::Message(link, bytes) => return self.message(link, &bytes),
            Event::Flushed(_) => {}
            Event::Closed(link) => self.forget(link),
            Event::Done(done) => return done.0(self),
        }
        Ok(())
    }

    fn poll(&mut self, now: Now) -> Result<Outbox<Done>> {
        self.advance_clock(now);
        self.poll_directory()?;
        if self.record.halted_by.is_none() {
            self.poll_certifier()?;
            self.poll_handover();
            self.poll_cases();
            self.announce();
            self.assign();
        }
        self.commit()?;
        Ok(std::mem::take(&mut self.out))
    }

    fn report(&self) -> Report {
        self.describe()
    }
}
