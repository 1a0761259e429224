//! Summonses: what the serving edge owes, and its suspension while it stays silent.

use crate::record::{Case, Docket, Owed};
use std::collections::BTreeMap;
use wedge_protocol::block::Header;
use wedge_protocol::request::Request;
use wedge_protocol::signing::{PublicKey, Signed};
use wedge_protocol::term::Rules;
use wedge_protocol::verdict::Outcome;
use wedge_protocol::wire::{CloudToEdge, Id};
use wedge_server_kit::machine::{Link, Now, Outbox};

/// Of each kind, so that a flood of one cannot crowd out another.
const MAX_CASES: usize = 64;
const MAX_FILERS: usize = 256;
const REPEAT_MS: u64 = 1000;

/// [`summon`](Self::summon) the edge for what it owes, [`close`](Self::close) what it delivers, and
/// [`poll`](Self::poll) while a term runs. Tell the filers of each [`Ruling`] that comes back. The
/// edge is suspended exactly while a case is overdue.
pub struct Summonses {
    cases: Vec<Case>,
    last_id: Id,
    suspended: bool,
    /// What is not stored of each case. After a restart, the edge gets its full time again.
    hearings: BTreeMap<Id, Hearing>,
    awaited_merge: Option<AwaitedMerge>,
}

#[derive(Default)]
struct Hearing {
    since_ms: Option<u64>,
    repeat_at_ms: u64,
    filers: Vec<Filer>,
}

#[derive(Clone, Copy)]
struct AwaitedMerge {
    /// The certified size when the wait began.
    end: u64,
    since_ms: u64,
}

/// The client that filed a dispute.
#[derive(Clone, Copy)]
pub struct Filer {
    pub link: Link,
    pub id: Id,
    pub key: PublicKey,
    /// Its certificate is neither expired nor revoked.
    pub may_read: bool,
}

/// What some filers are to be told.
pub struct Ruling {
    pub filers: Vec<Filer>,
    pub outcome: Outcome,
    pub reason: &'static str,
}

pub enum Summoned {
    Waiting,
    /// The edge owed this already, and its time has run out.
    Overdue(Ruling),
    TooMany,
}

/// What a poll found.
#[derive(Default)]
pub struct Lapses {
    /// The verdict to publish, if the edge has become suspended or ceased to be.
    pub verdict: Option<(Outcome, &'static str)>,
    pub rulings: Vec<Ruling>,
}

fn failure(owed: &Owed) -> &'static str {
    match owed {
        Owed::Header(_) => "the edge has not delivered a block that it promised",
        Owed::Answer { .. } => {
            "the edge has not given a fresh answer to a request, even when summoned"
        }
        Owed::Merge(_) => "the edge has not submitted certified blocks for merging",
    }
}

fn is_same(first: &Owed, second: &Owed) -> bool {
    match (first, second) {
        (Owed::Answer { request: a, .. }, Owed::Answer { request: b, .. }) => a == b,
        _ => first == second,
    }
}

impl Summonses {
    pub fn new(docket: &Docket) -> Self {
        Self {
            cases: docket.cases.clone(),
            last_id: docket.next_id,
            suspended: docket.suspended,
            hearings: BTreeMap::new(),
            awaited_merge: None,
        }
    }

    pub fn cases(&self) -> &[Case] {
        &self.cases
    }

    pub fn last_id(&self) -> Id {
        self.last_id
    }

    pub fn is_suspended(&self) -> bool {
        self.suspended
    }

    /// The promise for `block` that a client has shown, and the edge has not delivered.
    pub fn pinned(&self, block: u64) -> Option<&Signed<Header>> {
        self.cases.iter().find_map(|case| match &case.owed {
            Owed::Header(header) if header.body.block == block => Some(header),
            _ => None,
        })
    }

    /// The request that case `id` is about, and the lowest checkpoint serial that answers it.
    pub fn request(&self, id: Id) -> Option<(&Request, u64)> {
        match &self.cases.iter().find(|case| case.id == id)?.owed {
            Owed::Answer { request, serial } => Some((request, *serial)),
            _ => None,
        }
    }

    pub fn summon(&mut self, filer: Option<Filer>, owed: Owed) -> Summoned {
        let reason = failure(&owed);
        let (id, overdue) = match self.cases.iter().find(|case| is_same(&case.owed, &owed)) {
            Some(case) => (case.id, case.overdue),
            None => {
                let kind = std::mem::discriminant(&owed);
                let alike = self.cases.iter().filter(|it| std::mem::discriminant(&it.owed) == kind);
                if alike.count() >= MAX_CASES {
                    return Summoned::TooMany;
                }
                self.last_id = self.last_id.wrapping_add(1);
                self.cases.push(Case { id: self.last_id, owed, overdue: false });
                (self.last_id, false)
            }
        };
        let filers = &mut self.hearings.entry(id).or_default().filers;
        if filers.len() < MAX_FILERS {
            filers.extend(filer);
        }
        if !overdue {
            return Summoned::Waiting;
        }
        let filers = std::mem::take(filers);
        Summoned::Overdue(Ruling { filers, outcome: Outcome::Suspended, reason })
    }

