//! Every header that the client has relied on, until it is checked against what was certified.

use super::writes::Order;
use super::{Client, Peer};
use crate::error::{Code, Error};
use crate::event::{Event, Ticket};
use crate::sorted::Sorted;
use wedge_protocol::block::Header;
use wedge_protocol::checkpoint::BlockProof;
use wedge_protocol::codec::encode;
use wedge_protocol::fault::{Checked, Fault};
use wedge_protocol::signing::Verified;
use wedge_protocol::term::{MAX_BACKLOG_BLOCKS, TermNumber};
use wedge_protocol::verdict::{Dispute, Evidence};
use wedge_protocol::wire::{ClientToCloud, ClientToEdge};

/// The edge has this long to bring a block proof before the cloud is asked, and asked again.
const ASK_CLOUD_MS: u64 = 750;
/// An honest edge's backlog fits several times.
const MAX_HEADERS: usize = 8 * MAX_BACKLOG_BLOCKS;

#[derive(Default)]
pub struct Relied {
    headers: Sorted<(u64, TermNumber), Reliance>,
    /// The first block of the request that the edge holds.
    asked_edge: Option<u64>,
    asked_cloud_at_ms: Option<u64>,
    last_ticket: Ticket,
}

struct Reliance {
    header: Verified<Header>,
    /// When its time to be certified began, unless a dispute about it is open.
    since_ms: Option<u64>,
    writes: Vec<Order>,
    ticket: Option<Ticket>,
}

impl Relied {
    pub fn is_empty(&self) -> bool {
        self.headers.is_empty()
    }

    /// Whether checking these headers' signatures again would be felt.
    pub fn is_backlogged(&self) -> bool {
        self.headers.len() > 32
    }

    pub fn is_full(&self) -> bool {
        self.headers.len() >= MAX_HEADERS
    }

    pub fn has_write(&self, order: Order) -> bool {
        self.headers.values().any(|reliance| reliance.writes.contains(&order))
    }

    pub fn link_lost(&mut self) {
        self.asked_edge = None;
    }

    pub fn check_with_cloud(&mut self) {
        self.asked_cloud_at_ms = None;
    }

    /// A dispute about this header has ended without a conviction or a suspension.
    pub fn wait_again(&mut self, header: &Header, now_ms: u64) {
        self.headers.modify(&(header.block, header.term), |it| it.since_ms = Some(now_ms));
    }

    /// For a header that is relied on.
    pub fn ticket(&mut self, header: &Header) -> Option<Ticket> {
        let reliance = self.headers.get_mut(&(header.block, header.term))?;
        self.last_ticket += 1;
        Some(*reliance.ticket.get_or_insert(self.last_ticket))
    }

    fn first_blocks(&self) -> Vec<u64> {
        let mut blocks: Vec<_> =
            self.headers.keys().take(BlockProof::MAX_BLOCKS).map(|key| key.0).collect();
        blocks.dedup();
        blocks
    }
}

impl Client {
    /// Fails, and reports the lie, if the client holds another header for that block.
    pub(super) fn rely(
        &mut self,
        header: &Verified<Header>,
        write: Option<Order>,
    ) -> Result<(), Error> {
        let new = || Reliance {
            header: header.clone(),
            since_ms: Some(self.clock.awake_ms),
            writes: Vec::new(),
            ticket: None,
        };
        let reliance = self.relied.headers.get_or_insert_with((header.block, header.term), new);
        reliance.writes.extend(write.filter(|order| !reliance.writes.contains(order)));
        if reliance.header.digest() == header.digest() {
            return Ok(());
        }
        let evidence = Evidence::Conflict {
            first: reliance.header.signed().clone(),
            second: header.signed().clone(),
        };
        Err(self.report_lie("it signed two versions of one block", evidence))
    }

    pub(super) fn ask_for_proofs(&mut self) {
        let Some((first, _)) = self.relied.headers.keys().next().filter(|_| self.edge.is_up())
        else {
            return;
        };
        if self.relied.asked_edge.is_none_or(|asked| first < asked) {
            self.relied.asked_edge = Some(first);
            self.send(Peer::Edge, &ClientToEdge::Prove(self.relied.first_blocks()));
        }
    }

