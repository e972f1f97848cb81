//! A primary's word that a zone has changed, and the reply to it (RFC 1996).

use hickory_proto::{
    op::{OpCode, ResponseCode},
    rr::RecordType,
};
use resolver_common::dns::{CLASS_IN, Flags, HEADER_LEN, MAX_UDP_LIMIT, QUESTION_TAIL_LEN};

use super::{
    Fault, Name, Rejection, SignatureFault, TsigKey, UncompressedRecord, number, records::Record,
    refusal::opcode, tsig::SignedRequest,
};

#[derive(Debug)]
pub struct Notify<'a> {
    pub message: &'a [u8],
    question: &'a [u8],
    has_edns: bool,
    /// Its TSIG record, and where that starts.
    signature: Option<(usize, UncompressedRecord)>,
}

#[derive(Debug)]
pub struct NotifyReply {
    pub message: Vec<u8>,
    /// Without one, the reply is an acknowledgement.
    pub fault: Option<SignatureFault>,
}

impl NotifyReply {
    pub fn rcode(&self) -> u16 {
        rcode(self.fault)
    }
}

fn rcode(fault: Option<SignatureFault>) -> u16 {
    fault
        .map_or(ResponseCode::NoError, |_| ResponseCode::NotAuth)
        .into()
}

impl<'a> Notify<'a> {
    /// `None` unless what was rejected as a query is a well-formed NOTIFY for an SOA. The SOA that it
    /// may carry is only a hint (§3.7), and is not read.
    pub fn of(rejection: &Rejection<'a>) -> Option<Self> {
        let (message, query) = (rejection.whole?, rejection.query.as_ref()?);
        if opcode(rejection.flags) != OpCode::Notify
            || rejection.fault != Fault::Opcode
            || (query.kind.record_type(), query.kind.class()) != (RecordType::SOA.into(), CLASS_IN)
        {
            return None;
        }
        let mut offset = HEADER_LEN + query.name().0.len() + QUESTION_TAIL_LEN;
        let (question, mut signature) = (message.get(HEADER_LEN..offset)?, None);
        let [answers, authorities, additionals] =
            [6, 8, 10].map(|at| number(message, at).map(usize::from));
        for left in (0..answers? + authorities? + additionals?).rev() {
            let record = Record::at(message, offset)?;
            match record.record_type {
                RecordType::TSIG if left == 0 && additionals? > 0 => {
                    signature = Some((offset, UncompressedRecord::read(message, &record)?));
                }
                RecordType::TSIG => return None,
                _ => {}
            }
            offset = record.end;
        }
        Some(Self {
            message,
            question,
            has_edns: rejection.edns.is_some(),
            signature,
        })
    }

    /// In the letter case that it came in.
    pub fn zone(&self) -> Name<'a> {
        Name(&self.question[..self.question.len() - QUESTION_TAIL_LEN])
    }

    /// One without a signature is acknowledged whatever `key` is. `now` is in seconds since 1970.
    /// `None` if its TSIG record is malformed.
    pub fn reply(&self, key: Option<&TsigKey>, now: u64) -> Option<NotifyReply> {
        let (message, fault) =
            match &self.signature {
                None => (self.unsigned_reply(None), None),
                Some((start, record)) => SignedRequest::new(&self.message[..*start], record)?
                    .respond(key, now, |fault| self.unsigned_reply(fault)),
            };
        Some(NotifyReply { message, fault })
    }

    /// As in §4.7.
    fn unsigned_reply(&self, fault: Option<SignatureFault>) -> Vec<u8> {
        let opcode = u16::from(u8::from(OpCode::Notify)) << Flags::OPCODE.0.trailing_zeros();
        let flags = Flags::RESPONSE.with(Flags::AUTHORITATIVE).0 | opcode | rcode(fault);
        let header = [flags, 1, 0, 0, self.has_edns.into()].map(u16::to_be_bytes);
        let mut reply = [&self.message[..2], header.as_flattened(), self.question].concat();
        if self.has_edns {
            let fixed = [RecordType::OPT.into(), MAX_UDP_LIMIT, 0, 0, 0].map(u16::to_be_bytes);
            reply.extend([&[0], fixed.as_flattened()].concat());
        }
        reply
    }
}
