//! Admits writes into blocks, and seals each block as soon as the one before is on disk.

use super::batches::{Batched, Batches};
use super::clock::Clock;
use super::replies::{Caller, Resent, SignedReply};
use super::sessions::{Progress, Sessions};
use crate::block::{Block, Notary, memory_bytes};
use crate::index::View;
use crate::storage::Disk;
use crate::storage::log::Appended;
use anyhow::Result;
use std::sync::Arc;
use wedge_protocol::certificate::Role;
use wedge_protocol::request::Refusal;
use wedge_protocol::signing::Identity;
use wedge_protocol::term::{Rules, TermNumber};
use wedge_protocol::verifier::Verifier;
use wedge_protocol::write::{self, FullWrite, Kind, Operation, Outline};
use wedge_server_kit::machine::Link;

/// What level 0 may take in memory.
const BACKLOG_BYTES: usize = 128 << 20;
/// The pause between blocks when the backlog is full.
const SLOWEST_MS: f64 = 1000.0;
/// How full the backlog is when the pause starts to grow.
const SLOWING_PRESSURE: f64 = 0.25;

/// Turns writes into blocks.
///
/// [`admit`](Self::admit) each write, and run the job that [`poll`](Self::poll) gives. When it
/// ends, call [`finish`](Self::finish). Then either add its block to the view and
/// [`take_resent`](Self::take_resent), or [`abandon`](Self::abandon) the queue.
///
/// Every block passes the cloud's audit, with each session's writes in order and once each. One
/// block is sealed at a time, and no promise is signed before its block is on disk.
pub struct Sealer {
    identity: Arc<Identity>,
    notary: Arc<dyn Notary>,
    disk: Arc<dyn Disk>,
    min_free_bytes: u64,
    /// A job is out. Its block comes before the batches, and is not in the view yet.
    sealing: bool,
    batches: Batches,
    sessions: Sessions,
    /// Resent writes that wait for their first copy to be sealed.
    resent: Vec<Resent>,
    sealed_at_ms: u64,
    /// `None` until it is first counted.
    memory: Option<BacklogMemory>,
}

/// What level 0 and the batches take in memory.
struct BacklogMemory {
    bytes: usize,
    from_block: u64,
}

/// Whether the edge takes new writes. Resent ones are answered either way.
#[derive(Clone, Copy, PartialEq)]
pub enum Intake {
    Open,
    Closed,
}

pub enum Admitted {
    /// The sealer has it, until its block or that of its first copy is sealed.
    Queued,
    /// Its first copy is in the log, where the reader can find it.
    Resent(Resent),
}

/// Seals one block, and appends it to the log.
pub struct SealJob {
    identity: Arc<Identity>,
    notary: Arc<dyn Notary>,
    view: Arc<View>,
    batch: Batched,
}

pub struct Sealed {
    pub block: Arc<Block>,
    pub appended: Appended,
    /// Promises if the block was stored, and refusals if not.
    pub replies: Vec<SignedReply>,
}

impl Sealer {
    /// Writes are refused below `min_free_bytes` of free disk.
    pub fn new(
        identity: Arc<Identity>,
        notary: Arc<dyn Notary>,
        disk: Arc<dyn Disk>,
        min_free_bytes: u64,
    ) -> Self {
        Self {
            identity,
            notary,
            disk,
            min_free_bytes,
            sealing: false,
            batches: Batches::default(),
            sessions: Sessions::default(),
            resent: Vec::new(),
            sealed_at_ms: 0,
            memory: None,
        }
    }

    pub fn is_sealing(&self) -> bool {
        self.sealing
    }

    pub fn has_writes(&self) -> bool {
        self.batches.has_writes()
    }

