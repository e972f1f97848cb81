//! Writes the query for an upstream, and checks what comes back.

use std::ops::Range;

use hickory_proto::{
    op,
    rr::{self, RecordType},
    serialize::binary::{BinDecodable, BinDecoder},
};
use resolver_common::{
    dns::{ExtendedError, Flags, HEADER_LEN, OPT_LEN, OPTION_EXTENDED_ERROR, Rcode, reply_opt},
    key::KeyFields,
};

use smallvec::SmallVec;

use super::{
    Answer, Key, Name, Summary,
    answer::sections_offset,
    number,
    records::{CLASS_IN, POINTER_OFFSET, Record, name_end, options},
};

/// A query for an upstream. It depends on the key alone, so nothing of one client's query can
/// reach the upstream, or shape what other clients get.
#[derive(Debug, Clone)]
pub struct Request {
    kind: KeyFields,
    message: SmallVec<[u8; 80]>,
}

/// What an upstream said.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Response {
    /// A positive or negative answer.
    Answer(Answer<'static>),
    Truncated,
    /// FORMERR without an OPT record: the server does not know EDNS (RFC 6891 §7).
    NoEdns,
    /// An error that may mean either that EDNS is unsupported or that the question was rejected.
    MaybeNoEdns(ExtendedError),
    /// SERVFAIL, REFUSED, a lame reply or the like, with the server's reason if it gave one.
    Failure(ExtendedError),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the reply cannot be parsed")]
pub struct Malformed;

pub(super) fn question(name: Name<'_>, kind: KeyFields) -> op::Query {
    let mut question = op::Query::query(name.decoded(), kind.record_type().into());
    question.set_query_class(kind.class().into());
    question
}

impl Request {
    pub fn new(key: &Key) -> Self {
        Self::build(key, true)
    }

    pub fn without_edns(key: &Key) -> Self {
        Self::build(key, false)
    }

    fn build(key: &Key, has_edns: bool) -> Self {
        let kind = key.kind();
        // AD is set so that it comes back for the clients that want it (RFC 6840 §5.7).
        let mut flags = Flags::RECURSION_DESIRED.with(Flags::AUTHENTIC_DATA);
        if kind.checking_disabled() {
            flags = flags.with(Flags::CHECKING_DISABLED);
        }
        let header = [0, flags.0, 1, 0, 0, has_edns.into()].map(u16::to_be_bytes);
        // A reply's OPT record has the same size and bit as a query's.
        let opt = reply_opt(kind.dnssec_ok(), ExtendedError::NONE);
        let opt = &bytemuck::bytes_of(&opt)[..if has_edns { OPT_LEN } else { 0 }];
        let mut message = SmallVec::new();
        for part in [header.as_flattened(), key.name().0, &kind.tail(), opt] {
            message.extend_from_slice(part);
        }
        Self { kind, message }
    }

    pub fn with_id(&self, id: u16) -> Vec<u8> {
        [&id.to_be_bytes(), self.message.get(2..).unwrap_or_default()].concat()
    }

    pub fn kind(&self) -> KeyFields {
        self.kind
    }

    /// Whether `reply` is a response to this question (RFC 5452 §9.1), or an error or truncation
    /// without any question. Its ID, address and port are for the transport to check.
    pub fn is_answered_by(&self, reply: &[u8]) -> bool {
        let Some(flags) = number(reply, 2)
            .filter(|_| reply.len() >= HEADER_LEN)
            .map(Flags)
        else {
            return false;
        };
        if flags.0 & Flags::RESPONSE.with(Flags::OPCODE).0 != Flags::RESPONSE.0 {
            return false;
        }
        if !has_question(reply) {
            // BADVERS is all in the OPT record.
            let is_badvers = Record::at(reply, HEADER_LEN)
                .is_some_and(|opt| opt.record_type == RecordType::OPT && opt.ttl >> 24 != 0);
            return !is_about_data(flags.rcode()) || flags.has(Flags::TRUNCATED) || is_badvers;
        }
        let question = HEADER_LEN..sections_offset(self.kind);
        let (Some(asked), Some(echoed)) = (self.message.get(question.clone()), reply.get(question))
        else {
            return false;
        };
        let (name, tail) = echoed.split_at(self.kind.name_len());
        number(reply, 4) == Some(1)
            && name.eq_ignore_ascii_case(&asked[..name.len()])
            && tail == self.kind.tail()
    }

    pub fn read(&self, reply: &[u8]) -> Result<Response, Malformed> {
        self.is_answered_by(reply)
            .then(|| self.sections(reply))
            .flatten()
            .ok_or(Malformed)
    }

    fn sections(&self, reply: &[u8]) -> Option<Response> {
        let flags = Flags(number(reply, 2)?);
        if flags.has(Flags::TRUNCATED) {
            return Some(Response::Truncated);
        }
        // Only the response code of such a reply is used. Some servers leave the query's counts in it.
        if !has_question(reply)
            || reply.len() == sections_offset(self.kind) && !is_about_data(flags.rcode())
        {
            return Some(error(flags.rcode(), None, ExtendedError::NONE));
        }
        let mut counts = [number(reply, 6)?, number(reply, 8)?, number(reply, 10)?];
        let first_additional = usize::from(counts[0]) + usize::from(counts[1]);
        let start = sections_offset(self.kind);
        let (mut end, mut opt, mut varying) = (start, None, SmallVec::<[_; 8]>::new());
        let (mut has_ns, mut has_soa) = (false, false);
        for index in 0..first_additional + usize::from(counts[2]) {
            let record = Record::at(reply, end)?;
            if record.record_type == RecordType::OPT {
                // Drop the additional records after the OPT too: removing only the OPT would shift them
                // and break compression pointers to them.
                counts[2] = index.checked_sub(first_additional)? as u16;
                opt = Some(record);
                break;
            }
            let is_address = record.record_type.is_ip_addr();
            varying.push(
                record.ttl_offset()..if is_address {
                    record.end
                } else {
                    record.data - 2
                },
            );
            check(reply, &record, &varying)?;
            has_ns |= record.record_type == RecordType::NS;
            has_soa |= record.record_type == RecordType::SOA;
            end = record.end;
        }

        let reason = opt
            .and_then(|opt| reason(reply, &opt))
            .unwrap_or(ExtendedError::NONE);
        if !is_about_data(flags.rcode()) || opt.is_some_and(|opt| opt.ttl >> 24 != 0) {
            return Some(error(flags.rcode(), opt, reason));
        }
        // A server that does not recurse for us gives an empty reply or a referral. Neither is NODATA
        // (RFC 2308 §2.2).
        let is_lame = flags.rcode() == Rcode::NO_ERROR
            && counts[0] == 0
            && !has_soa
            && !flags.has(Flags::AUTHORITATIVE)
            && (has_ns || !flags.has(Flags::RECURSION_AVAILABLE));
        if is_lame {
            return Some(Response::Failure(reason));
        }
        Some(Response::Answer(Answer {
            summary: Summary {
                flags: flags.kept(),
                error: reason,
                counts,
            },
            sections: reply[start..end].to_vec().into(),
        }))
    }
}

/// False for a reply that ends with its header, or goes straight on to records.
pub fn has_question(reply: &[u8]) -> bool {
    reply.len() > HEADER_LEN && number(reply, 4) != Some(0)
}

fn is_about_data(rcode: Rcode) -> bool {
    matches!(rcode, Rcode::NO_ERROR | Rcode::NX_DOMAIN | Rcode::YX_DOMAIN)
}

/// Servers without EDNS also say NOTIMP, BADVERS or SERVFAIL, or echo the OPT record with FORMERR.
fn error(rcode: Rcode, opt: Option<Record>, reason: ExtendedError) -> Response {
    match (rcode, opt) {
        (Rcode::FORM_ERR, None) => Response::NoEdns,
        (Rcode::FORM_ERR | Rcode::NOT_IMP | Rcode::NO_ERROR, _) | (Rcode::SERV_FAIL, None) => {
            Response::MaybeNoEdns(reason)
        }
        _ => Response::Failure(reason),
    }
}

impl Answer<'_> {
    /// Whether `reply`, the message that this answer was read from, has an OPT record.
    pub fn came_with_edns(&self, reply: &[u8]) -> bool {
        number(reply, 10) > Some(self.summary.counts[2])
    }

    /// Validates a stored answer for `name` with the same checks as an upstream's reply.
    pub fn checked(&self, kind: KeyFields, name: &[u8]) -> Option<Answer<'static>> {
        let Summary {
            flags,
            counts: [answers, authorities, additionals],
            error,
        } = self.summary;
        let header =
            [0, flags.kept().0, 1, answers, authorities, additionals].map(u16::to_be_bytes);
        let reply = [header.as_flattened(), name, &kind.tail(), &self.sections].concat();
        let is_sound = Name::checked(kind, name).is_some() && reply.len() <= u16::MAX.into();
        match is_sound.then(|| {
            Request {
                kind,
                message: SmallVec::new(),
            }
            .sections(&reply)
        })?? {
            Response::Answer(mut answer) => {
                answer.summary.error = error;
                Some(answer)
            }
            _ => None,
        }
    }
}

