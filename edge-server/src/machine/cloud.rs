//! The link to the cloud: assignments and checkpoints come in, headers go out.

use super::uplink::{News, Peer, Uplink};
use super::{ASSIGNMENT_FILE, Done, Edge};
use crate::storage;
use anyhow::{Result, ensure};
use std::sync::Arc;
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::codec::decode;
use wedge_protocol::handshake::{Credential, ServerRole};
use wedge_protocol::signing::{Scope, Signed};
use wedge_protocol::wire::{Assignment, CloudToEdge, Duty, EdgeToCloud, cloud_url};
use wedge_server_kit::machine::Event;

/// The cloud speaks every second while this edge serves. A link that is silent this long is dead.
const SILENCE_MS: u64 = 10_000;

pub struct Cloud {
    pub uplink: Uplink,
    urls: Vec<String>,
    /// The link has brought a checkpoint, or an assignment that needs none.
    synced: bool,
    /// The first attempt to hear from the cloud has ended, either way.
    tried: bool,
    heard_at_ms: u64,
    checkpoint_at_ms: u64,
    /// The first block whose header this link has not carried.
    next_to_certify: u64,
    reported_drained: bool,
    saved: Option<Signed<Assignment>>,
}

impl Cloud {
    pub fn new(scope: &Scope, bases: &[String]) -> Self {
        Self {
            uplink: Uplink::new(0),
            urls: bases.iter().map(|base| cloud_url(base, scope.partition())).collect(),
            synced: false,
            tried: false,
            heard_at_ms: 0,
            checkpoint_at_ms: 0,
            next_to_certify: 0,
            reported_drained: false,
            saved: None,
        }
    }

    pub fn is_synced(&self) -> bool {
        self.synced
    }

    /// Until then nothing is signed: the cloud may know that this edge's data is behind.
    pub fn was_tried(&self) -> bool {
        self.tried
    }
}

impl Edge {
    pub(super) fn tell_cloud(&mut self, message: &EdgeToCloud) {
        self.cloud.uplink.send(message, &mut self.out);
    }

    /// A lower bound on the cloud's clock.
    pub(super) fn cloud_time_ms(&self) -> u64 {
        let elapsed = self.now.monotonic_ms.saturating_sub(self.cloud.checkpoint_at_ms);
        self.newest.as_ref().map_or(0, |newest| newest.body.time_ms + elapsed)
    }

    pub(super) fn certified(&self) -> u64 {
        self.newest.as_ref().map_or(0, |newest| newest.body.log.count)
    }

    pub(super) fn is_drained(&self) -> bool {
        !self.appending && self.sealer.is_empty() && self.certified() == self.log.tip().size
    }

    pub(super) fn cloud_event(&mut self, event: Event<Done>) -> Result<()> {
        let peer = Peer {
            identity: &self.identity,
            server: (ServerRole::Cloud, self.identity.scope.cloud()),
            credential: Credential::Edge,
            newest: self.newest.as_ref(),
        };
        match self.cloud.uplink.handle(event, peer, &mut self.out) {
            News::Nothing => {}
            News::Lost => self.drop_cloud(),
            News::Message(bytes) => {
                self.cloud.heard_at_ms = self.now.monotonic_ms;
                if let Err(error) = self.cloud_message(&bytes) {
                    self.complain(format!("cannot work with the cloud: {error:#}"));
                    self.drop_cloud();
                }
            }
        }
        Ok(())
    }

    pub(super) fn drop_cloud(&mut self) {
        if self.cloud.synced {
            tracing::warn!("lost the link to the cloud");
        }
        self.cloud.uplink.drop_link(self.now, &mut self.entropy, &mut self.out);
        (self.cloud.synced, self.cloud.tried) = (false, true);
        (self.cloud.next_to_certify, self.cloud.reported_drained) = (0, false);
        self.merger.forget();
        self.levels.forget_download();
        self.reconciler = Default::default();
    }

