//! Brings the log of a standby or successor in line with the certified one, and hands the cloud
//! what it needs to open the successor's term.

use super::Edge;
use super::merger::contents_bytes;
use anyhow::{Result, ensure};
use wedge_protocol::block::{Header, Tip};
use wedge_protocol::checkpoint::BlockProof;
use wedge_protocol::codec::Span;
use wedge_protocol::signing::Signed;
use wedge_protocol::term::{Loss, MAX_BACKLOG_BLOCKS};
use wedge_protocol::verdict::Dispute;
use wedge_protocol::wire::{Duty, EdgeToCloud, MAX_INHERITED_BLOCKS, MERGE_BYTES};

/// All of it belongs to one link to the cloud, and one duty.
#[derive(Default)]
pub struct Reconciler {
    /// The log does not contradict the certified one.
    agreed: bool,
    fetching: bool,
    /// Certified headers, checked, and yet to be compared.
    fetched: Vec<(Signed<Header>, Tip)>,
    attested: Option<Tip>,
    /// Where the last round of inherited blocks started.
    inherited_from: Option<u64>,
}

impl Reconciler {
    pub fn is_agreed(&self) -> bool {
        self.agreed
    }

    pub fn doubt(&mut self) {
        self.agreed = false;
    }
}

impl Edge {
    pub(super) fn poll_reconciler(&mut self) -> Result<()> {
        if self.appending || self.reconciler.fetching || !self.cloud.is_synced() {
            return Ok(());
        }
        let certified = match (&self.duty, &self.newest) {
            (Duty::Succeed { tip, .. }, _) => *tip,
            (Duty::Follow(_), Some(newest)) => newest.body.tip(),
            _ => return Ok(()),
        };
        self.compare_fetched()?;
        let own = self.log.tip();
        if own.size >= certified.size {
            self.reconciler.agreed = self.log.holds(certified)?;
        }
        if !self.reconciler.agreed && own.size > 0 {
            let end = own.size.min(certified.size);
            self.fetch_headers(Span {
                start: end.saturating_sub(BlockProof::MAX_BLOCKS as u64),
                end,
            });
            return Ok(());
        }
        self.reconciler.agreed = true;
        match self.duty.clone() {
            Duty::Succeed { tip, merged, lost } => self.succeed(tip, merged, &lost),
            _ => self.drop_ended_promises().and_then(|()| self.attest(certified.size)),
        }
    }

    /// Drops the blocks that an earlier term promised, and ended without.
    fn drop_ended_promises(&mut self) -> Result<()> {
        if let Some(term) = &self.term
            && self.reconciler.attested.is_none()
            && self.log.tip().size > term.first_block
            && self.log.header(term.first_block)?.body.term != term.number
        {
            self.log.truncate(term.first_block)?;
        }
        Ok(())
    }

    /// Each uncertified block is attested by itself. If the edge has sent the cloud a fork,
    /// certification then stops at the very block that the follower goes on to show the cloud.
    fn attest(&mut self, certified: u64) -> Result<()> {
        let tip = self.log.tip();
        let before = self.reconciler.attested.replace(tip);
        if before != Some(tip) {
            let first = before.map_or(0, |it| it.size).max(certified);
            for block in (first..tip.size.saturating_sub(1)).take(MAX_BACKLOG_BLOCKS) {
                let digest = self.log.entry(block)?.digest;
                self.tell_cloud(&EdgeToCloud::Attest(Tip::after(block, digest)));
            }
            self.tell_cloud(&EdgeToCloud::Attest(tip));
        }
        Ok(())
    }

    fn fetch_headers(&mut self, span: Span) {
        self.reconciler.fetching = true;
        self.tell_cloud(&EdgeToCloud::FetchHeaders(span));
    }

    pub(super) fn take_headers(
        &mut self,
        headers: Vec<Signed<Header>>,
        proof: &BlockProof,
    ) -> Result<()> {
        let scope = &self.identity.scope;
        let fetched: Vec<_> = headers
            .into_iter()
            .map(|it| {
                let tip = Tip::after(it.body.block, it.digest(scope));
                (it, tip)
            })
            .collect();
        ensure!(
            fetched.windows(2).all(|it| it[1].0.body.parent() == it[0].1),
            "its headers form no chain"
        );
        if let Some(last) = fetched.last() {
            proof.verify_tip(&mut self.verifier, last.1)?;
        }
        if std::mem::take(&mut self.reconciler.fetching) {
            self.reconciler.fetched = fetched;
        }
        Ok(())
    }

    /// Cuts the log at the first block that differs, or extends it by lost blocks' headers.
    fn compare_fetched(&mut self) -> Result<()> {
        for (header, tip) in std::mem::take(&mut self.reconciler.fetched) {
            let own = self.log.tip();
            if tip.size > own.size {
                let lost = matches!(&self.duty, Duty::Succeed { lost, .. } if Loss::covers(lost, own.size));
                if !lost
                    || header.body.parent() != own
                    || self.log.append(&[(&header, None)])?.is_err()
                {
                    break;
                }
            } else if self.log.holds(tip)? {
                self.reconciler.agreed = tip == own;
            } else {
                let contradicted = Dispute::Overdue(self.log.header(header.body.block)?);
                self.tell_cloud(&EdgeToCloud::Dispute(Box::new(contradicted)));
                self.drop_leader();
                self.reconciler.agreed = false;
                return self.log.truncate(header.body.block);
            }
        }
        Ok(())
    }

    fn succeed(&mut self, tip: Tip, merged: u64, lost: &[Loss]) -> Result<()> {
        let size = self.log.tip().size;
        if size < tip.size {
            if Loss::covers(lost, size) {
                self.fetch_headers(Span {
                    start: size,
                    end: tip.size.min(size + BlockProof::MAX_BLOCKS as u64),
                });
            } else {
                let last = tip.size - 1;
                self.complain(format!("cannot take over without blocks {size} to {last}: restore a newer backup, or declare them lost"));
            }
            return Ok(());
        }
        if size > tip.size {
            self.log.truncate(tip.size)?;
        }
        if let Err(error) = self.log.check_whole(lost) {
            self.complain(format!(
                "cannot take over: {error:#}. Restore another backup, or declare it lost"
            ));
            return Ok(());
        }
        self.attest(tip.size)?;
        if self.reconciler.inherited_from.replace(merged) == Some(merged) {
            return Ok(());
        }
        let (mut end, mut bytes) = (merged, 0);
        while end < tip.size.min(merged + MAX_INHERITED_BLOCKS) && bytes < MERGE_BYTES {
            if !Loss::covers(lost, end) {
                let Ok((block, _)) = self.log.read(end) else {
                    self.complain(format!("cannot take over: block {end} is damaged or missing"));
                    return Ok(());
                };
                bytes += contents_bytes(&block.outlines);
                self.tell_cloud(&EdgeToCloud::Contents(end, block.outlines));
            }
            end += 1;
        }
        self.tell_cloud(&EdgeToCloud::Inherit(end));
        Ok(())
    }

    /// A new declaration of loss can unblock a succession.
    pub(super) fn retry_succession(&mut self) {
        self.reconciler.inherited_from = None;
    }
}
