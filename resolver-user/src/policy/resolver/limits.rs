//! The limits that hold for all shards together.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use resolver_common::time::Moment;
use tracing::warn;

use super::load::Load;
use crate::{
    config::LimitsConfig,
    logging::Throttle,
    policy::{limiter::Limiter, tuner::Tuner, zones::Zones},
    wire::Key,
};

/// A limit on fetches or on the clients that wait for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FetchLimit {
    RecursiveClients,
    PerZone,
    PerServer,
}

impl FetchLimit {
    pub const ALL: [Self; 3] = [Self::RecursiveClients, Self::PerZone, Self::PerServer];

    /// The name of its setting.
    pub fn label(self) -> &'static str {
        match self {
            Self::RecursiveClients => "recursive-clients",
            Self::PerZone => "fetches-per-zone",
            Self::PerServer => "fetches-per-server",
        }
    }
}

/// The locks here come last in the lock order, and are held only briefly.
#[derive(Debug)]
pub struct GlobalLimits {
    pub load: Load,
    tuner: Mutex<Tuner>,
    /// A copy of the tuner's limit.
    clients_per_query: AtomicU32,
    /// Used only while `fetches-per-zone` is set.
    pub zones: Mutex<Zones>,
    pub rates: Limiter,
    /// A [`Moment`].
    filter_paused_until: AtomicU64,
    log: [Mutex<Throttle>; FetchLimit::ALL.len()],
}

impl GlobalLimits {
    pub fn new(config: &LimitsConfig, rates: Limiter) -> Self {
        Self {
            load: Load::default(),
            tuner: Tuner::new(config).into(),
            clients_per_query: config.clients_per_query.into(),
            zones: Mutex::default(),
            rates,
            filter_paused_until: AtomicU64::new(0),
            log: Default::default(),
        }
    }

    /// The limit in force. Zero is none.
    pub fn clients_per_query(&self) -> u32 {
        self.clients_per_query.load(Relaxed)
    }

    pub fn filter_paused_until(&self) -> Moment {
        Moment::from_nanos(self.filter_paused_until.load(Relaxed))
    }

    pub fn pause_filter(&self, until: Moment) {
        self.filter_paused_until.store(until.nanos(), Relaxed);
    }

    pub fn tune<T>(&self, change: impl FnOnce(&mut Tuner) -> T) -> T {
        let mut tuner = self.tuner.lock();
        let result = change(&mut tuner);
        self.clients_per_query.store(tuner.limit(), Relaxed);
        result
    }

    pub fn log_reached(&self, now: Moment, limit: FetchLimit, key: &Key) {
        let admitted = self.log[limit as usize].lock().admit(now);
        if let Some(suppressed) = admitted {
            warn!(
                suppressed,
                "gave up on {key}: limits.{} is reached",
                limit.label()
            );
        }
    }
}
