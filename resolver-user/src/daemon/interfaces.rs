//! Keeps the program on the configured interfaces as they come and go.

use std::{os::fd::AsFd, sync::Arc};

use anyhow::{Context, Result};
use tracing::{info, warn};

use crate::{
    config::{InterfaceName, XdpConfig, XdpMode},
    doctor::{self, Finding, Severity},
    host::{self, AttachMode, Attachment, Device, Host, Link, LinkIndex},
    report::{self, InterfaceStatus},
    xdp::{Pins, Program},
};

pub struct Interfaces {
    program: Arc<Program>,
    mode: XdpMode,
    checks_routes: bool,
    /// Those that have been logged, and still hold.
    hazards: Vec<(LinkIndex, Finding)>,
    /// With `xdp.keep-attached`, and until the start is over for a daemon that takes over from one.
    pins: Option<Pins>,
    all: Vec<(InterfaceName, Option<Attachment>)>,
}

impl Interfaces {
    /// Attaches to none yet.
    pub fn new(config: &XdpConfig, program: Arc<Program>, pins: Option<Pins>) -> Self {
        Self {
            program,
            mode: config.mode,
            checks_routes: config.route_check,
            hazards: Vec::new(),
            pins,
            all: config
                .interfaces
                .iter()
                .map(|name| (name.clone(), None))
                .collect(),
        }
    }

    /// Attaches to all, or takes over the links that an earlier daemon left. Pins come last, so
    /// that a start that fails leaves nothing new behind.
    pub fn start(&mut self, host: &Host, keep: bool) -> Result<()> {
        for index in 0..self.all.len() {
            let name = &self.all[index].0;
            self.all[index].1 = Some(self.attach(name, host, host.link(name.as_str())?)?);
        }
        let Some(pins) = self.pins.take() else {
            return Ok(());
        };
        for name in pins
            .interfaces()
            .iter()
            .filter(|name| self.all.iter().all(|(ours, _)| ours.as_str() != *name))
        {
            pins.detach(name)?;
            info!("detached from {name}, which is no longer configured");
        }
        if !keep {
            return pins.unpin();
        }
        pins.pin_table(&self.program)
            .with_context(|| format!("cannot pin the table in {}", pins.path.display()))?;
        self.pins = Some(pins);
        self.all
            .iter()
            .try_for_each(|(name, attachment)| self.pin(name, attachment.as_ref()))
    }

    fn attach(&self, name: &InterfaceName, host: &Host, link: &Link) -> Result<Attachment> {
        let (program, mut link) = (self.program.xdp()?, link.clone());
        if let Some(pins) = &self.pins {
            let pinned = pins
                .link(name)
                .zip(link.xdp)
                .filter(|(pinned, found)| pinned.target() == Some((link.index, found.id)));
            if let Some((pinned, found)) = pinned {
                let is_right_mode = match self.mode {
                    // Auto does not keep native mode where its replies can vanish.
                    XdpMode::Auto => {
                        found.mode == AttachMode::Generic
                            || Device::probe(host, &link).reason_for_generic().is_none()
                    }
                    XdpMode::Native => found.mode == AttachMode::Native,
                    XdpMode::Generic => found.mode == AttachMode::Generic,
                };
                if is_right_mode {
                    pinned
                        .replace_program(program.fd()?.as_fd())
                        .with_context(|| format!("cannot replace the program on {name}"))?;
                    info!("took over {name} in {} mode", found.mode);
                    return Ok(Attachment {
                        mode: found.mode,
                        reason: "kept from the last daemon".into(),
                        link: pinned,
                    });
                }
                link.xdp = None;
            }
            pins.detach(name.as_str())?;
        }
        let attachment = host::attach(program, &Device::probe(host, &link), self.mode)?;
        info!(
            "attached to {name} in {} mode: {}",
            attachment.mode, attachment.reason
        );
        Ok(attachment)
    }

    fn pin(&self, name: &InterfaceName, attachment: Option<&Attachment>) -> Result<()> {
        match (&self.pins, attachment) {
            (Some(pins), Some(attachment)) if pins.link(name).is_none() => {
                pins.pin_link(name, &attachment.link)
            }
            (Some(pins), None) => pins.detach(name.as_str()),
            _ => Ok(()),
        }
    }

    /// An interface that cannot be attached now is tried again at the host's next change.
    pub fn follow(&mut self, host: &Host) {
        for index in 0..self.all.len() {
            let name = self.all[index].0.clone();
            let link = host.link(name.as_str()).ok();
            let is_gone = |attachment: &mut Attachment| {
                link.is_none_or(|link| {
                    attachment
                        .link
                        .target()
                        .is_none_or(|(index, _)| index != link.index)
                })
            };
            if self.all[index].1.take_if(is_gone).is_some() {
                warn!("{name} is gone; it is attached again when it is back");
            }
            if self.all[index].1.is_none() {
                let attached = link.map(|link| self.attach(&name, host, link)).transpose();
                let pinned = attached.and_then(|attachment| {
                    self.pin(&name, attachment.as_ref()).map(|()| attachment)
                });
                self.all[index].1 = pinned
                    .inspect_err(|error| warn!("{error:#}"))
                    .ok()
                    .flatten();
            }
        }
        self.warn_of_hazards(host);
    }

    /// Logs each once, whether it came with the attachment or with a later change of the host.
    fn warn_of_hazards(&mut self, host: &Host) {
        let logged = std::mem::take(&mut self.hazards);
        for (name, attachment) in &self.all {
            let (Some(attachment), Ok(link)) = (attachment, host.link(name.as_str())) else {
                continue;
            };
            let device = Device::probe(host, link);
            let found = doctor::hazards(&device, attachment.mode, self.checks_routes);
            for finding in found
                .into_iter()
                .filter(|found| found.severity >= Severity::Warning)
            {
                let hazard = (link.index, finding);
                if !logged.contains(&hazard) {
                    let Finding { message, fix, .. } = &hazard.1;
                    warn!("{name}: {message}; {}", fix.as_deref().unwrap_or_default());
                }
                self.hazards.push(hazard);
            }
        }
    }

    /// Until the next start. Returns the interfaces that were attached.
    pub fn detach(&mut self) -> Result<Vec<String>> {
        let names = self.statuses().map(|status| status.name).collect();
        self.pins.take().map(Pins::detach_all).transpose()?;
        self.all.clear();
        Ok(names)
    }

    pub fn names(&self) -> impl Iterator<Item = &InterfaceName> {
        self.all.iter().map(|(name, _)| name)
    }

    pub fn is_complete(&self) -> bool {
        self.all.iter().all(|(_, attachment)| attachment.is_some())
    }

    pub fn statuses(&self) -> impl Iterator<Item = InterfaceStatus> {
        self.all.iter().filter_map(|(name, attachment)| {
            let Attachment { mode, reason, .. } = attachment.as_ref()?;
            let mode = if *mode == AttachMode::Generic {
                report::AttachMode::Generic
            } else {
                report::AttachMode::Native
            };
            Some(InterfaceStatus {
                name: name.to_string(),
                mode,
                mode_reason: reason.clone(),
            })
        })
    }
}
