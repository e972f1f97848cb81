//! The maps and constants that the daemon fills.
#![expect(
    unsafe_code,
    reason = "per-CPU values are raw pointers, and the loader finds constants by name"
)]

use core::ops::{Deref, DerefMut};

use aya_ebpf::bindings::{BPF_F_INNER_MAP, BPF_F_MMAPABLE, BPF_RB_AVAIL_DATA};
use aya_ebpf::btf_maps;
use aya_ebpf::helpers::{bpf_get_prandom_u32, bpf_ktime_get_boot_ns};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use resolver_common::counters::{MorePassed, PassReason, PinnedCounters, SLOTS};
use resolver_common::filter::{ListIndex, MAX_LISTS};
use resolver_common::index::Bucket;
use resolver_common::key_filter::CachedKeyFilter;
use resolver_common::rate::Rates;
use resolver_common::record::{PAGE_WORDS, Page};
use resolver_common::settings::{Geometry, Settings};
use resolver_common::shared::Shared;
use resolver_common::signal::{RawSignal, Signal};
use resolver_common::time::Moment;
use resolver_common::waits::Waits;

use crate::scratch::Scratch;
use crate::verifier::{compiler_barrier, opaque, seldom};

#[map]
pub static SETTINGS: Array<Settings> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The daemon sizes this map and the next.
#[map]
pub static INDEX: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static PAGES: Array<Page> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static KEY_FILTER: Array<CachedKeyFilter> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static WAITS: Array<Waits> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static RATES: Array<Rates> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// A rule table. Each has its own size.
pub type RulePages =
    btf_maps::Array<[u64; PAGE_WORDS], 1, { (BPF_F_MMAPABLE | BPF_F_INNER_MAP) as usize }>;

/// Holds the rule table in force, which the daemon replaces in one step.
#[btf_map]
static RULES: btf_maps::ArrayOfMaps<RulePages, 1> = btf_maps::ArrayOfMaps::new();

/// The queries that each list has blocked.
#[map]
static BLOCKED: PerCpuArray<[Shared<u64>; MAX_LISTS]> = PerCpuArray::with_max_entries(1, 0);

/// Holds 8,192 signals.
const SIGNAL_RING_BYTES: u32 = 256 * 1024;

#[map]
static SIGNALS: RingBuf = RingBuf::with_byte_size(SIGNAL_RING_BYTES, 0);

#[map]
pub static TAP: RingBuf = RingBuf::with_byte_size(resolver_common::tap::RING_BYTES, 0);

/// The dnstap messages that found their ring full.
#[map]
static TAP_LOST: PerCpuArray<Shared<u64>> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub static SAMPLES: RingBuf = RingBuf::with_byte_size(resolver_common::sample::RING_BYTES, 0);

#[map]
pub static FOLLOWED: RingBuf = RingBuf::with_byte_size(resolver_common::follow::RING_BYTES, 0);

#[map]
static COUNTERS: PerCpuArray<PinnedCounters> = PerCpuArray::with_max_entries(1, 0);

#[map]
static MORE_PASSED: PerCpuArray<MorePassed> = PerCpuArray::with_max_entries(1, 0);

#[map]
static SCRATCH: PerCpuArray<Guarded> = PerCpuArray::with_max_entries(1, 0);

#[unsafe(no_mangle)]
static GEOMETRY: [u64; size_of::<Geometry>() / 8] = [0; _];

#[inline(always)]
pub fn geometry() -> &'static Geometry {
    // SAFETY: the loader puts a `Geometry` there. Going through `opaque` keeps the compiler from
    // using the zeroes above.
    unsafe { &*(opaque(GEOMETRY.as_ptr() as usize) as *const Geometry) }
}

#[repr(C)]
struct Guarded {
    /// First, so that the guard and the scratch memory need only one register.
    scratch: Scratch,
    /// One while a frame is using the scratch memory.
    in_use: Shared<u64>,
}

