//! Answers reads, resent writes and summonses, in jobs that take turns between clients.

use super::pins::Pins;
use super::sealer::written;
use super::{Done, Edge};
use crate::index::View;
use anyhow::Result;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use wedge_protocol::answer::{Abridged, Exchange, Hint, Reply};
use wedge_protocol::codec::encode;
use wedge_protocol::promise::WriteReply;
use wedge_protocol::request::{Refusal, Request};
use wedge_protocol::signing::Identity;
use wedge_protocol::verifier::Verifier;
use wedge_protocol::wire::{EdgeToClient, EdgeToCloud, Id};
use wedge_protocol::write::Outline;
use wedge_server_kit::machine::{Action, Link};

const MAX_JOBS: usize = 4;
/// One job takes this many of a client's tasks, or fewer once their replies reach `JOB_BYTES`.
const JOB_TASKS: usize = 16;
/// After this much, a client gets no more until it has been sent.
const JOB_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Reader {
    turns: VecDeque<Link>,
    jobs: usize,
    /// Reads of blocks that do not exist yet.
    waiting: BTreeMap<(Link, Id), Read>,
    pins: Pins,
    summonses: BTreeSet<Id>,
}

pub struct Read {
    pub id: Id,
    pub request: Request,
    pub hint: Option<Hint>,
}

pub enum Task {
    Read(Read),
    Resent(Id, Box<Outline>),
}

impl Reader {
    pub fn forget(&mut self, link: Link) {
        self.waiting.extract_if((link, 0)..=(link, Id::MAX), |_, _| true).for_each(drop);
    }

    pub fn unpin_all(&mut self) {
        self.pins = Pins::default();
    }
}

fn replied(identity: &Identity, read: &Read, reply: Reply) -> Vec<u8> {
    let signature = identity.signature(&Exchange { request: &read.request, reply: &reply });
    let reply = reply.map(|answer| Box::new(Abridged::new(&identity.scope, answer, read.hint)));
    encode(&EdgeToClient::Reply { id: read.id, reply, signature })
}

impl Task {
    fn perform(&self, identity: &Identity, view: &View) -> Vec<u8> {
        match self {
            Self::Read(read) => replied(identity, read, view.reply(&read.request)),
            Self::Resent(id, outline) => {
                let reply = first_promise(identity, view, outline).unwrap_or_else(|error| {
                    tracing::error!("cannot answer a resent write: {error:#}");
                    Err(Refusal::Storage)
                });
                written(identity, view.term.number, *id, &outline.envelope.write.body, reply)
            }
        }
    }
}

fn first_promise(identity: &Identity, view: &View, resent: &Outline) -> Result<WriteReply> {
    let write = &resent.envelope.write.body;
    let Some(place) = view.log.find(&view.term, &write.session, Some(write.sequence))? else {
        return Ok(Err(Refusal::OutOfSequence));
    };
    let block = view.log.read(place.block)?.0;
    let index = place.index as usize;
    if !block.outlines.get(index).is_some_and(|first| first.envelope.write.body.is_same(write)) {
        return Ok(Err(Refusal::OutOfSequence));
    }
    let mut promise = block.promise(index);
    if block.header.body.term != view.term.number {
        promise.inherited = Some(view.log.prove(&view.checkpoint, &[place.block])?);
        // An earlier edge's block may be one that nobody has audited.
        promise.verify(
            &mut Verifier::new(identity.scope.clone()),
            &view.term,
            write,
            &resent.operations,
        )?;
    }
    Ok(Ok(Box::new(promise)))
}

impl Edge {
    pub(super) fn refuse_read(&mut self, link: Link, id: Id, request: &Request, refusal: Refusal) {
        self.counts.refused += 1;
        let read = Read { id, request: request.clone(), hint: None };
        self.out.push(Action::Send(link, replied(&self.identity, &read, Err(refusal))));
    }

    pub(super) fn take_read(&mut self, link: Link, read: Read, wait: bool) {
        if !read.request.query.is_valid() {
            return self.refuse_read(link, read.id, &read.request, Refusal::Invalid);
        }
        self.counts.reads += 1;
        self.cancel_read(link, read.id);
        self.clients.by_link.entry(link).and_modify(|client| client.in_flight += 1);
        if wait && !self.is_answerable(&read) {
            self.reader.waiting.insert((link, read.id), read);
        } else {
            self.queue_task(link, Task::Read(read));
        }
    }

