//! One record as a zone file has it (RFC 1035 §5.1), for local records and RPZ zones.

use hickory_proto::{
    rr::{RData, RecordType},
    serialize::binary::{BinEncodable, BinEncoder},
};
use resolver_common::{dns::CLASS_IN, record::TtlLink};

use super::{Answer, DomainName, Name, Summary, UncompressedRecord, type_from_label};

/// A record's fields, still as text.
#[derive(Debug, PartialEq, Eq)]
pub struct RecordLine<'a> {
    /// `None` if the line starts with a blank, and so has the owner of the line before.
    pub owner: Option<&'a [u8]>,
    pub ttl: Option<u32>,
    pub record_type: &'a [u8],
    pub data: &'a [u8],
}

/// A record of class IN, without its owner.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordData {
    pub record_type: RecordType,
    pub data: Box<[u8]>,
    pub ttl: u32,
}

/// `line` up to its comment, and by how many its opening parentheses outnumber its closing ones.
pub fn without_comment(line: &[u8]) -> (&[u8], isize) {
    if memchr::memchr3(b';', b'(', b')', line).is_none() {
        return (line, 0);
    }
    let (mut is_quoted, mut is_escaped, mut depth) = (false, false, 0);
    for (index, &byte) in line.iter().enumerate() {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = true,
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            b';' => return (&line[..index], depth),
            b'(' => depth += 1,
            b')' => depth -= 1,
            _ => {}
        }
    }
    (line, depth)
}

/// Seconds, or BIND's form with units, such as `1h30m`. A longer TTL than the table can hold is cut to that.
pub fn parse_ttl(text: &[u8]) -> Option<u32> {
    text.first().filter(|first| first.is_ascii_digit())?;
    let (mut total, mut number) = (0_u32, 0_u32);
    for byte in text {
        let unit = match byte.to_ascii_lowercase() {
            digit @ b'0'..=b'9' => {
                number = number
                    .saturating_mul(10)
                    .saturating_add((digit - b'0').into());
                continue;
            }
            b's' => 1,
            b'm' => 60,
            b'h' => 3600,
            b'd' => 86_400,
            b'w' => 604_800,
            _ => return None,
        };
        total = total.saturating_add(std::mem::take(&mut number).saturating_mul(unit));
    }
    Some(total.saturating_add(number).min(TtlLink::MAX_EXCESS))
}

fn take_word<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let end = rest
        .iter()
        .position(u8::is_ascii_whitespace)
        .unwrap_or(rest.len());
    let (word, after) = rest.split_at(end);
    *rest = after.trim_ascii_start();
    (!word.is_empty()).then_some(word)
}

impl<'a> RecordLine<'a> {
    /// `line` has no comment. `None` if it has no type, or another class than IN.
    pub fn split(line: &'a [u8]) -> Option<Self> {
        let mut rest = line.trim_ascii_end();
        let (owner, mut ttl) = (take_word(&mut rest), None);
        loop {
            let word = take_word(&mut rest)?;
            if let Some(seconds) = parse_ttl(word).filter(|_| ttl.is_none()) {
                ttl = Some(seconds);
            } else if [b"CH", b"HS"]
                .iter()
                .any(|class| word.eq_ignore_ascii_case(*class))
            {
                return None;
            } else if !word.eq_ignore_ascii_case(b"IN") {
                return Some(Self {
                    owner,
                    ttl,
                    record_type: word,
                    data: rest,
                });
            }
        }
    }

    pub fn has_type(&self, mnemonic: &str) -> bool {
        self.record_type.eq_ignore_ascii_case(mnemonic.as_bytes())
    }

    /// Names in the data are absolute, with or without their final dot.
    pub fn parse_data(&self, default_ttl: u32) -> Result<RecordData, String> {
        let mnemonic = String::from_utf8_lossy(self.record_type).to_ascii_uppercase();
        let record_type = type_from_label(&mnemonic)
            // Zero, OPT, and the types that only a question has (RFC 6895 §3.1).
            .filter(|&known: &RecordType| !matches!(u16::from(known), 0 | 41 | 128..=255))
            .ok_or("the record type is unknown")?;
        let text = str::from_utf8(self.data).map_err(|_| "the data is not UTF-8")?;
        let data = match text.strip_prefix("\\#") {
            Some(generic) => {
                generic_data(generic).ok_or("expected \\#, a length and as many bytes in hex")?
            }
            None if matches!(record_type, RecordType::CNAME | RecordType::PTR) => Name::encode(
                text.parse::<DomainName>()
                    .map_err(|why| why.to_string())?
                    .as_name(),
            ),
            None => typed_data(record_type, text)?,
        };
        let record = RecordData {
            record_type,
            data,
            ttl: self.ttl.unwrap_or(default_ttl),
        };
        record
            .is_sound()
            .then_some(record)
            .ok_or_else(|| format!("the data is not that of a {mnemonic} record"))
    }
}

/// RFC 3597 §5.
fn generic_data(text: &str) -> Option<Box<[u8]>> {
    let mut words = text.split_ascii_whitespace();
    let len: u16 = words.next()?.parse().ok()?;
    let digits: Vec<u32> = words
        .flat_map(str::chars)
        .map(|digit| digit.to_digit(16))
        .collect::<Option<_>>()?;
    let (pairs, odd) = digits.as_chunks();
    (odd.is_empty() && pairs.len() == usize::from(len)).then(|| {
        pairs
            .iter()
            .map(|[high, low]| (high << 4 | low) as u8)
            .collect()
    })
}

fn typed_data(record_type: RecordType, text: &str) -> Result<Box<[u8]>, String> {
    let invalid = |why: &dyn std::fmt::Display| format!("invalid {record_type} data: {why}");
    // hickory ignores words after the last one that it needs.
    if record_type.is_ip_addr() && text.contains(char::is_whitespace) {
        return Err(invalid(&"a record has one address"));
    }
    let parsed = RData::try_from_str(record_type, text).map_err(|why| invalid(&why))?;
    let mut data = Vec::new();
    let mut encoder = BinEncoder::new(&mut data);
    // Without compression.
    encoder.set_canonical_form(true);
    parsed.emit(&mut encoder).map_err(|why| invalid(&why))?;
    Ok(data.into())
}

impl RecordData {
    pub fn owned_by(&self, name: Name<'_>) -> UncompressedRecord {
        UncompressedRecord {
            owner: name.0.into(),
            record_type: self.record_type,
            class: CLASS_IN,
            ttl: self.ttl,
            data: self.data.clone(),
        }
    }

    /// Whether it passes the checks that an upstream's record does, and has no compression pointer.
    fn is_sound(&self) -> bool {
        let (root, key) = (
            Name(&[0]),
            super::Key::own(&hickory_proto::rr::Name::root(), self.record_type),
        );
        let records = [vec![self.owned_by(root)], Vec::new(), Vec::new()];
        let summary: Summary = Answer::bare(
            Default::default(),
            resolver_common::dns::ExtendedError::NONE,
        )
        .summary;
        Answer::from_records(root, summary, &records)
            .and_then(|answer| {
                answer
                    .checked(key.kind(), root.0)?
                    .uncompressed_records(root)
            })
            .is_some_and(|read| read == records)
    }
}
