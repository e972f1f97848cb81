//! What connection tracking has done to a packet before the tc hook.
//!
//! On loopback and on a bridge, netfilter runs first. No helper tells of that, so this reads the kernel's
//! own structures.
#![expect(
    unsafe_code,
    reason = "the helper takes a raw address, and the loader finds constants by name"
)]

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::bpf_probe_read_kernel;
use resolver_common::conntrack::ConntrackFields;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tracking {
    Untracked,
    Tracked,
    /// Tracked, and rewritten by NAT.
    Translated,
}

/// A [`ConntrackFields`]. While it is zero, the verifier removes the reads, which a kernel may forbid.
#[unsafe(no_mangle)]
static CONNTRACK_FIELDS: u64 = 0;

/// `IPS_SRC_NAT` and `IPS_DST_NAT`, from `<linux/netfilter/nf_conntrack_common.h>`.
const NAT: u64 = 1 << 4 | 1 << 5;
const STATE_BITS: u64 = 7;

/// `None` if it cannot be read.
#[inline(always)]
pub fn of(skb: *const __sk_buff) -> Option<Tracking> {
    // SAFETY: a static is always readable. A volatile read keeps the compiler from using the zero above.
    let fields: ConntrackFields =
        bytemuck::cast(unsafe { (&raw const CONNTRACK_FIELDS).read_volatile() });
    if fields.entry == 0 {
        return None;
    }
    // The context of a tc program is the kernel's `sk_buff`.
    let entry = read(skb.cast(), fields.entry)? & !STATE_BITS;
    Some(if entry == 0 {
        Tracking::Untracked
    } else if read(entry as *const u8, fields.status)? & NAT == 0 {
        Tracking::Tracked
    } else {
        Tracking::Translated
    })
}

#[inline(always)]
fn read(structure: *const u8, offset: u32) -> Option<u64> {
    // SAFETY: the helper fails on a bad address, and any bytes are a number.
    unsafe { bpf_probe_read_kernel(structure.wrapping_add(offset as usize).cast()) }.ok()
}
