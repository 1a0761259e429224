//! Every header that the client has relied on, until it is checked against what was certified.

use super::disputes::Lie;
use super::outbox::Order;
use super::output::{Outputs, Peer};
use crate::error::{Code, Error};
use crate::event::{Event, Ticket};
use crate::sorted::Sorted;
use wedge_protocol::block::Header;
use wedge_protocol::checkpoint::BlockProof;
use wedge_protocol::codec::encode;
use wedge_protocol::fault::{Checked, Fault};
use wedge_protocol::hash::Digest;
use wedge_protocol::signing::{Signed, Verified};
use wedge_protocol::term::{MAX_BACKLOG_BLOCKS, TermNumber};
use wedge_protocol::verdict::{Dispute, Evidence};
use wedge_protocol::wire::{ClientToCloud, ClientToEdge};

/// While the app waits for none, proofs are asked for this far apart, so that a stream of blocks
/// shares each one.
const PROOF_PAUSE_MS: u64 = 300;
/// The edge has this long to bring a block proof before the cloud is asked, and asked again.
const ASK_CLOUD_MS: u64 = 750;
/// While the cloud's own answers are this far behind, a late proof may only be queued on the link.
/// A dispute waits for them, for `QUEUED_MS` at most.
const ANSWERS_BEHIND: u32 = 2;
const QUEUED_MS: u64 = 10_000;
/// An honest edge's backlog fits several times.
const MAX_HEADERS: usize = 8 * MAX_BACKLOG_BLOCKS;
/// Checking the signatures of more headers than this again would be felt.
const FEW_HEADERS: usize = 32;

/// [`rely`](Self::rely) on each uncertified header behind a result. Let it ask the peers that are
/// up for proofs, and [`settle`](Self::settle) each block of each verified proof.
///
/// A header leaves only when its block is certified, as it or as another, or when its term ends
/// without it. So no Phase I result goes unchecked.
pub struct Relied {
    patience_ms: u64,
    headers: Sorted<Place, Reliance>,
    /// The first block of the request that the edge holds.
    asked_edge: Option<u64>,
    edge_paused_until_ms: u64,
    /// The app waits for the blocks up to this one.
    awaited: Option<u64>,
    asked_cloud_at_ms: Option<u64>,
    /// How many requests the cloud has not answered.
    asked_cloud: u32,
    last_ticket: Ticket,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    block: u64,
    term: TermNumber,
}

impl Place {
    fn of(header: &Header) -> Self {
        Self { block: header.block, term: header.term }
    }

    fn first_of(block: u64) -> Self {
        Self { block, term: TermNumber::default() }
    }
}

struct Reliance {
    header: Verified<Header>,
    /// When its time to be certified began, unless a dispute about it is open.
    since_ms: Option<u64>,
    writes: Vec<Order>,
    ticket: Option<Ticket>,
}

/// What became of a header. It has a ticket if a read's result depends on it.
pub enum Settled {
    Certified {
        writes: Vec<Order>,
        ticket: Option<Ticket>,
    },
    /// The cloud certified another version of the block.
    Contradicted {
        header: Signed<Header>,
        ticket: Option<Ticket>,
    },
}

pub fn tell_certified(ticket: Option<Ticket>, proof: &BlockProof, out: &mut Outputs) {
    if let Some(ticket) = ticket {
        out.emit(Event::Settled { ticket, proof: Some(encode(proof).into()), error: None });
    }
}

pub fn tell_contradicted(ticket: Option<Ticket>, out: &mut Outputs) {
    tell_failed(ticket, Code::BadProof, "the cloud certified another version of the block", out);
}

fn tell_failed(ticket: Option<Ticket>, code: Code, cause: &str, out: &mut Outputs) {
    if let Some(ticket) = ticket {
        out.emit(Event::Settled { ticket, proof: None, error: Some(Error::new(code, cause)) });
    }
}

