//! A client that tries to get an honest edge convicted, with everything that it can overhear.

use crate::World;
use crate::network::{Node, link_to};
use anyhow::Result;
use std::collections::BTreeMap;
use wedge_protocol::answer::Reply;
use wedge_protocol::block::{Header, Placed};
use wedge_protocol::codec::{Bytes, Span, decode, encode};
use wedge_protocol::promise::WriteReply;
use wedge_protocol::request::{Query, Request};
use wedge_protocol::signing::{SecretKey, Signature, Signed, Statement};
use wedge_protocol::verdict::{Dispute, Evidence};
use wedge_protocol::wire::{ClientToCloud, ClientToEdge, EdgeToClient, Id};
use wedge_protocol::write::{
    Kind, Operation, Outline, Session, Value, Write, commit_to, operations_root,
};
use wedge_sdk::client::Peer;

/// The app whose key and links it uses.
const HOST: usize = 2;

type Promised = (Signed<Write>, Vec<Operation>, WriteReply, Signature, Placed);

#[derive(Default)]
pub struct Liar {
    requests: BTreeMap<(Node, Id), Request>,
    sent: BTreeMap<(Node, Id), (Signed<Write>, Vec<Operation>)>,
    answers: Vec<(Request, Reply, Signature)>,
    promises: Vec<Promised>,
    headers: Vec<Signed<Header>>,
}

impl Liar {
    pub fn overhear(&mut self, from: Node, to: Node, message: &[u8]) {
        match (from, to) {
            (Node::App(_), Node::Edge(_)) => match decode(message) {
                Ok(ClientToEdge::Read { id, request, .. }) => {
                    _ = self.requests.insert((from, id), request)
                }
                Ok(ClientToEdge::Write { id, write, operations }) => {
                    _ = self.sent.insert((from, id), (write, operations))
                }
                _ => {}
            },
            (Node::Edge(_), Node::App(_)) => match decode(message) {
                Ok(EdgeToClient::Reply { id, reply, signature }) => {
                    let reply = reply.map_or_else(
                        |refusal| Some(Err(refusal)),
                        |it| it.expand(None).ok().map(Ok),
                    );
                    let exchange = self.requests.remove(&(to, id)).zip(reply);
                    self.answers
                        .extend(exchange.map(|(request, reply)| (request, reply, signature)));
                }
                Ok(EdgeToClient::Written { id, reply: Ok(promise), signature }) => {
                    let placed = promise.placed.clone();
                    self.headers.push(placed.header.clone());
                    self.promises.extend(
                        self.sent
                            .remove(&(to, id))
                            .map(|it| (it.0, it.1, Ok(promise), signature, placed)),
                    );
                }
                _ => {}
            },
            _ => {}
        }
    }

    fn dispute(&self, rng: &mut fastrand::Rng) -> Option<Dispute> {
        let (write, operations, reply, signature, placed) = rng.choice(&self.promises)?.clone();
        let other = rng.choice(&self.promises)?;
        let evidence = match rng.u8(..10) {
            0 => Evidence::Conflict {
                first: placed.header,
                second: rng.choice(&self.headers)?.clone(),
            },
            1 | 2 => {
                let (request, reply, signature) = rng.choice(&self.answers)?.clone();
                Evidence::BadAnswer {
                    request: if rng.bool() {
                        request
                    } else {
                        rng.choice(&self.answers)?.0.clone()
                    },
                    reply,
                    signature,
                }
            }
            3 => {
                let operations = commit_to(if rng.bool() { &operations } else { &other.1 });
                Evidence::BadPromise {
                    term: placed.header.body.term,
                    write: write.body,
                    operations,
                    reply,
                    signature,
                }
            }
            4 => {
                let operations = commit_to(if rng.bool() { &operations } else { &other.1 });
                Evidence::BadBlock {
                    header: placed.header,
                    writes: vec![Outline { envelope: placed.envelope, operations }],
                }
            }
            5 | 6 => {
                // The same write promised twice, as after a handover, is the likeliest to fool a judge.
                let twin = self
                    .promises
                    .iter()
                    .rfind(|it| it.0.body.is_same(&write.body) && it.4 != placed);
                Evidence::Replay {
                    earlier: placed,
                    later: twin.unwrap_or(other).4.clone(),
                    inherited: None,
                }
            }
            7 => {
                return Some(if rng.bool() {
                    Dispute::Overdue(placed.header)
                } else {
                    Dispute::Unkept(placed)
                });
            }
            _ => {
                let mut request = rng.choice(&self.answers)?.0.clone();
                request.floor = [request.floor, placed.header.body.parent(), Default::default()]
                    [rng.usize(..3)];
                request.floor.size = request.floor.size.wrapping_add(rng.u64(..3)).wrapping_sub(1);
                request.query = if rng.bool() {
                    request.query
                } else {
                    Query::Blocks { from: rng.u64(..) >> rng.u8(..64), limit: rng.u16(..4) }
                };
                return Some(Dispute::Unanswered(request));
            }
        };
        Some(Dispute::Lie(Box::new(evidence)))
    }
}

impl World {
    pub fn lie_as_client(&mut self) -> Result<()> {
        let [cloud, edge] = [Peer::Cloud, Peer::Edge].map(|peer| (Node::App(HOST), link_to(peer)));
        if let Some(dispute) =
            self.liar.dispute(&mut self.rng).filter(|_| self.network.is_logged_in(cloud))
        {
            self.count("false disputes");
            self.send(cloud, encode(&ClientToCloud::Dispute(Id::MAX, Box::new(dispute))))?;
        }
        if let Some((write, operations)) =
            self.bad_write().filter(|_| self.network.is_logged_in(edge))
        {
            self.count("bad writes");
            self.send(edge, encode(&ClientToEdge::Write { id: Id::MAX, write, operations }))?;
        }
        Ok(())
    }

    /// A write that would convict an edge that took it as new.
    fn bad_write(&mut self) -> Option<(Signed<Write>, Vec<Operation>)> {
        let key = SecretKey::from_seed(self.apps[HOST].storage.get("identity")?.last_chunk()?);
        let session = Session { client: key.public(), id: self.rng.u128(..).to_le_bytes() };
        let mut operations =
            vec![Operation { kind: Kind::Add, key: Bytes::default(), value: Value::default() }];
        let (mut range, flaw) = (Span::ALL, self.rng.u8(..6));
        match flaw {
            0 => {
                return self.rng.choice(&self.liar.promises).map(|it| (it.0.clone(), it.1.clone()));
            }
            1 => operations.clear(),
            2 => operations[0].key = Bytes::from(vec![1]),
            3 => range = Span::only(1 << 40),
            _ => {}
        }
        let write = Write {
            session,
            sequence: 0,
            operations: operations_root(&commit_to(&operations)),
            range,
        };
        let mut write = write.sign(&self.cloud.scope, &key).into_signed();
        match flaw {
            4 => write.signature.0[0] ^= 1,
            5 => operations[0].value.salt[0] ^= 1,
            _ => {}
        }
        Some((write, operations))
    }
}
