//! The cloud's copy of the levels: leaves without values, in chunks of a few pages.
//!
//! Each merge writes its chunks under a build number of its own. They count only once the
//! partition's record names that number, so a merge that is cut short leaves nothing but garbage.

use crate::database::{Database, blob};
use anyhow::{Context, Result};
use wedge_protocol::checkpoint::Level;
use wedge_protocol::codec::Span;
use wedge_protocol::level::{self, PAGE_LEAVES, Source};
use wedge_protocol::search_tree::Leaf;

const CHUNK_LEAVES: usize = 8 * PAGE_LEAVES;

#[derive(Clone)]
pub struct Levels {
    pub database: Database,
    pub partition: String,
}

impl Levels {
    /// Empty after the last chunk of `level`.
    pub fn chunk(&self, level: &Level, build: u64, number: u64) -> Result<Vec<Leaf>> {
        const SELECT: &str =
            "SELECT leaves FROM chunks WHERE part = $1 AND build = $2 AND number = $3";
        if number >= level.leaves.div_ceil(CHUNK_LEAVES as u64) {
            return Ok(Vec::new());
        }
        let row = self
            .database
            .first(SELECT, &[self.partition.as_str().into(), build.into(), number.into()])?;
        row.context("the database lacks part of a level")?.decode(0)
    }

    pub fn source(&self, level: Level, build: u64) -> Source<'_, anyhow::Error> {
        let mut next = 0;
        Box::new(move || {
            next += 1;
            self.chunk(&level, build, next - 1)
        })
    }

    pub fn merge(
        &self,
        blocks: Span,
        build: u64,
        sources: Vec<Source<anyhow::Error>>,
    ) -> Result<Level> {
        let (mut chunk, mut number) = (Vec::new(), 0);
        let mut store = |chunk: Vec<Leaf>| {
            let row = [self.partition.as_str().into(), build.into(), number.into(), blob(&chunk)];
            number += 1;
            self.database
                .execute_unsynced("INSERT INTO chunks VALUES ($1, $2, $3, $4)", &row)
                .map(drop)
        };
        let (level, _) = level::merge(blocks, sources, |page| {
            chunk.extend(page.into_leaves());
            if chunk.len() == CHUNK_LEAVES { store(std::mem::take(&mut chunk)) } else { Ok(()) }
        })?;
        if !chunk.is_empty() {
            store(chunk)?;
        }
        Ok(level)
    }

    pub fn builds(&self) -> Result<Vec<u64>> {
        let rows = self.database.query(
            "SELECT DISTINCT build FROM chunks WHERE part = $1",
            &[self.partition.as_str().into()],
        )?;
        rows.iter().map(|row| row.number(0)).collect()
    }

    /// A few chunks at a time, so that commits get their turn.
    pub fn remove(&self, build: u64) -> Result<()> {
        const DELETE: &str = "DELETE FROM chunks WHERE part = $1 AND build = $2
            AND number < 16 + (SELECT MIN(number) FROM chunks WHERE part = $1 AND build = $2)";
        while self
            .database
            .execute_unsynced(DELETE, &[self.partition.as_str().into(), build.into()])?
            > 0
        {}
        Ok(())
    }
}
