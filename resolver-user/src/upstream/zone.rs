//! One zone's upstreams over time: names are looked up again, and flagged members are probed.

use std::{
    collections::{HashMap, HashSet},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use arc_swap::ArcSwap;
use futures_util::future::join_all;
use hickory_proto::rr::RecordType;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use resolver_common::time::Moment;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::{attempt, bootstrap, set::UpstreamSet, transport::Trust};
use crate::{
    clock,
    config::{Host, HostName, Server, UpstreamConfig},
    policy::failover::{Attempt, ErrorClass, LookupTimer, Topology},
    report::{UpstreamRole, UpstreamState, UpstreamStats},
    wire::{DomainName, Key},
};

/// How often to check the host's routes, and whether a look-up is due.
const NAME_TICK: Duration = Duration::from_millis(500);

/// Whether an address reaches this daemon.
pub type IsSelf = Arc<dyn Fn(SocketAddr) -> bool + Send + Sync>;

type Addresses = HashMap<HostName, Vec<IpAddr>>;

pub struct ZoneUpstreams {
    pub zone: DomainName,
    quota: u32,
    /// All addresses that the look-ups returned.
    found: Mutex<Addresses>,
    /// The routable part of `found`, from which the current upstream set was built.
    in_use: Mutex<Addresses>,
    lookups: Mutex<LookupTimer>,
    set: ArcSwap<UpstreamSet>,
}

impl ZoneUpstreams {
    /// Returns `previous` itself if the settings are unchanged. Otherwise upstreams that are also in
    /// `previous` keep their addresses, health and counters.
    pub fn new(
        zone: &DomainName,
        config: &UpstreamConfig,
        trust: Option<Trust>,
        quota: u32,
        previous: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>> {
        let earlier = previous.map(|upstreams| upstreams.set());
        if let Some((upstreams, set)) = previous.zip(earlier.as_ref())
            && (&set.config, &set.trust, upstreams.quota) == (config, &trust, quota)
        {
            return Ok(upstreams.clone());
        }
        let mut found = previous
            .map(|upstreams| upstreams.found.lock().clone())
            .unwrap_or_default();
        found.retain(|name, _| named(config).any(|(ours, ..)| ours == name));
        let in_use = routable(&found);
        let set = UpstreamSet::new(
            config,
            topology(config, &in_use),
            trust.as_ref(),
            quota,
            earlier.as_deref(),
        )?;
        Ok(Arc::new(Self {
            zone: zone.clone(),
            quota,
            found: found.into(),
            in_use: in_use.into(),
            lookups: LookupTimer::new(config.path_reset.min(config.server_reset)).into(),
            set: ArcSwap::from_pointee(set),
        }))
    }

    pub fn set(&self) -> Arc<UpstreamSet> {
        self.set.load_full()
    }

    pub async fn look_up_names(&self, is_self: &IsSelf) {
        let config = &self.set().config;
        let named: HashMap<_, _> = named(config).map(|(name, port, ..)| (name, port)).collect();
        let bootstrap = UpstreamConfig {
            servers: config.bootstrap.iter().copied().map(Server::from).collect(),
            total_timeout: config.total_timeout,
            ..UpstreamConfig::default()
        };
        let order = topology(&bootstrap, &Addresses::new());
        let Ok(bootstrap) = UpstreamSet::new(&bootstrap, order, None, 0, None).map(Arc::new) else {
            return;
        };
        let old = self.found.lock().clone();
        let look_ups = named.iter().map(async |(&name, &port)| {
            let old = old.get(name).map_or(&[][..], Vec::as_slice);
            (name, port, bootstrap::look_up(&bootstrap, name, old).await)
        });
        let mut shortest = Some(Duration::MAX);
        for (name, port, found) in join_all(look_ups).await {
            // `None` sorts first, so one failed look-up makes the result `None`.
            shortest = shortest.min(found.as_ref().map(|&(_, ttl)| ttl));
            let Some((mut found, _)) = found else {
                warn!(
                    "cannot look up upstream {} through upstream.bootstrap; keeping any addresses it had",
                    name.as_str()
                );
                continue;
            };
            let own: Vec<_> = found
                .extract_if(.., |ip| is_self((*ip, port).into()))
                .collect();
            let as_set = |addresses: &Vec<IpAddr>| HashSet::<IpAddr>::from_iter(addresses.clone());
            if old.get(name).map(as_set) != Some(as_set(&found)) {
                for ip in own {
                    warn!(
                        "upstream {} at {ip} is this server itself, and is left out",
                        name.as_str()
                    );
                }
                info!("upstream {} is at {found:?}", name.as_str());
                self.found.lock().insert(name.clone(), found);
            }
        }
        self.lookups.lock().finished(clock::now(), shortest);
        self.use_routable_addresses();
    }

    /// Rebuilds the upstream set if the routable addresses have changed. Running fetches keep the old
    /// set.
    fn use_routable_addresses(&self) {
        // Routes are checked with sockets, so no lock is held meanwhile.
        let found = self.found.lock().clone();
        let routable = routable(&found);
        let mut in_use = self.in_use.lock();
        if *in_use == routable {
            return;
        }
        let old = self.set();
        let order = topology(&old.config, &routable);
        match UpstreamSet::new(
            &old.config,
            order,
            old.trust.as_ref(),
            self.quota,
            Some(&old),
        ) {
            Ok(set) => self.set.store(set.into()),
            Err(error) => warn!("{error:#}"),
        }
        *in_use = routable;
    }

    /// Keeps the upstreams' addresses up to date. Never returns.
    pub async fn follow_names(&self, is_self: &IsSelf) {
        loop {
            sleep(NAME_TICK).await;
            let is_due = self.lookups.lock().is_due(clock::now());
            if is_due {
                self.look_up_names(is_self).await;
            } else {
                self.use_routable_addresses();
            }
        }
    }

    /// Sends the probes that are due.
    pub fn probe(&self, now: Moment) {
        let set = self.set();
        let probes = set.health.lock().due_probes(now, &set.topology);
        for probe in probes {
            let (member, destination) = (probe.member, probe.destination);
            if matches!(
                set.topology.hops[destination.hop.0].owner.host,
                Host::Name(..)
            ) {
                self.lookups.lock().look_up_soon();
            }
            let (set, attempt) = (set.clone(), Attempt::probe(now, &probe));
            let key = (probe.question)
                .unwrap_or_else(|| Key::own(self.zone.as_name(), RecordType::NS).into());
            tokio::spawn(async move {
                let limit = set.config.connect_timeout + set.config.read_timeout;
                let ended = timeout(limit, attempt::make(&set, &key, attempt)).await;
                let verdict =
                    ended.map(|ended| ended.report(clock::now(), &set, &mut set.health.lock()));
                match verdict {
                    Ok(Err(failed)) if failed.class == ErrorClass::Declined => {
                        set.health.lock().probe_declined(destination)
                    }
                    Err(_) if !set.health.lock().has_replied(destination, now) => {
                        set.report_down(
                            clock::now(),
                            member,
                            "it is silent, and is tried last until it answers",
                        );
                    }
                    _ => {}
                }
            });
        }
    }

    pub fn stats(&self, now: Moment) -> Vec<UpstreamStats> {
        let set = self.set();
        let addresses = self.in_use.lock().clone();
        let unresolved =
            named(&set.config).filter(|(name, ..)| addresses.get(name).is_none_or(Vec::is_empty));
        let unresolved = unresolved.map(|(_, _, server, role)| UpstreamStats {
            server: server.to_string(),
            zone: self.zone.to_string(),
            role,
            state: UpstreamState::Unresolved,
            ..UpstreamStats::default()
        });
        set.stats(now, &self.zone).chain(unresolved).collect()
    }
}

fn routable(found: &Addresses) -> Addresses {
    let each = found.iter();
    each.map(|(name, addresses)| (name.clone(), bootstrap::routable(addresses)))
        .collect()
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
        .first_hops()
        .filter_map(|(server, is_proxy, is_backup)| match &server.host {
            Host::Name(name, port) => {
                Some((name, *port, server, UpstreamRole::of(is_proxy, is_backup)))
            }
            Host::Address(_) => None,
        })
}
