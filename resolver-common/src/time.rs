//! The one clock that the program and the daemon both read.

use core::ops::{Add, Sub};
use core::time::Duration;

use bytemuck::{Pod, Zeroable};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// A reading of `CLOCK_BOOTTIME`, which runs on through a suspend and ignores steps of the wall
/// clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Moment(u64);

impl Moment {
    pub const BOOT: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub const fn nanos(self) -> u64 {
        self.0
    }

    /// Zero when `earlier` is in fact later.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// The TTL left at `self` of data that runs out at `expiry`. Rounding up makes the TTL fall
    /// by one for each whole second of age.
    #[inline(always)]
    pub const fn ttl_until(self, expiry: Self) -> u32 {
        if self.0 >= expiry.0 {
            return 0;
        }
        // Not `div_ceil`, which takes BPF twice the instructions.
        ((expiry.0 - self.0 - 1) / NANOS_PER_SECOND + 1) as u32
    }
}

fn saturating_nanos(span: Duration) -> u64 {
    span.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(saturating_nanos(span)))
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(saturating_nanos(span)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ttl_falls_with_each_whole_second() {
        let expiry = Moment::BOOT + Duration::from_secs(10);
        let left = |millis| (Moment::BOOT + Duration::from_millis(millis)).ttl_until(expiry);
        assert_eq!(
            [0, 999, 1000, 9999, 10_000, 20_000].map(left),
            [10, 10, 9, 1, 0, 0]
        );
    }
}
