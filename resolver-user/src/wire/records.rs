//! Steps through the parts of a message without decoding them.

use std::iter;

use hickory_proto::rr::RecordType;
use resolver_common::dns::{MAX_LABEL_LEN, MAX_NAME_LEN};

pub use resolver_common::dns::CLASS_IN;

use super::number;

/// The top bits of a compression pointer's first byte, and the rest of its two bytes.
pub const POINTER: u8 = 0xc0;
pub const POINTER_OFFSET: u16 = 0x3fff;

/// Type, class, TTL and the length of the data.
const FIXED_LEN: usize = 10;

/// Where the name at `start` ends, and whether it ends in a compression pointer.
pub fn name_end(bytes: &[u8], start: usize) -> Option<(usize, bool)> {
    let mut offset = start;
    while offset - start < MAX_NAME_LEN {
        match *bytes.get(offset)? {
            0 => return Some((offset + 1, false)),
            len @ ..=MAX_LABEL_LEN => offset += 1 + usize::from(len),
            POINTER.. => return Some((offset + 2, true)),
            _ => return None,
        }
    }
    None
}

/// One record, as offsets into the bytes it was read from.
#[derive(Debug, Clone, Copy)]
pub struct Record {
    pub start: usize,
    pub record_type: RecordType,
    pub class: u16,
    pub ttl: u32,
    pub data: usize,
    pub end: usize,
}

impl Record {
    pub fn at(bytes: &[u8], start: usize) -> Option<Self> {
        let (fixed, _) = name_end(bytes, start)?;
        let data = fixed + FIXED_LEN;
        let end = data + usize::from(number(bytes, data - 2)?);
        (end <= bytes.len()).then_some(Self {
            start,
            record_type: number(bytes, fixed)?.into(),
            class: number(bytes, fixed + 2)?,
            ttl: u32::from_be_bytes(*bytes[fixed + 4..].first_chunk()?),
            data,
            end,
        })
    }

    pub fn ttl_offset(&self) -> usize {
        self.data - 6
    }

    pub fn is_owned_by_root(&self) -> bool {
        self.data - self.start == 1 + FIXED_LEN
    }

    pub fn set_ttl(&self, bytes: &mut [u8], ttl: u32) {
        bytes[self.ttl_offset()..][..4].copy_from_slice(&ttl.to_be_bytes());
    }
}

/// The records from `start` to the end of `bytes`, or to the first that is broken.
pub fn records(bytes: &[u8], start: usize) -> impl Iterator<Item = Record> {
    iter::successors(Record::at(bytes, start), |last| Record::at(bytes, last.end))
}

/// Replaces the TTL of each record in `sections`. `ttl` also gets the record's number.
pub fn map_ttls(sections: &mut [u8], mut ttl: impl FnMut(usize, &Record) -> u32) {
    let (mut number, mut offset) = (0, 0);
    while let Some(record) = Record::at(sections, offset) {
        record.set_ttl(sections, ttl(number, &record));
        (number, offset) = (number + 1, record.end);
    }
}

/// The code and value of each option in an OPT record's data, or `None` for one that is cut off.
pub fn options(mut data: &[u8]) -> impl Iterator<Item = Option<(u16, &[u8])>> {
    iter::from_fn(move || {
        let all = std::mem::take(&mut data);
        (!all.is_empty()).then(|| {
            let (value, rest) = all.get(4..)?.split_at_checked(number(all, 2)?.into())?;
            data = rest;
            Some((number(all, 0)?, value))
        })
    })
}

/// `bytes` in memory order, the last word padded with zeroes.
pub fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let (whole, rest) = bytes.as_chunks();
    let last = rest
        .iter()
        .rev()
        .fold(0, |word, &byte| word << 8 | u64::from(byte));
    whole
        .iter()
        .copied()
        .map(u64::from_le_bytes)
        .chain((!rest.is_empty()).then_some(last))
}
