//! The links to edges: who is let in, what each is assigned, and where their messages go.

use super::Cloud;
use crate::directory::Enrolled;
use crate::record::Stage;
use anyhow::Result;
use std::collections::{BTreeMap, VecDeque};
use wedge_protocol::block::Tip;
use wedge_protocol::certificate::{Certificate, Role};
use wedge_protocol::checkpoint::BlockProof;
use wedge_protocol::codec::{Span, decode};
use wedge_protocol::handshake::DenialCode;
use wedge_protocol::signing::{CloudKeyId, PublicKey};
use wedge_protocol::term::{MAX_BACKLOG_BLOCKS, TermNumber};
use wedge_protocol::wire::{Assignment, CloudToEdge, Duty, EdgeToCloud, MAX_EVIDENCE_BYTES};
use wedge_server_kit::machine::{Action, Link, Now};
use wedge_server_kit::rate::{Bucket, Rate};

const DIRECTORY_MS: u64 = 200;
/// Every this many polls of the directory, it is read even if no command has touched it.
const FULL_READ_EVERY: u64 = 5;
/// A dropped standby is passed over this long, and twice as long each further time.
const REST_MS: u64 = 5000;
/// Of an edge's requests that cost the cloud a signature or a query.
const RATE: Rate = Rate { per_second: 2000, burst: 10_000 };

#[derive(Default)]
pub struct Edges {
    pub enrolled: BTreeMap<PublicKey, Enrolled>,
    pub revoked: Vec<u64>,
    connected: BTreeMap<PublicKey, Connected>,
    /// How often each standby was dropped, and until when it is passed over.
    resting: BTreeMap<PublicKey, (u32, u64)>,
    edits: Option<u64>,
    polls: u64,
    next_poll_ms: u64,
}

struct Connected {
    link: Link,
    bucket: Bucket,
    /// The term, duty and revocations that it was last told of.
    told: Option<(Option<TermNumber>, Duty, Vec<u64>)>,
    /// Logs that it says it holds, and that the serving edge has not delivered yet.
    attested: VecDeque<Tip>,
    /// How many of the delivered blocks it has attested to.
    holds: Option<u64>,
}

impl Edges {
    pub fn has(&self, link: Link) -> bool {
        self.key_of(link).is_some()
    }

    fn key_of(&self, link: Link) -> Option<PublicKey> {
        self.connected.iter().find(|it| it.1.link == link).map(|it| *it.0)
    }

    pub fn link_of(&self, key: PublicKey) -> Option<Link> {
        self.connected.get(&key).map(|edge| edge.link)
    }

    pub fn links(&self) -> impl Iterator<Item = Link> {
        self.connected.values().map(|edge| edge.link)
    }

    pub fn holds(&self, key: PublicKey) -> u64 {
        self.connected.get(&key).and_then(|edge| edge.holds).unwrap_or(0)
    }

    pub fn has_attested(&self, key: PublicKey, size: u64) -> bool {
        self.connected.get(&key).is_some_and(|edge| edge.holds >= Some(size))
    }

    /// Attestations of undelivered or uncertified blocks mean nothing in another term.
    pub fn forget_attestations(&mut self, certified: u64) {
        for edge in self.connected.values_mut() {
            edge.attested.clear();
            edge.holds = edge.holds.map(|holds| holds.min(certified));
        }
    }

    pub fn rest(&mut self, key: PublicKey, now: Now) {
        let resting = self.resting.entry(key).or_default();
        *resting = (resting.0 + 1, now.monotonic_ms + (REST_MS << resting.0.min(7)));
    }
}

impl Cloud {
    pub(super) fn read_directory(&mut self) -> Result<()> {
        let edges = self.database.edges(Some(self.partition()))?.into_iter();
        let mut enrolled: BTreeMap<_, _> = edges.map(|edge| (edge.identity.key, edge)).collect();
        // A conviction may be staged, and not in the database yet.
        for (key, edge) in &mut enrolled {
            edge.barred |= self.edges.enrolled.get(key).is_some_and(|known| known.barred);
        }
        self.edges.enrolled = enrolled;
        Ok(())
    }

    pub(super) fn poll_directory(&mut self) -> Result<()> {
        if !self.out.every(self.now, &mut self.edges.next_poll_ms, DIRECTORY_MS) {
            return Ok(());
        }
        let row =
            self.database.first("SELECT edits FROM partitions WHERE name = $1", &[self.part()])?;
        let edits = row.map(|row| row.number(0)).transpose()?;
        let edited = std::mem::replace(&mut self.edges.edits, edits) != edits;
        self.edges.polls += 1;
        if edited || self.edges.polls.is_multiple_of(FULL_READ_EVERY) {
            self.read_directory()?;
            self.dismiss_barred();
        }
        if edited {
            self.edges.revoked = self.database.revoked(self.partition(), self.record.time_ms)?;
            self.obey_orders()?;
        }
        Ok(())
    }

