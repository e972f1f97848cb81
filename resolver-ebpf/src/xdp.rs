//! A frame on the XDP hook. The reply is written in place.
#![expect(unsafe_code, reason = "the helpers take a raw context")]

use core::ffi::c_void;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::helpers::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
};
use aya_ebpf::programs::XdpContext;
use resolver_common::counters::PassReason;

use crate::conntrack::Tracking;
use crate::datagram::ReplyChecksum;
use crate::frame::{self, Bytes, Cursor, Frame, MAX_HEADERS_LEN, Unread};
use crate::link::Ingress;
use crate::scratch::Scratch;
use crate::verifier::{compiler_barrier, opaque, seldom};
use crate::{Verdict, reply};

/// How much of the 256 bytes of headroom a reply may use. The kernel keeps 40 of them, and virtio needs
/// 20 more to send the frame.
const HEADROOM: usize = 192;

/// `MULTI_BUFFER` says whether the entry point accepts frames of several buffers.
pub struct XdpFrame<const MULTI_BUFFER: bool>(pub XdpContext);

// SAFETY: only the kernel makes an `XdpContext`.
unsafe impl<const MULTI_BUFFER: bool> Frame for XdpFrame<MULTI_BUFFER> {
    const HAS_ETHERNET: bool = true;
    const FINISHES_CHECKSUMS: bool = false;
    const PASS: u32 = XDP_PASS;
    const DROP: u32 = XDP_DROP;

    #[inline(always)]
    fn context(&self) -> *mut c_void {
        self.0.ctx.cast()
    }

    #[inline(always)]
    fn interface(&self) -> u32 {
        self.0.ingress_ifindex() as u32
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
        MULTI_BUFFER && unsafe { bpf_xdp_load_bytes(self.0.ctx, offset, to, N as u32) } == 0
    }

    #[inline(always)]
    fn network_header(&self, bytes: &impl Bytes) -> Result<(usize, u16), Unread> {
        frame::after_ethernet(bytes)
    }

    #[inline(always)]
    fn tracking(&self) -> Option<Tracking> {
        None
    }

    #[inline(always)]
    fn make_readable(&mut self) -> bool {
        // SAFETY: the context is the program's own.
        !MULTI_BUFFER || unsafe { bpf_xdp_get_buff_len(self.0.ctx) } == self.len() as u64
    }

    #[inline(always)]
    fn write_reply(&mut self, scratch: &mut Scratch) -> Result<Verdict, PassReason> {
        let headers_len = scratch.datagram.headers_len();
        // Checksum offload expects the UDP header at the offset that it had in the query.
        let may_move_headers = scratch.reply_checksum == ReplyChecksum::Complete;
        if !self.resize(
            headers_len + scratch.reply_len,
            headers_len,
            may_move_headers,
        ) {
            return seldom(Err(PassReason::NoRoom));
        }
        compiler_barrier();
        Ok(Verdict::after_writing(scratch, self.overwrite(scratch)))
    }

    #[inline(always)]
    fn send_back(&mut self, _: &Ingress) -> u32 {
        XDP_TX
    }
}

impl<const MULTI_BUFFER: bool> XdpFrame<MULTI_BUFFER> {
    #[inline(always)]
    fn len(&self) -> usize {
        opaque(self.0.data_end() - self.0.data())
    }

    #[inline(always)]
    fn overwrite(&self, scratch: &Scratch) -> Option<()> {
        let start = scratch.datagram.headers_len();
        // The last eight bytes cover those after the last whole word.
        let last = scratch.reply_len.wrapping_sub(8);
        self.window::<8>(start.wrapping_add(last))?
            .set(0, scratch.message.get::<u64>(last));
        let to = self.cursor(start);
        let sum = reply::sum_message(scratch, to, |window, word| window.set(0, word))?;
        compiler_barrier();
        let sum = (scratch.reply_checksum != ReplyChecksum::Unfinished).then_some(sum);
        reply::turn_headers_round::<Self>(self, &scratch.datagram, scratch.reply_len, sum)
    }

    /// Makes the frame `len` bytes long, and keeps its first `headers_len`. When that fails, the
    /// frame is unchanged.
    #[inline(always)]
    fn resize(&mut self, len: usize, headers_len: usize, may_move_headers: bool) -> bool {
        if self.move_end_to(len) {
            return true;
        }
        // A veth or generic XDP sizes the buffer to the query and leaves no tailroom, so use the headroom.
        if !may_move_headers || !self.move_start(-(HEADROOM as i32)) {
            return false;
        }
        let is_resized = self.copy_to_start(headers_len).is_some() && self.move_end_to(len);
        if !is_resized {
            self.move_start(HEADROOM as i32);
        }
        is_resized
    }

    /// Moves the headers to the frame's new start. A DNS header follows them, so copying whole words is safe.
    #[inline(always)]
    fn copy_to_start(&self, len: usize) -> Option<()> {
        for offset in (0..MAX_HEADERS_LEN).step_by(8) {
            if offset >= len {
                break;
            }
            let word: u64 = self.window::<8>(HEADROOM + offset)?.get(0);
            self.window::<8>(offset)?.set(0, word);
        }
        Some(())
    }

    #[inline(always)]
    fn move_start(&mut self, by: i32) -> bool {
        // SAFETY: the context is the program's own, and no window into it is left.
        unsafe { bpf_xdp_adjust_head(self.0.ctx, by) == 0 }
    }

    #[inline(always)]
    fn move_end_to(&mut self, len: usize) -> bool {
        let growth = len.wrapping_sub(self.len()) as i32;
        // SAFETY: as in `move_start`.
        unsafe { bpf_xdp_adjust_tail(self.0.ctx, growth) == 0 }
    }
}
