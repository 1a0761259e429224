//! Block proofs, from the stored log.

use crate::store::Store;
use anyhow::{Context, Result};
use wedge_protocol::block::Placed;
use wedge_protocol::checkpoint::{BlockProof, Checkpoint};
use wedge_protocol::list_tree;
use wedge_protocol::signing::Signed;
use wedge_protocol::verdict::Evidence;

/// For those of `blocks` that `checkpoint` certifies.
pub fn prove(
    store: &dyn Store,
    checkpoint: Signed<Checkpoint>,
    blocks: &[u64],
) -> Result<BlockProof> {
    let count = checkpoint.body.log.count;
    let mut indices: Vec<_> = blocks.iter().copied().filter(|block| *block < count).collect();
    indices.sort_unstable();
    indices.dedup();
    let mut subtree = |last, height| {
        store.entry(last)?.subtrees.get(height).copied().context("a subtree is missing")
    };
    let path = list_tree::prove_stored(count, &indices, &mut subtree)?;
    let digest_of = |block| Ok((block, store.entry(block)?.digest));
    let blocks = indices.into_iter().map(digest_of).collect::<Result<_>>()?;
    Ok(BlockProof { checkpoint, blocks, path })
}

/// With the proof that `earlier` is certified, if it is from another term.
pub fn replay_evidence(
    store: &dyn Store,
    checkpoint: Option<&Signed<Checkpoint>>,
    earlier: Placed,
    later: Placed,
) -> Result<Evidence> {
    let inherited = match checkpoint {
        Some(checkpoint) if earlier.header.body.term != later.header.body.term => {
            Some(prove(store, checkpoint.clone(), &[earlier.block()])?)
        }
        _ => None,
    };
    Ok(Evidence::Replay { earlier, later, inherited })
}
