//! An upstream that costs next to nothing: it answers each A query from the name alone.

use core::mem::swap;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::helpers::generated::{bpf_xdp_adjust_tail, bpf_xdp_load_bytes, bpf_xdp_store_bytes};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::XdpContext;

use crate::fold_name;
use crate::programs::{DNS_PORT, udp_to};

const IP: u32 = 14;
const UDP: u32 = IP + 20;
const DNS: u32 = UDP + 8;
const QUESTION: u32 = DNS + 12;
/// Longer than any name that a benchmark asks for.
const MOST_NAME_BYTES: usize = 40;
const A_IN: [u8; 4] = [0, 1, 0, 1];
/// A pointer to the question's name, A, IN, an hour, and four bytes of data (RFC 1035 §4.1.3).
const RECORD: [u8; 12] = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0x0e, 0x10, 0, 4];
/// For 1232 bytes, without options (RFC 6891 §6.1.2).
const OPT: [u8; 11] = [0, 0, 41, 0x04, 0xd0, 0, 0, 0, 0, 0, 0];

/// Queries by source port, in rows, so that few system calls read them all. One core sends them.
#[map]
static PORTS: Array<[u64; 256]> = Array::with_max_entries(256, 0);

#[xdp]
pub fn origin(mut context: XdpContext) -> u32 {
    let Some(headers) = udp_to(&mut context, DNS_PORT, 1) else {
        return XDP_PASS;
    };
    let [row, column] = headers.source_port;
    swap(&mut headers.source_mac, &mut headers.destination_mac);
    swap(&mut headers.source, &mut headers.destination);
    swap(&mut headers.source_port, &mut headers.destination_port);
    if let Some(counts) = PORTS.get_ptr_mut(row.into()) {
        // SAFETY: the pointer is to a whole row.
        unsafe { (*counts)[usize::from(column)] += 1 };
    }
    answer(&context).map_or(XDP_DROP, |()| XDP_TX)
}

#[inline(always)]
fn answer(context: &XdpContext) -> Option<()> {
    let (mut address, mut at) = (0, QUESTION);
    for _ in 0..MOST_NAME_BYTES {
        let [byte] = read(context, at)?;
        at += 1;
        if byte == 0 {
            break;
        }
        address = fold_name(address, byte);
    }
    (u32::from_ne_bytes(read(context, at)?) == u32::from_ne_bytes(A_IN)).then_some(())?;
    let [additional] = read(context, QUESTION - 1)?;
    let (record, has_opt) = (at + 4, additional != 0);
    let opt = record + RECORD.len() as u32 + 4;
    let end = opt + if has_opt { OPT.len() as u32 } else { 0 };
    let length = IP + u32::from(u16::from_be_bytes(read(context, IP + 2)?));
    // SAFETY: the context is the program's own, and no pointer into the packet is held.
    (unsafe { bpf_xdp_adjust_tail(context.ctx, end as i32 - length as i32) } == 0).then_some(())?;

    write(context, record, &RECORD)?;
    write(context, opt - 4, &address.to_be_bytes())?;
    if has_opt {
        write(context, opt, &OPT)?;
    }
    // QR, RD and RA, then the four counts.
    let header = [0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, has_opt.into()];
    write(context, DNS + 2, &header)?;
    // The length, and no checksum (RFC 768).
    write(context, UDP + 4, &((end - UDP) << 16).to_be_bytes())?;
    write(context, IP + 2, &((end - IP) as u16).to_be_bytes())?;
    // The header's checksum follows its length (RFC 1624 §3).
    let old = u16::from_be_bytes(read(context, IP + 10)?);
    let sum = u32::from(!old) + u32::from(!((length - IP) as u16)) + (end - IP);
    let sum = (sum & 0xffff) + (sum >> 16);
    let checksum = !((sum + (sum >> 16)) as u16);
    write(context, IP + 10, &checksum.to_be_bytes())
}

/// The compiler copies bytes in words, and the verifier wants those aligned on the stack.
#[repr(align(8))]
struct Aligned<const N: usize>([u8; N]);

#[inline(always)]
fn read<const N: usize>(context: &XdpContext, at: u32) -> Option<[u8; N]> {
    let mut bytes = Aligned([0; N]);
    // SAFETY: the buffer has that length, and the helper checks the packet's.
    let code =
        unsafe { bpf_xdp_load_bytes(context.ctx, at, bytes.0.as_mut_ptr().cast(), N as u32) };
    (code == 0).then_some(bytes.0)
}

#[inline(always)]
fn write<const N: usize>(context: &XdpContext, at: u32, bytes: &[u8; N]) -> Option<()> {
    let mut bytes = Aligned(*bytes);
    // SAFETY: as for `read`.
    let code =
        unsafe { bpf_xdp_store_bytes(context.ctx, at, bytes.0.as_mut_ptr().cast(), N as u32) };
    (code == 0).then_some(())
}
