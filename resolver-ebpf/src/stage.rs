//! Stages: functions that the verifier checks once each, by themselves.
//!
//! The verifier explores every combination of branches in ordinary code, so its work multiplies with
//! each consecutive loop. It checks a *global* function once, in isolation, and assumes nothing about
//! the effects of a call. So the work for stages adds up instead of multiplying.
//!
//! A call costs about 12 ns where the kernel guards returns against speculation, so a hit makes few.
//! Put new work in a stage of its own, and call it only for the queries that need it.
//!
//! A stage does not see the frame. Passing a context to a global function needs the kernel's own
//! type information, which not every kernel has.
#![expect(
    unsafe_code,
    reason = "a global function takes only integers and raw pointers"
)]

use core::arch::asm;
use core::mem::transmute_copy;

use resolver_common::counters::PassReason;
use resolver_common::rate::Admission;
use resolver_common::settings::Settings;

use crate::filter::Ruling;
use crate::host::Host;
use crate::scratch::Scratch;
use crate::verifier::opaque;

/// The verifier wants only the size of what an argument points to.
pub type RawScratch = *mut [u64; size_of::<Scratch>() / 8];
pub type RawSettings = *const [u64; size_of::<Settings>() / 8];
type Function = unsafe extern "C" fn(RawScratch, RawSettings, u64) -> u32;

/// Defines `fn NAME(&mut Scratch, &Host)` as a stage. Each name must be unique in the program, and
/// shows in the verifier's log.
macro_rules! stage {
    ($(#[$doc:meta])* $visibility:vis fn $name:ident($scratch:pat, $host:pat) -> $result:ty $body:block) => {
        $(#[$doc])*
        #[inline(always)]
        $visibility fn $name(scratch: &mut $crate::scratch::Scratch, host: &$crate::host::Host) -> $result {
            #[inline(always)]
            fn body($scratch: &mut $crate::scratch::Scratch, $host: &$crate::host::Host) -> $result $body

            #[expect(unsafe_code, reason = "only an exported function is global")]
            #[unsafe(no_mangle)]
            #[inline(never)]
            unsafe extern "C" fn $name(
                scratch: $crate::stage::RawScratch,
                settings: $crate::stage::RawSettings,
                generation: u64,
            ) -> u32 {
                // SAFETY: its only caller is `call`, below.
                unsafe { $crate::stage::enter(scratch, settings, generation, body) }
            }

            #[expect(unsafe_code, reason = "a global function returns only an integer")]
            // SAFETY: the function hands its arguments to `enter`, with a body that returns this type.
            let result = unsafe { $crate::stage::call($name, scratch, host) };
            result
        }
    };
}
pub(crate) use stage;

/// What a stage can return.
pub trait Returned {
    fn pack(self) -> u32;

    /// # Safety
    ///
    /// `bits` must come from this type's [`pack`](Self::pack).
    unsafe fn unpack(bits: u32) -> Self;
}

impl Returned for () {
    #[inline(always)]
    fn pack(self) -> u32 {
        0
    }

    #[inline(always)]
    unsafe fn unpack(_: u32) {}
}

macro_rules! one_byte {
    ($($type:ty),+) => {$(
        const _: () = assert!(size_of::<$type>() == 1);

        impl Returned for $type {
            #[inline(always)]
            fn pack(self) -> u32 {
                // SAFETY: the type is one byte, all of it its discriminant.
                unsafe { transmute_copy::<Self, u8>(&self) }.into()
            }

            #[inline(always)]
            unsafe fn unpack(bits: u32) -> Self {
                // SAFETY: the byte is that of a value of this type.
                unsafe { transmute_copy(&(bits as u8)) }
            }
        }
    )+};
}

one_byte!(Result<(), PassReason>, Admission, Ruling);

/// # Safety
///
/// `function` must do nothing but hand its arguments to [`enter`], with the same `R`.
#[inline(always)]
pub unsafe fn call<R: Returned>(function: Function, scratch: &mut Scratch, host: &Host) -> R {
    let settings = core::ptr::from_ref(host.settings).cast();
    let scratch = core::ptr::from_mut(scratch).cast();
    // SAFETY: these are the arguments that `enter` needs, and it returns a packed `R`.
    unsafe { R::unpack(opaque(function(scratch, settings, host.generation) as usize) as u32) }
}

/// # Safety
///
/// The pointers must come from [`call`].
#[inline(always)]
pub unsafe fn enter<R: Returned>(
    scratch: RawScratch,
    settings: RawSettings,
    generation: u64,
    body: impl FnOnce(&mut Scratch, &Host) -> R,
) -> u32 {
    // The compiler would omit an argument that the stage does not use, but the verifier requires them all.
    // SAFETY: the jump does nothing.
    unsafe {
        asm!(
            "goto +0 /* {0} {1} {2} */",
            in(reg) scratch,
            in(reg) settings,
            in(reg) generation,
            options(nostack, preserves_flags),
        );
    }
    // SAFETY: `call` made both pointers from references. Only the verifier thinks they may be null.
    match unsafe {
        (
            scratch.cast::<Scratch>().as_mut(),
            settings.cast::<Settings>().as_ref(),
        )
    } {
        (Some(scratch), Some(settings)) => body(
            scratch,
            &Host {
                settings,
                generation,
            },
        )
        .pack(),
        _ => 0,
    }
}
