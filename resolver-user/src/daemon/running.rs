//! The parts of the daemon that follow its configuration and the host.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result};
use resolver_common::key::Seed;
use tracing::{info, warn};

use super::{
    addresses,
    certificate::ServerCertificate,
    descriptors::Descriptors,
    engine::Engine,
    filter::Filtering,
    kernel::{self, Kernel, LoadOutcome, RingBuffers},
    listeners::Listeners,
    saver, systemd,
};
use crate::{
    config::{self, Assignment, Config, LiveConfig, Setting},
    connections::Connections,
    dnstap,
    host::Host,
    logging,
    policy::{ClientRules, Maps, Resolver, Rules, Scope, SourceChange},
    report::{Network, Reconfigured, Unattached, UnattachedCause},
    socket::Service,
    upstream::{IsSelf, Upstreams},
    xdp::{LoadError, Pins},
};

const RESOLV_CONF: &str = "/etc/resolv.conf";
/// Where Debian and Red Hat keep the system's CA certificates. An update replaces a file in the folder.
const SYSTEM_ROOTS: [&str; 2] = ["/etc/ssl/certs", "/etc/pki/tls/certs/ca-bundle.crt"];

pub struct Running {
    pub live: LiveConfig,
    pub engine: Arc<Engine>,
    pub filtering: Arc<Filtering>,
    pub kernel: Option<Kernel>,
    /// Why there is no `kernel`, if one was wanted.
    pub refusal: Option<LoadError>,
    pub listeners: Listeners,
    metrics: Option<SocketAddr>,
    /// The addresses that are listened on, and that the host does not have.
    awaited: Vec<SocketAddr>,
    host: Host,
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
    let routed = config::with_upstreams(config, Path::new(RESOLV_CONF), &*is_self)?;
    Ok(Upstreams::new(&routed, previous)?.start(is_self).await)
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
        let (rules, certificate) = (Rules::new(config)?, ServerCertificate::load(&config.tls)?);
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
        let wanted = addresses::wanted(config, &host);
        let connections =
            Connections::new(descriptors.fit(config, Listeners::descriptors(&wanted)));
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
        let mut running = Self {
            live,
            engine,
            filtering,
            kernel,
            refusal,
            listeners,
            metrics,
            awaited: Vec::new(),
            host: host.clone(),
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
        self.host = host;
        self.listeners
            .keep_only(&addresses::wanted(self.live.config(), &self.host));
        if self.listeners.addresses(Service::Dns).is_empty() {
            warn!("listening nowhere until an interface has an address; name one with --listen");
        }
        self.note_awaited();
        // Until the settings are published below, queries on a newly attached interface go to the daemon.
        if let Some(kernel) = &mut self.kernel {
            kernel.interfaces.follow(&self.host);
        }
        self.publish();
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
        self.apply(next, Vec::new(), false).await
    }

    /// Also reads certificates and `/etc/resolv.conf` again, and undoes a `detach`.
    pub async fn reload(&mut self, host: Host) -> Result<Reconfigured> {
        let reload = async {
            let (next, pending) = self.live.reloaded()?;
            self.apply(next, pending, true).await
        };
        let report = reload.await.context("nothing was changed")?;
        if let Some(kernel) = &mut self.kernel {
            (kernel.interfaces.resume()).context("reloaded, but cannot attach again")?;
        }
        self.pin_sources();
        self.follow(host);
        Ok(report)
    }

    /// The files that are read again when they change, without a reload.
    pub fn files(&self) -> BTreeSet<PathBuf> {
        let config = self.live.config();
        let has_root_zone = config
            .zones
            .iter()
            .any(|zone| zone.name.as_name().is_root());
        let uses_resolv_conf = config.upstream.servers.is_empty() && !has_root_zone
            || config
                .all_upstreams()
                .any(|upstream| upstream.needs_bootstrap() && upstream.bootstrap.is_empty());
        let uses_system_roots = config.all_upstreams().any(|upstream| {
            upstream.ca_file.is_none()
                && upstream
                    .all_servers()
                    .any(|server| server.scheme.is_encrypted())
        });
        let mut files = BTreeSet::from_iter(config.pem_files());
        files.extend(uses_resolv_conf.then(|| RESOLV_CONF.into()));
        if uses_system_roots {
            files.extend(SYSTEM_ROOTS.map(PathBuf::from));
            files.extend(std::env::var_os("SSL_CERT_FILE").map(PathBuf::from));
        }
        files
    }

    /// Reads [`files`](Self::files) again. An unusable file changes nothing, and does not block the others.
    pub async fn reread_files(&self) -> Result<()> {
        let config = self.live.config();
        let upstreams = async {
            self.engine
                .set_upstreams(self.next_upstreams(config).await?);
            self.flush_outdated().await
        };
        let upstreams = upstreams.await;
        self.renew_certificate(ServerCertificate::load(&config.tls)?)
            .await?;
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
        let (old, config) = (self.live.config(), next.config());
        // All that can fail comes first. `config set` touches only what it changes: a half-renewed
        // certificate must not block an urgent change.
        let rules = Rules::new(config)?;
        let certificate = if is_reload || old.tls != config.tls {
            ServerCertificate::load(&config.tls)?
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

        let listening = Listeners::descriptors(&self.listeners.all());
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
