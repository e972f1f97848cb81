//! Keeps each interface's reply path in step with the other tc programs and the firewall.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use resolver_common::settings::ReplyPath;
use tracing::{info, warn};

use crate::{
    host::{Firewall, FirewallReader, HookedLink, LinkIndex, TcHooks},
    xdp::{Pins, Program, SettingsWriter},
};

/// The kernel announces no tcx program, so the hooks are polled. A network plugin attaches its programs
/// before it lets a pod start, which takes longer than this.
const INTERVAL: Duration = Duration::from_millis(100);
/// Looking at an interface takes a few microseconds, so on a large node polling stays below 1% of a CPU.
const INTERVAL_PER_LINK: Duration = Duration::from_micros(500);

pub struct ReplyPaths {
    /// Locked across system calls, which may wait for a change to the host's interfaces to end.
    state: Mutex<State>,
    link_count: AtomicUsize,
    warnings: Mutex<Vec<String>>,
}

struct State {
    settings: Arc<Mutex<SettingsWriter>>,
    reads_conntrack: bool,
    links: Vec<HookedLink>,
    /// The addresses that the program answers on.
    servers: Vec<SocketAddr>,
    tc_hooks: TcHooks,
    /// Opened for the first interface that needs it, since that loads nftables.
    firewall: Option<FirewallReader>,
    paths: HashMap<LinkIndex, ReplyPath>,
}

impl ReplyPaths {
    /// The programs in `pins` are an earlier daemon's, which ours are about to replace.
    pub fn new(
        program: &Program,
        pins: Option<&Pins>,
        settings: Arc<Mutex<SettingsWriter>>,
    ) -> Self {
        let state = State {
            settings,
            reads_conntrack: program.reads_conntrack,
            links: Vec::new(),
            servers: Vec::new(),
            tc_hooks: TcHooks::new(
                [program.ids(), pins.map(Pins::programs).unwrap_or_default()].concat(),
            ),
            firewall: None,
            paths: HashMap::new(),
        };
        Self {
            state: state.into(),
            link_count: AtomicUsize::new(0),
            warnings: Mutex::default(),
        }
    }

    /// Replaces the interfaces, and gives the program their paths before it returns.
    pub fn set_links(&self, mut links: Vec<HookedLink>, servers: &[SocketAddr]) {
        self.state.lock().servers = servers.into();
        links.retain(|link| link.is_on_tc || link.follows_netfilter);
        self.link_count.store(links.len(), Relaxed);
        self.update(Some(links));
    }

    /// Never ends.
    pub async fn poll(self: Arc<Self>) {
        loop {
            let links = self.link_count.load(Relaxed) as u32;
            tokio::time::sleep(INTERVAL.max(INTERVAL_PER_LINK * links)).await;
            if links > 0 {
                let paths = self.clone();
                drop(tokio::task::spawn_blocking(move || paths.update(None)).await);
            }
        }
    }

    /// Why the program answers nothing on some interfaces.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.lock().clone()
    }

    fn update(&self, new_links: Option<Vec<HookedLink>>) {
        let mut state = self.state.lock();
        let new_links = new_links.filter(|links| *links != state.links);
        let has_new_links = new_links.is_some();
        state.tc_hooks.refresh(has_new_links);
        if let Some(links) = new_links {
            state.links = links;
        }
        let paths = state.choose();
        if paths == state.paths && !has_new_links {
            return;
        }
        state.settings.lock().set_reply_paths(paths.clone());
        let old_paths = std::mem::replace(&mut state.paths, paths);
        for HookedLink { link, .. } in state.with_path(ReplyPath::ToPeer) {
            if old_paths.get(&link.index) != Some(&ReplyPath::ToPeer) {
                info!(
                    "{}: replies now go past the other tc programs, straight to its peer",
                    link.name
                );
            }
        }
        let warnings = state.warnings();
        let logged = std::mem::replace(&mut *self.warnings.lock(), warnings.clone());
        for warning in warnings.iter().filter(|new| !logged.contains(new)) {
            warn!("{warning}");
        }
    }
}

impl State {
    fn choose(&mut self) -> HashMap<LinkIndex, ReplyPath> {
        let firewall = match self.links.iter().any(|link| link.follows_netfilter) {
            true => (self.firewall.get_or_insert_with(FirewallReader::open)).read(&self.servers),
            false => Firewall::default(),
        };
        let paths = self.links.iter().map(|hooked| {
            let others = self.tc_hooks.others(hooked);
            let path = hooked.reply_path(others, firewall, self.reads_conntrack);
            (hooked.link.index, path)
        });
        paths.collect()
    }

    fn with_path(&self, path: ReplyPath) -> impl Iterator<Item = &HookedLink> {
        (self.links.iter()).filter(move |hooked| self.paths.get(&hooked.link.index) == Some(&path))
    }

    fn warnings(&self) -> Vec<String> {
        const CAUSES: [(ReplyPath, &str); 2] = [
            (
                ReplyPath::DaemonForTcPrograms,
                "other tc programs would see the kernel's replies and not their queries; \
                 `bpftool net` lists them",
            ),
            (
                ReplyPath::DaemonForConntrack,
                "NAT or a stateful firewall may have handled it, and the program cannot see that here; \
                 if no NAT leads to the server, run `xdpdns node-setup`",
            ),
        ];
        let warning = |&(path, cause): &(ReplyPath, &str)| {
            let names = super::list_names(self.with_path(path).map(|hooked| &*hooked.link.name))?;
            Some(format!(
                "{names}: the daemon answers every query, because {cause}"
            ))
        };
        CAUSES.iter().filter_map(warning).collect()
    }
}