    fn is_answerable(&self, read: &Read) -> bool {
        let size = self.view.as_ref().map_or(0, |view| view.tip().size);
        read.request.query.first_block().is_none_or(|first| first < size)
    }

    pub(super) fn cancel_read(&mut self, link: Link, id: Id) {
        if self.reader.waiting.remove(&(link, id)).is_some() {
            self.clients.by_link.entry(link).and_modify(|client| client.in_flight -= 1);
        }
    }

    pub(super) fn wake_readers(&mut self) {
        for (key, read) in std::mem::take(&mut self.reader.waiting) {
            if self.is_answerable(&read) {
                self.queue_task(key.0, Task::Read(read));
            } else {
                self.reader.waiting.insert(key, read);
            }
        }
    }

    pub(super) fn queue_task(&mut self, link: Link, task: Task) {
        let Some(client) = self.clients.by_link.get_mut(&link) else { return };
        client.tasks.push_back(task);
        if !std::mem::replace(&mut client.occupied, true) {
            self.reader.turns.push_back(link);
        }
    }

    pub(super) fn flushed(&mut self, link: Link) {
        let Some(client) = self.clients.by_link.get_mut(&link) else { return };
        client.occupied = !client.tasks.is_empty();
        if client.occupied {
            self.reader.turns.push_back(link);
        }
    }

    pub(super) fn poll_reader(&mut self) {
        let now_ms = self.now.monotonic_ms;
        self.reader.pins.expire(now_ms);
        while self.reader.jobs < MAX_JOBS
            && let Some(current) = &self.view
            && let Some(link) = self.reader.turns.pop_front()
        {
            let Some(client) = self.clients.by_link.get_mut(&link) else { continue };
            let with_view = |task| match &task {
                Task::Read(read) => {
                    (self.reader.pins.view_for(current, &read.request, now_ms), task)
                }
                Task::Resent(..) => (current.clone(), task),
            };
            let count = client.tasks.len().min(JOB_TASKS);
            let mut tasks: VecDeque<_> = client.tasks.drain(..count).map(with_view).collect();
            let identity = self.identity.clone();
            self.reader.jobs += 1;
            self.out.run(move || {
                let (mut replies, mut bytes) = (Vec::new(), 0);
                while bytes < JOB_BYTES
                    && let Some((view, task)) = tasks.pop_front()
                {
                    let reply = task.perform(&identity, &view);
                    bytes += reply.len();
                    replies.push(reply);
                }
                let left = tasks.into_iter().map(|it| it.1).collect();
                Done::then(move |edge| {
                    edge.performed(link, replies, left);
                    Ok(())
                })
            });
        }
    }

    fn performed(&mut self, link: Link, replies: Vec<Vec<u8>>, left: Vec<Task>) {
        self.reader.jobs -= 1;
        let Some(client) = self.clients.by_link.get_mut(&link) else { return };
        left.into_iter().rev().for_each(|task| client.tasks.push_front(task));
        replies.into_iter().for_each(|reply| self.reply(link, reply));
        self.out.push(Action::Flush(link));
    }

    /// The cloud repeats a summons until it is answered, so one that cannot be is ignored.
    pub(super) fn answer_summons(&mut self, id: Id, request: Request) {
        let Some(current) = &self.view else { return };
        if self.reader.summonses.len() >= MAX_JOBS * 4 || !self.reader.summonses.insert(id) {
            return;
        }
        let view = self.reader.pins.view_for(current, &request, self.now.monotonic_ms);
        let identity = self.identity.clone();
        self.out.run(move || {
            let reply = view.reply(&request);
            let signature = identity.signature(&Exchange { request: &request, reply: &reply });
            Done::then(move |edge| {
                edge.reader.summonses.remove(&id);
                edge.tell_cloud(&EdgeToCloud::Reply(id, Box::new(reply), signature));
                Ok(())
            })
        });
    }
}
