//! Connections that keep their order, and can be slow, cut, or silently dead.

use crate::World;
use anyhow::Result;
use std::collections::{BTreeMap, BTreeSet};
use wedge_sdk::client::Peer;
use wedge_server_kit::machine::Link;

/// How long a real socket takes to notice that its peer is gone.
const TIMEOUT_MS: u64 = 5000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Cloud,
    Edge(usize),
    App(usize),
}

/// One end of a connection.
pub type End = (Node, Link);

pub enum Signal {
    Opened,
    Message(Vec<u8>),
    Closed,
}

pub fn link_to(peer: Peer) -> Link {
    Link::dialled(peer as u64)
}

pub struct Network {
    /// Each open end's connection.
    open: BTreeMap<End, u64>,
    pipes: BTreeMap<u64, Pipe>,
    last_pipe: u64,
    latency_ms: u64,
    /// Pairs that cannot reach each other, the lesser first.
    pub split: BTreeSet<(Node, Node)>,
}

struct Pipe {
    ends: [End; 2],
    /// When the last signal to each end arrives.
    due_ms: [u64; 2],
    /// How many messages each end has sent.
    sent: [u32; 2],
    silent: bool,
}

impl Network {
    pub fn new(rng: &mut fastrand::Rng) -> Self {
        let (open, pipes, split) = Default::default();
        Self { open, pipes, last_pipe: 0, latency_ms: [2, 20, 150][rng.usize(..3)], split }
    }

    /// Whether `end` is past its two messages of the handshake.
    pub fn is_logged_in(&self, end: End) -> bool {
        self.open.get(&end).and_then(|id| self.pipes.get(id)).is_some_and(|pipe| pipe.sent[0] >= 2)
    }
}

impl World {
    pub fn dial(&mut self, from: End, url: &str) {
        self.hang_up(from);
        let host = url.trim_start_matches("ws://").split('/').next().unwrap_or_default();
        let to = host
            .strip_prefix("edge")
            .and_then(|it| it.parse().ok())
            .map_or(Node::Cloud, Node::Edge);
        let reachable =
            self.is_running(to) && !self.network.split.contains(&(to.min(from.0), to.max(from.0)));
        let network = &mut self.network;
        network.last_pipe += 1;
        let (id, far) = (network.last_pipe, (to, Link(network.last_pipe)));
        network
            .pipes
            .insert(id, Pipe { ends: [from, far], due_ms: [0; 2], sent: [0; 2], silent: false });
        network.open.insert(from, id);
        if reachable {
            network.open.insert(far, id);
            self.carry(id, 1, Signal::Opened);
            self.carry(id, 0, Signal::Opened);
        } else {
            self.carry(id, 0, Signal::Closed);
        }
    }

    pub fn send(&mut self, from: End, message: Vec<u8>) -> Result<()> {
        let Some((id, pipe)) = self
            .network
            .open
            .get(&from)
            .and_then(|id| Some((*id, self.network.pipes.get_mut(id)?)))
        else {
            return Ok(());
        };
        let to = usize::from(pipe.ends[0] == from);
        pipe.sent[1 - to] += 1;
        let (receiver, silent, after_handshake) =
            (pipe.ends[to].0, pipe.silent, pipe.sent[1 - to] > 2);
        if after_handshake {
            self.liar.overhear(from.0, receiver, &message);
            crate::history::check_data_free(from.0, receiver, &message)?;
        }
        if !silent {
            self.carry(id, to, Signal::Message(message));
        }
        Ok(())
    }

    /// The other end hears of it after all that was sent.
    pub fn hang_up(&mut self, end: End) {
        let Some(id) = self.network.open.remove(&end) else { return };
        if let Some(pipe) = self.network.pipes.get(&id).filter(|pipe| !pipe.silent) {
            self.carry(id, usize::from(pipe.ends[0] == end), Signal::Closed);
        }
    }

    pub fn hang_up_all(&mut self, node: Node) {
        let ends: Vec<_> = self.network.open.keys().copied().filter(|end| end.0 == node).collect();
        ends.into_iter().for_each(|end| self.hang_up(end));
    }

    /// Breaks the connections that `chosen` picks, and loses what is on its way. If `silently`, the
    /// ends hear of it only much later.
    pub fn break_pipes(&mut self, silently: bool, chosen: impl Fn(Node, Node) -> bool) {
        let ids: BTreeSet<_> = self.network.open.values().copied().collect();
        self.network.pipes.retain(|id, _| ids.contains(id));
        for id in ids {
            let Some(pipe) =
                self.network.pipes.get_mut(&id).filter(|it| chosen(it.ends[0].0, it.ends[1].0))
            else {
                continue;
            };
            pipe.silent = true;
            for end in pipe.ends {
                let delay_ms = self.rng.u64(..if silently { 2 * TIMEOUT_MS } else { 20 });
                self.after(delay_ms, move |world| world.arrive(id, end, Signal::Closed));
            }
        }
    }

    fn carry(&mut self, id: u64, to: usize, signal: Signal) {
        let slow = !self.healed && self.rng.u8(..100) == 0;
        let delay_ms = 1 + self.rng.u64(..if slow { 1500 } else { self.network.latency_ms });
        let Some(pipe) = self.network.pipes.get_mut(&id) else { return };
        pipe.due_ms[to] = pipe.due_ms[to].max(self.now_ms + delay_ms);
        let (end, due_ms) = (pipe.ends[to], pipe.due_ms[to]);
        self.after(due_ms - self.now_ms, move |world| match world.network.pipes.get(&id) {
            Some(pipe) if !pipe.silent => world.arrive(id, end, signal),
            _ => Ok(()),
        });
    }

    fn arrive(&mut self, id: u64, end: End, signal: Signal) -> Result<()> {
        if self.network.open.get(&end) != Some(&id) {
            return Ok(());
        }
        if matches!(signal, Signal::Closed) {
            self.network.open.remove(&end);
        }
        match end.0 {
            Node::App(app) => self.signal_app(
                app,
                if end.1 == link_to(Peer::Cloud) { Peer::Cloud } else { Peer::Edge },
                signal,
            ),
            server => self.signal_server(server, end.1, signal),
        }
    }
}
