//! The edge's door: who is let in, and where each of their messages goes.

use super::Edge;
use super::reader::{Read, Task};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use wedge_protocol::certificate::Certificate;
use wedge_protocol::checkpoint::{Nonce, Time};
use wedge_protocol::codec::decode;
use wedge_protocol::handshake::{Credential, DenialCode, Login};
use wedge_protocol::request::Refusal;
use wedge_protocol::signing::Signed;
use wedge_protocol::wire::{
    ClientToEdge, EdgeToClient, EdgeToCloud, MAX_IN_FLIGHT, MAX_REQUEST_BYTES,
};
use wedge_server_kit::machine::{Action, Link};
use wedge_server_kit::rate::Bucket;

const EXPIRY_CHECK_MS: u64 = 1000;
const EXPIRED: &str = "the certificate has expired";

#[derive(Default)]
pub struct Clients {
    pub by_link: BTreeMap<Link, Client>,
    /// Who waits for a block to be certified, and which blocks they want proved then.
    proving: BTreeMap<Link, Vec<u64>>,
    nonces: BTreeMap<Nonce, Link>,
    revoked: BTreeSet<u64>,
    next_check_ms: u64,
}

pub struct Client {
    pub certificate: Signed<Certificate>,
    bucket: Bucket,
    nonce: Option<Nonce>,
    /// Reads and writes that have no reply yet.
    pub in_flight: usize,
    pub tasks: VecDeque<Task>,
    /// Its tasks are queued or running, or their replies are still leaving the process.
    pub occupied: bool,
}

impl Edge {
    pub(super) fn client_message(&mut self, link: Link, bytes: &[u8]) {
        let Some(client) = self.clients.by_link.get_mut(&link) else {
            if let Some(login) = self.lobby.message(&self.identity, link, bytes, &mut self.out) {
                self.admit(link, login);
            }
            return;
        };
        let Ok(message) = decode(bytes) else {
            return self.dismiss(link, DenialCode::Malformed, "the message is malformed");
        };
        let within_rate = client.bucket.admit(self.limits.rate, self.now.monotonic_ms);
        let busy = !within_rate || client.in_flight >= 2 * MAX_IN_FLIGHT;
        match message {
            ClientToEdge::Write { id, write, .. } if busy => {
                self.refuse_write(link, id, &write.body, Refusal::Busy)
            }
            ClientToEdge::Write { id, write, operations } => {
                self.take_write(link, id, write, operations)
            }
            ClientToEdge::Read { id, request, .. } if busy => {
                self.refuse_read(link, id, &request, Refusal::Busy)
            }
            ClientToEdge::Read { id, request, hint, wait } => {
                self.take_read(link, Read { id, request, hint }, wait)
            }
            ClientToEdge::Cancel(id) => self.cancel_read(link, id),
            // These have no refusal of their own. A second bucket's worth of them ends the link.
            _ if !within_rate
                && !client.bucket.overdraw(self.limits.rate, self.now.monotonic_ms) =>
            {
                self.dismiss(link, DenialCode::Unavailable, "too many requests")
            }
            ClientToEdge::Ping => self.out.send(link, &EdgeToClient::Pong),
            ClientToEdge::Reserve { mandatory } => self.reserve(link, mandatory),
            ClientToEdge::Prove(blocks) => self.await_proof(link, blocks),
            ClientToEdge::Time(nonce) => {
                let earlier = client.nonce.replace(nonce);
                earlier.map(|earlier| self.clients.nonces.remove(&earlier));
                self.clients.nonces.entry(nonce).or_insert(link);
                self.tell_cloud(&EdgeToCloud::Time(nonce));
            }
            ClientToEdge::Renew(certificate) => {
                let same_key = certificate.body.client == client.certificate.body.client;
                if !same_key || self.verifier.by_cloud(&certificate).is_err() {
                    return self.dismiss(
                        link,
                        DenialCode::Unauthorized,
                        "the certificate is not yours",
                    );
                }
                client.certificate = certificate;
                self.check_certificate(link);
            }
        }
    }

