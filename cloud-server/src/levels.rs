//! The cloud's copy of the levels: leaves without values, in chunks of a few pages.
//!
//! Each merge writes its chunks under a build number of its own. They count only once the
//! partition's record names that number, so a merge that is cut short leaves nothing but garbage.

use crate::store::Store;
use anyhow::Result;
use wedge_protocol::checkpoint::Level;
use wedge_protocol::codec::Span;
use wedge_protocol::level::{self, PAGE_LEAVES, Source};
use wedge_protocol::search_tree::Leaf;

const CHUNK_LEAVES: usize = 8 * PAGE_LEAVES;

/// A level, and the build whose chunks hold it.
#[derive(Clone, Copy)]
pub struct StoredLevel {
    pub level: Level,
    pub build: u64,
}

impl StoredLevel {
    /// Merges `sources`, newest first, into the chunks of `build`.
    pub fn merge(
        store: &dyn Store,
        blocks: Span,
        build: u64,
        sources: Vec<Source<anyhow::Error>>,
    ) -> Result<Self> {
        let mut chunk = Vec::new();
        let mut number = 0;
        let (level, _) = level::merge(blocks, sources, |page| {
            chunk.extend(page.into_leaves());
            if chunk.len() == CHUNK_LEAVES {
                store.store_chunk(build, number, &chunk)?;
                chunk.clear();
                number += 1;
            }
            Ok(())
        })?;
        if !chunk.is_empty() {
            store.store_chunk(build, number, &chunk)?;
        }
        Ok(Self { level, build })
    }

    pub fn chunks(&self) -> u64 {
        self.level.leaves.div_ceil(CHUNK_LEAVES as u64)
    }

    /// The leaves of page number `at`.
    pub fn page(&self, store: &dyn Store, at: usize) -> Result<Vec<Leaf>> {
        let first = at * PAGE_LEAVES;
        let chunk = self.chunk(store, (first / CHUNK_LEAVES) as u64)?;
        Ok(chunk.into_iter().skip(first % CHUNK_LEAVES).take(PAGE_LEAVES).collect())
    }

    /// Empty after the last chunk.
    pub fn chunk(&self, store: &dyn Store, number: u64) -> Result<Vec<Leaf>> {
        if number >= self.chunks() {
            return Ok(Vec::new());
        }
        store.chunk(self.build, number)
    }

    pub fn source(self, store: &dyn Store) -> Source<'_, anyhow::Error> {
        let mut next = 0;
        Box::new(move || {
            next += 1;
            self.chunk(store, next - 1)
        })
    }
}
