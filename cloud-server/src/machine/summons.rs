//! Summonses: what the serving edge owes, and its suspension while it stays silent.

use super::Cloud;
use super::disputes::Filer;
use crate::record::{Case, Owed};
use anyhow::Result;
use std::collections::BTreeMap;
use wedge_protocol::answer::{Exchange, Reply};
use wedge_protocol::block::Header;
use wedge_protocol::fault::{Checked, Fault};
use wedge_protocol::request::{Query, Refusal, Request};
use wedge_protocol::signing::{Signature, Signed, Statement};
use wedge_protocol::verdict::{Evidence, Outcome};
use wedge_protocol::wire::{CloudToClient, CloudToEdge, Id};

/// Of each kind, so that a flood of one cannot crowd out another.
const MAX_CASES: usize = 64;
const MAX_FILERS: usize = 256;
const REPEAT_MS: u64 = 1000;

/// What is not stored of each case. After a restart, the edge gets its full time again.
#[derive(Default)]
pub struct Hearings {
    by_case: BTreeMap<Id, Hearing>,
    /// The certified size when the wait for its merge began, and when that was.
    unmerged: Option<(u64, u64)>,
}

#[derive(Default)]
struct Hearing {
    since_ms: Option<u64>,
    repeat_at_ms: u64,
    filers: Vec<Filer>,
}

impl Owed {
    fn failure(&self) -> &'static str {
        match self {
            Self::Header(_) => "the edge has not delivered a block that it promised",
            Self::Answer(..) => {
                "the edge has not given a fresh answer to a request, even when summoned"
            }
            Self::Merge(_) => "the edge has not submitted certified blocks for merging",
        }
    }

    fn is_same(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Answer(a, _), Self::Answer(b, _)) if a == b) || self == other
    }
}

impl Cloud {
    /// The promise for `block` that a client has shown, and the edge has not delivered.
    pub(super) fn pinned(&self, block: u64) -> Option<Signed<Header>> {
        self.docket.cases.iter().find_map(|case| match &case.owed {
            Owed::Header(header) if header.body.block == block => Some(header.clone()),
            _ => None,
        })
    }

    pub(super) fn hear_unanswered(
        &mut self,
        filer: Option<Filer>,
        request: Request,
    ) -> Checked<()> {
        if filer.is_none_or(|filer| !filer.may_read) {
            return Err(Fault::Invalid("the certificate is expired or revoked"));
        } else if self.open_term().is_none_or(|term| term.number != request.term) {
            return Err(Fault::Invalid("the request is not of the running term"));
        } else if !request.query.is_valid() {
            return Err(Fault::Invalid("no edge could answer the request"));
        }
        let serial = self.newest.as_ref().map_or(0, |newest| newest.body.serial);
        self.summon(filer, Owed::Answer(request, serial))
    }

    pub(super) fn summon(&mut self, filer: Option<Filer>, owed: Owed) -> Checked<()> {
        let cases = &mut self.docket.cases;
        let same_kind = cases
            .iter()
            .filter(|it| std::mem::discriminant(&it.owed) == std::mem::discriminant(&owed));
        let (id, overdue) = match cases.iter().find(|case| case.owed.is_same(&owed)) {
            Some(case) => (case.id, case.overdue),
            None if same_kind.count() >= MAX_CASES => {
                self.counts.throttled += 1;
                filer.iter().for_each(|filer| {
                    self.out.send(filer.link, &CloudToClient::Throttled(filer.id))
                });
                return Ok(());
            }
            None => {
                self.docket.next_id = self.docket.next_id.wrapping_add(1);
                cases.push(Case { id: self.docket.next_id, owed: owed.clone(), overdue: false });
                self.staged.docket_dirty = true;
                (self.docket.next_id, false)
            }
        };
        let filers = &mut self.hearings.by_case.entry(id).or_default().filers;
        filers.retain(|earlier| self.clients.has(earlier.link));
        filers.extend(filer.filter(|_| filers.len() < MAX_FILERS));
        if overdue {
            self.rule_on(id, Outcome::Suspended, owed.failure());
        }
        Ok(())
    }

    fn rule_on(&mut self, id: Id, outcome: Outcome, reason: &str) {
        let filers = self
            .hearings
            .by_case
            .get_mut(&id)
            .map(|it| std::mem::take(&mut it.filers))
            .unwrap_or_default();
        let Some(term) = self.terms.last().filter(|_| !filers.is_empty()) else { return };
        // The filers of what led to a published verdict hear that one, and not a second.
        let published = self.last_verdict.clone().filter(|it| {
            outcome != Outcome::Cleared && (it.body.term, it.body.outcome) == (term.number, outcome)
        });
        let verdict = published.unwrap_or_else(|| self.ruling(term.number, outcome, reason));
        filers.iter().for_each(|filer| {
            self.out.send(filer.link, &CloudToClient::Ruling(filer.id, verdict.clone()))
        });
    }

