//! What is kept of an upstream's reply, and for how long.

use std::{borrow::Cow, net::IpAddr};

use hickory_proto::{
    rr::{self, RecordType},
    serialize::binary::{BinDecodable, BinDecoder},
};
use resolver_common::{
    dns::{ExtendedError, Flags, HEADER_LEN, MAX_UDP_LIMIT, QUESTION_TAIL_LEN, Rcode},
    key::KeyFields,
    record::{ReplyHeader, TtlLink},
};

use smallvec::SmallVec;

use super::{
    Name, Ttls, UncompressedRecord,
    records::{self, CLASS_IN, Record, map_ttls},
    rotation::AddressSet,
};

/// The answer, authority and additional sections of a reply, without its OPT record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Answer<'a> {
    pub summary: Summary,
    pub sections: Cow<'a, [u8]>,
}

/// What an answer needs in a reply's header and OPT record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Summary {
    pub flags: Flags,
    pub error: ExtendedError,
    /// Records in each section.
    pub counts: [u16; 3],
}

impl From<ReplyHeader> for Summary {
    fn from(status: ReplyHeader) -> Self {
        Self {
            flags: Flags(status.flags.into()),
            error: status.error,
            counts: status.counts.map(u16::from),
        }
    }
}

/// The bounds on the TTLs that are passed on, in seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TtlCaps {
    /// The minimum TTL of a cacheable answer. The two maximums take precedence.
    pub least: u32,
    pub positive: u32,
    pub negative: u32,
}

