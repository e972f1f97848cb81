//! The running server: thin tasks that carry messages and time to the policy, and carry out what
//! it decides.

mod addresses;
mod admin;
mod certificate;
mod descriptors;
mod engine;
mod files;
mod filter;
mod idle_tasks;
mod interfaces;
mod kernel;
mod kernel_watch;
mod listeners;
mod monitor;
mod privileges;
mod running;
mod saver;
mod subnets;
mod systemd;
mod takeover;
mod transport;
mod warnings;

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    convert::Infallible,
    io,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info, warn};

pub use self::addresses::wanted as listeners;
use self::{admin::Admin, certificate::ServerCertificate, files::Files, running::Running};
use crate::{
    clock,
    config::{Config, LiveConfig, MetricsListen},
    control, dnstap,
    host::Watcher,
    logging,
    metrics::{self, Source},
    policy::Rules,
    report::State,
    root_files,
    upstream::Upstreams,
    xdp::Pins,
};

/// How long shutdown allows for the last replies to be sent.
const LINGER: Duration = Duration::from_secs(1);
/// How long the exit waits for the runtime's threads, once all is saved.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(5);
/// How long the start waits for standard error, while queries are served already.
const FIRST_LINES_PATIENCE: Duration = Duration::from_millis(200);
/// How long to wait before the host is read again, after that has failed.
const HOST_RETRY: Duration = Duration::from_secs(1);

/// Runs the configuration checks that do not depend on the target host.
pub fn check(config: &Config) -> Result<()> {
    Rules::new(config)?;
    Upstreams::new(config, None)?;
    let certificate = ServerCertificate::load(&config.tls)?;
    for warning in certificate
        .iter()
        .flat_map(|certificate| certificate.warnings(clock::utc()))
    {
        warn!("{warning}");
    }
    config
        .mistakes()
        .iter()
        .for_each(|mistake| warn!("{mistake}"));
    filter::check_hosts_files(config)?;
    filter::check(config)
}

