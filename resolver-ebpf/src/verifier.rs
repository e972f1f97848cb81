//! Barriers that keep the compiler's output provable, and cheap to prove. Each is a jump
//! to the next instruction, which the kernel removes. Empty assembly would give two source lines
//! one address, and the kernel refuses such debug information.
#![expect(unsafe_code, reason = "inline assembly")]

use core::arch::asm;

/// Makes the compiler forget what it knows of memory, so that it loads values again.
///
/// The verifier explores each exit from a loop separately for as long as their register states differ.
/// It knows nothing about a value loaded from a map, so the states can merge again here. Linux 6.1
/// often keeps them apart anyway: only a [`stage`](crate::stage) bounds its work.
#[inline(always)]
pub fn compiler_barrier() {
    // SAFETY: the jump does nothing.
    unsafe { asm!("goto +0", options(nostack, preserves_flags)) }
}

/// Hides a value's range from the compiler, which would otherwise remove a mask or a check that
/// it can prove needless and the verifier cannot.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the jump does nothing.
    unsafe { asm!("goto +0 /* {0} */", inout(reg) value, options(nomem, nostack, preserves_flags)) }
    value
}

/// Marks a branch that a plain hit does not take. The jump keeps the branch from being empty: the compiler
/// would then prepare `value` ahead of the test, on every query.
#[inline(always)]
pub fn seldom<T>(value: T) -> T {
    core::hint::cold_path();
    // SAFETY: the jump does nothing.
    unsafe { asm!("goto +0", options(nomem, nostack, preserves_flags)) }
    value
}

/// Keeps the loads before it ahead of the loads after it.
#[inline(always)]
pub fn order_loads() {
    compiler_barrier();
    // x86 never reorders loads.
    #[cfg(not(bpf_target_arch = "x86_64"))]
    resolver_common::shared::Shared::<u64>::default().replace(0, 1);
}
