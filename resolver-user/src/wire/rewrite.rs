//! Decompresses records out of a message, and writes them again with their names compressed.
//!
//! Only names are touched. All other data stays in the upstream's bytes.

use std::collections::HashMap;

use hickory_proto::rr::RecordType;
use resolver_common::dns::{
    EXTENDED_ERROR_LEN, ExtendedError, HEADER_LEN, MAX_LABEL_LEN, MAX_NAME_LEN, MIN_UDP_LIMIT,
    OPT_LEN, QUESTION_TAIL_LEN, Rcode, is_parents_soa,
};

use super::{
    Answer, Key, Name, Summary, number,
    records::{self, POINTER, POINTER_OFFSET, Record},
};

/// A record with uncompressed names, so that it can go into any message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UncompressedRecord {
    pub owner: Box<[u8]>,
    pub record_type: RecordType,
    pub class: u16,
    pub ttl: u32,
    pub data: Box<[u8]>,
}

/// The answer, authority and additional sections.
pub type UncompressedSections = [Vec<UncompressedRecord>; 3];

/// Where a type's RDATA has names: `count` consecutive names from offset `start`.
struct Names {
    start: usize,
    count: usize,
    /// Only the types of RFC 1035 may be written with compressed names (RFC 3597 §4).
    may_compress: bool,
}

impl Names {
    /// Covers RFC 1035's types, and others that some servers are known to compress.
    fn of(record_type: RecordType, data: &[u8]) -> Option<Self> {
        let (start, count, may_compress) = match u16::from(record_type) {
            // NS, MD, MF, CNAME, MB, MG, MR and PTR
            2..=5 | 7..=9 | 12 => (0, 1, true),
            // SOA and MINFO
            6 | 14 => (0, 2, true),
            // MX
            15 => (2, 1, true),
            // RP
            17 => (0, 2, false),
            // AFSDB, RT and KX
            18 | 21 | 36 => (2, 1, false),
            // SIG and RRSIG
            24 | 46 => (18, 1, false),
            // PX
            26 => (2, 2, false),
            // NXT, DNAME and NSEC
            30 | 39 | 47 => (0, 1, false),
            // SRV
            33 => (6, 1, false),
            // NAPTR, after two numbers and three strings
            35 => {
                let after_string = |at: usize, _| Some(at + 1 + usize::from(*data.get(at)?));
                ((0..3).try_fold(4, after_string)?, 1, false)
            }
            _ => (data.len(), 0, false),
        };
        Some(Self {
            start,
            count,
            may_compress,
        })
    }
}

/// Appends the name at `start` without pointers, and returns where it ends in `message`.
fn expand_name(message: &[u8], start: usize, out: &mut Vec<u8>) -> Option<usize> {
    let (first, mut offset, mut part_start) = (out.len(), start, start);
    while out.len() - first < MAX_NAME_LEN {
        match *message.get(offset)? {
            0 => {
                out.push(0);
                return records::name_end(message, start).map(|(end, _)| end);
            }
            len @ ..=MAX_LABEL_LEN => {
                out.extend(message.get(offset..=offset + usize::from(len))?);
                offset += 1 + usize::from(len);
            }
            POINTER.. => {
                offset = usize::from(number(message, offset)? & POINTER_OFFSET);
                // Each pointer leads backwards, so this ends.
                (HEADER_LEN..part_start).contains(&offset).then_some(())?;
                part_start = offset;
            }
            _ => return None,
        }
    }
    None
}

impl UncompressedRecord {
    pub(super) fn read(message: &[u8], record: &Record) -> Option<Self> {
        let (mut owner, mut data) = (Vec::new(), Vec::new());
        expand_name(message, record.start, &mut owner)?;
        let names = Names::of(record.record_type, &message[record.data..record.end])?;
        let mut offset = record.data + names.start;
        data.extend(message.get(record.data..offset)?);
        for _ in 0..names.count {
            offset = expand_name(message, offset, &mut data)?;
        }
        data.extend(message.get(offset..record.end)?);
        Some(Self {
            owner: owner.into(),
            record_type: record.record_type,
            class: record.class,
            ttl: record.ttl,
            data: data.into(),
        })
    }

    /// Makes a negative answer cacheable for `ttl` seconds.
    pub fn soa(owner: Name<'_>, ttl: u32) -> Self {
        let numbers = [1, ttl, ttl, ttl, ttl].map(u32::to_be_bytes);
        Self {
            owner: owner.0.into(),
            record_type: RecordType::SOA,
            class: records::CLASS_IN,
            ttl,
            data: [&[0, 0], numbers.as_flattened()].concat().into(),
        }
    }

    pub fn is_owned_by(&self, name: Name<'_>) -> bool {
        self.owner.eq_ignore_ascii_case(name.0)
    }

    /// The record's type, or for an RRSIG the type covered.
    pub fn subject(&self) -> RecordType {
        let signed = number(&self.data, 0).filter(|_| self.record_type == RecordType::RRSIG);
        signed.map_or(self.record_type, RecordType::from)
    }
}

/// A message being written, with the offsets of its names for compression pointers.
struct Writer<'a> {
    message: Vec<u8>,
    /// Case-sensitive, so that compression never changes a name's letter case.
    offsets: HashMap<&'a [u8], u16>,
}

