//! Parses a frame's Ethernet, IP and UDP headers, and copies out its payload.

use resolver_common::address::Address;
use resolver_common::checksum::{Sum, WordSum};
use resolver_common::counters::PassReason;
use resolver_common::dns::HEADER_LEN;
use resolver_common::settings::UnfinishedChecksum;

use crate::frame::{Bytes, Frame, Scattered, Unread, Window};
use crate::headers::{ethernet, ipv4, ipv6, udp};
use crate::scratch::Scratch;
use crate::verifier::{compiler_barrier, seldom};

/// A question has at most 259 bytes, so this leaves room for cookies and for padding to 468 bytes.
pub const MAX_QUERY_LEN: usize = 512;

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
    /// Whether `source`, `source_port` and `len` are those behind a PROXY header.
    pub is_proxied: bool,
}

impl Datagram {
    /// Starts on a new frame. [`read_headers`] fills in the rest.
    #[inline(always)]
    pub fn begin(&mut self, destination: &Destination, interface: u32) {
        self.destination = destination.address;
        self.destination_port = destination.port;
        self.ip = destination.ip;
        self.udp = destination.udp;
        self.v6 = destination.v6;
        self.interface = interface;
        self.is_proxied = false;
    }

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
    /// The query's field looks unfinished, and the hook must ask the kernel whether it is.
    Undecided,
}

/// Where a UDP frame goes, and where its headers are.
pub struct Destination {
    pub address: Address,
    pub port: u16,
    ip: usize,
    udp: usize,
    v6: bool,
}

/// Reads no more of a frame than tells whether it is ours, and no map, so that other traffic costs little.
#[inline(always)]
pub fn destination(frame: &impl Frame) -> Option<Destination> {
    match read_destination(frame, frame) {
        Err(Unread::CutOff) => read_destination(frame, &Scattered::new(seldom(frame))).ok(),
        read => read.ok(),
    }
}

/// Is done with each window before it takes the next.
#[inline(always)]
fn read_destination(frame: &impl Frame, bytes: &impl Bytes) -> Result<Destination, Unread> {
    let (ip, protocol) = frame.network_header(bytes)?;
    let (address, udp) = match protocol {
        ethernet::IPV4 => {
            let header = bytes.window::<{ ipv4::LEN }>(ip).ok_or(Unread::CutOff)?;
            if header.get::<u8>(ipv4::PROTOCOL) != udp::PROTOCOL
                || header.number(ipv4::FRAGMENT) & ipv4::FRAGMENT_OFFSET != 0
            {
                return Err(Unread::Foreign);
            }
            let len = usize::from(header.get::<u8>(0) & 0xf) * 4;
            (address_v4(header, ipv4::DESTINATION), ip + len)
        }
        ethernet::IPV6 => {
            let header = bytes.window::<{ ipv6::LEN }>(ip).ok_or(Unread::CutOff)?;
            let address = address_v6(header, ipv6::DESTINATION);
            let extension_len = match header.get(ipv6::NEXT_HEADER) {
                udp::PROTOCOL => 0,
                kind => extension_before_udp(bytes, ip + ipv6::LEN, kind)?,
            };
            (address, ip + ipv6::LEN + extension_len)
        }
        _ => return Err(Unread::Foreign),
    };
    let header = bytes.window::<{ udp::LEN }>(udp).ok_or(Unread::CutOff)?;
    Ok(Destination {
        address,
        port: header.number(udp::DESTINATION),
        ip,
        udp,
        v6: protocol == ethernet::IPV6,
    })
}

#[inline(always)]
fn address_v4(header: Window<'_, { ipv4::LEN }>, offset: usize) -> Address {
    Address::v4(header.get::<u32>(offset).to_le_bytes())
}

#[inline(always)]
fn address_v6(header: Window<'_, { ipv6::LEN }>, offset: usize) -> Address {
    Address([header.get(offset), header.get(offset + 8)])
}

#[inline(always)]
fn is_intact(header: Window<'_, { ipv4::LEN }>) -> bool {
    let sum = WordSum::after(Sum::default())
        .with(header.get(0))
        .with(header.get(8));
    sum.with(header.get::<u32>(16).into()).finish().is_valid()
}

#[inline(always)]
fn protocol_sum() -> Sum {
    Sum::default().with(u16::from(udp::PROTOCOL).to_be().into())
}

/// Fails unless the IP header can be reused for a reply: valid, unfragmented, without options or extensions.
#[inline(always)]
pub fn read_headers(frame: &impl Frame, datagram: &mut Datagram) -> Option<()> {
    let mut cursor = frame.cursor(datagram.ip);
    if datagram.v6 {
        read_v6(cursor.take()?, datagram)?;
    } else {
        read_v4(cursor.take()?, datagram)?;
    }
    datagram.source_port = cursor.take::<{ udp::LEN }>()?.number(udp::SOURCE);
    Some(())
}

