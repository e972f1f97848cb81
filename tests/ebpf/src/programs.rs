//! The programs. They know only untagged IP without options, which is all the load sends, and only
//! `tally` knows IPv6.

use core::mem::swap;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_OK, TC_ACT_SHOT};
use aya_ebpf::helpers::bpf_skb_change_tail;
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{HashMap, PerCpuArray, XskMap};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::{LOAD_PORT, LOAD_PORTS, RCODES, SAMPLE_ONE_IN};

pub const DNS_PORT: u16 = 53;
const ETHER_TYPE_IPV4: u16 = 0x0800;
const ETHER_TYPE_IPV6: u16 = 0x86dd;
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
const PROTOCOL_UDP: u8 = 17;
const QR: u8 = 0x80;
const RCODE_MASK: u8 = 0x0f;

#[map]
static REPLIES: PerCpuArray<u64> = PerCpuArray::with_max_entries(RCODES, 0);

#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(4, 0);

/// dnsdist writes its addresses to these two, and does not start without them.
#[map]
static DESTINATIONS_V4: HashMap<[u8; 8], u8> = HashMap::with_max_entries(16, 0);

#[map]
static DESTINATIONS_V6: HashMap<[u8; 20], u8> = HashMap::with_max_entries(16, 0);

/// Ethernet, IPv4, UDP and the start of DNS.
#[repr(C)]
pub struct Headers {
    pub destination_mac: [u8; 6],
    pub source_mac: [u8; 6],
    ether_type: [u8; 2],
    version_and_length: u8,
    _up_to_protocol: [u8; 8],
    protocol: u8,
    _ip_checksum: [u8; 2],
    pub source: [u8; 4],
    pub destination: [u8; 4],
    pub source_port: [u8; 2],
    pub destination_port: [u8; 2],
    _udp_length: [u8; 2],
    udp_checksum: [u8; 2],
    _id: [u8; 2],
    flags: [u8; 2],
}

#[inline(always)]
pub fn udp_to(context: &mut XdpContext, first_port: u16, ports: u16) -> Option<&mut Headers> {
    let start = context.data();
    if start + size_of::<Headers>() > context.data_end() {
        return None;
    }
    // SAFETY: the packet holds that many bytes, `Headers` is bytes alone, and the borrow of the
    // context keeps this reference the only one.
    let headers = unsafe { &mut *(start as *mut Headers) };
    let wanted = headers.ether_type == ETHER_TYPE_IPV4.to_be_bytes()
        && headers.version_and_length == IPV4_WITHOUT_OPTIONS
        && headers.protocol == PROTOCOL_UDP
        && u16::from_be_bytes(headers.destination_port).wrapping_sub(first_port) < ports;
    wanted.then_some(headers)
}

/// Ethernet, IPv6, UDP and the start of DNS.
#[repr(C)]
struct HeadersV6 {
    _macs: [u8; 12],
    ether_type: [u8; 2],
    _up_to_next_header: [u8; 6],
    next_header: u8,
    _up_to_destination_port: [u8; 35],
    destination_port: [u8; 2],
    _up_to_flags: [u8; 6],
    flags: [u8; 2],
}

/// The DNS flags of a reply to the load.
#[inline(always)]
fn reply_flags(context: &mut XdpContext) -> Option<[u8; 2]> {
    if let Some(headers) = udp_to(context, LOAD_PORT, LOAD_PORTS) {
        return Some(headers.flags);
    }
    let start = context.data();
    if start + size_of::<HeadersV6>() > context.data_end() {
        return None;
    }
    // SAFETY: the packet holds that many bytes, and `HeadersV6` is bytes alone.
    let headers = unsafe { &*(start as *const HeadersV6) };
    let wanted = headers.ether_type == ETHER_TYPE_IPV6.to_be_bytes()
        && headers.next_header == PROTOCOL_UDP
        && headers.destination_port == LOAD_PORT.to_be_bytes();
    wanted.then_some(headers.flags)
}

/// A veth takes its peer's `XDP_TX` frames only while it has a program of its own.
#[xdp]
pub fn pass(_context: XdpContext) -> u32 {
    XDP_PASS
}

/// The least that any XDP program can do with a packet.
#[xdp]
pub fn discard(_context: XdpContext) -> u32 {
    XDP_DROP
}

/// Sends each query back marked as a response: the least that any XDP server must do.
#[xdp]
pub fn reflect(mut context: XdpContext) -> u32 {
    let Some(headers) = udp_to(&mut context, DNS_PORT, 1) else {
        return XDP_PASS;
    };
    swap(&mut headers.source_mac, &mut headers.destination_mac);
    swap(&mut headers.source, &mut headers.destination);
    swap(&mut headers.source_port, &mut headers.destination_port);
    // Zero means "none" over IPv4 (RFC 768).
    headers.udp_checksum = [0; 2];
    headers.flags[0] |= QR;
    XDP_TX
}

/// Hands each query to the AF_XDP socket of the first queue.
#[xdp]
pub fn to_socket(mut context: XdpContext) -> u32 {
    match udp_to(&mut context, DNS_PORT, 1) {
        Some(_) => SOCKETS.redirect(0, 0).unwrap_or(XDP_PASS),
        None => XDP_PASS,
    }
}

/// Counts the replies to the load by response code, and drops all but a sample.
#[xdp]
pub fn tally(mut context: XdpContext) -> u32 {
    let Some(flags) = reply_flags(&mut context) else {
        return XDP_PASS;
    };
    let Some(count) = REPLIES.get_ptr_mut(u32::from(flags[1] & RCODE_MASK)) else {
        return XDP_PASS;
    };
    // SAFETY: the value is this CPU's own, and XDP programs do not interrupt each other.
    let count = unsafe { &mut *count };
    *count += 1;
    if count.is_multiple_of(SAMPLE_ONE_IN) {
        XDP_PASS
    } else {
        XDP_DROP
    }
}

/// Pads each outgoing frame after its IP packet, as Ethernet does with short ones.
#[classifier]
pub fn pad(context: TcContext) -> i32 {
    // With the room in front of a frame, this holds a reply of 1232 bytes over IPv6.
    const LENGTH: u32 = 1150;
    if context.len() < LENGTH {
        // SAFETY: the context is the program's own, and no pointer into the packet is held.
        unsafe { bpf_skb_change_tail(context.as_ptr().cast(), LENGTH, 0) };
    }
    TC_ACT_OK
}

/// Stands for a network plugin's program, which ends the chain for every packet.
#[classifier]
pub fn deny(_: TcContext) -> i32 {
    TC_ACT_SHOT
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
