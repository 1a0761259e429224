//! The way of a put through the parts, from top to bottom, and then that of a read.

use super::door::{Arrival, Dismissal, Entrant};
use super::indexer::{self, Ground};
use super::levels::{Built, Fetched, Purpose, Step};
use super::merger::{Computed, Merged, Needs, Started};
use super::pins::Pins;
use super::proofs::{Asked, Owed};
use super::reader::{Delivery, Performed};
use super::replies::{Caller, Read, SignedReply};
use super::runs::SweepJob;
use super::sealer::{Admitted, Intake, Restart};
use super::sealing::{Finished, Outcome, Sealed};
use super::turns::Sizes;
use super::waiting::Offered;
use super::{Done, Edge};
use crate::index::View;
use crate::storage::log::Appended;
use anyhow::Result;
use std::sync::Arc;
use wedge_protocol::certificate::Role;
use wedge_protocol::checkpoint::{Checkpoint, Level, Time};
use wedge_protocol::codec::Span;
use wedge_protocol::handshake::DenialCode;
use wedge_protocol::request::Refusal;
use wedge_protocol::search_tree::Leaf;
use wedge_protocol::signing::{Signed, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::wire::{Duty, EdgeToClient, EdgeToCloud};
use wedge_protocol::write::{FullWrite, Write};
use wedge_server_kit::machine::{Action, Link};

impl Edge {
    // 1. A put comes in at the door.

    pub(super) fn client_message(&mut self, link: Link, bytes: &[u8]) {
        match self.door.receive(&self.identity, link, bytes, self.clock.now_ms(), &mut self.out) {
            Arrival::Handled => {}
            Arrival::Login(entrant) => self.admit_client(link, entrant),
            Arrival::Write(caller, write) => {
                self.door.owe_reply(link);
                if let Some(write) = self.turns.pass(caller, write, self.clock.now_ms()) {
                    self.take_write(caller, write);
                }
            }
            Arrival::Turn(caller, contested) => {
                let subject = self.door.role(link).and_then(Role::subject);
                if !self.turns.ask(caller, subject, contested, self.clock.now_ms()) {
                    self.out.send(link, &EdgeToClient::Turn(caller.id));
                }
            }
            Arrival::ExcessWrite(caller, write) => self.refuse_write(caller, &write, Refusal::Busy),
            Arrival::Read { read, wait } => self.take_read(read, wait),
            Arrival::ExcessRead(read) => self.refuse_read(&read, Refusal::Busy),
            Arrival::Cancel(caller) => {
                self.cancel_read(caller);
                self.turns.end(|other| other == caller, self.clock.now_ms());
            }
            Arrival::Reserve { mandatory } => self.reserve(link, mandatory),
            Arrival::Prove(blocks) => self.await_proof(link, blocks),
            Arrival::Time(nonce) => {
                self.time_relay.ask(link, nonce);
                self.tell_cloud(&EdgeToCloud::Time(nonce));
            }
            Arrival::Renew(certificate) => {
                let time_ms = self.cloud_time_ms();
                let dismissal = self.door.renew(link, certificate, &mut self.verifier, time_ms);
                if let Some(dismissal) = dismissal {
                    self.dismiss(dismissal);
                }
            }
            Arrival::Dismiss(dismissal) => self.dismiss(dismissal),
        }
    }

    // 2. Once no transaction's turn holds it back, the sealer checks it, and gives it a place.

    pub(super) fn poll_turns(&mut self) {
        for (caller, write) in self.turns.release(&mut self.clock) {
            self.take_write(caller, write);
        }
        let Some(view) = self.served.view() else { return };
        let sizes = Sizes { served: view.tip().size, admitted: self.sealer.admitted_size(view) };
        for caller in self.turns.poll(sizes, &mut self.clock) {
            self.out.send(caller.link, &EdgeToClient::Turn(caller.id));
        }
    }

    fn reserve(&mut self, link: Link, mandatory: bool) {
        let Some(view) = self.served.view() else { return };
        let (subject, now_ms) = (self.door.role(link).and_then(Role::subject), self.clock.now_ms());
        let hold_ms = view.term.rules.hold_ms.into();
        let holds = mandatory && self.turns.allows_hold(subject, hold_ms, now_ms);
        let block = self.sealer.reserve(link, holds, view, now_ms);
        self.out.send(link, &EdgeToClient::Reserved(block));
    }

    fn take_write(&mut self, caller: Caller, full: FullWrite) {
        let write = full.envelope.write.body.clone();
        let intake = match self.assigned.duty() {
            Duty::Serve if !self.stopping => Intake::Open,
            _ => Intake::Closed,
        };
        let admitted = match self.served.view() {
            Some(_) if !self.tolls.lets_in(&full, self.clock.now_ms()) => Err(Refusal::Busy),
            Some(view) => self.sealer.admit(caller, full, view, intake, &mut self.verifier),
            None => Err(Refusal::NotServing),
        };
        match admitted {
            Ok(Admitted::Queued) => {}
            Ok(Admitted::Resent(resent)) => self.reader.take_resent(resent),
            Err(refusal) => {
                self.door.waive_reply(caller.link);
                self.refuse_write(caller, &write, refusal);
            }
        }
    }

    fn refuse_write(&mut self, caller: Caller, write: &Write, refusal: Refusal) {
        let term = self.assigned.term_number();
        self.refuse(SignedReply::to_write(&self.identity, term, caller, write, Err(refusal)));
    }

    // 3. A job seals and stores the block. The writer gets its promise, which is Phase I.

    pub(super) fn poll_sealer(&mut self) {
        if !self.is_appending()
            && let Some(view) = self.served.view()
            && let Some(job) = self.sealer.poll(view, &mut self.clock)
        {
            self.out.run(move || Done::Sealed(job.run()));
        }
    }

    pub(super) fn finish_sealing(&mut self, finished: Finished) {
        self.sealer.finish();
        self.tolls.charge(&finished.tolls, self.clock.now_ms());
        match finished.outcome {
            Outcome::Sealed(sealed) => self.sealed(sealed),
            Outcome::TooCostly { batch, at } => {
                let Restart { refusals, writes } =
                    self.sealer.start_again(batch, at, self.assigned.term_number());
                self.send_replies(refusals);
                for (caller, write) in writes {
                    self.take_write(caller, write);
                }
            }
        }
    }

    fn sealed(&mut self, sealed: Sealed) {
        self.send_replies(sealed.replies);
        if self.served.view().is_none() {
            return;
        }
        match sealed.appended {
            Appended::Stored => {
                self.counts.sealed(&sealed.block, self.clock.now_ms());
                self.served.extend(sealed.block);
                for read in self.served.view().map(|it| self.waiting.wake(it)).unwrap_or_default() {
                    self.reader.take_read(read);
                }
                for write in self.sealer.take_resent(self.log.tip().size) {
                    self.reader.take_resent(write);
                }
            }
            Appended::NoRoom(error) => {
                tracing::error!(%error, "cannot write to the log");
                let refusals = self.sealer.abandon(self.assigned.term_number());
                self.send_replies(refusals);
            }
        }
    }

    // 4. The block's header goes to the cloud, and then its outlines, for the audit.

    pub(super) fn poll_certifier(&mut self) {
        let Some(view) = self.served.view().filter(|_| self.cloud.is_synced()) else { return };
        for message in self.certifier.poll(view, self.newest.certified(), &mut self.clock) {
            self.cloud.send(&message, &mut self.out);
        }
        if *self.assigned.duty() == Duty::Drain
            && self.is_drained()
            && let Some(message) = self.certifier.report_drained(view)
        {
            self.tell_cloud(&message);
        }
    }

    /// Whether every write that was taken is certified.
    pub(super) fn is_drained(&self) -> bool {
        let all_sealed = !self.is_appending() && !self.sealer.has_writes();
        all_sealed && self.newest.certified() == self.log.tip().size
    }

    // 5. A checkpoint certifies the block. The writer gets its proof, which is Phase II.

    fn await_proof(&mut self, link: Link, blocks: Vec<u64>) {
        match self.proofs.ask(link, blocks, self.newest.certified()) {
            Asked::Due(owed) => self.send_proof(owed),
            Asked::Waits => {}
            Asked::Malformed => {
                let reason = "the blocks to prove must rise";
                self.dismiss(Dismissal { link, code: DenialCode::Malformed, reason });
            }
        }
    }

    pub(super) fn take_checkpoint(&mut self, checkpoint: Signed<Checkpoint>) -> Result<()> {
        let now_ms = self.clock.now_ms();
        if self.newest.take(checkpoint, &mut self.verifier, now_ms)? {
            self.counts.certified(self.newest.certified(), now_ms);
            for owed in self.proofs.take_due(self.newest.certified()) {
                self.send_proof(owed);
            }
        }
        Ok(())
    }

    /// A client that gets no proof asks the cloud.
    fn send_proof(&mut self, owed: Owed) {
        if let Some(newest) = self.newest.checkpoint()
            && let Ok(proof) = self.log.prove(newest, &owed.blocks)
        {
            self.out.send(owed.link, &EdgeToClient::Proved(proof));
        }
    }

    // 6. The block is merged into a level, by the edge and the cloud alike.

    pub(super) fn poll_merger(&mut self) {
        let (Some(view), Some(newest)) = (self.served.view(), self.newest.checkpoint()) else {
            return;
        };
        if !self.cloud.is_synced() || newest.body.levels != view.checkpoint.body.levels {
            return;
        }
        let needs = if self.certifier.is_audited() {
            Needs::Nothing
        } else {
            Needs::Contents(self.cloud.part_size())
        };
        for Started { contents, job } in self.merger.poll(view, needs, &mut self.clock) {
            for message in contents {
                self.cloud.send(&message, &mut self.out);
            }
            let builder = self.runs.builder(&view.term, view.level_0.clone());
            self.out.background(move || Done::Merged(job.run(&builder)));
        }
    }

    pub(super) fn merged(&mut self, merged: Merged) {
        let Some(Computed { run, report }) = self.merger.finish(merged, self.clock.now_ms()) else {
            return;
        };
        self.runs.add(run);
        if let Some(report) = report {
            self.counts.merged();
            self.tell_cloud(&report);
        }
    }

    // 7. A checkpoint publishes the level. The view moves to it, once every run is at hand.

    pub(super) fn poll_levels(&mut self) {
        let (Some(term), Some(newest)) = (self.assigned.term(), self.newest.checkpoint()) else {
            return;
        };
        let purpose = match self.assigned.duty() {
            Duty::Serve | Duty::Drain => Purpose::Serving,
            Duty::Follow(_) if self.reconciler.is_agreed() => Purpose::Standby,
            _ => return,
        };
        let view = self.served.view();
        match self.levels.poll(purpose, term, &newest.body, view, &self.runs, &mut self.clock) {
            None => {}
            Some(Step::Adopt) => self.adopt(term.clone(), newest.clone()),
            Some(Step::Build(job)) => self.out.background(move || Done::Built(job.run())),
            Some(Step::Download(level)) => {
                if self.cloud.is_synced()
                    && let Some(request) = self.levels.start_download(level)
                {
                    self.tell_cloud(&request);
                }
            }
            Some(Step::RefuseToSign) => self.refuse_to_sign(newest.clone()),
        }
    }

    fn adopt(&mut self, term: Arc<Verified<Term>>, checkpoint: Signed<Checkpoint>) {
        if self.levels.save(&checkpoint, self.clock.now_ms()) {
            self.listing.save();
        }
        self.merger.settle(&checkpoint.body.levels);
        self.sweep(&checkpoint.body.levels);
        let levels = self.runs.of(&checkpoint.body.levels);
        if self.served.has_merged_past(&checkpoint.body) {
            // The cloud was restored from a backup, and resumed.
            self.stop_serving();
        }
        if self.served.view().is_some() {
            self.served.advance(checkpoint, levels);
        } else if self.assigned.serves() && !self.is_appending() {
            let log = self.log.clone();
            let view = View { term, checkpoint, level_0: Vec::new(), levels, versions: None, log };
            if let Some(job) = self.levels.load(view, &mut self.clock) {
                self.out.run(move || Done::Loaded(job.run()));
            }
        }
    }

    /// Removes the runs that `wanted`, the newest checkpoint and the merges under way do not need.
    fn sweep(&mut self, wanted: &[Level]) {
        let newest = self.newest.checkpoint().map_or(&[][..], |newest| &newest.body.levels);
        let needed =
            |it: &Level| wanted.contains(it) || newest.contains(it) || self.merger.awaits(it);
        if let Some(job) = self.runs.sweep(needed) {
            self.remove_files(job);
        }
    }

    fn remove_files(&mut self, job: SweepJob) {
        self.out.background(move || {
            job.run();
            Done::Swept
        });
    }

    pub(super) fn take_chunk(&mut self, blocks: Span, chunk: u32, leaves: &[Leaf]) -> Result<()> {
        let Some(term) = self.assigned.term() else { return Ok(()) };
        match self.levels.take_chunk(blocks, chunk, leaves, term, self.served.view(), &self.runs)? {
            Fetched::Unexpected => {}
            Fetched::Partly(request) => self.tell_cloud(&request),
            Fetched::Wholly(job) => self.out.background(move || Done::Built(job.run())),
        }
        Ok(())
    }

    pub(super) fn built(&mut self, outcome: Result<Built>) {
        let outcome = self.levels.built(outcome, self.assigned.serves(), self.clock.now_ms());
        let Some(built) = self.trouble.note(outcome) else { return };
        for run in built.runs {
            self.runs.add(run);
        }
        self.sweep(&built.wanted);
    }

    pub(super) fn loaded(&mut self, outcome: Result<Box<View>>) {
        let outcome = self.levels.loaded(outcome, self.clock.now_ms());
        if let Some(view) = self.trouble.note(outcome)
            && self.assigned.still_serves(&view.term)
        {
            self.served.start(*view);
        }
    }

    fn refuse_to_sign(&mut self, newest: Signed<Checkpoint>) {
        if self.trouble.text().is_none() || self.served.view().is_some() {
            self.stop_serving();
            self.levels.save_durably(&newest);
            let size = newest.body.log.count;
            self.trouble.complain(format!(
                "refusing to sign: this edge does not hold the {size} blocks that the cloud has \
                 certified. Hand the partition over to an edge that does"
            ));
        }
    }

    // 8. Each checkpoint also has a change index. The view gets it, once every run is at hand.

    pub(super) fn poll_indexer(&mut self) {
        let (Some(list), Some(term)) = (self.listing.list(), self.assigned.term()) else { return };
        if let Some(view) = self.served.view()
            && view.checkpoint.body.tip() == list.signed.body.tip
            && !list.signed.body.signer.is_retired_by(&term.signer)
            && view.index().is_none_or(|index| index.signed != list.signed)
            && let Some(index) = self.indexer.assemble(list, view)
        {
            self.served.attach(index);
        }
        let view = self.served.view();
        let is_standby =
            matches!(self.assigned.duty(), Duty::Follow(_)) && self.reconciler.is_agreed();
        if self.cloud.is_synced() && (view.is_some() || is_standby) {
            let ground = Ground { list, term, view };
            for step in self.indexer.poll(&ground, self.listing.coming(), &mut self.clock) {
                self.take_index_step(step);
            }
        }
    }

    pub(super) fn take_run_chunk(
        &mut self,
        blocks: Span,
        chunk: u32,
        leaves: &[Leaf],
    ) -> Result<()> {
        if let Some(term) = self.assigned.term()
            && let Some(step) = self.indexer.take_chunk(blocks, chunk, leaves, term)?
        {
            self.take_index_step(step);
        }
        Ok(())
    }

    fn take_index_step(&mut self, step: indexer::Step) {
        match step {
            indexer::Step::Build(job) => {
                self.out.background(move || Done::RunBuilt(job.run().into()))
            }
            indexer::Step::TellCloud(message) => self.tell_cloud(&message),
            indexer::Step::Sweep(job) => self.remove_files(job),
        }
    }

    // 9. In time the block is pruned, or a value in it erased.

    pub(super) fn poll_janitor(&mut self) {
        for read in self.waiting.wake_before(self.listing.coming_horizon()) {
            self.reader.take_read(read);
        }
        let is_standby =
            matches!(self.assigned.duty(), Duty::Follow(_)) && self.reconciler.is_agreed();
        let checkpoint = match self.served.view() {
            Some(view) => Some(&view.checkpoint),
            None => self.newest.checkpoint().filter(|_| is_standby && !self.joiner.is_installing()),
        };
        let (Some(checkpoint), Some(term)) = (checkpoint, self.assigned.term()) else { return };
        let mut chore =
            self.janitor.erase(checkpoint.body.tip(), || self.indexer.files(), &mut self.clock);
        if let Some(list) = self.listing.list().filter(|_| chore.is_none())
            && list.signed.body.horizon <= self.levels.merged()
            && self
                .served
                .view()
                .is_none_or(|view| view.index().is_some_and(|it| it.signed == list.signed))
            && let Some(run) = self.indexer.first_run(list)
        {
            chore = self.janitor.prune(&list.signed, run, term, &mut self.clock);
        }
        if let Some(chore) = chore {
            self.out.background(move || Done::Tidied(chore.run()));
        }
    }

    // A read is answered from the view, in a job.

    fn take_read(&mut self, read: Read, wait: bool) {
        let (role, query) = (self.door.role(read.caller.link), &read.request.query);
        let asker = role.zip(self.assigned.term());
        if !query.is_valid() {
            return self.refuse_read(&read, Refusal::Invalid);
        } else if !asker.is_some_and(|(role, term)| role.may_ask(query, term)) {
            return self.refuse_read(&read, Refusal::Forbidden);
        } else if !self.reader.has_room_for(&read) {
            return self.refuse_read(&read, Refusal::Busy);
        }
        self.counts.read();
        self.cancel_read(read.caller);
        self.door.owe_reply(read.caller.link);
        let link = read.caller.link;
        let offered = match self.served.view() {
            Some(view) if wait => self.waiting.offer(read, view),
            _ => Offered::Due(read),
        };
        self.route_read(link, offered);
    }

    fn route_read(&mut self, link: Link, offered: Offered) {
        match offered {
            Offered::Waits => {}
            Offered::Due(read) => self.reader.take_read(read),
            Offered::Unknown(read) => self.reader.probe(read),
            Offered::Withdrawn => self.door.waive_reply(link),
        }
    }

    fn refuse_read(&mut self, read: &Read, refusal: Refusal) {
        self.refuse(SignedReply::to_read(&self.identity, read, Err(refusal)));
    }

    fn cancel_read(&mut self, caller: Caller) {
        if self.waiting.cancel(caller) {
            self.door.waive_reply(caller.link);
        }
    }

    pub(super) fn poll_reader(&mut self) {
        let now_ms = self.clock.now_ms();
        self.pins.expire(now_ms);
        let Some(view) = self.served.view() else { return };
        while let Some(job) = self.reader.next_job(view, &mut self.pins, now_ms) {
            self.out.run(move || Done::Performed(job.run()));
        }
    }

    pub(super) fn performed(&mut self, performed: Performed) {
        let Some(Delivery { link, replies, probed }) = self.reader.finish(performed) else {
            return;
        };
        self.send_replies(replies);
        self.out.push(Action::Flush(link));
        for probed in probed {
            if let Some(view) = self.served.view() {
                let offered = self.waiting.resume(probed, view);
                self.route_read(link, offered);
            }
        }
    }

    pub(super) fn poll_summonses(&mut self) {
        let (Some(view), Some(newest)) = (self.served.view(), self.newest.checkpoint()) else {
            return;
        };
        let (serial, size) = (newest.body.serial, self.cloud.part_size());
        if self.cloud.is_synced()
            && let Some(job) =
                self.summonses.next_job(view, serial, size, &mut self.pins, self.clock.now_ms())
        {
            self.out.run(move || Done::Answered(job.run()));
        }
    }

    pub(super) fn relay_time(&mut self, time: Signed<Time>) {
        if let Some(link) = self.time_relay.answer(&time.body.nonce) {
            self.out.send(link, &EdgeToClient::Time(time));
        }
    }

    // Clients come, are answered, and go.

    fn admit_client(&mut self, link: Link, entrant: Entrant) {
        let view = self.served.view().filter(|_| self.cloud.was_tried());
        let term = view.map(|view| view.term.signed());
        let time_ms = self.cloud_time_ms();
        if self.door.admit(link, entrant, term, time_ms, &mut self.out) {
            self.reader.open(link);
        }
    }

    fn send_replies(&mut self, replies: Vec<SignedReply>) {
        for reply in replies {
            self.door.reply(reply, &mut self.out);
        }
    }

    /// For a request that was never taken on, so the door does not count it.
    fn refuse(&mut self, refusal: SignedReply) {
        self.counts.refused();
        self.out.push(Action::Send(refusal.link, refusal.message));
    }

    fn cloud_time_ms(&self) -> u64 {
        self.newest.cloud_time_ms(self.clock.now_ms())
    }

    pub(super) fn poll_door(&mut self) {
        for dismissal in self.door.poll(self.cloud_time_ms(), &mut self.clock) {
            self.dismiss(dismissal);
        }
    }

    fn dismiss(&mut self, dismissal: Dismissal) {
        self.out.deny(dismissal.link, dismissal.code, dismissal.reason);
        self.forget_client(dismissal.link);
    }

    pub(super) fn forget_client(&mut self, link: Link) {
        self.door.forget(link);
        self.time_relay.forget(link);
        self.proofs.forget(link);
        self.turns.forget(link, self.clock.now_ms());
        self.sealer.release(link);
        self.reader.forget(link);
        self.waiting.forget(link);
    }

    pub(super) fn stop_serving(&mut self) {
        self.served.stop();
        for dismissal in self.door.dismissals_for_all() {
            self.dismiss(dismissal);
        }
        self.sealer.clear();
        self.pins = Pins::default();
        self.merger.forget();
    }
}
