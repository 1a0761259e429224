//! The terms that have been opened.

use wedge_protocol::block::Tip;
use wedge_protocol::fault::Checked;
use wedge_protocol::signing::{CloudKeyId, Identity, PublicKey, Signed, Verified};
use wedge_protocol::term::{EdgeIdentity, Loss, Rules, Term, TermNumber, Void};
use wedge_protocol::verifier::Verifier;

/// [`open`](Self::open) each term, and store it. Terms count from 1, with no gap.
pub struct Terms {
    /// Oldest first.
    all: Vec<Verified<Term>>,
    /// For the next one.
    rules: Rules,
}

/// What a term starts from.
pub struct Opening {
    pub edge: EdgeIdentity,
    pub standby: Option<PublicKey>,
    pub tip: Tip,
    pub void: Vec<Void>,
    pub lost: Vec<Loss>,
}

impl Terms {
    pub fn new(saved: &[Signed<Term>], rules: Rules, verifier: &mut Verifier) -> Checked<Self> {
        let all = saved.iter().map(|term| verifier.term(term)).collect::<Checked<_>>()?;
        Ok(Self { all, rules })
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn get(&self, number: TermNumber) -> Option<&Verified<Term>> {
        self.all.get((number.0 as usize).checked_sub(1)?)
    }

    pub fn last(&self) -> Option<&Verified<Term>> {
        self.all.last()
    }

    pub fn open(&mut self, opening: Opening, identity: &Identity) -> Signed<Term> {
        let term = identity.sign(Term {
            signer: CloudKeyId::PINNED,
            number: TermNumber(self.all.len() as u32 + 1),
            edge: opening.edge,
            standby: opening.standby,
            first_block: opening.tip.size,
            previous: opening.tip.digest,
            rules: self.rules.clone(),
            void: opening.void,
            lost: opening.lost,
        });
        tracing::info!(term = term.number.0, edge = %term.edge.key, "a term has opened");
        self.all.push(term.clone());
        term.into_signed()
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::*;
    use super::*;

    #[test]
    fn a_term_follows_the_last_from_the_certified_log() {
        let saved = [term().into_signed()];
        let mut terms = Terms::new(&saved, Rules::default(), &mut verifier()).unwrap();
        let tip = ledger(3).tip();
        let opening =
            Opening { edge: edge(STANDBY), standby: None, tip, void: vec![], lost: vec![] };
        let opened = terms.open(opening, &party(CLOUD)).body;
        assert_eq!((opened.number, opened.first_block), (TermNumber(2), 3));
        assert_eq!(terms.get(TermNumber(2)).unwrap().edge.key, key(STANDBY));
        assert!(terms.get(TermNumber(0)).is_none());
    }
}
