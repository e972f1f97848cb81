//! What a connection holds inside the libraries for TLS, HTTP and QUIC.
//!
//! Only the connection's own task changes these figures, and it checks them each time it has run.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use hyper::body::{Buf, Bytes};
use tokio::sync::Notify;

use crate::policy::connections::Backlog;

/// The most that rustls buffers of an unfinished message.
const LARGEST_TLS_INPUT: usize = 64 << 10;
/// The most encrypted output that rustls may hold for a client that does not read. A corked socket holds
/// as much again.
pub const TLS_OUTPUT_LIMIT: usize = 16 << 10;

#[derive(Debug, Clone, Copy)]
pub enum Resource {
    /// Bytes of requests that have no reply yet.
    Input,
    /// Bytes of replies that the client has not taken yet.
    Output,
    /// Queries that wait for a fetch.
    InFlight,
    /// Bytes of a library's own state and buffers.
    Overhead,
}

#[derive(Debug, Default)]
pub struct Usage {
    /// By [`Resource`].
    held: [AtomicUsize; 4],
    /// Bytes received over TLS since the last reply.
    received: AtomicUsize,
    /// Whether the socket below TLS refused the last write.
    is_blocked: AtomicBool,
    /// Whether that socket holds back writes, to send several in one call.
    pub(super) is_corked: AtomicBool,
    is_active: AtomicBool,
    /// The output above which no further query is answered.
    room: AtomicUsize,
    room_made: Notify,
}

/// An amount of a resource, which is given back when this is dropped.
#[derive(Debug)]
pub struct Charge {
    usage: Arc<Usage>,
    resource: Resource,
    amount: usize,
}

/// A reply, which counts as output for as long as it exists.
#[derive(Debug)]
pub struct ChargedReply {
    bytes: Bytes,
    _charge: Charge,
}

impl Usage {
    pub fn charge(self: &Arc<Self>, resource: Resource, amount: usize) -> Charge {
        let mut charge = Charge {
            usage: self.clone(),
            resource,
            amount: 0,
        };
        charge.add(amount);
        charge
    }

    pub fn reply(self: &Arc<Self>, bytes: Bytes) -> ChargedReply {
        self.is_active.store(true, Relaxed);
        ChargedReply {
            _charge: self.charge(Resource::Output, bytes.len()),
            bytes,
        }
    }

    /// Waits while the client has too much output to read.
    pub async fn room(&self) {
        while !self.has_room() {
            self.room_made.notified().await;
        }
    }

    fn has_room(&self) -> bool {
        self.held(Resource::Output) <= self.room.load(Relaxed)
    }

    pub(super) fn set_room(&self, room: usize) {
        if self.room.swap(room, Relaxed) < room {
            self.room_made.notify_waiters();
        }
    }

    fn held(&self, resource: Resource) -> usize {
        self.held[resource as usize].load(Relaxed)
    }

    pub(super) fn backlog(&self) -> Backlog {
        Backlog {
            input: self.held(Resource::Input),
            output: self.held(Resource::Output),
            in_flight: self.held(Resource::InFlight),
        }
    }

    /// An upper bound, since rustls does not tell how much it has buffered.
    pub(super) fn overhead(&self, has_replied: bool) -> usize {
        if has_replied {
            self.received.store(0, Relaxed);
        }
        self.held(Resource::Overhead)
            + self.received.load(Relaxed).min(LARGEST_TLS_INPUT)
            + usize::from(self.is_blocked.load(Relaxed)) * 2 * TLS_OUTPUT_LIMIT
    }

    pub(super) fn take_activity(&self) -> bool {
        self.is_active.swap(false, Relaxed)
    }

    pub(super) fn owes_nothing(&self) -> bool {
        self.held(Resource::Output) + self.held(Resource::InFlight) == 0
            && !self.is_blocked.load(Relaxed)
    }

    pub(super) fn note_received(&self, bytes: usize) {
        self.received.fetch_add(bytes, Relaxed);
    }

    pub(super) fn note_write(&self, is_blocked: bool) {
        self.is_blocked.store(is_blocked, Relaxed);
    }
}

impl Charge {
    pub fn add(&mut self, amount: usize) {
        self.amount += amount;
        self.usage.held[self.resource as usize].fetch_add(amount, Relaxed);
    }

    pub(super) fn usage(&self) -> &Usage {
        &self.usage
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let had_room = self.usage.has_room();
        self.usage.held[self.resource as usize].fetch_sub(self.amount, Relaxed);
        if !had_room && self.usage.has_room() {
            self.usage.room_made.notify_waiters();
        }
    }
}

impl Buf for ChargedReply {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}
