//! Answers the control socket and the metrics listener.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Result;
use parking_lot::Mutex;
use resolver_common::time::Moment;
use tokio::task::yield_now;
use tracing::info;

use super::engine::Engine;
use crate::{
    clock,
    control::{FlushScope, Handler, Request, Response},
    metrics::Source,
    policy::{Cursor, Scope},
    report::{
        CacheListing, Counts, DomainName, Flushed, InterfaceStatus, State, Stats, Status,
        UpstreamListing, VERSION,
    },
    wire::Name,
    xdp::Program,
};

pub struct Admin {
    engine: Arc<Engine>,
    program: Option<Arc<Program>>,
    started: Moment,
    standing: Mutex<Standing>,
}

#[derive(Clone)]
struct Standing {
    state: State,
    listen: Vec<SocketAddr>,
    interfaces: Vec<InterfaceStatus>,
}

impl Admin {
    pub fn new(engine: Arc<Engine>, program: Option<Arc<Program>>) -> Self {
        let standing = Standing {
            state: State::Starting,
            listen: Vec::new(),
            interfaces: Vec::new(),
        };
        Self {
            engine,
            program,
            started: clock::now(),
            standing: Mutex::new(standing),
        }
    }

    pub fn set_state(&self, state: State) {
        self.standing.lock().state = state;
    }

    pub fn set_network(&self, listen: Vec<SocketAddr>, interfaces: Vec<InterfaceStatus>) {
        let mut standing = self.standing.lock();
        (standing.listen, standing.interfaces) = (listen, interfaces);
    }

    fn snapshot(&self) -> Result<Stats> {
        let mut stats = self.engine.with(|resolver, now| resolver.stats(now));
        stats.uptime_seconds = clock::now().since(self.started).as_secs();
        stats.upstreams = self.engine.upstreams.stats();
        stats.tcp_connections = self.engine.connections.stats();
        let counters = match &self.program {
            Some(program) => program.counters()?,
            None => bytemuck::Zeroable::zeroed(),
        };
        stats.queries.xdp = Counts::outcomes(&counters.outcomes);
        stats.xdp_passed = Counts::pass_reasons(&counters.passed);
        stats.over_rate.xdp = Counts::rate_limits(&counters.over_rate);
        stats.xdp_signals_lost = counters.signals_lost;
        stats.responses.xdp = Counts::rcodes(&counters.responses);
        Ok(stats)
    }

    fn status(&self) -> Result<Status> {
        let stats = self.snapshot()?;
        let Standing {
            state,
            listen,
            interfaces,
        } = self.standing.lock().clone();
        Ok(Status {
            version: VERSION.to_owned(),
            pid: std::process::id(),
            uptime_seconds: stats.uptime_seconds,
            state,
            listen,
            interfaces,
            upstreams: stats
                .upstreams
                .into_iter()
                .map(|upstream| upstream.server)
                .collect(),
            cache: stats.cache.occupancy,
            table: stats.table.map(|table| table.occupancy),
        })
    }

    async fn list(&self, name: Option<DomainName>, limit: usize) -> CacheListing {
        let scope = name.map_or(Scope::All, |name| Scope::Name(Name::encode(name.as_name())));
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

    async fn flush(&self, scope: FlushScope) -> Flushed {
        let scope = match scope {
            FlushScope::Name(name) => Scope::Name(Name::encode(name.as_name())),
            FlushScope::Subtree(name) => Scope::Subtree(Name::encode(name.as_name())),
            FlushScope::All => Scope::All,
        };
        let mut removed = 0;
        let mut next = Some(self.engine.with(|resolver, _| resolver.begin_flush(&scope)));
        while let Some(cursor) = next {
            next = self
                .engine
                .with(|resolver, now| resolver.flush(now, &scope, cursor, &mut removed));
            yield_now().await;
        }
        info!("flushed {removed} entries");
        Flushed { removed }
    }
}

impl Handler for Admin {
    async fn handle(&self, request: Request) -> Result<Response> {
        Ok(match request {
            Request::Status => Response::Status(self.status()?),
            Request::Stats => Response::Stats(self.snapshot()?.into()),
            Request::CacheShow { name, limit } => {
                Response::CacheShow(self.list(name, limit.get()).await)
            }
            Request::Fetches { limit } => Response::Fetches(
                self.engine
                    .with(|resolver, now| resolver.list_fetches(now, limit.get())),
            ),
            Request::Upstreams => Response::Upstreams(UpstreamListing {
                upstreams: self.engine.upstreams.stats(),
            }),
            Request::CacheFlush(scope) => Response::CacheFlush(self.flush(scope).await),
        })
    }
}

impl Source for Admin {
    async fn stats(&self) -> Result<Stats> {
        self.snapshot()
    }

    fn state(&self) -> State {
        self.standing.lock().state
    }
}