    pub fn admit(
        &mut self,
        caller: Caller,
        full: FullWrite,
        view: &View,
        intake: Intake,
        verifier: &mut Verifier,
    ) -> Result<Admitted, Refusal> {
        let outline = check_write(&full, &view.term.rules, verifier)?;
        let write = &full.envelope.write.body;
        let progress =
            self.sessions.progress(&write.session, view).map_err(|_| Refusal::Storage)?;
        if write.sequence < progress.next_sequence {
            let resent = Resent { caller, outline: Box::new(outline) };
            if progress.last_block < view.tip().size {
                return Ok(Admitted::Resent(resent));
            }
            self.resent.push(resent);
            return Ok(Admitted::Queued);
        } else if write.sequence > progress.next_sequence {
            return Err(Refusal::OutOfSequence);
        }
        self.check_room(view, intake)?;

        let first = self.first_open_block(view);
        let allowed = |at: usize| {
            let block = first + at as u64;
            write.range.contains(block) && block >= progress.last_block
        };
        let place = self.batches.place(&full.operations, &view.term.rules, allowed);
        let at = place.ok_or(Refusal::OutOfRange)?;

        let progress =
            Progress { next_sequence: write.sequence + 1, last_block: first + at as u64 };
        self.sessions.record(write.session, progress);
        if let Some(memory) = &mut self.memory {
            memory.bytes += memory_bytes(&outline);
        }
        self.batches.add(at, caller, full, outline);
        Ok(Admitted::Queued)
    }

    /// The block that a write would enter now. A mandatory reservation holds it open for a while.
    pub fn reserve(&mut self, link: Link, mandatory: bool, view: &View, now_ms: u64) -> u64 {
        if mandatory {
            self.batches.hold(link, now_ms + u64::from(view.term.rules.hold_ms));
        }
        self.first_open_block(view) + self.batches.last_place() as u64
    }

    /// Ends a link's reservation. Its writes stay.
    pub fn release(&mut self, link: Link) {
        self.batches.release(link);
    }

    pub fn poll(&mut self, view: &Arc<View>, clock: &mut Clock) -> Option<SealJob> {
        if self.sealing {
            return None;
        }
        let ready_at_ms = self.batches.ready_at_ms()?;
        let paced_ms = self.sealed_at_ms + pause_ms(self.pressure(view));
        if !clock.is_due(ready_at_ms.max(paced_ms)) {
            return None;
        }
        let batch = self.batches.pop()?;
        self.sealing = true;
        self.sealed_at_ms = clock.now_ms();
        Some(SealJob {
            identity: self.identity.clone(),
            notary: self.notary.clone(),
            view: view.clone(),
            batch,
        })
    }

    pub fn finish(&mut self) {
        self.sealing = false;
    }

    /// The resent writes whose first copies are in a log of `size` blocks.
    pub fn take_resent(&mut self, size: u64) -> Vec<Resent> {
        let is_logged = |resent: &mut Resent| {
            !self.sessions.is_ahead_of(&resent.outline.envelope.write.body.session, size)
        };
        self.resent.extract_if(.., is_logged).collect()
    }

    /// Refuses what is queued, since it counted on the block that failed for its numbers. So too
    /// the resent writes that wait, whose first copies may now be nowhere.
    pub fn abandon(&mut self, term: TermNumber) -> Vec<SignedReply> {
        let mut waiting = Vec::new();
        while let Some(Batched { draft, writers }) = self.batches.pop() {
            waiting.extend(writers.into_iter().zip(draft.outlines));
        }
        waiting.extend(self.resent.drain(..).map(|resent| (resent.caller, *resent.outline)));
        self.clear();
        let refuse = |(caller, outline): (Caller, Outline)| {
            let write = &outline.envelope.write.body;
            SignedReply::to_write(&self.identity, term, caller, write, Err(Refusal::Storage))
        };
        waiting.into_iter().map(refuse).collect()
    }

    /// Forgets all but a job that is out.
    pub fn clear(&mut self) {
        self.batches = Batches::default();
        self.sessions = Sessions::default();
        self.resent = Vec::new();
        self.sealed_at_ms = 0;
        self.memory = None;
    }

    fn first_open_block(&self, view: &View) -> u64 {
        view.tip().size + u64::from(self.sealing)
    }

    fn check_room(&mut self, view: &View, intake: Intake) -> Result<(), Refusal> {
        let needed_bytes = self.min_free_bytes + self.batches.memory_bytes() as u64;
        if intake == Intake::Closed {
            Err(Refusal::NotServing)
        } else if self.batches.is_full() {
            Err(Refusal::Busy)
        } else if self.pressure(view) >= 1.0 {
            Err(Refusal::Backlog)
        } else if self.disk.free_bytes().is_ok_and(|free| free < needed_bytes) {
            Err(Refusal::Storage)
        } else {
            Ok(())
        }
    }

