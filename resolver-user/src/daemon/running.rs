//! The parts of the daemon that follow its configuration and the host.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result};
use resolver_common::key::Seed;
use tracing::{info, warn};

use super::{
    addresses,
    descriptors::Descriptors,
    engine::Engine,
    identity::Identity,
    kernel::{Feeds, Kernel},
    listeners::Listeners,
    saver,
};
use crate::{
    config::{self, Assignment, Config, LiveConfig, Setting},
    connections::Connections,
    host::Host,
    logging,
    policy::{ClientRules, Maps, Resolver, Rules},
    report::{Network, Reconfigured},
    upstream::{IsSelf, Upstreams},
    xdp::Pins,
};

const RESOLV_CONF: &str = "/etc/resolv.conf";

pub struct Running {
    pub live: LiveConfig,
    pub engine: Arc<Engine>,
    pub kernel: Option<Kernel>,
    pub listeners: Listeners,
    host: Host,
    clients: ClientRules,
    identity: Option<Arc<Identity>>,
    descriptors: Descriptors,
}

async fn upstreams(
    config: &Config,
    host: &Host,
    previous: Option<&Upstreams>,
) -> Result<Upstreams> {
    let (listening, host) = (
        [addresses::wanted(config, host), config.tls.listen.clone()].concat(),
        host.clone(),
    );
    let is_self: IsSelf = Arc::new(move |server| addresses::reaches(&listening, &host, server));
    let routed = config::with_upstreams(config, Path::new(RESOLV_CONF), &*is_self)?;
    Ok(Upstreams::new(&routed, previous)?.start(is_self).await)
}

impl Running {
    pub async fn start(
        live: LiveConfig,
        host: Host,
        pins: Option<Pins>,
    ) -> Result<(Self, Option<Feeds>)> {
        let config = live.config();
        let descriptors = Descriptors::claim()?;
        let (rules, identity) = (Rules::new(config)?, Identity::load(&config.tls)?);
        let upstreams = upstreams(config, &host, None).await?;
        let seed = Seed {
            kind: rand::random(),
            name: rand::random(),
        };
        let (mut kernel, maps, feeds) = match Kernel::load(config, &host, seed, pins)? {
            Some((kernel, maps, feeds)) => (Some(kernel), maps, Some(feeds)),
            None => (None, Maps::private(seed)?, None),
        };
        let (clients, identity) = (rules.clients.clone(), identity.map(Arc::new));
        let wanted = addresses::wanted(config, &host);
        let connections =
            Connections::new(descriptors.fit(config, Listeners::descriptors(config, wanted.len())));
        let mut resolver = Resolver::new(rules, maps);
        // The table is the more recent, so it goes first.
        kernel
            .iter_mut()
            .for_each(|kernel| kernel.adopt(&mut resolver));
        config
            .cache
            .snapshot
            .iter()
            .for_each(|path| saver::load(path, &mut resolver));
        let engine = Engine::start(resolver, upstreams, connections);
        let mut listeners = Listeners::new(engine.clone());
        wanted
            .into_iter()
            .try_for_each(|address| listeners.open(address))?;
        if let Some(identity) = &identity {
            config
                .tls
                .listen
                .iter()
                .try_for_each(|&address| listeners.open_tls(address, identity.clone()))?;
        }
        let mut running = Self {
            live,
            engine,
            kernel,
            listeners,
            host: host.clone(),
            clients,
            identity,
            descriptors,
        };
        // The program knows its settings before it meets its first frame.
        running.publish();
        if let Some(kernel) = &mut running.kernel {
            kernel
                .interfaces
                .start(&host, running.live.config().xdp.keep_attached)?;
        }
        running.follow(host);
        Ok((running, feeds))
    }

    pub fn follow(&mut self, host: Host) {
        self.host = host;
        self.listeners
            .keep_only(&addresses::wanted(self.live.config(), &self.host));
        if self.listeners.addresses().is_empty() {
            warn!("listening nowhere until an interface has an address; name one with --listen");
        }
        self.publish();
        self.kernel
            .iter_mut()
            .for_each(|kernel| kernel.interfaces.follow(&self.host));
    }

    pub fn is_attached(&self) -> bool {
        self.kernel
            .iter()
            .all(|kernel| kernel.interfaces.is_complete())
    }

    fn publish(&mut self) {
        if let Some(kernel) = &mut self.kernel {
            kernel.publish(
                &self.host,
                &addresses::endpoints(&self.listeners.addresses(), &self.host),
                &self.clients,
            );
        }
    }

    pub fn network(&self) -> Network {
        Network {
            listen: self.listeners.addresses(),
            tls_listen: self.listeners.tls_addresses(),
            interfaces: self
                .kernel
                .iter()
                .flat_map(|kernel| kernel.interfaces.statuses())
                .collect(),
        }
    }

    pub async fn set(&mut self, assignments: &[Assignment]) -> Result<Reconfigured> {
        let next = self.live.with(assignments)?;
        self.apply(next, Vec::new(), false).await
    }

    /// Also reads certificates and `/etc/resolv.conf` again.
    pub async fn reload(&mut self) -> Result<Reconfigured> {
        let reload = async {
            let (next, pending) = self.live.reloaded()?;
            self.apply(next, pending, true).await
        };
        reload.await.context("nothing was changed")
    }

    async fn apply(
        &mut self,
        next: LiveConfig,
        pending: Vec<&Setting>,
        is_reload: bool,
    ) -> Result<Reconfigured> {
        let (old, config) = (self.live.config(), next.config());
        // All that can fail comes first. `config set` touches only what it changes: a half-renewed
        // certificate must not block an urgent change, and new upstreams have no connections.
        let rules = Rules::new(config)?;
        let identity = if is_reload || old.tls != config.tls {
            Identity::load(&config.tls)?
        } else {
            None
        };
        let routing = |config: &Config| {
            (
                config.upstream.clone(),
                config.zones.clone(),
                config.limits.fetches_per_server,
            )
        };
        if is_reload || routing(old) != routing(config) {
            self.engine.set_upstreams(
                upstreams(config, &self.host, Some(&self.engine.upstreams())).await?,
            );
        }

        if let (Some(current), Some(next)) = (&self.identity, identity) {
            current.replace(next);
        }
        let listening = Listeners::descriptors(config, self.listeners.addresses().len());
        self.engine
            .connections
            .set_rules(self.descriptors.fit(config, listening));
        logging::set_level(config.log.level);
        self.clients = rules.clients.clone();
        self.publish();
        self.engine
            .with(|resolver, now| resolver.set_rules(now, rules));

        let keys = |settings: Vec<&Setting>| {
            settings
                .iter()
                .map(|setting| setting.key.to_owned())
                .collect()
        };
        let report = Reconfigured {
            changed: keys(self.live.differences(&next).collect()),
            needs_restart: keys(pending),
        };
        self.live = next;
        info!(
            "{}; changed: {:?}",
            if is_reload {
                "reloaded"
            } else {
                "reconfigured"
            },
            report.changed
        );
        if !report.needs_restart.is_empty() {
            warn!(
                "these need a restart, and keep their old values: {:?}",
                report.needs_restart
            );
        }
        Ok(report)
    }
}
