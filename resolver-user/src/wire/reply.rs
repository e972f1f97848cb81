//! Shapes an answer for one client's query.

use hickory_proto::rr::RecordType;
use resolver_common::dns::{
    Flags, HEADER_LEN, MIN_UDP_LIMIT, OPT_LEN, OPTION_NSID, QUESTION_TAIL_LEN, reply_opt, udp_limit,
};

use super::{
    Answer, Edns, Query,
    answer::sections_offset,
    has_question, number,
    query::{OPTION_KEEPALIVE, OPTION_PADDING},
    records::{Record, map_ttls, name_end, records},
    rotation::AddressSet,
};

const OPTION_HEADER_LEN: usize = 4;
/// RFC 8467 §4.1.
const PADDING_BLOCK: usize = 468;

/// What a query came over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    Https,
    Quic,
}

impl Transport {
    pub const ALL: [Self; 5] = [Self::Udp, Self::Tcp, Self::Tls, Self::Https, Self::Quic];

    pub fn label(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Https => "https",
            Self::Quic => "quic",
        }
    }

    /// Whether the reply to a query with this OPT record is padded (RFC 7830 §4, RFC 9250 §5.4).
    fn pads(self, edns: Edns) -> bool {
        match self {
            Self::Udp | Self::Tcp => false,
            Self::Tls | Self::Https => edns.is_padded,
            Self::Quic => true,
        }
    }
}

/// The smallest TTL in a reply, or `None` if it has no records.
pub fn smallest_ttl(reply: &[u8]) -> Option<u32> {
    let (name_end, _) = name_end(reply, HEADER_LEN).filter(|_| has_question(reply))?;
    records(reply, name_end + QUESTION_TAIL_LEN)
        .filter(|record| record.record_type != RecordType::OPT)
        .map(|record| record.ttl)
        .min()
}

/// How to adjust an answer's TTLs in a reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ttls {
    /// Subtract this many seconds from each.
    Aged(u32),
    Fixed(u32),
}

impl Ttls {
    pub const UNCHANGED: Self = Self::Aged(0);

    pub(super) fn apply(self, sections: &mut [u8]) {
        match self {
            Self::UNCHANGED => {}
            Self::Fixed(ttl) => map_ttls(sections, |_, _| ttl),
            Self::Aged(age) => map_ttls(sections, |_, record| record.ttl.saturating_sub(age)),
        }
    }
}

impl Query<'_> {
    /// Appends the reply to `out`.
    pub fn reply(&self, answer: &Answer<'_>, ttls: Ttls, transport: Transport, out: &mut Vec<u8>) {
        let limit = match transport {
            Transport::Udp => self
                .edns
                .map_or(MIN_UDP_LIMIT, |edns| udp_limit(edns.udp_size)),
            _ => u16::MAX,
        };
        let error = answer.summary.error;
        let opt_len = self.edns.map_or(0, |_| OPT_LEN + error.option_len());
        let keepalive = self
            .keepalive
            .filter(|_| matches!(transport, Transport::Tcp | Transport::Tls));
        let keepalive_len = keepalive.map_or(0, |_| OPTION_HEADER_LEN + size_of::<u16>());
        let nsid_len = self
            .nsid
            .as_ref()
            .map_or(0, |nsid| OPTION_HEADER_LEN + nsid.len());
        let room =
            usize::from(limit) - sections_offset(self.kind) - opt_len - keepalive_len - nsid_len;
        let first = out.len();
        let (flags, [answers, authorities, additionals], sections) = fit(answer, room);

        let flags = self.flags.reply(self.kind.dnssec_ok(), flags);
        let additionals = additionals + u16::from(self.edns.is_some());
        let header = [self.id, flags.0, 1, answers, authorities, additionals];
        out.reserve(sections_offset(self.kind) + sections.len() + opt_len);
        out.extend_from_slice(header.map(u16::to_be_bytes).as_flattened());
        out.extend_from_slice(&self.name);
        out.extend_from_slice(&self.kind.tail());
        let start = out.len();
        out.extend_from_slice(sections);
        ttls.apply(&mut out[start..]);
        if self.rotates
            && let Some(set) = AddressSet::find(self.kind, &out[start..], answers)
        {
            set.rotate(self.id, sections, &mut out[start..]);
        }
        let opt = reply_opt(self.kind.dnssec_ok(), error);
        let options = out.len() + OPT_LEN;
        out.extend_from_slice(&bytemuck::bytes_of(&opt)[..opt_len]);
        if let Some(nsid) = &self.nsid {
            add_option(out, options, OPTION_NSID, nsid);
        }
        if let Some(tenths) = keepalive {
            add_option(out, options, OPTION_KEEPALIVE, &tenths.to_be_bytes());
        }
        if self.edns.is_some_and(|edns| transport.pads(edns)) {
            let len = out.len() - first + OPTION_HEADER_LEN;
            if len.next_multiple_of(PADDING_BLOCK) <= limit.into() {
                add_option(
                    out,
                    options,
                    OPTION_PADDING,
                    &[0; PADDING_BLOCK][..len.next_multiple_of(PADDING_BLOCK) - len],
                );
            }
        }
    }
}

/// Extends the OPT record that ends `out`, and whose options begin at `options`.
fn add_option(out: &mut Vec<u8>, options: usize, code: u16, value: &[u8]) {
    out.extend(
        [code, value.len() as u16]
            .map(u16::to_be_bytes)
            .as_flattened(),
    );
    out.extend(value);
    let len = (out.len() - options) as u16;
    out[options - 2..options].copy_from_slice(&len.to_be_bytes());
}

/// The flags, counts and sections of as much of `answer` as may be sent in `room` bytes.
fn fit<'a>(answer: &'a Answer<'_>, room: usize) -> (Flags, [u16; 3], &'a [u8]) {
    let (flags, counts) = (answer.summary.flags, answer.summary.counts);
    if answer.sections.len() <= room {
        return (flags, counts, &answer.sections);
    }
    let [answers, authorities, _] = counts.map(usize::from);
    let records = Vec::from_iter(answer.records().take(answers + authorities));
    let fitting = records.partition_point(|record| record.end <= room);
    // NS and additional records may be omitted without setting TC (RFC 2181 §9). An SOA and DNSSEC
    // proofs may not.
    let is_needed = |(place, record): (usize, &Record)| {
        let signed = number(&answer.sections, record.data)
            .filter(|_| record.record_type == RecordType::RRSIG);
        place < answers || signed.map_or(record.record_type, RecordType::from) != RecordType::NS
    };
    let needed = records
        .iter()
        .enumerate()
        .rposition(is_needed)
        .map_or(0, |last| last + 1);
    let (flags, sent) = match fitting {
        // A stub without TCP, such as older musl, makes do with what fits.
        _ if fitting < needed => (flags.with(Flags::TRUNCATED), fitting),
        // A partial RRset may be sent only with TC.
        _ if fitting < records.len() => (flags, needed),
        _ => (flags, fitting),
    };
    let counts = [
        sent.min(answers) as u16,
        sent.saturating_sub(answers) as u16,
        0,
    ];
    let end = records[..sent].last().map_or(0, |record| record.end);
    (flags, counts, &answer.sections[..end])
}
