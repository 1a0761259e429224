//! The cloud's copy of the change index's large runs, and the job that makes one.

use crate::chunks::{CHUNK_LEAVES, ChunkWriter, Chunks};
use crate::levels::StoredLevel;
use crate::store::Store;
use anyhow::Result;
use borsh::{BorshDeserialize, BorshSerialize};
use std::sync::Arc;
use wedge_protocol::change_index::{self, Shape, VersionRun};
use wedge_protocol::level::{Source, source_of};
use wedge_protocol::search_tree::Leaf;

/// A run, and the build whose chunks hold it.
#[derive(Clone, Copy, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct StoredRun {
    pub run: VersionRun,
    pub build: u64,
}

impl StoredRun {
    pub fn chunks(&self) -> Chunks {
        Chunks { build: self.build, leaves: self.run.leaves }
    }
}

/// Where a run's leaves are.
#[derive(Clone)]
pub enum Place {
    Memory(Arc<Vec<Leaf>>),
    Store(Chunks),
}

impl Place {
    /// Empty after the last chunk.
    pub fn chunk(&self, store: &dyn Store, number: u32) -> Result<Vec<Leaf>> {
        match self {
            Self::Memory(leaves) => {
                Ok(leaves.chunks(CHUNK_LEAVES).nth(number as usize).unwrap_or_default().to_vec())
            }
            Self::Store(chunks) => chunks.get(store, number.into()),
        }
    }
}

pub struct RunJob {
    pub shape: Shape,
    pub build: u64,
    pub inputs: Inputs,
}

pub enum Inputs {
    /// Oldest first.
    Runs(Vec<Place>),
    /// Newest first. The run takes their live values, for a partition that starts to audit.
    Levels(Vec<StoredLevel>),
}

impl RunJob {
    pub fn run(self, store: &dyn Store) -> Result<StoredRun> {
        let sources = match self.inputs {
            Inputs::Runs(places) => sources_of(places, store),
            Inputs::Levels(levels) => levels.iter().map(|it| it.chunks().source(store)).collect(),
        };
        let mut writer = ChunkWriter::new(store, self.build);
        let add = |page: &[Leaf]| writer.add(page.iter().cloned());
        let (run, _) = change_index::merge(self.shape, sources, add)?;
        writer.finish()?;
        Ok(StoredRun { run, build: self.build })
    }
}

/// Newest first. Neighbours in memory become one source, since each source costs every leaf a comparison.
fn sources_of(places: Vec<Place>, store: &dyn Store) -> Vec<Source<'_, anyhow::Error>> {
    let mut sources = Vec::new();
    let both_in_memory =
        |a: &Place, b: &Place| matches!((a, b), (Place::Memory(_), Place::Memory(_)));
    for group in places.chunk_by(both_in_memory).rev() {
        let mut leaves = Vec::new();
        for place in group {
            match place {
                Place::Memory(held) => leaves.extend_from_slice(held),
                Place::Store(chunks) => sources.push(chunks.source(store)),
            }
        }
        change_index::sort(&mut leaves);
        sources.push(source_of(leaves));
    }
    sources
}
