//! The standby: it reads each block from the serving edge, audits it, and stores it.

use super::uplink::{News, Peer, Uplink};
use super::{Done, Edge};
use crate::storage::log::{Log, Place};
use anyhow::Result;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use wedge_protocol::answer::{Abridged, BlockRead, Content, Part, Proof, Unaudited};
use wedge_protocol::block::{Placed, Tip};
use wedge_protocol::codec::decode;
use wedge_protocol::handshake::{Credential, ServerRole};
use wedge_protocol::request::{Query, Request};
use wedge_protocol::signing::{Scope, Signature, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::verdict::{Dispute, Evidence};
use wedge_protocol::verifier::Verifier;
use wedge_protocol::wire::{ClientToEdge, Duty, EdgeToClient, EdgeToCloud, edge_url};
use wedge_protocol::write::Session;
use wedge_server_kit::machine::Event;

/// A stored block that stays uncertified this long is shown to the cloud, in case the edge has
/// sent the cloud another.
const OVERDUE_MS: u64 = 2000;

pub struct Follower {
    pub uplink: Uplink,
    verifier: Arc<Mutex<Verifier>>,
    welcomed: bool,
    asked: Option<Request>,
    /// The first uncertified block in the log, and when to show it to the cloud.
    overdue: Option<(u64, u64)>,
}

impl Follower {
    pub fn new(scope: &Scope) -> Self {
        let verifier = Arc::new(Mutex::new(Verifier::new(scope.clone())));
        Self { uplink: Uplink::new(1), verifier, welcomed: false, asked: None, overdue: None }
    }
}

/// Why blocks were not stored.
enum Objection {
    Dispute(Box<Dispute>),
    /// Nothing is proved: the link is dropped, and dialled again.
    Retry,
}

impl From<Evidence> for Objection {
    fn from(evidence: Evidence) -> Self {
        Self::Dispute(Box::new(Dispute::Lie(Box::new(evidence))))
    }
}

impl Edge {
    pub(super) fn drop_leader(&mut self) {
        self.follower.uplink.drop_link(self.now, &mut self.entropy, &mut self.out);
        (self.follower.welcomed, self.follower.asked) = (false, None);
    }

    pub(super) fn poll_follower(&mut self) {
        let (Duty::Follow(_), Some(term)) = (&self.duty, self.term.clone()) else { return };
        let url = [edge_url(&term.edge.address)];
        self.follower.uplink.poll(self.now, &url, &mut self.entropy, &mut self.out);
        if self.appending || !self.reconciler.is_agreed() {
            return;
        }
        let (size, certified) = (self.log.tip().size, self.certified());
        if self.follower.welcomed && self.follower.asked.is_none() {
            let query = Query::Blocks { from: size, limit: 256 };
            let request = Request { term: term.number, floor: Tip::default(), query };
            self.follower.asked = Some(request.clone());
            let read = ClientToEdge::Read { id: 0, request, hint: None, wait: true };
            self.follower.uplink.send(&read, &mut self.out);
        }
        let fresh = (certified, self.now.monotonic_ms + OVERDUE_MS);
        let overdue = self.follower.overdue.filter(|it| it.0 == certified).unwrap_or(fresh);
        self.follower.overdue = (size > certified).then_some(overdue);
        if size > certified && self.out.is_due(self.now, overdue.1) {
            self.follower.overdue = Some(fresh);
            if let Ok(header) = self.log.header(certified) {
                self.tell_cloud(&EdgeToCloud::Dispute(Box::new(Dispute::Overdue(header))));
            }
        }
    }

    pub(super) fn leader_event(&mut self, event: Event<Done>) {
        let (Duty::Follow(certificate), Some(term)) = (&self.duty, self.term.clone()) else {
            return;
        };
        let peer = Peer {
            identity: &self.identity,
            server: (ServerRole::Edge, term.edge.key),
            credential: Credential::Certificate(certificate.clone()),
            newest: None,
        };
        match self.follower.uplink.handle(event, peer, &mut self.out) {
            News::Nothing => {}
            News::Lost => self.drop_leader(),
            News::Message(bytes) => match decode(&bytes) {
                Ok(EdgeToClient::Welcome(_)) => self.follower.welcomed = true,
                Ok(EdgeToClient::Reply { reply: Ok(answer), signature, .. }) if !self.appending => {
                    self.store_blocks(term, *answer, signature);
                }
                _ => self.drop_leader(),
            },
        }
    }

    fn store_blocks(&mut self, term: Arc<Verified<Term>>, answer: Abridged, signature: Signature) {
        let Some(request) = self.follower.asked.take() else { return self.drop_leader() };
        let (log, verifier) = (self.log.clone(), self.follower.verifier.clone());
        self.appending = true;
        self.out.run(move || {
            let stored = Auditor {
                log: &log,
                term: &term,
                verifier: &mut verifier.lock(),
                last: BTreeMap::new(),
            }
            .store(request, answer, signature);
            Done::then(move |edge| {
                edge.appending = false;
                match stored? {
                    Ok(()) => edge.follower.uplink.welcomed(),
                    Err(objection) => {
                        if let Objection::Dispute(dispute) = objection {
                            edge.tell_cloud(&EdgeToCloud::Dispute(dispute));
                        }
                        edge.reconciler.doubt();
                        edge.drop_leader();
                    }
                }
                Ok(())
            })
        });
    }
}

struct Auditor<'a> {
    log: &'a Log,
    term: &'a Verified<Term>,
    verifier: &'a mut Verifier,
    /// Each session's last write among the blocks that are not in the log yet.
    last: BTreeMap<Session, Placed>,
}

