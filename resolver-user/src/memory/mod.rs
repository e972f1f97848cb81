//! Memory that the XDP program may be reading or writing, memory that can be given back to the system, and
//! the settings of the heap.
#![expect(unsafe_code, reason = "a mapping is raw memory")]

mod mapped_vec;

use std::{io, marker::PhantomData, ops::Deref, os::fd::BorrowedFd, sync::Arc};

use bytemuck::Zeroable;
use memmap2::{MmapMut, MmapOptions, MmapRaw};

pub use self::mapped_vec::MappedVec;

/// A slice of the layouts in `resolver_common`, which are made of `Shared` integers alone.
#[derive(Debug)]
pub struct Memory<T> {
    mapping: Arc<MmapRaw>,
    element: PhantomData<T>,
}

impl<T: Zeroable + Sync> Memory<T> {
    /// The first `len` values of a BPF array.
    pub fn map(array: BorrowedFd<'_>, len: usize) -> io::Result<Self> {
        use std::os::fd::AsRawFd;
        let mapping = MmapOptions::new()
            .len(len * size_of::<T>())
            .map_raw(array.as_raw_fd())?
            .into();
        Ok(Self {
            mapping,
            element: PhantomData,
        })
    }

    /// Zeroed anonymous memory that is not shared with any program.
    pub fn private(len: usize) -> io::Result<Self> {
        let mapping = Arc::new(MmapMut::map_anon(len * size_of::<T>())?.into());
        Ok(Self {
            mapping,
            element: PhantomData,
        })
    }
}

/// Another handle to the same memory.
impl<T> Clone for Memory<T> {
    fn clone(&self) -> Self {
        Self {
            mapping: self.mapping.clone(),
            element: PhantomData,
        }
    }
}

impl<T> Deref for Memory<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        let len = self.mapping.len() / size_of::<T>();
        // SAFETY: the mapping is aligned to a page, starts as zeroes and lives as long as `self`.
        // The program changes it only within `Shared` integers, for which any value is valid.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().cast(), len) }
    }
}

/// Sets glibc's allocator up for a daemon.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls only set parameters, under the allocator's own lock.
    unsafe {
        // Left to itself, it raises these up to 32 MiB, and then keeps what loading a list has needed.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
        // It merges all free blocks of its fast bins in one go, which after a flush takes milliseconds.
        libc::mallopt(libc::M_MXFAST, 0);
    }
}
