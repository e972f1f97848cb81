//! Reusable buffers for the datagrams of one system call.

use std::ops::Range;

use super::Peer;

/// Datagrams in one system call: the kernel's own NAPI budget, and enough that the call's fixed
/// cost vanishes.
pub const BATCH: usize = 64;

/// The largest query taken over UDP. More than an Ethernet frame holds, so no real one is larger.
pub const MAX_DATAGRAM: usize = 2048;

/// The datagrams of the last [`recv`](super::UdpSocket::recv).
#[derive(Debug)]
pub struct Inbox {
    pub(super) buffers: Box<[[u8; MAX_DATAGRAM]]>,
    /// The length and sender for each filled buffer, or `None` if it is skipped.
    pub(super) received: Vec<Option<(usize, Peer)>>,
}

impl Inbox {
    pub fn new() -> Self {
        Self {
            buffers: vec![[0; MAX_DATAGRAM]; BATCH].into(),
            received: Vec::with_capacity(BATCH),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Peer)> {
        let filled = self.buffers.iter().zip(&self.received);
        filled.filter_map(|(buffer, received)| received.map(|(len, peer)| (&buffer[..len], peer)))
    }

    /// How many datagrams [`iter`](Self::iter) leaves out: those over [`MAX_DATAGRAM`], and those
    /// sent to a broadcast or multicast address, which no reply can come from.
    pub fn skipped(&self) -> usize {
        self.received.iter().filter(|r| r.is_none()).count()
    }
}

impl Default for Inbox {
    fn default() -> Self {
        Self::new()
    }
}

/// Replies waiting for [`send`](super::UdpSocket::send), which empties it and keeps its memory.
#[derive(Debug, Default)]
pub struct Outbox {
    pub(super) bytes: Vec<u8>,
    pub(super) datagrams: Vec<(Peer, Range<usize>)>,
}

impl Outbox {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn push(&mut self, peer: Peer, datagram: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(datagram);
        self.datagrams.push((peer, start..self.bytes.len()));
    }

    pub fn is_empty(&self) -> bool {
        self.datagrams.is_empty()
    }
}