#[inline(always)]
fn read_v4(header: Window<'_, { ipv4::LEN }>, datagram: &mut Datagram) -> Option<()> {
    if header.get::<u8>(0) != ipv4::PLAIN
        || header.number(ipv4::FRAGMENT) & !ipv4::DONT_FRAGMENT != 0
        || !is_intact(header)
    {
        return seldom(None);
    }
    datagram.source = address_v4(header, ipv4::SOURCE);
    datagram.len = usize::from(header.number(ipv4::TOTAL_LEN)).wrapping_sub(ipv4::LEN + udp::LEN);
    datagram.pseudo_sum = protocol_sum().with(header.get(ipv4::SOURCE));
    Some(())
}

#[inline(always)]
fn read_v6(header: Window<'_, { ipv6::LEN }>, datagram: &mut Datagram) -> Option<()> {
    let (source, destination) = (address_v6(header, ipv6::SOURCE), datagram.destination);
    // An IPv4-mapped address on the wire would otherwise be matched against the IPv4 rules.
    if header.get::<u8>(ipv6::NEXT_HEADER) != udp::PROTOCOL
        || header.get::<u8>(0) >> 4 != ipv6::VERSION
        || source.is_v4()
        || destination.is_v4()
    {
        return seldom(None);
    }
    datagram.source = source;
    datagram.len = usize::from(header.number(ipv6::PAYLOAD_LEN)).wrapping_sub(udp::LEN);
    datagram.pseudo_sum = WordSum::after(protocol_sum())
        .with(source.0[0])
        .with(source.0[1])
        .with(destination.0[0])
        .with(destination.0[1])
        .finish();
    Some(())
}

/// The length of a single extension header that UDP follows. Such a query is counted and passed on.
#[inline(always)]
fn extension_before_udp(bytes: &impl Bytes, offset: usize, kind: u8) -> Result<usize, Unread> {
    let header = || bytes.window::<8>(offset).ok_or(Unread::CutOff);
    let (header, len) = match kind {
        ipv6::HOP_BY_HOP | ipv6::ROUTING | ipv6::DESTINATION_OPTIONS => {
            let header = header()?;
            (header, (usize::from(header.get::<u8>(1)) + 1) * 8)
        }
        ipv6::FRAGMENT => (header()?, 8),
        _ => return Err(Unread::Foreign),
    };
    let is_later_fragment = kind == ipv6::FRAGMENT && header.number(2) & ipv6::FRAGMENT_OFFSET != 0;
    if is_later_fragment || header.get::<u8>(0) != udp::PROTOCOL {
        return Err(Unread::Foreign);
    }
    Ok(len)
}

/// Copies the DNS message to the scratch memory, and checks its checksum on the way.
#[inline(always)]
pub fn load<F: Frame>(frame: &F, scratch: &mut Scratch) -> Result<(), PassReason> {
    const SHORT: PassReason = PassReason::UnusualPacket;
    let Datagram {
        udp: start, len, ..
    } = scratch.datagram;
    let mut cursor = frame.cursor(start);
    let header = cursor.take::<{ udp::LEN }>().ok_or(SHORT)?;
    // Short frames are padded, so the lengths in the headers count and the frame's does not.
    if usize::from(header.number(udp::LENGTH)) != len.wrapping_add(udp::LEN) {
        return seldom(Err(PassReason::UnusualPacket));
    }
    if !(HEADER_LEN..=MAX_QUERY_LEN).contains(&len) {
        return seldom(Err(PassReason::UnusualQuery));
    }
    // Load the last eight bytes of the message, and shift out those that belong to a whole word.
    let last: u64 = frame.window::<8>(start + len).ok_or(SHORT)?.get(0);
    let rest = last >> 8 >> (56 - len % 8 * 8);
    scratch.message.set(len - len % 8, rest);
    let mut sum = WordSum::after(Sum::default()).with(rest);
    let copy = |window: Window<'_, 8>, offset| {
        let word: u64 = window.get(0);
        scratch.message.set_within(offset, word);
        sum = sum.with(word);
    };
    cursor.each_word::<MAX_QUERY_LEN>(len, copy).ok_or(SHORT)?;
    compiler_barrier();
    let length: u16 = header.get(udp::LENGTH);
    let pseudo_sum = scratch.datagram.pseudo_sum.with(length.into());
    let is_valid = (sum.with(header.get(0)).finish().plus(pseudo_sum)).is_valid();
    judge_checksum::<F>(scratch, header.get(udp::CHECKSUM), pseudo_sum, is_valid)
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
            seldom(Err(PassReason::BadChecksum))
        };
    }
    // A card or a hypervisor that vouches for the packet may leave that sum in place, with nobody to finish it.
    if F::FINISHES_CHECKSUMS {
        scratch.reply_checksum = ReplyChecksum::Undecided;
        return Ok(());
    }
    let treatment = scratch.ingress.unfinished_checksum;
    if treatment == UnfinishedChecksum::Finish as u16 {
        return Ok(());
    }
    // One complete checksum in 65,536 equals that sum, and then the bytes do not tell the two apart.
    if treatment == UnfinishedChecksum::Pass as u16 || is_valid {
        return seldom(Err(PassReason::UnfinishedChecksum));
    }
    scratch.reply_checksum = ReplyChecksum::Unfinished;
    Ok(())
}
