//! A vector outside the heap.

use std::{
    alloc::{Layout, handle_alloc_error},
    marker::PhantomData,
    ops::{Deref, DerefMut},
};

use bytemuck::Pod;
use memmap2::{Advice, MmapMut, RemapOptions, UncheckedAdvice};

/// The most that one call gives back, which takes about a tenth of a millisecond.
const RELEASE_STEP: usize = 1 << 20;

fn page_size() -> usize {
    // SAFETY: it only reads a constant of the process.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// A vector in a mapping of its own. It grows without a copy, and only the pages up to its length stay
/// resident. A vector on the heap leaves holes as it grows, and what it frees seldom reaches the system.
#[derive(Debug)]
pub struct MappedVec<T> {
    /// `None` until there is an element.
    mapping: Option<MmapMut>,
    len: usize,
    /// The bytes from the start that may be resident.
    touched: usize,
    element: PhantomData<T>,
}

impl<T> Default for MappedVec<T> {
    fn default() -> Self {
        Self {
            mapping: None,
            len: 0,
            touched: 0,
            element: PhantomData,
        }
    }
}

impl<T: Pod> MappedVec<T> {
    /// Adds `count` elements for the caller to fill. Until then they are zeroes, or earlier elements.
    pub fn grow(&mut self, count: usize) -> &mut [T] {
        let start = self.len;
        let bytes = (start + count) * size_of::<T>();
        if bytes > self.mapping.as_ref().map_or(0, |mapping| mapping.len()) {
            self.map(bytes.next_power_of_two().max(page_size()));
        }
        (self.len, self.touched) = (start + count, self.touched.max(bytes));
        &mut self[start..]
    }

    /// Ends the process if the system has no memory, as any allocation does.
    fn map(&mut self, bytes: usize) {
        let mapped = match &mut self.mapping {
            // SAFETY: the mapping is anonymous, so all of its new length can be used.
            Some(mapping) => unsafe { mapping.remap(bytes, RemapOptions::new().may_move(true)) },
            None => MmapMut::map_anon(bytes).map(|mapping| {
                // A huge page is resident as a whole. A kernel without them refuses the advice.
                _ = mapping.advise(Advice::NoHugePage);
                self.mapping = Some(mapping);
            }),
        };
        if mapped.is_err() {
            handle_alloc_error(Layout::array::<u8>(bytes).unwrap_or(Layout::new::<T>()));
        }
    }

    pub fn push(&mut self, element: T) {
        self.grow(1)[0] = element;
    }

    /// The memory stays resident until it is [released](Self::release).
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Gives some of the pages past the end back to the system. Returns whether any are left to give.
    pub fn release(&mut self) -> bool {
        let (used, page) = (self.len * size_of::<T>(), page_size());
        // One spare page stays, or a length that wavers would cost a system call each time.
        let kept = (used + page).next_multiple_of(page);
        let Some(mapping) = self.mapping.as_ref().filter(|_| self.touched > kept) else {
            return false;
        };
        let end = self.touched.next_multiple_of(page);
        let start = kept.max(end.saturating_sub(RELEASE_STEP));
        // SAFETY: the range is past the last element, and nothing borrows it. If the advice is refused,
        // the pages merely stay.
        _ = unsafe {
            mapping.unchecked_advise_range(UncheckedAdvice::DontNeed, start, end - start)
        };
        self.touched = start;
        start > kept
    }

    #[cfg(test)]
    pub fn resident_bytes(&self) -> usize {
        self.touched
    }
}

impl<T: Pod> Deref for MappedVec<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match &self.mapping {
            Some(mapping) => bytemuck::cast_slice(&mapping[..self.len * size_of::<T>()]),
            None => &[],
        }
    }
}

impl<T: Pod> DerefMut for MappedVec<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        match &mut self.mapping {
            Some(mapping) => bytemuck::cast_slice_mut(&mut mapping[..self.len * size_of::<T>()]),
            None => &mut [],
        }
    }
}
