//! A listening UDP socket with batched reads and writes.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd as _, OwnedFd},
};

use parking_lot::Mutex;

use super::LinkIndex;
use super::{BATCH, Inbox, Outbox, Reader, sys};

/// Both ends of a query, which is all that its reply needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    pub remote: SocketAddr,
    /// The address that the query was sent to.
    pub local: IpAddr,
    /// The interface that the query came in on. Known only on a wildcard socket.
    pub link: Option<LinkIndex>,
}

#[derive(Debug)]
pub struct UdpSocket {
    socket: Reader<OwnedFd>,
    address: SocketAddr,
    queued: Mutex<Outbox>,
}

impl UdpSocket {
    pub(super) fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        Ok(Self {
            address: socket.local_addr()?,
            queued: Mutex::default(),
            socket: Reader::register(socket.into())?,
        })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Waits for datagrams, and replaces the contents of `inbox` with them. Cancel-safe. A
    /// flooded socket is always ready, so the caller must yield between calls.
    pub async fn recv(&self, inbox: &mut Inbox) -> io::Result<()> {
        inbox.received.clear();
        loop {
            let mut ready = self.socket.readable().await?;
            let Ok(result) = ready.try_io(|s| sys::receive(s.as_fd(), self.address.ip(), inbox))
            else {
                continue;
            };
            // A short batch means the queue is empty, so skip the call that would only return EAGAIN.
            if result.is_ok() && inbox.received.len() < BATCH {
                ready.clear_ready();
            }
            return result;
        }
    }

    /// Sends and empties `outbox` without waiting. Fails with how many datagrams the kernel refused,
    /// and why it refused the last.
    pub fn send(&self, outbox: &mut Outbox) -> Result<(), (usize, io::Error)> {
        let (mut failed, mut last_error) = (0, None);
        let mut rest = outbox.datagrams.as_slice();
        while !rest.is_empty() {
            let datagrams = rest.iter();
            let datagrams = datagrams.map(|(peer, at)| (*peer, &outbox.bytes[at.clone()]));
            // The call stops at a refused datagram, and is an error only if that is its first.
            let done = sys::send(self.socket.as_fd(), datagrams).unwrap_or_else(|error| {
                (failed, last_error) = (failed + 1, Some(error));
                1
            });
            rest = &rest[done..];
        }
        outbox.datagrams.clear();
        outbox.bytes.clear();
        last_error.map_or(Ok(()), |error| Err((failed, error)))
    }

    /// Keeps a datagram for [`send_queued`](Self::send_queued). Returns whether it is the first.
    pub fn queue(&self, peer: Peer, datagram: &[u8]) -> bool {
        let mut queued = self.queued.lock();
        let is_first = queued.is_empty();
        queued.push(peer, datagram);
        is_first
    }

    /// As [`send`](Self::send).
    pub fn send_queued(&self) -> Result<(), (usize, io::Error)> {
        let mut queued = std::mem::take(&mut *self.queued.lock());
        self.send(&mut queued)
    }
}
