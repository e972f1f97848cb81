//! The looser reading of `local.records` that earlier releases had. A configuration that they started
//! with must still start, so what only this accepts is a warning and not an error.

use hickory_proto::{
    rr::{RData, RecordType},
    serialize::binary::{BinEncodable, BinEncoder},
};

use super::{RecordData, parse_ttl, reader::hex};
use crate::wire::{DomainName, type_from_label};

#[derive(Debug)]
pub struct EarlierReading {
    pub owner: DomainName,
    /// `None` if its meaning is not plain, or clients would refuse it.
    pub data: Option<RecordData>,
}

fn without_comment(line: &str) -> &str {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let end = line.bytes().position(|byte| {
        let is_plain = !std::mem::take(&mut is_escaped);
        is_escaped = is_plain && byte == b'\\';
        is_quoted ^= is_plain && byte == b'"';
        is_plain && !is_quoted && byte == b';'
    });
    &line[..end.unwrap_or(line.len())]
}

fn take_word<'a>(rest: &mut &'a str) -> Option<&'a str> {
    let (word, after) = (rest.split_once(|c: char| c.is_ascii_whitespace())).unwrap_or((rest, ""));
    *rest = after.trim_ascii_start();
    Some(word).filter(|word| !word.is_empty())
}

fn data_of(record_type: RecordType, mut text: &str) -> Option<Vec<u8>> {
    if let Some(generic) = text.strip_prefix("\\#") {
        text = generic.trim_ascii_start();
        let len: u16 = take_word(&mut text)?.parse().ok()?;
        let digits = String::from_iter(text.split_ascii_whitespace());
        let data = hex(digits.as_bytes()).filter(|data| data.len() == usize::from(len))?;
        let is_cut_address =
            record_type.is_ip_addr() && crate::wire::ip_address(record_type, &data).is_none();
        return (!is_cut_address).then_some(data);
    }
    if matches!(record_type, RecordType::CNAME | RecordType::PTR) {
        return Some(text.parse::<DomainName>().ok()?.to_wire().into());
    }
    if record_type.is_ip_addr() && text.contains(char::is_whitespace) {
        return None;
    }
    let mut data = Vec::new();
    let mut encoder = BinEncoder::new(&mut data);
    // Without compression.
    encoder.set_canonical_form(true);
    let parsed = RData::try_from_str(record_type, text).ok()?;
    parsed.emit(&mut encoder).ok()?;
    Some(data)
}

impl EarlierReading {
    /// `None` if those releases refused it too.
    pub fn of(text: &str, default_ttl: u32) -> Option<Self> {
        let mut rest = without_comment(text.trim()).trim_ascii_end();
        let owner = take_word(&mut rest)
            .filter(|owner| *owner != "@" && !owner.starts_with('$') && !text.contains('\n'))?;
        let mut ttl = None;
        let record_type = loop {
            let word = take_word(&mut rest)?;
            match parse_ttl(word.as_bytes()) {
                Some(seconds) if ttl.is_none() => ttl = Some(seconds),
                _ if word.eq_ignore_ascii_case("IN") => {}
                _ => break type_from_label(&word.to_ascii_uppercase())?,
            }
        };
        if matches!(u16::from(record_type), 0 | 41 | 128..=255) {
            return None;
        }
        let data = data_of(record_type, rest)?;
        // They misread escapes, and took `@`, and quotes within parentheses or around a target, for data.
        let is_target = matches!(record_type, RecordType::CNAME | RecordType::PTR);
        let is_plain = rest.starts_with("\\#")
            || !(rest == "@"
                || rest.contains('\\')
                || rest.contains('"') && rest.contains('(')
                || is_target && rest.contains(['"', '(', ')']));
        Some(Self {
            owner: owner.parse().ok()?,
            data: RecordData::new(record_type, data, ttl.unwrap_or(default_ttl))
                .ok()
                .filter(|_| is_plain),
        })
    }
}