    /// How full the backlog is, from 0 to 1.
    fn pressure(&mut self, view: &View) -> f64 {
        let blocks = view.level_0.len() + self.batches.count() + 1;
        let by_blocks = blocks as f64 / f64::from(view.term.rules.backlog_blocks);
        by_blocks.max(self.backlog_bytes(view) as f64 / BACKLOG_BYTES as f64)
    }

    /// It is counted anew only after a merge.
    fn backlog_bytes(&mut self, view: &View) -> usize {
        let from_block = view.checkpoint.body.merged();
        if let Some(memory) = &self.memory
            && memory.from_block == from_block
        {
            return memory.bytes;
        }
        let sealed = view.level_0.iter().map(|block| block.memory_bytes());
        let bytes = sealed.chain(self.batches.outlines().map(memory_bytes)).sum();
        self.memory = Some(BacklogMemory { bytes, from_block });
        bytes
    }
}

/// Proofs grow with level 0, so blocks get fewer and larger as the backlog grows.
fn pause_ms(pressure: f64) -> u64 {
    let slowness = ((pressure - SLOWING_PRESSURE) / (1.0 - SLOWING_PRESSURE)).clamp(0.0, 1.0);
    (SLOWEST_MS * slowness * slowness) as u64
}

/// Everything that the cloud's audit will check, so that no client can get this edge convicted.
fn check_write(
    full: &FullWrite,
    rules: &Rules,
    verifier: &mut Verifier,
) -> Result<Outline, Refusal> {
    if full.envelope.certificate.body.role != Role::Write {
        return Err(Refusal::ReadOnly);
    } else if write::exceeded_limit(&full.operations, rules).is_some() {
        return Err(Refusal::TooLarge);
    }
    let outline = full.outline();
    let bare = |it: &Operation| it.kind != Kind::Delete || it.value == Default::default();
    let sound = full.operations.iter().all(bare)
        && outline.verify_operations().is_ok()
        && outline.audit(verifier, full.envelope.write.body.range.start).is_ok();
    if sound { Ok(outline) } else { Err(Refusal::Invalid) }
}

