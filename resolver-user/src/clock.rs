//! Reads the clock that the XDP program reads.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use resolver_common::time::Moment;

pub fn now() -> Moment {
    // The call fails only for an unknown clock. At `NEVER`, everything has expired.
    clock_gettime(ClockId::CLOCK_BOOTTIME)
        .map_or(Moment::NEVER, |time| Moment::BOOT + Duration::from(time))
}
