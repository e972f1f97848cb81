//! The program follows a few clients' sockets on each interface, and reports their queries. From those the
//! daemon tells whether the replies arrive.
//!
//! A socket that finds its slot free holds it for [`FOLLOW_TIME`]. So every socket of a quiet interface is
//! followed, and about five a second of a busy one. A query of any other socket only reads one word.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::key::KeyHash;
use crate::shared::Shared;
use crate::time::Moment;

/// Holds some 4,600 reports.
pub const RING_BYTES: u32 = 256 * 1024;

/// Slots count time in ticks of 2^30 ns.
const TICK_BITS: u32 = 30;
/// Stub resolvers wait 5 s by default, and seldom over 10 s.
const FOLLOW_TICKS: u64 = 11;
/// A socket is followed for at most this long, and for at least one tick less.
pub const FOLLOW_TIME: Duration = Duration::from_nanos(FOLLOW_TICKS << TICK_BITS);
/// How many of a socket's queries are reported in that time. A power of two.
pub const REPORTS_PER_SOCKET: u32 = 8;

/// Interfaces whose indexes differ by a multiple of this share their slots.
const GROUPS: usize = 128;
/// An interface's slots take eight cache lines.
const SLOT_BITS: u32 = 6;

#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct FollowedSockets([[Shared<u64>; 1 << SLOT_BITS]; GROUPS]);

impl FollowedSockets {
    #[inline(always)]
    pub fn slot(&self, interface: u32, client: Address, port: u16) -> FollowSlot<'_> {
        let socket = client.0[0].rotate_left(17) ^ client.0[1] ^ port as u64;
        let hash = socket.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        FollowSlot {
            word: &self.0[interface as usize % GROUPS][(hash >> (u64::BITS - SLOT_BITS)) as usize],
            tag: (hash >> (u32::BITS - SLOT_BITS)) as u32 & !(2 * REPORTS_PER_SOCKET - 1),
        }
    }
}

/// The slot for one socket. Its upper half is the tick at which it is free again. Its lower half is the
/// holder's tag, plus the number of its reports.
#[derive(Debug, Clone, Copy)]
pub struct FollowSlot<'a> {
    word: &'a Shared<u64>,
    tag: u32,
}

impl FollowSlot<'_> {
    /// If the socket's next query is to be reported, the number of its reports so far.
    #[inline(always)]
    pub fn next_report(self, now: Moment) -> Option<u32> {
        let word = self.word.get();
        if word >> u32::BITS <= now.nanos() >> TICK_BITS {
            return Some(0);
        }
        let reports = word as u32 ^ self.tag;
        (reports < REPORTS_PER_SOCKET).then_some(reports)
    }

    /// Takes the slot for the socket, or keeps it. `reports` is at most [`REPORTS_PER_SOCKET`].
    #[inline(always)]
    pub fn set_reports(self, now: Moment, reports: u32) {
        let (tick, held_until) = (now.nanos() >> TICK_BITS, self.word.get() >> u32::BITS);
        let until = if held_until > tick {
            held_until
        } else {
            tick + FOLLOW_TICKS
        };
        self.word
            .set(until << u32::BITS | u64::from(self.tag | reports));
    }
}

/// A query from a followed socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FollowedQuery {
    pub at: Moment,
    pub client: Address,
    pub key: KeyHash,
    pub interface: u32,
    pub port: u16,
    pub id: u16,
    /// How many of the socket's queries were reported before this one, since it took its slot.
    pub earlier: u32,
    /// One if the program sent a reply after which a client does not ask again.
    pub is_answered: u32,
}
