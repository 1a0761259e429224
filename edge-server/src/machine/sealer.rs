//! Admits writes into blocks, and seals each block as soon as the one before is on disk.

use super::reader::Task;
use super::{Done, Edge};
use crate::block::{Block, Draft, Notary, memory_bytes};
use crate::index::View;
use crate::storage::log::{NoRoom, Place};
use anyhow::Result;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use wedge_protocol::certificate::Role;
use wedge_protocol::codec::{Span, encode};
use wedge_protocol::promise::{WriteExchange, WriteReply};
use wedge_protocol::request::Refusal;
use wedge_protocol::signing::{Identity, Signed};
use wedge_protocol::term::{MAX_BLOCK_WRITES, Rules, TermNumber};
use wedge_protocol::wire::{Duty, EdgeToClient, Id};
use wedge_protocol::write::{self, Envelope, FullWrite, Kind, Operation, Outline, Session, Write};
use wedge_server_kit::machine::{Action, Link};

/// Of all the writes that wait for their block.
const QUEUE_BYTES: usize = 48 << 20;
const MAX_BATCHES: usize = 64;
/// What level 0 may take in memory.
const BACKLOG_BYTES: usize = 128 << 20;
/// The pause between blocks when the backlog is full. It grows to this from a quarter full.
const SLOWEST_MS: f64 = 1000.0;
const MAX_SESSIONS: usize = 50_000;

pub struct Sealer {
    notary: Arc<dyn Notary>,
    /// The blocks after the one being sealed. Only the last can be empty.
    batches: VecDeque<Batch>,
    /// The sessions that wrote lately. Others are looked up in the log.
    sessions: BTreeMap<Session, Progress>,
    /// Resent writes that wait for their first copy to be sealed.
    resent: Vec<(Link, Task)>,
    sealed_at_ms: u64,
    /// What level 0 and the batches take in memory, and the first block that this counts.
    memory: (usize, u64),
}

#[derive(Clone, Copy, Default)]
struct Progress {
    next_sequence: u64,
    last_block: u64,
}

#[derive(Default)]
struct Batch {
    draft: Draft,
    /// Who to answer, for each write.
    writers: Vec<(Link, Id)>,
    operations: usize,
    bytes: usize,
    /// Mandatory reservations, and when each runs out.
    holds: Vec<(Link, u64)>,
}

impl Batch {
    fn fits(&self, operations: usize, bytes: usize, rules: &Rules) -> bool {
        self.writers.len() < MAX_BLOCK_WRITES
            && self.operations + operations <= rules.operations as usize
            && self.bytes + bytes <= rules.write_bytes as usize
    }
}

impl Sealer {
    pub fn new(notary: Arc<dyn Notary>) -> Self {
        let (batches, sessions, resent) = Default::default();
        Self { notary, batches, sessions, resent, sealed_at_ms: 0, memory: (0, u64::MAX) }
    }

    pub fn is_empty(&self) -> bool {
        self.batches.iter().all(|batch| batch.writers.is_empty())
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.notary.clone());
    }

    pub fn release(&mut self, link: Link) {
        self.batches.iter_mut().for_each(|batch| batch.holds.retain(|hold| hold.0 != link));
    }

    /// How full the backlog is, from 0 to 1.
    fn pressure(&mut self, view: &View) -> f64 {
        let merged = view.checkpoint.body.merged();
        if self.memory.1 != merged {
            let queued =
                self.batches.iter().flat_map(|batch| &batch.draft.outlines).map(memory_bytes);
            self.memory =
                (view.level_0.iter().map(|it| it.memory_bytes()).chain(queued).sum(), merged);
        }
        let blocks = (view.level_0.len() + self.batches.len() + 1) as f64;
        (blocks / f64::from(view.term.rules.backlog_blocks))
            .max(self.memory.0 as f64 / BACKLOG_BYTES as f64)
    }
}

pub fn written(
    identity: &Identity,
    term: TermNumber,
    id: Id,
    write: &Write,
    reply: WriteReply,
) -> Vec<u8> {
    let signature = identity.signature(&WriteExchange { term, write, reply: &reply });
    encode(&EdgeToClient::Written { id, reply, signature })
}

impl Edge {
    pub(super) fn refuse_write(&mut self, link: Link, id: Id, write: &Write, refusal: Refusal) {
        self.counts.refused += 1;
        let term = self.term.as_ref().map(|term| term.number).unwrap_or_default();
        let message = written(&self.identity, term, id, write, Err(refusal));
        self.out.push(Action::Send(link, message));
    }

