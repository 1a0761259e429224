//! Has each block audited before it is certified, so that Phase II is final.

use crate::audit::{AuditJob, Audited, Finding, Findings, Memory, Submitted};
use crate::record::Certify;
use crate::store::{Change, PageSize};
use std::collections::VecDeque;
use wedge_protocol::block::Header;
use wedge_protocol::checkpoint::{Auditing, Checkpoint};
use wedge_protocol::handshake::{Denial, DenialCode};
use wedge_protocol::signing::{CloudKeyId, Scope, Signed};
use wedge_protocol::term::Loss;
use wedge_protocol::verdict::Evidence;
use wedge_protocol::write::Outline;

/// Of the outlines of all unmerged blocks. An honest edge refuses writes at two thirds of it.
const MAX_UNMERGED_BYTES: usize = 96 << 20;

/// [`take`](Self::take) the outlines of each delivered header, run each
/// [`next_job`](Self::next_job), and give its findings to [`finish`](Self::finish). Certify only
/// what it has [`passed`](Self::passed), and store what it gives for each block so
/// [`certified`](Self::certified).
///
/// Blocks pass in order. After a gap none passes in that term, but the audit goes on: the missing
/// write may still come, and the pair then convicts.
pub struct Auditor {
    certify: Certify,
    /// The first block that is not certified.
    first: u64,
    /// The blocks from `first` on.
    passed: VecDeque<Audited>,
    has_gap: bool,
    /// The first block that has no finding.
    unaudited: u64,
    /// The first block whose outlines have not come.
    wanted: u64,
    /// The last blocks before `wanted`, which no job has taken yet.
    waiting: Vec<Submitted>,
    /// `None` while a job has it.
    memory: Option<Box<Memory>>,
    /// Tells a job that its term has ended since.
    epoch: u64,
    /// Of each unmerged block whose outlines have come.
    sizes: VecDeque<PageSize>,
    unmerged_bytes: usize,
}

pub enum Objection {
    Lie(Box<Evidence>),
    WrongContents,
}

impl Auditor {
    pub fn new(certify: Certify, certified: u64, pages: Vec<PageSize>, scope: &Scope) -> Self {
        Self {
            certify,
            first: certified,
            passed: VecDeque::new(),
            has_gap: false,
            unaudited: certified,
            wanted: certified,
            waiting: Vec::new(),
            memory: Some(Box::new(Memory::new(scope))),
            epoch: 0,
            unmerged_bytes: pages.iter().map(|page| page.bytes).sum(),
            sizes: pages.into(),
        }
    }

    pub fn certify(&self) -> Certify {
        self.certify
    }

    /// What the cloud signs of it, if the partition audits.
    pub fn statement(&self) -> Option<Auditing> {
        let Certify::Audit { from_block } = self.certify else { return None };
        Some(Auditing { signer: CloudKeyId::PINNED, from_block })
    }

    pub fn audits(&self) -> bool {
        self.statement().is_some()
    }

    /// Audits from here on. Every `certified` block must be merged.
    pub fn begin(&mut self, certified: u64, scope: &Scope) {
        tracing::info!(from_block = certified, "auditing before certifying, from now on");
        *self = Self::new(Certify::Audit { from_block: certified }, certified, Vec::new(), scope);
    }

    pub fn wanted(&self) -> u64 {
        self.wanted
    }

    /// The first block that may not be certified. `None` if the partition does not audit.
    pub fn passed(&self) -> Option<u64> {
        self.audits().then_some(self.first + self.passed.len() as u64)
    }

    /// Whether the block after those that have passed waits for the cloud, and not for the edge.
    pub fn is_at_work(&self) -> bool {
        !self.has_gap && self.unaudited < self.wanted
    }

    /// `header` is the one that was delivered for `block`.
    pub fn take(
        &mut self,
        block: u64,
        header: Option<&Signed<Header>>,
        writes: Vec<Outline>,
        bytes: usize,
    ) -> Result<(), Denial> {
        if block < self.wanted {
            return Ok(());
        }
        let Some(header) = header.filter(|_| block == self.wanted) else {
            return Err(Denial::new(DenialCode::Malformed, "the outlines are out of order"));
        };
        if self.unmerged_bytes >= MAX_UNMERGED_BYTES {
            return Err(Denial::new(DenialCode::Unavailable, "too many outlines are unmerged"));
        }
        self.waiting.push(Submitted { header: header.clone(), writes });
        self.sizes.push_back(PageSize { block, bytes });
        self.unmerged_bytes += bytes;
        self.wanted += 1;
        Ok(())
    }

    /// With the epoch to hand to [`finish`](Self::finish).
    pub fn next_job(
        &mut self,
        checkpoint: Option<&Signed<Checkpoint>>,
        lost: &[Loss],
    ) -> Option<(AuditJob, u64)> {
        let audited_from = self.statement()?.from_block;
        let memory = self.memory.take_if(|_| !self.waiting.is_empty())?;
        let blocks = std::mem::take(&mut self.waiting);
        let (checkpoint, lost) = (checkpoint.cloned(), lost.to_vec());
        Some((AuditJob { blocks, memory, checkpoint, lost, audited_from }, self.epoch))
    }