/// Serves until SIGTERM or SIGINT.
pub fn run(live: LiveConfig) -> Result<()> {
    crate::memory::tune_allocator();
    // A dead task ends the process, rather than leaving half a daemon.
    std::panic::set_hook(Box::new(|panic| {
        match Backtrace::capture() {
            trace if trace.status() == BacktraceStatus::Captured => error!("{panic}\n{trace}"),
            _ => error!("{panic}"),
        }
        logging::flush(logging::LAST_LINES_PATIENCE);
        std::process::abort();
    }));
    let config = live.config();
    let user = config
        .process
        .user
        .as_ref()
        .map(privileges::look_up)
        .transpose()?
        .flatten();
    // These two locks exclude a second daemon, so take them before changing anything.
    let control = control::Listener::bind(&config.control.socket)?;
    let pins = kernel::claim_pins(&config.xdp)?;
    if let Some(user) = user {
        root_files::start(live.file(), config.pem_files())?;
        privileges::become_user(&user, config, pins.as_ref())?;
    }
    logging::start_writing().context("cannot start the thread for the log")?;
    let cpus = || std::thread::available_parallelism().map_or(1, usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(config.process.threads.map_or_else(cpus, usize::from))
        .enable_all()
        .build()
        .context("cannot start the runtime")?;
    let result = runtime.block_on(serve(live, control, pins));
    // Unless it is pinned, the program goes with the runtime, and so answers nothing that is not logged.
    // A thread that waits for a dead file system is left behind.
    runtime.shutdown_timeout(SHUTDOWN_PATIENCE);
    dnstap::finish();
    result
}

async fn serve(live: LiveConfig, control: control::Listener, pins: Option<Pins>) -> Result<()> {
    let (mut config_file, mut followed) = (Files::default(), Files::default());
    followed.first_changed(files::followed_files(live.config()));
    config_file.first_changed(live.file().map(Into::into));
    let (mut stop, hangups) = (Stop::new()?, signal(SignalKind::hangup())?);
    let watcher = Watcher::new().await?;
    let metrics_listen = live.config().metrics.listen;
    let metrics = bind_metrics(metrics_listen)?;
    let metrics_address = metrics
        .as_ref()
        .map(metrics::Listener::local_addr)
        .transpose()?;
    let host = watcher.snapshot().await?;
    let (running, rings) = Running::start(live, host, pins, metrics_address).await?;
    let (signals, sample_reader) = rings
        .map(|rings| (rings.signals, rings.sample_reader))
        .unzip();
    let engine = running.engine.clone();
    let admin = Arc::new(Admin::new(running, sample_reader));

    let signals = if_any(signals.map(|signals| kernel::listen(engine.clone(), signals)));
    let control = control.serve(admin.clone(), engine.connections.clone());
    let metrics = serve_metrics(&admin, metrics, metrics_listen);
    let life = async {
        admin.set_state(State::Ready).await;
        tokio::spawn(systemd::feed_watchdog(engine.clone()));
        admin.start_upkeep(config_file, followed);
        let servers: Vec<_> = engine
            .upstreams()
            .stats()
            .into_iter()
            .map(|upstream| upstream.server)
            .collect();
        info!("ready; forwarding to {}", servers.join(", "));
        // Whoever waits for the daemon to be ready should find the lines of its start.
        logging::flush(FIRST_LINES_PATIENCE);
        systemd::ready();
        let until_stopped = async {
            stop.asked().await;
            tokio::select! {
                () = drain(&admin) => {}
                () = stop.asked() => {}
            }
        };
        tokio::select! {
            () = until_stopped => {}
            failed = follow(&admin, watcher, hangups) => failed?,
        }
        admin.saver.save().await;
        admin.filtering.copy_files().await;
        Ok(())
    };
    tokio::select! {
        result = life => result,
        Err(error) = control => Err(error).context("the control socket failed"),
        Err(error) = signals => Err(error).context("cannot hear the XDP program"),
        Err(error) = metrics => Err(error).context("the metrics listener failed"),
    }
}

/// Handles SIGHUP, and changes to the host's interfaces and addresses.
async fn follow(admin: &Admin, mut watcher: Watcher, mut hangups: Signal) -> Result<()> {
    let (mut is_behind, mut failures) = (false, logging::Throttle::default());
    loop {
        tokio::select! {
            _ = hangups.recv() => {
                reload_on_signal(admin).await;
                continue;
            }
            changed = watcher.changed() => changed?,
            () = tokio::time::sleep(HOST_RETRY), if is_behind => {}
        }
        let host = watcher.snapshot().await;
        is_behind = host.is_err();
        match host {
            Ok(host) => admin.follow(host).await,
            Err(error) if failures.admit(clock::now()).is_some() => warn!("{error:#}"),
            Err(_) => {}
        }
    }
}

async fn reload_on_signal(admin: &Admin) {
    // systemd has been told that the service is stopping, and must not hear otherwise.
    let notify = |tell: fn()| (admin.state() != State::Draining).then(tell);
    notify(systemd::reloading);
    if let Err(error) = admin.reload().await {
        error!("cannot reload: {error:#}");
    }
    notify(systemd::ready);
}

async fn drain(admin: &Admin) {
    admin.set_state(State::Draining).await;
    systemd::stopping();
    let drain_time = admin.config().await.process.drain_time;
    if !drain_time.is_zero() {
        info!("draining: not ready, and answering for {drain_time:?} more");
        tokio::time::sleep(drain_time).await;
    }
    let mut running = admin.running.lock().await;
    running.listeners.close_all();
    info!("finishing the queries in flight");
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

/// Awaits `task`, or waits forever if there is none.
async fn if_any<T>(task: Option<impl Future<Output = T>>) -> T {
    match task {
        Some(task) => task.await,
        None => std::future::pending().await,
    }
}

/// The operator did not choose the default address, so the daemon starts even if that is taken.
fn bind_metrics(listen: MetricsListen) -> Result<Option<metrics::Listener>> {
    Ok(match listen {
        MetricsListen::Off => None,
        MetricsListen::Chosen(address) => Some(metrics::Listener::bind(address)?),
        MetricsListen::Default(address) => metrics::Listener::bind(address).ok(),
    })
}

async fn serve_metrics(
    admin: &Arc<Admin>,
    bound: Option<metrics::Listener>,
    listen: MetricsListen,
) -> io::Result<Infallible> {
    let listener = match (bound, listen) {
        (Some(listener), _) => listener,
        (None, MetricsListen::Default(address)) => admin.await_metrics_listener(address).await?,
        (None, _) => std::future::pending().await,
    };
    listener.serve(admin.clone()).await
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
