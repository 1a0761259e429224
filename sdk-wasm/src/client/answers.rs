//! Checks each answer against its request, and hands out only what it proves.

use super::Client;
use super::reads::Setback;
use crate::call::{CallId, Cursor, Question};
use crate::error::{Code, Error};
use crate::event::{BlockInfo, Event, Item, Ticket, buffer};
use crate::sorted::Sorted;
use std::rc::Rc;
use wedge_protocol::answer::{
    Answer, BlockRead, Content, Exchange, Hint, Proved, Reply, Unaudited,
};
use wedge_protocol::block::{Header, Placed, Tip};
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::codec::encode;
use wedge_protocol::fault::{Checked, Fault};
use wedge_protocol::request::{Refusal, Request};
use wedge_protocol::signing::{Signature, Signed, Statement, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::verdict::{Dispute, Evidence};
use wedge_protocol::write::Session;

/// How many of the writes in blocks that were read are remembered, to notice one coming again.
const MAX_SEEN: usize = 4096;

/// The checkpoint and headers of a verified answer.
pub struct Known {
    pub checkpoint: Signed<Checkpoint>,
    pub headers: Vec<Signed<Header>>,
    tip: Tip,
}

impl Known {
    pub fn hint(&self) -> Hint {
        let first_block = self.tip.size - self.headers.len() as u64;
        Hint { checkpoint_serial: self.checkpoint.body.serial, first_block, tip: self.tip }
    }
}

/// In two generations: when the newer is half of `MAX_SEEN`, it replaces the older.
#[derive(Default)]
pub struct Seen([Sorted<(Session, u64), Placed>; 2]);

impl Seen {
    /// Remembers a write, unless it is out of order with one seen before.
    fn check(&mut self, placed: Placed) -> Option<Evidence> {
        let key = (placed.envelope.write.body.session, placed.envelope.write.body.sequence);
        let neighbours = self.0.iter().flat_map(|seen| seen.around(&key));
        for other in neighbours.flatten() {
            if let Some((earlier, later)) =
                [(other, &placed), (&placed, other)].into_iter().find(|it| it.1.replays(it.0))
            {
                return Some(Evidence::Replay {
                    earlier: earlier.clone(),
                    later: later.clone(),
                    inherited: None,
                });
            }
        }
        if self.0[0].len() >= MAX_SEEN / 2 {
            // The buffers are large, and growing a new one each time would fragment the wasm's memory.
            self.0.swap(0, 1);
            self.0[0].retain(|_, _| false);
        }
        self.0[0].insert(key, placed);
        None
    }
}

/// A verified answer, on its way to the caller.
struct Accepted<'a> {
    call: CallId,
    term: &'a Verified<Term>,
    request: &'a Request,
    answer: &'a Answer,
    bytes: usize,
}

impl Client {
    /// Fails if the reply is unusable and unsigned, which proves nothing.
    pub(super) fn take_answer(
        &mut self,
        call: CallId,
        request: Request,
        reply: Reply,
        signature: Signature,
        bytes: usize,
    ) -> Checked<()> {
        let Some(term) = self.term.clone().filter(|term| term.number == request.term) else {
            return Ok(());
        };
        let checked = reply
            .as_ref()
            .map(|answer| answer.verify(&mut self.verifier, &term, &request))
            .map_err(|it| *it);
        if !matches!(checked, Ok(Ok(_))) {
            term.edge.key.verify(
                &Exchange { request: &request, reply: &reply }.digest(&self.identity.scope),
                &signature,
            )?;
        }
        match (checked, reply) {
            (Ok(Ok(proved)), Ok(answer)) => {
                let (tip, is_index) = (proved.tip(), matches!(proved.content, Content::Index(_)));
                match self.accept(
                    Accepted { call, term: &term, request: &request, answer: &answer, bytes },
                    proved,
                ) {
                    Ok(None) => {}
                    Ok(Some(event)) => {
                        self.cancel(call);
                        self.emit(event);
                    }
                    Err(error) => self.fail_read(call, error),
                }
                if is_index {
                    self.reads.known = Some(Rc::new(Known {
                        checkpoint: answer.checkpoint,
                        headers: answer.headers,
                        tip,
                    }));
                }
            }
            (Ok(Err(Fault::Invalid(reason))), reply) => {
                let error =
                    self.report_lie(reason, Evidence::BadAnswer { request, reply, signature });
                self.fail_read(call, error);
            }
            (Ok(Err(unsupported)), _) => {
                // The cloud knows whether the answer is newer than this client, or only claims to be.
                self.file_unanswered(Dispute::Unanswered(request), call);
                self.fail_read(call, Error::of_proof(unsupported));
            }
            (Err(Refusal::Unpinned), _)
                if matches!(
                    self.reads.get(call).map(|it| &it.question),
                    Some(Question::Scan { pinned: Some(_), .. })
                ) =>
            {
                self.fail_read(
                    call,
                    Error::new(
                        Code::Unavailable,
                        "the edge no longer holds the state that the scan started from",
                    ),
                );
            }
            (checked, _) => {
                let refusal = checked.err().unwrap_or(Refusal::Invalid);
                self.reads.set_back(call, Setback::Refused(refusal), self.clock.awake_ms);
            }
        }
        Ok(())
    }

