//! Gathers the daemon's state, figures and warnings.

use anyhow::Result;

use super::Admin;
use crate::{
    clock,
    daemon::{running::Running, warnings::Topic},
    dnstap, logging,
    metrics::Source,
    report::{
        Counts, FilterStats, Network, State, Stats, Status, UnattachedCause, UpstreamStats,
        VERSION, zones_up,
    },
    upstream,
    wire::Transport,
};

/// What only [`Running`] knows, as of its last change.
pub(super) struct CachedStatus {
    state: State,
    network: Network,
    /// The interfaces on which clients repeat queries that the kernel has answered.
    pub repeating: Vec<String>,
}

impl CachedStatus {
    pub fn starting(network: Network) -> Self {
        Self {
            state: State::Starting,
            network,
            repeating: Vec::new(),
        }
    }
}

impl Admin {
    pub async fn set_state(&self, state: State) {
        self.cached_status.lock().state = state;
        self.show(&*self.running.lock().await);
    }

    /// Must follow each change to `running`.
    pub(super) fn show(&self, running: &Running) {
        let interfaces = running.kernel.iter().map(|kernel| &kernel.interfaces);
        self.warnings
            .show(Topic::Interface, interfaces.flat_map(|all| all.warnings()));
        let network = running.network();
        let lacks_interface = network.unattached.iter().any(|interface| {
            interface.pattern.is_none()
                && matches!(
                    interface.cause,
                    UnattachedCause::Awaited | UnattachedCause::Failed
                )
        });
        let mut status = self.cached_status.lock();
        status.network = network;
        if matches!(status.state, State::Ready | State::Unattached) {
            status.state = match lacks_interface || running.listeners.has_failures() {
                true => State::Unattached,
                false => State::Ready,
            };
        }
    }

    pub(super) fn snapshot(&self) -> Result<Stats> {
        let mut stats = self.engine.with(|resolver, now| resolver.stats(now));
        stats.build.version = VERSION.to_owned();
        stats.uptime_seconds = clock::now().since(self.started).as_secs();
        stats.awaited_addresses = self.cached_status.lock().network.awaited.len() as u64;
        stats.upstreams = self.engine.upstreams().stats();
        stats.filter = self.filtering.stats();
        stats.tcp_connections = self.engine.connections.stats();
        stats.handshakes = self.handshakes.stats();
        stats.certificate_expiry_timestamp_seconds = (self.certificate.as_ref())
            .and_then(|certificate| Some(certificate.expiry()?.as_secs()));
        stats.replies_unsent = self.engine.unsent_replies();
        stats.log_lines_lost = logging::lost_lines();
        stats.dnstap = dnstap::stats();
        self.add_kernel_figures(&mut stats)?;
        self.derive_warnings(&stats);
        stats.warnings = self.warnings.counts();
        Ok(stats)
    }

    fn add_kernel_figures(&self, stats: &mut Stats) -> Result<()> {
        let (counters, tap_lost) = match &self.kernel {
            Some(kernel) => (kernel.program.counters()?, kernel.program.tap_lost()?),
            None => (bytemuck::Zeroable::zeroed(), 0),
        };
        stats.queries.xdp = Counts::outcomes(&counters.outcomes);
        stats.responses.xdp = Counts::rcodes(&counters.responses);
        stats.over_rate.xdp = Counts::rate_limits(&counters.over_rate);
        (stats.transport_queries).add(Transport::Udp.label(), counters.outcomes.iter().sum());
        stats.dnstap.lost += tap_lost;
        stats.xdp_passed = Counts::pass_reasons(&counters.passed);
        stats.xdp_signals_lost = counters.signals_lost;
        stats.xdp_refused = self.is_xdp_refused;
        let status = self.cached_status.lock();
        let named = (status.network.interfaces.iter()).filter(|one| one.pattern.is_none());
        stats.xdp_clients_repeating = (named.map(|interface| (&interface.name, 0)))
            .chain(status.repeating.iter().map(|name| (name, 1)))
            .collect();
        Ok(())
    }

    /// Brings those warnings up to date that follow from the present state alone.
    fn derive_warnings(&self, stats: &Stats) {
        let full = self.engine.connections.is_full().then(|| {
            format!(
                "all {} places of clients.max are taken, so new connections are closed; see `xdpdns client list`",
                stats.tcp_connections.max
            )
        });
        let slow = self.handshakes.is_overloaded().then(|| {
            "TLS or QUIC handshakes have waited over a second for their share of the CPU; \
             `xdpdns client list` shows whose they are, and an ECDSA key makes them cheaper than an RSA key"
                .to_owned()
        });
        let unread = logging::is_losing_lines().then(|| {
            format!(
                "standard error takes no more, and {} lines of the log are lost",
                stats.log_lines_lost
            )
        });
        self.warnings
            .show(Topic::Connections, full.into_iter().chain(slow));
        self.warnings.show(Topic::Log, unread);
        self.warnings.show(
            Topic::Upstream,
            upstream_warnings(&stats.upstreams).chain(upstream::BUDGET.warning()),
        );
        self.warnings
            .show(Topic::Filter, filter_warnings(&stats.filter));
        self.warnings
            .show(Topic::Hosts, self.filtering.hosts_warnings());
    }

    pub(super) fn status(&self) -> Result<Status> {
        let stats = self.snapshot()?;
        let cached = self.cached_status.lock();
        Ok(Status {
            version: VERSION.to_owned(),
            pid: std::process::id(),
            uptime_seconds: stats.uptime_seconds,
            state: cached.state,
            network: cached.network.clone(),
            upstreams: Vec::from_iter(stats.upstreams.into_iter().map(|upstream| upstream.server)),
            cache: stats.cache.occupancy,
            table: stats.table.map(|table| table.occupancy),
            warnings: self.warnings.all(),
        })
    }
}

fn upstream_warnings(upstreams: &[UpstreamStats]) -> impl Iterator<Item = String> {
    let down = zones_up(upstreams).into_iter().filter(|&(_, is_up)| !is_up);
    down.map(|(zone, _)| {
        format!("every upstream of the zone \"{zone}\" is down; see `xdpdns upstreams`")
    })
}

fn filter_warnings(filter: &FilterStats) -> impl Iterator<Item = String> {
    let paused = (filter.paused_seconds > 0)
        .then(|| format!("the filter is paused for {} s more", filter.paused_seconds));
    let failing = (filter.lists.iter())
        .filter_map(|list| Some(format!("list {}: {}", list.name, list.last_error.as_ref()?)));
    paused.into_iter().chain(failing)
}

impl Source for Admin {
    async fn stats(&self) -> Result<Stats> {
        self.snapshot()
    }

    fn state(&self) -> State {
        self.cached_status.lock().state
    }
}
