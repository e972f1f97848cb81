//! Takes the client's address from the PROXY v2 header of a trusted sender's datagram.
//!
//! The frame keeps its own addresses, so the reply goes back to the sender, without a header.

use resolver_common::address::Address;
use resolver_common::counters::PassReason;
use resolver_common::dns::HEADER_LEN;

use crate::datagram::MAX_QUERY_LEN;
use crate::scratch::Scratch;
use crate::stage::stage;
use crate::verifier::{compiler_barrier, opaque};

/// The signature, then version 2 and the command PROXY.
const START: (u64, u64) = (
    u64::from_le_bytes(*b"\r\n\r\n\0\r\nQ"),
    u64::from_le_bytes(*b"UIT\n\x21\0\0\0"),
);
const FAMILY: usize = 13;
const LENGTH: usize = 14;
const ADDRESSES: usize = 16;

stage! {
    /// Leaves only the DNS message in the scratch memory. Any other kind of header is for the daemon.
    pub fn strip_proxy_header(scratch, _) -> Result<(), PassReason> {
        let header_len = read_client(scratch).ok_or(PassReason::Proxy)?;
        compiler_barrier();
        let len = scratch.datagram.len;
        for offset in (0..MAX_QUERY_LEN).step_by(8) {
            if opaque(offset) >= len {
                break;
            }
            let word: u64 = scratch.message.get(header_len + offset);
            scratch.message.set(offset, word);
        }
        Ok(())
    }
}

/// Makes the datagram the client's, and returns the header's length.
#[inline(always)]
fn read_client(scratch: &mut Scratch) -> Option<usize> {
    let Scratch {
        datagram, message, ..
    } = scratch;
    if message.get::<u64>(0) != START.0 || message.get::<u64>(8) << 24 >> 24 != START.1 {
        return None;
    }
    // The low digit says whether the client used TCP or UDP.
    let (client, ports) = match message.get::<u8>(FAMILY) {
        0x11 | 0x12 => (
            Address::v4(message.get::<u32>(ADDRESSES).to_le_bytes()),
            ADDRESSES + 2 * 4,
        ),
        0x21 | 0x22 => (
            Address([message.get(ADDRESSES), message.get(ADDRESSES + 8)]),
            ADDRESSES + 2 * 16,
        ),
        _ => return None,
    };
    let header_len = ADDRESSES + usize::from(message.number(LENGTH));
    if header_len < ports + 4 || header_len + HEADER_LEN > datagram.len {
        return None;
    }
    datagram.source = client;
    datagram.source_port = message.number(ports);
    datagram.len -= header_len;
    datagram.is_proxied = true;
    Some(header_len)
}
