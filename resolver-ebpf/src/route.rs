//! Whether the host would send the reply out of the interface that the query came in on.
#![expect(unsafe_code, reason = "the helper takes a raw structure")]

use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS};
use aya_ebpf::helpers::bpf_fib_lookup;

use crate::datagram::Datagram;
use crate::frame::Frame;
use crate::headers::udp;

const AF_INET: u64 = 2;
const AF_INET6: u64 = 10;
/// The kernel looks up the routes of its own packets as if they came in on loopback.
const LOOPBACK: u64 = 1;

/// `via` is the interface that holds the routes: this one, or its bridge or bond.
#[inline(always)]
pub fn is_symmetric(frame: &impl Frame, datagram: &Datagram, via: u32) -> bool {
    let Datagram {
        source: client,
        destination: server,
        ..
    } = *datagram;
    // A link-local client is on this link by definition, and has no route.
    if datagram.v6 && client.0[0] as u16 & 0xc0ff == 0x80fe {
        return true;
    }
    let ports = u64::from(datagram.destination_port.to_be()) << 16
        | u64::from(datagram.source_port.to_be()) << 32;
    let first = ports | u64::from(udp::PROTOCOL) << 8;
    // The words of `struct bpf_fib_lookup`: family and ports, interface, source, destination, results.
    let mut lookup: [u64; 8] = match datagram.v6 {
        true => [
            first | AF_INET6,
            LOOPBACK,
            server.0[0],
            server.0[1],
            client.0[0],
            client.0[1],
            0,
            0,
        ],
        false => [
            first | AF_INET,
            LOOPBACK,
            server.0[1] >> 32,
            0,
            client.0[1] >> 32,
            0,
            0,
            0,
        ],
    };
    // SAFETY: `Frame` vouches for the context. The helper reads and writes the given number of bytes of `lookup`.
    let result = unsafe {
        bpf_fib_lookup(
            frame.context(),
            lookup.as_mut_ptr().cast(),
            size_of_val(&lookup) as i32,
            0,
        )
    };
    // The neighbour does not matter: the reply goes to whoever sent the query.
    let is_routed =
        result == BPF_FIB_LKUP_RET_SUCCESS.into() || result == BPF_FIB_LKUP_RET_NO_NEIGH.into();
    is_routed && lookup[1] as u32 == via
}
