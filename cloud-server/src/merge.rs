//! The job behind a merge: it computes the new level. Blocks that were certified by their digest
//! are audited here, as they leave level 0.

use crate::levels::StoredLevel;
use crate::proofs::replay_evidence;
use crate::store::Store;
use anyhow::Result;
use std::collections::BTreeMap;
use wedge_protocol::block::{Contents, Header, Placed, page_leaves, writes_tree};
use wedge_protocol::checkpoint::{Checkpoint, Level};
use wedge_protocol::codec::Span;
use wedge_protocol::hash::Digest;
use wedge_protocol::level::{Plan, keep_latest, source_of};
use wedge_protocol::search_tree::Leaf;
use wedge_protocol::signing::{Scope, Signed};
use wedge_protocol::term::{Demands, Loss, Void};
use wedge_protocol::verdict::Evidence;
use wedge_protocol::verifier::Verifier;
use wedge_protocol::write::{Outline, Session};

pub struct Merge {
    pub scope: Scope,
    /// For the proof that a replayed write was certified in an earlier term.
    pub checkpoint: Option<Signed<Checkpoint>>,
    pub plan: Plan,
    pub build: u64,
    /// The levels that it takes in, newest first.
    pub inputs: Vec<StoredLevel>,
    /// The blocks that it takes from level 0.
    pub blocks: Span,
    /// `None` if the blocks were audited before they were certified.
    pub contents: Option<BTreeMap<u64, Vec<Outline>>>,
    pub lost: Vec<Loss>,
}

/// The level of the valid writes, and what was found among the rest.
#[derive(Default)]
pub struct Merged {
    pub level: Level,
    /// Each session's last valid write in these blocks.
    pub sessions: BTreeMap<Session, Placed>,
    pub void: Vec<Void>,
    /// Against the signer of each void block.
    pub evidence: Vec<Evidence>,
}

pub enum MergeOutcome {
    Merged(Box<Merged>),
    /// The sender did not send what the certified headers commit to. That proves no lie.
    WrongContents,
}

impl Merge {
    pub fn run(mut self, store: &dyn Store) -> Result<MergeOutcome> {
        let mut merged = Merged::default();
        let leaves = match self.contents.take() {
            None => Some(store.pages(self.blocks)?),
            Some(contents) => self.audit_all(store, contents, &mut merged)?,
        };
        let Some(mut leaves) = leaves else { return Ok(MergeOutcome::WrongContents) };
        keep_latest(&mut leaves);
        let older = self.inputs.iter().map(|input| input.chunks().source(store));
        let sources = std::iter::once(source_of(leaves)).chain(older).collect();
        merged.level = StoredLevel::merge(store, self.plan.blocks, self.build, sources)?.level;
        Ok(MergeOutcome::Merged(Box::new(merged)))
    }

    /// The leaves of the valid writes, or `None` if these are not the blocks' contents.
    fn audit_all(
        &self,
        store: &dyn Store,
        mut contents: BTreeMap<u64, Vec<Outline>>,
        merged: &mut Merged,
    ) -> Result<Option<Vec<Leaf>>> {
        let mut leaves = Vec::new();
        let mut verifier = Verifier::new(self.scope.clone());
        for block in self.blocks.start..self.blocks.end {
            if Loss::covers(&self.lost, block) {
                continue;
            }
            let header = store.entry(block)?.header;
            let audited = match contents.remove(&block) {
                Some(writes) => self.audit(store, &mut verifier, header, writes, merged)?,
                None => (header.body.page == Digest::ZERO).then(Vec::new),
            };
            let Some(valid) = audited else { return Ok(None) };
            leaves.extend(valid);
        }
        Ok(Some(leaves))
    }

    /// The leaves of the block's valid writes, or `None` if these are not the block's writes.
    fn audit(
        &self,
        store: &dyn Store,
        verifier: &mut Verifier,
        header: Signed<Header>,
        writes: Vec<Outline>,
        merged: &mut Merged,
    ) -> Result<Option<Vec<Leaf>>> {
        // No partition that certifies by digest has any but the first rules.
        let demands = Demands::default();
        let Ok(audit) =
            Contents::verify(&header.body, &writes).map(|it| it.audit(verifier, &demands))
        else {
            return Ok(None);
        };
        let block = header.body.block;
        let tree = writes_tree(&writes);
        let mut void = audit.void;
        let mut replay = None;
        for index in 0..writes.len() {
            if void.contains(&(index as u32)) {
                continue;
            }
            let later = Placed::prove(&header, &writes, &tree, index);
            let session = later.envelope.write.body.session;
            let earlier = match merged.sessions.get(&session) {
                Some(earlier) => Some(earlier.clone()),
                None => {
                    store.last_write(&session)?.filter(|it| !Loss::covers(&self.lost, it.block()))
                }
            };
            match earlier.filter(|earlier| later.replays(earlier)) {
                Some(earlier) => {
                    void.push(index as u32);
                    if replay.is_none() {
                        replay =
                            Some(replay_evidence(store, self.checkpoint.as_ref(), earlier, later)?);
                    }
                }
                None => _ = merged.sessions.insert(session, later),
            }
        }
        void.sort_unstable();
        let leaves = page_leaves(block, &writes, &void);
        if let Some(evidence) =
            audit.fault.map(|_| Evidence::BadBlock { header, writes }).or(replay)
        {
            merged.evidence.push(evidence);
            merged.void.push(Void { block, writes: void });
        }
        Ok(Some(leaves))
    }
}
