//! Answers the control socket and the metrics listener.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use hickory_proto::rr::RecordType;
use parking_lot::Mutex;
use resolver_common::time::Moment;
use tokio::{sync::mpsc::UnboundedReceiver, task::yield_now};
use tracing::{error, info, warn};

use super::{
    engine::Engine,
    files::{self, Files},
    filter::Filtering,
    kernel_watch,
    monitor::Monitor,
    running::Running,
    saver::Saver,
};
use crate::{
    clock,
    config::{Config, SETTINGS, Setting},
    control::{FlushScope, Handler, Request, Response, Watch},
    dnstap,
    host::{Host, Watcher},
    metrics::Source,
    policy::{Cursor, Scope},
    report::{
        CacheListing, ClientId, Counts, Detached, Explanation, FilterStats, Flushed, Killed,
        Network, Reconfigured, Rewritten, SettingValues, State, Stats, Status, UnattachedCause,
        UpstreamListing, VERSION,
    },
    wire::{DomainName, Key, Transport},
    xdp::{Pins, Program, SampleReader},
};

pub struct Admin {
    /// Locked for the whole of a reconfiguration, so that two never interleave.
    pub running: tokio::sync::Mutex<Running>,
    engine: Arc<Engine>,
    pub filtering: Arc<Filtering>,
    program: Option<Arc<Program>>,
    monitor: Arc<Monitor>,
    pub saver: Saver,
    started: Moment,
    /// Locked separately from `running`, so that `status` and `/ready` never wait for a reconfiguration.
    cached_status: Mutex<CachedStatus>,
    is_xdp_refused: bool,
}

#[derive(Clone)]
struct CachedStatus {
    state: State,
    network: Network,
    hazards: Vec<String>,
    /// Warnings that the XDP program is passing too many queries to the daemon, one for each reason.
    passes: Vec<String>,
    repeating: Vec<String>,
}

impl Admin {
    pub fn new(running: Running, sample_reader: Option<SampleReader>) -> Self {
        Self {
            engine: running.engine.clone(),
            filtering: running.filtering.clone(),
            program: running.kernel.as_ref().map(|kernel| kernel.program.clone()),
            monitor: Monitor::start(running.engine.clone(), sample_reader),
            saver: Saver::default(),
            started: clock::now(),
            cached_status: Mutex::new(CachedStatus {
                state: State::Starting,
                network: running.network(),
                hazards: Vec::new(),
                passes: Vec::new(),
                repeating: Vec::new(),
            }),
            is_xdp_refused: running.refusal.is_some(),
            running: running.into(),
        }
    }

    pub async fn set_state(&self, state: State) {
        self.cached_status.lock().state = state;
        self.show(&*self.running.lock().await);
    }

    pub async fn follow(&self, host: Host) {
        let mut running = self.running.lock().await;
        running.follow(host);
        self.show(&running);
    }

    pub async fn reload(&self) -> Result<Reconfigured> {
        let mut running = self.running.lock().await;
        // The last snapshot of the host may predate a `detach`, and still show the program attached.
        let host = Watcher::new().await?.snapshot().await?;
        let reloaded = running.reload(host).await;
        self.show(&running);
        reloaded
    }

    /// Polls certificates and `/etc/resolv.conf`, and reads them again when they change. Never returns.
    pub async fn follow_files(self: Arc<Self>) {
        let mut files = Files::default();
        loop {
            let running = self.running.lock().await;
            if let Some(changed) = files.first_changed(running.files()) {
                match running.reread_files().await {
                    Ok(()) => info!("read {} again, which has changed", changed.display()),
                    Err(error) => warn!(
                        "{} has changed, and is not used: {error:#}",
                        changed.display()
                    ),
                }
            }
            drop(running);
            tokio::time::sleep(files::INTERVAL).await;
        }
    }

    /// With `process.watch-config`, reloads when the file changes. `seen` has it as it was first read.
    pub async fn follow_config_file(self: Arc<Self>, mut seen: Files) {
        loop {
            tokio::time::sleep(files::INTERVAL).await;
            let running = self.running.lock().await;
            let is_watched = running.live.config().process.watch_config;
            let changed = seen.first_changed(running.live.file().map(Into::into));
            drop(running);
            if let Some(file) = changed.filter(|_| is_watched)
                && let Err(error) = self.reload().await
            {
                error!("{} has changed, and is not used: {error:#}", file.display());
            }
        }
    }

    fn show(&self, running: &Running) {
        let mut cached_status = self.cached_status.lock();
        cached_status.network = running.network();
        let kernel = running.kernel.iter();
        cached_status.hazards = kernel
            .flat_map(|kernel| kernel.interfaces.warnings())
            .collect();
        if matches!(cached_status.state, State::Ready | State::Unattached) {
            let lacks_one = cached_status.network.unattached.iter().any(|interface| {
                interface.pattern.is_none()
                    && matches!(
                        interface.cause,
                        UnattachedCause::Awaited | UnattachedCause::Failed
                    )
            });
            cached_status.state = if lacks_one {
                State::Unattached
            } else {
                State::Ready
            };
        }
    }

