//! What the dashboard knows. It is given snapshots, events and the time, and owns no socket.

use std::{
    collections::VecDeque,
    net::IpAddr,
    num::NonZeroU32,
    time::{Duration, Instant},
};

use resolver_common::counters::Outcome;

use super::{busiest::Busiest, traffic::Traffic};
use crate::report::{QueryEvent, Stats};

/// Enough to rank a screenful within a second, and a small part of what the daemon can relay.
pub(super) const EVENTS_PER_SECOND: u32 = 2000;
/// One snapshot a column, for the widest of terminals.
pub(super) const HISTORY: usize = 400;
/// Steady enough to read, while a new flood is on top within seconds.
const HALF_LIFE: Duration = Duration::from_secs(5);
/// Two snapshots in a row are missing.
const SILENCE: Duration = Duration::from_secs(3);
/// Long enough to be seen by somebody who looked away.
const RESTART_SHOWN: Duration = Duration::from_secs(60);
/// Uptime comes in whole seconds, and a reply may be a little late.
const UPTIME_SLACK: u64 = 2;

#[derive(Debug, PartialEq)]
pub(super) enum Link<'a> {
    Connecting,
    Live,
    Restarted,
    Silent(Duration),
    Gone(&'a str),
}

#[derive(Default)]
pub(super) struct Model {
    pub stats: Stats,
    /// Newest first.
    pub history: VecDeque<Traffic>,
    pub names: Busiest<String>,
    pub blocked: Busiest<String>,
    pub clients: Busiest<IpAddr>,
    /// The sample to ask for, once the load is known.
    pub sample: Option<NonZeroU32>,
    /// Why no events arrive.
    pub unwatched: Option<String>,
    taken: Option<Instant>,
    gone: Option<String>,
    restarted: Option<Instant>,
    /// Both decay as the tables do.
    recent_queries: f64,
    recent_seconds: f64,
}

impl Model {
    pub fn snapshot(&mut self, stats: Stats, now: Instant) {
        let unbroken = self.gone.take().is_none();
        let old = std::mem::replace(&mut self.stats, stats);
        let elapsed = self.taken.replace(now).map(|then| now - then);
        let Some(elapsed) = elapsed.filter(|elapsed| !elapsed.is_zero()) else {
            return;
        };
        let factor = 0.5f64.powf(elapsed.div_duration_f64(HALF_LIFE));
        self.names.decay(factor);
        self.blocked.decay(factor);
        self.clients.decay(factor);
        self.recent_queries *= factor;
        self.recent_seconds *= factor;

        let aged = elapsed.as_secs().saturating_sub(UPTIME_SLACK);
        let traffic = if self.stats.uptime_seconds < old.uptime_seconds.saturating_add(aged) {
            self.restarted = Some(now);
            Traffic::default()
        } else if unbroken {
            let traffic = Traffic::between(&old, &self.stats, elapsed);
            let load = traffic.outcomes.total();
            self.recent_queries += load * elapsed.as_secs_f64();
            self.recent_seconds += elapsed.as_secs_f64();
            self.sample = Some(sample_for(load, self.sample));
            traffic
        } else {
            Traffic::default()
        };
        self.record(traffic);
    }

    /// No snapshot could be had. The sparklines show a gap.
    pub fn lose(&mut self, why: String) {
        self.gone = Some(why);
        self.unwatched = None;
        self.record(Traffic::default());
    }

    pub fn query(&mut self, event: &QueryEvent, sample: NonZeroU32) {
        let weight = sample.get().into();
        self.unwatched = None;
        self.clients.add(event.client.ip().to_canonical(), weight);
        let name = (event.question.as_ref()).map_or("(no question)".into(), |question| {
            question.name.to_string().to_ascii_lowercase()
        });
        if event.outcome == Outcome::Blocked.label() {
            self.blocked.add(name.clone(), weight);
        }
        self.names.add(name, weight);
    }

    pub fn link(&self, now: Instant) -> Link<'_> {
        match (&self.gone, self.taken) {
            (Some(why), _) => Link::Gone(why),
            (None, None) => Link::Connecting,
            (None, Some(then)) if now - then >= SILENCE => Link::Silent(now - then),
            _ if self.restarted.is_some_and(|at| now - at < RESTART_SHOWN) => Link::Restarted,
            _ => Link::Live,
        }
    }

    /// One figure of the latest interval.
    pub fn latest(&self, figure: impl Fn(&Traffic) -> f64) -> f64 {
        self.history.front().map_or(0.0, figure)
    }

    /// Queries a second over the time that the tables cover.
    pub fn recent_rate(&self) -> f64 {
        self.recent_queries / self.recent_seconds.max(f64::MIN_POSITIVE)
    }

    fn record(&mut self, traffic: Traffic) {
        self.history.truncate(HISTORY - 1);
        self.history.push_front(traffic);
    }
}

/// A power of two, because the daemon samples at the greatest common divisor of what its
/// subscribers ask. It stays while it is at most one step too sparse, as a change takes a new
/// connection.
fn sample_for(load: f64, current: Option<NonZeroU32>) -> NonZeroU32 {
    let least = (load / f64::from(EVENTS_PER_SECOND)).ceil() as u32;
    let needed = (least.checked_next_power_of_two())
        .and_then(NonZeroU32::new)
        .unwrap_or(NonZeroU32::MAX);
    let quiet = load < f64::from(EVENTS_PER_SECOND / 2);
    current
        .filter(|&current| !quiet && current >= needed && current.get() / 2 <= needed.get())
        .unwrap_or(needed)
}
