//! The two links: dialling, the handshake, heartbeats and backoff.

use super::{Client, Output};
use crate::error::{Code, Error};
use borsh::BorshSerialize;
use wedge_protocol::checkpoint::Nonce;
use wedge_protocol::codec::encode;
use wedge_protocol::fault::Fault;
use wedge_protocol::handshake::{Credential, Denial, DenialCode, ServerRole, Transcript, hello};
use wedge_protocol::wire::{ClientToCloud, ClientToEdge, edge_url};

const HANDSHAKE_MS: u64 = 8000;
const PING_AFTER_MS: u64 = 3000;
/// How long a ping may go unanswered, beside the time that what is ahead of it may take to upload.
const PONG_MS: u64 = 4000;
/// The slowest upload that is not taken for a dead link: 20 KB a second.
const BYTES_PER_MS: u64 = 20;
const MAX_BACKOFF_MS: u64 = 3000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Cloud,
    Edge,
}

#[derive(Default)]
pub struct Link {
    stage: Stage,
    /// When it was dialled, came up or went down, whichever was last.
    pub since_ms: u64,
    /// When it last stopped being up.
    pub lost_at_ms: u64,
    heard_ms: u64,
    /// When it is given up unless something is heard.
    deadline_ms: Option<u64>,
    /// Dials that have failed in a row.
    pub failures: u32,
    /// How often in a row it went silent. A large reply on a slow link looks the same.
    silences: u32,
    retry_at_ms: u64,
    dials: usize,
    /// Why the last dial failed, if the peer said.
    pub objection: Option<Error>,
}

#[derive(Default, PartialEq)]
enum Stage {
    #[default]
    Down,
    Dialled(Nonce),
    LoggedIn,
    Up,
}

impl Link {
    pub fn is_up(&self) -> bool {
        self.stage == Stage::Up
    }

    pub fn retry_now(&mut self) {
        self.retry_at_ms = 0;
    }
}

impl Client {
    fn link(&mut self, peer: Peer) -> &mut Link {
        match peer {
            Peer::Cloud => &mut self.cloud,
            Peer::Edge => &mut self.edge,
        }
    }

    /// Does nothing unless the link is up.
    pub(super) fn send(&mut self, peer: Peer, message: &impl BorshSerialize) {
        if self.link(peer).is_up() {
            self.out.push(Output::Send(peer, encode(message)));
        }
    }

    /// The device has woken, or is back online.
    pub fn nudge(&mut self) {
        self.cloud.retry_now();
        self.edge.retry_now();
        self.clock.doubt();
    }

    pub fn opened(&mut self, peer: Peer) {
        if let Stage::Dialled(nonce) = self.link(peer).stage {
            self.out.push(Output::Send(peer, hello(nonce)));
        }
    }

    pub fn message(&mut self, peer: Peer, bytes: &[u8]) {
        let now_ms = self.now_ms();
        let link = self.link(peer);
        link.heard_ms = now_ms;
        match link.stage {
            Stage::Down => return,
            Stage::Dialled(nonce) => return self.greeted(peer, nonce, bytes),
            Stage::LoggedIn => {}
            Stage::Up => link.deadline_ms = None,
        }
        let handled = match peer {
            Peer::Cloud => self.cloud_message(bytes),
            Peer::Edge => self.edge_message(bytes),
        };
        if let Err(fault) = handled {
            self.object(peer, fault);
        }
    }

    fn object(&mut self, peer: Peer, fault: Fault) {
        let code = match fault {
            Fault::Unsupported(_) => Code::Unsupported,
            Fault::Invalid(_) if peer == Peer::Cloud && !self.cloud.is_up() => Code::Unauthorized,
            Fault::Invalid(_) => Code::Unavailable,
        };
        let mut error = Error::new(code, fault.reason());
        if code == Code::Unauthorized {
            error.message =
                "The server did not prove that it is this cloud. Check `cloud` and `cloudKey`."
                    .into();
        }
        self.closed(peer);
        self.link(peer).objection = Some(error);
    }

    pub(super) fn denied(&mut self, peer: Peer, denial: &Denial) {
        let unauthorized = denial.code == DenialCode::Unauthorized;
        let error = Error::new(
            if unauthorized { Code::Unauthorized } else { Code::Unavailable },
            &denial.reason,
        );
        if unauthorized {
            self.enrolment.refused(peer, &error, self.clock.awake_ms);
        }
        self.closed(peer);
        self.link(peer).objection = Some(error);
    }