    pub(super) fn dismiss_barred(&mut self) {
        let barred = self.edges.connected.iter().filter(|it| !self.is_trusted(*it.0));
        let links: Vec<_> = barred.map(|it| it.1.link).collect();
        links
            .into_iter()
            .for_each(|link| self.dismiss(link, DenialCode::Unauthorized, "this edge is barred"));
    }

    /// Enrolled, and not barred.
    pub(super) fn is_trusted(&self, key: PublicKey) -> bool {
        self.edges.enrolled.get(&key).is_some_and(|edge| !edge.barred)
    }

    pub(super) fn serving_edge(&self) -> Option<PublicKey> {
        self.open_term().map(|term| term.edge.key)
    }

    pub(super) fn may_follow(&self, key: PublicKey) -> bool {
        let heir =
            matches!(self.record.stage, Stage::CatchingUp(to) | Stage::Draining(to) if to == key);
        let volunteer = self.edges.enrolled.get(&key).is_some_and(|edge| edge.standby);
        self.is_trusted(key) && self.serving_edge() != Some(key) && (heir || volunteer)
    }

    /// The connected followers that owe nothing, and were not dropped lately.
    pub(super) fn standby_candidates(&self) -> impl Iterator<Item = PublicKey> {
        self.edges.connected.keys().copied().filter(|key| {
            let resting =
                self.edges.resting.get(key).is_some_and(|it| self.now.monotonic_ms < it.1);
            self.may_follow(*key)
                && !resting
                && self.docket.debts.iter().all(|debt| debt.edge != *key)
        })
    }

    pub(super) fn admit_edge(&mut self, link: Link, key: PublicKey, observer: bool) -> Result<()> {
        self.read_directory()?;
        if !self.is_trusted(key) {
            let enrolled = self.edges.enrolled.contains_key(&key);
            let reason = if enrolled {
                "this edge is barred"
            } else {
                "this key is not enrolled for the partition"
            };
            self.out.deny(link, DenialCode::Unauthorized, reason);
        } else if observer {
            self.newest
                .iter()
                .for_each(|newest| self.out.send(link, &CloudToEdge::Checkpoint(newest.clone())));
            self.out.push(Action::Close(link));
        } else {
            if let Some(earlier) = self.edges.link_of(key) {
                self.dismiss(earlier, DenialCode::Unavailable, "this edge has connected again");
            }
            tracing::info!(edge = %key, "an edge has connected");
            let (bucket, attested) = Default::default();
            self.edges
                .connected
                .insert(key, Connected { link, bucket, told: None, attested, holds: None });
            self.out.push(Action::Admit(link, MAX_EVIDENCE_BYTES));
        }
        Ok(())
    }

    pub(super) fn forget_edge(&mut self, link: Link) {
        let Some(key) = self.edges.key_of(link) else { return };
        tracing::info!(edge = %key, "an edge has disconnected");
        self.edges.connected.remove(&key);
        if self.serving_edge() == Some(key) || self.record.stage == Stage::Succeeding(key) {
            self.merger.forget();
        }
    }

    fn duty(&self, key: PublicKey, told: Option<&Duty>) -> Duty {
        let record = &self.record;
        match record.stage {
            Stage::Succeeding(to) if to == key => Duty::Succeed {
                tip: record.tip(),
                merged: record.merged(),
                lost: record.lost.clone(),
            },
            Stage::Vacant | Stage::Succeeding(_) => Duty::Wait,
            Stage::Draining(_) if self.serving_edge() == Some(key) => Duty::Drain,
            _ if self.serving_edge() == Some(key) => Duty::Serve,
            _ if !self.may_follow(key) => Duty::Wait,
            _ => match told {
                Some(Duty::Follow(held))
                    if held.body.expires_ms > record.time_ms + self.certificate_ms / 2 =>
                {
                    Duty::Follow(held.clone())
                }
                _ => {
                    let expires_ms = record.time_ms + self.certificate_ms;
                    let certificate = Certificate {
                        signer: CloudKeyId::PINNED,
                        client: key,
                        role: Role::Read,
                        serial: 0,
                        expires_ms,
                    };
                    Duty::Follow(self.identity.sign(certificate).into_signed())
                }
            },
        }
    }

