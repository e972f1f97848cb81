//! Asks the CPU for cache lines ahead of their use.
//!
//! A shard's lines are often in another core's cache, and fetching one from there can take as long as
//! a whole hit. So can fetching an entry from main memory.
#![expect(unsafe_code, reason = "stable Rust has no prefetch for writing")]

use parking_lot::Mutex;

const LINE_BYTES: usize = 64;

fn preload_line_for_writing(address: *const u8) {
    // SAFETY: a prefetch changes no memory, and ignores a bad address.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("prfm pstl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
}

pub fn preload_lock<T>(mutex: &Mutex<T>) {
    // SAFETY: only the raw lock's address is used.
    preload_line_for_writing(std::ptr::from_ref(unsafe { mutex.raw() }).cast());
}

/// Fetches all of `value`'s lines at once, where the code would wait for one after the other.
pub fn preload_for_writing<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    for offset in (0..size_of::<T>()).step_by(LINE_BYTES) {
        preload_line_for_writing(start.wrapping_add(offset));
    }
}

/// Fetches the lines of `value`'s first and last bytes, for reading.
pub fn preload<T: ?Sized>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    for address in [
        start,
        start.wrapping_add(size_of_val(value).saturating_sub(1)),
    ] {
        // SAFETY: as in `preload_line_for_writing`.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            std::arch::asm!("prefetcht0 [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
            #[cfg(target_arch = "aarch64")]
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
        }
    }
}

/// A look-up follows pointers, so it is preloaded in steps, with other work between them.
#[derive(Debug, Clone, Copy)]
pub enum Preload {
    /// What says where the answer is.
    Pointer,
    Answer,
}