    pub(super) fn take_proof(&mut self, proof: &BlockProof, from: Peer) -> Checked<()> {
        let checkpoint = proof.verify(&mut self.verifier)?;
        self.take_checkpoint(checkpoint);
        if from == Peer::Edge {
            let asked = self.relied.asked_edge.take();
            if proof.blocks.is_empty() && asked.is_some() {
                return Err(Fault::Invalid("a block proof is for no block"));
            }
        }
        for &(block, digest) in &proof.blocks {
            while let Some(reliance) =
                self.relied.headers.take_from(&(block, TermNumber(0)), |key| key.0 == block)
            {
                if reliance.header.digest() == digest {
                    reliance.writes.iter().for_each(|order| self.finish_write(*order, proof));
                    let settled = |ticket| Event::Settled {
                        ticket,
                        proof: Some(encode(proof).into()),
                        error: None,
                    };
                    reliance.ticket.into_iter().for_each(|ticket| self.emit(settled(ticket)));
                } else {
                    self.file(
                        Dispute::Overdue(reliance.header.signed().clone()),
                        Some("the certified block is not the one that the edge promised"),
                    );
                    self.give_up(
                        reliance,
                        Error::new(
                            Code::BadProof,
                            "the cloud certified another version of the block",
                        ),
                    );
                }
            }
        }
        // What the cloud has not certified by now, it will not while this lasts.
        if from == Peer::Cloud && self.is_stalled() && proof.blocks.len() < BlockProof::MAX_BLOCKS {
            self.report_stalled();
        }
        Ok(())
    }

    fn give_up(&mut self, reliance: Reliance, error: Error) {
        if let Some(ticket) = reliance.ticket {
            self.emit(Event::Settled { ticket, proof: None, error: Some(error) });
        }
    }

    fn report_stalled(&mut self) {
        let tickets: Vec<_> =
            self.relied.headers.values().filter_map(|reliance| reliance.ticket).collect();
        tickets
            .into_iter()
            .for_each(|ticket| self.emit(Event::Settled { ticket, proof: None, error: None }));
        self.report_stalled_writes();
    }

    /// Drops the promises that their term ended without.
    pub(super) fn end_relied_term(&mut self) {
        let first_block = self.term.as_ref().map_or(0, |term| term.first_block);
        self.relied.headers.values_mut().for_each(|reliance| reliance.writes.clear());
        while let Some(reliance) =
            self.relied.headers.take_from(&(first_block, TermNumber(0)), |_| true)
        {
            self.give_up(
                reliance,
                Error::new(Code::Lost, "the edge's term ended before the block was certified"),
            );
        }
    }

    pub(super) fn sweep_relied(&mut self) {
        let now_ms = self.now_ms();
        if !self.cloud.is_up() || (self.relied.is_empty() && self.writes.is_empty()) {
            return;
        }
        let oldest = self.relied.headers.values().next();
        let waited_ms = oldest
            .map_or(0, |oldest| oldest.since_ms.map_or(u64::MAX, |since_ms| now_ms - since_ms));
        let may_ask =
            self.relied.asked_cloud_at_ms.is_none_or(|at_ms| now_ms >= at_ms + ASK_CLOUD_MS);
        if may_ask && (waited_ms >= ASK_CLOUD_MS.min(self.patience_ms / 2) || self.is_stalled()) {
            self.relied.asked_cloud_at_ms = Some(now_ms);
            self.send(Peer::Cloud, &ClientToCloud::Prove(self.relied.first_blocks()));
        }
        // The time while the cloud was away does not count against the edge.
        let oldest = self.relied.headers.values_mut().next();
        if let Some(oldest) = oldest
            && oldest.since_ms.is_some_and(|since_ms| {
                now_ms >= since_ms.max(self.cloud.since_ms) + self.patience_ms
            })
        {
            oldest.since_ms = None;
            let header = oldest.header.signed().clone();
            self.file(Dispute::Overdue(header), None);
        }
    }
}