    fn admit(&mut self, link: Link, login: Login) {
        let Credential::Certificate(certificate) = login.credential else {
            return self.out.deny(
                link,
                DenialCode::Unauthorized,
                "an edge takes only certificates",
            );
        };
        if let Some(reason) = self.objection(&certificate.body) {
            return self.out.deny(link, DenialCode::Unauthorized, reason);
        }
        let Some(view) = self.view.as_ref().filter(|_| self.cloud.was_tried()) else {
            return self.out.deny(link, DenialCode::Unavailable, "this edge is not serving");
        };
        self.out.push(Action::Admit(link, MAX_REQUEST_BYTES));
        self.out.send(link, &EdgeToClient::Welcome(view.term.signed().clone()));
        let (bucket, tasks) = Default::default();
        let client =
            Client { certificate, bucket, nonce: None, in_flight: 0, tasks, occupied: false };
        self.clients.by_link.insert(link, client);
    }

    fn objection(&self, certificate: &Certificate) -> Option<&'static str> {
        if self.clients.revoked.contains(&certificate.serial) {
            return Some("the certificate is revoked");
        }
        (certificate.expires_ms <= self.cloud_time_ms()).then_some(EXPIRED)
    }

    fn check_certificate(&mut self, link: Link) {
        let client = self.clients.by_link.get(&link);
        if let Some(reason) = client.and_then(|client| self.objection(&client.certificate.body)) {
            self.dismiss(link, DenialCode::Unauthorized, reason);
        }
    }

    pub(super) fn revoke(&mut self, serials: Vec<u64>) {
        self.clients.revoked = serials.into_iter().collect();
        self.clients.next_check_ms = 0;
    }

    pub(super) fn poll_clients(&mut self) {
        if self.out.every(self.now, &mut self.clients.next_check_ms, EXPIRY_CHECK_MS) {
            self.links().into_iter().for_each(|link| self.check_certificate(link));
        }
    }

    fn links(&self) -> Vec<Link> {
        self.clients.by_link.keys().copied().collect()
    }

    pub(super) fn dismiss_clients(&mut self) {
        for link in self.links() {
            self.dismiss(link, DenialCode::Unavailable, "this edge has stopped serving");
        }
    }

    fn dismiss(&mut self, link: Link, code: DenialCode, reason: &str) {
        self.out.deny(link, code, reason);
        self.forget_client(link);
    }

    pub(super) fn forget_client(&mut self, link: Link) {
        self.lobby.closed(link);
        let Some(client) = self.clients.by_link.remove(&link) else { return };
        client.nonce.map(|nonce| self.clients.nonces.remove(&nonce));
        self.clients.proving.remove(&link);
        self.sealer.release(link);
        self.reader.forget(link);
    }

    /// Sends the reply to something that was counted as in flight.
    pub(super) fn reply(&mut self, link: Link, message: Vec<u8>) {
        if let Some(client) = self.clients.by_link.get_mut(&link) {
            client.in_flight = client.in_flight.saturating_sub(1);
            self.out.push(Action::Send(link, message));
        }
    }

    pub(super) fn relay_time(&mut self, time: Signed<Time>) {
        if let Some(link) = self.clients.nonces.remove(&time.body.nonce) {
            self.out.send(link, &EdgeToClient::Time(time));
        }
    }

    fn await_proof(&mut self, link: Link, blocks: Vec<u64>) {
        if blocks.is_empty() || !blocks.is_sorted_by(|a, b| a < b) {
            return self.dismiss(link, DenialCode::Malformed, "the blocks to prove must rise");
        }
        self.clients.proving.remove(&link);
        if blocks[0] < self.certified() {
            self.send_proof(link, &blocks);
        } else {
            self.clients.proving.insert(link, blocks);
        }
    }

    pub(super) fn send_proofs(&mut self) {
        let certified = self.certified();
        let due: Vec<_> =
            self.clients.proving.extract_if(.., |_, blocks| blocks[0] < certified).collect();
        due.into_iter().for_each(|(link, blocks)| self.send_proof(link, &blocks));
    }

    /// A client that gets no proof asks the cloud.
    fn send_proof(&mut self, link: Link, blocks: &[u64]) {
        if let Some(Ok(proof)) = self.newest.as_ref().map(|newest| self.log.prove(newest, blocks)) {
            self.out.send(link, &EdgeToClient::Proved(proof));
        }
    }
}
