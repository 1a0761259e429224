//! The standby: it reads each block from the serving edge, and has it audited and stored.

use super::auditor::{Audited, Auditor};
use super::clock::Clock;
use super::uplink::{News, Peer, Uplink};
use crate::storage::log::Log;
use anyhow::Result;
use parking_lot::Mutex;
use std::sync::Arc;
use wedge_protocol::answer::{Abridged, Answer};
use wedge_protocol::block::Tip;
use wedge_protocol::certificate::Certificate;
use wedge_protocol::codec::decode;
use wedge_protocol::handshake::{Credential, ServerRole};
use wedge_protocol::hash::Entropy;
use wedge_protocol::request::{Query, Request};
use wedge_protocol::signing::{Identity, Signature, Signed, Signer, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::verdict::Dispute;
use wedge_protocol::verifier::Verifier;
use wedge_protocol::wire::{ClientToEdge, EdgeToClient, edge_url};
use wedge_server_kit::machine::{Event, Link, Now, Outbox};

/// A stored block that stays uncertified this long is shown to the cloud, in case the edge has
/// sent the cloud another.
const OVERDUE_MS: u64 = 2000;
const BLOCKS_PER_READ: u16 = 256;
/// Links to the leader have odd numbers.
const PARITY: u64 = 1;

/// Copies the log of the leader, which is the edge that serves.
///
/// [`dial`](Self::dial) on each poll. While no job is appending, and the log agrees with the
/// certified one, also [`ask`](Self::ask) and look for an [`overdue`](Self::overdue) block. Give
/// [`handle`](Self::handle) the events of the link that it [`owns`](Self::owns), and hand the
/// outcome of each job to [`finish`](Self::finish).
///
/// It asks for the blocks after the log's last, one read at a time, and stores only what it asked.
pub struct Follower {
    identity: Arc<Identity>,
    log: Arc<Log>,
    uplink: Uplink,
    /// For its jobs.
    verifier: Arc<Mutex<Verifier>>,
    welcomed: bool,
    asked: Option<Request>,
    /// A job is out.
    storing: bool,
    uncertified: Option<Uncertified>,
}

/// The first uncertified block in the log.
#[derive(Clone, Copy)]
struct Uncertified {
    block: u64,
    overdue_at_ms: u64,
}

pub enum FromLeader {
    Nothing,
    Blocks(Box<StoreJob>),
    /// For the joiner.
    Remnants(Box<Answer>),
    /// The link is lost, or of no use. Call [`Follower::drop_link`].
    Lost,
}

/// Audits an answer's blocks, and appends them to the log.
pub struct StoreJob {
    log: Arc<Log>,
    term: Arc<Verified<Term>>,
    verifier: Arc<Mutex<Verifier>>,
    request: Request,
    answer: Abridged,
    signature: Signature,
}

impl Follower {
    pub fn new(identity: Arc<Identity>, log: Arc<Log>) -> Self {
        Self {
            verifier: Arc::new(Mutex::new(Verifier::new(identity.scope.clone()))),
            identity,
            log,
            uplink: Uplink::new(PARITY),
            welcomed: false,
            asked: None,
            storing: false,
            uncertified: None,
        }
    }

    pub fn owns(&self, link: Link) -> bool {
        self.uplink.owns(link)
    }

    /// Whether the peer on the link has proved to be the leader.
    pub fn is_up(&self) -> bool {
        self.uplink.is_up()
    }

    /// Whether a large reply would show its progress.
    pub fn is_current(&self) -> bool {
        self.uplink.is_current()
    }

    pub fn ping<D>(&self, out: &mut Outbox<D>) {
        if self.welcomed {
            self.uplink.send(&ClientToEdge::Ping, out);
        }
    }

    pub fn is_storing(&self) -> bool {
        self.storing
    }

    pub fn dial<D>(&mut self, term: &Term, now: Now, entropy: &mut Entropy, out: &mut Outbox<D>) {
        self.uplink.poll(now, &[edge_url(&term.edge.address)], entropy, out);
    }

    pub fn ask<D>(&mut self, term: &Term, out: &mut Outbox<D>) {
        self.send(Query::Blocks { from: self.log.tip().size, limit: BLOCKS_PER_READ }, term, out);
    }

    pub fn ask_for_remnants<D>(&mut self, from: u64, term: &Term, out: &mut Outbox<D>) {
        self.send(Query::Remnants { from }, term, out);
    }

    fn send<D>(&mut self, query: Query, term: &Term, out: &mut Outbox<D>) {
        if !self.welcomed || self.asked.is_some() {
            return;
        }
        let request = Request { term: term.number, floor: Tip::default(), query };
        self.asked = Some(request.clone());
        self.uplink.send(&ClientToEdge::Read { id: 0, request, hint: None, wait: true }, out);
    }

    /// What to show the cloud, if the block after the `certified` ones has waited too long.
    pub fn overdue(&mut self, certified: u64, clock: &mut Clock) -> Option<Dispute> {
        if self.log.tip().size <= certified {
            self.uncertified = None;
            return None;
        }
        let fresh = Uncertified { block: certified, overdue_at_ms: clock.now_ms() + OVERDUE_MS };
        let waiting = self.uncertified.filter(|it| it.block == certified).unwrap_or(fresh);
        if !clock.is_due(waiting.overdue_at_ms) {
            self.uncertified = Some(waiting);
            return None;
        }
        self.uncertified = Some(fresh);
        self.log.header(certified).ok().map(Dispute::Overdue)
    }

    /// Blocks that come while some job is `appending` to the log are not taken.
    pub fn handle<D>(
        &mut self,
        event: Event<D>,
        term: &Arc<Verified<Term>>,
        certificate: &Signed<Certificate>,
        appending: bool,
        out: &mut Outbox<D>,
    ) -> FromLeader {
        let peer = Peer {
            role: ServerRole::Edge,
            key: term.edge.key,
            oldest: Signer::Root,
            identity: &self.identity,
            credential: Credential::Certificate(certificate.clone()),
            newest: None,
        };
        let bytes = match self.uplink.handle(event, peer, out) {
            News::Nothing => return FromLeader::Nothing,
            News::Lost => return FromLeader::Lost,
            News::Message(bytes) => bytes,
        };
        match decode(&bytes) {
            Ok(EdgeToClient::Pong) => FromLeader::Nothing,
            Ok(EdgeToClient::Welcome(_)) => {
                self.welcomed = true;
                FromLeader::Nothing
            }
            Ok(EdgeToClient::Reply { reply: Ok(answer), signature, .. }) if !appending => {
                let Some(request) = self.asked.take() else { return FromLeader::Lost };
                if let Query::Remnants { .. } = request.query {
                    return answer
                        .expand(None)
                        .map_or(FromLeader::Lost, |it| FromLeader::Remnants(it.into()));
                }
                self.storing = true;
                FromLeader::Blocks(Box::new(StoreJob {
                    log: self.log.clone(),
                    term: term.clone(),
                    verifier: self.verifier.clone(),
                    request,
                    answer: *answer,
                    signature,
                }))
            }
            _ => FromLeader::Lost,
        }
    }

    /// Only stored blocks end the backoff, or a leader with a bad one would be dialled in a spin.
    pub fn finish(&mut self, audited: &Audited) {
        self.storing = false;
        if let Audited::Stored = audited {
            self.uplink.welcomed();
        }
    }

    pub fn drop_link<D>(&mut self, now: Now, entropy: &mut Entropy, out: &mut Outbox<D>) {
        self.uplink.drop_link(now, entropy, out);
        self.welcomed = false;
        self.asked = None;
    }
}

impl StoreJob {
    pub fn run(self) -> Result<Audited> {
        let mut verifier = self.verifier.lock();
        let auditor = Auditor::new(&self.log, &self.term, &mut verifier);
        auditor.store(self.request, self.answer, self.signature)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::fixture::{Partition, caller, clock_at, greeting, read, sent};
    use crate::machine::replies::SignedReply;
    use wedge_protocol::certificate::Role;
    use wedge_protocol::codec::encode;

    #[test]
    fn asks_once_welcomed_and_stores_only_what_it_asked_for() {
        let mut leader = Partition::new();
        leader.commit("a");
        let standby = Partition::new();
        let term = &standby.term;
        let certificate = standby.certificate(Role::Read);
        let link = Link::dialled(PARITY);
        let follower = &mut Follower::new(standby.edge.clone(), standby.log.clone());
        let out = &mut Outbox::<()>::default();
        let receive = |follower: &mut Follower, bytes| {
            let out = &mut Outbox::<()>::default();
            follower.handle(Event::Message(link, bytes), term, &certificate, false, out)
        };
        follower.dial(term, Now::default(), &mut Entropy::new([0; 32]), out);
        follower.handle(Event::Opened(link), term, &certificate, false, out);
        receive(follower, greeting(&leader.edge, ServerRole::Edge, out));
        follower.ask(term, out);
        assert!(sent(out).is_empty());
        receive(follower, encode(&EdgeToClient::Welcome(term.signed().clone())));
        follower.ask(term, out);
        follower.ask(term, out);
        assert_eq!(sent(out).len(), 1);

        let read = read(caller(0, 0), Query::Blocks { from: 0, limit: BLOCKS_PER_READ });
        let reply = SignedReply::to_read(&leader.edge, &read, leader.view().reply(&read.request));
        let FromLeader::Blocks(job) = receive(follower, reply.message.clone()) else {
            panic!("no job");
        };
        assert!(follower.is_storing());
        follower.finish(&job.run().unwrap());
        assert_eq!(standby.log.tip(), leader.log.tip());
        assert!(matches!(receive(follower, reply.message), FromLeader::Lost));
    }

    #[test]
    fn each_uncertified_block_gets_its_own_time() {
        let mut standby = Partition::new();
        standby.commit("a");
        let header = standby.commit("b").header.clone();
        let mut follower = Follower::new(standby.edge.clone(), standby.log.clone());
        let mut overdue = |certified, now_ms| follower.overdue(certified, &mut clock_at(now_ms));
        assert_eq!(overdue(0, 0), None);
        assert_eq!(overdue(1, OVERDUE_MS), None);
        assert_eq!(overdue(1, 2 * OVERDUE_MS), Some(Dispute::Overdue(header)));
        assert_eq!(overdue(1, 2 * OVERDUE_MS + 1), None);
        assert_eq!(overdue(2, 9 * OVERDUE_MS), None);
    }
}