impl SealJob {
    /// An error means that the log cannot be used any more.
    pub fn run(self) -> Result<Sealed> {
        let Self { identity, notary, view, batch } = self;
        let term = view.term.number;
        let (block, writes) = notary.seal(&identity, term, view.tip(), batch.draft);
        // No signature leaves this job before the block is on disk.
        let appended = view.log.append(&[(&block.header, Some(&writes))])?;
        let mut replies = Vec::with_capacity(batch.writers.len());
        for (index, caller) in batch.writers.into_iter().enumerate() {
            let reply = match appended {
                Appended::Stored => Ok(Box::new(block.promise(index))),
                Appended::NoRoom(_) => Err(Refusal::Storage),
            };
            let write = &writes[index].envelope.write.body;
            replies.push(SignedReply::to_write(&identity, term, caller, write, reply));
        }
        Ok(Sealed { block: Arc::new(block), appended, replies })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::PlainNotary;
    use crate::machine::fixture::{Partition, caller, clock_at, promised_block};
    use wedge_protocol::codec::Span;

    fn sealer(partition: &Partition) -> Sealer {
        Sealer::new(partition.edge.clone(), Arc::new(PlainNotary), partition.disk.clone(), 0)
    }

    fn admit(sealer: &mut Sealer, at: &Partition, write: FullWrite) -> Result<Admitted, Refusal> {
        sealer.admit(caller(1, 0), write, &at.view(), Intake::Open, &mut at.verifier())
    }

    #[test]
    fn writes_that_come_while_a_block_is_sealed_share_the_next() {
        let partition = Partition::new();
        let sealer = &mut sealer(&partition);
        admit(sealer, &partition, partition.put(0, "a")).unwrap();
        let job = sealer.poll(&partition.view(), &mut clock_at(0)).unwrap();
        admit(sealer, &partition, partition.put(1, "b")).unwrap();
        admit(sealer, &partition, partition.put_within(2, "c", Span::only(1))).unwrap();
        assert!(sealer.poll(&partition.view(), &mut clock_at(0)).is_none());
        assert_eq!(promised_block(&job.run().unwrap().replies[0]), Ok(0));

        sealer.finish();
        let sealed = sealer.poll(&partition.view(), &mut clock_at(0)).unwrap().run().unwrap();
        assert_eq!(sealed.replies.iter().map(promised_block).collect::<Vec<_>>(), [Ok(1), Ok(1)]);
        assert_eq!(partition.log.tip(), sealed.block.tip);
    }

    #[test]
    fn refuses_what_an_audit_would() {
        let partition = Partition::new();
        let refusal = |write| admit(&mut sealer(&partition), &partition, write).err();
        let mut changed = partition.put(0, "a");
        changed.operations = partition.put(0, "b").operations;
        assert_eq!(refusal(changed), Some(Refusal::Invalid));
        let mut by_reader = partition.put(0, "a");
        by_reader.envelope.certificate = partition.certificate(Role::Read);
        assert_eq!(refusal(by_reader), Some(Refusal::ReadOnly));
        assert_eq!(refusal(partition.put(1, "a")), Some(Refusal::OutOfSequence));
        assert_eq!(refusal(partition.put_within(0, "a", Span::only(5))), Some(Refusal::OutOfRange));
    }

    #[test]
    fn a_resent_write_waits_for_its_first_copy_and_enters_no_block() {
        let partition = Partition::new();
        let sealer = &mut sealer(&partition);
        admit(sealer, &partition, partition.put(0, "a")).unwrap();
        assert!(matches!(admit(sealer, &partition, partition.put(0, "a")), Ok(Admitted::Queued)));
        assert!(sealer.take_resent(0).is_empty());
        let sealed = sealer.poll(&partition.view(), &mut clock_at(0)).unwrap().run().unwrap();
        sealer.finish();
        assert_eq!(sealed.block.outlines.len(), 1);
        assert_eq!(sealer.take_resent(1).len(), 1);

        let mut when_closed = |write| {
            let verifier = &mut partition.verifier();
            sealer.admit(caller(1, 0), write, &partition.view(), Intake::Closed, verifier)
        };
        assert!(matches!(when_closed(partition.put(0, "a")), Ok(Admitted::Resent(_))));
        assert_eq!(when_closed(partition.put(1, "b")).err(), Some(Refusal::NotServing));
    }

    #[test]
    fn a_full_disk_promises_nothing_and_frees_the_sequence_numbers() {
        let partition = Partition::new();
        let sealer = &mut sealer(&partition);
        admit(sealer, &partition, partition.put(0, "a")).unwrap();
        let job = sealer.poll(&partition.view(), &mut clock_at(0)).unwrap();
        admit(sealer, &partition, partition.put(1, "b")).unwrap();
        admit(sealer, &partition, partition.put(0, "a")).unwrap();
        partition.disk.fill();
        let sealed = job.run().unwrap();
        sealer.finish();
        assert!(matches!(sealed.appended, Appended::NoRoom(_)));
        assert_eq!(promised_block(&sealed.replies[0]), Err(Refusal::Storage));
        let queued_and_resent = sealer.abandon(partition.term.number);
        let replies: Vec<_> = queued_and_resent.iter().map(promised_block).collect();
        assert_eq!(replies, [Err(Refusal::Storage); 2]);
        admit(sealer, &partition, partition.put(0, "a")).unwrap();
        assert!(sealer.has_writes());
    }

    #[test]
    fn a_growing_backlog_slows_blocks_and_then_refuses_writes() {
        let mut partition = Partition::with_rules(Rules { backlog_blocks: 4, ..Rules::default() });
        partition.commit("a");
        partition.commit("b");
        let sealer = &mut sealer(&partition);
        admit(sealer, &partition, partition.put(2, "c")).unwrap();
        assert_eq!(admit(sealer, &partition, partition.put(3, "d")).err(), Some(Refusal::Backlog));
        assert!(sealer.poll(&partition.view(), &mut clock_at(999)).is_none());
        assert!(sealer.poll(&partition.view(), &mut clock_at(1000)).is_some());
    }
}