impl Answer<'_> {
    /// An answer without records.
    pub const fn bare(flags: Flags, error: ExtendedError) -> Self {
        Self {
            summary: Summary {
                flags,
                error,
                counts: [0; 3],
            },
            sections: Cow::Borrowed(&[]),
        }
    }

    pub const fn failure(error: ExtendedError) -> Self {
        Self::bare(Rcode::SERV_FAIL.flags(), error)
    }

    pub fn rcode(&self) -> Rcode {
        self.summary.flags.rcode()
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Record> {
        records::records(&self.sections, 0)
    }

    /// Caps the TTLs, and returns for how many seconds the answer to `kind` may be cached.
    ///
    /// A TTL with its top bit set is a large one, and is capped like any other (RFC 8767 §4).
    pub fn cap_ttls(&mut self, kind: KeyFields, caps: TtlCaps) -> u32 {
        let [answers, authorities, _] = self.summary.counts.map(usize::from);
        let is_positive = !self.is_negative(kind);
        let soa_ttl = (self.records().skip(answers).take(authorities))
            .find(|record| record.record_type == RecordType::SOA)
            .and_then(|soa| {
                let minimum = self.sections[soa.data..soa.end].last_chunk()?;
                Some(soa.ttl.min(u32::from_be_bytes(*minimum)))
            });
        let is_negative =
            matches!(self.rcode(), Rcode::NO_ERROR | Rcode::NX_DOMAIN) && soa_ttl.is_some();
        let can_be_cached = is_positive || is_negative;
        let least = if can_be_cached { caps.least } else { 0 };
        // RFC 2308 §5, and RFC 9077 for the proofs that come with the SOA.
        let negative_cap = caps.negative.min(soa_ttl.unwrap_or(u32::MAX).max(least));
        let mut smallest = u32::MAX;
        map_ttls(self.sections.to_mut(), |number, record| {
            let cap = if is_positive || number < answers {
                u32::MAX
            } else {
                negative_cap
            };
            let ttl = (record.ttl.max(least))
                .min(cap)
                .min(caps.positive)
                .min(TtlLink::MAX_EXCESS);
            smallest = smallest.min(ttl);
            ttl
        });
        if can_be_cached { smallest } else { 0 }
    }

    /// Takes off the time that an HTTP cache held it (RFC 8484 §5.1). If that exceeds its smallest
    /// TTL, all become zero and that TTL is returned.
    pub fn subtract_age(&mut self, kind: KeyFields, age: u32) -> Option<u32> {
        if age == 0 {
            return None;
        }
        // A negative answer's TTL may be the SOA's minimum, which is data and cannot be lowered.
        self.cap_ttls(
            kind,
            TtlCaps {
                least: 0,
                positive: u32::MAX,
                negative: u32::MAX,
            },
        );
        let exceeded = self
            .records()
            .map(|record| record.ttl)
            .min()
            .filter(|&ttl| age > ttl);
        let ttls = if exceeded.is_some() {
            Ttls::Fixed(0)
        } else {
            Ttls::Aged(age)
        };
        ttls.apply(self.sections.to_mut());
        exceeded
    }

    /// Whether the kernel can ever send sections of this length as the answer to `kind`.
    pub fn fits_udp(kind: KeyFields, sections_len: usize) -> bool {
        sections_offset(kind) + sections_len <= MAX_UDP_LIMIT.into()
    }

    /// Encodes the answer for the kernel's table, with each TTL field replaced by a [`TtlLink`]. The
    /// answer must [fit](Self::fits_udp), and `ttl` is its smallest TTL.
    pub fn linked(&self, kind: KeyFields, ttl: u32) -> (ReplyHeader, Vec<u64>) {
        let mut words: Vec<u64> = records::words(&self.sections).collect();
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut words);
        // Each link points to the one made before it, so the address records are linked last, in
        // reverse.
        let addresses = SmallVec::<[_; 8]>::from_iter(
            self.addresses(kind)
                .iter()
                .flat_map(AddressSet::ttl_offsets),
        );
        let mut records = SmallVec::<[_; 8]>::from_iter(self.records());
        records.reverse();
        records.sort_by_key(|record| addresses.contains(&record.ttl_offset()));
        let mut first_ttl = 0;
        for record in records {
            let link = TtlLink::new(record.ttl.saturating_sub(ttl), first_ttl);
            record.set_ttl(bytes, link.0.swap_bytes());
            first_ttl = (sections_offset(kind) + record.ttl_offset()) as u16;
        }
        (
            ReplyHeader {
                first_ttl,
                ..self.reply_header()
            },
            words,
        )
    }

    /// The reverse of [`linked`](Self::linked). `ttl` is what remains of the smallest TTL.
    pub fn unlinked(summary: Summary, sections: &[u8], ttl: u32) -> Answer<'static> {
        let mut sections = sections.to_vec();
        map_ttls(&mut sections, |_, record| {
            ttl.saturating_add(TtlLink(record.ttl.swap_bytes()).excess())
        });
        Answer {
            summary,
            sections: sections.into(),
        }
    }

    /// A copy with its TTLs adjusted.
    pub fn with_ttls(&self, ttls: Ttls) -> Answer<'static> {
        let mut sections = self.sections.to_vec();
        ttls.apply(&mut sections);
        Answer {
            summary: self.summary,
            sections: sections.into(),
        }
    }

    /// Those of the A and AAAA records in the answer section.
    pub fn ip_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let records = self.records().take(self.summary.counts[0].into());
        records
            .filter(|record| record.class == CLASS_IN)
            .filter_map(|record| {
                ip_address(record.record_type, &self.sections[record.data..record.end])
            })
    }

    fn addresses(&self, kind: KeyFields) -> Option<AddressSet> {
        AddressSet::find(kind, &self.sections, self.summary.counts[0])
    }

    /// How many addresses are rotated in the answer to `kind`.
    pub fn rotating_addresses(&self, kind: KeyFields) -> usize {
        self.addresses(kind).map_or(0, |set| set.count)
    }

    /// Whether this is stale data, served by the upstream or by this cache.
    pub fn is_stale(&self) -> bool {
        self.summary.error == ExtendedError::STALE_ANSWER && self.summary.counts[..2] != [0; 2]
    }

    /// Whether it has none of the data that a question of `kind` asks for.
    pub fn is_negative(&self, kind: KeyFields) -> bool {
        let asked = RecordType::from(kind.record_type());
        self.rcode() != Rcode::NO_ERROR
            || !(self.records().take(self.summary.counts[0].into()))
                .any(|record| record.record_type == asked || asked == RecordType::ANY)
    }

    pub fn reply_header(&self) -> ReplyHeader {
        let counts = self.summary.counts.map(|count| count as u8);
        ReplyHeader {
            counts,
            ..ReplyHeader::bare(self.summary.flags, self.summary.error)
        }
    }

    /// Whether the answer section has a CNAME.
    pub fn is_chain(&self) -> bool {
        (self.records().take(self.summary.counts[0].into()))
            .any(|record| matches!(record.record_type, RecordType::CNAME))
    }

    /// The sections behind a dummy header and question, so that their compression pointers are valid.
    pub(super) fn after_question(&self, name: Name<'_>) -> Vec<u8> {
        [
            &[0; HEADER_LEN],
            name.0,
            &[0; QUESTION_TAIL_LEN],
            &self.sections,
        ]
        .concat()
    }

    /// The records of the answer to a question for `name`. Data that hickory cannot read is left
    /// as bytes, with the names in it uncompressed.
    pub fn decoded(&self, name: Name<'_>) -> Vec<rr::Record> {
        let message = self.after_question(name);
        let decoder = BinDecoder::new(&message);
        records::records(&message, message.len() - self.sections.len())
            .filter_map(|record| {
                let start = u16::try_from(record.start).ok()?;
                rr::Record::read(&mut decoder.clone(start))
                    .ok()
                    .filter(|known| !matches!(known.data, rr::RData::Unknown { .. }))
                    .or_else(|| {
                        let bytes = UncompressedRecord::read(&message, &record).map_or_else(
                            || message[record.data..record.end].into(),
                            |uncompressed| uncompressed.data.into(),
                        );
                        let data = rr::RData::Unknown {
                            code: record.record_type,
                            rdata: rr::rdata::NULL::with(bytes),
                        };
                        let owner = rr::Name::read(&mut decoder.clone(start)).ok()?;
                        let mut decoded = rr::Record::from_rdata(owner, record.ttl, data);
                        decoded.dns_class = record.class.into();
                        Some(decoded)
                    })
            })
            .collect()
    }
}

/// The data of an A or AAAA record.
pub fn ip_address(record_type: RecordType, data: &[u8]) -> Option<IpAddr> {
    match record_type {
        RecordType::A => <[u8; 4]>::try_from(data).ok().map(IpAddr::from),
        RecordType::AAAA => <[u8; 16]>::try_from(data).ok().map(IpAddr::from),
        _ => None,
    }
}

/// Where the question ends in a message about `kind`.
pub(super) fn sections_offset(kind: KeyFields) -> usize {
    HEADER_LEN + kind.name_len() + QUESTION_TAIL_LEN
}
