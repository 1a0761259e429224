//! Gives each write its session and its sequence number, so that every tab agrees on them.
//!
//! A write that can leave at once is numbered as it is made. One that must wait has only a place in
//! a run, and can still be discarded. It is numbered by a [`Mark`], which is stored before it is
//! sent.

use borsh::{BorshDeserialize, BorshSerialize};
use wedge_protocol::codec::Span;
use wedge_protocol::hash::Entropy;
use wedge_protocol::signing::PublicKey;
use wedge_protocol::write::{Commitment, Session, Write, operations_root};

/// Number each write as it is made, and [`restart`](Self::restart) when a numbered one will never
/// be in the log. So a session has no gaps, and no number is ever used for other contents.
pub struct Numbering {
    session: Session,
    next_sequence: u64,
}

impl Numbering {
    pub fn new(client: PublicKey, entropy: &mut Entropy) -> Self {
        Self { session: Session { client, id: entropy.bytes() }, next_sequence: 0 }
    }

    pub fn session(&self) -> Session {
        self.session
    }

    pub fn number(&mut self, operations: &[Commitment]) -> Write {
        let sequence = self.next_sequence;
        self.next_sequence += 1;
        Write {
            session: self.session,
            sequence,
            operations: operations_root(operations),
            range: Span::ALL,
            attempt: None,
        }
    }

    /// As [`restart`](Self::restart), with a session that follows from this one.
    pub fn break_off(&mut self) {
        let mut seed = [0xff; 32];
        seed[..16].copy_from_slice(&self.session.id);
        self.restart(&mut Entropy::new(seed));
    }

    pub fn restart(&mut self, entropy: &mut Entropy) {
        *self = Self::new(self.session.client, entropy);
    }
}

/// What a tab has decided about `count` consecutive writes of a run.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Mark {
    pub run: [u8; 16],
    pub first: u64,
    pub count: u64,
    pub fate: Fate,
    /// By the device's clock.
    pub time_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Fate {
    /// They form a session, and may have been sent.
    Claimed,
    Discarded,
    /// They have conditions, and a tab other than their own may have sent them.
    Borrowed,
}

impl Mark {
    pub fn of(made: &Write, fate: Fate, time_ms: u64) -> Self {
        Self { run: made.session.id, first: made.sequence, count: 1, fate, time_ms }
    }

    pub fn covers(&self, made: &Write) -> bool {
        self.run == made.session.id
            && made.sequence.checked_sub(self.first).is_some_and(|at| at < self.count)
    }

    pub fn is_followed_by(&self, made: &Write) -> bool {
        self.run == made.session.id && made.sequence.checked_sub(self.first) == Some(self.count)
    }

    /// For a write that it covers. The session follows from the run and the first write, so two
    /// tabs that claim at once, with no lock between them, still send the same writes.
    pub fn number(&self, made: &Write) -> Write {
        let mut seed = [0; 32];
        seed[..16].copy_from_slice(&self.run);
        seed[16..24].copy_from_slice(&self.first.to_le_bytes());
        let session = Session { id: Entropy::new(seed).bytes(), ..made.session };
        Write { session, sequence: made.sequence - self.first, ..made.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::fixture::{client, entropy, write};

    #[test]
    fn counts_from_zero_in_each_session() {
        let mut entropy = entropy();
        let mut numbering = Numbering::new(client().key.public(), &mut entropy);
        let (first, second) = (numbering.number(&[]), numbering.number(&[]));
        numbering.restart(&mut entropy);
        let third = numbering.number(&[]);
        assert_eq!([first.sequence, second.sequence, third.sequence], [0, 1, 0]);
        assert!(first.session == second.session && second.session != third.session);
    }

    #[test]
    fn a_claim_numbers_by_its_first_write_alone() {
        let claim = |first, count| Mark { count, ..Mark::of(&write(first), Fate::Claimed, count) };
        assert_eq!(
            [2, 3, 4, 5].map(|at| claim(3, 2).covers(&write(at))),
            [false, true, true, false]
        );
        let numbered = claim(3, 2).number(&write(4));
        assert_eq!((numbered.sequence, &numbered), (1, &claim(3, 9).number(&write(4))));
        assert_ne!(numbered.session, claim(4, 1).number(&write(4)).session);
        assert_ne!(numbered.session, write(4).session);
    }
}
