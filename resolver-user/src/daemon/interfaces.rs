//! Keeps the program on the configured interfaces as they come and go.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::Arc,
};

use anyhow::{Context, Result};
use tracing::{info, warn};

use super::{kernel::ReplyPaths, takeover::Takeover};
use crate::{
    config::{InterfaceName, XdpConfig},
    doctor::{self, Finding, Severity},
    host::{AttachMode, Attachment, Device, HookedLink, Host, Link, LinkIndex, LinkKind},
    policy::AnswerSources,
    report::{self, InterfaceStatus, Unattached, UnattachedCause},
    xdp::{Interface, Pins, Program},
};

pub struct Interfaces {
    program: Arc<Program>,
    pub reply_paths: Arc<ReplyPaths>,
    config: XdpConfig,
    /// The hazards that have been logged and still apply.
    hazards: Vec<(LinkIndex, Finding)>,
    /// Present with `xdp.keep-attached`. Otherwise only during startup, to take over an earlier
    /// daemon's pins.
    pins: Option<Pins>,
    /// Those that are named, and then those that match a pattern now.
    all: Vec<Served>,
    /// By the operator, until the next reload.
    is_detached: bool,
}

struct Served {
    name: InterfaceName,
    /// `None` if it is configured by its own name.
    pattern: Option<InterfaceName>,
    state: State,
}

enum State {
    Attached(Attachment),
    /// There is no such interface now, or it has only just come.
    Awaited,
    /// Attaching failed with this error.
    Failed(String),
}

impl Served {
    fn attachment(&self) -> Option<&Attachment> {
        match &self.state {
            State::Attached(attachment) => Some(attachment),
            _ => None,
        }
    }
}

fn by_name(host: &Host) -> HashMap<&str, &Link> {
    HashMap::from_iter(host.links.iter().map(|link| (link.name.as_str(), link)))
}

/// Probing a driver takes several system calls, and a node has hundreds of interfaces on the tc hook.
fn device<'a>(host: &'a Host, link: &'a Link, mode: Option<AttachMode>) -> Device<'a> {
    match mode {
        Some(AttachMode::Tc) => Device::unprobed(host, link),
        _ => Device::probe(host, link),
    }
}

impl Interfaces {
    /// Does not attach to any interface yet.
    pub fn new(
        config: &XdpConfig,
        program: Arc<Program>,
        reply_paths: Arc<ReplyPaths>,
        pins: Option<Pins>,
        host: &Host,
    ) -> Self {
        let named = config.interfaces.iter().filter(|name| !name.is_pattern());
        let mut interfaces = Self {
            program,
            reply_paths,
            config: config.clone(),
            hazards: Vec::new(),
            pins,
            all: Vec::from_iter(named.map(|name| Served {
                name: name.clone(),
                pattern: None,
                state: State::Awaited,
            })),
            is_detached: false,
        };
        interfaces.add_matches(host);
        interfaces
    }

    fn add_matches(&mut self, host: &Host) {
        let known: HashSet<_> = self.all.iter().map(|served| served.name.as_str()).collect();
        let new = (host.select(&self.config.interfaces))
            .filter(|(link, _)| !known.contains(link.name.as_str()))
            .filter_map(|(link, pattern)| {
                Some(Served {
                    name: link.name.parse().ok()?,
                    pattern: Some(pattern.clone()),
                    state: State::Awaited,
                })
            });
        self.all.extend(Vec::from_iter(new));
    }

    fn takeover<'a>(&'a self, host: &'a Host) -> Takeover<'a> {
        Takeover {
            program: &self.program,
            pins: self.pins.as_ref(),
            wanted: self.config.mode,
            host,
        }
    }

    /// Attaches to each configured interface that exists, or takes over the BPF link that an earlier
    /// daemon left on it. Pinning comes last, so that a failed start leaves nothing new behind.
    pub fn start(&mut self, host: &Host) -> Result<()> {
        for index in 0..self.all.len() {
            let Served { name, pattern, .. } = &self.all[index];
            match (host.link(name.as_str())).map(|link| self.takeover(host).attach(name, link)) {
                Ok(Ok(attachment)) => self.all[index].state = State::Attached(attachment),
                Ok(Err(error)) if pattern.is_none() => return Err(error),
                // A pod may have ended since the host was listed. `follow` tries again, and reports.
                Ok(Err(_)) => {}
                Err(missing) => warn!("awaiting {name}: {missing}"),
            }
        }
        let Some(pins) = self.pins.take() else {
            return Ok(());
        };
        let attached = self
            .all
            .iter()
            .filter(|served| served.attachment().is_some());
        let attached: HashSet<_> = attached.map(|served| served.name.as_str()).collect();
        for name in pins
            .interfaces()
            .iter()
            .filter(|name| !attached.contains(name.as_str()))
        {
            pins.detach(name)?;
            info!("detached from {name}, which is gone or no longer configured");
        }
        if !self.config.keep_attached {
            return pins.unpin();
        }
        self.keep_in(pins)?;
        (self.all.iter()).try_for_each(|served| self.pin(&served.name, served.attachment()))
    }