    fn greeted(&mut self, peer: Peer, nonce: Nonce, greeting: &[u8]) {
        let scope = &self.identity.scope;
        let (server, credential) = match (peer, &self.term) {
            (Peer::Edge, Some(term)) => (
                (ServerRole::Edge, term.edge.key),
                self.enrolment.certificate.clone().map(Credential::Certificate),
            ),
            _ => ((ServerRole::Cloud, scope.cloud()), self.enrolment.credential()),
        };
        match (Transcript::accept(scope, server, nonce, greeting), credential) {
            (Err(fault), _) => self.object(peer, fault),
            // Nothing proves who sent it, so it decides nothing about the token.
            (Ok(Err(denial)), _) => {
                let code = if denial.code == DenialCode::Unauthorized {
                    Code::Unauthorized
                } else {
                    Code::Unavailable
                };
                self.closed(peer);
                self.link(peer).objection = Some(Error::new(code, &denial.reason));
            }
            (Ok(Ok(_)), None) => self.closed(peer),
            (Ok(Ok(transcript)), Some(credential)) => {
                self.enrolment.showing(&credential);
                let newest = self
                    .newest
                    .as_ref()
                    .filter(|_| peer == Peer::Cloud)
                    .map(|it| it.signed().clone());
                self.out.push(Output::Send(
                    peer,
                    transcript.login(scope, &self.identity.key, credential, newest),
                ));
                self.link(peer).stage = Stage::LoggedIn;
            }
        }
    }

    /// The peer has accepted the login.
    pub(super) fn welcomed(&mut self, peer: Peer) {
        let now_ms = self.now_ms();
        let link = self.link(peer);
        if link.stage == Stage::LoggedIn {
            (link.stage, link.since_ms, link.deadline_ms, link.objection) =
                (Stage::Up, now_ms, None, None);
            self.clock.link_is_up();
        }
    }

    pub(super) fn ponged(&mut self, peer: Peer) {
        let link = self.link(peer);
        (link.failures, link.silences) = (0, 0);
    }

    /// The socket has closed, or is to be closed.
    pub fn closed(&mut self, peer: Peer) {
        let now_ms = self.now_ms();
        let link = self.link(peer);
        let steady = link.is_up() && now_ms > link.since_ms + MAX_BACKOFF_MS;
        let failures = if steady { 0 } else { link.failures };
        let wait_ms = self.entropy.backoff_ms(failures, MAX_BACKOFF_MS);
        let link = self.link(peer);
        match std::mem::take(&mut link.stage) {
            Stage::Down => return,
            Stage::Up => link.lost_at_ms = now_ms,
            _ => {}
        }
        (link.since_ms, link.retry_at_ms, link.failures) =
            (now_ms, now_ms + wait_ms, failures.saturating_add(1));
        (link.deadline_ms, link.objection) = (None, None);
        self.out.push(Output::Close(peer));
        match peer {
            Peer::Cloud => {
                self.disputes.link_lost();
                self.enrolment.link_lost();
            }
            Peer::Edge => {
                self.writes.link_lost();
                self.reads.link_lost();
                self.relied.link_lost();
            }
        }
    }

    pub(super) fn poll_links(&mut self) {
        let now_ms = self.now_ms();
        for peer in [Peer::Cloud, Peer::Edge] {
            let link = self.link(peer);
            if link.deadline_ms.is_some_and(|deadline_ms| now_ms >= deadline_ms) {
                link.silences += u32::from(link.is_up());
                self.closed(peer);
            } else if link.stage == Stage::Down && now_ms >= link.retry_at_ms {
                self.dial(peer);
            } else if link.is_up()
                && link.deadline_ms.is_none()
                && now_ms >= link.heard_ms + PING_AFTER_MS
            {
                let unanswered = if peer == Peer::Edge {
                    self.writes.sent_bytes()
                } else {
                    self.disputes.sent_bytes()
                };
                let upload_ms = unanswered as u64 / BYTES_PER_MS;
                let link = self.link(peer);
                link.deadline_ms = Some(now_ms + (PONG_MS << link.silences.min(6)) + upload_ms);
                match peer {
                    Peer::Cloud => self.send(peer, &ClientToCloud::Ping),
                    Peer::Edge => self.send(peer, &ClientToEdge::Ping),
                }
            }
        }
    }

    fn dial(&mut self, peer: Peer) {
        let url = match peer {
            Peer::Cloud => self
                .cloud_urls
                .get(self.cloud.dials % self.cloud_urls.len().max(1))
                .filter(|_| self.enrolment.may_dial())
                .cloned(),
            Peer::Edge => self
                .term
                .as_ref()
                .filter(|_| self.may_use_edge())
                .map(|term| edge_url(&term.edge.address)),
        };
        let Some(url) = url else { return };
        let (now_ms, nonce) = (self.now_ms(), self.entropy.bytes());
        let link = self.link(peer);
        (link.stage, link.since_ms, link.deadline_ms) =
            (Stage::Dialled(nonce), now_ms, Some(now_ms + HANDSHAKE_MS));
        link.dials += 1;
        self.out.push(Output::Dial(peer, url));
    }
}
