//! An integer in memory that the program and the daemon access concurrently.
#![expect(unsafe_code, reason = "`core` has no atomics of every width for BPF")]

use core::cell::UnsafeCell;

use bytemuck::Zeroable;

/// Each access is one instruction. In the daemon, stores are also seen in the order they were
/// made; the program orders its own loads where that matters.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

// SAFETY: the value is reached only through the atomic accesses below.
unsafe impl<T: Send> Sync for Shared<T> {}
// SAFETY: the layout is that of `T`.
unsafe impl<T: Zeroable> Zeroable for Shared<T> {}

macro_rules! accesses {
    ($($integer:ty: $atomic:ident),+) => {$(
        #[cfg(target_arch = "bpf")]
        impl Shared<$integer> {
            #[inline(always)]
            pub fn get(&self) -> $integer {
                // SAFETY: the cell is aligned, so this is a single load.
                unsafe { self.0.get().read_volatile() }
            }

            #[inline(always)]
            pub fn set(&self, value: $integer) {
                // SAFETY: the cell is aligned, so this is a single store.
                unsafe { self.0.get().write_volatile(value) }
            }
        }

        #[cfg(not(target_arch = "bpf"))]
        impl Shared<$integer> {
            #[inline]
            fn atomic(&self) -> &core::sync::atomic::$atomic {
                // SAFETY: the cell is aligned, and every access to it is atomic.
                unsafe { core::sync::atomic::$atomic::from_ptr(self.0.get()) }
            }

            #[inline]
            pub fn get(&self) -> $integer {
                self.atomic().load(core::sync::atomic::Ordering::Acquire)
            }

            #[inline]
            pub fn set(&self, value: $integer) {
                self.atomic().store(value, core::sync::atomic::Ordering::Release);
            }
        }
    )+};
}

accesses!(u8: AtomicU8, u16: AtomicU16, u32: AtomicU32, u64: AtomicU64);

#[cfg(target_arch = "bpf")]
impl Shared<u64> {
    /// Stores `new` if the value is still `seen`, and says whether it was. A full barrier.
    #[inline(always)]
    pub fn replace(&self, seen: u64, new: u64) -> bool {
        let found: u64;
        // SAFETY: the instruction touches only this cell, and does so atomically.
        unsafe {
            core::arch::asm!(
                "r0 = cmpxchg_64({cell} + 0, r0, {new})",
                cell = in(reg) self.0.get(),
                new = in(reg) new,
                inout("r0") seen => found,
                options(nostack),
            );
        }
        found == seen
    }

    /// Cheaper than [`add`](Self::add), and loses counts if there is a second writer.
    #[inline(always)]
    pub fn count(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline(always)]
    pub fn add(&self, amount: u64) {
        // SAFETY: as in `replace`.
        unsafe {
            core::arch::asm!(
                "lock *(u64 *)({cell} + 0) += {amount}",
                cell = in(reg) self.0.get(),
                amount = in(reg) amount,
                options(nostack),
            );
        }
    }
}

#[cfg(not(target_arch = "bpf"))]
impl Shared<u64> {
    /// Stores `new` if the value is still `seen`, and says whether it was.
    pub fn replace(&self, seen: u64, new: u64) -> bool {
        use core::sync::atomic::Ordering::{AcqRel, Acquire};
        self.atomic()
            .compare_exchange(seen, new, AcqRel, Acquire)
            .is_ok()
    }

    pub fn add(&self, amount: u64) {
        self.atomic()
            .fetch_add(amount, core::sync::atomic::Ordering::AcqRel);
    }
}
