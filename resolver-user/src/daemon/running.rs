//! The parts of the daemon that follow its configuration and the host.

use std::{net::SocketAddr, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use resolver_common::key::Seed;
use tokio::task::block_in_place;
use tracing::{info, warn};

use super::{
    addresses,
    certificate::ServerCertificate,
    descriptors::Descriptors,
    engine::Engine,
    files::RESOLV_CONF,
    filter::Filtering,
    kernel::{self, Kernel, LoadOutcome, RingBuffers},
    listeners::Listeners,
    saver::{self, Saver},
    subnets::Subnets,
    systemd,
    warnings::{Topic, Warnings},
};
use crate::{
    config::{self, Assignment, ClientsConfig, Config, LiveConfig, Setting},
    connections::Connections,
    dnstap,
    host::Host,
    logging,
    policy::{ClientRules, Maps, Resolver, Rules, Scope, SourceChange, connections::MAX_OUTSIDERS},
    report::{Network, Reconfigured, Unattached, UnattachedCause},
    socket::{Listener, Service},
    upstream::{IsSelf, Upstreams},
    xdp::{LoadError, Pins},
};

pub struct Running {
    pub live: LiveConfig,
    pub engine: Arc<Engine>,
    pub filtering: Arc<Filtering>,
    pub saver: Arc<Saver>,
    pub warnings: Arc<Warnings>,
    pub kernel: Option<Kernel>,
    /// Why there is no `kernel`, if one was wanted.
    pub refusal: Option<LoadError>,
    pub listeners: Listeners,
    pub metrics: Option<SocketAddr>,
    /// The addresses that are listened on, and that the host does not have.
    awaited: Vec<SocketAddr>,
    host: Host,
    /// Those for which `clients` was made.
    subnets: Subnets,
    clients: ClientRules,
    descriptors: Descriptors,
}

async fn upstreams(
    config: &Config,
    host: &Host,
    previous: Option<&Upstreams>,
) -> Result<Upstreams> {
    // No upstream is asked over QUIC, so one on the same port is another program.
    let mut listeners = addresses::wanted(config, host);
    listeners.retain(|listener| listener.service != Service::Quic);
    let (listening, host) = (addresses::of(&listeners), host.clone());
    let is_self: IsSelf = Arc::new(move |server| addresses::reaches(&listening, &host, server));
    // Both read files.
    let upstreams = block_in_place(|| {
        let routed = config::with_upstreams(config, Path::new(RESOLV_CONF), &*is_self)?;
        Upstreams::new(&routed, previous)
    });
    Ok(upstreams?.start(is_self).await)
}

fn certificate(config: &Config) -> Result<Option<ServerCertificate>> {
    block_in_place(|| ServerCertificate::load(&config.tls))
}

/// What listening takes beside `clients.max`.
fn own_descriptors(listeners: &[Listener]) -> usize {
    Listeners::descriptors(listeners) + MAX_OUTSIDERS as usize
}

impl Running {
    pub async fn start(
        live: LiveConfig,
        host: Host,
        pins: Option<Pins>,
        metrics: Option<SocketAddr>,
    ) -> Result<(Self, Option<RingBuffers>)> {
        let config = live.config();
        // Under systemd, wait for the addresses: a failed service would miss the first queries to them.
        if !systemd::is_supervising() {
            addresses::ensure_any_present(config, &host)?;
        }
        let descriptors = Descriptors::claim()?;
        let wanted = addresses::wanted(config, &host);
        let subnets = Subnets::of(&wanted, &host);
        let (rules, certificate) = (
            Rules::on_host(config, &subnets.prefixes())?,
            certificate(config)?,
        );
        let upstreams = upstreams(config, &host, None).await?;
        let seed = Seed {
            kind: rand::random(),
            name: rand::random(),
        };
        let old_table = kernel::old_table(pins.as_ref());
        let mut rules_writer = None;
        let (kernel, maps, rings, refusal) = match Kernel::load(config, seed, pins, &host)? {
            LoadOutcome::Loaded(loaded) => {
                let (kernel, maps, rings, writer) = *loaded;
                rules_writer = Some((kernel.program.clone(), writer));
                (Some(kernel), maps, Some(rings), None)
            }
            LoadOutcome::Refused(error) => (None, Maps::private(seed)?, None, Some(error)),
            LoadOutcome::Unwanted => (None, Maps::private(seed)?, None, None),
        };
        let clients = rules.clients.clone();
        let limits = descriptors.fit(config, own_descriptors(&wanted));
        let connections = Connections::new(limits.clone());
        connections.set_rules(limits, clients.access.clone());
        let resolver = Resolver::new(rules, maps);
        *resolver.sources.lock() = upstreams.sources.clone();
        // The pinned table is newer than the snapshot file, so it is loaded first.
        if let Some((table, sources)) = old_table {
            kernel::adopt(&table, sources.as_ref(), &resolver);
        }
        config
            .cache
            .snapshot
            .iter()
            .for_each(|path| saver::load(path, &resolver));
        let engine = Engine::start(resolver, upstreams, connections);
        // Before any socket is open or the program attached, so that no query meets a daemon without rules.
        let filtering = Filtering::new(engine.clone(), seed, rules_writer);
        filtering.advertise_as(certificate.as_ref().and_then(ServerCertificate::name));
        filtering.configure(Some(config)).await?;
        dnstap::prepare(&config.dnstap)?;
        dnstap::configure(&config.dnstap);
        let mut listeners = Listeners::new(engine.clone(), certificate, config.https.path.clone());
        wanted
            .into_iter()
            .try_for_each(|listener| listeners.open(listener))?;
        let warnings = Arc::new(Warnings::default());
        warnings.report(Topic::Settings, config.mistakes());
        let mut running = Self {
            saver: Saver::new(engine.clone(), warnings.clone(), &config.cache),
            warnings,
            live,
            engine,
            filtering,
            kernel,
            refusal,
            listeners,
            metrics,
            awaited: Vec::new(),
            host: host.clone(),
            subnets,
            clients,
            descriptors,
        };
        // Publish the settings before attaching, so that the program has them for its first frame.
        running.publish();
        if let Some(kernel) = &mut running.kernel {
            kernel.interfaces.start(&host)?;
        }
        running.pin_sources();
        running.follow(host);
        Ok((running, rings))
    }

    pub fn follow(&mut self, host: Host) {
        // The program must keep its settings, since it may go on answering after the daemon has ended.
        if self.listeners.is_closed() {
            return;
        }
        self.host = host;
        self.listen();
        // Until the settings are published below, queries on a newly attached interface go to the daemon.
        if let Some(kernel) = &mut self.kernel {
            kernel.interfaces.follow(&self.host);
        }
        self.publish();
    }

    pub fn retry_listeners(&mut self) {
        self.listen();
        self.publish();
    }

    /// Listens where the host's addresses call for it.
    fn listen(&mut self) {
        let wanted = addresses::wanted(self.live.config(), &self.host);
        self.follow_subnets(Subnets::of(&wanted, &self.host));
        self.listeners.keep_only(&wanted);
        let failures =
            (self.listeners.failures()).map(|why| format!("{why}; trying again each second"));
        let has_none = !wanted
            .iter()
            .any(|listener| listener.service == Service::Dns);
        let nowhere = "listening nowhere until an interface has an address; name one with --listen";
        self.warnings.report(
            Topic::Listener,
            failures.chain(has_none.then(|| nowhere.to_owned())),
        );
        self.note_awaited();
    }

    fn follow_subnets(&mut self, subnets: Subnets) {
        let config = self.live.config();
        let mut failure = None;
        if config.access.prefixes(&subnets.prefixes())
            == config.access.prefixes(&self.subnets.prefixes())
        {
            self.subnets = subnets;
        } else {
            match Rules::on_host(config, &subnets.prefixes()) {
                Ok(rules) => {
                    self.subnets = subnets;
                    self.enforce(rules, self.engine.connections.rules());
                }
                Err(error) => {
                    failure = Some(format!(
                        "on-link in access.allow keeps its old subnets: {error}"
                    ))
                }
            }
        }
        let refused = self.subnets.warning(&self.live.config().access);
        self.warnings
            .report(Topic::Access, failure.into_iter().chain(refused));
    }

    /// Puts rules in force, for connections, in the kernel and in the resolver.
    fn enforce(&mut self, rules: Rules, limits: ClientsConfig) {
        self.clients = rules.clients.clone();
        (self.engine.connections).set_rules(limits, self.clients.access.clone());
        self.publish();
        self.engine
            .with(|resolver, now| resolver.set_rules(now, rules));
    }

    fn note_awaited(&mut self) {
        let listening = addresses::of(&self.listeners.all());
        let awaited = addresses::missing(listening.into_iter().chain(self.metrics), &self.host);
        for address in awaited.iter().filter(|new| !self.awaited.contains(new)) {
            warn!("awaiting {address}: this host has no such address now");
        }
        for address in self.awaited.iter().filter(|old| !awaited.contains(old)) {
            info!("serving {address}, which has come");
        }
        self.awaited = awaited;
    }

    fn publish(&mut self) {
        if let Some(kernel) = &mut self.kernel {
            kernel.publish(
                &self.host,
                &addresses::endpoints(&self.listeners.addresses(Service::Dns), &self.host),
                &self.clients,
            );
        }
    }

    pub fn network(&self) -> Network {
        let present = |mut addresses: Vec<SocketAddr>| {
            addresses.retain(|address| !self.awaited.contains(address));
            addresses
        };
        let interfaces = || self.kernel.iter().map(|kernel| &kernel.interfaces);
        let refused = self.refusal.iter().flat_map(|error| {
            (self.live.config().xdp.interfaces.iter()).map(move |name| Unattached {
                name: name.to_string(),
                pattern: None,
                cause: UnattachedCause::Refused,
                message: format!("served on sockets alone: {error}"),
            })
        });
        Network {
            listen: present(self.listeners.addresses(Service::Dns)),
            tls_listen: present(self.listeners.addresses(Service::Tls)),
            https_listen: present(self.listeners.addresses(Service::Https)),
            quic_listen: present(self.listeners.addresses(Service::Quic)),
            metrics_listen: self.metrics,
            awaited: self.awaited.clone(),
            patterns: (self.live.config().xdp.interfaces.iter())
                .filter(|name| name.is_pattern() && self.kernel.is_some())
                .map(ToString::to_string)
                .collect(),
            interfaces: interfaces().flat_map(|all| all.statuses()).collect(),
            unattached: interfaces()
                .flat_map(|all| all.unattached())
                .chain(refused)
                .collect(),
        }
    }

    pub async fn set(&mut self, assignments: &[Assignment]) -> Result<Reconfigured> {
        let next = self.live.with(assignments)?;
        let report = self.apply(next, Vec::new(), false).await?;
        let wanted = addresses::wanted(self.live.config(), &self.host);
        self.follow_subnets(Subnets::of(&wanted, &self.host));
        Ok(report)
    }

    /// Also reads certificates and `/etc/resolv.conf` again, and undoes a `detach`.
    pub async fn reload(&mut self, host: Host) -> Result<Reconfigured> {
        let reload = async {
            let (next, pending) = block_in_place(|| self.live.reloaded())?;
            self.apply(next, pending, true).await
        };
        let report = reload.await.context("nothing was changed")?;
        if let Some(kernel) = &mut self.kernel {
            (kernel.interfaces.resume()).context("reloaded, but cannot attach again")?;
        }
        self.warnings.show(Topic::Files, None);
        self.pin_sources();
        self.follow(host);
        Ok(report)
    }

    /// Reads the [followed files](super::files::followed_files) again. An unusable file changes nothing, and does not block the others.
    pub async fn reread_files(&self) -> Result<()> {
        let config = self.live.config();
        let upstreams = async {
            self.engine
                .set_upstreams(self.next_upstreams(config).await?);
            self.flush_outdated().await
        };
        let upstreams = upstreams.await;
        self.renew_certificate(certificate(config)?).await?;
        upstreams
    }

    /// Switches to `next`, if there is one, and advertises the encrypted listeners under its name.
    async fn renew_certificate(&self, next: Option<ServerCertificate>) -> Result<()> {
        if let (Some(current), Some(next)) = (&self.listeners.certificate, next) {
            current.replace(next);
            if self.filtering.advertise_as(current.name()) {
                self.filtering.configure(None).await?;
            }
        }
        Ok(())
    }

    async fn next_upstreams(&self, config: &Config) -> Result<Upstreams> {
        upstreams(config, &self.host, Some(&self.engine.upstreams())).await
    }

    /// Follows a change of upstreams. Returns once the answers that it outdates are flushed, from the
    /// kernel too.
    async fn flush_outdated(&self) -> Result<()> {
        let sources = self.engine.upstreams().sources.clone();
        let change = self
            .engine
            .with(|resolver, _| SourceChange::between(&resolver.sources.lock(), &sources));
        if let Some(change) = change {
            let removed = self.engine.flush(Scope::Outdated(change.into())).await?;
            info!("removed {removed} answers whose zone or servers have changed");
        }
        self.engine
            .with(|resolver, _| *resolver.sources.lock() = sources);
        self.pin_sources();
        Ok(())
    }

    /// Pins the record of where answers came from. Without it, the next daemon may discard valid answers.
    fn pin_sources(&self) {
        if let Some(kernel) = &self.kernel
            && let Err(error) = kernel
                .interfaces
                .pin_sources(&self.engine.upstreams().sources)
        {
            warn!("{error:#}");
        }
    }

    async fn apply(
        &mut self,
        next: LiveConfig,
        pending: Vec<&Setting>,
        is_reload: bool,
    ) -> Result<Reconfigured> {
        ensure!(!self.listeners.is_closed(), "the daemon is stopping");
        let (old, config) = (self.live.config(), next.config());
        // All that can fail comes first. `config set` touches only what it changes: a half-renewed
        // certificate must not block an urgent change.
        let rules = Rules::on_host(config, &self.subnets.prefixes())?;
        let certificate = if is_reload || old.tls != config.tls {
            certificate(config)?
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
        let filters = is_reload
            || old.proxy_protocol != config.proxy_protocol
            || (&old.local, &old.filter, &old.lists, &old.zones)
                != (&config.local, &config.filter, &config.lists, &config.zones);
        let upstreams = if is_reload || routing(old) != routing(config) {
            Some(self.next_upstreams(config).await?)
        } else {
            None
        };
        dnstap::prepare(&config.dnstap)?;
        // The last step that bad input can fail, and the first that changes anything.
        let has_new_upstreams = upstreams.is_some();
        if filters {
            self.filtering
                .configure_with(Some(config), upstreams)
                .await?;
        } else if let Some(next) = upstreams {
            self.engine.set_upstreams(next);
        }
        if has_new_upstreams {
            self.flush_outdated().await?;
        }
        self.renew_certificate(certificate).await?;
        dnstap::configure(&config.dnstap);

        self.warnings.report(Topic::Settings, config.mistakes());
        self.saver.configure(&config.cache);
        logging::set_level(config.log.level);
        let limits = (self.descriptors).fit(config, own_descriptors(&self.listeners.all()));
        self.enforce(rules, limits);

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
