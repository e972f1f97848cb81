//! The expiry time of cached data.

use std::{
    ops::{Add, Sub},
    time::Duration,
};

use resolver_common::{record::Lifetime, time::Moment};

/// Nanoseconds on the clock of [`Moment`], but signed: stale data from a snapshot may have expired
/// before this boot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry(pub i64);

impl Expiry {
    /// Rounded down, so that the daemon and the program count the same TTL.
    pub fn as_in_a_record(self) -> Self {
        Self(
            self.0
                .saturating_sub(self.0.rem_euclid(Lifetime::EXPIRY_NANOS as i64)),
        )
    }

    /// Times before boot are clamped to boot.
    pub fn moment(self) -> Moment {
        Moment::from_nanos(self.0.try_into().unwrap_or(0))
    }
}

impl From<Moment> for Expiry {
    fn from(moment: Moment) -> Self {
        Self(moment.nanos().try_into().unwrap_or(i64::MAX))
    }
}

fn nanos(span: Duration) -> i64 {
    span.as_nanos().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Expiry {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

impl Sub<Duration> for Expiry {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(span)))
    }
}
