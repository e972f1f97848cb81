//! Asks the upstreams. `policy::failover` decides whom and in which order.

mod attempt;
mod bootstrap;
mod fetch;
mod loops;
mod set;
mod transport;
mod zone;

use std::{collections::HashMap, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;
use futures_util::future::join_all;
use resolver_common::dns::ExtendedError;
use tokio::task::JoinSet;

use self::{loops::LoopCheck, set::UpstreamSet, zone::ZoneUpstreams};
pub use self::{
    transport::{BUDGET, Io, MAX_SOCKETS, Trust, Tunnel, limit_sockets},
    zone::IsSelf,
};
use crate::{
    clock,
    config::Config,
    policy::{
        AnswerSources, ByZone, Failure,
        chain::{Chain, Next},
        pool::IDLE_TIMEOUT,
    },
    report::UpstreamStats,
    wire::{Answer, Key},
};

/// How often probes are checked for being due, and connections for being idle.
const PROBE_TICK: Duration = Duration::from_millis(250);
/// How often idle connections are closed while queries wait for descriptors.
const RECLAIM_TICK: Duration = Duration::from_millis(10);
/// A connection that has had a query within this time is closed only if closing the others is not enough.
const BUSY_TIME: Duration = Duration::from_millis(500);

pub struct Upstreams {
    zones: ByZone<Arc<ZoneUpstreams>>,
    pub sources: AnswerSources,
    loops: LoopCheck,
    /// Background tasks, aborted when this value is dropped.
    upkeep: JoinSet<()>,
}

impl Upstreams {
    /// Reads certificates from disk, and does no network I/O. Upstreams that are also in `previous` keep their health and counters.
    pub fn new(config: &Config, previous: Option<&Self>) -> Result<Self> {
        let mut trusts: HashMap<Option<PathBuf>, Trust> = HashMap::new();
        let earlier: HashMap<_, _> = previous
            .iter()
            .flat_map(|previous| previous.zones.entries())
            .collect();
        let zones = ByZone::new(config, |zone, upstream| {
            let mut trust = trusts.get(&upstream.ca_file).cloned();
            if trust.is_none()
                && (upstream.ca_file.is_some()
                    || upstream
                        .all_servers()
                        .any(|server| server.scheme.is_encrypted()))
            {
                trust = Some(Trust::load(upstream.ca_file.as_deref())?);
                trusts.extend(trust.clone().map(|trust| (upstream.ca_file.clone(), trust)));
            }
            ZoneUpstreams::new(
                zone,
                upstream,
                trust,
                config.limits.fetches_per_server,
                earlier.get(&*zone.to_wire()).copied(),
            )
        })?;
        Ok(Self {
            zones,
            sources: AnswerSources::new(config),
            loops: LoopCheck::new(),
            upkeep: JoinSet::new(),
        })
    }

    /// Looks up the upstreams' names once, and from then on keeps addresses and health up to date.
    pub async fn start(mut self, is_self: IsSelf) -> Self {
        let named = self
            .zones
            .values()
            .filter(|upstreams| upstreams.set().config.has_names());
        let named: Vec<_> = named.cloned().collect();
        join_all(
            named
                .iter()
                .map(|upstreams| upstreams.look_up_names(&is_self)),
        )
        .await;
        for upstreams in named {
            let is_self = is_self.clone();
            self.upkeep
                .spawn(async move { upstreams.follow_names(&is_self).await });
        }
        let zones: Vec<_> = self.zones.values().cloned().collect();
        self.upkeep.spawn(reclaim_descriptors(zones.clone()));
        self.upkeep.spawn(async move {
            loop {
                tokio::time::sleep(PROBE_TICK).await;
                for upstreams in &zones {
                    upstreams.probe(clock::now());
                    upstreams
                        .set()
                        .close_idle_connections(clock::now(), IDLE_TIMEOUT);
                }
            }
        });
        self
    }

    /// `local` answers for the targets of aliases that are never forwarded.
    pub async fn fetch(
        &self,
        key: Arc<Key>,
        local: impl Fn(&Key) -> Option<Answer<'static>>,
    ) -> Result<Answer<'static>, Failure> {
        if self.loops.came_back(&key) {
            return Err(Failure::Upstream(ExtendedError::OTHER));
        }
        let mut set = self.set_for(&key);
        // The whole chain shares the timeout of the first name's zone, since that is how long its
        // clients wait.
        let deadline = clock::now() + set.config.total_timeout;
        let (mut chain, mut asked, mut known) = (Chain::new(&key), key.clone(), None);
        loop {
            let answer = match known {
                Some(answer) => answer,
                None => fetch::run_until(deadline, &set, &asked, Some(&self.loops)).await?,
            };
            asked = match chain.follow(&asked, answer, &self.zones) {
                Next::Ask(next) => next.into(),
                Next::Done(answer) => return Ok(answer),
                Next::Broken => return Err(Failure::Upstream(ExtendedError::OTHER)),
            };
            (set, known) = (self.set_for(&asked), local(&asked));
        }
    }

    fn set_for(&self, key: &Key) -> Arc<UpstreamSet> {
        self.zones.find(key.name(), key.kind()).1.set()
    }

    /// By zone, the root first.
    pub fn stats(&self) -> Vec<UpstreamStats> {
        let mut zones: Vec<_> = self.zones.values().collect();
        zones.sort_by_key(|upstreams| &upstreams.zone);
        zones
            .into_iter()
            .flat_map(|upstreams| upstreams.stats(clock::now()))
            .collect()
    }
}

/// Closes idle connections early whenever queries wait for descriptors. Never returns.
async fn reclaim_descriptors(zones: Vec<Arc<ZoneUpstreams>>) {
    loop {
        BUDGET.until_short().await;
        let mut idle = BUSY_TIME;
        while BUDGET.is_short() {
            for upstreams in &zones {
                upstreams.set().close_idle_connections(clock::now(), idle);
            }
            tokio::time::sleep(RECLAIM_TICK).await;
            idle = Duration::ZERO;
        }
    }
}
