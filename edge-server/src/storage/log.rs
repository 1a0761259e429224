//! The log: blocks in one file, and a catalog of where each block and each write is.

use super::record::{self, MAGIC, Record, Scan};
use super::{Catalog, Disk, Edit, File, checked, with_checksum};
use crate::block::Block;
use anyhow::{Context, Result, ensure};
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use wedge_protocol::block::{Contents, Header, Tip, log_leaf, page_leaves};
use wedge_protocol::checkpoint::{BlockProof, Checkpoint};
use wedge_protocol::codec::{decode, encode};
use wedge_protocol::hash::Digest;
use wedge_protocol::list_tree::{self, Frontier, Root};
use wedge_protocol::search_tree::{Leaf, Page};
use wedge_protocol::signing::{Scope, Signed};
use wedge_protocol::term::{Loss, Term};
use wedge_protocol::write::{FullWrite, Outline, Session, Value};

pub const LOG_FILE: &str = "log";
/// Zeros are written this far ahead, since a sync over written space is about three times faster.
const PREFILL_BYTES: usize = 1 << 20;
const BLOCK_KEY: u8 = b'b';
const MISSING_KEY: u8 = b'm';
const WRITE_KEY: u8 = b'w';

pub struct Log {
    scope: Scope,
    file: Arc<dyn File>,
    catalog: Arc<dyn Catalog>,
    /// Held through each append and truncation.
    end: Mutex<End>,
    tip: Mutex<Tip>,
    size_bytes: AtomicU64,
}

#[derive(Default)]
struct End {
    offset: u64,
    /// How far the file is written, zeros included.
    filled: u64,
    frontier: Frontier,
}

/// What the catalog holds for a block.
#[derive(Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Entry {
    pub record: Record,
    pub digest: Digest,
    /// The complete subtrees of the log's list tree that end at this block, by height.
    pub subtrees: Vec<Digest>,
}

/// Where a session's write is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub sequence: u64,
    pub block: u64,
    pub index: u32,
}

/// A header, with its writes unless they are lost.
pub type Stored<'a> = (&'a Signed<Header>, Option<&'a [FullWrite]>);

/// How an append ended, when it left the log fit for use.
#[derive(Debug)]
#[must_use]
pub enum Appended {
    /// The blocks are on disk.
    Stored,
    /// The log could not grow, and is as it was.
    NoRoom(std::io::Error),
}

impl Log {
    /// Catalogues whatever the file holds beyond the catalog, and cuts off an unfinished commit.
    pub fn open(scope: Scope, disk: &dyn Disk, catalog: Arc<dyn Catalog>) -> Result<Self> {
        let file = disk.open(LOG_FILE)?;
        if file.size()? == 0 {
            file.write_at(0, MAGIC)?;
        }
        record::check_magic(&*file)?;
        // What a killed process wrote may not be on disk yet, and is about to be vouched for.
        file.sync()?;
        disk.sync()?;
        let (end, tip, size_bytes) = Default::default();
        let log = Self { scope, file, catalog, end, tip, size_bytes };
        let last = log.catalog.last(&[BLOCK_KEY], &|_| true)?;
        let last = last.map(|key| log.entry(number_in(&key, 1))).transpose()?;
        let mut end = log.end.lock();
        log.reset(&mut end, last.as_ref())?;
        let mut scan = Scan::new(&*log.file, last.as_ref().map(|entry| &entry.record));
        while let Some((record, writes)) = scan.next_record()? {
            log.catalogue(&mut end, vec![(record, writes.as_deref())])?;
        }
        ensure!(log.file.size()? >= end.offset, "the log file is shorter than its catalog says");
        log.cut(&mut end)?;
        drop(end);
        Ok(log)
    }

    pub fn tip(&self) -> Tip {
        *self.tip.lock()
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes.load(Relaxed)
    }

    /// Whether this log is, or starts with, the log `tip`.
    pub fn holds(&self, tip: Tip) -> Result<bool> {
        let own = self.tip();
        Ok(match tip.size {
            0 => true,
            size if size >= own.size => tip == own,
            size => self.entry(size - 1)?.digest == tip.digest,
        })
    }

