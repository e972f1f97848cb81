//! What the program needs of a hook, and access to a frame's bytes in the form that the verifier accepts.
#![expect(unsafe_code, reason = "a frame is a pair of raw pointers")]

use core::cell::Cell;
use core::ffi::c_void;
use core::marker::PhantomData;

use bytemuck::Pod;
use resolver_common::counters::PassReason;

use crate::Verdict;
use crate::conntrack::Tracking;
use crate::headers::{ethernet, ipv6, udp};
use crate::link::Ingress;
use crate::scratch::Scratch;
use crate::verifier::{opaque, seldom};

/// Offsets wrap at this power of two, which bounds them for the verifier. No reply reaches it.
const SPAN: usize = 4096;

/// The longest headers of a reply: Ethernet, a tag, IPv6 and UDP.
pub const MAX_HEADERS_LEN: usize = ethernet::LEN + ethernet::TAG_LEN + ipv6::LEN + udp::LEN;

/// A packet's bytes, from its first header on.
pub trait Bytes {
    /// `N` bytes from `offset`, if there are that many.
    fn window<const N: usize>(&self, offset: usize) -> Option<Window<'_, N>>;
}

impl<F: Frame> Bytes for F {
    #[inline(always)]
    fn window<const N: usize>(&self, offset: usize) -> Option<Window<'_, N>> {
        self.cursor(offset).take()
    }
}

/// A frame as one hook presents it. Whatever may move its bytes takes `&mut self`, which ends all cursors
/// and windows.
///
/// # Safety
///
/// [`context`](Self::context) must return the context that the program was called with.
pub unsafe trait Frame: Sized {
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

    /// The bytes of its first buffer, from `offset` on.
    fn cursor(&self, offset: usize) -> Cursor<'_>;

    /// Copies bytes from any of its buffers. Returns whether there are that many.
    fn copy_out<const N: usize>(&self, offset: usize, to: &mut [u8; N]) -> bool;

    /// The offset of the IP header, and its EtherType. `bytes` are the frame's.
    fn network_header(&self, bytes: &impl Bytes) -> Result<(usize, u16), Unread>;

    /// `None` if the hook cannot tell.
    fn tracking(&self) -> Option<Tracking>;

    /// Whether the frame is one datagram whose bytes can all be read.
    fn make_readable(&mut self) -> bool;

    /// Replaces the query by the finished reply in `scratch`. On an error the frame is unchanged.
    fn write_reply(&mut self, scratch: &mut Scratch) -> Result<Verdict, PassReason>;

    /// Returns the code that sends the frame back out of its interface.
    fn send_back(&mut self, ingress: &Ingress) -> u32;
}

/// Why a frame's headers were not read to the end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unread {
    /// They show that it is not for the program.
    Foreign,
    /// They go on past the bytes that could be read.
    CutOff,
}

/// A frame whose headers may lie in several buffers. Each window is a copy, which the next one overwrites.
pub struct Scattered<'a, F> {
    frame: &'a F,
    copy: Cell<[u64; ipv6::LEN / 8]>,
}

impl<'a, F> Scattered<'a, F> {
    #[inline(always)]
    pub fn new(frame: &'a F) -> Self {
        let copy = Cell::new([0; _]);
        Self { frame, copy }
    }
}

impl<F: Frame> Bytes for Scattered<'_, F> {
    #[inline(always)]
    fn window<const N: usize>(&self, offset: usize) -> Option<Window<'_, N>> {
        const { assert!(N <= ipv6::LEN) };
        let start = self.copy.as_ptr().cast::<u8>();
        // SAFETY: the cell has that many bytes, and a window holds no reference to them between its calls.
        let is_copied = self
            .frame
            .copy_out::<N>(offset, unsafe { &mut *start.cast() });
        is_copied.then_some(Window(start, PhantomData))
    }
}

/// For [`Frame::network_header`]: skips the Ethernet header and at most one 802.1Q tag.
#[inline(always)]
pub fn after_ethernet(frame: &impl Bytes) -> Result<(usize, u16), Unread> {
    let link = frame.window::<{ ethernet::LEN + ethernet::TAG_LEN }>(0);
    let link = link.ok_or(Unread::CutOff)?;
    Ok(match link.number(ethernet::TYPE) {
        ethernet::VLAN => (
            ethernet::LEN + ethernet::TAG_LEN,
            link.number(ethernet::TYPE + ethernet::TAG_LEN),
        ),
        protocol => (ethernet::LEN, protocol),
    })
}

/// Steps through a packet. Each step costs one comparison with the packet's end.
pub struct Cursor<'a> {
    next: usize,
    end: usize,
    bytes: PhantomData<&'a [Cell<u8>]>,
}

impl<'a> Cursor<'a> {
    /// # Safety
    ///
    /// The addresses from `start` up to `end` must be valid for `'a`.
    #[inline(always)]
    pub unsafe fn between(start: usize, end: usize, offset: usize) -> Self {
        let next = opaque(start + opaque(offset) % SPAN);
        Self {
            next,
            end,
            bytes: PhantomData,
        }
    }

    #[inline(always)]
    pub fn take<const N: usize>(&mut self) -> Option<Window<'a, N>> {
        let start = self.next;
        self.next = opaque(start + N);
        if self.next > self.end {
            return seldom(None);
        }
        Some(Window(start as *mut u8, PhantomData))
    }

    /// Calls `visit` with each whole word of the next `len` bytes, and its offset among them.
    /// `len` is at most `MOST`.
    #[inline(always)]
    pub fn each_word<const MOST: usize>(
        mut self,
        len: usize,
        mut visit: impl FnMut(Window<'a, 8>, usize),
    ) -> Option<()> {
        // The loop's own work is more than a word's, so it takes four at a time.
        const BLOCK: usize = 32;
        let (blocks_len, mut offset) = (opaque(len - len % BLOCK), 0);
        while offset < MOST - MOST % BLOCK && opaque(offset) < blocks_len {
            let block = self.take::<BLOCK>()?;
            for word in [0, 8, 16, 24] {
                visit(
                    Window(block.0.wrapping_add(word), PhantomData),
                    offset + word,
                );
            }
            offset += BLOCK;
        }
        if len & 16 != 0 {
            let pair = self.take::<16>()?;
            visit(Window(pair.0, PhantomData), offset);
            visit(Window(pair.0.wrapping_add(8), PhantomData), offset + 8);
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
pub struct Window<'a, const N: usize>(*mut u8, PhantomData<&'a [Cell<u8>; N]>);

impl<const N: usize> Window<'_, N> {
    /// # Safety
    ///
    /// `N` bytes from `start` must be valid for the window's lifetime.
    #[inline(always)]
    pub unsafe fn at(start: *mut u8) -> Self {
        Self(start, PhantomData)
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
