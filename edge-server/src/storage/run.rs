//! A level on disk: one file that never changes.
//!
//! It holds the pages, then an [`Index`] with a checksum, then the length of that. A page
//! holds the split key and root of each of its sections, then each section's leaves behind their
//! length in bytes, then a checksum.

use super::{Disk, FORMAT, File, checked, with_checksum};
use anyhow::{Context, Result, ensure};
use borsh::{BorshDeserialize, BorshSerialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use wedge_protocol::checkpoint::Level;
use wedge_protocol::codec::{Bytes, Span, decode, encode, encode_into, take};
use wedge_protocol::hash::Digest;
use wedge_protocol::level::{self, PAGE_LEAVES, Source};
use wedge_protocol::search_tree::{Directory, Leaf, Page, Pruned, Selection};

const PREFIX: &str = "level-";
/// A get decodes and hashes one section of a page, and takes the others by their stored roots.
const SECTION_LEAVES: usize = 16;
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

/// Of pages or of sections, each with the split key before it.
type Roots = Vec<(Bytes, Digest)>;

#[derive(BorshSerialize, BorshDeserialize)]
struct Index {
    format: u16,
    level: Level,
    pages: Roots,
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
        let start = end.checked_sub(bytes).with_context(damaged)?;
        let index = file.read_at(start, bytes as usize)?;
        let index: Index = checked(&index).and_then(|it| decode(it).ok()).with_context(damaged)?;
        let whole = index.format == FORMAT
            && index.offsets.len() == index.pages.len() + 1
            && index.offsets.is_sorted()
            && index.offsets.last() == Some(&start);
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

    /// The level's tree pruned to `selection`. What is read for it is checked against the root.
    pub fn prove(&self, selection: Selection, found: &mut Vec<Leaf>) -> Result<Pruned> {
        let mut out = Vec::with_capacity(1024);
        self.directory.prove_into(selection, &mut out, |at, selection, out| {
            self.prove_page(at, selection, found, out)
        })?;
        Ok(out.into())
    }

    pub fn check_page(&self, at: usize) -> Result<()> {
        self.prove_page(at, Selection::Range(&[], None), &mut Vec::new(), &mut Vec::new())
    }

    fn prove_page(
        &self,
        at: usize,
        selection: Selection,
        found: &mut Vec<Leaf>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.with_page(at, |roots, sections| {
            let page = Directory::new(roots);
            (page.root() == self.directory.page_roots()[at]).then_some(())?;
            let proved = page.prove_into(selection, out, |at, selection, out| {
                let section = decode(sections[at]).ok().map(Page::new);
                let section = section.filter(|it| it.root() == page.page_roots()[at]);
                section.map(|it| it.prove_into(selection, found, out)).ok_or(())
            });
            proved.ok()
        })
    }

    /// A page's leaves, checked against their checksum.
    pub fn leaves(&self, at: usize) -> Result<Vec<Leaf>> {
        self.with_page(at, |_, sections| {
            let mut leaves = Vec::with_capacity(PAGE_LEAVES);
            for section in sections {
                leaves.append(&mut decode(section).ok()?);
            }
            Some(leaves)
        })
    }

    /// The run counts as damaged if `read` gives nothing.
    fn with_page<T>(
        &self,
        at: usize,
        read: impl FnOnce(Roots, &[&[u8]]) -> Option<T>,
    ) -> Result<T> {
        let bytes =
            self.file.read_at(self.offsets[at], (self.offsets[at + 1] - self.offsets[at]) as usize);
        let page = bytes.as_deref().ok().and_then(checked).and_then(split_page);
        let read = page.and_then(|(roots, sections)| read(roots, &sections));
        if read.is_none() {
            self.damaged.store(true, Relaxed);
        }
        read.with_context(|| format!("the file {} is damaged", self.name))
    }

    pub fn source<'a>(self: Arc<Self>) -> Source<'a, anyhow::Error> {
        let mut pages = 0..self.pages();
        Box::new(move || pages.next().map_or(Ok(Vec::new()), |at| self.leaves(at)))
    }

    /// Whether a read has failed. Such a run is dropped and rebuilt.
    pub fn is_damaged(&self) -> bool {
        self.damaged.load(Relaxed)
    }
}

fn split_page(mut bytes: &[u8]) -> Option<(Roots, Vec<&[u8]>)> {
    let roots: Roots = take(&mut bytes).ok()?;
    let next = |_| {
        let length: u32 = take(&mut bytes).ok()?;
        bytes.split_off(..length as usize)
    };
    let sections = roots.iter().map(next).collect::<Option<_>>()?;
    Some((roots, sections))
}

fn write_page(page: &Page, out: &mut Vec<u8>) {
    let start = out.len();
    encode_into(&page.subtrees(SECTION_LEAVES), out);
    for section in page.leaves().chunks(SECTION_LEAVES) {
        let length_at = out.len();
        encode_into(&(0u32, section), out);
        let length = (out.len() - length_at - 4) as u32;
        encode_into(&length, &mut &mut out[length_at..]);
    }
    out.extend(crc32fast::hash(&out[start..]).to_le_bytes());
}

fn write(file: &dyn File, blocks: Span, sources: Vec<Source<anyhow::Error>>) -> Result<Index> {
    let (mut buffer, mut written, mut offsets) = (Vec::new(), 0, vec![0]);
    let (level, pages) = level::merge(blocks, sources, |page| {
        write_page(&page, &mut buffer);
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
