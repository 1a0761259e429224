//! A level on disk: one file that never changes.
//!
//! It holds the pages, then an [`Index`] with a checksum, then the length of that.

use super::{Disk, FORMAT, File, checked, with_checksum};
use anyhow::{Context, Result, ensure};
use borsh::{BorshDeserialize, BorshSerialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use wedge_protocol::checkpoint::Level;
use wedge_protocol::codec::{Bytes, Span, decode, encode, encode_into};
use wedge_protocol::hash::Digest;
use wedge_protocol::level::{self, Source};
use wedge_protocol::search_tree::{Directory, Leaf, Page};

const PREFIX: &str = "level-";
const BUFFER_BYTES: usize = 256 << 10;
/// A large run is synced as it grows, or its one sync would hold up the log's.
const SYNC_BYTES: u64 = 8 << 20;

pub struct Run {
    pub name: String,
    pub level: Level,
    pub directory: Directory,
    /// Where each page starts, and where the last one ends.
    offsets: Vec<u64>,
    file: Arc<dyn File>,
    damaged: AtomicBool,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Index {
    format: u16,
    level: Level,
    pages: Vec<(Bytes, Digest)>,
    offsets: Vec<u64>,
}

impl Run {
    /// The number in a run's file name, if this is one.
    pub fn number_of(name: &str) -> Option<u64> {
        name.strip_prefix(PREFIX)?.parse().ok()
    }

    /// Merges `sources`, newest first, into file number `number`.
    pub fn create(
        disk: &dyn Disk,
        number: u64,
        blocks: Span,
        sources: Vec<Source<anyhow::Error>>,
    ) -> Result<Self> {
        let name = format!("{PREFIX}{number}");
        let file = disk.open(&name)?;
        let written = write(&*file, blocks, sources).inspect_err(|_| drop(disk.remove(&name)))?;
        Ok(Self::new(name, file, written))
    }

    pub fn read(name: &str, file: Arc<dyn File>) -> Result<Self> {
        let damaged = || format!("the file {name} is damaged");
        let end = file.size()?.checked_sub(8).with_context(damaged)?;
        let bytes: u64 = decode(&file.read_at(end, 8)?)?;
        let index = file.read_at(end.checked_sub(bytes).with_context(damaged)?, bytes as usize)?;
        let index: Index = checked(&index).and_then(|it| decode(it).ok()).with_context(damaged)?;
        let whole = index.format == FORMAT && index.offsets.len() == index.pages.len() + 1;
        let run = Self::new(name.into(), file, index);
        ensure!(whole && run.directory.root() == run.level.root, damaged());
        Ok(run)
    }

    fn new(name: String, file: Arc<dyn File>, Index { level, pages, offsets, .. }: Index) -> Self {
        Self { name, level, directory: Directory::new(pages), offsets, file, damaged: false.into() }
    }

    pub fn pages(&self) -> usize {
        self.offsets.len() - 1
    }

    /// A page, checked against its root.
    pub fn page(&self, at: usize) -> Result<Page> {
        let page = Page::new(self.leaves(at)?);
        self.sound((page.root() == self.directory.page_roots()[at]).then_some(page))
    }

    /// A page's leaves, checked against their checksum.
    pub fn leaves(&self, at: usize) -> Result<Vec<Leaf>> {
        let bytes =
            self.file.read_at(self.offsets[at], (self.offsets[at + 1] - self.offsets[at]) as usize);
        self.sound(bytes.ok().as_deref().and_then(checked).and_then(|it| decode(it).ok()))
    }

    pub fn source<'a>(self: Arc<Self>) -> Source<'a, anyhow::Error> {
        let mut pages = 0..self.pages();
        Box::new(move || pages.next().map_or(Ok(Vec::new()), |at| self.leaves(at)))
    }

    /// Whether a read has failed. Such a run is dropped and rebuilt.
    pub fn is_damaged(&self) -> bool {
        self.damaged.load(Relaxed)
    }

    fn sound<T>(&self, read: Option<T>) -> Result<T> {
        self.damaged.fetch_or(read.is_none(), Relaxed);
        read.with_context(|| format!("the file {} is damaged", self.name))
    }
}

fn write(file: &dyn File, blocks: Span, sources: Vec<Source<anyhow::Error>>) -> Result<Index> {
    let (mut buffer, mut written, mut offsets) = (Vec::new(), 0, vec![0]);
    let (level, pages) = level::merge(blocks, sources, |leaves| {
        let start = buffer.len();
        encode_into(&leaves, &mut buffer);
        buffer.extend(crc32fast::hash(&buffer[start..]).to_le_bytes());
        let end = written + buffer.len() as u64;
        offsets.push(end);
        if buffer.len() >= BUFFER_BYTES {
            file.write_at(written, &buffer)?;
            if end / SYNC_BYTES > written / SYNC_BYTES {
                file.sync()?;
            }
            written = end;
            buffer.clear();
        }
        Ok(())
    })?;
    let index = Index { format: FORMAT, level, pages, offsets };
    let bytes = with_checksum(encode(&index));
    buffer.extend(&bytes);
    encode_into(&(bytes.len() as u64), &mut buffer);
    file.write_at(written, &buffer)?;
    file.sync()?;
    Ok(index)
}