impl<'a> Writer<'a> {
    fn name(&mut self, name: Name<'a>) {
        for Name(suffix) in name.suffixes().filter(|suffix| suffix.0.len() > 1) {
            if let Some(offset) = self.offsets.get(suffix) {
                return self
                    .message
                    .extend((offset | !POINTER_OFFSET).to_be_bytes());
            }
            if self.message.len() <= POINTER_OFFSET.into() {
                self.offsets.insert(suffix, self.message.len() as u16);
            }
            self.message.extend(&suffix[..=usize::from(suffix[0])]);
        }
        self.message.push(0);
    }

    fn record(&mut self, record: &'a UncompressedRecord) -> Option<()> {
        self.name(Name(&record.owner));
        self.message
            .extend(u16::from(record.record_type).to_be_bytes());
        self.message.extend(record.class.to_be_bytes());
        self.message.extend(record.ttl.to_be_bytes());
        self.message.extend([0; 2]);
        let start = self.message.len();
        let mut rest = &record.data[..];
        if let Some(names) = Names::of(record.record_type, rest).filter(|names| names.may_compress)
        {
            self.message.extend(rest.split_off(..names.start)?);
            for _ in 0..names.count {
                // Data that was typed in hex may have a pointer, which means nothing here.
                let (end, false) = records::name_end(rest, 0)? else {
                    return None;
                };
                self.name(Name(rest.split_off(..end)?));
            }
        }
        self.message.extend(rest);
        let len = u16::try_from(self.message.len() - start).ok()?;
        self.message[start - 2..start].copy_from_slice(&len.to_be_bytes());
        Some(())
    }
}

impl Answer<'_> {
    /// The records of the answer to a question for `name`. `None` if a name in one is broken.
    pub fn uncompressed_records(&self, name: Name<'_>) -> Option<UncompressedSections> {
        let message = self.after_question(name);
        let all = records::records(&message, message.len() - self.sections.len());
        let mut all = all.map(|record| UncompressedRecord::read(&message, &record));
        let [answers, authorities, additionals] = (self.summary.counts)
            .map(|count| all.by_ref().take(count.into()).collect::<Option<_>>());
        Some([answers?, authorities?, additionals?])
    }

    /// Builds the answer to a question for `name`, with the flags and error of `summary`. `None` if it
    /// is too large for a message.
    pub fn from_records(
        name: Name<'_>,
        summary: Summary,
        sections: &UncompressedSections,
    ) -> Option<Answer<'static>> {
        let mut writer = Writer {
            message: vec![0; HEADER_LEN],
            offsets: HashMap::new(),
        };
        writer.name(name);
        writer.message.extend([0; QUESTION_TAIL_LEN]);
        let start = writer.message.len();
        (sections.iter().flatten()).try_for_each(|record| writer.record(record))?;
        (writer.message.len() <= u16::MAX.into()).then(|| Answer {
            summary: Summary {
                counts: sections.each_ref().map(|section| section.len() as u16),
                ..summary
            },
            sections: writer.message.split_off(start).into(),
        })
    }

    /// An answer of our own. Without `data`, the records of the type that was
    /// asked for, it gets an SOA with `negative_ttl`. `aliases` come first.
    pub fn local(
        key: &Key,
        status: (Rcode, ExtendedError),
        mut aliases: Vec<UncompressedRecord>,
        data: Vec<UncompressedRecord>,
        negative_ttl: u32,
    ) -> Answer<'static> {
        let denied = aliases.last().map_or(key.name(), |alias| Name(&alias.data));
        let is_parents =
            is_parents_soa(status.0, key.kind().record_type(), denied.labels().count());
        let owner = denied.suffixes().nth(is_parents.into()).unwrap_or(denied);
        let soa = (data.is_empty()).then(|| UncompressedRecord::soa(owner, negative_ttl));
        aliases.extend(data);
        Self::made_of(key.name(), status, aliases, soa)
    }

    /// An answer of our own, with just these records.
    pub fn made_of(
        name: Name<'_>,
        (rcode, error): (Rcode, ExtendedError),
        answers: Vec<UncompressedRecord>,
        soa: Option<UncompressedRecord>,
    ) -> Answer<'static> {
        let summary = Self::bare(rcode.flags(), error).summary;
        Self::from_records(name, summary, &[answers, Vec::from_iter(soa), Vec::new()])
            .unwrap_or(Answer::failure(ExtendedError::OTHER))
    }

    /// Compresses names if that could spare any client a truncated reply. Otherwise the upstream's
    /// bytes stay as they are.
    pub fn compress(&mut self, name: Name<'_>) {
        const ALWAYS_FITS: usize =
            MIN_UDP_LIMIT as usize - HEADER_LEN - QUESTION_TAIL_LEN - OPT_LEN - EXTENDED_ERROR_LEN;
        if name.0.len() + self.sections.len() > ALWAYS_FITS
            && let Some(records) = self.uncompressed_records(name)
            && let Some(compressed) = Self::from_records(name, self.summary, &records)
            && compressed.sections.len() < self.sections.len()
        {
            self.sections = compressed.sections;
        }
    }

    /// Whether two answers to a question for `name` say the same. TTLs, the order of records, and
    /// the sections after the first may differ.
    pub fn has_same_data(&self, other: &Answer<'_>, name: Name<'_>) -> bool {
        let data = |answer: &Answer<'_>| {
            let [answers, ..] = answer.uncompressed_records(name)?;
            let fields = |record: UncompressedRecord| {
                (
                    record.owner.to_ascii_lowercase(),
                    record.record_type,
                    record.data,
                )
            };
            let mut data = Vec::from_iter(answers.into_iter().map(fields));
            data.sort_unstable();
            Some((answer.summary.flags, data))
        };
        data(self).is_some_and(|ours| Some(ours) == data(other))
    }
}
