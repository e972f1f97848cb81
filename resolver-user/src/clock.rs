//! The clocks.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use resolver_common::time::Moment;

/// The clock that the XDP program reads.
pub fn now() -> Moment {
    // The call fails only for an unknown clock. At `NEVER`, everything has expired.
    clock_gettime(ClockId::CLOCK_BOOTTIME)
        .map_or(Moment::NEVER, |time| Moment::BOOT + Duration::from(time))
}

/// The wall clock, as the time since 1970.
pub fn utc() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}
