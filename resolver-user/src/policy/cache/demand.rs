//! How much an entry is asked for.

use bytemuck::{Pod, Zeroable};
use resolver_common::time::Moment;

/// Long enough that a popular name outranks a scan after a quiet spell of half an hour, and short
/// enough that yesterday's favourites are forgotten.
const HALF_LIFE_SECONDS: i64 = 300;

/// Fine enough that one hit still adds to a count of 10,000, and coarse enough for eight years of uptime.
const TICKS_PER_SECOND: i64 = 16;
const HALF_LIFE_TICKS: f32 = (HALF_LIFE_SECONDS * TICKS_PER_SECOND) as f32;

/// A hit count that decays exponentially. It is stored as the time at which it will have decayed to one,
/// so a single number holds both the count and its age. Zero stands for no hits.
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
#[repr(transparent)]
pub struct Demand(u32);

/// Never zero.
fn ticks(moment: Moment) -> i64 {
    (moment.since(Moment::BOOT).as_secs() as i64 + 1) * TICKS_PER_SECOND
}

impl Demand {
    pub fn at(self, now: Moment) -> f32 {
        match self.0 {
            0 => 0.0,
            at_one => ((i64::from(at_one) - ticks(now)) as f32 / HALF_LIFE_TICKS).exp2(),
        }
    }

    #[must_use]
    pub fn with(self, now: Moment, hits: u32) -> Self {
        if hits == 0 {
            return self;
        }
        let ahead = (self.at(now) + hits as f32).log2() * HALF_LIFE_TICKS;
        let at_one = ticks(now).saturating_add((ahead + 0.5) as i64);
        Self(at_one.try_into().unwrap_or(u32::MAX))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn hits_add_up_and_halve_every_five_minutes() {
        for uptime in [Duration::ZERO, Duration::from_hours(5 * 365 * 24)] {
            let now = Moment::BOOT + uptime;
            assert_eq!(Demand::default().with(now, 0).at(now), 0.0);
            assert_eq!(Demand::default().with(now, 1).at(now), 1.0);
            let demand = (0..1000).fold(Demand::default(), |demand, _| demand.with(now, 1));
            assert!((990.0..1010.0).contains(&demand.at(now)), "{demand:?}");
            let later = demand.at(now + Duration::from_mins(10));
            assert!((later / demand.at(now) - 0.25).abs() < 1e-4, "{later}");
        }
    }
}
