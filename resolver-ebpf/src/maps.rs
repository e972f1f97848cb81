//! The maps and constants that the daemon fills.
#![expect(
    unsafe_code,
    reason = "per-CPU values are raw pointers, and the loader finds constants by name"
)]

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::helpers::bpf_ktime_get_boot_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use resolver_common::census::Census;
use resolver_common::counters::Counters;
use resolver_common::index::Bucket;
use resolver_common::rate::Rates;
use resolver_common::record::Page;
use resolver_common::settings::{Geometry, Settings};
use resolver_common::signal::{RawSignal, Signal};
use resolver_common::time::Moment;
use resolver_common::waits::Waits;

use crate::scratch::Scratch;
use crate::verifier::opaque;

#[map]
pub static SETTINGS: Array<Settings> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The daemon sizes this map and the next.
#[map]
pub static INDEX: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static PAGES: Array<Page> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static CENSUS: Array<Census> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static WAITS: Array<Waits> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static RATES: Array<Rates> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// Holds 8,192 signals.
#[map]
static SIGNALS: RingBuf = RingBuf::with_byte_size(256 * 1024, 0);

#[map]
pub static SAMPLES: RingBuf = RingBuf::with_byte_size(resolver_common::sample::RING_BYTES, 0);

#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);

#[unsafe(no_mangle)]
static GEOMETRY: [u64; size_of::<Geometry>() / 8] = [0; _];

#[inline(always)]
pub fn geometry() -> &'static Geometry {
    // SAFETY: the loader puts a `Geometry` there. Going through `opaque` keeps the compiler from
    // using the zeroes above.
    unsafe { &*(opaque(GEOMETRY.as_ptr() as usize) as *const Geometry) }
}

/// To be called once for each frame.
#[inline(always)]
pub fn scratch() -> Option<&'static mut Scratch> {
    // SAFETY: the value is this CPU's own, and XDP runs one frame at a time on a CPU.
    SCRATCH
        .get_ptr_mut(0)
        .map(|scratch| unsafe { &mut *scratch })
}

#[inline(always)]
pub fn counters() -> Option<&'static mut Counters> {
    // SAFETY: as for `scratch`.
    COUNTERS
        .get_ptr_mut(0)
        .map(|counters| unsafe { &mut *counters })
}

#[inline(always)]
pub fn now() -> Moment {
    // SAFETY: the helper takes no arguments.
    Moment::from_nanos(unsafe { bpf_ktime_get_boot_ns() })
}

/// Returns whether the ring had room.
#[inline(always)]
pub fn signal(signal: Signal) -> bool {
    SIGNALS.output::<RawSignal>(signal.raw(), 0).is_ok()
}
