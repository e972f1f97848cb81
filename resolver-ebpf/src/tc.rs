//! A socket buffer on the tc ingress hook.
//!
//! The program never writes to one directly, since the kernel would then copy every cloned buffer before
//! running it, bulk TCP included. The reply is put together in the scratch memory, and stored in one call.
#![expect(unsafe_code, reason = "the helpers take a raw context")]

use core::ffi::c_void;
use core::marker::PhantomData;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::{
    bpf_l4_csum_replace, bpf_redirect, bpf_redirect_peer, bpf_skb_change_tail, bpf_skb_change_type,
    bpf_skb_load_bytes, bpf_skb_pull_data, bpf_skb_store_bytes,
};
use aya_ebpf::programs::TcContext;
use resolver_common::counters::PassReason;
use resolver_common::settings::ReplyPath;

use crate::conntrack::{self, Tracking};
use crate::datagram::{MAX_QUERY_LEN, ReplyChecksum};
use crate::frame::{self, Bytes, Cursor, Frame, MAX_HEADERS_LEN, Unread, Window};
use crate::headers::{ethernet, udp};
use crate::link::Ingress;
use crate::scratch::{HEADER_ROOM, Message, Scratch};
use crate::verifier::{compiler_barrier, opaque};
use crate::{Verdict, reply};

pub struct TcFrame<const HAS_ETHERNET: bool>(pub TcContext);

// SAFETY: only the kernel makes a `TcContext`.
unsafe impl<const HAS_ETHERNET: bool> Frame for TcFrame<HAS_ETHERNET> {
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
    fn cursor(&self, offset: usize) -> Cursor<'_> {
        // SAFETY: the bytes stay in place while the frame is borrowed.
        unsafe { Cursor::between(self.0.data(), self.0.data_end(), offset) }
    }

    #[inline(always)]
    fn copy_out<const N: usize>(&self, offset: usize, to: &mut [u8; N]) -> bool {
        let (offset, to) = (offset as u32, to.as_mut_ptr().cast());
        // SAFETY: the context is the program's own, and `to` has that many bytes.
        unsafe { bpf_skb_load_bytes(self.context(), offset, to, N as u32) == 0 }
    }

    #[inline(always)]
    fn network_header(&self, bytes: &impl Bytes) -> Result<(usize, u16), Unread> {
        if !HAS_ETHERNET {
            return Ok((0, u16::from_be(self.fields().protocol as u16)));
        }
        let (offset, protocol) = frame::after_ethernet(bytes)?;
        // The kernel has moved the outer tag to the metadata, and puts it back on the reply.
        let has_at_most_one_tag = self.fields().vlan_present == 0
            || offset == ethernet::LEN && self.fields().vlan_proto == ethernet::VLAN.to_be().into();
        has_at_most_one_tag
            .then_some((offset, protocol))
            .ok_or(Unread::Foreign)
    }

    #[inline(always)]
    fn tracking(&self) -> Option<Tracking> {
        conntrack::of(self.skb())
    }

    #[inline(always)]
    fn make_readable(&mut self) -> bool {
        let is_merged = self.fields().gso_size != 0;
        let wanted = (self.fields().len as usize).min(MAX_HEADERS_LEN + MAX_QUERY_LEN);
        let is_readable = opaque(self.0.data_end() - self.0.data()) >= wanted;
        // SAFETY: the context is the program's own.
        !is_merged && (is_readable || unsafe { bpf_skb_pull_data(self.skb(), wanted as u32) } == 0)
    }

    #[inline(always)]
    fn write_reply(&mut self, scratch: &mut Scratch) -> Result<Verdict, PassReason> {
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
    fn send_back(&mut self, ingress: &Ingress) -> u32 {
        if ingress.reply_path == ReplyPath::ToPeer as u8 {
            // The peer does not classify the frame again, and on a bridge's port the query counted as
            // another host's.
            const PACKET_HOST: u32 = 0;
            // SAFETY: the context is the program's own, and the rest are numbers.
            return unsafe {
                bpf_skb_change_type(self.skb(), PACKET_HOST);
                bpf_redirect_peer(self.interface(), 0) as u32
            };
        }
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
        // SAFETY: the context is the program's own, and a helper changes it only through `&mut self`.
        unsafe { &*self.skb() }
    }

    #[inline(always)]
    fn copy_headers(&self, scratch: &mut Scratch) -> Option<()> {
        let len = scratch.datagram.headers_len();
        let copy = CopiedHeaders::before(&mut scratch.message, len);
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
    fn overwrite(&mut self, scratch: &mut Scratch) -> Option<()> {
        if scratch.reply_checksum == ReplyChecksum::Undecided {
            scratch.reply_checksum = self.decide_checksum(scratch.datagram.udp + udp::CHECKSUM)?;
        }
        compiler_barrier();
        let sum = match scratch.reply_checksum {
            ReplyChecksum::Complete => {
                let start = scratch.message.with_header_room() as usize + HEADER_ROOM;
                // SAFETY: the message's buffer is that long, and nothing is stored through the cursor.
                let message = unsafe { Cursor::between(start, start + Message::SPAN, 0) };
                Some(reply::sum_message(scratch, message, |_, _| ())?)
            }
            _ => None,
        };
        compiler_barrier();
        let headers = CopiedHeaders::before(&mut scratch.message, scratch.datagram.headers_len());
        reply::turn_headers_round::<Self>(&headers, &scratch.datagram, scratch.reply_len, sum)?;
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
    fn decide_checksum(&mut self, offset: usize) -> Option<ReplyChecksum> {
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
struct CopiedHeaders<'a>(*mut u8, PhantomData<&'a mut Message>);

impl<'a> CopiedHeaders<'a> {
    /// No header starts this far into a frame that is answered, or into the room.
    const SPAN: usize = 64;

    #[inline(always)]
    fn before(message: &'a mut Message, len: usize) -> Self {
        let start = opaque(HEADER_ROOM.wrapping_sub(len)) % Self::SPAN;
        Self(message.with_header_room().wrapping_add(start), PhantomData)
    }
}

impl Bytes for CopiedHeaders<'_> {
    #[inline(always)]
    fn window<const N: usize>(&self, offset: usize) -> Option<Window<'_, N>> {
        // SAFETY: both offsets are small, and the message's buffer is far longer.
        Some(unsafe { Window::at(self.0.add(opaque(offset) % Self::SPAN)) })
    }
}
