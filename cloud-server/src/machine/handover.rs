//! Ends terms and opens them: after a conviction, or on an operator's order.

use super::Cloud;
use super::certifier::CLOSE_BLOCKS;
use crate::database::blob;
use crate::orders::{DONE, Order};
use crate::record::Stage;
use anyhow::Result;
use wedge_protocol::block::Tip;
use wedge_protocol::codec::Span;
use wedge_protocol::handshake::DenialCode;
use wedge_protocol::signing::{CloudKeyId, PublicKey};
use wedge_protocol::term::{Loss, Term, TermNumber};
use wedge_protocol::verdict::Outcome;

/// On resuming, serial numbers skip all that the lost records can have reached.
const RESUME_GAP: u64 = 1 << 32;

/// Writes wait while the edge drains, so a handover that takes longer is called off.
const DRAIN_MS: u64 = 15_000;

#[derive(Default)]
pub struct Drain {
    /// The log at which the edge has said that it stopped, since it was last told to serve.
    pub stopped_at: Option<Tip>,
    until_ms: Option<u64>,
}

impl Cloud {
    pub(super) fn poll_handover(&mut self) {
        self.replace_barred();
        let size = self.record.tip().size;
        match self.record.stage {
            Stage::Vacant => {
                let first = self
                    .edges
                    .enrolled
                    .values()
                    .filter(|it| !it.standby && !it.barred)
                    .map(|it| it.identity.key);
                let first =
                    first.filter(|key| self.terms.is_empty() && self.edges.link_of(*key).is_some());
                let standby = self
                    .standby_candidates()
                    .filter(|key| !self.terms.is_empty() && self.edges.has_attested(*key, size));
                if let Some(successor) = { first.chain(standby).next() } {
                    self.enter(Stage::Succeeding(successor));
                }
            }
            Stage::CatchingUp(to)
                if self.serving_edge() == Some(to)
                    || self.edges.has_attested(to, size.saturating_sub(CLOSE_BLOCKS)) =>
            {
                self.enter(Stage::Draining(to));
            }
            Stage::Draining(to)
                if self.drain.stopped_at == Some(self.record.tip())
                    && (self.serving_edge() == Some(to) || self.edges.has_attested(to, size)) =>
            {
                self.end_term(Stage::Succeeding(to));
            }
            Stage::Draining(_) => {
                let until_ms = *self.drain.until_ms.get_or_insert(self.now.monotonic_ms + DRAIN_MS);
                if self.out.is_due(self.now, until_ms) {
                    tracing::warn!("calling off a handover that has held up writes for too long");
                    self.enter(Stage::Serving);
                }
            }
            _ => {}
        }
    }

    fn enter(&mut self, stage: Stage) {
        tracing::info!(?stage, "handover");
        (self.record.stage, self.staged.dirty, self.drain.until_ms) = (stage, true, None);
    }

    /// A barred edge neither serves nor succeeds.
    pub(super) fn replace_barred(&mut self) {
        if self.serving_edge().is_some_and(|key| !self.is_trusted(key)) {
            let standby = self.record.standby.filter(|key| self.is_trusted(*key));
            self.end_term(standby.map_or(Stage::Vacant, Stage::Succeeding));
        }
        match self.record.stage {
            Stage::Succeeding(to) if !self.is_trusted(to) => self.end_term(Stage::Vacant),
            Stage::CatchingUp(to) | Stage::Draining(to) if !self.is_trusted(to) => {
                self.enter(Stage::Serving)
            }
            _ => {}
        }
    }

    fn end_term(&mut self, next: Stage) {
        // The last checkpoint of a term covers every block that it certified, staged ones too.
        self.draft_checkpoint();
        self.close_cases(|_| true, Outcome::Dismissed, "the term is over");
        (self.docket.suspended, self.staged.docket_dirty) = (false, true);
        self.certifier.end_term();
        self.merger.forget();
        self.edges.forget_attestations(self.record.tip().size);
        self.record.standby = None;
        self.enter(next);
    }

