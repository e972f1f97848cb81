//! Parses a frame's Ethernet, IP and UDP headers, and copies out its payload.

use bytemuck::Zeroable;
use resolver_common::address::Address;
use resolver_common::checksum::{Sum, WordSum};
use resolver_common::counters::PassReason;
use resolver_common::dns::HEADER_LEN;
use resolver_common::settings::UnfinishedChecksum;

use crate::frame::{Bytes, Frame, Window};
use crate::headers::{ethernet, ipv4, ipv6, udp};
use crate::scratch::Scratch;
use crate::verifier::{compiler_barrier, opaque};

/// A question has at most 259 bytes, so this leaves room for cookies and for padding to 468 bytes.
pub const MAX_QUERY_LEN: usize = 512;

#[derive(Zeroable)]
#[repr(C)]
pub struct Datagram {
    pub source: Address,
    pub destination: Address,
    /// Offsets of the IP and UDP headers.
    pub ip: usize,
    pub udp: usize,
    /// The length of the DNS message, according to the IP header.
    pub len: usize,
    /// The part of the UDP pseudo-header that the reply shares: addresses and protocol.
    pub pseudo_sum: Sum,
    pub interface: u32,
    pub source_port: u16,
    pub destination_port: u16,
    pub v6: bool,
    /// Whether the IP header can be reused for a reply: valid, unfragmented, without options or extensions.
    pub plain: bool,
    /// Whether `source`, `source_port` and `len` are those behind a PROXY header.
    pub is_proxied: bool,
}

impl Datagram {
    /// The offset of the DNS message.
    #[inline(always)]
    pub fn headers_len(&self) -> usize {
        self.udp + udp::LEN
    }
}

/// What the reply's UDP checksum field gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyChecksum {
    Complete,
    /// Only the pseudo-header's sum, as in the query. The rest is left to offload.
    Unfinished,
    /// The query's field is right either way, so the hook must ask the kernel which it is.
    Undecided,
}

/// Parses the headers of a UDP frame. Accesses no map, so other traffic costs little.
#[inline(always)]
pub fn parse(frame: &impl Frame) -> Option<Datagram> {
    let (ip, protocol) = frame.network_header()?;
    let datagram = match protocol {
        ethernet::IPV4 => parse_v4(frame, ip)?,
        ethernet::IPV6 => parse_v6(frame, ip)?,
        _ => return None,
    };
    let header = frame.window::<{ udp::LEN }>(datagram.udp)?;
    Some(Datagram {
        interface: frame.interface(),
        source_port: header.number(udp::SOURCE),
        destination_port: header.number(udp::DESTINATION),
        ..datagram
    })
}

#[inline(always)]
fn is_intact(header: Window<{ ipv4::LEN }>) -> bool {
    let sum = WordSum::after(Sum::default())
        .with(header.get(0))
        .with(header.get(8));
    sum.with(header.get::<u32>(16).into()).finish().is_valid()
}

#[inline(always)]
fn protocol_sum() -> Sum {
    Sum::default().with(u16::from(udp::PROTOCOL).to_be().into())
}

#[inline(always)]
fn parse_v4(frame: &impl Frame, ip: usize) -> Option<Datagram> {
    let header = frame.window::<{ ipv4::LEN }>(ip)?;
    let fragment = header.number(ipv4::FRAGMENT);
    if header.get::<u8>(ipv4::PROTOCOL) != udp::PROTOCOL || fragment & ipv4::FRAGMENT_OFFSET != 0 {
        return None;
    }
    let first: u8 = header.get(0);
    let address = |offset| Address::v4(header.get::<u32>(offset).to_le_bytes());
    Some(Datagram {
        source: address(ipv4::SOURCE),
        destination: address(ipv4::DESTINATION),
        ip,
        udp: ip + usize::from(first & 0xf) * 4,
        len: usize::from(header.number(ipv4::TOTAL_LEN)).wrapping_sub(ipv4::LEN + udp::LEN),
        pseudo_sum: protocol_sum().with(header.get(ipv4::SOURCE)),
        v6: false,
        plain: first == ipv4::PLAIN && fragment & !ipv4::DONT_FRAGMENT == 0 && is_intact(header),
        ..Zeroable::zeroed()
    })
}

