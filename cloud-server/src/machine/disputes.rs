//! Hears disputes, and stores and publishes verdicts.

use super::Cloud;
use crate::database::{Cell, blob};
use crate::directory::barring;
use crate::merge::last_write;
use crate::record::{Debt, Owed};
use anyhow::Result;
use wedge_protocol::block::{Header, Placed};
use wedge_protocol::fault::{Checked, Fault};
use wedge_protocol::judge::judge;
use wedge_protocol::receipt::{Claim, Receipt};
use wedge_protocol::signing::{CloudKeyId, PublicKey, Signed, Verified};
use wedge_protocol::term::{Term, TermNumber};
use wedge_protocol::verdict::{Dispute, Evidence, Outcome, Verdict};
use wedge_protocol::wire::{CloudToClient, Id};
use wedge_server_kit::machine::Link;

const MAX_DEBTS: usize = 256;
const UNKNOWN_TERM: Fault = Fault::Invalid("there is no such term");

/// The client that filed a dispute.
#[derive(Clone, Copy)]
pub struct Filer {
    pub link: Link,
    pub id: Id,
    pub key: PublicKey,
    /// Its certificate is neither expired nor revoked.
    pub may_read: bool,
}

/// A verdict, or none yet because the edge has been summoned. An error dismisses the dispute.
type Ruling = Checked<Option<Signed<Verdict>>>;

impl Cloud {
    pub(super) fn hear(&mut self, filer: Option<Filer>, dispute: Dispute) -> Result<()> {
        self.counts.disputes += 1;
        let (term, ruling) = match dispute {
            Dispute::Lie(evidence) => (evidence.term(), self.try_evidence(*evidence)?.map(Some)),
            Dispute::Overdue(header) => (header.body.term, self.hear_overdue(filer, header)?),
            Dispute::Unkept(placed) => (placed.header.body.term, self.hear_unkept(filer, placed)?),
            Dispute::Redeemed(placed) => (placed.header.body.term, self.hear_redeemed(&placed)?),
            Dispute::Unanswered(request) => {
                (request.term, self.hear_unanswered(filer, request).map(|()| None))
            }
        };
        let verdict = ruling.unwrap_or_else(|fault| {
            self.counts.dismissed += 1;
            Some(self.ruling(term, Outcome::Dismissed, fault.reason()))
        });
        if let (Some(filer), Some(verdict), None) = (filer, verdict, self.record.halted_by) {
            self.out.send(filer.link, &CloudToClient::Ruling(filer.id, verdict));
        }
        Ok(())
    }

    /// Convicts if the evidence proves a lie.
    pub(super) fn try_evidence(
        &mut self,
        mut evidence: Evidence,
    ) -> Result<Checked<Signed<Verdict>>> {
        self.complete(&mut evidence)?;
        let Some(term) =
            self.term(evidence.term()).filter(|_| self.record.halted_by.is_none()).cloned()
        else {
            return Ok(Err(UNKNOWN_TERM));
        };
        Ok(judge(&mut self.verifier, &term, &evidence)
            .map(|lie| self.convict(&term, lie, evidence)))
    }

    /// Adds what only the cloud holds. A reader does not check a certified header's signature, so
    /// an edge could hand it a bad block under a broken one.
    fn complete(&mut self, evidence: &mut Evidence) -> Result<()> {
        let restore = |header: &mut Signed<Header>| {
            let stored = self.delivered(header.body.block)?.map(|it| it.0);
            header.signature = stored
                .filter(|it| it.body == header.body)
                .map_or(header.signature, |it| it.signature);
            anyhow::Ok(())
        };
        match evidence {
            Evidence::BadBlock { header, .. } => restore(header)?,
            Evidence::Replay { earlier, later, inherited } => {
                restore(&mut earlier.header)?;
                restore(&mut later.header)?;
                let same_term = earlier.header.body.term == later.header.body.term;
                *inherited = if same_term { None } else { self.prove(&[earlier.block()])? };
            }
            Evidence::BadAnswer { reply: Ok(answer), .. } => self.notice(&answer.checkpoint),
            _ => {}
        }
        Ok(())
    }

    fn convict(&mut self, term: &Verified<Term>, lie: &str, evidence: Evidence) -> Signed<Verdict> {
        if let Some(verdict) = self.convictions.get(&term.number) {
            return verdict.clone();
        }
        for (sql, parameters) in barring(&term.edge, true) {
            self.stage(sql, parameters);
        }
        self.edges
            .enrolled
            .values_mut()
            .for_each(|it| it.barred |= it.identity.operator == term.edge.operator);
        self.docket.debts.retain(|debt| debt.edge != term.edge.key);
        self.staged.docket_dirty = true;
        self.dismiss_barred();
        self.replace_barred();
        let verdict = self.publish(term.number, Outcome::Convicted, lie, Some(evidence));
        self.convictions.insert(term.number, verdict.clone());
        verdict
    }

    fn draft(&self, term: TermNumber, outcome: Outcome, reason: &str) -> Verdict {
        let edge = self.term(term).map_or(PublicKey([0; 32]), |term| term.edge.key);
        let (reason, time_ms) = (reason.into(), self.record.time_ms);
        Verdict {
            signer: CloudKeyId::PINNED,
            serial: 0,
            term,
            edge,
            outcome,
            reason,
            evidence: None,
            time_ms,
        }
    }

    /// A verdict that only the filer hears.
    pub(super) fn ruling(
        &self,
        term: TermNumber,
        outcome: Outcome,
        reason: &str,
    ) -> Signed<Verdict> {
        self.identity.sign(self.draft(term, outcome, reason)).into_signed()
    }

