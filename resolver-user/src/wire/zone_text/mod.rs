//! Records as a zone file has them (RFC 1035 §5.1), for local records and RPZ zones.
//!
//! BIND's reading is the measure, and a test compares with it. The parsers of hickory and of the
//! `domain` crate each read some common spellings otherwise, and lack many types.

mod addresses;
mod earlier;
mod generate;
mod layout;
mod lexer;
mod location;
mod reader;
mod svcb;
#[cfg(test)]
mod tests;
mod types;

use hickory_proto::rr::RecordType;
use resolver_common::{
    dns::{CLASS_IN, HEADER_LEN, MAX_NAME_LEN},
    record::TtlLink,
};

use self::reader::DataReader;
pub use self::{
    earlier::EarlierReading,
    generate::Generator,
    lexer::{Entries, Token, Tokens},
};
use super::{Name, NameError, UncompressedRecord, domain_name::append_labels};

/// What fits a message beside the longest question, an owner and an OPT record with its options.
const LONGEST_DATA: usize = u16::MAX as usize - HEADER_LEN - MAX_NAME_LEN - 256;

/// Why text is not a record. It is printable ASCII.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TextError(String);

impl From<NameError> for TextError {
    fn from(why: NameError) -> Self {
        Self(why.to_string())
    }
}

macro_rules! refuse {
    ($($message:tt)*) => {
        return Err(TextError(format!($($message)*)))
    };
}
use refuse;

/// What completes a name that has no final dot.
#[derive(Debug, Clone, Copy)]
pub enum Origin<'a> {
    /// These labels, in wire format and without the root's.
    Labels(&'a [u8]),
    /// Nothing: each name is written in full, with or without its final dot.
    None,
    /// The name of the zone, which the text does not give.
    Unknown,
}

impl Origin<'_> {
    /// Appends the name that `text` stands for, in wire format.
    pub fn append_name(self, text: &[u8], out: &mut Vec<u8>) -> Result<(), TextError> {
        let (start, is_origin) = (out.len(), text == b"@");
        if is_origin || !append_labels(text, out)? {
            match self {
                Self::Labels(labels) => out.extend(labels),
                Self::None if is_origin => refuse!("there is no origin; write each name in full"),
                Self::None => {}
                Self::Unknown => refuse!("a name lacks its final dot, and there is no $ORIGIN"),
            }
        }
        out.push(0);
        match out.len() - start {
            ..=MAX_NAME_LEN => Ok(()),
            _ => Err(NameError::LongName.into()),
        }
    }
}

/// Seconds, or BIND's form with units, such as `1h30m`. It saturates.
fn seconds(text: &[u8]) -> Option<u64> {
    text.first().filter(|first| first.is_ascii_digit())?;
    let (mut total, mut number) = (0_u64, 0_u64);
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
    Some(total.saturating_add(number))
}

/// With or without units. A longer TTL than the table can hold is cut to that.
pub fn parse_ttl(text: &[u8]) -> Option<u32> {
    Some(seconds(text)?.min(TtlLink::MAX_EXCESS.into()) as u32)
}

/// What follows a record's owner. Its data is still text.
#[derive(Debug, Clone)]
pub struct RecordText<'a> {
    pub ttl: Option<u32>,
    pub record_type: RecordType,
    pub data: Tokens<'a>,
}

impl<'a> RecordText<'a> {
    /// Takes a TTL and the class, in either order and both optional, and then the type.
    pub fn read(mut tokens: Tokens<'a>) -> Result<Self, TextError> {
        let mut ttl = None;
        while let Some(token) = tokens.next() {
            if let Some(seconds) = parse_ttl(token.text).filter(|_| ttl.is_none()) {
                ttl = Some(seconds);
            } else if token.is("IN") || token.is("CLASS1") {
            } else if let Some(code) = types::code_of(token) {
                return Ok(Self {
                    ttl,
                    record_type: code.into(),
                    data: tokens,
                });
            } else if types::is_class(token) {
                refuse!("only class IN is served");
            } else {
                refuse!("the record type {token} is unknown");
            }
        }
        refuse!("the record has no type")
    }

    pub fn parse_data(
        &self,
        origin: Origin<'_>,
        default_ttl: u32,
    ) -> Result<RecordData, TextError> {
        let code = u16::from(self.record_type);
        // RFC 6895 §3.1.
        if matches!(code, 0 | 41 | 128..=255) {
            refuse!(
                "{} is a type for queries and messages, and holds no data",
                types::Mnemonic(code)
            );
        }
        DataReader::read(code, self.data.clone(), origin)
            .and_then(|data| {
                RecordData::new(self.record_type, data, self.ttl.unwrap_or(default_ttl))
            })
            .or_else(|why| refuse!("invalid {} data: {why}", types::Mnemonic(code)))
    }
}

/// A record of class IN, without its owner.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordData {
    pub record_type: RecordType,
    pub data: Box<[u8]>,
    pub ttl: u32,
}

impl RecordData {
    /// Fails for data that a client would refuse.
    fn new(record_type: RecordType, mut data: Vec<u8>, ttl: u32) -> Result<Self, TextError> {
        if data.len() > LONGEST_DATA {
            refuse!("it is longer than the {LONGEST_DATA} bytes that fit a reply");
        }
        layout::check(record_type.into(), &data)?;
        // The target is looked up, and keys are in lower case.
        if matches!(record_type, RecordType::CNAME | RecordType::DNAME) {
            data.make_ascii_lowercase();
        }
        Ok(Self {
            record_type,
            data: data.into(),
            ttl,
        })
    }

    pub fn owned_by(&self, name: Name<'_>) -> UncompressedRecord {
        UncompressedRecord {
            owner: name.0.into(),
            record_type: self.record_type,
            class: CLASS_IN,
            ttl: self.ttl,
            data: self.data.clone(),
        }
    }
}