    pub async fn watch_kernel(self: Arc<Self>) {
        if let Some(program) = &self.program {
            kernel_watch::watch(program, |findings| {
                let mut status = self.cached_status.lock();
                (status.passes, status.repeating) = (findings.warnings, findings.repeating);
            })
            .await;
        }
    }

    pub async fn config(&self) -> Config {
        self.running.lock().await.live.config().clone()
    }

    pub async fn save(&self) {
        self.saver
            .save(&self.engine, &self.config().await.cache)
            .await;
    }

    /// Detaches the XDP program. The daemon keeps serving on its sockets.
    async fn detach(&self) -> Result<Detached> {
        let mut running = self.running.lock().await;
        let interfaces = match &mut running.kernel {
            Some(kernel) => kernel.interfaces.detach()?,
            // An earlier daemon may have left pins. An inaccessible or locked folder is another daemon's.
            None => match Pins::open(&running.live.config().xdp.pin_dir) {
                Ok(Some(pins)) => pins.detach_all()?,
                Ok(None) | Err(_) => Vec::new(),
            },
        };
        self.show(&running);
        info!("detached from {interfaces:?}; serving on sockets alone");
        Ok(Detached { interfaces })
    }

    fn kill(&self, id: Option<ClientId>, addr: Option<SocketAddr>) -> Result<Killed> {
        ensure!(
            id.is_some() != addr.is_some(),
            "client_kill takes either `id` or `addr`"
        );
        let killed = self.engine.connections.kill(id, addr);
        ensure!(
            killed > 0,
            "there is no such connection; see `xdpdns client list`"
        );
        Ok(Killed { killed })
    }

    async fn settings(&self, key: Option<String>) -> Result<SettingValues> {
        let settings = key.map_or(Ok(SETTINGS.iter().collect()), |key| Setting::matching(&key))?;
        let config = Config {
            clients: self.engine.connections.rules(),
            ..self.config().await
        };
        Ok(settings
            .into_iter()
            .map(|setting| (setting.key.to_owned(), setting.to_json(&config)))
            .collect())
    }

    async fn rewrite(&self) -> Result<Rewritten> {
        let mut running = self.running.lock().await;
        tokio::task::block_in_place(|| {
            let (file, written) = running.live.rewrite()?;
            Ok(Rewritten {
                file: file.to_owned(),
                written: written
                    .iter()
                    .map(|setting| setting.key.to_owned())
                    .collect(),
            })
        })
    }

    fn snapshot(&self) -> Result<Stats> {
        let mut stats = self.engine.with(|resolver, now| resolver.stats(now));
        stats.build.version = VERSION.to_owned();
        stats.uptime_seconds = clock::now().since(self.started).as_secs();
        stats.upstreams = self.engine.upstreams().stats();
        stats.filter = self.filtering.stats();
        stats.tcp_connections = self.engine.connections.stats();
        let counters = match &self.program {
            Some(program) => program.counters()?,
            None => bytemuck::Zeroable::zeroed(),
        };
        stats.queries.xdp = Counts::outcomes(&counters.outcomes);
        stats
            .transport_queries
            .add(Transport::Udp.label(), counters.outcomes.iter().sum());
        stats.dnstap = dnstap::stats();
        stats.dnstap.lost += self
            .program
            .as_ref()
            .map_or(Ok(0), |program| program.tap_lost())?;
        stats.xdp_passed = Counts::pass_reasons(&counters.passed);
        stats.over_rate.xdp = Counts::rate_limits(&counters.over_rate);
        stats.replies_unsent = self.engine.unsent_replies();
        stats.xdp_refused = self.is_xdp_refused;
        stats.xdp_signals_lost = counters.signals_lost;
        stats.responses.xdp = Counts::rcodes(&counters.responses);
        let status = self.cached_status.lock();
        let named = (status.network.interfaces.iter()).filter(|one| one.pattern.is_none());
        stats.xdp_clients_repeating = (named.map(|interface| (&interface.name, 0)))
            .chain(status.repeating.iter().map(|name| (name, 1)))
            .collect();
        Ok(stats)
    }

    fn status(&self) -> Result<Status> {
        let stats = self.snapshot()?;
        let CachedStatus {
            state,
            network,
            hazards,
            passes,
            ..
        } = self.cached_status.lock().clone();
        Ok(Status {
            version: VERSION.to_owned(),
            pid: std::process::id(),
            uptime_seconds: stats.uptime_seconds,
            state,
            network,
            upstreams: stats
                .upstreams
                .into_iter()
                .map(|upstream| upstream.server)
                .collect(),
            cache: stats.cache.occupancy,
            table: stats.table.map(|table| table.occupancy),
            warnings: [hazards, passes, filter_warnings(&stats.filter)].concat(),
        })
    }