    pub(super) fn open_next_term(&mut self, successor: PublicKey) {
        let Some(edge) = self.edges.enrolled.get(&successor) else { return };
        let record = &self.record;
        let term = Term {
            signer: CloudKeyId::PINNED,
            number: TermNumber(self.terms.len() as u32 + 1),
            edge: edge.identity.clone(),
            standby: self.standby_candidates().find(|key| *key != successor),
            first_block: record.tip().size,
            previous: record.last,
            rules: record.rules.clone(),
            void: record.void.clone(),
            lost: record.lost.clone(),
        };
        let term = self.identity.sign(term);
        tracing::info!(term = term.number.0, edge = %successor, "a term has opened");
        self.stage(
            "INSERT INTO terms VALUES ($1, $2, $3)",
            vec![self.part(), u64::from(term.number.0).into(), blob(term.signed())],
        );
        self.terms.push(term);
        self.enter(Stage::Serving);
    }

    pub(super) fn obey_orders(&mut self) -> Result<()> {
        for (id, order) in self.database.waiting_orders(self.partition())? {
            let state = self.obey(order).err().unwrap_or(DONE);
            self.stage(
                "UPDATE orders SET state = $3 WHERE part = $1 AND id = $2",
                vec![self.part(), id.into(), state.into()],
            );
        }
        Ok(())
    }

    fn obey(&mut self, order: Order) -> Result<(), &'static str> {
        match (order, self.record.halted_by) {
            (Order::Resume, Some(serial)) => {
                self.record.resumed_at = serial.max(self.record.resumed_at) + RESUME_GAP;
                self.record.standing_serial += self.record.resumed_at;
                self.record.halted_by = None;
                self.clients.forget_news();
            }
            (Order::Resume, None) => return Err("the partition is not halted"),
            (_, Some(_)) => return Err("the partition is halted: see `resume`"),
            (Order::Handover { to, force, lost }, _) => return self.hand_over(to, force, &lost),
            (Order::CancelHandover, _) => match self.record.stage {
                Stage::CatchingUp(_) | Stage::Draining(_) => self.enter(Stage::Serving),
                _ => return Err("no planned handover is waiting"),
            },
            (Order::Waive(edge), _) => {
                const WAIVED: &str = "the operator has waived what the edge owed";
                self.settle_debts(|debt| debt.edge == edge, WAIVED);
                if self.serving_edge() == Some(edge) {
                    self.close_cases(|_| true, Outcome::Dismissed, WAIVED);
                }
            }
        }
        Ok(())
    }

    fn hand_over(&mut self, to: PublicKey, force: bool, lost: &[Span]) -> Result<(), &'static str> {
        let (merged, size) = (self.record.merged(), self.record.tip().size);
        if !self.is_trusted(to) {
            return Err("that edge is not enrolled for this partition, or is barred");
        } else if lost.iter().any(|span| span.is_empty() || span.end > size) {
            return Err("only certified blocks can be declared lost");
        } else if self.record.stage.is_in_term() && !force {
            self.enter(Stage::CatchingUp(to));
            return Ok(());
        }
        self.end_term(Stage::Succeeding(to));
        // Its round of inherited blocks, if it had begun one, was forgotten.
        if let Some(link) = self.edges.link_of(to) {
            self.dismiss(link, DenialCode::Unavailable, "connect again, to take over");
        }
        for span in lost {
            let indexed = Loss {
                blocks: Span { start: span.start, end: span.end.min(merged) },
                indexed: true,
            };
            let unindexed = Loss {
                blocks: Span { start: span.start.max(merged), end: span.end },
                indexed: false,
            };
            let new = [indexed, unindexed]
                .into_iter()
                .filter(|it| !it.blocks.is_empty() && !self.record.lost.contains(it));
            let new: Vec<_> = new.collect();
            self.record.lost.extend(new);
        }
        Ok(())
    }
}
