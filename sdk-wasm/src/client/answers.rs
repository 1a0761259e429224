//! Checks each answer against its request, and hands out only what it proves.

use super::bookmark::Bookmark;
use super::disputes::Lie;
use super::relied::Relied;
use super::seen::Seen;
use super::trust::Letterhead;
use crate::call::{CallId, Cursor, Question};
use crate::error::{Code, Error};
use crate::event::{BlockInfo, Event, Item, Marks, Ticket, buffer};
use serde_bytes::ByteBuf;
use std::rc::Rc;
use wedge_protocol::answer::{
    Abridged, Answer, BlockRead, Content, Exchange, Found, Hint, Proof, Proved, Reply, Unaudited,
};
use wedge_protocol::authorship::Authorship;
use wedge_protocol::block::{Header, Tip};
use wedge_protocol::checkpoint::Checkpoint;
use wedge_protocol::codec::encode;
use wedge_protocol::fault::{Checked, Fault};
use wedge_protocol::request::{Query, Refusal, Request};
use wedge_protocol::signing::{Signature, Signed, Statement, Verified};
use wedge_protocol::term::Term;
use wedge_protocol::verdict::Evidence;
use wedge_protocol::verifier::Verifier;

/// [`expand`] and [`check`] each reply. For a sound one, rely on its promises, then
/// [`deliver`](Self::deliver) it, and [`remember`](Self::remember) it.
///
/// The app gets nothing that is unproved, older than it allowed, or dependent on a lost block, and
/// no entry of a block that has not passed its audit.
#[derive(Default)]
pub struct Answers {
    known: Option<Rc<Known>>,
    seen: Seen,
}

/// What a caller wants to know.
pub struct Asked {
    pub call: CallId,
    pub question: Question,
    /// How stale the answer may be.
    pub window_ms: f64,
    /// For [`Question::Head`]: the first block that a later write is in.
    pub ceiling: Option<u64>,
}

/// Of an answer's checkpoint.
#[derive(Clone, Copy)]
pub struct Age {
    /// At most, now.
    pub ms: f64,
    /// How much of that the answer spent on a slow link, which is no staleness.
    pub transfer_ms: f64,
}

/// The checkpoint and headers of a verified answer.
pub struct Known {
    checkpoint: Signed<Checkpoint>,
    headers: Vec<Signed<Header>>,
    tip: Tip,
}

impl Known {
    pub fn hint(&self) -> Hint {
        let first_block = self.tip.size - self.headers.len() as u64;
        Hint { checkpoint_serial: self.checkpoint.body.serial, first_block, tip: self.tip }
    }
}

/// An answer that has passed [`check`].
pub struct Sound {
    term: Rc<Verified<Term>>,
    request: Request,
    answer: Answer,
    tip: Tip,
    /// Of the message that brought it.
    bytes: usize,
}

#[expect(clippy::large_enum_variant, reason = "it is only returned, and mostly sound")]
pub enum Answered {
    Sound(Sound, Proved),
    Refused(Refusal),
    Lie(Lie),
    /// The answer claims to be newer than this client.
    Unsupported {
        request: Request,
        error: Error,
    },
}

/// What a sound answer means for its read.
pub enum Delivery {
    /// The event that ends the call.
    Done(Event),
    /// A watch has nothing to report, and asks again.
    NoBlockYet,
    /// A watch has met another log than it was reading, and goes on from here.
    FallBack(Bookmark),
    Stale {
        checkpoint_ms: u64,
    },
    Failed(Error),
    Lie(Lie),
}

/// Puts back what the edge left out, of the answer that the request hinted at.
pub fn expand(reply: Result<Box<Abridged>, Refusal>, hinted: Option<&Known>) -> Checked<Reply> {
    match reply {
        Ok(abridged) => abridged.expand(hinted.map(|it| (&it.checkpoint, &it.headers[..]))).map(Ok),
        Err(refusal) => Ok(Err(refusal)),
    }
}

