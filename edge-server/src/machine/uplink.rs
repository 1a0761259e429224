//! A link that the edge dials, and dials again: to the cloud, or as a standby to the serving edge.

use wedge_protocol::checkpoint::{Checkpoint, Nonce};
use wedge_protocol::handshake::{Credential, ServerRole, Transcript, hello};
use wedge_protocol::hash::Entropy;
use wedge_protocol::signing::{Identity, PublicKey, Signed};
use wedge_protocol::wire::MAX_REPLY_BYTES;
use wedge_server_kit::machine::{Action, Event, Link, Now, Outbox};

const MAX_BACKOFF_MS: u64 = 1000;

pub struct Uplink {
    state: State,
    /// Uplinks tell their links apart by parity.
    next_link: u64,
    failures: u32,
}

enum State {
    Down { retry_at_ms: u64 },
    Greeting(Link, Nonce),
    Up(Link),
}

/// Whom to expect, and what to show them.
pub struct Peer<'a> {
    pub identity: &'a Identity,
    pub server: (ServerRole, PublicKey),
    pub credential: Credential,
    pub newest: Option<&'a Signed<Checkpoint>>,
}

pub enum News {
    Nothing,
    Message(Vec<u8>),
    Lost,
}

impl Uplink {
    pub fn new(parity: u64) -> Self {
        Self { state: State::Down { retry_at_ms: 0 }, next_link: parity, failures: 0 }
    }

    pub fn owns(&self, link: Link) -> bool {
        matches!(self.state, State::Greeting(own, _) | State::Up(own) if own == link)
    }

    /// Dials the next of `urls`, if it is time to.
    pub fn poll<D>(
        &mut self,
        now: Now,
        urls: &[String],
        entropy: &mut Entropy,
        out: &mut Outbox<D>,
    ) {
        if let State::Down { retry_at_ms } = self.state
            && out.is_due(now, retry_at_ms)
            && let Some(url) = urls.get((self.next_link / 2) as usize % urls.len().max(1))
        {
            let link = Link::dialled(self.next_link);
            self.next_link += 2;
            self.state = State::Greeting(link, entropy.bytes());
            out.push(Action::Dial(link, url.into()));
        }
    }

    /// After [`News::Lost`], call [`Self::drop_link`].
    pub fn handle<D>(&mut self, event: Event<D>, peer: Peer, out: &mut Outbox<D>) -> News {
        match (event, &self.state) {
            (Event::Opened(_), &State::Greeting(link, nonce)) => {
                out.push(Action::Send(link, hello(nonce)))
            }
            (Event::Message(_, greeting), &State::Greeting(link, nonce)) => {
                let Identity { scope, key } = peer.identity;
                let accepted = Transcript::accept(scope, peer.server, nonce, &greeting);
                match accepted
                    .map_err(|fault| fault.to_string())
                    .and_then(|it| it.map_err(|denial| denial.reason))
                {
                    Ok(transcript) => {
                        let login =
                            transcript.login(scope, key, peer.credential, peer.newest.cloned());
                        out.push(Action::Admit(link, MAX_REPLY_BYTES));
                        out.push(Action::Send(link, login));
                        self.state = State::Up(link);
                    }
                    Err(reason) => {
                        tracing::warn!(?reason, expected_key = %peer.server.1, partition = scope.partition(), "a handshake failed: check the URL, key and partition");
                        return News::Lost;
                    }
                }
            }
            (Event::Message(_, message), _) => return News::Message(message),
            (Event::Closed(_), _) => return News::Lost,
            _ => {}
        }
        News::Nothing
    }

    /// The peer has accepted the login.
    pub fn welcomed(&mut self) {
        self.failures = 0;
    }

    pub fn send<D>(&self, message: &impl borsh::BorshSerialize, out: &mut Outbox<D>) {
        if let State::Up(link) = self.state {
            out.send(link, message);
        }
    }

    pub fn drop_link<D>(&mut self, now: Now, entropy: &mut Entropy, out: &mut Outbox<D>) {
        if let State::Greeting(link, _) | State::Up(link) = self.state {
            out.push(Action::Close(link));
            self.failures = self.failures.saturating_add(1);
            let retry_at_ms = now.monotonic_ms + entropy.backoff_ms(self.failures, MAX_BACKOFF_MS);
            self.state = State::Down { retry_at_ms };
        }
    }
}
