//! The one verifier behind get, absence, scan, watch and the writer's check of its page.

use super::nodes::{Nodes, Slot};
use super::{LEAF, Leaf, MAX_DEPTH, NODE, Pruned, STUB, Selection};
use crate::codec::{Borrowed, MALFORMED, encode_into, take, take_bytes};
use crate::fault::{Checked, ensure};
use crate::hash::Digest;

/// Returns every leaf of the tree `root` that `selection` covers, in key order.
pub fn verify<'a>(root: &Digest, pruned: &'a [u8], selection: Selection<'a>) -> Checked<Vec<Leaf>> {
    let mut walk = Walk::new(pruned);
    let computed = match pruned {
        [] => Digest::ZERO,
        _ => walk.root(selection)?,
    };
    ensure(walk.rest.is_empty(), "a pruned tree has bytes left over")?;
    ensure(computed == *root, "a pruned tree does not lead to its root")?;
    Ok(walk.found)
}

/// Prunes a tree, which has verified for `key` among others, to that key alone. Also says whether
/// the tree has it.
pub(crate) fn narrow(pruned: &[u8], key: &[u8]) -> Checked<(Pruned, bool)> {
    let mut out = Vec::new();
    let mut walk = Walk::new(pruned);
    let has_key = !pruned.is_empty() && walk.copy_path(key, &mut out)?;
    Ok((out.into(), has_key))
}

/// How many hashes lie between the root and the leaf, in a tree that is pruned to one key.
pub fn depth(mut pruned: &[u8]) -> usize {
    let mut next_is_node = || match take(&mut pruned).ok()? {
        NODE => take_bytes(&mut pruned).ok().map(|_| true),
        STUB => take::<Digest>(&mut pruned).ok().map(|_| false),
        _ => None,
    };
    std::iter::from_fn(&mut next_is_node).filter(|node| *node).count()
}

struct Walk<'a> {
    rest: &'a [u8],
    found: Vec<Leaf>,
    nodes: Nodes<'a>,
}

impl<'a> Walk<'a> {
    fn new(pruned: &'a [u8]) -> Self {
        Self { rest: pruned, found: Vec::new(), nodes: Nodes::default() }
    }

    /// Of the subtree that comes next.
    fn root(&mut self, selection: Selection<'a>) -> Checked<Digest> {
        let top = self.subtree(selection, Selection::Range(&[], None), 0)?;
        Ok(std::mem::take(&mut self.nodes).hash(top))
    }

    fn copy_path(&mut self, key: &[u8], out: &mut Vec<u8>) -> Checked<bool> {
        if take::<u8>(&mut self.rest)? == LEAF {
            let leaf: Leaf = take(&mut self.rest)?;
            encode_into(&(LEAF, &leaf), out);
            return Ok(*leaf.key == *key);
        }
        let split = take_bytes(&mut self.rest)?;
        encode_into(&(NODE, Borrowed(split)), out);
        if key >= split {
            self.copy_as_stub(out)?;
            return self.copy_path(key, out);
        }
        let has_key = self.copy_path(key, out)?;
        self.copy_as_stub(out)?;
        Ok(has_key)
    }

    fn copy_as_stub(&mut self, out: &mut Vec<u8>) -> Checked<()> {
        let hash = self.root(Selection::Keys(&[]))?;
        encode_into(&(STUB, hash), out);
        Ok(())
    }

    /// `bounds` are the keys that the split keys above send to this subtree.
    fn subtree(
        &mut self,
        selection: Selection<'a>,
        bounds: Selection<'a>,
        depth: usize,
    ) -> Checked<Slot> {
        ensure(depth <= MAX_DEPTH, "a pruned tree is too deep")?;
        match take(&mut self.rest)? {
            STUB => {
                ensure(selection.is_empty(), "a pruned tree hides keys that were asked for")?;
                Ok(self.nodes.stub(take(&mut self.rest)?))
            }
            LEAF => {
                let bytes = self.rest;
                let leaf: Leaf = take(&mut self.rest)?;
                ensure(bounds.contains(&leaf.key), "a leaf is on the wrong side of a split key")?;
                if selection.contains(&leaf.key) {
                    self.found.push(leaf);
                }
                Ok(self.nodes.leaf(&bytes[..bytes.len() - self.rest.len()]))
            }
            NODE => {
                let split = take_bytes(&mut self.rest)?;
                let (selection, bounds) = (selection.divide(split), bounds.divide(split));
                let left = self.subtree(selection.0, bounds.0, depth + 1)?;
                let right = self.subtree(selection.1, bounds.1, depth + 1)?;
                Ok(self.nodes.inner(split, left, right))
            }
            _ => Err(MALFORMED),
        }
    }
}