/// A sound answer speaks for itself, so only other replies have their signature checked. Fails if
/// that is wrong, which proves nothing.
pub fn check(
    request: Request,
    reply: Reply,
    signature: Signature,
    bytes: usize,
    term: &Rc<Verified<Term>>,
    verifier: &mut Verifier,
) -> Checked<Answered> {
    let check_signature = |request: &Request, reply: &Reply, verifier: &Verifier| {
        term.edge.key.verify(&Exchange { request, reply }.digest(verifier.scope()), &signature)
    };
    let answer = match reply {
        Ok(answer) => answer,
        Err(refusal) => {
            check_signature(&request, &Err(refusal), verifier)?;
            return Ok(Answered::Refused(refusal));
        }
    };
    let fault = match answer.verify(verifier, term, &request) {
        Ok(proved) => {
            let sound = Sound { term: term.clone(), request, answer, tip: proved.tip(), bytes };
            return Ok(Answered::Sound(sound, proved));
        }
        Err(fault) => fault,
    };
    let reply = Ok(answer);
    check_signature(&request, &reply, verifier)?;
    Ok(match fault {
        Fault::Invalid(reason) => {
            Answered::Lie(Lie::new(reason, Evidence::BadAnswer { request, reply, signature }))
        }
        Fault::Unsupported(_) => Answered::Unsupported { request, error: Error::of_proof(fault) },
    })
}

impl Answers {
    /// The last answer from the index, which the edge need not send again.
    pub fn known(&self) -> Option<&Rc<Known>> {
        self.known.as_ref()
    }

    pub fn remember(&mut self, Sound { answer, tip, .. }: Sound) {
        if let Answer { checkpoint, headers, proof: Proof::Index(_) } = answer {
            self.known = Some(Rc::new(Known { checkpoint, headers, tip }));
        }
    }

    pub fn end_term(&mut self) {
        *self = Self::default();
    }

    /// `relied` only gives the tickets.
    #[expect(clippy::too_many_arguments, reason = "each is another part's")]
    pub fn deliver(
        &mut self,
        asked: &Asked,
        sound: &Sound,
        proved: Proved,
        age: Age,
        letterhead: &Letterhead,
        relied: &mut Relied,
        verifier: &mut Verifier,
    ) -> Delivery {
        let needs_freshness = match asked.question {
            Question::Get { .. }
            | Question::GetMany { pinned: None, .. }
            | Question::Scan { pinned: None, .. } => true,
            Question::Block(_) => proved.tips.is_empty(),
            _ => false,
        };
        if needs_freshness && age.ms - age.transfer_ms > asked.window_ms {
            return Delivery::Stale { checkpoint_ms: proved.checkpoint.time_ms };
        }
        match (proved.content, &asked.question) {
            (_, Question::Head { .. }) => {
                let start = sound.bookmark().no_later_than(asked.ceiling.unwrap_or(u64::MAX));
                Delivery::Done(Event::Head { call: asked.call, cursor: encode(&start).into() })
            }
            (Content::Log(blocks), Question::Follow { .. }) if blocks.is_empty() => {
                Delivery::NoBlockYet
            }
            (Content::Log(blocks), Question::Origin { certified, .. }) => {
                sound.authored(asked.call, &blocks, certified.size.saturating_sub(1))
            }
            (Content::Log(blocks), _) => {
                self.deliver_blocks(asked, sound, blocks, relied, verifier)
            }
            (Content::Index(Found { lost: Some(lost), .. }), _) => {
                lost_blocks(lost.start, lost.end - 1)
            }
            (Content::Index(found), question) => {
                let ticket = proved.promises.last().and_then(|header| relied.ticket(header));
                Delivery::Done(match question {
                    Question::Scan { .. } => sound.scanned(asked.call, found, ticket),
                    _ => sound.got(asked.call, found, ticket, age.ms, letterhead),
                })
            }
        }
    }

    fn deliver_blocks(
        &mut self,
        asked: &Asked,
        sound: &Sound,
        blocks: Vec<BlockRead>,
        relied: &mut Relied,
        verifier: &mut Verifier,
    ) -> Delivery {
        let Sound { term, answer, .. } = sound;
        let after = match asked.question {
            Question::Follow { after, .. } => after,
            _ => None,
        };
        if let (Some(after), Some(first)) = (after, answer.headers.first())
            && after.is_contradicted_by(first.body.parent())
        {
            if after.term == term.number {
                let cause = "the next block does not follow the last one that was read";
                return Delivery::Failed(Error::new(Code::BadProof, cause));
            }
            return after
                .fall_back()
                .map_or_else(|| Delivery::Failed(undone()), Delivery::FallBack);
        }
        let mut handed = after.and_then(|after| after.handed);
        let mut read = Vec::new();
        for (block, signed) in blocks.into_iter().zip(&answer.headers) {
            let header = &signed.body;
            let mut marks = Marks::default();
            let entries: Vec<Item> = match block {
                BlockRead::Lost => return lost_blocks(header.block, header.block),
                BlockRead::Changes(changes) => {
                    changes.iter().for_each(|change| marks.push(Some(change)));
                    changes.into_iter().map(Item::from).collect()
                }
                BlockRead::Whole(block) => match self.audit(&block, term, verifier) {
                    Ok(entries) => entries,
                    Err(lie) => return Delivery::Lie(lie),
                },
            };
            if !entries.is_empty() {
                handed = Some(Tip::after(header.block, signed.digest(verifier.scope())));
            }
            let is_certified = header.block < answer.checkpoint.body.log.count;
            let ticket = if is_certified { None } else { relied.ticket(header) };
            read.push(BlockInfo { block: header.block, entries, marks, ticket });
        }
        let cursor = encode(&Bookmark { handed, ..sound.bookmark() }).into();
        Delivery::Done(Event::Blocks { call: asked.call, cursor, blocks: read })
    }