    /// Tells each edge of any change to its assignment.
    pub(super) fn assign(&mut self) {
        let term = self.terms.last();
        for key in self.edges.connected.keys().copied().collect::<Vec<_>>() {
            let told = self.edges.connected[&key].told.as_ref();
            let (number, duty) =
                (term.map(|term| term.number), self.duty(key, told.map(|told| &told.1)));
            if told.is_some_and(|told| {
                (told.0, &told.1, &told.2) == (number, &duty, &self.edges.revoked)
            }) {
                continue;
            }
            let (term, revoked) =
                (term.map(|term| term.signed().clone()), self.edges.revoked.clone());
            let assignment = Assignment {
                signer: CloudKeyId::PINNED,
                edge: key,
                term,
                duty: duty.clone(),
                revoked: revoked.clone(),
            };
            let Some(edge) = self.edges.connected.get_mut(&key) else { continue };
            self.out.send(
                edge.link,
                &CloudToEdge::Assignment(Box::new(self.identity.sign(assignment).into_signed())),
            );
            self.drain.stopped_at.take_if(|_| duty == Duty::Serve);
            edge.told = Some((number, duty, revoked));
            self.staged.checkpoint_due = true;
        }
    }

    pub(super) fn send_checkpoint(&mut self) {
        let Some(checkpoint) = self.newest.clone().map(CloudToEdge::Checkpoint) else { return };
        let active =
            |edge: &&Connected| edge.told.as_ref().is_some_and(|told| told.1 != Duty::Wait);
        self.edges
            .connected
            .values()
            .filter(active)
            .for_each(|edge| self.out.send(edge.link, &checkpoint));
    }

    pub(super) fn weigh_attestations(&mut self, delivered: u64) -> Result<()> {
        for key in self.edges.connected.keys().copied().collect::<Vec<_>>() {
            let next = |edges: &mut Edges| {
                edges.connected.get_mut(&key)?.attested.pop_front_if(|tip| tip.size <= delivered)
            };
            while let Some(tip) = next(&mut self.edges) {
                if self.is_delivered(tip)? {
                    self.edges.connected.entry(key).and_modify(|edge| edge.holds = Some(tip.size));
                }
            }
        }
        Ok(())
    }

    pub(super) fn edge_message(&mut self, link: Link, bytes: &[u8]) -> Result<()> {
        let Some((&key, edge)) = self.edges.connected.iter_mut().find(|it| it.1.link == link)
        else {
            return Ok(());
        };
        self.counts.edge_bytes += bytes.len() as u64;
        let Ok(message) = decode(bytes) else {
            self.dismiss(link, DenialCode::Malformed, "the message is malformed");
            return Ok(());
        };
        let costly = matches!(
            message,
            EdgeToCloud::Time(_) | EdgeToCloud::FetchHeaders(_) | EdgeToCloud::FetchLevel(..)
        );
        if costly && !edge.bucket.admit(RATE, self.now.monotonic_ms) {
            if !matches!(message, EdgeToCloud::Time(_)) {
                self.dismiss(link, DenialCode::Unavailable, "too many requests");
            }
            return Ok(());
        }
        if let EdgeToCloud::Attest(tip) = message {
            edge.attested.retain(|earlier| earlier.size < tip.size);
            edge.attested.truncate(MAX_BACKLOG_BLOCKS);
            edge.attested.push_back(tip);
        }
        let (serves, succeeds) =
            (self.serving_edge() == Some(key), self.record.stage == Stage::Succeeding(key));
        match message {
            EdgeToCloud::Time(nonce) => self.out.send(link, &CloudToEdge::Time(self.time(nonce))),
            EdgeToCloud::Certify(header) if serves => self.take_header(link, header)?,
            EdgeToCloud::Contents(block, writes) if serves || succeeds => {
                self.take_contents(link, block, writes, bytes.len())
            }
            EdgeToCloud::Merge(plan, level) if serves => self.start_merge(link, plan, level),
            EdgeToCloud::Reply(id, reply, signature) if serves => {
                self.take_reply(id, *reply, signature)?
            }
            EdgeToCloud::Drained(tip) if serves => self.drain.stopped_at = Some(tip),
            EdgeToCloud::Inherit(end) if succeeds => self.inherit(link, key, end)?,
            EdgeToCloud::Dispute(dispute) if self.clients.may_dispute(key, 0, self.now) => {
                self.hear(None, *dispute)?
            }
            EdgeToCloud::FetchHeaders(span) => self.send_headers(link, span)?,
            EdgeToCloud::FetchLevel(span, chunk) => self.send_chunk(link, span, chunk)?,
            // What an edge sent before it heard of its new duty.
            _ => {}
        }
        Ok(())
    }

    fn send_headers(&mut self, link: Link, span: Span) -> Result<()> {
        let certified = self.newest.as_ref().map_or(0, |newest| newest.body.log.count);
        let blocks = (span.start..span.end.min(certified)).take(BlockProof::MAX_BLOCKS);
        let headers =
            blocks.map(|block| Ok(self.entry(block)?.header)).collect::<Result<Vec<_>>>()?;
        if let Some(proof) = self.prove(headers.last().map(|last| last.body.block).as_slice())? {
            self.out.send(link, &CloudToEdge::Headers(headers, proof));
        }
        Ok(())
    }
}
