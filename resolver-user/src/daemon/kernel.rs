//! The XDP program on its interfaces.

mod reply_paths;

use std::{convert::Infallible, io, iter, os::fd::AsFd, sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::Mutex;
use resolver_common::{key::Seed, signal::Signal};
use tracing::{info, warn};

pub use self::reply_paths::ReplyPaths;
use super::{
    engine::{Engine, ReplyTo},
    interfaces::Interfaces,
};
use crate::{
    clock,
    config::{Config, LogLevel, XdpConfig, XdpMode},
    dnstap,
    host::Host,
    policy::{AnswerSources, ClientRules, Maps, OldTable, Resolver},
    socket::Reader,
    xdp::{
        self, Diagnostics, Endpoint, EntryPoint, FollowedReader, LoadError, Loaded, Pins, Program,
        RulesWriter, SampleReader, SettingsWriter, Signals,
    },
};

/// The program's ring holds about a thousand lines, so this bounds the rate of its diagnostics.
const DIAGNOSTICS_INTERVAL: Duration = Duration::from_millis(250);

pub struct Kernel {
    pub program: Arc<Program>,
    pub interfaces: Interfaces,
    settings: Arc<Mutex<SettingsWriter>>,
    followed_reader: Arc<Mutex<FollowedReader>>,
    /// How many addresses and interfaces did not fit the settings.
    left_out: usize,
}

/// What `kernel_watch` looks at.
#[derive(Clone)]
pub struct Watched {
    pub program: Arc<Program>,
    pub reply_paths: Arc<ReplyPaths>,
    pub followed_reader: Arc<Mutex<FollowedReader>>,
}

/// The result of loading the program.
pub enum LoadOutcome {
    /// No interface is configured.
    Unwanted,
    Loaded(Box<(Kernel, Maps, RingBuffers, RulesWriter)>),
    /// The kernel refused the program and `xdp.mode` is `auto`, so the daemon serves on sockets.
    Refused(LoadError),
}

/// The table that the previous daemon left pinned. The old program answers from it until ours replaces it.
pub fn old_table(pins: Option<&Pins>) -> Option<(OldTable, Option<AnswerSources>)> {
    let table = pins?.old_table();
    let table = table.inspect_err(|error| warn!("starting without the pinned table: {error:#}"));
    Some((table.ok()??, pins?.old_sources()))
}

pub fn adopt(table: &OldTable, sources: Option<&AnswerSources>, resolver: &Resolver<ReplyTo>) {
    let (now, outdated) = (clock::now(), resolver.outdated_since(sources));
    let adopted: usize = table
        .answers(now)
        .map(|kept| usize::from(resolver.restore_answer(now, kept, outdated.as_ref())))
        .sum();
    info!("adopted {adopted} answers from the pinned table");
}

/// The ring buffers from the program to the daemon.
pub struct RingBuffers {
    pub signals: Signals,
    pub sample_reader: SampleReader,
}

/// Opens and locks the pin folder, if `xdp.keep-attached` is set or an earlier daemon left a pinned
/// link to a configured interface.
pub fn claim_pins(config: &XdpConfig) -> Result<Option<Pins>> {
    if config.interfaces.is_empty() {
        return Ok(None);
    }
    if config.keep_attached {
        return Pins::create(&config.pin_dir).map(Some);
    }
    // An inaccessible or locked folder belongs to another daemon.
    let pins = Pins::open(&config.pin_dir).ok().flatten();
    Ok(pins.filter(|pins| {
        let is_ours = |pinned: &String| config.interfaces.iter().any(|name| name.matches(pinned));
        pins.interfaces().iter().any(is_ours)
    }))
}

impl Kernel {
    /// Loads the program if any interface is configured, and attaches nothing yet.
    pub fn load(
        config: &Config,
        seed: Seed,
        pins: Option<Pins>,
        host: &Host,
    ) -> Result<LoadOutcome> {
        let xdp = &config.xdp;
        if xdp.interfaces.is_empty() {
            return Ok(LoadOutcome::Unwanted);
        }
        let entry_points = EntryPoint::all_for(xdp.mode, host.has_tcx);
        let is_debugging = config.log.level == LogLevel::Debug;
        let Loaded {
            program,
            settings,
            rules,
            maps,
            signals,
            sample_reader,
            tap_reader,
            followed_reader,
            diagnostics,
        } = match xdp::load(
            xdp.cache_size.bytes(),
            seed,
            is_debugging,
            pins.as_ref(),
            entry_points,
        ) {
            Ok(loaded) => loaded,
            Err(error) if error.is_refusal() && xdp.mode == XdpMode::Auto => {
                warn!("serving on sockets alone: {error}");
                // Otherwise the previous daemon's program would keep running on outdated answers and rules.
                pins.as_ref().map(Pins::detach_all).transpose()?;
                return Ok(LoadOutcome::Refused(error));
            }
            Err(error) => return Err(error.into()),
        };
        if let Some(diagnostics) = diagnostics {
            tokio::spawn(relay(diagnostics));
        }
        dnstap::add_kernel(tap_reader);
        let program = Arc::new(program);
        let settings = Arc::new(Mutex::new(settings));
        let reply_paths = Arc::new(ReplyPaths::new(&program, pins.as_ref(), settings.clone()));
        tokio::spawn(reply_paths.clone().poll());
        let interfaces = Interfaces::new(xdp, program.clone(), reply_paths, pins, host);
        let kernel = Self {
            program,
            interfaces,
            settings,
            followed_reader: Arc::new(followed_reader.into()),
            left_out: 0,
        };
        Ok(LoadOutcome::Loaded(
            (
                kernel,
                maps,
                RingBuffers {
                    signals,
                    sample_reader,
                },
                rules,
            )
                .into(),
        ))
    }

    pub fn watched(&self) -> Watched {
        Watched {
            program: self.program.clone(),
            reply_paths: self.interfaces.reply_paths.clone(),
            followed_reader: self.followed_reader.clone(),
        }
    }

    pub fn publish(&mut self, host: &Host, endpoints: &[Endpoint], clients: &ClientRules) {
        let interfaces = self.interfaces.describe(host);
        self.interfaces.choose_reply_paths(host, endpoints);
        let left_out = self
            .settings
            .lock()
            .publish(endpoints, &interfaces, clients);
        if std::mem::replace(&mut self.left_out, left_out) < left_out {
            warn!(
                "the XDP program has no room for {left_out} addresses or interfaces; the daemon serves them"
            );
        }
    }
}

/// Names a few interfaces for a warning. A node has hundreds, and they fail alike. `None` if there is none.
pub fn list_names<'a>(mut names: impl Iterator<Item = &'a str>) -> Option<String> {
    const LISTED: usize = 8;
    let first = names.by_ref().take(LISTED);
    let first = Vec::from_iter(first.map(|name| name.escape_debug().to_string())).join(", ");
    match names.count() {
        0 => Some(first).filter(|first| !first.is_empty()),
        others => Some(format!("{first} and {others} more")),
    }
}

async fn relay(mut diagnostics: Diagnostics) {
    loop {
        tokio::time::sleep(DIAGNOSTICS_INTERVAL).await;
        diagnostics.flush();
    }
}

/// Hands the program's signals to the resolver.
pub async fn listen(engine: Arc<Engine>, mut ring: Signals) -> io::Result<Infallible> {
    /// Bounds the time for which other tasks wait.
    const BATCH: usize = 256;
    let readiness = Reader::register(ring.as_fd().try_clone_to_owned()?)?;
    loop {
        let mut ready = readiness.readable().await?;
        let batch: Vec<_> = iter::from_fn(|| ring.next().map(|item| Signal::read(&item)))
            .take(BATCH)
            .collect();
        if batch.len() < BATCH {
            ready.clear_ready();
        }
        engine.with(|resolver, now| {
            batch
                .into_iter()
                .flatten()
                .for_each(|signal| resolver.signal(now, signal))
        });
        tokio::task::yield_now().await;
    }
}
