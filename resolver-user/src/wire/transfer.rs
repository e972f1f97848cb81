//! The messages of a zone transfer (RFC 5936, RFC 1995).

use hickory_proto::rr::RecordType;
use resolver_common::dns::{CLASS_IN, Flags, HEADER_LEN, QUESTION_TAIL_LEN, Rcode};

use super::{
    Name, UncompressedRecord, number,
    records::{Record, name_end},
};

/// Asks for the changes since `serial`, or without one for the whole zone.
pub fn transfer_request(id: u16, zone: Name<'_>, serial: Option<u32>) -> Vec<u8> {
    let words = |words: &[u16]| Vec::from_iter(words.iter().flat_map(|word| word.to_be_bytes()));
    let asked = if serial.is_some() {
        RecordType::IXFR
    } else {
        RecordType::AXFR
    };
    let mut message = words(&[id, 0, 1, 0, serial.is_some().into(), 0]);
    message.extend([zone.0, &words(&[asked.into(), CLASS_IN])].concat());
    if let Some(serial) = serial {
        let data = [&[0, 0][..], &serial.to_be_bytes(), &[0; 16]].concat();
        let fixed = words(&[RecordType::SOA.into(), CLASS_IN, 0, 0, data.len() as u16]);
        message.extend([zone.0, &fixed, &data].concat());
    }
    message
}

#[derive(Debug)]
pub struct TransferMessage {
    pub id: u16,
    pub rcode: Rcode,
    pub answers: Vec<UncompressedRecord>,
    /// Its TSIG record, and where that starts.
    pub(super) signature: Option<(usize, UncompressedRecord)>,
}

impl TransferMessage {
    /// `None` unless it is a whole response.
    pub fn parse(message: &[u8]) -> Option<Self> {
        let flags = Flags(number(message, 2)?);
        let [questions, answers, authorities, additionals] =
            [4, 6, 8, 10].map(|offset| number(message, offset).map(usize::from));
        let mut offset = HEADER_LEN;
        for _ in 0..questions? {
            offset = name_end(message, offset)?.0 + QUESTION_TAIL_LEN;
        }
        let mut parsed = Self {
            id: number(message, 0)?,
            rcode: flags.rcode(),
            answers: Vec::new(),
            signature: None,
        };
        let all = answers? + authorities? + additionals?;
        for index in 0..all {
            let record = Record::at(message, offset)?;
            if index < answers? {
                parsed
                    .answers
                    .push(UncompressedRecord::read(message, &record)?);
            } else if record.record_type == RecordType::TSIG && index + 1 == all && additionals? > 0
            {
                parsed.signature = Some((offset, UncompressedRecord::read(message, &record)?));
            }
            offset = record.end;
        }
        (flags.has(Flags::RESPONSE) && !flags.has(Flags::TRUNCATED)).then_some(parsed)
    }
}
