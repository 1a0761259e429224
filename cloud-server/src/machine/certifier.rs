//! Certifies the edge's headers, once the standby, if there is one, has attested to them.

use super::Cloud;
use crate::database::blob;
use crate::record::Entry;
use anyhow::{Context, Result};
use std::collections::VecDeque;
use wedge_protocol::block::{Header, Tip, log_leaf};
use wedge_protocol::checkpoint::BlockProof;
use wedge_protocol::handshake::DenialCode;
use wedge_protocol::list_tree;
use wedge_protocol::signing::{PublicKey, Signed, Verified};
use wedge_protocol::term::MAX_BACKLOG_BLOCKS;
use wedge_protocol::verdict::Evidence;
use wedge_server_kit::machine::Link;

/// The newest entries stay in memory, for the proofs that clients ask for most.
const RECENT: usize = 256;
/// A follower this close to the certified log is worth waiting for.
pub const CLOSE_BLOCKS: u64 = 64;

pub struct Certifier {
    /// Delivered, and waiting for the standby, each with when it came.
    pending: VecDeque<(Verified<Header>, u64)>,
    /// The end of the certified log. It includes what is only staged.
    recent: VecDeque<Entry>,
    /// The follower that certification waits for. The record names it once it holds everything.
    pub gate: Option<PublicKey>,
}

impl Certifier {
    pub fn new(gate: Option<PublicKey>) -> Self {
        Self { pending: VecDeque::new(), recent: VecDeque::new(), gate }
    }

    pub fn trim(&mut self) {
        self.recent.drain(..self.recent.len().saturating_sub(RECENT));
    }

    pub fn end_term(&mut self) {
        self.pending.clear();
        self.gate = None;
    }

    pub fn waiting(&self) -> usize {
        self.pending.len()
    }
}

impl Cloud {
    pub(super) fn entry(&self, block: u64) -> Result<Entry> {
        let first = self.record.tip().size - self.certifier.recent.len() as u64;
        match block.checked_sub(first) {
            Some(at) => self
                .certifier
                .recent
                .get(at as usize)
                .cloned()
                .context("the block is not certified"),
            None => self.database.entry(self.partition(), block),
        }
    }

    /// The header that is certified for `block`, or that waits for the standby, and its log.
    pub(super) fn delivered(&self, block: u64) -> Result<Option<(Signed<Header>, Tip)>> {
        let Some(at) = block.checked_sub(self.record.tip().size) else {
            return self
                .entry(block)
                .map(|entry| Some((entry.header, Tip::after(block, entry.digest))));
        };
        let pending = usize::try_from(at).ok().and_then(|at| self.certifier.pending.get(at));
        Ok(pending.map(|(header, _)| (header.signed().clone(), Tip::after(block, header.digest()))))
    }

    /// Whether the edge has delivered the log `tip`.
    pub(super) fn is_delivered(&self, tip: Tip) -> Result<bool> {
        Ok(tip.size == 0 || self.delivered(tip.size - 1)?.is_some_and(|it| it.1 == tip))
    }

    /// For those of `blocks` that the newest checkpoint certifies.
    pub(super) fn prove(&self, blocks: &[u64]) -> Result<Option<BlockProof>> {
        let Some(checkpoint) = self.newest.clone() else { return Ok(None) };
        let count = checkpoint.body.log.count;
        let mut indices: Vec<_> = blocks.iter().copied().filter(|block| *block < count).collect();
        indices.sort_unstable();
        indices.dedup();
        let mut subtree = |last, height| {
            self.entry(last)?.subtrees.get(height).copied().context("a subtree is missing")
        };
        let path = list_tree::prove_stored(count, &indices, &mut subtree)?;
        let blocks = indices
            .into_iter()
            .map(|block| Ok((block, self.entry(block)?.digest)))
            .collect::<Result<_>>()?;
        Ok(Some(BlockProof { checkpoint, blocks, path }))
    }

