//! Gets the client's certificate, and renews it.

use super::{Client, Peer};
use crate::error::{Code, Error};
use crate::event::Event;
use wedge_protocol::certificate::{Certificate, Role, Token, TokenSecret};
use wedge_protocol::fault::{Checked, Fault};
use wedge_protocol::handshake::Credential;
use wedge_protocol::signing::Signed;
use wedge_protocol::wire::{ClientToCloud, ClientToEdge};

const RETRY_MS: u64 = 2000;

#[derive(Default)]
pub struct Enrolment {
    pub certificate: Option<Signed<Certificate>>,
    /// The certificate is from this run, and the edge has not turned it down.
    accepted: bool,
    /// By the cloud's clock.
    renew_at_ms: Option<u64>,
    token: Progress,
    asked_before: bool,
    /// Why the cloud would not take the last token.
    refusal: Option<Error>,
    /// Why the app gave no token.
    pub token_error: Option<Error>,
}

enum Progress {
    Idle { until_ms: u64 },
    Asked,
    Held(TokenSecret),
    Shown(TokenSecret),
}

impl Default for Progress {
    fn default() -> Self {
        Self::Idle { until_ms: 0 }
    }
}

impl Enrolment {
    /// The first dial waits for the token, so that a stored certificate never outranks it.
    pub fn may_dial(&self) -> bool {
        matches!(self.token, Progress::Held(_)) || (self.certificate.is_some() && self.asked_before)
    }

    /// For the cloud.
    pub fn credential(&self) -> Option<Credential> {
        match self.token {
            Progress::Held(secret) => Some(Credential::Token(secret)),
            _ => self.certificate.clone().map(Credential::Certificate),
        }
    }

    pub fn showing(&mut self, credential: &Credential) {
        if let Credential::Token(secret) = credential {
            self.token = Progress::Shown(*secret);
        }
    }

    pub fn link_lost(&mut self) {
        if let Progress::Shown(secret) = self.token {
            self.token = Progress::Held(secret);
        }
    }

    pub fn refused(&mut self, peer: Peer, error: &Error, now_ms: u64) {
        match peer {
            Peer::Edge => self.accepted = false,
            Peer::Cloud => {
                (self.refusal, self.token) =
                    (Some(error.clone()), Progress::Idle { until_ms: now_ms + RETRY_MS })
            }
        }
    }

    /// Set while the client has no certificate that works, and the cloud will not give it one.
    pub fn exclusion(&self) -> Option<&Error> {
        self.refusal.as_ref().filter(|_| !self.accepted)
    }

    pub fn may_write(&self) -> bool {
        self.certificate.as_ref().is_some_and(|certificate| certificate.body.role == Role::Write)
    }
}

pub fn parse_token(text: &str) -> Result<Token, Error> {
    Token::parse(text.trim())
        .ok_or_else(|| Error::new(Code::Unauthorized, "the token is not a WedgeChain token"))
}

impl Client {
    /// The answer to [`Event::NeedToken`].
    pub fn give_token(&mut self, token: Result<&str, Error>) {
        let own = |token: Token| match token.partition == self.identity.scope.partition() {
            true => Ok(token.secret),
            false => Err(Error::new(Code::Unauthorized, "the token is for another partition")),
        };
        let enrolment = &mut self.enrolment;
        enrolment.asked_before = true;
        match token.and_then(parse_token).and_then(own) {
            Ok(secret) => (enrolment.token, enrolment.token_error) = (Progress::Held(secret), None),
            Err(error) if error.code == Code::Unauthorized => {
                enrolment.refused(Peer::Cloud, &error, self.clock.awake_ms)
            }
            Err(error) => {
                (enrolment.token, enrolment.token_error) =
                    (Progress::Idle { until_ms: self.clock.awake_ms + RETRY_MS }, Some(error))
            }
        }
    }

    pub(super) fn poll_enrolment(&mut self) {
        let (enrolment, cloud_ms) = (&mut self.enrolment, self.clock.cloud_ms());
        if let (None, Some(certificate), Some(now_ms)) =
            (enrolment.renew_at_ms, &enrolment.certificate, cloud_ms)
        {
            enrolment.renew_at_ms = Some(now_ms.midpoint(certificate.body.expires_ms));
        }
        let due = !enrolment.accepted
            || cloud_ms.zip(enrolment.renew_at_ms).is_some_and(|(now_ms, at_ms)| now_ms >= at_ms);
        match enrolment.token {
            Progress::Idle { until_ms } if due && self.clock.awake_ms >= until_ms => {
                enrolment.token = Progress::Asked;
                self.emit(Event::NeedToken);
            }
            Progress::Held(secret) if self.cloud.is_up() => {
                enrolment.token = Progress::Shown(secret);
                self.send(Peer::Cloud, &ClientToCloud::Renew(secret));
            }
            _ => {}
        }
    }

    pub(super) fn take_certificate(&mut self, certificate: Signed<Certificate>) -> Checked<()> {
        self.check_own(&certificate)?;
        self.send(Peer::Edge, &ClientToEdge::Renew(certificate.clone()));
        let token = Progress::Idle { until_ms: self.now_ms() + RETRY_MS / 8 };
        self.enrolment = Enrolment {
            certificate: Some(certificate),
            accepted: true,
            token,
            asked_before: true,
            ..Default::default()
        };
        self.save_trust();
        Ok(())
    }

    pub(super) fn check_own(&mut self, certificate: &Signed<Certificate>) -> Checked<()> {
        let own = self.verifier.by_cloud(certificate)?.client == self.public_key();
        own.then_some(()).ok_or(Fault::Invalid("the certificate is for another key"))
    }
}