    /// Records which upstreams the pinned answers came from, for the next daemon.
    pub fn pin_sources(&self, sources: &AnswerSources) -> Result<()> {
        let mut pins = self.pins.iter().filter(|_| !self.is_detached);
        pins.try_for_each(|pins| {
            pins.pin_sources(sources)
                .with_context(|| format!("cannot write in {}", pins.path.display()))
        })
    }

    fn keep_in(&mut self, pins: Pins) -> Result<()> {
        let pins = self.pins.insert(pins);
        pins.pin_table(&self.program)
            .with_context(|| format!("cannot pin the table in {}", pins.path.display()))
    }

    /// Without an attachment, removes any pin.
    fn pin(&self, name: &InterfaceName, attachment: Option<&Attachment>) -> Result<()> {
        match (&self.pins, attachment) {
            (Some(pins), Some(attachment)) if pins.link(name).is_none() => {
                pins.pin_link(name, &attachment.link)
            }
            (Some(pins), None) => pins.detach(name.as_str()),
            _ => Ok(()),
        }
    }

    /// Updates the attachments after a change to the host. A failed attach is retried at the next change.
    pub fn follow(&mut self, host: &Host) {
        let links = by_name(host);
        // First, so that a renamed interface is free for its new name.
        self.release_departed(&links);
        self.add_matches(host);
        if self.is_detached {
            return;
        }
        for index in 0..self.all.len() {
            let served @ Served { name, state, .. } = &self.all[index];
            let (None, Some(link)) = (served.attachment(), links.get(name.as_str())) else {
                continue;
            };
            let attached = (self.takeover(host).attach(name, link))
                .and_then(|attachment| self.pin(name, Some(&attachment)).map(|()| attachment));
            self.all[index].state = match attached.map_err(|error| format!("{error:#}")) {
                Ok(attachment) => State::Attached(attachment),
                Err(error) => {
                    if !matches!(state, State::Failed(logged) if *logged == error) {
                        warn!("{error}");
                    }
                    State::Failed(error)
                }
            };
        }
        self.warn_of_hazards(host, &links);
    }

    /// Closes and unpins the links of interfaces that are gone, renamed or made anew.
    fn release_departed(&mut self, links: &HashMap<&str, &Link>) {
        for index in 0..self.all.len() {
            let served @ Served { name, pattern, .. } = &self.all[index];
            let present = links.get(name.as_str()).map(|link| link.index);
            if let Some(attachment) = served.attachment() {
                let target = attachment.link.target().map(|target| target.interface);
                match pattern {
                    _ if present.is_some() && present == target => continue,
                    Some(_) => info!("{name} is gone"),
                    None => warn!("{name} is gone; it is attached again when it is back"),
                }
                if let Err(error) = self.pin(name, None) {
                    warn!("{error:#}");
                }
            } else if present.is_some() {
                continue;
            }
            self.all[index].state = State::Awaited;
        }
        (self.all)
            .retain(|served| served.pattern.is_none() || links.contains_key(served.name.as_str()));
    }

    /// Logs each hazard once, whether it was there on attaching or arose from a later change to the host.
    fn warn_of_hazards(&mut self, host: &Host, links: &HashMap<&str, &Link>) {
        let logged = std::mem::take(&mut self.hazards);
        for served in &self.all {
            let (Some(attachment), Some(link)) =
                (served.attachment(), links.get(served.name.as_str()))
            else {
                continue;
            };
            // A pod has one way back, whatever default routes its node has.
            let is_pod = served.pattern.is_some() && matches!(link.kind, LinkKind::Veth { .. });
            if is_pod && attachment.mode == AttachMode::Tc && !self.config.route_check {
                continue;
            }
            let device = device(host, link, Some(attachment.mode));
            let found = doctor::hazards(&device, attachment.mode, self.config.route_check);
            for finding in found
                .into_iter()
                .filter(|found| found.severity >= Severity::Warning)
            {
                let hazard = (link.index, finding.on(served.name.as_str()));
                if !logged.contains(&hazard) {
                    warn!("{}", hazard.1);
                }
                self.hazards.push(hazard);
            }
        }
    }

