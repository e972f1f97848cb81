//! A socket buffer on the tc ingress hook.
//!
//! The program never writes to one directly, since the kernel would then copy every cloned buffer before
//! running it, bulk TCP included. The reply is put together in the scratch memory, and stored in one call.
#![expect(unsafe_code, reason = "the helpers take a raw context")]

use core::ffi::c_void;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::{
    bpf_l4_csum_replace, bpf_redirect, bpf_skb_change_tail, bpf_skb_pull_data, bpf_skb_store_bytes,
};
use aya_ebpf::programs::TcContext;
use resolver_common::checksum::Sum;
use resolver_common::counters::PassReason;

use crate::datagram::{MAX_QUERY_LEN, ReplyChecksum};
use crate::frame::{self, Bytes, Cursor, Frame, MAX_HEADERS_LEN, Window};
use crate::headers::{ethernet, udp};
use crate::scratch::{HEADER_ROOM, Message, Scratch};
use crate::verifier::{compiler_barrier, opaque};
use crate::{Verdict, reply};

pub struct TcFrame<const HAS_ETHERNET: bool>(pub TcContext);

impl<const HAS_ETHERNET: bool> Frame for TcFrame<HAS_ETHERNET> {
    const HAS_ETHERNET: bool = HAS_ETHERNET;
    const FINISHES_CHECKSUMS: bool = true;
    /// Also known as `TCX_NEXT`: the other programs and filters on the hook still run.
    const PASS: u32 = TC_ACT_UNSPEC as u32;
    const DROP: u32 = TC_ACT_SHOT as u32;

    #[inline(always)]
    fn context(&self) -> *mut c_void {
        self.0.as_ptr()
    }

    #[inline(always)]
    fn interface(&self) -> u32 {
        self.fields().ifindex
    }

    #[inline(always)]
    fn cursor(&self, offset: usize) -> Cursor {
        // SAFETY: the verifier rejects any use of a cursor or a window after a helper has changed the buffer.
        unsafe { Cursor::between(self.0.data(), self.0.data_end(), offset) }
    }

    #[inline(always)]
    fn network_header(&self) -> Option<(usize, u16)> {
        if !HAS_ETHERNET {
            return Some((0, u16::from_be(self.fields().protocol as u16)));
        }
        let (offset, protocol) = frame::after_ethernet(self)?;
        // The kernel has moved the outer tag to the metadata, and puts it back on the reply.
        let has_at_most_one_tag = self.fields().vlan_present == 0
            || offset == ethernet::LEN && self.fields().vlan_proto == ethernet::VLAN.to_be().into();
        has_at_most_one_tag.then_some((offset, protocol))
    }

    #[inline(always)]
    fn make_readable(&self) -> bool {
        let is_merged = self.fields().gso_size != 0;
        let wanted = (self.fields().len as usize).min(MAX_HEADERS_LEN + MAX_QUERY_LEN);
        let is_readable = opaque(self.0.data_end() - self.0.data()) >= wanted;
        // SAFETY: the context is the program's own.
        !is_merged && (is_readable || unsafe { bpf_skb_pull_data(self.skb(), wanted as u32) } == 0)
    }

    #[inline(always)]
    fn write_reply(&self, scratch: &mut Scratch) -> Result<Verdict, PassReason> {
        self.copy_headers(scratch)
            .ok_or(PassReason::UnusualPacket)?;
        compiler_barrier();
        let len = scratch.datagram.headers_len() + scratch.reply_len;
        // SAFETY: the context is the program's own.
        if unsafe { bpf_skb_change_tail(self.skb(), len as u32, 0) } != 0 {
            return Err(PassReason::NoRoom);
        }
        compiler_barrier();
        let written = self.overwrite(scratch);
        Ok(Verdict::after_writing(scratch, written))
    }

    #[inline(always)]
    fn send_back(&self) -> u32 {
        // SAFETY: the helper takes only numbers.
        unsafe { bpf_redirect(self.interface(), 0) as u32 }
    }
}

