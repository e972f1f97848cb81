//! The XDP program on its interfaces.

use std::{convert::Infallible, io, iter, sync::Arc, time::Duration};

use anyhow::Result;
use resolver_common::{key::Seed, signal::Signal};
use tracing::{info, warn};

use super::engine::Engine;
use crate::{
    config::{Config, InterfaceName, LogLevel},
    host::{self, Attachment, Host, Link, LinkIndex},
    policy::{ClientRules, Maps},
    report::{AttachMode, InterfaceStatus},
    socket::register_reader,
    xdp::{self, Diagnostics, Endpoint, Interface, Loaded, Program, SettingsWriter, Signals, Tap},
};

/// The program's ring holds about a thousand lines, so this bounds the rate of its diagnostics.
const DIAGNOSTICS_INTERVAL: Duration = Duration::from_millis(250);

pub struct Kernel {
    program: Arc<Program>,
    settings: SettingsWriter,
    attached: Vec<Attached>,
}

/// What the program tells the daemon.
pub struct Feeds {
    pub signals: Signals,
    pub tap: Tap,
}

struct Attached {
    name: InterfaceName,
    index: LinkIndex,
    attachment: Attachment,
}

impl Kernel {
    /// Attaches to the configured interfaces, if any. The program passes everything until the
    /// first [`publish`](Self::publish).
    pub fn start(config: &Config, host: &Host, seed: Seed) -> Result<Option<(Self, Maps, Feeds)>> {
        let names = &config.xdp.interfaces;
        let links: Vec<&Link> = names
            .iter()
            .map(|name| host.link(name.as_str()))
            .collect::<Result<_>>()?;
        if links.is_empty() {
            return Ok(None);
        }
        let Loaded {
            program,
            settings,
            maps,
            signals,
            tap,
            diagnostics,
        } = xdp::load(
            config.xdp.cache_size.bytes(),
            seed,
            config.log.level == LogLevel::Debug,
        )?;
        let mut attached = Vec::new();
        for (name, link) in names.iter().zip(links) {
            let attachment = host::attach(program.xdp()?, link, config.xdp.mode)?;
            info!(
                "attached to {name} in {} mode: {}",
                attachment.mode, attachment.reason
            );
            attached.push(Attached {
                name: name.clone(),
                index: link.index,
                attachment,
            });
        }
        if let Some(diagnostics) = diagnostics {
            tokio::spawn(relay(diagnostics));
        }
        Ok(Some((
            Self {
                program: Arc::new(program),
                settings,
                attached,
            },
            maps,
            Feeds { signals, tap },
        )))
    }

    pub fn program(&self) -> Arc<Program> {
        self.program.clone()
    }

    pub fn publish(&mut self, host: &Host, endpoints: &[Endpoint], clients: &ClientRules) {
        let interfaces: Vec<Interface> = self
            .attached
            .iter()
            .filter_map(|attached| describe(host, attached.index))
            .collect();
        let left_out = self.settings.publish(endpoints, &interfaces, clients);
        if left_out > 0 {
            warn!(
                "the XDP program has no room for {left_out} addresses or interfaces; the daemon serves them"
            );
        }
    }

    pub fn interfaces(&self) -> impl Iterator<Item = InterfaceStatus> {
        self.attached.iter().map(
            |Attached {
                 name, attachment, ..
             }| InterfaceStatus {
                name: name.to_string(),
                mode: match attachment.mode {
                    host::AttachMode::Generic => AttachMode::Generic,
                    host::AttachMode::Native | host::AttachMode::Offloaded => AttachMode::Native,
                },
                mode_reason: attachment.reason.clone(),
            },
        )
    }
}

fn describe(host: &Host, index: LinkIndex) -> Option<Interface> {
    let find = |index| host.links.iter().find(|link| link.index == index);
    let link = find(index)?;
    let own = link.mac.unwrap_or_default();
    let masters = link.master.and_then(find).and_then(|master| master.mac);
    Some(Interface {
        index,
        mtu: link.mtu,
        loopback: link.loopback,
        macs: [own, masters.unwrap_or(own)],
    })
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
