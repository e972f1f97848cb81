//! Answers the control socket and the metrics listener.

mod status;
mod upkeep;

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
use tracing::info;

use self::status::CachedStatus;
use super::{
    certificate::ServerCertificate,
    engine::Engine,
    filter::Filtering,
    kernel::{Kernel, Watched},
    monitor::Monitor,
    running::Running,
    saver::Saver,
    warnings::{Topic, Warnings},
};
use crate::{
    clock,
    config::{Config, SETTINGS, Setting},
    connections::Handshakes,
    control::{FlushScope, Handler, Request, Response, Watch},
    host::{Host, Watcher},
    policy::{Cursor, Scope},
    report::{
        CacheListing, ClientId, Detached, Explanation, FilterStats, Flushed, Killed, Reconfigured,
        Rewritten, SettingValues, UpstreamListing,
    },
    wire::{DomainName, Key},
    xdp::{Pins, SampleReader},
};

pub struct Admin {
    /// Locked for the whole of a reconfiguration, so that two never interleave. The fields below can be used
    /// meanwhile, so `status` and `/ready` never wait.
    pub running: tokio::sync::Mutex<Running>,
    engine: Arc<Engine>,
    pub filtering: Arc<Filtering>,
    pub saver: Arc<Saver>,
    warnings: Arc<Warnings>,
    kernel: Option<Watched>,
    certificate: Option<Arc<ServerCertificate>>,
    handshakes: Arc<Handshakes>,
    monitor: Arc<Monitor>,
    started: Moment,
    cached_status: Mutex<CachedStatus>,
    is_xdp_refused: bool,
}

impl Admin {
    pub fn new(running: Running, sample_reader: Option<SampleReader>) -> Self {
        Self {
            engine: running.engine.clone(),
            filtering: running.filtering.clone(),
            saver: running.saver.clone(),
            warnings: running.warnings.clone(),
            kernel: running.kernel.as_ref().map(Kernel::watched),
            certificate: running.listeners.certificate.clone(),
            handshakes: running.listeners.handshakes.clone(),
            monitor: Monitor::start(running.engine.clone(), sample_reader),
            started: clock::now(),
            cached_status: Mutex::new(CachedStatus::starting(running.network())),
            is_xdp_refused: running.refusal.is_some(),
            running: running.into(),
        }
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
        let failure = reloaded.as_ref().err();
        self.warnings.show(
            Topic::Reload,
            failure.map(|error| format!("the last reload failed: {error:#}")),
        );
        self.show(&running);
        reloaded
    }

    async fn set(&self, assignments: &[String]) -> Result<Reconfigured> {
        let assignments = assignments.iter().map(|text| text.parse());
        let assignments = assignments.collect::<Result<Vec<_>, _>>()?;
        let mut running = self.running.lock().await;
        let changed = running.set(&assignments).await;
        self.show(&running);
        changed
    }

    pub async fn config(&self) -> Config {
        self.running.lock().await.live.config().clone()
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
        // The scan meets an entry twice if it moves meanwhile.
        (listing.entries).dedup_by(|one, other| one.question == other.question);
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
        let (engine, saver) = (self.engine.clone(), self.saver.clone());
        // A task of its own, so that the snapshot follows even if the operator does not wait.
        let flush = tokio::spawn(async move {
            let removed = engine.flush(scope).await?;
            info!("flushed {removed} entries");
            match saver.save_after_flush().await {
                Ok(()) => Ok(Flushed { removed }),
                Err(error) => bail!("flushed {removed} entries from memory, but {error:#}"),
            }
        });
        flush.await?
    }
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
            Request::ConfigSet { set } => Response::Reconfigured(self.set(&set).await?),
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
