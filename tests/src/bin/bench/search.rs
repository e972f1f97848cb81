//! Finds the load at which a server answers most.
//!
//! A flood is unfair to a socket server: its core goes to receiving queries that are then dropped.

use anyhow::Result;
use lab::Pace;

/// Below what any contender can answer, for one that a flood silences.
pub const LOWEST_RATE: f64 = 10_000.0;
/// From one offered rate to the next. Smaller steps would be lost in the noise of a probe.
const STEP: f64 = 1.1;
/// Once this much more is offered than was ever answered, the peak is behind.
const OVERLOAD: f64 = 1.5;
/// A server that answers this share of its load may be able to answer more.
const KEEPING_UP: f64 = 0.97;

/// Queries and answers a second.
#[derive(Debug, Clone, Copy)]
pub struct Rates {
    pub offered: f64,
    pub answered: f64,
}

impl Rates {
    pub fn kept_up(self) -> bool {
        self.answered >= self.offered * KEEPING_UP
    }
}

/// What a server did at one pace.
pub trait Trial {
    fn pace(&self) -> Pace;

    fn rates(&self) -> Rates;
}

/// Offers other paces for as long as the last may have held the server back, and that gets more answers.
pub fn improve<T: Trial>(mut best: T, mut offer: impl FnMut(Pace) -> Result<T>) -> Result<T> {
    while let Some(pace) = next_pace(best.pace(), best.rates()) {
        let next = offer(pace)?;
        if next.rates().answered <= best.rates().answered {
            break;
        }
        best = next;
    }
    Ok(best)
}

/// Probes a flood, then rising rates, and returns the pace that got the most answers.
pub fn best_pace(mut probe: impl FnMut(Pace) -> Result<Rates>) -> Result<Pace> {
    let flood = probe(Pace::Flood)?;
    let (mut best, mut most) = (Pace::Flood, flood.answered);
    let mut rate = flood.answered.max(LOWEST_RATE);
    while rate < flood.offered && rate <= most.max(LOWEST_RATE) * OVERLOAD {
        let answered = probe(Pace::PerSecond(rate))?.answered;
        if answered > most {
            (best, most) = (Pace::PerSecond(rate), answered);
        }
        rate *= STEP;
    }
    Ok(best)
}

/// The pace to try after a measurement in which the pace may have been the limit, or was far past it.
fn next_pace(pace: Pace, measured: Rates) -> Option<Pace> {
    let slight_overload = measured.answered.max(LOWEST_RATE) * STEP;
    match pace {
        _ if measured.offered > slight_overload * STEP => Some(Pace::PerSecond(slight_overload)),
        Pace::PerSecond(_) if !measured.kept_up() => None,
        Pace::PerSecond(rate) if measured.offered * STEP < rate => Some(Pace::Flood),
        Pace::PerSecond(rate) => Some(Pace::PerSecond(rate * STEP)),
        Pace::Flood => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SENDER: f64 = 2e6;

    /// A server that loses `waste` of an answer for each query past its capacity.
    fn serve(capacity: f64, waste: f64, pace: Pace) -> Rates {
        let offered = match pace {
            Pace::PerSecond(rate) => rate.min(SENDER),
            Pace::Flood => SENDER,
        };
        let answered = offered
            .min(capacity - (offered - capacity) * waste)
            .max(0.0);
        Rates { offered, answered }
    }

    #[test]
    fn a_server_that_a_flood_silences_is_measured_near_its_peak() {
        let pace = best_pace(|pace| Ok(serve(150e3, 0.2, pace))).unwrap();
        assert_eq!(serve(150e3, 0.2, Pace::Flood).answered, 0.0);
        assert!(serve(150e3, 0.2, pace).answered > 147e3);
    }

    #[test]
    fn a_server_faster_than_the_sender_gets_the_flood() {
        let pace = best_pace(|pace| Ok(serve(3e6, 0.0, pace))).unwrap();
        assert_eq!(pace, Pace::Flood);
    }

    #[test]
    fn the_pace_rises_until_the_server_or_the_sender_falls_behind() {
        let last = |capacity| {
            let next = |&pace: &Pace| next_pace(pace, serve(capacity, 0.0, pace));
            std::iter::successors(Some(Pace::PerSecond(1e5)), next).last()
        };
        assert_eq!(serve(150e3, 0.0, last(150e3).unwrap()).answered, 150e3);
        assert_eq!(last(3e6), Some(Pace::Flood));
    }

    #[test]
    fn the_pace_falls_for_a_server_that_has_become_slower() {
        let next = |&pace: &Pace| next_pace(pace, serve(100e3, 0.2, pace));
        let last = std::iter::successors(Some(Pace::PerSecond(2e5)), next).last();
        assert!(serve(100e3, 0.2, last.unwrap()).answered > 97e3);
    }
}