    pub fn finish(&mut self, epoch: u64, findings: Findings) -> Option<Objection> {
        if epoch != self.epoch {
            return None;
        }
        self.memory = Some(findings.memory);
        for finding in findings.findings {
            match finding {
                Finding::Passed(audited) if !self.has_gap => self.passed.push_back(audited),
                Finding::Passed(_) => {}
                Finding::Gap => {
                    tracing::warn!(block = self.unaudited, "a block skips a session's write");
                    self.has_gap = true;
                }
                Finding::Lie(evidence) => {
                    self.has_gap = true;
                    self.want_again(self.unaudited);
                    return Some(Objection::Lie(evidence));
                }
                Finding::WrongContents => {
                    self.want_again(self.unaudited);
                    return Some(Objection::WrongContents);
                }
            }
            self.unaudited += 1;
        }
        None
    }

    fn want_again(&mut self, block: u64) {
        self.wanted = block;
        self.waiting.clear();
        while let Some(size) = self.sizes.pop_back_if(|size| size.block >= block) {
            self.unmerged_bytes -= size.bytes;
        }
    }

    /// What to store with the header of the next block that is certified.
    pub fn certified(&mut self) -> Vec<Change> {
        let Some(audited) = self.passed.pop_front() else { return Vec::new() };
        let (leaves, last_writes) = audited.into_parts();
        let page = Change::Page { block: self.first, leaves };
        self.first += 1;
        std::iter::once(page).chain(last_writes.into_iter().map(Change::LastWrite)).collect()
    }

    /// The blocks before `end` are merged.
    pub fn merged(&mut self, end: u64) {
        while let Some(size) = self.sizes.pop_front_if(|size| size.block < end) {
            self.unmerged_bytes -= size.bytes;
        }
    }

    /// Forgets the blocks that the term ended without.
    pub fn end_term(&mut self, scope: &Scope) {
        self.want_again(self.first);
        self.unaudited = self.first;
        self.passed.clear();
        self.has_gap = false;
        self.memory = Some(Box::new(Memory::new(scope)));
        self.epoch += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::*;
    use super::*;
    use wedge_protocol::block::Tip;
    use wedge_protocol::judge::judge;

    /// Audits one block for each list of sequence numbers. Gives how many passed, and the lie.
    fn audit(from_block: u64, blocks: &[&[u64]]) -> (u64, Option<&'static str>) {
        let scope = party(CLOUD).scope;
        let mut auditor = Auditor::new(Certify::Audit { from_block }, from_block, vec![], &scope);
        let mut tip = Tip { size: from_block, ..Tip::default() };
        let mut lie = None;
        for sequences in blocks {
            let writes: Vec<_> = sequences.iter().map(|sequence| add(*sequence)).collect();
            let header = party(EDGE).sign(Header::seal(term().number, tip, &writes).0);
            auditor.take(tip.size, Some(header.signed()), writes, 0).unwrap();
            tip = Tip::after(tip.size, header.digest());
            let (job, epoch) = auditor.next_job(None, &[]).unwrap();
            assert!(auditor.is_at_work() || auditor.has_gap);
            if let Some(Objection::Lie(evidence)) =
                auditor.finish(epoch, job.run(&store()).unwrap())
            {
                lie = Some(judge(&mut verifier(), &term(), &evidence).unwrap());
                break;
            }
        }
        (auditor.passed().unwrap() - from_block, lie)
    }

    const OUT_OF_ORDER: Option<&str> =
        Some("the edge put a write in the log again, or out of order");

    #[test]
    fn only_blocks_whose_sequences_rise_without_gaps_pass() {
        assert_eq!(audit(0, &[&[0, 1], &[2]]), (2, None));
        assert_eq!(audit(0, &[&[1]]), (0, None));
        assert_eq!(audit(0, &[&[0], &[2], &[3]]), (1, None));
        assert_eq!(audit(0, &[&[0], &[0]]), (1, OUT_OF_ORDER));
    }

    #[test]
    fn a_pair_out_of_order_convicts_and_neither_block_passes() {
        assert_eq!(audit(0, &[&[0], &[2], &[1]]), (1, OUT_OF_ORDER));
        assert_eq!(audit(0, &[&[1, 0]]), (0, OUT_OF_ORDER));
    }

    #[test]
    fn earlier_unaudited_blocks_excuse_one_gap_in_a_session() {
        assert_eq!(audit(5, &[&[7], &[8], &[10]]), (2, None));
    }

    #[test]
    fn wrong_contents_are_wanted_again() {
        let scope = party(CLOUD).scope;
        let mut auditor = Auditor::new(Certify::Audit { from_block: 0 }, 0, vec![], &scope);
        let header = header(Tip::default(), 0).into_signed();
        assert!(auditor.take(1, Some(&header), vec![], 0).is_err());
        auditor.take(0, Some(&header), vec![add(0)], 0).unwrap();
        let (job, epoch) = auditor.next_job(None, &[]).unwrap();
        let objection = auditor.finish(epoch, job.run(&store()).unwrap());
        assert!(matches!(objection, Some(Objection::WrongContents)));
        assert_eq!((auditor.wanted(), auditor.passed()), (0, Some(0)));
    }
}