/// Exclusive use of this CPU's scratch memory, until it is dropped.
pub struct ScratchGuard(*mut Guarded);

/// On `PREEMPT_RT` from Linux 6.18, one frame can preempt another on the same CPU. The second cannot
/// wait for the first, so it gets `None` and is counted as [`PassReason::Busy`].
#[inline(always)]
pub fn claim_scratch() -> Option<ScratchGuard> {
    let guarded = SCRATCH.get_ptr_mut(0)?;
    // SAFETY: the map's value is always there, and this field is only ever shared.
    if unsafe { &(*guarded).in_use }.replace(0, 1) {
        return Some(ScratchGuard(guarded));
    }
    seldom(counters())?.passed[PassReason::Busy as usize].add(1);
    None
}

impl Deref for ScratchGuard {
    type Target = Scratch;

    #[inline(always)]
    fn deref(&self) -> &Scratch {
        // SAFETY: no other frame has a claim.
        unsafe { &(*self.0).scratch }
    }
}

impl DerefMut for ScratchGuard {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Scratch {
        // SAFETY: no other frame has a claim.
        unsafe { &mut (*self.0).scratch }
    }
}

impl Drop for ScratchGuard {
    /// Only this CPU looks at the flag, so only the compiler could reorder the stores.
    #[inline(always)]
    fn drop(&mut self) {
        compiler_barrier();
        // SAFETY: as in `claim_scratch`.
        unsafe { &(*self.0).in_use }.set(0);
    }
}

/// This CPU's counters. Only the frame that has the [`ScratchGuard`] counts in them, so no count is lost.
#[inline(always)]
pub fn counters() -> Option<&'static PinnedCounters> {
    COUNTERS.get(0)
}

#[inline(always)]
pub fn count_passed(counters: &PinnedCounters, reason: PassReason) {
    let slot = opaque(reason as usize);
    if slot < SLOTS {
        counters.passed[opaque(slot) % SLOTS].count(1);
    } else if let Some(counts) = MORE_PASSED.get(0) {
        counts[opaque(slot) % SLOTS].count(1);
    }
}

#[inline(always)]
pub fn count_blocked(list: ListIndex) {
    if let Some(counts) = BLOCKED.get(0) {
        counts[opaque(list.0.into()) % MAX_LISTS].count(1);
    }
}

#[inline(always)]
pub fn count_tap_lost(messages: u64) {
    if let Some(count) = TAP_LOST.get(0) {
        count.count(messages);
    }
}

#[inline(always)]
pub fn rule_pages() -> Option<&'static RulePages> {
    RULES.get(0)
}

#[inline(always)]
pub fn rule_page(pages: &'static RulePages, number: u32) -> Option<&'static Page> {
    // SAFETY: a `Page` has the layout of its words.
    pages.get_ptr(number).map(|words| unsafe { &*words.cast() })
}

#[inline(always)]
pub fn now() -> Moment {
    // SAFETY: the helper takes no arguments.
    Moment::from_nanos(unsafe { bpf_ktime_get_boot_ns() })
}

#[inline(always)]
pub fn random() -> u32 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_get_prandom_u32() }
}

/// Whether a ring of `ring_bytes` can take a record of `len` bytes. Trying to write one takes a lock that
/// all CPUs share, even when the ring is full. This only reads.
#[inline(always)]
pub fn has_room(ring: &RingBuf, ring_bytes: u32, len: usize) -> bool {
    const RECORD_HEADER_LEN: u64 = 8;
    ring.query(BPF_RB_AVAIL_DATA.into()) + RECORD_HEADER_LEN + (len as u64) < ring_bytes.into()
}

/// Returns whether the ring had room.
#[inline(always)]
pub fn signal(signal: Signal) -> bool {
    has_room(&SIGNALS, SIGNAL_RING_BYTES, size_of::<RawSignal>())
        && SIGNALS.output::<RawSignal>(signal.raw(), 0).is_ok()
}