impl Relied {
    pub fn new(patience_ms: u64) -> Self {
        Self {
            patience_ms,
            headers: Sorted::default(),
            asked_edge: None,
            edge_paused_until_ms: 0,
            awaited: None,
            asked_cloud_at_ms: None,
            asked_cloud: 0,
            last_ticket: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.headers.is_empty()
    }

    pub fn is_backlogged(&self) -> bool {
        self.headers.len() > FEW_HEADERS
    }

    pub fn is_full(&self) -> bool {
        self.headers.len() >= MAX_HEADERS
    }

    pub fn has_write(&self, order: Order) -> bool {
        self.headers.values().any(|reliance| reliance.writes.contains(&order))
    }

    /// Fails if the client holds another header for that block.
    pub fn rely(
        &mut self,
        header: &Verified<Header>,
        write: Option<Order>,
        now_ms: u64,
    ) -> Result<(), Lie> {
        let reliance = self.headers.get_or_insert_with(Place::of(header), || Reliance {
            header: header.clone(),
            since_ms: Some(now_ms),
            writes: Vec::new(),
            ticket: None,
        });
        if let Some(order) = write
            && !reliance.writes.contains(&order)
        {
            reliance.writes.push(order);
        }
        if reliance.header.digest() == header.digest() {
            return Ok(());
        }
        let (first, second) = (reliance.header.signed().clone(), header.signed().clone());
        Err(Lie::new("it signed two versions of one block", Evidence::Conflict { first, second }))
    }

    /// For a header that is relied on.
    pub fn ticket(&mut self, header: &Header) -> Option<Ticket> {
        let reliance = self.headers.get_mut(&Place::of(header))?;
        self.last_ticket += 1;
        Some(*reliance.ticket.get_or_insert(self.last_ticket))
    }

    fn first_blocks(&self) -> Vec<u64> {
        let mut blocks: Vec<_> =
            self.headers.keys().take(BlockProof::MAX_BLOCKS).map(|place| place.block).collect();
        blocks.dedup();
        blocks
    }

    /// The app waits for a header that is relied on now.
    pub fn hurry(&mut self) {
        self.awaited = self.headers.keys().last().map(|place| place.block);
    }

    pub fn ask_edge(&mut self, now_ms: u64, out: &mut Outputs) {
        let Some(first) = self.headers.keys().next() else { return };
        let is_urgent = self.awaited >= Some(first.block) || self.is_backlogged();
        let is_due = is_urgent || now_ms >= self.edge_paused_until_ms;
        if is_due && self.asked_edge.is_none_or(|asked| first.block < asked) {
            self.asked_edge = Some(first.block);
            self.edge_paused_until_ms = now_ms + PROOF_PAUSE_MS.min(self.patience_ms / 8);
            out.send(Peer::Edge, &ClientToEdge::Prove(self.first_blocks()));
        }
    }

    pub fn edge_answered(&mut self, proof: &BlockProof) -> Checked<()> {
        if self.asked_edge.take().is_some() && proof.blocks.is_empty() {
            return Err(Fault::Invalid("a block proof is for no block"));
        }
        Ok(())
    }

    /// The link to the edge is lost.
    pub fn link_lost(&mut self) {
        self.asked_edge = None;
    }

    /// Asks if the edge is slow to bring a proof, or is stalled and will bring none.
    pub fn ask_cloud(&mut self, now_ms: u64, is_stalled: bool, out: &mut Outputs) {
        let edge_has_ms = ASK_CLOUD_MS.min(self.patience_ms / 2);
        let is_slow = match self.headers.values().next() {
            Some(oldest) => oldest.since_ms.is_none_or(|since_ms| now_ms - since_ms >= edge_has_ms),
            None => edge_has_ms == 0,
        };
        let may_ask = self.asked_cloud_at_ms.is_none_or(|at_ms| now_ms >= at_ms + ASK_CLOUD_MS);
        if may_ask && (is_slow || is_stalled) {
            self.asked_cloud_at_ms = Some(now_ms);
            self.asked_cloud += 1;
            out.send(Peer::Cloud, &ClientToCloud::Prove(self.first_blocks()));
        }
    }

    pub fn cloud_answered(&mut self) {
        self.asked_cloud = self.asked_cloud.saturating_sub(1);
    }

    pub fn cloud_lost(&mut self) {
        self.asked_cloud = 0;
    }

    /// Lets the next [`ask_cloud`](Self::ask_cloud) go out however soon it comes.
    pub fn check_with_cloud(&mut self) {
        self.asked_cloud_at_ms = None;
    }

    /// Takes out one header of a block that was certified as `digest`. There is one for each term.
    pub fn settle(&mut self, block: u64, digest: Digest) -> Option<Settled> {
        let Reliance { header, writes, ticket, .. } =
            self.headers.take_from(&Place::first_of(block), |place| place.block == block)?;
        Some(if header.digest() == digest {
            Settled::Certified { writes, ticket }
        } else {
            Settled::Contradicted { header: header.into_signed(), ticket }
        })
    }

    /// The dispute about the oldest header, once it is late. The time while the cloud was away does
    /// not count against the edge.
    pub fn take_overdue(&mut self, now_ms: u64, cloud_up_since_ms: u64) -> Option<Dispute> {
        let oldest = self.headers.values_mut().next()?;
        let queued_ms = if self.asked_cloud >= ANSWERS_BEHIND { QUEUED_MS } else { 0 };
        if now_ms < oldest.since_ms?.max(cloud_up_since_ms) + self.patience_ms + queued_ms {
            return None;
        }
        oldest.since_ms = None;
        Some(Dispute::Overdue(oldest.header.signed().clone()))
    }

    /// A dispute about this header has ended without a conviction or a suspension.
    pub fn wait_again(&mut self, header: &Header, now_ms: u64) {
        self.headers.modify(&Place::of(header), |reliance| reliance.since_ms = Some(now_ms));
    }

    pub fn report_stalled(&self, out: &mut Outputs) {
        for ticket in self.headers.values().filter_map(|reliance| reliance.ticket) {
            out.emit(Event::Settled { ticket, proof: None, error: None });
        }
    }

    /// Drops the promises that their term ended without. The next term starts at `first_block`.
    pub fn end_term(&mut self, first_block: u64, out: &mut Outputs) {
        for reliance in self.headers.values_mut() {
            reliance.writes.clear();
        }
        while let Some(reliance) = self.headers.take_from(&Place::first_of(first_block), |_| true) {
            let cause = "the edge's term ended before the block was certified";
            tell_failed(reliance.ticket, Code::Lost, cause, out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::fixture::{Block, PATIENCE_MS, events, sent, write};

    fn header(block: u64, version: u64) -> Verified<Header> {
        Block::of(block, write(version)).header
    }

    /// Each block holds the write whose order is its number.
    fn relying_on(blocks: &[u64]) -> Relied {
        let mut relied = Relied::new(PATIENCE_MS);
        assert!(
            blocks.iter().all(|block| relied.rely(&header(*block, 0), Some(*block), 0).is_ok())
        );
        relied
    }

    #[test]
    fn a_second_version_of_a_block_is_a_lie() {
        let mut relied = relying_on(&[1]);
        assert!(relied.rely(&header(1, 0), None, 0).is_ok());
        assert!(relied.rely(&header(1, 1), None, 0).is_err());
    }

    #[test]
    fn each_header_is_compared_with_the_certified_one() {
        let mut relied = relying_on(&[1, 2]);
        assert!(relied.settle(0, header(0, 0).digest()).is_none());
        let kept = relied.settle(1, header(1, 0).digest());
        assert!(matches!(kept, Some(Settled::Certified { writes, .. }) if writes == [1]));
        assert!(matches!(
            relied.settle(2, header(2, 1).digest()),
            Some(Settled::Contradicted { .. })
        ));
        assert!(relied.is_empty());
    }

    #[test]
    fn asks_the_edge_once_and_the_cloud_when_the_edge_is_slow() {
        let (mut relied, mut out) = (relying_on(&[2, 1]), Outputs::default());
        relied.ask_edge(0, &mut out);
        relied.ask_edge(PROOF_PAUSE_MS, &mut out);
        relied.ask_cloud(ASK_CLOUD_MS - 1, false, &mut out);
        assert!(matches!(&sent(&mut out)[..], [ClientToEdge::Prove(blocks)] if blocks == &[1, 2]));
        relied.ask_cloud(ASK_CLOUD_MS, false, &mut out);
        relied.ask_cloud(ASK_CLOUD_MS + 1, false, &mut out);
        assert!(matches!(&sent(&mut out)[..], [ClientToCloud::Prove(blocks)] if blocks == &[1, 2]));
    }

    #[test]
    fn a_stream_of_blocks_shares_its_proofs_unless_the_app_waits() {
        let (mut relied, mut out) = (relying_on(&[1]), Outputs::default());
        let mut asks_at = |relied: &mut Relied, now_ms| {
            relied.link_lost();
            relied.ask_edge(now_ms, &mut out);
            !sent::<ClientToEdge>(&mut out).is_empty()
        };
        assert!(asks_at(&mut relied, 0));
        assert!(!asks_at(&mut relied, 1));
        relied.hurry();
        assert!(relied.rely(&header(2, 0), None, 1).is_ok());
        assert!(asks_at(&mut relied, 1));
        assert!(relied.settle(1, header(1, 0).digest()).is_some());
        assert!(!asks_at(&mut relied, 2));
        assert!(asks_at(&mut relied, 1 + PROOF_PAUSE_MS));
    }

    #[test]
    fn a_late_header_is_disputed_once_and_not_for_the_clouds_absence() {
        let mut relied = relying_on(&[1]);
        assert!(relied.take_overdue(PATIENCE_MS, 1).is_none());
        assert!(relied.take_overdue(PATIENCE_MS, 0).is_some());
        assert!(relied.take_overdue(2 * PATIENCE_MS, 0).is_none());
        relied.wait_again(&header(1, 0), PATIENCE_MS);
        assert!(relied.take_overdue(2 * PATIENCE_MS, 0).is_some());
    }

    #[test]
    fn a_dispute_waits_while_the_clouds_answers_are_queued_too() {
        let mut relied = relying_on(&[1]);
        for asked in 1..=2 {
            relied.ask_cloud(asked * ASK_CLOUD_MS, false, &mut Outputs::default());
        }
        assert!(relied.take_overdue(PATIENCE_MS, 0).is_none());
        relied.cloud_answered();
        assert!(relied.take_overdue(PATIENCE_MS, 0).is_some());
    }

    #[test]
    fn a_new_term_loses_only_the_blocks_that_it_did_not_inherit() {
        let (mut relied, mut out) = (relying_on(&[1, 2]), Outputs::default());
        let [_, lost] = [1, 2].map(|block| relied.ticket(&header(block, 0)).unwrap());
        relied.end_term(2, &mut out);
        assert!(
            matches!(events(&mut out)[..], [Event::Settled { ticket, error: Some(_), .. }] if ticket == lost)
        );
        assert!(!relied.is_empty() && !relied.has_write(1));
    }
}