#[inline(always)]
fn parse_v6(frame: &impl Frame, ip: usize) -> Option<Datagram> {
    let header = frame.window::<{ ipv6::LEN }>(ip)?;
    let extension_len = match header.get(ipv6::NEXT_HEADER) {
        udp::PROTOCOL => 0,
        kind => extension_before_udp(frame, ip + ipv6::LEN, kind)?,
    };
    let address = |offset| Address([header.get(offset), header.get(offset + 8)]);
    let (source, destination) = (address(ipv6::SOURCE), address(ipv6::DESTINATION));
    Some(Datagram {
        source,
        destination,
        ip,
        udp: ip + ipv6::LEN + extension_len,
        len: usize::from(header.number(ipv6::PAYLOAD_LEN)).wrapping_sub(udp::LEN),
        pseudo_sum: protocol_sum()
            .with(source.0[0])
            .with(source.0[1])
            .with(destination.0[0])
            .with(destination.0[1]),
        v6: true,
        // An IPv4-mapped address on the wire would otherwise be matched against the IPv4 rules.
        plain: extension_len == 0
            && header.get::<u8>(0) >> 4 == ipv6::VERSION
            && !source.is_v4()
            && !destination.is_v4(),
        ..Zeroable::zeroed()
    })
}

/// The length of a single extension header that UDP follows. Such a query is counted and passed on.
#[inline(always)]
fn extension_before_udp(frame: &impl Frame, offset: usize, kind: u8) -> Option<usize> {
    let header = frame.window::<8>(offset)?;
    let len = match kind {
        ipv6::HOP_BY_HOP | ipv6::ROUTING | ipv6::DESTINATION_OPTIONS => {
            (usize::from(header.get::<u8>(1)) + 1) * 8
        }
        ipv6::FRAGMENT if header.number(2) & ipv6::FRAGMENT_OFFSET == 0 => 8,
        _ => return None,
    };
    (header.get::<u8>(0) == udp::PROTOCOL).then_some(len)
}

/// Copies the DNS message to the scratch memory, and checks its checksum on the way.
#[inline(always)]
pub fn load<F: Frame>(frame: &F, scratch: &mut Scratch) -> Result<(), PassReason> {
    const SHORT: PassReason = PassReason::UnusualPacket;
    let Datagram {
        udp: start, len, ..
    } = scratch.datagram;
    let header = frame.window::<{ udp::LEN }>(start).ok_or(SHORT)?;
    // Short frames are padded, so the lengths in the headers count and the frame's does not.
    if usize::from(header.number(udp::LENGTH)) != len.wrapping_add(udp::LEN) {
        return Err(PassReason::UnusualPacket);
    }
    if !(HEADER_LEN..=MAX_QUERY_LEN).contains(&len) {
        return Err(PassReason::UnusualQuery);
    }
    let pseudo_sum = scratch
        .datagram
        .pseudo_sum
        .with(header.get::<u16>(udp::LENGTH).into());
    let checksum: u16 = header.get(udp::CHECKSUM);
    let mut sum = WordSum::after(pseudo_sum).with(header.get(0));

    // Load the last eight bytes of the message, and shift out those that belong to a whole word.
    let last: u64 = frame.window::<8>(start + len).ok_or(SHORT)?.get(0);
    let rest = last >> 8 >> (56 - len % 8 * 8);
    scratch.message.set(len - len % 8, rest);
    sum = sum.with(rest);
    let mut cursor = frame.cursor(start + udp::LEN);
    for index in 0..MAX_QUERY_LEN / 8 {
        if opaque(index) >= len / 8 {
            break;
        }
        let word: u64 = cursor.take::<8>().ok_or(SHORT)?.get(0);
        scratch.message.words_mut()[index] = word;
        sum = sum.with(word);
    }
    compiler_barrier();
    judge_checksum::<F>(scratch, checksum, pseudo_sum, sum.finish().is_valid())
}

#[inline(always)]
fn judge_checksum<F: Frame>(
    scratch: &mut Scratch,
    checksum: u16,
    pseudo_sum: Sum,
    is_valid: bool,
) -> Result<(), PassReason> {
    scratch.reply_checksum = ReplyChecksum::Complete;
    // With checksum offload, a sender on this machine writes only the pseudo-header's sum there.
    if checksum != pseudo_sum.fold() {
        let is_intact = if checksum == 0 {
            !scratch.datagram.v6
        } else {
            is_valid
        };
        return if is_intact {
            Ok(())
        } else {
            Err(PassReason::BadChecksum)
        };
    }
    // One complete checksum in 65,536 equals that sum, and then the bytes do not tell the two apart.
    if F::FINISHES_CHECKSUMS {
        scratch.reply_checksum = if is_valid {
            ReplyChecksum::Undecided
        } else {
            ReplyChecksum::Unfinished
        };
        return Ok(());
    }
    let treatment = scratch.ingress.unfinished_checksum;
    if treatment == UnfinishedChecksum::Finish as u16 {
        return Ok(());
    }
    if treatment == UnfinishedChecksum::Pass as u16 || is_valid {
        return Err(PassReason::UnfinishedChecksum);
    }
    scratch.reply_checksum = ReplyChecksum::Unfinished;
    Ok(())
}
