//! Reads a client's query.

use std::{borrow::Cow, sync::Arc};

use hickory_proto::{op::OpCode, rr::RecordType};
use resolver_common::{
    dns::{Flags, HEADER_LEN, MAX_NAME_LEN, OPTION_NSID, QUESTION_TAIL_LEN},
    key::{KeyFields, Seed},
};

use super::{
    Fault, Key, Name, Rejection, number,
    records::{Record, name_end, options},
};

/// RFC 2930.
const TKEY: u16 = 249;
/// RFC 7828.
pub(super) const OPTION_KEEPALIVE: u16 = 11;
/// RFC 7830.
pub(super) const OPTION_PADDING: u16 = 12;

/// The first question of a message lies within so many bytes.
pub const MAX_QUESTION_END: usize = HEADER_LEN + MAX_NAME_LEN + QUESTION_TAIL_LEN;

/// The name and type of a message's first question, as text.
pub fn describe_question(message: &[u8]) -> Option<String> {
    let (end, false) = name_end(message, HEADER_LEN)? else {
        return None;
    };
    Some(format!(
        "{} {}",
        Name(&message[HEADER_LEN..end]),
        super::type_label(number(message, end)?)
    ))
}

/// A plain query, with all that its reply has to echo or heed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Query<'a> {
    pub id: u16,
    pub flags: Flags,
    pub kind: KeyFields,
    /// In the letter case it was asked in.
    pub(super) name: Cow<'a, [u8]>,
    pub edns: Option<Edns>,
    /// The idle timeout to advertise over TCP or TLS, in tenths of a second, if it asked for one.
    pub keepalive: Option<u16>,
    /// Whether the reply's addresses are rotated, in an order derived from the query ID.
    pub rotates: bool,
    /// The server's identity, to be sent as the NSID.
    pub nsid: Option<Arc<[u8]>>,
}

/// The fields of a query's OPT record that affect the reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Edns {
    pub udp_size: u16,
    pub dnssec_ok: bool,
    pub is_padded: bool,
    pub wants_nsid: bool,
}

impl<'a> Query<'a> {
    /// `Err(None)` for what is not a query, and so must not be answered.
    pub fn parse(message: &'a [u8]) -> Result<Self, Option<Rejection<'a>>> {
        let header: &[u8; HEADER_LEN] = message.first_chunk().ok_or(None)?;
        let [id, flags, counts @ ..] = bytemuck::cast::<_, [u16; 6]>(*header).map(u16::from_be);
        let flags = Flags(flags);
        if flags.has(Flags::RESPONSE) {
            return Err(None);
        }
        let mut parts = Parts::default();
        // Some devices pad their queries, and other servers ignore bytes after the last record too.
        let is_whole = parts.read(message, counts).is_some();
        let Parts { question, edns, .. } = parts;
        let query = question.map(|(name, tail)| Self {
            id,
            flags,
            kind: KeyFields::new(
                tail,
                name.len() as u8,
                edns.is_some_and(|edns| edns.dnssec_ok),
                flags.has(Flags::CHECKING_DISABLED),
            ),
            name: name.into(),
            keepalive: parts.wants_keepalive.then_some(0),
            rotates: false,
            nsid: None,
            edns,
        });
        match (parts.fault(flags, is_whole), query) {
            (None, Some(query)) => Ok(query),
            (fault, query) => {
                let fault = fault.unwrap_or(Fault::Malformed);
                Err(Some(Rejection {
                    fault,
                    query,
                    whole: is_whole.then_some(message),
                    id,
                    flags,
                    edns,
                }))
            }
        }
    }

    pub fn name(&self) -> Name<'_> {
        Name(&self.name)
    }

    pub fn key(&self, seed: &Seed) -> Key {
        Key::new(seed, self.kind, self.name())
    }

    pub fn into_owned(self) -> Query<'static> {
        Query {
            name: self.name.into_owned().into(),
            ..self
        }
    }
}

/// As much of a message as could be read.
#[derive(Default)]
struct Parts<'a> {
    /// Set only if the message has exactly one question.
    question: Option<(&'a [u8], [u8; QUESTION_TAIL_LEN])>,
    edns: Option<Edns>,
    edns_version: u8,
    wants_keepalive: bool,
    is_signed: bool,
    has_stray_record: bool,
}

impl<'a> Parts<'a> {
    /// Returns where the last part ends, or `None` at the first that is broken.
    fn read(&mut self, message: &'a [u8], counts: [u16; 4]) -> Option<usize> {
        let [questions, answers, authorities, additionals] = counts.map(usize::from);
        let mut offset = HEADER_LEN;
        for _ in 0..questions {
            let (end, compressed) = name_end(message, offset)?;
            let tail = *message.get(end..)?.first_chunk()?;
            if questions == 1 && !compressed {
                self.question = Some((&message[offset..end], tail));
            }
            offset = end + QUESTION_TAIL_LEN;
        }
        let first_additional = answers + authorities;
        for index in 0..first_additional + additionals {
            let record = Record::at(message, offset)?;
            match record.record_type {
                _ if index < first_additional => self.has_stray_record = true,
                RecordType::OPT => self.read_opt(message, &record)?,
                RecordType::TSIG | RecordType::SIG => self.is_signed = true,
                _ => self.has_stray_record = true,
            }
            offset = record.end;
        }
        Some(offset)
    }

    /// Reads an OPT record. There may be at most one, owned by the root (RFC 6891 §6.1.1). Even a
    /// malformed one gets an OPT in the reply, which tells the client that EDNS is supported (§7).
    fn read_opt(&mut self, message: &[u8], record: &Record) -> Option<()> {
        let flags = number(message, record.ttl_offset() + 2)?;
        let has = |wanted| {
            options(&message[record.data..record.end])
                .flatten()
                .any(|(code, _)| code == wanted)
        };
        self.wants_keepalive = has(OPTION_KEEPALIVE);
        let edns = Edns {
            udp_size: record.class,
            dnssec_ok: flags & 0x8000 != 0,
            is_padded: has(OPTION_PADDING),
            wants_nsid: has(OPTION_NSID),
        };
        let is_first = self.edns.replace(edns).is_none();
        self.edns_version = (record.ttl >> 16) as u8;
        let is_sound = options(&message[record.data..record.end]).all(|option| option.is_some());
        (is_first && record.is_owned_by_root() && is_sound).then_some(())
    }

    fn fault(&self, flags: Flags, is_whole: bool) -> Option<Fault> {
        let asked = self
            .question
            .map(|(_, [high, low, ..])| u16::from_be_bytes([high, low]).into());
        match (super::refusal::opcode(flags), asked) {
            _ if self.edns_version != 0 => Some(Fault::EdnsVersion),
            (OpCode::Update, _) => Some(Fault::NotServed),
            (opcode, _) if opcode != OpCode::Query => Some(Fault::Opcode),
            _ if !is_whole => Some(Fault::Malformed),
            _ if self.is_signed => Some(Fault::NotServed),
            (_, Some(RecordType::AXFR | RecordType::IXFR | RecordType::Unknown(TKEY))) => {
                Some(Fault::NotServed)
            }
            (_, None | Some(RecordType::OPT | RecordType::TSIG)) => Some(Fault::Malformed),
            _ => self.has_stray_record.then_some(Fault::Malformed),
        }
    }
}
