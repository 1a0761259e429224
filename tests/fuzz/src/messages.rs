//! The messages of every link, the handshake, and the text that operators and apps pass.

use crate::model::{CLIENT, CLOUD, get, key, outlines};
use crate::{MODEL, canonical, seed};
use wedge_protocol::answer::Abridged;
use wedge_protocol::certificate::{Role, Token};
use wedge_protocol::handshake::{Credential, ServerRole, Transcript, hello};
use wedge_protocol::signing::PublicKey;
use wedge_protocol::verdict::Dispute;
use wedge_protocol::wire::*;

fn greet(hello: &[u8]) -> Option<(Vec<u8>, Transcript)> {
    Transcript::greet(&MODEL.scope, (ServerRole::Cloud, &key(CLOUD)), hello, [2; 16]).ok()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (block, request) = (&MODEL.blocks[0], MODEL.request(get("f")));
    let (signature, first) = (block.header.signature, block.writes[0].clone());
    let answer = Abridged::new(&MODEL.scope, MODEL.answer(&request.query), None);
    let promise = Ok(MODEL.promise(0, 0).into());
    let (greeting, transcript) = greet(&hello([1; 16])).unwrap();
    let credential = Credential::Certificate(MODEL.certificate(CLIENT, Role::Write));
    let (write, operations) = (first.envelope.write, first.operations);
    vec![
        seed(0, &ClientToEdge::Write { id: 1, write, operations }),
        seed(0, &ClientToEdge::Read { id: 1, request, hint: None, wait: false }),
        seed(1, &EdgeToClient::Reply { id: 1, reply: Ok(answer.into()), signature }),
        seed(1, &EdgeToClient::Written { id: 1, reply: promise, signature }),
        seed(1, &EdgeToClient::Welcome(MODEL.term.signed().clone())),
        seed(2, &ClientToCloud::Dispute(1, Dispute::Unkept(MODEL.placed(0, 0)).into())),
        seed(3, &CloudToClient::Proved(MODEL.block_proof(&[0, 1]))),
        seed(4, &EdgeToCloud::Contents(0, outlines(&block.writes))),
        seed(5, &CloudToEdge::Checkpoint(MODEL.checkpoint())),
        [&[6], &hello([1; 16])[..]].concat(),
        [&[7], &greeting[..]].concat(),
        [&[8], &transcript.login(&MODEL.scope, &key(CLIENT), credential, None)[..]].concat(),
        format!("\x09wt1.main.{}", "ab".repeat(32)).into(),
    ]
}

pub fn run(input: &[u8]) {
    let Some((choice, bytes)) = input.split_first() else { return };
    let (scope, cloud) = (&MODEL.scope, MODEL.scope.cloud());
    match choice % 10 {
        0 => _ = canonical::<ClientToEdge>(bytes),
        1 => _ = canonical::<EdgeToClient>(bytes),
        2 => _ = canonical::<ClientToCloud>(bytes),
        3 => _ = canonical::<CloudToClient>(bytes),
        4 => _ = canonical::<EdgeToCloud>(bytes),
        5 => _ = canonical::<CloudToEdge>(bytes),
        6 => _ = greet(bytes),
        7 => _ = Transcript::accept(scope, (ServerRole::Cloud, cloud), [1; 16], bytes),
        8 => {
            let login = greet(&hello([1; 16])).unwrap().1.verify_login(scope, bytes);
            assert!(login.ok().is_none_or(|login| login.key == key(CLIENT).public()));
        }
        _ => {
            let text = String::from_utf8_lossy(bytes);
            _ = (Token::parse(&text), text.parse::<PublicKey>(), socket_url(&text));
        }
    }
}
