//! Who is owed a reply, and the signing of it. The door, the sealer and the reader build on this.

use wedge_protocol::answer::{Abridged, Exchange, Hint, Reply};
use wedge_protocol::codec::encode;
use wedge_protocol::promise::{WriteExchange, WriteReply};
use wedge_protocol::request::Request;
use wedge_protocol::signing::{Identity, Signature};
use wedge_protocol::term::TermNumber;
use wedge_protocol::wire::{EdgeToClient, Id};
use wedge_protocol::write::{Outline, Write};
use wedge_server_kit::machine::Link;

/// Where a reply goes, and the number that it repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Caller {
    pub link: Link,
    pub id: Id,
    /// The link has version 2.
    pub is_current: bool,
}

/// A read that has no reply yet.
pub struct Read {
    pub caller: Caller,
    pub request: Request,
    pub hint: Option<Hint>,
}

/// A write whose sequence number is taken already. It is owed the promise of its first copy.
pub struct Resent {
    pub caller: Caller,
    pub outline: Box<Outline>,
}

/// An encoded message, ready to send.
pub struct SignedReply {
    pub link: Link,
    pub message: Vec<u8>,
}

impl SignedReply {
    /// A client checks this signature only if there is no sound promise. So under link version 2 a
    /// promise has its header's alone.
    pub fn to_write(
        identity: &Identity,
        term: TermNumber,
        caller: Caller,
        write: &Write,
        reply: WriteReply,
    ) -> Self {
        let signature = match reply {
            Ok(_) if caller.is_current => Signature::NONE,
            _ => identity.signature(&WriteExchange { term, write, reply: &reply }),
        };
        let message = encode(&EdgeToClient::Written { id: caller.id, reply, signature });
        Self { link: caller.link, message }
    }

    /// The signature covers the whole answer, with what the hint lets the message leave out.
    pub fn to_read(identity: &Identity, read: &Read, reply: Reply) -> Self {
        let signature = identity.signature(&Exchange { request: &read.request, reply: &reply });
        let reply = reply.map(|answer| Box::new(Abridged::new(&identity.scope, answer, read.hint)));
        let message = encode(&EdgeToClient::Reply { id: read.caller.id, reply, signature });
        Self { link: read.caller.link, message }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::fixture::{Partition, caller, get, read};
    use wedge_protocol::codec::decode;
    use wedge_protocol::request::Refusal;

    #[test]
    fn only_a_promise_under_link_version_2_goes_without_a_signature_of_its_own() {
        let mut partition = Partition::new();
        let block = partition.commit("a");
        let (term, write) = (partition.term.number, &block.outlines[0].envelope.write.body);
        let is_signed = |is_current, reply: WriteReply| {
            let expected = partition.edge.signature(&WriteExchange { term, write, reply: &reply });
            let caller = Caller { is_current, ..caller(1, 7) };
            let sent = SignedReply::to_write(&partition.edge, term, caller, write, reply).message;
            matches!(decode(&sent), Ok(EdgeToClient::Written { signature, .. }) if signature == expected)
        };
        let promise = || Ok(Box::new(block.promise(0)));
        assert!(is_signed(false, promise()) && !is_signed(true, promise()));
        assert!(is_signed(false, Err(Refusal::Busy)) && is_signed(true, Err(Refusal::Busy)));
    }

    #[test]
    fn an_abridged_answer_is_signed_whole() {
        let mut partition = Partition::new();
        partition.commit("a");
        let view = partition.view();
        let serial = view.checkpoint.body.serial;
        let hint = Some(Hint { checkpoint_serial: serial, first_block: 0, tip: view.tip() });
        let read = Read { hint, ..read(caller(1, 7), get("a")) };
        let whole = view.reply(&read.request);

        let sent = SignedReply::to_read(&partition.edge, &read, whole.clone());
        let Ok(EdgeToClient::Reply { id: 7, reply: Ok(answer), signature }) = decode(&sent.message)
        else {
            panic!("expected an answer");
        };
        assert!(answer.checkpoint.is_none() && answer.headers.is_empty());
        let exchange = Exchange { request: &read.request, reply: &whole };
        assert_eq!(signature, partition.edge.signature(&exchange));
    }
}