    /// Detaches everywhere until [`resume`](Self::resume). Returns the interfaces that were attached.
    pub fn detach(&mut self) -> Result<Vec<String>> {
        let names = self.statuses().map(|status| status.name).collect();
        self.pins.as_ref().map(Pins::detach_all).transpose()?;
        // If the folder could not be removed, it could not be created again either, so keep it open.
        self.pins.take_if(|pins| pins.is_removed());
        for served in &mut self.all {
            served.state = State::Awaited;
        }
        self.is_detached = true;
        self.hazards.clear();
        self.reply_paths.set_links(Vec::new(), &[]);
        Ok(names)
    }

    /// Undoes [`detach`](Self::detach), so that the next [`follow`](Self::follow) attaches again.
    pub fn resume(&mut self) -> Result<()> {
        if self.is_detached && self.config.keep_attached {
            let pins = self
                .pins
                .take()
                .map_or_else(|| Pins::create(&self.config.pin_dir), Ok)?;
            self.keep_in(pins)?;
        }
        self.is_detached = false;
        Ok(())
    }

    /// The mode that the interface has or will get, if that is known.
    fn mode(&self, served: &Served, host: &Host, link: &Link) -> Option<AttachMode> {
        (served.attachment().map(|attachment| attachment.mode))
            .or_else(|| self.takeover(host).expected_mode(&served.name, link))
    }

    /// For the interfaces that have the program, or are about to get it.
    pub fn choose_reply_paths(&self, host: &Host, servers: &[SocketAddr]) {
        let links = by_name(host);
        let hooked = |served: &Served| {
            if self.is_detached || matches!(served.state, State::Failed(_)) {
                return None;
            }
            let link = links.get(served.name.as_str())?;
            let mode = self
                .mode(served, host, link)
                .unwrap_or(host.fallback_mode());
            Some(HookedLink::new(host, link, mode == AttachMode::Tc))
        };
        (self.reply_paths).set_links(self.all.iter().filter_map(hooked).collect(), servers);
    }

    /// Describes the configured interfaces for the program's settings.
    pub fn describe(&self, host: &Host) -> Vec<Interface> {
        let links = by_name(host);
        let describe = |served: &Served| {
            let link = links.get(served.name.as_str())?;
            let mode = self.mode(served, host, link);
            let device = device(host, link, mode);
            Some(Interface::all_of(&device, mode, self.config.route_check))
        };
        self.all.iter().filter_map(describe).flatten().collect()
    }

    pub fn unattached(&self) -> impl Iterator<Item = Unattached> {
        self.all.iter().filter_map(|served| {
            let (cause, message) = match &served.state {
                _ if self.is_detached => (
                    UnattachedCause::Detached,
                    "detached; `xdpdns reload` attaches it again",
                ),
                State::Attached(_) => return None,
                State::Awaited => (
                    UnattachedCause::Awaited,
                    "awaited: there is no such interface now",
                ),
                State::Failed(error) => (UnattachedCause::Failed, error.as_str()),
            };
            Some(Unattached {
                name: served.name.to_string(),
                pattern: served.pattern.as_ref().map(ToString::to_string),
                cause,
                message: message.to_owned(),
            })
        })
    }

    /// The hazards that hold now.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.hazards.iter().map(|(_, hazard)| hazard.to_string())
    }

    pub fn statuses(&self) -> impl Iterator<Item = InterfaceStatus> {
        self.all.iter().filter_map(|served| {
            let Attachment { mode, reason, .. } = served.attachment()?;
            Some(InterfaceStatus {
                name: served.name.to_string(),
                pattern: served.pattern.as_ref().map(ToString::to_string),
                mode: match mode {
                    AttachMode::Native | AttachMode::Offloaded => report::AttachMode::Native,
                    AttachMode::Generic => report::AttachMode::Generic,
                    AttachMode::Tc => report::AttachMode::Tc,
                },
                mode_reason: reason.clone(),
            })
        })
    }
}
