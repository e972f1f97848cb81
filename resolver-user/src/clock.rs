//! The clocks.

use std::{sync::LazyLock, time::Duration};

use nix::time::{ClockId, clock_gettime};
use resolver_common::time::Moment;

/// How far this process's time namespace sets `CLOCK_BOOTTIME` ahead of the kernel's own, in
/// nanoseconds (time_namespaces(7)).
static OFFSET: LazyLock<i64> = LazyLock::new(|| {
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    let fields = offsets
        .lines()
        .filter_map(|line| line.strip_prefix("boottime"))
        .flat_map(str::split_whitespace);
    fields
        .zip([1_000_000_000, 1])
        .map(|(field, unit)| field.parse::<i64>().unwrap_or(0).saturating_mul(unit))
        .sum()
});

/// The clock that the XDP program reads.
pub fn now() -> Moment {
    // The call fails only for an unknown clock. At `NEVER`, everything has expired.
    clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Moment::NEVER, |time| {
        Moment::from_nanos((Duration::from(time).as_nanos() as u64).saturating_sub_signed(*OFFSET))
    })
}

/// The wall clock, as the time since 1970.
pub fn utc() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}
