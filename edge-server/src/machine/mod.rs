//! The edge's logic, as a [`Machine`]. Each file holds one part of its state, and what changes it.

mod clients;
mod cloud;
mod follower;
mod levels;
mod merger;
mod pins;
mod reader;
mod reconcile;
mod report;
mod sealer;
pub(crate) mod uplink;

use crate::block::Notary;
use crate::index::View;
use crate::storage::log::Log;
use crate::storage::{self, Catalog, Disk};
use anyhow::Result;
use std::sync::Arc;
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::handshake::ServerRole;
use wedge_protocol::hash::Entropy;
use wedge_protocol::signing::{Identity, Signed, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::verifier::Verifier;
use wedge_protocol::wire::Duty;
use wedge_server_kit::lobby::Lobby;
use wedge_server_kit::machine::{Event, Machine, Now, Outbox};
use wedge_server_kit::metrics::Report;
use wedge_server_kit::rate::Rate;

/// Written before the edge acts on it.
pub const ASSIGNMENT_FILE: &str = "assignment";
/// A recent checkpoint, so that the edge can start while the cloud is away.
pub const CHECKPOINT_FILE: &str = "checkpoint";

pub struct Setup {
    pub identity: Identity,
    /// Tried in turn.
    pub cloud_urls: Vec<String>,
    pub disk: Arc<dyn Disk>,
    pub catalog: Arc<dyn Catalog>,
    pub notary: Arc<dyn Notary>,
    pub limits: Limits,
    /// Secret, and new on every start.
    pub seed: [u8; 32],
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// Of one connection's requests.
    pub rate: Rate,
    /// Writes are refused below this much free disk.
    pub min_free_bytes: u64,
}

pub struct Edge {
    identity: Arc<Identity>,
    disk: Arc<dyn Disk>,
    log: Arc<Log>,
    limits: Limits,
    verifier: Verifier,
    entropy: Entropy,
    now: Now,
    out: Outbox<Done>,

    duty: Duty,
    term: Option<Arc<Verified<Term>>>,
    newest: Option<Signed<Checkpoint>>,
    /// What is served. It trails `newest` while a level is being rebuilt.
    view: Option<Arc<View>>,
    /// A job is appending to the log.
    appending: bool,
    stopping: bool,
    /// What an operator has to mend, if anything.
    trouble: Option<String>,

    lobby: Lobby,
    clients: clients::Clients,
    sealer: sealer::Sealer,
    reader: reader::Reader,
    cloud: cloud::Cloud,
    levels: levels::Levels,
    merger: merger::Merger,
    follower: follower::Follower,
    reconciler: reconcile::Reconciler,
    counts: report::Counts,
}

/// The outcome of a job: the step that takes it back into the machine.
pub struct Done(Box<Step>);
type Step = dyn FnOnce(&mut Edge) -> Result<()> + Send;

impl Done {
    fn then(step: impl FnOnce(&mut Edge) -> Result<()> + Send + 'static) -> Self {
        Self(Box::new(step))
    }
}

impl Edge {
    pub fn open(setup: Setup) -> Result<Self> {
        let Setup { identity, cloud_urls, disk, catalog, notary, limits, seed } = setup;
        let mut entropy = Entropy::new(seed);
        let scope = identity.scope.clone();
        let mut edge = Self {
            log: Arc::new(Log::open(scope.clone(), &*disk, catalog)?),
            lobby: Lobby::new(ServerRole::Edge, entropy.bytes()),
            clients: Default::default(),
            sealer: sealer::Sealer::new(notary),
            reader: Default::default(),
            cloud: cloud::Cloud::new(&scope, &cloud_urls),
            levels: levels::Levels::open(&*disk)?,
            merger: Default::default(),
            follower: follower::Follower::new(&scope),
            reconciler: Default::default(),
            counts: Default::default(),
            identity: Arc::new(identity),
            verifier: Verifier::new(scope),
            now: Now::default(),
            out: Outbox::default(),
            duty: Duty::Wait,
            term: None,
            newest: None,
            view: None,
            appending: false,
            stopping: false,
            trouble: None,
            disk,
            limits,
            entropy,
        };
        edge.recall();
        Ok(edge)
    }

    /// What the edge serves now.
    pub fn view(&self) -> Option<&Arc<View>> {
        self.view.as_ref()
    }

    /// Takes up the saved assignment and checkpoint. Without them, the edge waits for the cloud.
    fn recall(&mut self) {
        let mut recall = || {
            if let Some(assignment) = storage::load(&*self.disk, ASSIGNMENT_FILE)? {
                self.take_assignment(&assignment, false)?;
            }
            if let Some(checkpoint) = storage::load(&*self.disk, CHECKPOINT_FILE)? {
                self.take_checkpoint(&checkpoint)?;
            }
            anyhow::Ok(())
        };
        if let Err(error) = recall() {
            tracing::warn!("waiting for the cloud, because {error:#}");
        }
    }

    fn serves(&self) -> bool {
        matches!(self.duty, Duty::Serve | Duty::Drain)
    }

    fn complain(&mut self, trouble: String) {
        if self.trouble.as_ref() != Some(&trouble) {
            tracing::error!("{trouble}");
            self.trouble = Some(trouble);
        }
    }
}

impl Machine for Edge {
    type Done = Done;

    fn handle(&mut self, now: Now, event: Event<Done>) -> Result<()> {
        self.now = now;
        match event {
            Event::Done(done) => return done.0(self),
            Event::Opened(link) | Event::Message(link, _) | Event::Closed(link)
                if link.is_dialled() =>
            {
                if self.cloud.uplink.owns(link) {
                    return self.cloud_event(event);
                } else if self.follower.uplink.owns(link) {
                    self.leader_event(event);
                }
            }
            Event::Opened(link) => self.lobby.opened(link),
            Event::Message(link, bytes) => self.client_message(link, &bytes),
            Event::Flushed(link) => self.flushed(link),
            Event::Closed(link) => self.forget_client(link),
        }
        Ok(())
    }

    fn poll(&mut self, now: Now) -> Result<Outbox<Done>> {
        self.now = now;
        self.poll_reconciler()?;
        self.poll_levels();
        self.poll_sealer();
        self.poll_reader();
        self.poll_cloud();
        self.poll_merger();
        self.poll_follower();
        self.poll_clients();
        Ok(std::mem::take(&mut self.out))
    }

    fn report(&self) -> Report {
        self.describe()
    }

    fn wind_down(&mut self) -> bool {
        self.stopping = true;
        !self.appending && (!self.cloud.is_synced() || self.is_drained() || !self.serves())
    }
}
