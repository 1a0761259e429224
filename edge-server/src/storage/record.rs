//! The format of the log file, which a backup shares.
//!
//! After [`MAGIC`] comes one record for each block: its [`Head`] twice, each with a checksum, so
//! that damage to one block never hides the next; a table that locates each operation; and the
//! writes. Zeros may follow the last record.

use super::{File, checked, with_checksum};
use anyhow::{Context, Result, ensure};
use borsh::{BorshDeserialize, BorshSerialize};
use wedge_protocol::block::Header;
use wedge_protocol::codec::{decode, encode, encode_into};
use wedge_protocol::search_tree::Position;
use wedge_protocol::signing::Signed;
use wedge_protocol::write::{FullWrite, Operation};

pub const MAGIC: &[u8] = b"WEDGELOG\x01\x00";
const HEAD_BYTES: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Head {
    pub header: Signed<Header>,
    /// The first of the blocks that were synced together with this one.
    pub commit: u64,
    /// 0 for a block whose contents this edge does not hold.
    payload_bytes: u32,
    payload_checksum: u32,
}

/// A record, by its place in the file.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Record {
    pub offset: u64,
    pub head: Head,
}

impl Record {
    /// Appends a record to `out`, whose first byte belongs at `base` in the file.
    pub fn write(
        header: &Signed<Header>,
        writes: Option<&[FullWrite]>,
        commit: u64,
        base: u64,
        out: &mut Vec<u8>,
    ) -> Self {
        let payload = writes.map(payload_of).unwrap_or_default();
        let (payload_bytes, payload_checksum) = (payload.len() as u32, crc32fast::hash(&payload));
        let head = Head { header: header.clone(), commit, payload_bytes, payload_checksum };
        let offset = base + out.len() as u64;
        out.extend(with_checksum(encode(&head)).repeat(2));
        out.extend(payload);
        Self { offset, head }
    }

    /// The record of `block` at `offset`, if one is there, and whether both of its heads are whole.
    pub fn read(file: &dyn File, offset: u64, block: u64) -> Result<Option<(Self, bool)>> {
        if offset + 2 * HEAD_BYTES as u64 > file.size()? {
            return Ok(None);
        }
        let heads = file.read_at(offset, 2 * HEAD_BYTES)?;
        let mut whole = heads.chunks(HEAD_BYTES).filter_map(|it| decode::<Head>(checked(it)?).ok());
        let head = whole.next().filter(|head| head.header.body.block == block);
        Ok(head.map(|head| (Self { offset, head }, whole.next().is_some())))
    }

    pub fn block(&self) -> u64 {
        self.head.header.body.block
    }

    pub fn end(&self) -> u64 {
        self.payload_offset() + u64::from(self.head.payload_bytes)
    }

    pub fn has_contents(&self) -> bool {
        self.head.payload_bytes > 0
    }

    fn payload_offset(&self) -> u64 {
        self.offset + 2 * HEAD_BYTES as u64
    }

    /// `None` if the contents are absent, cut short or damaged.
    pub fn writes(&self, file: &dyn File) -> Result<Option<Vec<FullWrite>>> {
        let payload = match file.read_at(self.payload_offset(), self.head.payload_bytes as usize) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => return Ok(None),
            read => read?,
        };
        let whole = crc32fast::hash(&payload) == self.head.payload_checksum;
        Ok(whole.then(|| decode::<(Vec<u32>, _)>(&payload).ok()).flatten().map(|it| it.1))
    }

    /// Reads one operation, unchecked: the caller holds its hash.
    pub fn operation(&self, file: &dyn File, at: Position) -> Result<Operation> {
        let read = |offset: u64, bytes: u64| {
            ensure!(
                offset + bytes <= self.head.payload_bytes.into(),
                "block {} is damaged",
                at.block
            );
            Ok(file.read_at(self.payload_offset() + offset, bytes as usize)?)
        };
        let first: u32 = decode(&read(4 + 4 * u64::from(at.write), 4)?)?;
        let entry = u64::from(first) + u64::from(at.operation);
        let (start, end): (u32, u32) = decode(&read(4 + 4 * entry, 8)?)?;
        let bytes = read(start.into(), end.saturating_sub(start).into())?;
        decode(&bytes).with_context(|| format!("block {} is damaged", at.block))
    }
}

/// The table holds, for each write, where in the table its offsets start; and then, for each write,
/// the offset in the payload of each of its operations, and of its end.
fn payload_of(writes: &[FullWrite]) -> Vec<u8> {
    let entries = writes.iter().map(|write| 2 + write.operations.len()).sum::<usize>();
    let mut table = vec![0; writes.len()];
    let mut payload = vec![0; 4 + 4 * entries];
    encode_into(&(writes.len() as u32), &mut payload);
    for (index, write) in writes.iter().enumerate() {
        table[index] = table.len() as u32;
        encode_into(&(&write.envelope, write.operations.len() as u32), &mut payload);
        for operation in &write.operations {
            table.push(payload.len() as u32);
            encode_into(operation, &mut payload);
        }
        table.push(payload.len() as u32);
    }
    encode_into(&table, &mut &mut payload[..4 + 4 * entries]);
    payload
}

pub fn check_magic(file: &dyn File) -> Result<()> {
    let magic = file.read_at(0, MAGIC.len()).context("the log is cut short")?;
    ensure!(magic[..8] == MAGIC[..8], "the start of the log is damaged");
    ensure!(magic == MAGIC, "the log is in a newer format, or its start is damaged");
    Ok(())
}

/// Reads a log file from some block on, and stops before a commit that was never finished.
pub struct Scan<'a> {
    file: &'a dyn File,
    offset: u64,
    block: u64,
}

/// A record with its writes. Without them, its contents are absent or damaged.
pub type Scanned = (Record, Option<Vec<FullWrite>>);

impl<'a> Scan<'a> {
    pub fn new(file: &'a dyn File, after: Option<&Record>) -> Self {
        let (offset, block) =
            after.map_or((MAGIC.len() as u64, 0), |it| (it.end(), it.block() + 1));
        Self { file, offset, block }
    }

    pub fn next_record(&mut self) -> Result<Option<Scanned>> {
        let Some((record, _)) = Record::read(self.file, self.offset, self.block)? else {
            return Ok(None);
        };
        let writes = record.writes(self.file)?;
        if writes.is_none() && record.has_contents() && !self.was_synced(&record)? {
            return Ok(None);
        }
        (self.offset, self.block) = (record.end(), self.block + 1);
        Ok(Some((record, writes)))
    }

    /// Whether the next record has a head, and contents that cannot be read.
    pub fn is_at_broken_record(&self) -> Result<bool> {
        Ok(match Record::read(self.file, self.offset, self.block)? {
            Some((record, _)) => record.has_contents() && record.writes(self.file)?.is_none(),
            None => false,
        })
    }

    /// A later commit starts only once this one is on disk.
    fn was_synced(&self, record: &Record) -> Result<bool> {
        let mut last = record.clone();
        while let Some((next, _)) = Record::read(self.file, last.end(), last.block() + 1)? {
            if next.head.commit > record.block() {
                return Ok(true);
            }
            last = next;
        }
        Ok(false)
    }
}
