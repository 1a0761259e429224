//! What the client keeps in storage. Every value starts with [`FORMAT`].
//!
//! `identity` and `trust` are shared by all tabs. The other keys start with their owner:
//! `<owner>/w<n>` is a write, `<owner>/w<n>p` its promise, and `<owner>/d<n>` a dispute.

use super::{Client, Output};
use crate::error::{Code, Error};
use crate::event::Event;
use borsh::{BorshDeserialize, BorshSerialize};
use wedge_protocol::certificate::Certificate;
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::codec::{decode, encode};
use wedge_protocol::hash::Entropy;
use wedge_protocol::signing::Signed;
use wedge_protocol::term::Term;
use wedge_protocol::verdict::Standing;

const FORMAT: u8 = 1;
const IDENTITY: &str = "identity";
const TRUST: &str = "trust";

#[derive(BorshSerialize, BorshDeserialize)]
struct Trust {
    certificate: Option<Signed<Certificate>>,
    term: Option<Signed<Term>>,
    standing: Option<Signed<Standing>>,
    checkpoint: Option<Signed<Checkpoint>>,
}

type Entries = [(String, Vec<u8>)];

/// A damaged value counts as missing. One in a newer format stops the client, so that it is kept.
fn load<T: BorshDeserialize>(stored: &Entries, key: &str) -> Result<Option<T>, Error> {
    stored.iter().find(|entry| entry.0 == key).map_or(Ok(None), |entry| parse(&entry.1))
}

fn parse<T: BorshDeserialize>(value: &[u8]) -> Result<Option<T>, Error> {
    match value.split_first() {
        Some((&FORMAT, bytes)) => Ok(decode(bytes).ok()),
        Some((format, _)) if *format > FORMAT => {
            Err(Error::new(Code::Unsupported, "the stored state is in a newer format"))
        }
        _ => Ok(None),
    }
}

fn store(key: String, value: &impl BorshSerialize) -> Output {
    Output::Event(Event::Store { key, value: Some(encode(&(FORMAT, value)).into()) })
}

/// The seed of the client's key: the stored one, or a new one.
pub fn identity(
    stored: &Entries,
    entropy: &mut Entropy,
    out: &mut Vec<Output>,
) -> Result<[u8; 32], Error> {
    let seed = load(stored, IDENTITY)?.unwrap_or_else(|| entropy.bytes());
    out.push(store(IDENTITY.into(), &seed));
    Ok(seed)
}

impl Client {
    pub(super) fn save(&mut self, key: String, value: &impl BorshSerialize) {
        self.out.push(store(key, value));
    }

    pub(super) fn unsave(&mut self, key: String) {
        self.emit(Event::Store { key, value: None });
    }

    /// Sorts in the order of `number`.
    pub(super) fn own_key(&self, kind: char, number: u64) -> String {
        format!("{}/{kind}{number:012x}", self.owner)
    }

    pub(super) fn save_trust(&mut self) {
        let trust = Trust {
            certificate: self.enrolment.certificate.clone(),
            term: self.term.as_ref().map(|it| it.signed().clone()),
            standing: self.standing.standing.as_ref().map(|it| it.signed().clone()),
            checkpoint: self.newest.as_ref().map(|it| it.signed().clone()),
        };
        self.save(TRUST.into(), &trust);
    }

    /// Storage is not trusted either: whatever fails its check is left out.
    pub(super) fn recall(&mut self, stored: &Entries) -> Result<(), Error> {
        if let Some(trust) = load::<Trust>(stored, TRUST)? {
            self.enrolment.certificate = trust.certificate.filter(|it| self.check_own(it).is_ok());
            trust.term.map(|term| self.take_term(&term));
            trust.standing.map(|standing| self.take_standing(&standing));
            if let Some(Ok(checkpoint)) = trust.checkpoint.map(|it| self.verifier.by_cloud(&it)) {
                self.take_checkpoint(checkpoint);
            }
        }
        let mut owned: Vec<_> =
            stored.iter().filter_map(|it| Some((it, it.0.split_once('/')?.1))).collect();
        wedge_protocol::sort::sort_by(&mut owned, |a, b| a.0.0.cmp(&b.0.0));
        for (at, ((key, value), name)) in owned.iter().enumerate() {
            if name.starts_with('d') {
                parse(value)?
                    .into_iter()
                    .for_each(|dispute| self.adopt_dispute(key.clone(), dispute));
            } else if name.starts_with('w') && !name.ends_with('p') {
                let promise =
                    owned.get(at + 1).filter(|next| next.0.0.strip_suffix('p') == Some(key));
                let promise = promise.map_or(Ok(None), |next| parse(&next.0.1))?;
                parse(value)?
                    .into_iter()
                    .for_each(|write| self.adopt_write(key.clone(), write, promise.clone()));
            }
        }
        Ok(())
    }
}