    pub(super) fn take_write(
        &mut self,
        link: Link,
        id: Id,
        write: Signed<Write>,
        operations: Vec<Operation>,
    ) {
        let Some(client) = self.clients.by_link.get(&link) else { return };
        let body = write.body.clone();
        let envelope = Envelope { write, certificate: client.certificate.clone() };
        match self.admit_write(link, id, FullWrite { envelope, operations }) {
            Ok(()) => {
                _ = self.clients.by_link.entry(link).and_modify(|client| client.in_flight += 1)
            }
            Err(refusal) => self.refuse_write(link, id, &body, refusal),
        }
    }

    fn admit_write(&mut self, link: Link, id: Id, full: FullWrite) -> Result<(), Refusal> {
        let view = self.view.clone().ok_or(Refusal::NotServing)?;
        let outline = self.check_write(&full, &view.term.rules)?;
        let write = &full.envelope.write.body;
        let progress = self.progress(&view, &write.session).map_err(|_| Refusal::Storage)?;
        if write.sequence < progress.next_sequence {
            let task = Task::Resent(id, Box::new(outline));
            if progress.last_block < view.tip().size {
                self.queue_task(link, task);
            } else {
                self.sealer.resent.push((link, task));
            }
            return Ok(());
        } else if write.sequence > progress.next_sequence {
            return Err(Refusal::OutOfSequence);
        }
        self.check_room(&view)?;

        let bytes = full.operations.iter().map(Operation::size_bytes).sum();
        let first = self.first_open_block(&view);
        let batches = &mut self.sealer.batches;
        let fits = |at: usize| {
            batches.get(at).is_none_or(|it| it.fits(full.operations.len(), bytes, &view.term.rules))
        };
        let allowed = |at: usize| {
            write.range.contains(first + at as u64) && first + at as u64 >= progress.last_block
        };
        let last = batches.len().saturating_sub(1);
        let after_last = batches.back().filter(|it| !it.writers.is_empty()).map(|_| last + 1);
        let mut choices = std::iter::once(last).chain(after_last).chain((0..last).rev());
        let at = choices.find(|&at| allowed(at) && fits(at)).ok_or(Refusal::OutOfRange)?;
        batches.resize_with(batches.len().max(at + 1), Batch::default);

        let progress =
            Progress { next_sequence: write.sequence + 1, last_block: first + at as u64 };
        self.sealer.sessions.insert(write.session, progress);
        self.sealer.memory.0 += memory_bytes(&outline);
        let batch = &mut batches[at];
        batch.holds.retain(|hold| hold.0 != link || write.range == Span::ALL);
        batch.operations += full.operations.len();
        batch.bytes += bytes;
        batch.writers.push((link, id));
        batch.draft.outlines.push(outline);
        batch.draft.writes.push(full);
        Ok(())
    }

    /// Everything that the cloud's audit will check, so that no client can get this edge convicted.
    fn check_write(&mut self, full: &FullWrite, rules: &Rules) -> Result<Outline, Refusal> {
        if full.envelope.certificate.body.role != Role::Write {
            return Err(Refusal::ReadOnly);
        } else if write::exceeded_limit(&full.operations, rules).is_some() {
            return Err(Refusal::TooLarge);
        }
        let outline = full.outline();
        let bare = |it: &Operation| it.kind != Kind::Delete || it.value == Default::default();
        let sound = full.operations.iter().all(bare)
            && outline.verify_operations().is_ok()
            && outline.audit(&mut self.verifier, full.envelope.write.body.range.start).is_ok();
        sound.then_some(outline).ok_or(Refusal::Invalid)
    }

    fn check_room(&mut self, view: &View) -> Result<(), Refusal> {
        let batches = &self.sealer.batches;
        let queued: usize =
            batches.iter().map(|it| it.bytes + 200 * it.operations + 600 * it.writers.len()).sum();
        if self.duty != Duty::Serve || self.stopping {
            Err(Refusal::NotServing)
        } else if queued > QUEUE_BYTES || batches.len() >= MAX_BATCHES {
            Err(Refusal::Busy)
        } else if self.sealer.pressure(view) >= 1.0 {
            Err(Refusal::Backlog)
        } else if self
            .disk
            .free_bytes()
            .is_ok_and(|free| free < self.limits.min_free_bytes + queued as u64)
        {
            Err(Refusal::Storage)
        } else {
            Ok(())
        }
    }

    fn progress(&mut self, view: &View, session: &Session) -> Result<Progress> {
        if let Some(progress) = self.sealer.sessions.get(session) {
            return Ok(*progress);
        }
        if self.sealer.sessions.len() >= MAX_SESSIONS {
            self.sealer.sessions.retain(|_, progress| progress.last_block >= view.tip().size);
        }
        let last = self.log.find(&view.term, session, None)?;
        let after = |it: Place| Progress {
            next_sequence: it.sequence.saturating_add(1),
            last_block: it.block,
        };
        Ok(last.map(after).unwrap_or_default())
    }

