//! The running server: thin tasks that carry messages and time to the policy, and carry out what
//! it decides.

mod addresses;
mod admin;
mod descriptors;
mod engine;
mod identity;
mod kernel;
mod listeners;
mod monitor;
mod running;
mod tcp;
mod udp;

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info, warn};

use self::{admin::Admin, identity::Identity, running::Running};
use crate::{
    config::{Config, LiveConfig, MetricsListen},
    control,
    host::Watcher,
    metrics,
    policy::Rules,
    report::State,
    upstream::Upstreams,
};

/// The time that the last replies get to leave.
const LINGER: Duration = Duration::from_secs(1);

/// Checks what can be checked without the host that the configuration is for.
pub fn check(config: &Config) -> Result<()> {
    Rules::new(config)?;
    Upstreams::new(config, None)?;
    Identity::load(&config.tls)?;
    Ok(())
}

/// Serves until SIGTERM or SIGINT.
pub fn run(live: LiveConfig) -> Result<()> {
    // A dead task ends the process, rather than leaving half a daemon.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::abort();
    }));
    tokio::runtime::Runtime::new()
        .context("cannot start the runtime")?
        .block_on(serve(live))
}

async fn serve(live: LiveConfig) -> Result<()> {
    let (mut stop, hangups) = (Stop::new()?, signal(SignalKind::hangup())?);
    let watcher = Watcher::new().await?;
    let config = live.config().clone();
    let (running, feeds) = Running::start(live, watcher.snapshot().await?).await?;
    let (signals, tap) = feeds.map(|feeds| (feeds.signals, feeds.tap)).unzip();
    let engine = running.engine.clone();
    let admin = Arc::new(Admin::new(running, tap));

    let signals = if_any(signals.map(|signals| kernel::listen(engine.clone(), signals)));
    let control = control::Listener::bind(&config.control.socket)?
        .serve(admin.clone(), engine.connections.clone());
    let metrics =
        if_any(bind_metrics(config.metrics.listen)?.map(|listener| listener.serve(admin.clone())));
    let life = async {
        admin.set_state(State::Ready);
        let servers: Vec<_> = engine
            .upstreams()
            .stats()
            .into_iter()
            .map(|upstream| upstream.server)
            .collect();
        info!("ready; forwarding to {}", servers.join(", "));
        tokio::select! {
            () = stop.asked() => {}
            failed = follow(&admin, watcher, hangups) => failed?,
        }
        tokio::select! {
            () = drain(&admin) => {}
            () = stop.asked() => {}
        }
        Ok(())
    };
    tokio::select! {
        result = life => result,
        Err(error) = control => Err(error).context("the control socket failed"),
        Err(error) = signals => Err(error).context("cannot hear the XDP program"),
        Err(error) = metrics => Err(error).context("the metrics listener failed"),
    }
}

/// Keeps up with the host and with SIGHUP.
async fn follow(admin: &Admin, mut watcher: Watcher, mut hangups: Signal) -> Result<()> {
    loop {
        tokio::select! {
            _ = hangups.recv() => if let Err(error) = admin.running.lock().await.reload().await {
                error!("cannot reload: {error:#}");
            },
            changed = watcher.changed() => match changed.map(|()| watcher.snapshot())?.await {
                Ok(host) => admin.follow(host).await,
                Err(error) => warn!("{error:#}"),
            },
        }
    }
}

async fn drain(admin: &Admin) {
    admin.set_state(State::Draining);
    info!("finishing the queries in flight");
    let mut running = admin.running.lock().await;
    running.listeners.close_all();
    let longest_fetch = running
        .live
        .config()
        .all_upstreams()
        .map(|upstream| upstream.total_timeout)
        .max();
    let engine = running.engine.clone();
    drop(running);
    drop(tokio::time::timeout(longest_fetch.unwrap_or_default() + LINGER, engine.drained()).await);
}

/// Without a task, never ends.
async fn if_any<T>(task: Option<impl Future<Output = T>>) -> T {
    match task {
        Some(task) => task.await,
        None => std::future::pending().await,
    }
}

fn bind_metrics(listen: MetricsListen) -> Result<Option<metrics::Listener>> {
    Ok(match listen {
        MetricsListen::Off => None,
        MetricsListen::Chosen(address) => Some(metrics::Listener::bind(address)?),
        MetricsListen::Default(address) => metrics::Listener::bind(address)
            .inspect_err(|error| warn!("{error}"))
            .ok(),
    })
}

struct Stop([Signal; 2]);

impl Stop {
    fn new() -> Result<Self> {
        Ok(Self([
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ]))
    }

    async fn asked(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    }
}
