//! Builds frames. It shares no code with the program, so that each checks the other.

use std::net::{IpAddr, SocketAddr};

pub const UDP: u8 = 17;
pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
pub const DOT1Q: u16 = 0x8100;

/// What the UDP checksum field holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    Right,
    Wrong,
    Absent,
    /// The sum of the pseudo-header alone, as a veth or loopback delivers it.
    Unfinished,
}

/// A UDP datagram in an Ethernet frame. Lengths and checksums follow from the fields.
#[derive(Debug, Clone)]
pub struct Packet {
    pub from_mac: [u8; 6],
    pub to_mac: [u8; 6],
    /// The type and control word of each tag, outermost first.
    pub tags: Vec<(u16, u16)>,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub traffic_class: u8,
    /// The ID in IPv4, and the flow label in IPv6.
    pub label: u16,
    pub hops: u8,
    /// IPv4's flags and fragment offset.
    pub fragment: u16,
    pub protocol: u8,
    /// IPv4 options or IPv6 extension headers.
    pub extra: Vec<u8>,
    pub checksum: Checksum,
    pub payload: Vec<u8>,
    /// Bytes after the datagram.
    pub padding: usize,
}

impl Packet {
    pub fn with(mut self, edit: impl FnOnce(&mut Self)) -> Self {
        edit(&mut self);
        self
    }

    /// The packet that carries `payload` back to the sender.
    pub fn reply(&self, payload: Vec<u8>) -> Self {
        Self {
            from_mac: self.to_mac,
            to_mac: self.from_mac,
            tags: self.tags.clone(),
            from: self.to,
            to: self.from,
            traffic_class: 0,
            label: 0,
            hops: 64,
            fragment: DONT_FRAGMENT,
            protocol: UDP,
            extra: Vec::new(),
            checksum: Checksum::Right,
            payload,
            padding: 0,
        }
    }

    pub fn ip_offset(&self) -> usize {
        14 + 4 * self.tags.len()
    }

    pub fn udp_offset(&self) -> usize {
        self.ip_offset() + self.extra.len() + if self.to.is_ipv4() { 20 } else { 40 }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut frame = [self.to_mac, self.from_mac].concat();
        for &(kind, control) in &self.tags {
            frame.extend(words(&[kind, control]));
        }
        frame.extend(words(&[if self.to.is_ipv4() { 0x0800 } else { 0x86dd }]));
        frame.extend(self.ip_header());
        frame.extend(self.datagram());
        // Not zeroes, which would hide padding that got into a checksum.
        frame.resize(frame.len() + self.padding, 0xa5);
        frame
    }

    /// The packet in `frame`, if it is a whole, sound datagram with at most one tag and no options.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let tags = match word_at(frame, 12) {
            DOT1Q => vec![(DOT1Q, word_at(frame, 14))],
            _ => Vec::new(),
        };
        let start = 14 + 4 * tags.len();
        let (ip, mut plain) = (frame.get(start..)?, frame.to_vec());
        let is_v4 = ip.first()? >> 4 == 4;
        let (header, udp) = ip.split_at_checked(if is_v4 { 20 } else { 40 })?;
        let (addresses, traffic_class, label, hops, fragment): ([IpAddr; 2], _, _, _, _) = if is_v4
        {
            let at = |at: usize| IpAddr::from(*header[at..].first_chunk::<4>().unwrap());
            (
                [12, 16].map(at),
                ip[1],
                word_at(ip, 4),
                ip[8],
                word_at(ip, 6) & DONT_FRAGMENT,
            )
        } else {
            // The builder leaves the top of the flow label zero.
            plain[start + 1] &= 0xf0;
            let at = |at: usize| IpAddr::from(*header[at..].first_chunk::<16>().unwrap());
            (
                [8, 24].map(at),
                (word_at(ip, 0) >> 4) as u8,
                word_at(ip, 2),
                ip[7],
                0,
            )
        };
        let ports = udp.get(..8)?;
        let packet = Self {
            from_mac: *frame[6..].first_chunk()?,
            to_mac: *frame.first_chunk()?,
            tags,
            from: (addresses[0], word_at(ports, 0)).into(),
            to: (addresses[1], word_at(ports, 2)).into(),
            traffic_class,
            label,
            hops,
            fragment,
            protocol: UDP,
            extra: Vec::new(),
            checksum: Checksum::Right,
            payload: udp.get(8..word_at(ports, 4).into())?.to_vec(),
            padding: 0,
        };
        let checksums = [Checksum::Right, Checksum::Unfinished].into_iter();
        checksums
            .chain(is_v4.then_some(Checksum::Absent))
            .map(|checksum| Self {
                checksum,
                ..packet.clone()
            })
            .find(|packet| plain.starts_with(&packet.bytes()))
    }

    fn udp_len(&self) -> u16 {
        8 + self.payload.len() as u16
    }

    fn addresses(&self) -> Vec<u8> {
        let octets = |address: SocketAddr| match address.ip() {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        [octets(self.from), octets(self.to)].concat()
    }

    fn ip_header(&self) -> Vec<u8> {
        let (class, extra) = (u16::from(self.traffic_class), self.extra.len() as u16);
        let len = extra + self.udp_len();
        let rest = [self.addresses(), self.extra.clone()].concat();
        if self.to.is_ipv6() {
            let next = u16::from_be_bytes([self.protocol, self.hops]);
            return [words(&[0x6000 | class << 4, self.label, len, next]), rest].concat();
        }
        let first = 0x4000 | (5 + extra / 4) << 8 | class;
        let hops = u16::from_be_bytes([self.hops, self.protocol]);
        let start = words(&[first, 20 + len, self.label, self.fragment, hops]);
        let checksum = !sum(&[&start[..], &rest].concat());
        [start, words(&[checksum]), rest].concat()
    }

    fn datagram(&self) -> Vec<u8> {
        let pseudo = [self.addresses(), words(&[UDP.into(), self.udp_len()])].concat();
        let header = words(&[self.from.port(), self.to.port(), self.udp_len()]);
        let right = match !sum(&[&pseudo[..], &header, &self.payload].concat()) {
            0 => 0xffff,
            checksum => checksum,
        };
        let checksum = match self.checksum {
            Checksum::Right => right,
            Checksum::Wrong => (1..4).find(|&c| c != right && c != sum(&pseudo)).unwrap(),
            Checksum::Absent => 0,
            Checksum::Unfinished => sum(&pseudo),
        };
        [header, words(&[checksum]), self.payload.clone()].concat()
    }
}

pub fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn word_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes([bytes[offset], bytes[offset + 1]])
}

/// The one's-complement sum of RFC 1071, a word at a time.
fn sum(bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(0, |sum: u16, pair| {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}
