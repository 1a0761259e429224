//! The links to clients: certificates, the time, block proofs and news.

use super::Cloud;
use super::disputes::Filer;
use anyhow::Result;
use std::collections::BTreeMap;
use wedge_protocol::certificate::{Certificate, TokenSecret};
use wedge_protocol::codec::{Bytes, decode, encode};
use wedge_protocol::handshake::DenialCode;
use wedge_protocol::signing::{CloudKeyId, PublicKey};
use wedge_protocol::term::TermNumber;
use wedge_protocol::verdict::{Condition, Standing};
use wedge_protocol::wire::{ClientToCloud, CloudToClient, MAX_EVIDENCE_BYTES, News};
use wedge_server_kit::machine::{Action, Link, Now};
use wedge_server_kit::rate::{Bucket, Rate};

const REQUESTS: Rate = Rate { per_second: 50, burst: 200 };
const DISPUTES_BY_KEY: Rate = Rate { per_second: 2, burst: 20 };
/// One token buys any number of keys.
const DISPUTES_BY_TOKEN: Rate = Rate { per_second: 50, burst: 200 };
const MAX_BUCKETS: usize = 10_000;

#[derive(Default)]
pub struct Clients {
    by_link: BTreeMap<Link, (Certificate, Bucket)>,
    by_key: BTreeMap<PublicKey, Bucket>,
    by_token: BTreeMap<u64, Bucket>,
    /// The standing and verdict that clients were last told of, and that message.
    announced: Option<(Summary, Vec<u8>)>,
}

type Summary = (TermNumber, Condition, Option<PublicKey>, u64);

impl Clients {
    pub fn has(&self, link: Link) -> bool {
        self.by_link.contains_key(&link)
    }

    pub fn links(&self) -> impl ExactSizeIterator<Item = Link> {
        self.by_link.keys().copied()
    }

    pub fn forget(&mut self, link: Link) {
        self.by_link.remove(&link);
    }

    pub fn forget_news(&mut self) {
        self.announced = None;
    }

    pub fn may_dispute(&mut self, key: PublicKey, token: u64, now: Now) -> bool {
        fn admit<K: Ord>(
            buckets: &mut BTreeMap<K, Bucket>,
            key: K,
            rate: Rate,
            now_ms: u64,
        ) -> bool {
            if buckets.len() >= MAX_BUCKETS {
                buckets.retain(|_, bucket| !bucket.is_full(now_ms));
            }
            buckets.entry(key).or_default().admit(rate, now_ms)
        }
        admit(&mut self.by_key, key, DISPUTES_BY_KEY, now.monotonic_ms)
            && admit(&mut self.by_token, token, DISPUTES_BY_TOKEN, now.monotonic_ms)
    }
}

impl Cloud {
    /// Exchanges a token for a certificate, at login or to renew.
    pub(super) fn enrol_client(
        &mut self,
        link: Link,
        client: PublicKey,
        secret: &TokenSecret,
    ) -> Result<()> {
        let grant = self.database.grant(self.partition(), secret, self.record.time_ms)?;
        match grant.and_then(|grant| {
            Ok((grant.role.of_client().ok_or("an issuer's token cannot connect")?, grant))
        }) {
            Err(reason) => self.dismiss(link, DenialCode::Unauthorized, reason),
            Ok((role, grant)) => {
                let expires_ms = grant.expires_ms.min(self.record.time_ms + self.certificate_ms);
                let certificate = Certificate {
                    signer: CloudKeyId::PINNED,
                    client,
                    role,
                    serial: grant.id,
                    expires_ms,
                };
                self.out.send(
                    link,
                    &CloudToClient::Certificate(
                        self.identity.sign(certificate.clone()).into_signed(),
                    ),
                );
                match self.clients.by_link.get_mut(&link) {
                    Some(renewing) => renewing.0 = certificate,
                    None => self.admit_client(link, certificate),
                }
            }
        }
        Ok(())
    }

    /// Even an expired or revoked certificate gets in: its holder may have a promise to dispute.
    pub(super) fn admit_client(&mut self, link: Link, certificate: Certificate) {
        self.announce();
        self.clients.by_link.insert(link, (certificate, Bucket::default()));
        self.out.push(Action::Admit(link, MAX_EVIDENCE_BYTES));
        self.clients
            .announced
            .iter()
            .for_each(|news| self.out.push(Action::Send(link, news.1.clone())));
    }

    /// Tells every client of any change to the standing, or of a new verdict.
    pub(super) fn announce(&mut self) {
        let term = self.terms.last();
        let (number, condition) =
            (term.map(|it| it.number).unwrap_or_default(), self.record.condition(&self.docket));
        let summary = (
            number,
            condition,
            self.record.standby,
            self.last_verdict.as_ref().map_or(0, |it| it.body.serial),
        );
        if self.clients.announced.as_ref().is_some_and(|announced| announced.0 == summary) {
            return;
        }
        self.record.standing_serial += 1;
        self.staged.dirty = true;
        let (serial, standby) = (self.record.standing_serial, self.record.standby);
        let standing = self.identity.sign(Standing {
            signer: CloudKeyId::PINNED,
            serial,
            term: number,
            condition,
            standby,
        });
        let news = News {
            term: term.map(|it| it.signed().clone()),
            standing: standing.into_signed(),
            verdict: self.last_verdict.clone(),
        };
        let message = encode(&CloudToClient::News(Box::new(news)));
        self.clients.links().for_each(|link| self.out.push(Action::Send(link, message.clone())));
        self.clients.announced = Some((summary, message));
    }

    pub(super) fn client_message(&mut self, link: Link, bytes: &[u8]) -> Result<()> {
        let Some((certificate, bucket)) = self.clients.by_link.get_mut(&link) else {
            return Ok(());
        };
        let (key, token) = (certificate.client, certificate.serial);
        let may_read = certificate.expires_ms > self.record.time_ms
            && self.edges.revoked.binary_search(&token).is_err();
        if !bucket.admit(REQUESTS, self.now.monotonic_ms) {
            self.dismiss(link, DenialCode::Unavailable, "too many requests");
            return Ok(());
        }
        match decode(bytes) {
            Err(_) => self.dismiss(link, DenialCode::Malformed, "the message is malformed"),
            Ok(ClientToCloud::Ping) => self.out.send(link, &CloudToClient::Pong),
            Ok(ClientToCloud::Time(nonce)) => {
                self.out.send(link, &CloudToClient::Time(self.time(nonce), self.newest.clone()))
            }
            Ok(ClientToCloud::Renew(secret)) => self.enrol_client(link, key, &secret)?,
            Ok(ClientToCloud::Prove(blocks)) => {
                self.prove(&blocks)?
                    .into_iter()
                    .for_each(|proof| self.out.send(link, &CloudToClient::Proved(proof)));
            }
            Ok(ClientToCloud::Dispute(id, _) | ClientToCloud::Conviction(id, _))
                if !self.clients.may_dispute(key, token, self.now) =>
            {
                self.counts.throttled += 1;
                self.out.send(link, &CloudToClient::Throttled(id));
            }
            Ok(ClientToCloud::Dispute(id, dispute)) => {
                self.hear(Some(Filer { link, id, key, may_read }), *dispute)?
            }
            Ok(ClientToCloud::Conviction(id, serial)) => {
                // Evidence can hold values, so it is only for those who may read.
                let receipt = if may_read {
                    self.database.conviction_receipt(self.partition(), serial)?
                } else {
                    None
                };
                self.out.send(link, &CloudToClient::Conviction(id, receipt.map(Bytes::from)));
            }
        }
        Ok(())
    }
}
