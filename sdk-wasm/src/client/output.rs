//! What the client asks its driver to do.

use crate::call::CallId;
use crate::error::Error;
use crate::event::Event;
use borsh::BorshSerialize;
use wedge_protocol::codec::encode;
use wedge_protocol::wire::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Cloud,
    Edge,
}

pub enum Output {
    /// Replaces any earlier socket to this peer, whose events must then not be delivered.
    Dial(Peer, String),
    Send(Peer, Vec<u8>),
    Close(Peer),
    Event(Event),
}

/// The sink that every part writes to. The driver gets the outputs in the order that they came.
/// Messages wait apart until their links frame them, at the end of the step, so a record that is
/// stored in a step reaches the driver before anything that is sent in it.
#[derive(Default)]
pub struct Outputs {
    list: Vec<Output>,
    /// For the cloud, and for the edge.
    messages: [Vec<Vec<u8>>; 2],
    last_id: Id,
}

impl Outputs {
    pub fn push(&mut self, output: Output) {
        self.list.push(output);
    }

    pub fn emit(&mut self, event: Event) {
        self.push(Output::Event(event));
    }

    /// For a read of storage, which would otherwise wait for this step's save.
    pub fn emit_first(&mut self, event: Event) {
        self.list.insert(0, Output::Event(event));
    }

    pub fn fail(&mut self, call: CallId, error: Error) {
        self.emit(Event::Failed { call, error });
    }

    /// The caller knows that the link to `peer` is up.
    pub fn send(&mut self, peer: Peer, message: &impl BorshSerialize) {
        self.messages[peer as usize].push(encode(message));
    }

    pub fn take_messages(&mut self, peer: Peer) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.messages[peer as usize])
    }

    pub fn last_id(&self) -> Id {
        self.last_id
    }

    /// For a message whose reply will name it.
    pub fn new_id(&mut self) -> Id {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    pub fn take(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.list)
    }
}
