//! The job behind a merge: audit the blocks that leave level 0, and compute the new level.

use crate::database::{Database, blob};
use crate::levels::Levels;
use anyhow::Result;
use std::collections::BTreeMap;
use wedge_protocol::block::{Contents, Header, Placed, page_leaves, writes_tree};
use wedge_protocol::checkpoint::Level;
use wedge_protocol::codec::Span;
use wedge_protocol::hash::Digest;
use wedge_protocol::level::{Plan, keep_latest, source_of};
use wedge_protocol::search_tree::Leaf;
use wedge_protocol::signing::{Scope, Signed};
use wedge_protocol::term::{Loss, Void};
use wedge_protocol::verdict::Evidence;
use wedge_protocol::verifier::Verifier;
use wedge_protocol::write::{Outline, Session};

pub struct Merge {
    pub scope: Scope,
    pub levels: Levels,
    pub plan: Plan,
    pub build: u64,
    /// The levels that it takes in, newest first, with their builds.
    pub inputs: Vec<(Level, u64)>,
    /// The blocks that it takes from level 0.
    pub blocks: Span,
    pub contents: BTreeMap<u64, Vec<Outline>>,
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

/// The sender did not send what the certified headers commit to. That proves no lie.
pub struct WrongContents;

pub fn last_write(
    database: &Database,
    partition: &str,
    session: &Session,
    lost: &[Loss],
) -> Result<Option<Placed>> {
    let row = database.first(
        "SELECT placed FROM sessions WHERE part = $1 AND session = $2",
        &[partition.into(), blob(session)],
    )?;
    Ok(row
        .map(|row| row.decode::<Placed>(0))
        .transpose()?
        .filter(|it| !Loss::covers(lost, it.block())))
}

impl Merge {
    pub fn run(mut self) -> Result<Result<Merged, WrongContents>> {
        let (mut merged, mut leaves) = (Merged::default(), Vec::new());
        let mut verifier = Verifier::new(self.scope.clone());
        for block in
            (self.blocks.start..self.blocks.end).filter(|it| !Loss::covers(&self.lost, *it))
        {
            let header = self.levels.database.entry(&self.levels.partition, block)?.header;
            let audited = match self.contents.remove(&block) {
                Some(writes) => self.audit(&mut verifier, header, writes, &mut merged)?,
                None => (header.body.page == Digest::ZERO).then(Vec::new),
            };
            let Some(valid) = audited else { return Ok(Err(WrongContents)) };
            leaves.extend(valid);
        }
        keep_latest(&mut leaves);
        let older = self.inputs.iter().map(|&(level, build)| self.levels.source(level, build));
        let sources = std::iter::once(source_of(leaves)).chain(older).collect();
        merged.level = self.levels.merge(self.plan.blocks, self.build, sources)?;
        Ok(Ok(merged))
    }

    /// The leaves of the block's valid writes, or `None` if these are not the block's writes.
    fn audit(
        &self,
        verifier: &mut Verifier,
        header: Signed<Header>,
        writes: Vec<Outline>,
        merged: &mut Merged,
    ) -> Result<Option<Vec<Leaf>>> {
        let Ok(audit) = Contents::verify(&header.body, &writes).map(|it| it.audit(verifier)) else {
            return Ok(None);
        };
        let (block, tree) = (header.body.block, writes_tree(&writes));
        let (mut void, mut replay) = (audit.void, None);
        for index in 0..writes.len() {
            if void.contains(&(index as u32)) {
                continue;
            }
            let later = Placed::prove(&header, &writes, &tree, index);
            let session = later.envelope.write.body.session;
            let earlier = match merged.sessions.get(&session) {
                Some(earlier) => Some(earlier.clone()),
                None => {
                    last_write(&self.levels.database, &self.levels.partition, &session, &self.lost)?
                }
            };
            match earlier.filter(|earlier| later.replays(earlier)) {
                Some(earlier) => {
                    void.push(index as u32);
                    replay.get_or_insert(Evidence::Replay { earlier, later, inherited: None });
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