    fn first_open_block(&self, view: &View) -> u64 {
        view.tip().size + u64::from(self.appending)
    }

    pub(super) fn reserve(&mut self, link: Link, mandatory: bool) {
        let (Some(view), Some(client)) = (&self.view, self.clients.by_link.get(&link)) else {
            return;
        };
        let first = self.first_open_block(view);
        if mandatory && client.certificate.body.role == Role::Write {
            self.sealer.release(link);
            let batches = &mut self.sealer.batches;
            // Holding a block of its own, a reservation delays no write that came before it.
            if batches.len() < MAX_BATCHES && batches.back().is_none_or(|it| !it.writers.is_empty())
            {
                batches.push_back(Batch::default());
            }
            let until_ms = self.now.monotonic_ms + u64::from(view.term.rules.hold_ms);
            batches.back_mut().into_iter().for_each(|batch| batch.holds.push((link, until_ms)));
        }
        let block = first + self.sealer.batches.len().saturating_sub(1) as u64;
        self.out.send(link, &EdgeToClient::Reserved(block));
    }

    pub(super) fn poll_sealer(&mut self) {
        let Some(view) = self.view.clone().filter(|_| !self.appending) else { return };
        let Some(batch) = self.sealer.batches.front().filter(|it| !it.writers.is_empty()) else {
            return;
        };
        let held_until_ms = batch.holds.iter().map(|hold| hold.1).max().unwrap_or(0);
        // Proofs grow with level 0, so blocks get fewer and larger as the backlog grows.
        let slowness = ((self.sealer.pressure(&view) - 0.25) / 0.75).clamp(0.0, 1.0);
        let paced_ms = self.sealer.sealed_at_ms + (SLOWEST_MS * slowness * slowness) as u64;
        if !self.out.is_due(self.now, held_until_ms.max(paced_ms)) {
            return;
        }
        let Some(Batch { draft, writers, .. }) = self.sealer.batches.pop_front() else { return };
        (self.appending, self.sealer.sealed_at_ms) = (true, self.now.monotonic_ms);
        let (identity, notary) = (self.identity.clone(), self.sealer.notary.clone());
        self.out.run(move || {
            let term = view.term.number;
            let (block, writes) = notary.seal(&identity, term, view.tip(), draft);
            // No signature leaves this job before the block is on disk.
            let appended = view.log.append(&[(&block.header, Some(&writes))]);
            let reply = |(index, (link, id)): (usize, (Link, Id))| {
                let reply = match appended {
                    Ok(Ok(())) => Ok(Box::new(block.promise(index))),
                    _ => Err(Refusal::Storage),
                };
                (link, written(&identity, term, id, &writes[index].envelope.write.body, reply))
            };
            let replies = writers.into_iter().enumerate().map(reply).collect();
            Done::then(move |edge| {
                edge.sealed(appended?.map(|()| block), replies);
                Ok(())
            })
        });
    }

    fn sealed(&mut self, block: Result<Block, NoRoom>, replies: Vec<(Link, Vec<u8>)>) {
        self.appending = false;
        replies.into_iter().for_each(|(link, reply)| self.reply(link, reply));
        let Some(view) = &mut self.view else { return };
        match block {
            Ok(block) => {
                self.counts.sealed(&block, self.now);
                Arc::make_mut(view).level_0.push(Arc::new(block));
                self.wake_readers();
                self.sort_resent();
            }
            Err(NoRoom(error)) => {
                tracing::error!(%error, "cannot write to the log");
                self.refuse_queued();
            }
        }
    }

    fn sort_resent(&mut self) {
        let size = self.log.tip().size;
        for (link, task) in std::mem::take(&mut self.sealer.resent) {
            let Task::Resent(_, outline) = &task else { continue };
            match self.sealer.sessions.get(&outline.envelope.write.body.session) {
                Some(progress) if progress.last_block >= size => {
                    self.sealer.resent.push((link, task))
                }
                _ => self.queue_task(link, task),
            }
        }
    }

    /// What was queued counted on the block that failed, for its numbers.
    fn refuse_queued(&mut self) {
        let term = self.term.as_ref().map(|term| term.number).unwrap_or_default();
        let (batches, resent) =
            (std::mem::take(&mut self.sealer.batches), std::mem::take(&mut self.sealer.resent));
        self.sealer.clear();
        for ((link, id), outline) in
            batches.into_iter().flat_map(|it| it.writers.into_iter().zip(it.draft.outlines))
        {
            self.reply(
                link,
                written(
                    &self.identity,
                    term,
                    id,
                    &outline.envelope.write.body,
                    Err(Refusal::Storage),
                ),
            );
        }
        resent.into_iter().for_each(|(link, task)| self.queue_task(link, task));
    }
}
