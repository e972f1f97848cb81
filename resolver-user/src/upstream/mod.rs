//! Asks the upstreams. `policy::failover` decides whom and in which order.

mod attempt;
mod bootstrap;
mod fetch;
mod loops;
mod plan;
mod route;
mod transport;

use std::{collections::HashMap, path::PathBuf, pin::pin, sync::Arc, time::Duration};

use anyhow::Result;
use futures_util::future::join_all;
use resolver_common::dns::ExtendedError;
use tokio::{task::JoinSet, time::timeout};

use self::{loops::LoopCheck, route::Route, transport::Trust};
pub use self::{
    route::IsSelf,
    transport::{MAX_SOCKETS, limit_sockets},
};
use crate::{
    clock,
    config::Config,
    policy::{ByZone, Failure},
    report::UpstreamStats,
    wire::{Answer, Key},
};

/// How often flags are checked for their reset.
const PROBE_TICK: Duration = Duration::from_millis(250);

pub struct Upstreams {
    routes: ByZone<Arc<Route>>,
    loops: LoopCheck,
    /// Ends with this value.
    upkeep: JoinSet<()>,
}

impl Upstreams {
    /// Contacts nobody. Takes over what `previous` knows of the upstreams that both have.
    pub fn new(config: &Config, previous: Option<&Self>) -> Result<Self> {
        let mut trusts: HashMap<Option<PathBuf>, Trust> = HashMap::new();
        let routes = ByZone::new(config, |zone, upstream| {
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
            let earlier = previous
                .and_then(|previous| previous.routes.values().find(|route| route.zone == *zone));
            Route::new(
                zone,
                upstream,
                trust,
                config.limits.fetches_per_server,
                earlier.map(Arc::as_ref),
            )
            .map(Arc::new)
        })?;
        Ok(Self {
            routes,
            loops: LoopCheck::new(),
            upkeep: JoinSet::new(),
        })
    }

    /// Looks up the upstreams' names once, and from then on keeps addresses and health up to date.
    pub async fn start(mut self, is_self: IsSelf) -> Self {
        let named = self
            .routes
            .values()
            .filter(|route| route.plan().config.has_names());
        for (route, is_complete) in
            join_all(named.map(async |route| (route.clone(), route.look_up_names(&is_self).await)))
                .await
        {
            let is_self = is_self.clone();
            self.upkeep
                .spawn(async move { route.follow_names(&is_self, is_complete).await });
        }
        let routes: Vec<_> = self.routes.values().cloned().collect();
        self.upkeep.spawn(async move {
            loop {
                tokio::time::sleep(PROBE_TICK).await;
                routes.iter().for_each(|route| route.probe(clock::now()));
            }
        });
        self
    }

    pub async fn fetch(&self, key: Arc<Key>) -> Result<Answer<'static>, Failure> {
        if self.loops.came_back(&key) {
            return Err(Failure::Upstream(ExtendedError::OTHER));
        }
        let plan = self.routes.find(key.name()).1.plan();
        let mut fetch = pin!(fetch::run(plan.clone(), key.clone()));
        match timeout(plan.config.total_timeout * 3 / 4, &mut fetch).await {
            Ok(result) => result,
            Err(_) => {
                self.loops.send(&plan, &key);
                fetch.await
            }
        }
    }

    /// By zone, the root first.
    pub fn stats(&self) -> Vec<UpstreamStats> {
        let mut routes: Vec<_> = self.routes.values().collect();
        routes.sort_by_key(|route| &route.zone);
        routes
            .into_iter()
            .flat_map(|route| route.stats(clock::now()))
            .collect()
    }
}