impl Auditor<'_> {
    fn store(
        mut self,
        request: Request,
        answer: Abridged,
        signature: Signature,
    ) -> Result<Result<(), Objection>> {
        let Ok(answer) = answer.expand(None) else { return Ok(Err(Objection::Retry)) };
        let Ok(proved) = answer.verify(self.verifier, self.term, &request) else {
            return Ok(Err(Evidence::BadAnswer { request, reply: Ok(answer), signature }.into()));
        };
        let (Content::Log(blocks), Proof::Log(proof), Some(first)) =
            (proved.content, &answer.proof, answer.headers.first())
        else {
            return Ok(Err(Objection::Retry));
        };
        if first.body.parent() != self.log.tip() {
            return Ok(Err(Objection::Dispute(Box::new(Dispute::Overdue(first.clone())))));
        }
        for (block, header) in blocks.iter().zip(&answer.headers) {
            let BlockRead::Whole(block) = block else { continue };
            if header.body.term != self.term.number {
                // It is certified, and past auditing by us. Its sessions may go on in this term.
                self.last
                    .extend(block.placed(self.term).map(|it| (it.envelope.write.body.session, it)));
            } else if let Some(objection) = self.audit(block)? {
                return Ok(Err(objection));
            }
        }
        let writes = proof.parts.iter().map(|part| match part {
            Part::Whole(writes) => Some(&writes[..]),
            _ => None,
        });
        let blocks: Vec<_> = answer.headers.iter().zip(writes).collect();
        Ok(self.log.append(&blocks)?.map_err(|full| {
            tracing::error!(error = %full.0, "cannot write to the log");
            Objection::Retry
        }))
    }

    fn audit(&mut self, block: &Unaudited) -> Result<Option<Objection>> {
        if let Err(evidence) = block.audit(self.verifier, self.term) {
            return Ok(Some((*evidence).into()));
        }
        for later in block.placed(self.term) {
            let write = &later.envelope.write.body;
            let unlogged = self.last.remove(&write.session);
            let logged = if unlogged.is_some() {
                None
            } else {
                self.log.find(self.term, &write.session, None)?
            };
            let last = unlogged
                .as_ref()
                .map(|it| it.envelope.write.body.sequence)
                .or(logged.map(|it| it.sequence));
            let next = last.map_or(0, |last| last.saturating_add(1));
            if write.sequence > next {
                // A gap proves no lie, but once certified it would shut the missing write out.
                return Ok(Some(Objection::Retry));
            } else if write.sequence < next {
                let read = |it: Place| {
                    self.log.read(it.block).map(|read| read.0.placed(it.index as usize))
                };
                let earlier = logged.map(read).transpose()?.or(unlogged);
                return Ok(earlier
                    .map(|earlier| Evidence::Replay { earlier, later, inherited: None }.into()));
            }
            self.last.insert(write.session, later);
        }
        Ok(None)
    }
}
