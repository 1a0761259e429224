//! What the client keeps in storage. Every value starts with [`FORMAT`].
//!
//! `identity` and `trust` are shared by all tabs. The other keys start with their owner:
//! `<owner>/w<n>` is a write, `<owner>/w<n>p` its promise, and `<owner>/d<n>` a dispute.

use super::output::Outputs;
use crate::call::Reserve;
use crate::error::{Code, Error};
use crate::event::Event;
use borsh::{BorshDeserialize, BorshSerialize};
use wedge_protocol::block::Placed;
use wedge_protocol::certificate::Certificate;
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::codec::{decode, encode};
use wedge_protocol::signing::Signed;
use wedge_protocol::term::Term;
use wedge_protocol::verdict::{Dispute, Standing};
use wedge_protocol::write::{Operation, Write};

const FORMAT: u8 = 1;
const IDENTITY: &str = "identity";
const TRUST: &str = "trust";
const WRITE: char = 'w';
const PROMISE: char = 'p';
const DISPUTE: char = 'd';

#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct TrustRecord {
    pub certificate: Option<Signed<Certificate>>,
    pub term: Option<Signed<Term>>,
    pub standing: Option<Signed<Standing>>,
    pub checkpoint: Option<Signed<Checkpoint>>,
}

/// A write is signed each time that it is sent, since a reservation narrows its range.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct Unsigned {
    pub write: Write,
    pub operations: Vec<Operation>,
    pub reserve: Option<Reserve>,
}

/// What storage holds at the start. It is well formed, and no signature in it is checked yet.
pub struct Saved {
    /// The seed of the client's key.
    pub identity: Option<[u8; 32]>,
    pub trust: TrustRecord,
    /// By owner, and each owner's writes in the order of their calls.
    pub owned: Vec<Owned>,
}

pub enum Owned {
    Write(Box<SavedWrite>),
    Dispute { key: String, dispute: Box<Dispute> },
}

pub struct SavedWrite {
    pub key: String,
    pub unsigned: Unsigned,
    pub promise: Option<Placed>,
}

impl Saved {
    /// A damaged value counts as missing. One in a newer format stops the client, so that it is kept.
    pub fn load(stored: &[(String, Vec<u8>)]) -> Result<Self, Error> {
        let shared = |name: &str| stored.iter().find(|(key, _)| key == name).map(|(_, it)| &it[..]);
        let identity = parse(shared(IDENTITY))?;
        let trust = parse(shared(TRUST))?.unwrap_or_default();
        let mut entries: Vec<_> = stored.iter().collect();
        wedge_protocol::sort::sort_by(&mut entries, |(a, _), (b, _)| a.cmp(b));
        let mut owned = Vec::new();
        for (at, (key, value)) in entries.iter().enumerate() {
            let Some((_owner, name)) = key.split_once('/') else { continue };
            if name.starts_with(DISPUTE) {
                if let Some(dispute) = parse::<Dispute>(Some(value))? {
                    owned.push(Owned::Dispute { key: key.clone(), dispute: dispute.into() });
                }
            } else if name.starts_with(WRITE) && !name.ends_with(PROMISE) {
                let next =
                    entries.get(at + 1).filter(|(next, _)| next.strip_suffix(PROMISE) == Some(key));
                let promise = parse(next.map(|(_, value)| &value[..]))?;
                if let Some(unsigned) = parse(Some(value))? {
                    owned.push(Owned::Write(
                        SavedWrite { key: key.clone(), unsigned, promise }.into(),
                    ));
                }
            }
        }
        Ok(Self { identity, trust, owned })
    }
}

fn parse<T: BorshDeserialize>(value: Option<&[u8]>) -> Result<Option<T>, Error> {
    match value.and_then(<[u8]>::split_first) {
        Some((&FORMAT, bytes)) => Ok(decode(bytes).ok()),
        Some((format, _)) if *format > FORMAT => {
            Err(Error::new(Code::Unsupported, "the stored state is in a newer format"))
        }
        _ => Ok(None),
    }
}

fn save(key: String, value: &impl BorshSerialize, out: &mut Outputs) {
    out.emit(Event::Store { key, value: Some(encode(&(FORMAT, value)).into()) });
}

/// Sorts in the order of `number`.
fn own_key(owner: &str, kind: char, number: u64) -> String {
    format!("{owner}/{kind}{number:012x}")
}

fn promise_key(write_key: &str) -> String {
    let mut key = String::from(write_key);
    key.push(PROMISE);
    key
}

pub fn save_identity(seed: &[u8; 32], out: &mut Outputs) {
    save(IDENTITY.into(), seed, out);
}

pub fn save_trust(record: &TrustRecord, out: &mut Outputs) {
    save(TRUST.into(), record, out);
}

/// Returns its key.
pub fn save_write(owner: &str, number: u64, unsigned: &Unsigned, out: &mut Outputs) -> String {
    let key = own_key(owner, WRITE, number);
    save(key.clone(), unsigned, out);
    key
}

pub fn save_promise(write_key: &str, placed: &Placed, out: &mut Outputs) {
    save(promise_key(write_key), placed, out);
}

/// Returns its key.
pub fn save_dispute(owner: &str, number: u64, dispute: &Dispute, out: &mut Outputs) -> String {
    let key = own_key(owner, DISPUTE, number);
    save(key.clone(), dispute, out);
    key
}

pub fn remove(key: String, out: &mut Outputs) {
    out.emit(Event::Store { key, value: None });
}

/// With its promise.
pub fn remove_write(key: String, out: &mut Outputs) {
    let promise_key = promise_key(&key);
    remove(key, out);
    remove(promise_key, out);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::fixture::{Block, put, stored, write};

    #[test]
    fn loads_writes_in_call_order_each_with_its_promise() {
        let mut out = Outputs::default();
        for number in [16, 2, 9] {
            let unsigned = Unsigned { write: write(number), operations: put(), reserve: None };
            let key = save_write("tab", number, &unsigned, &mut out);
            if number == 9 {
                assert_eq!(key, "tab/w000000000009");
                save_promise(&key, &Block::of(0, write(9)).placed(), &mut out);
            }
        }
        let owned = Saved::load(&stored(&mut out)).unwrap().owned;
        let writes = owned.iter().map(|record| match record {
            Owned::Write(it) => (it.unsigned.write.sequence, it.promise.is_some()),
            Owned::Dispute { .. } => panic!("no dispute was saved"),
        });
        assert_eq!(writes.collect::<Vec<_>>(), [(2, false), (9, true), (16, false)]);
    }

    #[test]
    fn a_damaged_value_is_missing_and_a_newer_one_stops_the_client() {
        for key in [IDENTITY, TRUST, "tab/w0", "tab/d0"] {
            let saved = Saved::load(&[(key.into(), vec![FORMAT, 9])]).unwrap();
            assert!(
                saved.identity.is_none() && saved.trust.term.is_none() && saved.owned.is_empty()
            );
            let newer = Saved::load(&[(key.into(), vec![FORMAT + 1])]);
            assert!(newer.is_err_and(|error| error.code == Code::Unsupported));
        }
    }
}