    pub fn forget_filer(&mut self, link: Link) {
        for hearing in self.hearings.values_mut() {
            hearing.filers.retain(|filer| filer.link != link);
        }
    }

    pub fn close(
        &mut self,
        closes: impl Fn(&Case) -> bool,
        outcome: Outcome,
        reason: &'static str,
    ) -> Ruling {
        let mut filers = Vec::new();
        for case in self.cases.extract_if(.., |case| closes(case)) {
            if let Some(hearing) = self.hearings.remove(&case.id) {
                filers.extend(hearing.filers);
            }
        }
        Ruling { filers, outcome, reason }
    }

    pub fn header_delivered(&mut self, block: u64) -> Ruling {
        let closes = |case: &Case| matches!(&case.owed, Owed::Header(it) if it.body.block == block);
        self.close(closes, Outcome::Cleared, "the edge has delivered the block")
    }

    pub fn end_term(&mut self) -> Ruling {
        self.suspended = false;
        self.close(|_| true, Outcome::Dismissed, "the term is over")
    }

    /// Summons the edge for certified blocks that stay unmerged for the term's `merge_ms`.
    pub fn watch_merges<D>(
        &mut self,
        merged: u64,
        certified: u64,
        rules: &Rules,
        now: Now,
        out: &mut Outbox<D>,
    ) {
        let done = |case: &Case| matches!(case.owed, Owed::Merge(end) if end <= merged);
        self.close(done, Outcome::Cleared, "merged");
        self.awaited_merge.take_if(|awaited| awaited.end <= merged);
        if certified <= merged {
            return;
        }
        let fresh = AwaitedMerge { end: certified, since_ms: now.monotonic_ms };
        let awaited = *self.awaited_merge.get_or_insert(fresh);
        if out.is_due(now, awaited.since_ms + u64::from(rules.merge_ms)) {
            self.summon(None, Owed::Merge(awaited.end));
        }
    }

    /// Repeats each summons on the `edge`'s link, and lets those lapse whose time has run out.
    pub fn poll<D>(
        &mut self,
        edge: Option<Link>,
        rules: &Rules,
        now: Now,
        out: &mut Outbox<D>,
    ) -> Lapses {
        let mut lapses = Lapses::default();
        for case in &mut self.cases {
            let hearing = self.hearings.entry(case.id).or_default();
            if let (Owed::Answer { request, .. }, Some(link)) = (&case.owed, edge)
                && out.every(now, &mut hearing.repeat_at_ms, REPEAT_MS)
            {
                out.send(link, &CloudToEdge::Summons(case.id, request.clone()));
            }
            let since_ms = *hearing.since_ms.get_or_insert(now.monotonic_ms);
            if !case.overdue && out.is_due(now, since_ms + u64::from(rules.summons_ms)) {
                case.overdue = true;
                lapses.rulings.push(Ruling {
                    filers: std::mem::take(&mut hearing.filers),
                    outcome: Outcome::Suspended,
                    reason: failure(&case.owed),
                });
            }
        }
        let overdue = self.cases.iter().find(|case| case.overdue);
        if self.suspended != overdue.is_some() {
            self.suspended = overdue.is_some();
            lapses.verdict = Some(match overdue {
                Some(case) => (Outcome::Suspended, failure(&case.owed)),
                None => (Outcome::Cleared, "the edge owes nothing any more"),
            });
        }
        lapses
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::*;
    use super::*;
    use wedge_protocol::block::Tip;

    const FILER: Filer = Filer { link: Link(7), id: 1, key: PublicKey([0; 32]), may_read: true };

    fn owed(block: u64) -> Owed {
        Owed::Header(header(Tip { size: block, ..Tip::default() }, 0).into_signed())
    }

    fn poll(summonses: &mut Summonses, now_ms: u64) -> Lapses {
        summonses.poll(None, &Rules::default(), at(now_ms), &mut outbox())
    }

    #[test]
    fn the_edge_is_suspended_from_the_deadline_until_it_delivers() {
        let mut summonses = Summonses::new(&Docket::default());
        summonses.summon(Some(FILER), owed(0));
        poll(&mut summonses, 0);
        assert!(poll(&mut summonses, 4999).verdict.is_none());
        let lapses = poll(&mut summonses, 5000);
        assert!(matches!(lapses.verdict, Some((Outcome::Suspended, _))));
        assert_eq!(lapses.rulings[0].filers.len(), 1);
        assert!(matches!(summonses.summon(Some(FILER), owed(0)), Summoned::Overdue(_)));
        summonses.header_delivered(0);
        assert!(matches!(poll(&mut summonses, 5001).verdict, Some((Outcome::Cleared, _))));
    }

    #[test]
    fn a_flood_of_one_kind_leaves_room_for_another() {
        let mut summonses = Summonses::new(&Docket::default());
        let heard = |owed: &Owed| matches!(summonses.summon(None, owed.clone()), Summoned::Waiting);
        let flood = (0..100).map(owed).chain([Owed::Merge(1)]);
        assert_eq!(flood.filter(heard).count(), MAX_CASES + 1);
    }
}
