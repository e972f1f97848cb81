//! The running server: thin tasks that carry messages and time to the policy, and carry out what
//! it decides.

mod addresses;
mod admin;
mod engine;
mod kernel;
mod listeners;
mod tcp;
mod udp;

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use resolver_common::key::Seed;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use self::{admin::Admin, engine::Engine, kernel::Kernel, listeners::Listeners};
use crate::{
    config::{self, Config, MetricsListen, Server, Sources},
    control,
    host::{Host, Watcher},
    metrics,
    policy::{ClientRules, Maps, Resolver, Rules},
    report::State,
    upstream::{IsSelf, Upstreams},
};

const RESOLV_CONF: &str = "/etc/resolv.conf";

/// The time that the last replies get to leave.
const LINGER: Duration = Duration::from_secs(1);

/// Checks what can be checked without the host that the configuration is for.
pub fn check(config: &Config) -> Result<()> {
    Rules::new(config)?;
    Upstreams::new(config, None)?;
    Ok(())
}

/// Serves until SIGTERM or SIGINT.
pub fn run(_sources: Sources, config: Config) -> Result<()> {
    // A dead task ends the process, rather than leaving half a daemon.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::abort();
    }));
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)
        .context("cannot raise the open-file limit")?;
    tokio::runtime::Runtime::new()
        .context("cannot start the runtime")?
        .block_on(serve(config))
}

async fn serve(config: Config) -> Result<()> {
    let mut stop = Stop::new()?;
    let mut watcher = Watcher::new().await?;
    let host = watcher.snapshot().await?;
    let is_self = is_self(&config, &host);
    let routed = config::with_upstreams(&config, Path::new(RESOLV_CONF), &*is_self)?;
    let upstreams = Upstreams::new(&routed, None)?;
    let rules = Rules::new(&config)?;
    let clients = rules.clients.clone();

    let seed = Seed {
        kind: rand::random(),
        name: rand::random(),
    };
    let (kernel, maps, signals) = match Kernel::start(&config, &host, seed)? {
        Some((kernel, maps, signals)) => (Some(kernel), maps, Some(signals)),
        None => (None, Maps::private(seed)?, None),
    };
    let upstreams = upstreams.start(is_self).await;
    let engine = Engine::start(Resolver::new(rules, maps), upstreams);
    let signals = if_any(signals.map(|signals| kernel::listen(engine.clone(), signals)));
    let mut listeners = Listeners::new(engine.clone());
    for address in addresses::wanted(&config, &host) {
        listeners.open(address)?;
    }
    let admin = Arc::new(Admin::new(
        engine.clone(),
        kernel.as_ref().map(Kernel::program),
    ));
    let mut daemon = Daemon {
        config,
        clients,
        listeners,
        kernel,
        admin: admin.clone(),
    };
    daemon.follow(&host);

    let control = control::Listener::bind(&daemon.config.control.socket)?.serve(admin.clone());
    let metrics = bind_metrics(daemon.config.metrics.listen)?;
    let metrics = if_any(metrics.map(|listener| listener.serve(admin.clone())));
    let life = async {
        admin.set_state(State::Ready);
        let names: Vec<String> = routed
            .upstream
            .servers
            .iter()
            .map(Server::to_string)
            .collect();
        info!("ready; forwarding to {}", names.join(", "));
        loop {
            tokio::select! {
                () = stop.asked() => break,
                changed = watcher.changed() => changed?,
            }
            match watcher.snapshot().await {
                Ok(host) => daemon.follow(&host),
                Err(error) => warn!("{error:#}"),
            }
        }
        admin.set_state(State::Draining);
        info!("finishing the queries in flight");
        daemon.listeners.close_all();
        let longest_fetch = daemon
            .config
            .all_upstreams()
            .map(|upstream| upstream.total_timeout)
            .max();
        tokio::select! {
            () = engine.drained() => {}
            () = tokio::time::sleep(longest_fetch.unwrap_or_default() + LINGER) => {}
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

/// Without a task, never ends.
async fn if_any<T>(task: Option<impl Future<Output = T>>) -> T {
    match task {
        Some(task) => task.await,
        None => std::future::pending().await,
    }
}

/// What changes with the host's interfaces and addresses.
struct Daemon {
    config: Config,
    clients: ClientRules,
    listeners: Listeners,
    kernel: Option<Kernel>,
    admin: Arc<Admin>,
}

impl Daemon {
    fn follow(&mut self, host: &Host) {
        self.listeners
            .keep_only(&addresses::wanted(&self.config, host));
        let listening = self.listeners.addresses();
        if listening.is_empty() {
            warn!("listening nowhere until an interface has an address; name one with --listen");
        }
        if let Some(kernel) = &mut self.kernel {
            kernel.publish(host, &addresses::endpoints(&listening, host), &self.clients);
        }
        self.admin.set_network(
            listening,
            self.kernel.iter().flat_map(Kernel::interfaces).collect(),
        );
    }
}

fn is_self(config: &Config, host: &Host) -> IsSelf {
    let (listening, host) = (addresses::wanted(config, host), host.clone());
    Arc::new(move |server| addresses::reaches(&listening, &host, server))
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