    fn cloud_message(&mut self, bytes: &[u8]) -> Result<()> {
        match decode(bytes)? {
            CloudToEdge::Denied(denial) => anyhow::bail!("it says {:?}", denial.reason),
            CloudToEdge::Assignment(assignment) => {
                self.cloud.uplink.welcomed();
                self.take_assignment(&assignment, true)?;
                if matches!(self.duty, Duty::Wait | Duty::Succeed { .. }) {
                    self.synced();
                }
            }
            CloudToEdge::Checkpoint(checkpoint) => {
                self.take_checkpoint(&checkpoint)?;
                self.synced();
            }
            CloudToEdge::Time(time) => self.relay_time(time),
            CloudToEdge::Summons(id, request) => self.answer_summons(id, request),
            CloudToEdge::Headers(headers, proof) => self.take_headers(headers, &proof)?,
            CloudToEdge::Level(span, chunk, leaves) => self.take_chunk(span, chunk, leaves)?,
        }
        Ok(())
    }

    fn synced(&mut self) {
        if !std::mem::replace(&mut self.cloud.synced, true) {
            tracing::info!("connected to the cloud");
            (self.cloud.tried, self.trouble) = (true, None);
        }
    }

    pub(super) fn take_assignment(
        &mut self,
        signed: &Signed<Assignment>,
        save: bool,
    ) -> Result<()> {
        let assignment = self.verifier.by_cloud(signed)?.into_signed().body;
        let term = assignment.term.map(|term| self.verifier.term(&term)).transpose()?;
        let (number, current) =
            (term.as_ref().map(|it| it.number), self.term.as_ref().map(|it| it.number));
        let own = self.identity.key.public();
        ensure!(assignment.edge == own && number >= current, "the assignment is not a current one");
        if save && self.cloud.saved.as_ref() != Some(signed) {
            storage::save(&*self.disk, ASSIGNMENT_FILE, signed, true)?;
        }
        self.cloud.saved = Some(signed.clone());
        let before = std::mem::replace(&mut self.duty, assignment.duty);
        let changed = std::mem::discriminant(&before) != std::mem::discriminant(&self.duty);
        if number != current || (changed && !self.serves()) {
            self.term = term.map(Arc::new);
            self.stop_serving();
            self.drop_leader();
            self.reconciler = Default::default();
            (self.cloud.next_to_certify, self.trouble) = (0, None);
        }
        if before != self.duty {
            self.retry_succession();
        }
        if changed || number != current {
            self.cloud.reported_drained = false;
            tracing::info!(term = number.map_or(0, |it| it.0), "{}", self.duty_name());
        }
        self.revoke(assignment.revoked);
        Ok(())
    }

    pub(super) fn stop_serving(&mut self) {
        self.view = None;
        self.dismiss_clients();
        self.sealer.clear();
        self.reader.unpin_all();
        self.merger.forget();
    }

    pub(super) fn take_checkpoint(&mut self, checkpoint: &Signed<Checkpoint>) -> Result<()> {
        self.verifier.by_cloud(checkpoint)?;
        if self.newest.as_ref().is_none_or(|newest| newest.body.serial < checkpoint.body.serial) {
            self.newest = Some(checkpoint.clone());
            self.cloud.checkpoint_at_ms = self.now.monotonic_ms;
            self.counts.certified(checkpoint.body.log.count, self.now);
            self.send_proofs();
        }
        Ok(())
    }

    pub(super) fn poll_cloud(&mut self) {
        let silent_at_ms = self.cloud.heard_at_ms + SILENCE_MS;
        if self.cloud.synced && self.serves() && self.out.is_due(self.now, silent_at_ms) {
            self.drop_cloud();
        }
        self.cloud.uplink.poll(self.now, &self.cloud.urls, &mut self.entropy, &mut self.out);
        let Some(view) = self.view.clone().filter(|_| self.cloud.synced) else { return };
        let mut next = self.cloud.next_to_certify.max(self.certified());
        while let Some(block) = view.unmerged(next) {
            self.tell_cloud(&EdgeToCloud::Certify(block.header.clone()));
            next += 1;
        }
        self.cloud.next_to_certify = next;
        if self.duty == Duty::Drain && self.is_drained() && !self.cloud.reported_drained {
            self.cloud.reported_drained = true;
            self.tell_cloud(&EdgeToCloud::Drained(view.tip()));
        }
    }
}