    pub(super) fn take_header(&mut self, link: Link, signed: Signed<Header>) -> Result<()> {
        let Some(term) = self.terms.last() else { return Ok(()) };
        let Ok(header) = self.verifier.promise(term, &signed) else {
            self.dismiss(link, DenialCode::Malformed, "the header is not a promise of this term");
            return Ok(());
        };
        let delivered = self.delivered(header.block)?.map(|it| it.0);
        let is_retry = delivered.is_some();
        if let Some(first) =
            delivered.or_else(|| self.pinned(header.block)).filter(|it| it.body != signed.body)
        {
            return self.try_evidence(Evidence::Conflict { first, second: signed }).map(drop);
        } else if is_retry {
            return Ok(());
        }
        let last = self.certifier.pending.back();
        let tip = last.map_or(self.record.tip(), |(last, _)| Tip::after(last.block, last.digest()));
        if header.parent() != tip {
            self.dismiss(link, DenialCode::Malformed, "the header does not follow the log");
        } else if tip.size - self.record.merged() >= 2 * MAX_BACKLOG_BLOCKS as u64 {
            self.dismiss(link, DenialCode::Unavailable, "too many blocks are unmerged");
        } else {
            self.header_delivered(header.block);
            self.certifier.pending.push_back((header, self.now.monotonic_ms));
        }
        Ok(())
    }

    pub(super) fn poll_certifier(&mut self) -> Result<()> {
        let Some(patience_ms) = self.open_term().map(|term| u64::from(term.rules.summons_ms))
        else {
            return Ok(());
        };
        let delivered = self.record.tip().size + self.certifier.pending.len() as u64;
        self.weigh_attestations(delivered)?;
        if let Some(gate) = self.certifier.gate {
            let silent_at_ms = self.certifier.pending.front().map(|oldest| oldest.1 + patience_ms);
            let stuck = self
                .certifier
                .pending
                .front()
                .is_some_and(|oldest| oldest.0.block >= self.edges.holds(gate));
            if !self.may_follow(gate)
                || (stuck && silent_at_ms.is_some_and(|at_ms| self.out.is_due(self.now, at_ms)))
            {
                self.drop_standby(gate);
            }
        } else {
            let close = self.record.tip().size.saturating_sub(CLOSE_BLOCKS);
            let gate = self.standby_candidates().find(|key| self.edges.has_attested(*key, close));
            self.certifier.gate = gate;
        }
        let allowed = self.certifier.gate.map_or(delivered, |gate| self.edges.holds(gate));
        if self.record.standby != self.certifier.gate && allowed >= self.record.tip().size {
            tracing::info!(standby = ?self.certifier.gate, "the standby has caught up");
            (self.record.standby, self.staged.dirty) = (self.certifier.gate, true);
        }
        while let Some((header, _)) = self.certifier.pending.pop_front_if(|it| it.0.block < allowed)
        {
            self.certify(header);
        }
        if let Some(oldest) = self.certifier.pending.front() {
            self.out.is_due(self.now, oldest.1 + patience_ms);
        }
        Ok(())
    }

    fn drop_standby(&mut self, key: PublicKey) {
        tracing::warn!(standby = %key, "dropping the standby");
        self.edges.rest(key, self.now);
        (self.certifier.gate, self.record.standby, self.staged.dirty) = (None, None, true);
    }

    fn certify(&mut self, header: Verified<Header>) {
        let (block, digest) = (header.block, header.digest());
        let entry = Entry {
            header: header.into_signed(),
            digest,
            subtrees: self.record.frontier.push(log_leaf(&digest)),
        };
        self.stage(
            "INSERT INTO blocks VALUES ($1, $2, $3)",
            vec![self.part(), block.into(), blob(&entry)],
        );
        self.certifier.recent.push_back(entry);
        (self.record.last, self.staged.checkpoint_due) = (digest, true);
    }
}
