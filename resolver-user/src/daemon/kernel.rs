//! The XDP program on its interfaces.

use std::{convert::Infallible, io, iter, sync::Arc, time::Duration};

use anyhow::Result;
use resolver_common::{key::Seed, signal::Signal};
use tracing::{info, warn};

use super::{
    engine::{Engine, ReturnPath},
    interfaces::Interfaces,
};
use crate::{
    clock,
    config::{Config, LogLevel, XdpConfig},
    host::{Host, Link},
    policy::{ClientRules, Maps, OldTable, Resolver},
    socket::register_reader,
    xdp::{
        self, Diagnostics, Endpoint, Interface, Loaded, Pins, Program, SettingsWriter, Signals, Tap,
    },
};

/// The program's ring holds about a thousand lines, so this bounds the rate of its diagnostics.
const DIAGNOSTICS_INTERVAL: Duration = Duration::from_millis(250);

pub struct Kernel {
    pub program: Arc<Program>,
    pub interfaces: Interfaces,
    settings: SettingsWriter,
    old_table: Option<OldTable>,
    checks_routes: bool,
}

/// What the program tells the daemon.
pub struct Feeds {
    pub signals: Signals,
    pub tap: Tap,
}

/// The folder of pins, if the daemon is to keep any there, or an earlier one has left a link to one
/// of its interfaces.
pub fn claim_pins(config: &XdpConfig) -> Result<Option<Pins>> {
    if config.interfaces.is_empty() {
        return Ok(None);
    }
    if config.keep_attached {
        return Pins::create(&config.pin_dir).map(Some);
    }
    // A folder that is out of reach or in use is another daemon's.
    let pins = Pins::open(&config.pin_dir).ok().flatten();
    Ok(pins.filter(|pins| {
        config
            .interfaces
            .iter()
            .any(|name| pins.link(name).is_some())
    }))
}

impl Kernel {
    /// Loads the program if any interface is configured, and attaches nothing yet.
    pub fn load(
        config: &Config,
        host: &Host,
        seed: Seed,
        pins: Option<Pins>,
    ) -> Result<Option<(Self, Maps, Feeds)>> {
        let xdp = &config.xdp;
        xdp.interfaces
            .iter()
            .try_for_each(|name| host.link(name.as_str()).map(drop))?;
        if xdp.interfaces.is_empty() {
            return Ok(None);
        }
        let old_table = pins.as_ref().map(Pins::old_table).transpose();
        let old_table = old_table
            .inspect_err(|error| warn!("starting without the pinned table: {error:#}"))
            .ok()
            .flatten()
            .flatten();
        let Loaded {
            program,
            settings,
            maps,
            signals,
            tap,
            diagnostics,
        } = xdp::load(
            xdp.cache_size.bytes(),
            seed,
            config.log.level == LogLevel::Debug,
            pins.as_ref(),
        )?;
        if let Some(diagnostics) = diagnostics {
            tokio::spawn(relay(diagnostics));
        }
        let program = Arc::new(program);
        let interfaces = Interfaces::new(xdp, program.clone(), pins);
        let kernel = Self {
            program,
            interfaces,
            settings,
            old_table,
            checks_routes: xdp.route_check,
        };
        Ok(Some((kernel, maps, Feeds { signals, tap })))
    }

    /// Copies the last daemon's answers, which its program serves until ours replaces it.
    pub fn adopt(&mut self, resolver: &mut Resolver<ReturnPath>) {
        if let Some(table) = self.old_table.take() {
            let now = clock::now();
            let adopted: usize = table
                .answers(now)
                .map(|kept| usize::from(resolver.restore_answer(now, kept)))
                .sum();
            info!("adopted {adopted} answers from the pinned table");
        }
    }

    pub fn publish(&mut self, host: &Host, endpoints: &[Endpoint], clients: &ClientRules) {
        let links = self
            .interfaces
            .names()
            .filter_map(|name| host.link(name.as_str()).ok());
        let interfaces: Vec<Interface> = links.map(|link| self.describe(host, link)).collect();
        let left_out = self.settings.publish(endpoints, &interfaces, clients);
        if left_out > 0 {
            warn!(
                "the XDP program has no room for {left_out} addresses or interfaces; the daemon serves them"
            );
        }
    }

    fn describe(&self, host: &Host, link: &Link) -> Interface {
        let own = link.mac.unwrap_or_default();
        let master = host
            .links
            .iter()
            .find(|other| Some(other.index) == link.master);
        Interface {
            index: link.index,
            mtu: link.mtu,
            loopback: link.loopback,
            macs: [own, master.and_then(|master| master.mac).unwrap_or(own)],
            route_via: (self.checks_routes && !link.loopback)
                .then(|| link.master.unwrap_or(link.index)),
        }
    }
}

async fn relay(mut diagnostics: Diagnostics) {
    loop {
        tokio::time::sleep(DIAGNOSTICS_INTERVAL).await;
        diagnostics.flush();
    }
}

/// Hands the program's signals to the resolver.
pub async fn listen(engine: Arc<Engine>, signals: Signals) -> io::Result<Infallible> {
    /// Bounds the time for which the resolver is held.
    const BATCH: usize = 256;
    let mut ring = register_reader(signals)?;
    loop {
        let mut ready = ring.readable_mut().await?;
        let ring = ready.get_inner_mut();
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
