//! Access to the frame's bytes, in the form that the verifier accepts.
#![expect(unsafe_code, reason = "the frame is a pair of raw pointers")]

use aya_ebpf::helpers::bpf_xdp_adjust_tail;
use aya_ebpf::programs::XdpContext;
use bytemuck::Pod;

use crate::verifier::opaque;

/// Offsets wrap at this power of two, which bounds them for the verifier. No reply reaches it.
const SPAN: usize = 4096;

pub struct Frame<'a>(&'a XdpContext);

impl<'a> Frame<'a> {
    #[inline(always)]
    pub fn new(context: &'a XdpContext) -> Self {
        Self(context)
    }

    #[inline(always)]
    pub fn interface(&self) -> u32 {
        self.0.ingress_ifindex() as u32
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        opaque(self.0.data_end() - self.0.data())
    }

    /// `N` bytes from `offset`, if the frame has them.
    #[inline(always)]
    pub fn window<const N: usize>(&self, offset: usize) -> Option<Window<N>> {
        let start = opaque(self.0.data() + opaque(offset) % SPAN);
        (opaque(start + N) <= self.0.data_end()).then_some(Window(start as *mut u8))
    }

    /// Makes the frame `len` bytes long. When that fails, the frame is unchanged.
    #[inline(always)]
    pub fn resize(&self, len: usize) -> bool {
        let growth = len.wrapping_sub(self.len()) as i32;
        // SAFETY: the context is the program's own. The verifier rejects any later use of a window
        // from before the call.
        unsafe { bpf_xdp_adjust_tail(self.0.ctx, growth) == 0 }
    }
}

/// `N` bytes that lie within the frame.
#[derive(Clone, Copy)]
pub struct Window<const N: usize>(*mut u8);

impl<const N: usize> Window<N> {
    #[inline(always)]
    pub fn get<T: Pod>(self, offset: usize) -> T {
        // SAFETY: `Frame::window` checked that the bytes exist.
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
