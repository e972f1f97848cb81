//! Records the queries that the program answers or drops, with their replies, for dnstap.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use resolver_common::dns::MAX_UDP_LIMIT;
use resolver_common::tap::{RING_BYTES, TapHeader};

use crate::datagram::MAX_QUERY_LEN;
use crate::host::Host;
use crate::maps::{self, TAP};
use crate::scratch::Scratch;
use crate::stage::stage;
use crate::verifier::opaque;

/// A power of two that holds the header, the longest query and the longest reply.
const WORDS: usize = 256;
const HEADER_WORDS: usize = size_of::<TapHeader>() / 8;

#[repr(C)]
pub struct Tap {
    record: [u64; WORDS],
    pub state: TapState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TapState {
    NotSampled,
    RingFull,
    HasQuery,
}

/// Keeps a copy of a sampled query, since its reply is built over it.
#[inline(always)]
pub fn begin(scratch: &mut Scratch, host: &Host) {
    let every = host.settings.tap_every.get() as u32;
    if every == 1 || every != 0 && maps::random().is_multiple_of(every) {
        tap_query(scratch, host);
    }
}

#[inline(always)]
pub fn end(scratch: &mut Scratch, host: &Host, has_reply: bool) {
    if scratch.tap.state != TapState::NotSampled {
        scratch.reply_len *= usize::from(has_reply);
        tap_reply(scratch, host);
    }
}

stage! {
    fn tap_query(scratch, _) -> () {
        if !maps::has_room(&TAP, RING_BYTES, WORDS * 8) {
            scratch.tap.state = TapState::RingFull;
            return;
        }
        scratch.tap.state = TapState::HasQuery;
        copy::<MAX_QUERY_LEN>(scratch, HEADER_WORDS, scratch.datagram.len);
    }
}

stage! {
    fn tap_reply(scratch, _) -> () {
        if scratch.tap.state == TapState::RingFull || !output(scratch) {
            maps::count_tap_lost(1 + u64::from(scratch.reply_len != 0));
        }
    }
}

#[inline(always)]
fn output(scratch: &mut Scratch) -> bool {
    let datagram = &scratch.datagram;
    let header: [u64; HEADER_WORDS] = bytemuck::cast(TapHeader {
        at: maps::now(),
        client: datagram.source,
        server: datagram.destination,
        client_port: datagram.source_port,
        server_port: datagram.destination_port,
        query_len: datagram.len as u16,
        reply_len: scratch.reply_len as u16,
    });
    for (index, word) in header.into_iter().enumerate() {
        scratch.tap.record[index] = opaque(word as usize) as u64;
    }
    let reply = HEADER_WORDS + scratch.datagram.len.div_ceil(8);
    copy::<{ MAX_UDP_LIMIT as usize }>(scratch, reply, scratch.reply_len);
    let last = opaque((reply + scratch.reply_len.div_ceil(8)).wrapping_sub(1)) % WORDS;
    // The daemon polls: waking it would cost each query an interrupt.
    TAP.output::<[u64]>(&scratch.tap.record[..=last], BPF_RB_NO_WAKEUP.into())
        .is_ok()
}

/// Copies `len` bytes of the message to the record, from its word `first` on.
#[inline(always)]
fn copy<const MOST: usize>(scratch: &mut Scratch, first: usize, len: usize) {
    for index in 0..MOST.div_ceil(8) {
        if opaque(index * 8) >= len {
            break;
        }
        scratch.tap.record[opaque(first + index) % WORDS] = scratch.message.get(index * 8);
    }
}