    async fn list(&self, name: Option<DomainName>, limit: usize) -> CacheListing {
        let scope = name.map_or(Scope::All, |name| Scope::Name(name.to_wire()));
        let mut listing = CacheListing::default();
        let mut next = Some(Cursor::default());
        while let Some(cursor) = next {
            next = self
                .engine
                .with(|resolver, now| resolver.list(now, &scope, cursor, limit, &mut listing));
            yield_now().await;
        }
        listing
            .entries
            .sort_by(|one, other| one.question.cmp(&other.question));
        listing
    }

    fn explain(
        &self,
        name: &DomainName,
        record_type: RecordType,
        client: Option<IpAddr>,
    ) -> Explanation {
        let key = Key::own(name.as_name(), record_type);
        let mut explanation = self
            .engine
            .with(|resolver, now| resolver.explain(now, key.kind(), key.name(), client));
        let upstreams = self.engine.upstreams().stats().into_iter();
        let of_zone =
            upstreams.filter(|upstream| upstream.zone.eq_ignore_ascii_case(&explanation.zone));
        explanation.upstreams = of_zone.map(|upstream| upstream.server).collect();
        explanation
    }

    fn pause(&self, duration: Duration) -> Result<FilterStats> {
        self.filtering.pause(duration)?;
        match duration.is_zero() {
            true => info!("the filter is resumed"),
            false => info!("the filter is paused for {duration:?}"),
        }
        Ok(self.filtering.stats())
    }

    async fn flush(&self, scope: FlushScope) -> Result<Flushed> {
        let scope = match scope {
            FlushScope::Name(name) => Scope::Name(name.to_wire()),
            FlushScope::Subtree(name) => Scope::Subtree(name.to_wire()),
            FlushScope::All => Scope::All,
        };
        let removed = self.engine.flush(scope).await?;
        info!("flushed {removed} entries");
        // Save the snapshot now, or a restart after a crash would restore the flushed answers.
        self.saver.wanted.notify_one();
        Ok(Flushed { removed })
    }
}

fn filter_warnings(filter: &FilterStats) -> Vec<String> {
    let paused = (filter.paused_seconds > 0)
        .then(|| format!("the filter is paused for {} s more", filter.paused_seconds));
    let failing = filter
        .lists
        .iter()
        .filter_map(|list| Some(format!("list {}: {}", list.name, list.last_error.as_ref()?)));
    paused.into_iter().chain(failing).collect()
}

impl Handler for Admin {
    fn subscribe(&self, watch: Watch) -> UnboundedReceiver<Vec<u8>> {
        self.monitor.subscribe(watch)
    }

    async fn handle(&self, request: Request) -> Result<Response> {
        Ok(match request {
            Request::Status => Response::Status(self.status()?.into()),
            Request::Stats => Response::Stats(self.snapshot()?.into()),
            Request::CacheShow { name, limit } => {
                Response::CacheShow(self.list(name, limit.get()).await)
            }
            Request::Fetches { limit } => Response::Fetches(
                self.engine
                    .with(|resolver, now| resolver.list_fetches(now, limit.get())),
            ),
            Request::Upstreams => Response::Upstreams(UpstreamListing {
                upstreams: self.engine.upstreams().stats(),
            }),
            Request::ClientList => Response::ClientList(self.engine.connections.list()),
            Request::ClientKill { id, addr } => Response::ClientKill(self.kill(id, addr)?),
            Request::ConfigGet { key } => Response::ConfigGet(self.settings(key).await?),
            Request::ConfigSet { set } => {
                let assignments = set
                    .iter()
                    .map(|text| text.parse())
                    .collect::<Result<Vec<_>, _>>()?;
                Response::Reconfigured(self.running.lock().await.set(&assignments).await?)
            }
            Request::Lists => Response::Filter(self.filtering.stats()),
            Request::ListsRefresh { name } => {
                self.filtering.refresh(name.as_deref()).await?;
                Response::Filter(self.filtering.stats())
            }
            Request::FilterPause { seconds } => {
                Response::Filter(self.pause(Duration::from_secs(seconds.get().into()))?)
            }
            Request::FilterResume => Response::Filter(self.pause(Duration::ZERO)?),
            Request::Explain {
                name,
                record_type,
                client,
            } => {
                let record_type = record_type.map_or(RecordType::A, |label| label.record_type());
                Response::Explain(self.explain(&name, record_type, client).into())
            }
            Request::Detach => Response::Detach(self.detach().await?),
            Request::ConfigRewrite => Response::ConfigRewrite(self.rewrite().await?),
            Request::Reload => Response::Reconfigured(self.reload().await?),
            Request::ClientSetName { .. } | Request::ClientGetName | Request::Monitor(_) => {
                bail!("that request needs a connection")
            }
            Request::CacheFlush(scope) => Response::CacheFlush(self.flush(scope).await?),
        })
    }
}

impl Source for Admin {
    async fn stats(&self) -> Result<Stats> {
        self.snapshot()
    }

    fn state(&self) -> State {
        self.cached_status.lock().state
    }
}
