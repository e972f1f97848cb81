//! One zone's upstreams over time: names are looked up again, and flagged members are probed.

use std::{
    collections::{HashMap, HashSet},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use futures_util::future::join_all;
use hickory_proto::rr::RecordType;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use resolver_common::time::Moment;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::{attempt, bootstrap, plan::Plan, transport::Trust};
use crate::{
    clock,
    config::{Host, HostName, Server, UpstreamConfig},
    policy::failover::{Mode, Topology},
    report::{DomainName, UpstreamRole, UpstreamState, UpstreamStats},
    wire::Key,
};

/// The first pause before a name that has no address is looked up again. It doubles up to
/// `path-reset`, or a minute.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_mins(1);

/// Whether an address reaches this daemon.
pub type IsSelf = Arc<dyn Fn(SocketAddr) -> bool + Send + Sync>;

type Addresses = HashMap<HostName, Vec<IpAddr>>;

pub struct Route {
    pub zone: DomainName,
    trust: Option<Trust>,
    quota: u32,
    addresses: Mutex<Addresses>,
    plan: Mutex<Arc<Plan>>,
}

impl Route {
    /// Takes over what `previous` knows of the upstreams that both have.
    pub fn new(
        zone: &DomainName,
        config: &UpstreamConfig,
        trust: Option<Trust>,
        quota: u32,
        previous: Option<&Self>,
    ) -> Result<Self> {
        let addresses = previous
            .map(|route| route.addresses.lock().clone())
            .unwrap_or_default();
        let earlier = previous.map(Self::plan);
        let plan = Plan::new(
            config,
            topology(config, &addresses),
            trust.as_ref(),
            quota,
            earlier.as_deref(),
        )?;
        Ok(Self {
            zone: zone.clone(),
            trust,
            quota,
            addresses: Mutex::new(addresses),
            plan: Mutex::new(plan.into()),
        })
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plan.lock().clone()
    }

    /// Returns whether every name has addresses.
    pub async fn look_up_names(&self, is_self: &IsSelf) -> bool {
        let plan = self.plan();
        let config = &plan.config;
        let named: HashMap<_, _> = named(config).map(|(name, port, ..)| (name, port)).collect();
        let servers = config.bootstrap.iter().copied().map(Server::from).collect();
        let bootstrap = UpstreamConfig {
            servers,
            total_timeout: config.total_timeout,
            ..UpstreamConfig::default()
        };
        let Ok(bootstrap) = Plan::new(
            &bootstrap,
            topology(&bootstrap, &Addresses::new()),
            None,
            0,
            None,
        )
        .map(Arc::new) else {
            return false;
        };
        let mut addresses = self.addresses.lock().clone();
        let look_ups = named.iter().map(async |(&name, &port)| {
            (
                name,
                port,
                bootstrap::look_up(
                    &bootstrap,
                    name,
                    addresses.get(name).map_or(&[], Vec::as_slice),
                )
                .await,
            )
        });
        let mut has_changed = false;
        for (name, port, found) in join_all(look_ups).await {
            let Some(mut found) = found else {
                warn!(
                    "cannot look up upstream {} through upstream.bootstrap; keeping any addresses it had",
                    name.as_str()
                );
                continue;
            };
            for ip in found.extract_if(.., |ip| is_self((*ip, port).into())) {
                warn!(
                    "upstream {} at {ip} is this server itself, and is left out",
                    name.as_str()
                );
            }
            if addresses
                .get(name)
                .is_none_or(|old| HashSet::<&IpAddr>::from_iter(old) != HashSet::from_iter(&found))
            {
                info!("upstream {} is at {found:?}", name.as_str());
                addresses.insert(name.clone(), found);
                has_changed = true;
            }
        }
        // Fetches under way keep the old plan, whose connections close when the last of them ends.
        if has_changed {
            match Plan::new(
                config,
                topology(config, &addresses),
                self.trust.as_ref(),
                self.quota,
                Some(&plan),
            ) {
                Ok(plan) => *self.plan.lock() = plan.into(),
                Err(error) => warn!("{error:#}"),
            }
        }
        let is_complete = named.keys().all(|&name| addresses.contains_key(name));
        *self.addresses.lock() = addresses;
        is_complete
    }

    pub async fn follow_names(&self, is_self: &IsSelf, mut is_complete: bool) {
        let reset = self
            .plan()
            .config
            .path_reset
            .min(self.plan().config.server_reset);
        let mut retry = FIRST_RETRY;
        loop {
            sleep(if is_complete { reset } else { reset.min(retry) }).await;
            retry = LAST_RETRY.min(retry * 2);
            is_complete = self.look_up_names(is_self).await;
        }
    }

    /// Asks each member whose reset is due for the zone's name servers. Any DNS reply will do.
    pub fn probe(&self, now: Moment) {
        let plan = self.plan();
        let probes = plan.health.lock().due_probes(now, &plan.topology);
        for (member, pair) in probes {
            let (plan, key) = (plan.clone(), Key::own(self.zone.as_name(), RecordType::NS));
            tokio::spawn(async move {
                // A proxy's cache would answer for a server that is down.
                let mode = if pair.server.is_some() {
                    Mode::NoCache
                } else {
                    Mode::Plain
                };
                let patience = plan.config.connect_timeout + plan.config.read_timeout;
                if timeout(patience, attempt::make(&plan, &key, pair, mode, true))
                    .await
                    .is_err()
                    && !plan.health.lock().has_heard(pair, now)
                {
                    plan.transport(pair).retire(plan.config.read_timeout);
                    plan.report_down(
                        clock::now(),
                        member,
                        "it is silent, and is tried last until it answers",
                    );
                }
            });
        }
    }

    pub fn stats(&self, now: Moment) -> Vec<UpstreamStats> {
        let plan = self.plan();
        let addresses = self.addresses.lock();
        let unresolved =
            named(&plan.config).filter(|(name, ..)| addresses.get(name).is_none_or(Vec::is_empty));
        let unresolved = unresolved.map(|(_, _, server, role)| UpstreamStats {
            server: server.to_string(),
            zone: self.zone.to_string(),
            role,
            state: UpstreamState::Unresolved,
            ..UpstreamStats::default()
        });
        plan.stats(now, &self.zone).chain(unresolved).collect()
    }
}

fn topology(config: &UpstreamConfig, addresses: &Addresses) -> Topology {
    Topology::new(
        config,
        |name| addresses.get(name).cloned().unwrap_or_default(),
        &mut rand::make_rng::<SmallRng>(),
    )
}

/// The servers and proxies whose addresses are needed, with their names and ports.
fn named(config: &UpstreamConfig) -> impl Iterator<Item = (&HostName, u16, &Server, UpstreamRole)> {
    config
        .dialled()
        .filter_map(|(server, is_proxy, is_backup)| match &server.host {
            Host::Name(name, port) => {
                Some((name, *port, server, UpstreamRole::of(is_proxy, is_backup)))
            }
            Host::Address(_) => None,
        })
}