    /// Appends consecutive blocks, and syncs.
    pub fn append(&self, blocks: &[Stored]) -> Result<Appended> {
        let mut end = self.end.lock();
        let tip = self.tip();
        ensure!(
            blocks.first().is_none_or(|it| it.0.body.parent() == tip),
            "a block does not follow the log"
        );
        let mut bytes = Vec::new();
        let write = |&(header, writes): &_| {
            (Record::write(header, writes, tip.size, end.offset, &mut bytes), writes)
        };
        let records = blocks.iter().map(write).collect();
        if end.offset + bytes.len() as u64 > end.filled && bytes.len() < PREFILL_BYTES / 4 {
            bytes.resize(PREFILL_BYTES.min(end.offset as usize).max(bytes.len()), 0);
        }
        if let Err(error) = self.file.write_at(end.offset, &bytes).and_then(|()| self.file.sync()) {
            self.cut(&mut end).context("the log can neither grow nor be put back")?;
            return Ok(Appended::NoRoom(error));
        }
        end.filled = end.filled.max(end.offset + bytes.len() as u64);
        self.catalogue(&mut end, records)?;
        Ok(Appended::Stored)
    }

    /// Drops every block from number `size` on.
    pub fn truncate(&self, size: u64) -> Result<()> {
        let mut end = self.end.lock();
        // From the end, so that a crash leaves a catalog of some prefix of the file.
        for block in (size..self.tip().size).rev() {
            let writes = self.entry(block)?.record.writes(&*self.file)?.unwrap_or_default();
            let keys = write_keys(block, &writes).chain([block_key(block), missing_key(block)]);
            self.catalog.commit(keys.map(|key| (key, None)).collect(), block == size)?;
        }
        let last = size.min(self.tip().size).checked_sub(1).map(|block| self.entry(block));
        self.reset(&mut end, last.transpose()?.as_ref())?;
        self.cut(&mut end)
    }

    fn reset(&self, end: &mut End, last: Option<&Entry>) -> Result<()> {
        let tip = last.map_or(Tip::default(), |it| Tip::after(it.record.block(), it.digest));
        end.offset = last.map_or(MAGIC.len() as u64, |entry| entry.record.end());
        end.frontier = Frontier::load(tip.size, &mut |last, height| self.subtree(last, height))?;
        *self.tip.lock() = tip;
        self.size_bytes.store(end.offset, Relaxed);
        Ok(())
    }

    fn cut(&self, end: &mut End) -> Result<()> {
        end.filled = end.offset;
        self.file.truncate(end.offset)?;
        Ok(self.file.sync()?)
    }

    fn catalogue(&self, end: &mut End, records: Vec<(Record, Option<&[FullWrite]>)>) -> Result<()> {
        let mut edits: Vec<Edit> = Vec::new();
        let mut tip = self.tip();
        for (record, writes) in records {
            let (block, digest) = (record.block(), record.head.header.digest(&self.scope));
            end.offset = record.end();
            tip = Tip::after(block, digest);
            let entry = Entry { record, digest, subtrees: end.frontier.push(log_leaf(&digest)) };
            edits.push((block_key(block), Some(with_checksum(encode(&entry)))));
            edits.extend(writes.is_none().then(|| (missing_key(block), Some(Vec::new()))));
            edits.extend(
                write_keys(block, writes.unwrap_or_default()).map(|key| (key, Some(Vec::new()))),
            );
        }
        self.catalog.commit(edits, false)?;
        *self.tip.lock() = tip;
        self.size_bytes.store(end.offset, Relaxed);
        Ok(())
    }

    pub fn entry(&self, block: u64) -> Result<Entry> {
        let bytes = self.catalog.get(&block_key(block))?;
        let entry = bytes.as_deref().and_then(checked).and_then(|bytes| decode(bytes).ok());
        entry.with_context(|| format!("the catalog has no sound entry for block {block}"))
    }

    pub fn header(&self, block: u64) -> Result<Signed<Header>> {
        Ok(self.entry(block)?.record.head.header)
    }

    /// A block and its writes, checked against its header.
    pub fn read(&self, block: u64) -> Result<(Block, Vec<FullWrite>)> {
        let Entry { record, digest, .. } = self.entry(block)?;
        let damaged = || format!("block {block} is damaged or missing");
        let writes = record.writes(&*self.file)?.with_context(damaged)?;
        let outlines: Vec<Outline> = writes.iter().map(FullWrite::outline).collect();
        let header = record.head.header;
        Contents::verify(&header.body, &outlines).with_context(damaged)?;
        let page = Page::new(page_leaves(block, &outlines, &[]));
        Ok((Block::new(header, Tip::after(block, digest), outlines, page), writes))
    }