    pub(super) fn close_cases(
        &mut self,
        closes: impl Fn(&Case) -> bool,
        outcome: Outcome,
        reason: &str,
    ) {
        for case in self.docket.cases.extract_if(.., |case| closes(case)).collect::<Vec<_>>() {
            self.rule_on(case.id, outcome, reason);
            self.hearings.by_case.remove(&case.id);
            self.staged.docket_dirty = true;
        }
    }

    pub(super) fn header_delivered(&mut self, block: u64) {
        let closes =
            |case: &Case| matches!(&case.owed, Owed::Header(header) if header.body.block == block);
        self.close_cases(closes, Outcome::Cleared, "the edge has delivered the block");
    }

    pub(super) fn take_reply(&mut self, id: Id, reply: Reply, signature: Signature) -> Result<()> {
        let case =
            self.docket.cases.iter().find(|case| case.id == id).map(|case| case.owed.clone());
        let (Some(Owed::Answer(request, serial)), Some(term)) = (case, self.terms.last()) else {
            return Ok(());
        };
        let digest = Exchange { request: &request, reply: &reply }.digest(&self.identity.scope);
        if term.edge.key.verify(&digest, &signature).is_err() {
            return Ok(());
        }
        let pinned = matches!(request.query, Query::Scan { pinned: true, .. });
        let answered =
            match reply.as_ref().map(|answer| answer.verify(&mut self.verifier, term, &request)) {
                Ok(Ok(proved)) => pinned || proved.checkpoint.serial >= serial,
                Ok(Err(_)) => {
                    return self
                        .try_evidence(Evidence::BadAnswer { request, reply, signature })
                        .map(drop);
                }
                Err(Refusal::UnknownFloor) => !self.is_delivered(request.floor)?,
                Err(refusal) => pinned && *refusal == Refusal::Unpinned,
            };
        if answered {
            for filer in
                self.hearings.by_case.get(&id).into_iter().flat_map(|hearing| &hearing.filers)
            {
                self.out.send(
                    filer.link,
                    &CloudToClient::Relayed(filer.id, Box::new(reply.clone()), signature),
                );
            }
            self.close_cases(|case| case.id == id, Outcome::Cleared, "the edge has answered");
        }
        Ok(())
    }

    pub(super) fn poll_cases(&mut self) {
        let Some(term) = self.open_term() else { return };
        let (number, rules, link) =
            (term.number, term.rules.clone(), self.edges.link_of(term.edge.key));
        self.watch_merges(rules.merge_ms.into());
        let mut lapsed = Vec::new();
        for case in &mut self.docket.cases {
            let hearing = self.hearings.by_case.entry(case.id).or_default();
            if let (Owed::Answer(request, _), Some(link)) = (&case.owed, link)
                && self.out.every(self.now, &mut hearing.repeat_at_ms, REPEAT_MS)
            {
                self.out.send(link, &CloudToEdge::Summons(case.id, request.clone()));
            }
            let since_ms = *hearing.since_ms.get_or_insert(self.now.monotonic_ms);
            if !case.overdue && self.out.is_due(self.now, since_ms + u64::from(rules.summons_ms)) {
                (case.overdue, self.staged.docket_dirty) = (true, true);
                lapsed.push((case.id, case.owed.failure()));
            }
        }
        let failure =
            self.docket.cases.iter().find(|case| case.overdue).map(|case| case.owed.failure());
        if std::mem::replace(&mut self.docket.suspended, failure.is_some()) != failure.is_some() {
            self.staged.docket_dirty = true;
            match failure {
                Some(reason) => self.publish(number, Outcome::Suspended, reason, None),
                None => {
                    self.publish(number, Outcome::Cleared, "the edge owes nothing any more", None)
                }
            };
        }
        lapsed.into_iter().for_each(|(id, reason)| self.rule_on(id, Outcome::Suspended, reason));
    }

    fn watch_merges(&mut self, patience_ms: u64) {
        let (merged, size) = (self.record.merged(), self.record.tip().size);
        self.close_cases(
            |case| matches!(case.owed, Owed::Merge(end) if end <= merged),
            Outcome::Cleared,
            "merged",
        );
        let awaited = self.hearings.unmerged.filter(|it| it.0 > merged);
        self.hearings.unmerged =
            awaited.or((size > merged).then_some((size, self.now.monotonic_ms)));
        if let Some((end, since_ms)) = self.hearings.unmerged
            && self.out.is_due(self.now, since_ms + patience_ms)
        {
            let _always_heard = self.summon(None, Owed::Merge(end));
        }
    }
}