impl<const HAS_ETHERNET: bool> TcFrame<HAS_ETHERNET> {
    #[inline(always)]
    fn skb(&self) -> *mut __sk_buff {
        self.0.as_ptr().cast()
    }

    #[inline(always)]
    fn fields(&self) -> &__sk_buff {
        // SAFETY: the context is the program's own, and no reference is held across a helper.
        unsafe { &*self.skb() }
    }

    #[inline(always)]
    fn copy_headers(&self, scratch: &mut Scratch) -> Option<()> {
        let (len, copy) = (scratch.datagram.headers_len(), CopiedHeaders::of(scratch));
        let copy_word = |offset| {
            let word: u64 = self.window::<8>(offset)?.get(0);
            copy.window::<8>(offset).map(|window| window.set(0, word))
        };
        copy_word(len.wrapping_sub(8))?;
        for offset in (0..MAX_HEADERS_LEN).step_by(8) {
            if offset + 8 >= len {
                break;
            }
            copy_word(offset)?;
        }
        Some(())
    }

    #[inline(always)]
    fn overwrite(&self, scratch: &mut Scratch) -> Option<()> {
        if scratch.reply_checksum == ReplyChecksum::Undecided {
            scratch.reply_checksum = self.decide_checksum(scratch.datagram.udp + udp::CHECKSUM)?;
        }
        compiler_barrier();
        let sum = match scratch.reply_checksum {
            ReplyChecksum::Complete => {
                let start = scratch.message.with_header_room() as usize + HEADER_ROOM;
                // SAFETY: the message's buffer is that long, and nothing is stored through the cursor.
                let message = unsafe { Cursor::between(start, start + Message::SPAN, 0) };
                reply::sum_message(scratch, message, |_, _| ())?
            }
            _ => Sum::default(),
        };
        compiler_barrier();
        let headers = CopiedHeaders::of(scratch);
        reply::turn_headers_round::<Self>(&headers, scratch, sum)?;
        compiler_barrier();
        let len = scratch.datagram.headers_len() + scratch.reply_len;
        // This changes no reply's length, and shows the verifier that it is bounded and above zero.
        let len = opaque(len.wrapping_sub(1)) % Message::SPAN + 1;
        // SAFETY: the message follows the headers, within one buffer.
        let result = unsafe { bpf_skb_store_bytes(self.skb(), 0, headers.0.cast(), len as u32, 0) };
        (result == 0).then_some(())
    }

    /// Finds out whether the query's checksum, at `offset`, was left to offload. No helper tells, but
    /// this one leaves the field alone exactly if it was.
    #[inline(always)]
    fn decide_checksum(&self, offset: usize) -> Option<ReplyChecksum> {
        const FIELD_BYTES: u64 = 2;
        let before: u16 = self.window::<2>(offset)?.get(0);
        // SAFETY: the context is the program's own.
        unsafe { bpf_l4_csum_replace(self.skb(), offset as u32, 0, 1, FIELD_BYTES) };
        Some(if self.window::<2>(offset)?.get::<u16>(0) == before {
            ReplyChecksum::Unfinished
        } else {
            ReplyChecksum::Complete
        })
    }
}

/// The frame's headers, in the room that the scratch memory has in front of the message.
struct CopiedHeaders(*mut u8);

impl CopiedHeaders {
    /// No header starts this far into a frame that is answered, or into the room.
    const SPAN: usize = 64;

    #[inline(always)]
    fn of(scratch: &mut Scratch) -> Self {
        let start = opaque(HEADER_ROOM.wrapping_sub(scratch.datagram.headers_len())) % Self::SPAN;
        Self(scratch.message.with_header_room().wrapping_add(start))
    }
}

impl Bytes for CopiedHeaders {
    #[inline(always)]
    fn window<const N: usize>(&self, offset: usize) -> Option<Window<N>> {
        // SAFETY: both offsets are small, and the message's buffer is far longer.
        Some(unsafe { Window::at(self.0.add(opaque(offset) % Self::SPAN)) })
    }
}
