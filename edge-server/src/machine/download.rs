//! Fetches a level, or a run of the change index, that cannot be rebuilt, because some of its blocks
//! are lost or pruned.

use crate::index::Builder;
use crate::storage::paged::RunFile;
use crate::storage::{Disk, File};
use anyhow::Result;
use std::sync::Arc;
use wedge_protocol::codec::{Span, decode, encode};
use wedge_protocol::search_tree::Leaf;
use wedge_protocol::wire::EdgeToCloud;

const DOWNLOAD_FILE: &str = "download";

/// Leaves on their way from the cloud.
///
/// Send its [`request`](Self::request), [`store`](Self::store) the chunk that it
/// [`expects`](Self::expects), and ask again. After the empty chunk, [`build`](Self::build) it.
///
/// Chunks are kept in order, in a file without a name, so a crash leaves nothing behind.
pub struct Download {
    blocks: Span,
    /// Makes the request for a chunk.
    fetch: fn(Span, u32) -> EdgeToCloud,
    file: Arc<dyn File>,
    chunks: Vec<Extent>,
}

/// Where a chunk is in the file.
struct Extent {
    offset: u64,
    bytes: usize,
}

impl Download {
    pub fn start(
        blocks: Span,
        fetch: fn(Span, u32) -> EdgeToCloud,
        disk: &dyn Disk,
    ) -> Result<Self> {
        let file = disk.open(DOWNLOAD_FILE)?;
        disk.remove(DOWNLOAD_FILE)?;
        Ok(Self { blocks, fetch, file, chunks: Vec::new() })
    }

    pub fn request(&self) -> EdgeToCloud {
        (self.fetch)(self.blocks, self.chunks.len() as u32)
    }

    pub fn expects(&self, blocks: Span, chunk: u32) -> bool {
        self.blocks == blocks && self.chunks.len() == chunk as usize
    }

    pub fn store(&mut self, leaves: &[Leaf]) -> Result<()> {
        let offset = self.chunks.last().map_or(0, |last| last.offset + last.bytes as u64);
        let bytes = encode(&leaves);
        self.file.write_at(offset, &bytes)?;
        self.chunks.push(Extent { offset, bytes: bytes.len() });
        Ok(())
    }

    /// The run of what has come. It is the caller's to check against what the cloud signed.
    pub fn build<R: RunFile>(&self, builder: &Builder<R>) -> Result<R> {
        let mut chunks = self.chunks.iter();
        let source = || match chunks.next() {
            Some(chunk) => Ok(decode(&self.file.read_at(chunk.offset, chunk.bytes)?)?),
            None => Ok(Vec::new()),
        };
        builder.create(self.blocks, vec![Box::new(source)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::fixture::Partition;

    #[test]
    fn chunks_in_order_give_the_level() {
        let mut partition = Partition::new();
        partition.commit("a");
        partition.commit("b");
        let run = partition.merge();
        let blocks = run.level.blocks;
        let mut download =
            Download::start(blocks, EdgeToCloud::FetchLevel, &*partition.disk).unwrap();
        assert!(!partition.disk.has(DOWNLOAD_FILE));
        for (chunk, leaf) in (0..).zip(run.leaves(0).unwrap()) {
            assert!(matches!(download.request(), EdgeToCloud::FetchLevel(_, it) if it == chunk));
            assert!(download.expects(blocks, chunk) && !download.expects(blocks, chunk + 1));
            download.store(&[leaf]).unwrap();
        }
        let builder = partition.runs().builder(&partition.term, Vec::new());
        assert_eq!(download.build(&builder).unwrap().level, run.level);
    }
}
