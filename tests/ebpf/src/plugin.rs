//! tc programs that stand for a network plugin's, or for a card. They know only untagged IP without options.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{BPF_CSUM_LEVEL_INC, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_csum_level;
use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::HashMap;
use aya_ebpf::programs::TcContext;

use crate::SERVICE_PORT;
use crate::programs::DNS_PORT;

/// Offsets in a UDP header.
const SOURCE: usize = 0;
const DESTINATION: usize = 2;
const CHECKSUM: usize = 6;

#[map]
static NOTED_PORTS: HashMap<u16, u8> = HashMap::with_max_entries(1024, 0);

/// The offset of the UDP header.
#[inline(always)]
fn udp(context: &TcContext) -> Option<usize> {
    let (protocol, udp) = match u16::from_be(context.load(12).ok()?) {
        0x0800 => (23, 34),
        0x86dd => (20, 54),
        _ => return None,
    };
    (context.load::<u8>(protocol).ok()? == 17).then_some(udp)
}

#[inline(always)]
fn port(context: &TcContext, field: usize) -> Option<u16> {
    context.load(udp(context)? + field).ok().map(u16::from_be)
}

/// Notes the ports that queries come from.
#[classifier]
pub fn note_ports(context: TcContext) -> i32 {
    if let Some(source) = port(&context, SOURCE)
        && port(&context, DESTINATION) == Some(DNS_PORT)
    {
        let _ = NOTED_PORTS.insert(source, 1, 0);
    }
    TC_ACT_UNSPEC
}

/// Drops replies to any port that `note_ports` has not seen.
#[classifier]
pub fn drop_unasked(context: TcContext) -> i32 {
    match port(&context, DESTINATION) {
        Some(destination)
            if port(&context, SOURCE) == Some(DNS_PORT)
                && NOTED_PORTS.get_ptr(destination).is_none() =>
        {
            TC_ACT_SHOT
        }
        _ => TC_ACT_UNSPEC,
    }
}

#[inline(always)]
fn replace_port(context: &TcContext, field: usize, from: u16, to: u16) -> Option<()> {
    const FIELD_BYTES: u64 = 2;
    (port(context, field)? == from).then_some(())?;
    let (udp, from, to) = (udp(context)?, from.to_be(), to.to_be());
    (context.l4_csum_replace(udp + CHECKSUM, from.into(), to.into(), FIELD_BYTES)).ok()?;
    context.store(udp + field, &to, 0).ok()
}

/// Sends queries for [`SERVICE_PORT`] to port 53.
#[classifier]
pub fn translate(context: TcContext) -> i32 {
    replace_port(&context, DESTINATION, SERVICE_PORT, DNS_PORT);
    TC_ACT_UNSPEC
}

/// Undoes `translate` in replies.
#[classifier]
pub fn translate_back(context: TcContext) -> i32 {
    replace_port(&context, SOURCE, DNS_PORT, SERVICE_PORT);
    TC_ACT_UNSPEC
}

/// Marks a packet `CHECKSUM_UNNECESSARY`, as a card or a hypervisor does that vouches for it.
#[classifier]
pub fn vouch(context: TcContext) -> i32 {
    // SAFETY: the context is the program's own.
    unsafe { bpf_csum_level(context.as_ptr().cast(), BPF_CSUM_LEVEL_INC.into()) };
    TC_ACT_UNSPEC
}
