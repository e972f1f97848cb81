//! What a scripted upstream says, written byte by byte.

use std::net::IpAddr;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;

use crate::query::put_words;
use crate::{Opt, Query, flag, wire_name};

/// A resource record of class IN, owned by the question's name unless told otherwise.
#[derive(Debug, Clone)]
pub struct Record {
    owner: Option<String>,
    kind: RecordType,
    ttl: u32,
    data: Vec<u8>,
}

impl Record {
    pub fn new(kind: RecordType, ttl: u32, data: impl Into<Vec<u8>>) -> Self {
        Self {
            owner: None,
            kind,
            ttl,
            data: data.into(),
        }
    }

    /// An A or AAAA record.
    pub fn address(ttl: u32, address: impl Into<IpAddr>) -> Self {
        match address.into() {
            IpAddr::V4(v4) => Self::new(RecordType::A, ttl, v4.octets()),
            IpAddr::V6(v6) => Self::new(RecordType::AAAA, ttl, v6.octets()),
        }
    }

    pub fn cname(ttl: u32, target: &str) -> Self {
        Self::new(RecordType::CNAME, ttl, wire_name(target))
    }

    pub fn txt(ttl: u32, text: &[u8]) -> Self {
        let strings = text.chunks(255).map(|s| [&[s.len() as u8], s].concat());
        Self::new(RecordType::TXT, ttl, strings.flatten().collect::<Vec<_>>())
    }

    /// The SOA of `test.`.
    pub fn soa(ttl: u32, minimum: u32) -> Self {
        let mut data = [wire_name("ns.test"), wire_name("admin.test")].concat();
        data.extend(
            [1, 7200, 900, 86400, minimum]
                .map(u32::to_be_bytes)
                .concat(),
        );
        Self::new(RecordType::SOA, ttl, data).owner("test")
    }

    pub fn owner(mut self, owner: &str) -> Self {
        self.owner = Some(owner.to_owned());
        self
    }

    fn write(&self, message: &mut Vec<u8>) {
        const POINTER_TO_QUESTION: u16 = 0xc00c;
        match &self.owner {
            Some(owner) => message.extend(wire_name(owner)),
            None => put_words(message, &[POINTER_TO_QUESTION]),
        }
        put_words(message, &[self.kind.into(), 1]);
        message.extend(self.ttl.to_be_bytes());
        put_words(message, &[self.data.len() as u16]);
        message.extend(&self.data);
    }
}

/// The content of a reply, apart from what it takes from the query.
#[derive(Debug, Clone, Default)]
pub struct Answer {
    flags: u16,
    sections: [Vec<Record>; 3],
    opt: Opt,
}

impl Answer {
    pub fn new(records: impl IntoIterator<Item = Record>) -> Self {
        let mut answer = Self::default();
        answer.sections[0].extend(records);
        answer
    }

    /// One A record, 192.0.2.1.
    pub fn a(ttl: u32) -> Self {
        Self::new([Record::address(ttl, [192, 0, 2, 1])])
    }

    /// No records, and a response code below 16.
    pub fn empty(code: ResponseCode) -> Self {
        Self::default().with(code.low().into())
    }

    /// Sets bits from [`flag`].
    pub fn with(mut self, flags: u16) -> Self {
        self.flags |= flags;
        self
    }

    pub fn authority(mut self, record: Record) -> Self {
        self.sections[1].push(record);
        self
    }

    pub fn additional(mut self, record: Record) -> Self {
        self.sections[2].push(record);
        self
    }

    pub fn option(mut self, code: u16, data: &[u8]) -> Self {
        self.opt.add_option(code, data);
        self
    }

    /// The same answer, `seconds` later.
    pub fn aged(&self, seconds: u32) -> Self {
        let mut aged = self.clone();
        for record in aged.sections.iter_mut().flatten() {
            record.ttl = record.ttl.saturating_sub(seconds);
        }
        aged
    }

    /// The reply to `query`, with an OPT record if that had one.
    pub fn to(&self, query: &Query) -> Vec<u8> {
        let flags = self.flags | flag::QR | flag::RA | (query.flags & (flag::RD | flag::CD));
        let [answers, authorities, additionals] = self.sections.each_ref().map(|s| s.len() as u16);
        let additionals = additionals + u16::from(query.opt.is_some());
        let mut message = Vec::new();
        let header = [query.id, flags, 1, answers, authorities, additionals];
        put_words(&mut message, &header);
        message.extend(query.question());
        for record in self.sections.iter().flatten() {
            record.write(&mut message);
        }
        if let Some(asked) = &query.opt {
            let mut opt = self.opt.clone();
            opt.flags = asked.flags & Opt::DO;
            opt.write(&mut message);
        }
        message
    }
}