    fn audit(
        &mut self,
        block: &Unaudited,
        term: &Term,
        verifier: &mut Verifier,
    ) -> Result<Vec<Item>, Lie> {
        let entries = block.audit(verifier, term).map_err(|evidence| {
            Lie::new("a block holds a write that it should not, or the wrong page", *evidence)
        })?;
        match block.placed(term).find_map(|placed| self.seen.check(placed)) {
            Some(replay) => Err(Lie::new("a write is in the log twice", replay)),
            None => Ok(entries.into_iter().map(Item::from).collect()),
        }
    }
}

impl Sound {
    fn bookmark(&self) -> Bookmark {
        Bookmark::at(self.term.number, self.tip, self.answer.checkpoint.body.log.count)
    }

    fn cursor(&self) -> ByteBuf {
        encode(&Cursor { term: self.term.number, tip: self.tip }).into()
    }

    fn scanned(&self, call: CallId, found: Found, ticket: Option<Ticket>) -> Event {
        let (mut entries, mut marks) = (Vec::new(), Marks::default());
        for change in found.changes.into_iter().filter(|change| change.value.is_some()) {
            marks.push(Some(&change));
            entries.push(Item::from(change));
        }
        let stop = found.stop.map(buffer);
        Event::Scanned { call, entries, marks, stop, cursor: self.cursor(), ticket }
    }

    fn got(
        &self,
        call: CallId,
        found: Found,
        ticket: Option<Ticket>,
        age_ms: f64,
        letterhead: &Letterhead,
    ) -> Event {
        let keys = match &self.request.query {
            Query::Get { key } => std::slice::from_ref(key),
            Query::GetMany { keys, .. } => keys,
            _ => &[],
        };
        let mut live = found.changes.into_iter().filter(|it| it.value.is_some()).peekable();
        let (mut values, mut marks, mut proof_bytes) = (Vec::new(), Marks::default(), self.bytes);
        for key in keys.iter().take_while(|key| found.stop.as_ref() != Some(key)) {
            let change = live.next_if(|change| change.key == *key);
            marks.push(change.as_ref());
            let value = change.and_then(|change| change.value);
            proof_bytes = proof_bytes.saturating_sub(value.as_ref().map_or(0, |it| it.len()));
            values.push(value.map(buffer));
        }
        let heading = letterhead.heading();
        let material = encode(&(heading, self.term.signed(), &self.request, &self.answer)).into();
        let cursor = self.cursor();
        Event::Got { call, values, marks, cursor, ticket, age_ms, proof_bytes, material }
    }

    fn authored(&self, call: CallId, blocks: &[BlockRead], block: u64) -> Delivery {
        let Some(BlockRead::Changes(changes)) = blocks.first() else {
            return lost_blocks(block, block);
        };
        let Some(found) = changes.first().and_then(|it| Authorship::in_answer(&self.answer, it))
        else {
            let cause = "the block failed its audit, so it proves no author";
            return Delivery::Failed(Error::new(Code::Lost, cause));
        };
        let envelope = &found.placed.envelope;
        Delivery::Done(Event::Authored {
            call,
            author: envelope.write.body.session.client.to_string(),
            subject: envelope.subject().map(String::from),
            authorship: encode(&found).into(),
        })
    }
}

pub fn undone() -> Error {
    let message = "A block that was given out in Phase I will never be certified. \
        Start again after the last block that reached Phase II.";
    Error::worded(Code::Lost, message.into())
}

