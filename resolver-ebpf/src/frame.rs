//! What the program needs of a hook, and access to a frame's bytes in the form that the verifier accepts.
#![expect(unsafe_code, reason = "a frame is a pair of raw pointers")]

use core::ffi::c_void;

use bytemuck::Pod;
use resolver_common::counters::PassReason;

use crate::Verdict;
use crate::headers::{ethernet, ipv6, udp};
use crate::scratch::Scratch;
use crate::verifier::{opaque, seldom};

/// Offsets wrap at this power of two, which bounds them for the verifier. No reply reaches it.
const SPAN: usize = 4096;

/// The longest headers of a reply: Ethernet, a tag, IPv6 and UDP.
pub const MAX_HEADERS_LEN: usize = ethernet::LEN + ethernet::TAG_LEN + ipv6::LEN + udp::LEN;

/// A packet's bytes, from its first header on.
pub trait Bytes {
    /// `N` bytes from `offset`, if there are that many.
    fn window<const N: usize>(&self, offset: usize) -> Option<Window<N>>;
}

impl<F: Frame> Bytes for F {
    #[inline(always)]
    fn window<const N: usize>(&self, offset: usize) -> Option<Window<N>> {
        self.cursor(offset).take()
    }
}

/// A frame as one hook presents it.
pub trait Frame: Sized {
    /// Without an Ethernet header, the frame starts with its IP header.
    const HAS_ETHERNET: bool;
    /// Whether the reply leaves through the kernel's usual transmit path, which finishes any checksum
    /// that was left to offload.
    const FINISHES_CHECKSUMS: bool;
    /// The hook's return codes.
    const PASS: u32;
    const DROP: u32;

    fn context(&self) -> *mut c_void;

    fn interface(&self) -> u32;

    /// The bytes from `offset` on.
    fn cursor(&self, offset: usize) -> Cursor;

    /// The offset of the IP header, and its EtherType.
    fn network_header(&self) -> Option<(usize, u16)>;

    /// Whether the frame is one datagram whose bytes can all be read. Invalidates all windows.
    fn make_readable(&self) -> bool;

    /// Replaces the query by the finished reply in `scratch`. On an error the frame is unchanged.
    fn write_reply(&self, scratch: &mut Scratch) -> Result<Verdict, PassReason>;

    /// Returns the code that sends the frame back out of its interface.
    fn send_back(&self) -> u32;
}

/// For [`Frame::network_header`]: skips the Ethernet header and at most one 802.1Q tag.
#[inline(always)]
pub fn after_ethernet(frame: &impl Bytes) -> Option<(usize, u16)> {
    let link = frame.window::<{ ethernet::LEN + ethernet::TAG_LEN }>(0)?;
    Some(match link.number(ethernet::TYPE) {
        ethernet::VLAN => (
            ethernet::LEN + ethernet::TAG_LEN,
            link.number(ethernet::TYPE + ethernet::TAG_LEN),
        ),
        protocol => (ethernet::LEN, protocol),
    })
}

/// Steps through a packet. Each step costs one comparison with the packet's end.
pub struct Cursor {
    next: usize,
    end: usize,
}

impl Cursor {
    /// # Safety
    ///
    /// The addresses from `start` up to `end` must be valid for as long as the cursor and its windows are used.
    #[inline(always)]
    pub unsafe fn between(start: usize, end: usize, offset: usize) -> Self {
        let next = opaque(start + opaque(offset) % SPAN);
        Self { next, end }
    }

    #[inline(always)]
    pub fn take<const N: usize>(&mut self) -> Option<Window<N>> {
        let start = self.next;
        self.next = opaque(start + N);
        if self.next > self.end {
            return seldom(None);
        }
        Some(Window(start as *mut u8))
    }

    /// Calls `visit` with each whole word of the next `len` bytes, and its offset among them.
    /// `len` is at most `MOST`.
    #[inline(always)]
    pub fn each_word<const MOST: usize>(
        mut self,
        len: usize,
        mut visit: impl FnMut(Window<8>, usize),
    ) -> Option<()> {
        // The loop's own work is more than a word's, so it takes four at a time.
        const BLOCK: usize = 32;
        let (blocks_len, mut offset) = (opaque(len - len % BLOCK), 0);
        while offset < MOST - MOST % BLOCK && opaque(offset) < blocks_len {
            let block = self.take::<BLOCK>()?;
            for word in [0, 8, 16, 24] {
                visit(Window(block.0.wrapping_add(word)), offset + word);
            }
            offset += BLOCK;
        }
        if len & 16 != 0 {
            let pair = self.take::<16>()?;
            visit(Window(pair.0), offset);
            visit(Window(pair.0.wrapping_add(8)), offset + 8);
            offset += 16;
        }
        if len & 8 != 0 {
            visit(self.take()?, offset);
        }
        Some(())
    }
}

/// `N` bytes that lie within the frame.
#[derive(Clone, Copy)]
pub struct Window<const N: usize>(*mut u8);

impl<const N: usize> Window<N> {
    /// # Safety
    ///
    /// `N` bytes from `start` must be valid for as long as the window is used.
    #[inline(always)]
    pub unsafe fn at(start: *mut u8) -> Self {
        Self(start)
    }

    #[inline(always)]
    pub fn get<T: Pod>(self, offset: usize) -> T {
        // SAFETY: whoever made the window vouched for its bytes.
        let bytes = unsafe { &*self.0.cast::<[u8; N]>() };
        bytemuck::pod_read_unaligned(&bytes[offset..offset + size_of::<T>()])
    }

    #[inline(always)]
    pub fn set<T: Pod>(self, offset: usize, value: T) {
        // SAFETY: as in `get`, and no other reference to the bytes outlives its call.
        let bytes = unsafe { &mut *self.0.cast::<[u8; N]>() };
        bytes[offset..offset + size_of::<T>()].copy_from_slice(bytemuck::bytes_of(&value));
    }

    #[inline(always)]
    pub fn number(self, offset: usize) -> u16 {
        u16::from_be(self.get(offset))
    }

    /// Exchanges the fields of type `T` at two offsets.
    #[inline(always)]
    pub fn swap<T: Pod>(self, one: usize, other: usize) {
        let (first, second): (T, T) = (self.get(one), self.get(other));
        self.set(one, second);
        self.set(other, first);
    }
}