/// The reply's Extended DNS Error: one about DNSSEC if there is any, or else the first.
fn reason(reply: &[u8], opt: &Record) -> Option<ExtendedError> {
    let errors = options(&reply[opt.data..opt.end])
        .flatten()
        .filter(|(code, _)| *code == OPTION_EXTENDED_ERROR);
    errors
        .filter_map(|(_, value)| number(value, 0).map(ExtendedError))
        .min_by_key(|error| !error.is_about_dnssec())
}

/// Validates a record's owner name, and the RDATA of types that may hold compressed names or have a
/// fixed size. Other RDATA is opaque (RFC 3597 §3), and need not be parsable by hickory.
fn check(reply: &[u8], record: &Record, varying: &[Range<usize>]) -> Option<()> {
    let name = |start| check_name(reply, start, varying);
    name(record.start)?;
    let end = match record.record_type {
        RecordType::TSIG => return None,
        RecordType::A if record.class == CLASS_IN => record.data + 4,
        RecordType::AAAA if record.class == CLASS_IN => record.data + 16,
        RecordType::NS | RecordType::CNAME | RecordType::PTR => name(record.data)?,
        RecordType::MX => name(record.data + 2)?,
        RecordType::SOA => name(name(record.data)?)? + 20,
        // MD, MF, MB, MG and MR
        RecordType::Unknown(3 | 4 | 7..=9) => name(record.data)?,
        // MINFO
        RecordType::Unknown(14) => name(name(record.data)?)?,
        _ => record.end,
    };
    (end == record.end).then_some(())
}

/// Returns where the name at `start` ends. No part of it may lie in the header or in one of the
/// `varying` TTLs and addresses, which differ from one reply to the next.
fn check_name(reply: &[u8], start: usize, varying: &[Range<usize>]) -> Option<usize> {
    let (end, mut is_compressed) = name_end(reply, start)?;
    // The usual owner is the question's name, which has been checked.
    if reply.get(start..end)? == [0xc0, HEADER_LEN as u8] {
        return Some(end);
    }
    // This also shows that each pointer leads backwards, so that following them ends.
    rr::Name::read(&mut BinDecoder::new(reply).clone(start.try_into().ok()?)).ok()?;
    let mut part_end = end;
    while is_compressed {
        let target = usize::from(number(reply, part_end - 2)? & POINTER_OFFSET);
        (part_end, is_compressed) = name_end(reply, target)?;
        let next = varying.get(varying.partition_point(|bytes| bytes.end <= target));
        if target < HEADER_LEN || next.is_some_and(|bytes| bytes.start < part_end) {
            return None;
        }
    }
    Some(end)
}
