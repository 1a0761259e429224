//! Lies that sign a second version of a block.

use crate::{Lie, Rogue};
use std::collections::BTreeMap;
use wedge_edge::block::Block;
use wedge_edge::index::View;
use wedge_protocol::block::{Header, Tip};
use wedge_protocol::certificate::Certificate;
use wedge_protocol::promise::WriteExchange;
use wedge_protocol::signing::Signed;
use wedge_protocol::wire::{EdgeToClient, EdgeToCloud, Id};
use wedge_protocol::write::{Envelope, Operation, Outline, Write, commit_to};
use wedge_server_kit::machine::{Link, Now};

/// A run to swap the middle of is this many blocks, or as many as come in `RUN_MS`.
const RUN_BLOCKS: usize = 3;
const RUN_MS: u64 = 500;

#[derive(Default)]
pub struct Forks {
    /// Headers on their way to the cloud, and when the first came.
    held: (Vec<Signed<Header>>, u64),
    /// They follow their headers.
    outlines: Vec<(u64, Vec<Outline>)>,
    /// The chain that the cloud is shown, from the changed block on.
    shown: BTreeMap<u64, Signed<Header>>,
}

impl Forks {
    pub fn hold(&mut self, header: Signed<Header>, now: Now) {
        if self.held.0.is_empty() {
            self.held.1 = now.monotonic_ms;
        }
        self.held.0.push(header);
    }

    pub fn hold_outlines(&mut self, block: u64, writes: Vec<Outline>) {
        self.outlines.push((block, writes));
    }

    pub fn forget_held(&mut self) {
        self.outlines.clear();
        self.held.0.clear();
    }
}

impl Rogue {
    pub(crate) fn release_held(&mut self, now: Now) {
        self.release_headers(now);
        let Some(cloud) = self.cloud.filter(|_| self.forks.held.0.is_empty()) else { return };
        for (block, mut writes) in std::mem::take(&mut self.forks.outlines) {
            if self.forks.shown.keys().next() == Some(&block) {
                writes.pop();
            }
            self.out.send(cloud, &EdgeToCloud::Outlines(block, writes));
        }
    }

    fn release_headers(&mut self, now: Now) {
        let (count, since_ms) = (self.forks.held.0.len(), self.forks.held.1);
        let waits =
            self.lie == Lie::SwapMiddle && self.forks.shown.is_empty() && count < RUN_BLOCKS;
        let (Some(view), Some(cloud)) = (self.honest.view(), self.cloud) else { return };
        if count == 0 || (waits && !self.out.is_due(now, since_ms + RUN_MS)) {
            return;
        }
        let changed = if self.lie == Lie::SwapMiddle { count / 2 } else { 0 };
        for (at, real) in std::mem::take(&mut self.forks.held.0).into_iter().enumerate() {
            let (shown, block) = (&mut self.forks.shown, real.body.block);
            if let Some(before) = block.checked_sub(1).and_then(|before| shown.get(&before)) {
                let previous = before.digest(&self.identity.scope);
                shown.insert(
                    block,
                    self.identity.sign(Header { previous, ..real.body.clone() }).into_signed(),
                );
            } else if let Some(held) =
                view.unmerged(block).filter(|_| shown.is_empty() && at == changed)
            {
                let without_last = held.outlines[..held.outlines.len() - 1].to_vec();
                shown.insert(
                    block,
                    Block::seal(&self.identity, real.body.term, real.body.parent(), without_last)
                        .header,
                );
            }
            self.out.send(cloud, &EdgeToCloud::Certify(shown.get(&block).cloned().unwrap_or(real)));
        }
    }

    /// Promises a write in another version of the last block, if this term has sealed one.
    pub(crate) fn promise_twin(
        &mut self,
        view: &View,
        (link, id): (Link, Id),
        write: Signed<Write>,
        certificate: Signed<Certificate>,
        operations: &[Operation],
    ) -> bool {
        let Some(parent) = last_parent(view) else { return false };
        let (body, term) = (write.body.clone(), view.term.number);
        let outline = Outline {
            envelope: Envelope::new(write, certificate),
            operations: commit_to(operations),
        };
        let reply =
            Ok(Box::new(Block::seal(&self.identity, term, parent, vec![outline]).promise(0)));
        let signature =
            self.identity.signature(&WriteExchange { term, write: &body, reply: &reply });
        self.out.send(link, &EdgeToClient::Written { id, reply, signature });
        true
    }
}

fn last_parent(view: &View) -> Option<Tip> {
    let last = view.tip().size.checked_sub(1).filter(|last| *last >= view.term.first_block)?;
    Some(view.log.header(last).ok()?.body.parent())
}