fn lost_blocks(first: u64, last: u64) -> Delivery {
    let cause = format!(
        "the result depends on blocks {first} to {last}, which the operator has declared lost"
    );
    Delivery::Failed(Error::new(Code::Lost, &cause))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::fixture::{
        Block, PATIENCE_MS, checkpoint, cloud, edge, scope, term, verifier, write,
    };
    use wedge_protocol::answer::{IndexProof, LogProof, Part};
    use wedge_protocol::request::Query;
    use wedge_protocol::signing::Identity;
    use wedge_protocol::term::TermNumber;

    const WINDOW_MS: f64 = 1000.0;

    fn check_signed_by(signer: Identity, query: Query, reply: Reply) -> Checked<Answered> {
        let request = Request { term: TermNumber(1), floor: Tip::default(), query };
        let signature = signer.signature(&Exchange { request: &request, reply: &reply });
        check(request, reply, signature, 0, &Rc::new(term(1)), &mut verifier())
    }

    fn answer(headers: Vec<Signed<Header>>, proof: Proof) -> Answer {
        Answer { checkpoint: checkpoint(1, 0).into_signed(), headers, proof }
    }

    fn empty_index() -> Answer {
        let proof = IndexProof { stop: None, trees: Vec::new(), support: Default::default() };
        answer(Vec::new(), Proof::Index(proof))
    }

    fn deliver(
        answers: &mut Answers,
        question: Question,
        query: Query,
        answer: Answer,
        age_ms: f64,
    ) -> Delivery {
        let Ok(Answered::Sound(sound, proved)) = check_signed_by(edge(), query, Ok(answer)) else {
            panic!("not sound")
        };
        let mut relied = Relied::new(PATIENCE_MS);
        assert!(proved.promises.iter().all(|header| relied.rely(header, None, 0).is_ok()));
        let asked = Asked { call: 0, question, window_ms: WINDOW_MS, ceiling: None };
        let (age, letterhead) =
            (Age { ms: age_ms, transfer_ms: 0.0 }, Letterhead { scope: &scope(), auditing: None });
        let delivery =
            answers.deliver(&asked, &sound, proved, age, &letterhead, &mut relied, &mut verifier());
        answers.remember(sound);
        delivery
    }

    fn get(answers: &mut Answers, age_ms: f64) -> Delivery {
        let (question, query) =
            (Question::Get { key: Default::default() }, Query::Get { key: Default::default() });
        deliver(answers, question, query, empty_index(), age_ms)
    }

    fn read_block(answers: &mut Answers, question: Question, block: Block) -> Delivery {
        let query = Query::Blocks { from: block.header.block, limit: 1 };
        let proof =
            Proof::Log(LogProof { path: Vec::new(), parts: vec![Part::Whole(vec![block.write])] });
        deliver(
            answers,
            question,
            query,
            answer(vec![block.header.into_signed()], proof),
            f64::INFINITY,
        )
    }

    #[test]
    fn a_false_answer_is_a_lie_only_if_the_edge_signed_it() {
        let check = |signer| {
            check_signed_by(signer, Query::Blocks { from: 0, limit: 1 }, Ok(empty_index()))
        };
        assert!(matches!(check(edge()), Ok(Answered::Lie(_))));
        assert!(check(cloud()).is_err());
    }

    #[test]
    fn an_absence_must_be_fresh() {
        let mut answers = Answers::default();
        assert!(matches!(
            get(&mut answers, WINDOW_MS),
            Delivery::Done(Event::Got { values, .. }) if values == [None]
        ));
        assert!(matches!(get(&mut answers, WINDOW_MS + 1.0), Delivery::Stale { .. }));
    }

    #[test]
    fn what_was_hinted_at_is_put_back() {
        let mut answers = Answers::default();
        get(&mut answers, 0.0);
        let known = answers.known().unwrap();
        let abridged = Box::new(Abridged::new(&scope(), empty_index(), Some(known.hint())));
        assert!(expand(Ok(abridged.clone()), None).is_err());
        assert_eq!(expand(Ok(abridged), Some(known)), Ok(Ok(empty_index())));
    }

    #[test]
    fn an_uncertified_block_has_a_ticket_and_a_replayed_write_is_a_lie() {
        let mut answers = Answers::default();
        let first = read_block(&mut answers, Question::Block(1), Block::of(1, write(0)));
        let Delivery::Done(Event::Blocks { blocks, .. }) = first else { panic!("no blocks") };
        assert!(blocks[0].ticket.is_some() && blocks[0].entries.len() == 1);
        let again = read_block(&mut answers, Question::Block(2), Block::of(2, write(0)));
        assert!(matches!(again, Delivery::Lie(_)));
    }

    #[test]
    fn a_watch_takes_no_block_from_a_fork() {
        let tip = Tip::after(0, Block::of(0, write(0)).header.digest());
        let after = Some(Bookmark::at(TermNumber(1), tip, 0));
        let question = Question::Follow { from: 0, after, range: None };
        let delivery = read_block(&mut Answers::default(), question, Block::of(1, write(1)));
        assert!(matches!(delivery, Delivery::Failed(error) if error.code == Code::BadProof));
    }
}