    pub(super) fn publish(
        &mut self,
        term: TermNumber,
        outcome: Outcome,
        reason: &str,
        evidence: Option<Evidence>,
    ) -> Signed<Verdict> {
        let serial = self
            .last_verdict
            .as_ref()
            .map_or(0, |last| last.body.serial)
            .max(self.record.resumed_at)
            + 1;
        let draft = Verdict {
            serial,
            evidence: evidence.as_ref().map(Evidence::digest),
            ..self.draft(term, outcome, reason)
        };
        tracing::warn!(edge = %draft.edge, outcome = outcome.name(), reason, "verdict");
        let verdict = self.identity.sign(draft).into_signed();
        let receipt = self.term(term).zip(evidence).map(|(term, evidence)| {
            let claim = Claim::Conviction {
                term: term.signed().clone(),
                verdict: verdict.clone(),
                evidence,
            };
            Receipt { partition: self.partition().into(), claim }.to_bytes()
        });
        let row = vec![
            self.part(),
            serial.into(),
            outcome.name().into(),
            blob(&verdict),
            Cell::Blob(receipt.unwrap_or_default()),
        ];
        self.stage("INSERT INTO verdicts VALUES ($1, $2, $3, $4, $5)", row);
        self.last_verdict = Some(verdict.clone());
        self.announce();
        verdict
    }

    fn check_promise(&mut self, header: &Signed<Header>) -> Checked<Verified<Term>> {
        let term = self.term(header.body.term).ok_or(UNKNOWN_TERM)?.clone();
        self.verifier.promise(&term, header).map(|_| term)
    }

    fn is_over(&self, term: TermNumber) -> bool {
        self.open_term().is_none_or(|open| open.number != term)
    }

    fn hear_overdue(&mut self, filer: Option<Filer>, header: Signed<Header>) -> Result<Ruling> {
        if let Err(fault) = self.check_promise(&header) {
            return Ok(Err(fault));
        }
        let (term, block) = (header.body.term, header.body.block);
        let delivered = self.delivered(block)?.map(|it| it.0);
        if delivered.as_ref().is_some_and(|it| it.body == header.body) {
            return Ok(Ok(Some(self.ruling(
                term,
                Outcome::Cleared,
                "the edge has delivered the block",
            ))));
        }
        let rival = delivered
            .or_else(|| self.pinned(block))
            .filter(|it| it.body.term == term && it.body != header.body);
        Ok(match rival {
            Some(first) => {
                self.try_evidence(Evidence::Conflict { first, second: header })?.map(Some)
            }
            None if self.is_over(term) => Err(Fault::Invalid("the promise's term is over")),
            None => self.summon(filer, Owed::Header(header)).map(|()| None),
        })
    }

    fn hear_unkept(&mut self, filer: Option<Filer>, placed: Placed) -> Result<Ruling> {
        let term = match self
            .check_promise(&placed.header)
            .and_then(|term| placed.verify(&mut self.verifier).map(|()| term))
        {
            Ok(term) => term,
            Err(fault) => return Ok(Err(fault)),
        };
        let write = placed.envelope.write.body;
        let last = last_write(&self.database, self.partition(), &write.session, &self.record.lost)?;
        let kept = self
            .delivered(placed.header.body.block)?
            .is_some_and(|it| it.0.body == placed.header.body)
            || last.is_some_and(|last| last.envelope.write.body.sequence >= write.sequence);
        Ok(if filer.is_none_or(|filer| filer.key != write.session.client) {
            Err(Fault::Invalid("the write is another client's"))
        } else if !self.is_over(term.number) {
            Err(Fault::Invalid("the promise's term is not over"))
        } else if let Some(conviction) = self.convictions.get(&term.number) {
            Ok(Some(conviction.clone()))
        } else if kept {
            Ok(Some(self.ruling(term.number, Outcome::Cleared, "the write is certified")))
        } else {
            Ok(Some(self.note_debt(Debt { term: term.number, edge: term.edge.key, write })))
        })
    }

    fn note_debt(&mut self, debt: Debt) -> Signed<Verdict> {
        const REASON: &str = "the edge's term ended without a write that it had promised";
        let (term, debts) = (debt.term, &mut self.docket.debts);
        let first = debts.iter().all(|other| other.edge != debt.edge);
        if debts.len() < MAX_DEBTS && debts.iter().all(|other| !other.write.is_same(&debt.write)) {
            debts.push(debt);
            self.staged.docket_dirty = true;
            if first {
                return self.publish(term, Outcome::Suspended, REASON, None);
            }
        }
        self.ruling(term, Outcome::Suspended, REASON)
    }

    fn hear_redeemed(&mut self, placed: &Placed) -> Result<Ruling> {
        let certified = placed.block() < self.record.tip().size
            && self.entry(placed.block())?.header.body == placed.header.body;
        if !certified || placed.verify(&mut self.verifier).is_err() {
            return Ok(Err(Fault::Invalid("the write is not in a certified block")));
        }
        let write = &placed.envelope.write.body;
        self.settle_debts(
            |debt| debt.write.is_same(write),
            "the writes that the edge had promised are certified",
        );
        Ok(Ok(Some(self.ruling(
            placed.header.body.term,
            Outcome::Cleared,
            "the write is certified",
        ))))
    }

    pub(super) fn settle_debts(&mut self, settles: impl Fn(&Debt) -> bool, reason: &str) {
        while let Some(at) = self.docket.debts.iter().position(&settles) {
            let debt = self.docket.debts.remove(at);
            self.staged.docket_dirty = true;
            if self.docket.debts.iter().all(|other| other.edge != debt.edge) {
                self.publish(debt.term, Outcome::Cleared, reason, None);
            }
        }
    }
}