    /// The event that ends the call, unless it has ended or is to be asked again.
    fn accept(&mut self, it: Accepted, proved: Proved) -> Result<Option<Event>, Error> {
        proved.promises.iter().try_for_each(|header| self.rely(header, None))?;
        let (call, tip, age_ms, time_ms) = (
            it.call,
            proved.tip(),
            self.clock.age_ms(&proved.checkpoint),
            proved.checkpoint.time_ms,
        );
        self.take_checkpoint(proved.checkpoint);
        self.raise_floor(tip);
        let Some(read) = self.reads.get(call) else { return Ok(None) };
        let (question, ceiling) = (read.question.clone(), read.ceiling);
        let needs_freshness = match &question {
            Question::Get { .. } | Question::Scan { pinned: None, .. } => true,
            Question::Block(_) => proved.tips.is_empty(),
            _ => false,
        };
        if needs_freshness && age_ms > read.window_ms {
            self.clock.doubt();
            self.reads.set_back(call, Setback::Stale(time_ms), self.clock.awake_ms);
            return Ok(None);
        }
        let cursor = encode(&Cursor { term: it.term.number, tip }).into();
        let found = match (proved.content, &question) {
            (_, Question::Head) => {
                return Ok(Some(Event::Head { call, size: tip.size.min(ceiling) }));
            }
            (Content::Log(blocks), Question::Follow { .. }) if blocks.is_empty() => {
                self.reads.retry(call, self.clock.awake_ms);
                return Ok(None);
            }
            (Content::Log(blocks), _) => {
                let blocks = self.read_blocks(&it, &question, blocks)?;
                return Ok(Some(Event::Blocks { call, cursor, blocks }));
            }
            (Content::Index(found), _) => found,
        };
        if let Some(lost) = found.lost {
            return Err(lost_blocks(lost.start, lost.end - 1));
        }
        let ticket = proved.promises.last().and_then(|header| self.relied.ticket(header));
        if let Question::Scan { .. } = question {
            let entries = found
                .changes
                .into_iter()
                .filter(|change| change.value.is_some())
                .map(Item::from)
                .collect();
            return Ok(Some(Event::Scanned {
                call,
                entries,
                stop: found.stop.map(buffer),
                cursor,
                ticket,
            }));
        }
        let (value, block) =
            found.changes.into_iter().find_map(|it| Some((buffer(it.value?), it.block))).unzip();
        let proof_bytes = it.bytes.saturating_sub(value.as_ref().map_or(0, |value| value.len()));
        let material =
            encode(&(self.identity.scope.partition(), it.term.signed(), it.request, it.answer))
                .into();
        Ok(Some(Event::Got { call, value, block, ticket, age_ms, proof_bytes, material }))
    }

    fn read_blocks(
        &mut self,
        it: &Accepted,
        question: &Question,
        blocks: Vec<BlockRead>,
    ) -> Result<Vec<BlockInfo>, Error> {
        let parent = it.answer.headers.first().map(|first| first.body.parent());
        if let (Question::Follow { after: Some(after), .. }, Some(parent)) = (question, parent)
            && parent.size == after.tip.size
            && parent != after.tip
        {
            let code = if after.term == it.term.number { Code::BadProof } else { Code::Lost };
            return Err(Error::new(
                code,
                "the next block does not follow the last one that was read",
            ));
        }
        let mut read = Vec::new();
        for (block, header) in blocks.into_iter().zip(&it.answer.headers) {
            let entries = match block {
                BlockRead::Lost => return Err(lost_blocks(header.body.block, header.body.block)),
                BlockRead::Changes(changes) => changes.into_iter().map(Item::from).collect(),
                BlockRead::Whole(block) => self.audit(it.term, &block)?,
            };
            let promised = header.body.block >= it.answer.checkpoint.body.log.count;
            let ticket: Option<Ticket> =
                promised.then(|| self.relied.ticket(&header.body)).flatten();
            read.push(BlockInfo { block: header.body.block, entries, ticket });
        }
        Ok(read)
    }

    fn audit(&mut self, term: &Term, block: &Unaudited) -> Result<Vec<Item>, Error> {
        let entries = block.audit(&mut self.verifier, term).map_err(|evidence| {
            self.report_lie(
                "a block holds a write that it should not, or the wrong page",
                *evidence,
            )
        })?;
        match block.placed(term).find_map(|placed| self.reads.seen.check(placed)) {
            Some(replay) => Err(self.report_lie("a write is in the log twice", replay)),
            None => Ok(entries.into_iter().map(Item::from).collect()),
        }
    }
}

fn lost_blocks(first: u64, last: u64) -> Error {
    Error::new(
        Code::Lost,
        &format!(
            "the result depends on blocks {first} to {last}, which the operator has declared lost"
        ),
    )
}
