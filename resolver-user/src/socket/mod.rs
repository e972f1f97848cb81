//! The sockets that clients reach the daemon on.

mod batch;
mod bind;
#[expect(
    unsafe_code,
    reason = "tokio cannot check that a descriptor stays open"
)]
mod reader;
#[expect(
    unsafe_code,
    reason = "no crate batches datagrams, each with its own source address"
)]
mod sys;
#[cfg(test)]
mod tests;
mod udp;

pub(crate) use self::bind::enlarge_buffers;
pub(crate) use self::reader::Reader;
pub(crate) use self::sys::{disconnect, receive_connected, send_connected, set_option};
pub use self::{
    batch::{BATCH, Inbox, MAX_DATAGRAM, Outbox},
    bind::{
        FREE_RESOLVED_PORT, Listener, Service, allow_missing, bind_quic, bind_tcp, bind_udp,
        is_missing, rebind_udp,
    },
    udp::{Peer, UdpSocket},
};

/// The kernel's number for an interface. Unlike the name, it survives a rename.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkIndex(pub u32);