    /// The value that a leaf points at, checked against the leaf.
    pub fn value(&self, leaf: &Leaf) -> Result<Value> {
        let block = leaf.position.block;
        let value = self.entry(block)?.record.operation(&*self.file, leaf.position)?.value;
        ensure!(leaf.value == Some(value.digest()), "block {block} is damaged");
        Ok(value)
    }

    /// A session's write with this sequence number, or else its last one. Writes that `term` lists
    /// as void or lost do not count.
    pub fn find(
        &self,
        term: &Term,
        session: &Session,
        sequence: Option<u64>,
    ) -> Result<Option<Place>> {
        let prefix = encode(&(WRITE_KEY, session));
        let place = |key: &[u8]| Place {
            sequence: number_in(key, prefix.len()),
            block: number_in(key, prefix.len() + 8),
            index: number_in(key, prefix.len() + 16) as u32,
        };
        let size = self.tip().size;
        let counts = |it: Place| {
            it.block < size && !term.is_lost(it.block) && !term.is_void(it.block, it.index)
        };
        let wanted: Vec<u8> =
            prefix.iter().copied().chain(sequence.into_iter().flat_map(u64::to_be_bytes)).collect();
        Ok(self.catalog.last(&wanted, &|key| counts(place(key)))?.map(|key| place(&key)))
    }

    /// Fails if a block that is not `lost` was catalogued without its writes. An edge that served
    /// from such a log could take one of those writes again.
    pub fn check_whole(&self, lost: &[Loss]) -> Result<()> {
        let undeclared = |key: &[u8]| !Loss::covers(lost, number_in(key, 1));
        match self.catalog.last(&[MISSING_KEY], &undeclared)? {
            Some(key) => anyhow::bail!("block {} is damaged or missing", number_in(&key, 1)),
            None => Ok(()),
        }
    }

    /// The path from some blocks, in rising order, to a root of this log. It is checked.
    pub fn path(&self, root: &Root, blocks: &[(u64, Digest)]) -> Result<Vec<Digest>> {
        let indices: Vec<_> = blocks.iter().map(|it| it.0).collect();
        let path = list_tree::prove_stored(root.count, &indices, &mut |last, height| {
            self.subtree(last, height)
        })?;
        let leaves: Vec<_> = blocks.iter().map(|it| (it.0, log_leaf(&it.1))).collect();
        list_tree::verify(root, &leaves, &path)
            .context("the log differs from the certified one")?;
        Ok(path)
    }

    /// For those of `blocks`, in rising order, that `checkpoint` certifies.
    pub fn prove(&self, checkpoint: &Signed<Checkpoint>, blocks: &[u64]) -> Result<BlockProof> {
        let root = &checkpoint.body.log;
        let certified = blocks.iter().filter(|block| **block < root.count);
        let blocks: Vec<_> =
            certified.map(|&it| Ok((it, self.entry(it)?.digest))).collect::<Result<_>>()?;
        Ok(BlockProof { checkpoint: checkpoint.clone(), path: self.path(root, &blocks)?, blocks })
    }

    fn subtree(&self, last: u64, height: usize) -> Result<Digest> {
        self.entry(last)?.subtrees.get(height).copied().context("the catalog lacks a subtree")
    }
}

/// Whether the catalog holds all that it should for a block.
pub fn catalog_agrees(catalog: &dyn Catalog, entry: &Entry, writes: &[FullWrite]) -> Result<bool> {
    let block = entry.record.block();
    let mut agrees = catalog.get(&block_key(block))? == Some(with_checksum(encode(entry)));
    for key in write_keys(block, writes) {
        agrees &= catalog.get(&key)?.is_some();
    }
    Ok(agrees)
}

fn block_key(block: u64) -> Vec<u8> {
    encode(&(BLOCK_KEY, block.to_be_bytes()))
}

fn missing_key(block: u64) -> Vec<u8> {
    encode(&(MISSING_KEY, block.to_be_bytes()))
}

fn write_keys(block: u64, writes: &[FullWrite]) -> impl Iterator<Item = Vec<u8>> {
    (0u64..).zip(writes).map(move |(index, write)| {
        let write = &write.envelope.write.body;
        encode(&(WRITE_KEY, write.session, [write.sequence, block, index].map(u64::to_be_bytes)))
    })
}

fn number_in(key: &[u8], at: usize) -> u64 {
    key.get(at..).and_then(<[u8]>::first_chunk).map_or(u64::MAX, |bytes| u64::from_be_bytes(*bytes))
}
