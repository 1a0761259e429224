//! Proves consecutive blocks: whole, or as their changes to a range of keys.

use super::{PartSize, View};
use crate::block::Block;
use anyhow::{Result, ensure};
use wedge_protocol::answer::{LogProof, Part};
use wedge_protocol::block::Header;
use wedge_protocol::hash::Digest;
use wedge_protocol::request::KeyRange;
use wedge_protocol::search_tree::{Pruned, Selection};
use wedge_protocol::signing::Signed;

/// An answer takes no more blocks once it has read this much.
const ANSWER_BYTES: u64 = 1 << 20;

impl View {
    pub(super) fn blocks(
        &self,
        from: u64,
        limit: u16,
        range: Option<&KeyRange>,
        size: PartSize,
    ) -> Result<(Vec<Signed<Header>>, LogProof)> {
        let root = &self.checkpoint.body.log;
        let (mut headers, mut parts, mut certified) = (Vec::new(), Vec::new(), Vec::new());
        let mut read_bytes = 0;
        let mut proof_bytes = 0;
        for block in (from..self.tip().size).take(limit.into()) {
            let entry = self.log.entry(block)?;
            let part = self.part(&entry.record.head.header.body, range)?;
            proof_bytes += borsh::object_length(&part)?;
            parts.push(part);
            read_bytes += entry.record.end() - entry.record.offset;
            certified.extend((block < root.count).then_some((block, entry.digest)));
            headers.push(entry.record.head.header);
            if read_bytes > ANSWER_BYTES || proof_bytes > size.bytes() {
                break;
            }
        }
        Ok((headers, LogProof { path: self.log.path(root, &certified)?, parts }))
    }

    fn part(&self, header: &Header, range: Option<&KeyRange>) -> Result<Part> {
        let block = header.block;
        if self.term.is_lost(block) {
            return Ok(Part::Lost);
        }
        let Some(range) = range.filter(|_| self.term.void_writes(block).is_none()) else {
            let mut writes = self.log.read(block)?.1;
            self.excuse_operations(writes.iter_mut().flat_map(|write| &mut write.operations))?;
            return Ok(Part::Whole(writes));
        };
        if header.page == Digest::ZERO {
            return Ok(Part::Changes(Pruned::default(), Default::default()));
        }
        match self.unmerged(block) {
            Some(block) => self.changes(block, range.selection()),
            None => {
                let stored = self.log.read(block)?.0;
                ensure!(stored.page.root() == header.page, "block {block} has the wrong page");
                self.changes(&stored, range.selection())
            }
        }
    }

    fn changes(&self, block: &Block, selection: Selection) -> Result<Part> {
        let mut found = Vec::new();
        let tree = block.page.prove(selection, &mut found);
        let hits: Vec<_> = found.into_iter().map(|leaf| (leaf, Some(block))).collect();
        Ok(Part::Changes(tree, self.support(&hits)?))
    }
}
