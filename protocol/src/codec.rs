//! The canonical encoding: borsh, with variable-length integers where bytes are counted per key.

use crate::fault::{Checked, Fault};
use borsh::io::{self, ErrorKind, Read, Write};
use borsh::{BorshDeserialize, BorshSerialize};
use smallvec::SmallVec;
use std::ops::Deref;

pub fn encode<T: BorshSerialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut out = Vec::with_capacity(256);
    encode_into(value, &mut out);
    out
}

/// Appends to a sink that cannot fail, such as a vector or a hasher.
pub fn encode_into<T: BorshSerialize + ?Sized>(value: &T, out: &mut impl Write) {
    let written = value.serialize(out);
    debug_assert!(written.is_ok());
}

/// Decodes a whole message. Trailing bytes are an error.
pub fn decode<T: BorshDeserialize>(mut bytes: &[u8]) -> Checked<T> {
    let value = take(&mut bytes)?;
    if bytes.is_empty() { Ok(value) } else { Err(MALFORMED) }
}

/// Decodes from the front of `bytes`, and advances it.
pub fn take<T: BorshDeserialize>(bytes: &mut &[u8]) -> Checked<T> {
    T::deserialize(bytes).map_err(|_| MALFORMED)
}

pub(crate) const MALFORMED: Fault = Fault::Invalid("the bytes are malformed");

/// A byte string behind a [`varint`] length. A short one, as most keys are, needs no allocation.
#[derive(Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(SmallVec<[u8; INLINE_BYTES]>);

const INLINE_BYTES: usize = 24;

impl Bytes {
    pub fn into_vec(self) -> Vec<u8> {
        self.0.into_vec()
    }
}

/// A derived one would copy byte by byte.
impl Clone for Bytes {
    fn clone(&self) -> Self {
        self[..].into()
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(SmallVec::from_vec(bytes))
    }
}

impl Deref for Bytes {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl BorshSerialize for Bytes {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        write_bytes(self, out)
    }
}

impl BorshDeserialize for Bytes {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        // Grows in steps, so that a claimed length costs no more memory than the bytes behind it.
        const STEP_BYTES: usize = 1 << 16;
        let length = varint::read::<u32, R>(input)? as usize;
        if length <= INLINE_BYTES {
            let mut bytes = [0; INLINE_BYTES];
            input.read_exact(&mut bytes[..length])?;
            return Ok(Self(SmallVec::from_buf_and_len(bytes, length)));
        }
        let mut bytes = Vec::new();
        while bytes.len() < length {
            let filled = bytes.len();
            bytes.resize(filled + STEP_BYTES.min(length - filled), 0);
            input.read_exact(&mut bytes[filled..])?;
        }
        Ok(bytes.into())
    }
}

/// Encodes as [`Bytes`] does.
pub(crate) struct Borrowed<'a>(pub &'a [u8]);

impl BorshSerialize for Borrowed<'_> {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        write_bytes(self.0, out)
    }
}

/// Encodes as its bytes, with no length.
pub(crate) struct Bare<'a>(pub &'a [u8]);

impl BorshSerialize for Bare<'_> {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        out.write_all(self.0)
    }
}

fn write_bytes<W: Write>(bytes: &[u8], out: &mut W) -> io::Result<()> {
    varint::write(&(bytes.len() as u64), out)?;
    out.write_all(bytes)
}

/// Like decoding [`Bytes`], without the copy.
pub(crate) fn take_bytes<'a>(input: &mut &'a [u8]) -> Checked<&'a [u8]> {
    let length: u32 = varint::read(input).map_err(|_| MALFORMED)?;
    let (bytes, rest) = input.split_at_checked(length as usize).ok_or(MALFORMED)?;
    *input = rest;
    Ok(bytes)
}

/// Decodes a list of at most `MAX` items, for items far larger in memory than on the wire.
pub(crate) fn at_most<const MAX: usize, T: BorshDeserialize, R: Read>(
    input: &mut R,
) -> io::Result<Vec<T>> {
    let count = u32::deserialize_reader(input)? as usize;
    if count > MAX {
        return Err(ErrorKind::InvalidData.into());
    }
    (0..count).map(|_| T::deserialize_reader(input)).collect()
}

/// Unsigned LEB128, in its shortest form only.
pub(crate) mod varint {
    use super::*;

    pub fn write<T: Copy + Into<u64>, W: Write>(value: &T, out: &mut W) -> io::Result<()> {
        let mut rest: u64 = (*value).into();
        while rest >= 0x80 {
            out.write_all(&[rest as u8 | 0x80])?;
            rest >>= 7;
        }
        out.write_all(&[rest as u8])
    }

    pub fn read<T: TryFrom<u64>, R: Read>(input: &mut R) -> io::Result<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = u8::deserialize_reader(input)?;
            if (byte == 0 && shift > 0) || (shift == 63 && byte > 1) {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return T::try_from(value).map_err(|_| ErrorKind::InvalidData.into());
            }
        }
        Err(ErrorKind::InvalidData.into())
    }
}

pub fn to_hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

pub fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|nibble| nibble as u8);
    if text.len() != 2 * N {
        return None;
    }
    let mut bytes = [0; N];
    for (byte, pair) in bytes.iter_mut().zip(text.as_bytes().chunks(2)) {
        *byte = digit(pair[0])? << 4 | digit(pair[1])?;
    }
    Some(bytes)
}

/// The blocks `start..end`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Span {
    pub start: u64,
    pub end: u64,
}

impl Span {
    /// Every block whose number JavaScript can hold.
    pub const ALL: Self = Self { start: 0, end: 1 << 53 };

    pub fn only(block: u64) -> Self {
        Self { start: block, end: block.saturating_add(1) }
    }

    pub fn contains(self, block: u64) -> bool {
        self.start <= block && block < self.end
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start.max(other.start) < self.end.min(other.end)
    }

    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }
}
