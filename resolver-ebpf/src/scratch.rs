//! One CPU's working memory. The reply is built here, and the frame is not touched until nothing
//! can go wrong any more.

use bytemuck::Pod;
use resolver_common::clients::Rights;
use resolver_common::counters::{Outcome, PassReason};
use resolver_common::dns::Flags;
use resolver_common::index::Slot;
use resolver_common::key::NAME_WORDS;
use resolver_common::record::Head;
use resolver_common::time::Moment;

use crate::datagram::{Datagram, ReplyChecksum};
use crate::filter::Filtering;
use crate::frame::MAX_HEADERS_LEN;
use crate::link::Ingress;
use crate::query::Query;
use crate::rotation::Addresses;
use crate::storm::Miss;
use crate::tap::Tap;
use crate::verifier::opaque;

#[repr(C)]
pub struct Scratch {
    pub datagram: Datagram,
    pub ingress: Ingress,
    pub reply_checksum: ReplyChecksum,
    pub query: Query,
    pub rights: Rights,
    pub now: Moment,
    pub found: Found,
    /// Whether there is a reply to send, and if so its outcome.
    pub reply: Result<(), PassReason>,
    pub outcome: Outcome,
    pub miss: Option<Miss>,
    /// Whether the query is answered or dropped here, rather than passed up.
    pub ends_in_xdp: bool,
    /// Whether a reply was written. Set only for the query of a followed socket.
    pub has_reply: bool,
    /// The answer's part of the reply's flags.
    pub flags: Flags,
    /// The head of the answer's record. A reply without records uses only its status.
    pub head: Head,
    /// When this CPU may next report a rate-limited client, in nanoseconds. Kept from frame to frame.
    pub next_limited_signal: u64,
    /// The queries since the last sample. Kept from frame to frame.
    pub unsampled: u64,
    /// Where the reply's OPT record goes, and where the reply ends.
    pub sections_end: usize,
    pub reply_len: usize,
    /// The query's name in lower case.
    pub name: [u64; NAME_WORDS],
    pub message: Message,
    pub addresses: Addresses,
    pub filtering: Filtering,
    pub tap: Tap,
}

/// Where the index has the query's key.
#[repr(C)]
pub struct Found {
    pub slot: Slot,
    pub bucket: u32,
    pub way: u32,
}

pub const HEADER_ROOM: usize = MAX_HEADERS_LEN.next_multiple_of(8);

/// The query, which becomes the reply, with room for its headers in front.
#[repr(C)]
pub struct Message([u64; (HEADER_ROOM + Self::SPAN) / 8 + 3]);

impl Message {
    /// Offsets wrap at this power of two, which spares a branch at each access. Three words at any offset fit.
    pub const SPAN: usize = 2048;

    #[inline(always)]
    pub fn with_header_room(&mut self) -> *mut u8 {
        self.0.as_mut_ptr().cast()
    }

    /// For an offset whose bounds the verifier knows.
    #[inline(always)]
    pub fn get_within<T: Pod>(&self, offset: usize) -> T {
        let start = HEADER_ROOM + offset;
        bytemuck::pod_read_unaligned(&bytemuck::bytes_of(&self.0)[start..start + size_of::<T>()])
    }

    /// For an offset whose bounds the verifier knows.
    #[inline(always)]
    pub fn set_within<T: Pod>(&mut self, offset: usize, value: T) {
        let start = HEADER_ROOM + offset;
        bytemuck::bytes_of_mut(&mut self.0)[start..start + size_of::<T>()]
            .copy_from_slice(bytemuck::bytes_of(&value));
    }

    #[inline(always)]
    pub fn get<T: Pod>(&self, offset: usize) -> T {
        self.get_within(opaque(offset) % Self::SPAN)
    }

    #[inline(always)]
    pub fn set<T: Pod>(&mut self, offset: usize, value: T) {
        self.set_within(opaque(offset) % Self::SPAN, value);
    }

    #[inline(always)]
    pub fn number(&self, offset: usize) -> u16 {
        u16::from_be(self.get(offset))
    }
}
