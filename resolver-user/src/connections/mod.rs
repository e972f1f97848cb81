//! Every connection to the daemon, by TCP, TLS or the control socket: one list, one set of limits,
//! and one way of taking turns.

mod drive;

use std::{
    collections::{BTreeMap, BinaryHeap},
    net::SocketAddr,
    os::fd::RawFd,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed},
    },
};

use futures_util::task::AtomicWaker;
use parking_lot::{Mutex, RwLock};
use resolver_common::time::Moment;
use tracing::{debug, warn};

pub use self::drive::{Output, Service, drive};
use crate::{
    clock,
    config::ClientsConfig,
    logging::Throttle,
    policy::connections::{CloseReason, ConnectionCounts, Load, Watchdog},
    report::{self, ClientClass, ClientEntry, ClientId, ClientListing, ClientTransport, Counts},
    wire,
};

/// Where a connection comes from.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub transport: ClientTransport,
    /// `None` on the control socket.
    pub address: Option<SocketAddr>,
    pub fd: RawFd,
}

/// A connection's last request.
#[derive(Debug, Default)]
pub enum Last {
    #[default]
    Nothing,
    Command(String),
    /// The start of a DNS message, parsed only when connections are listed.
    Query(Vec<u8>),
}

/// A connection's entry in the list, shared between its task and the rest of the daemon.
#[derive(Debug)]
struct ConnectionEntry {
    id: ClientId,
    origin: Origin,
    opened: Moment,
    state: Mutex<CardState>,
    waker: AtomicWaker,
}

#[derive(Debug)]
struct CardState {
    name: String,
    last: Last,
    watchdog: Watchdog,
    load: Load,
    memory: usize,
    close_reason: Option<CloseReason>,
}

impl ConnectionEntry {
    fn close_reason(&self, why: CloseReason) {
        self.state.lock().close_reason.get_or_insert(why);
        self.waker.wake();
    }
}

#[derive(Debug)]
pub struct Connections {
    rules: RwLock<ClientsConfig>,
    registry: Mutex<Registry>,
    /// The buffers of all connections, in bytes.
    memory: AtomicUsize,
    keepalive: AtomicU16,
    is_draining: AtomicBool,
}

#[derive(Debug, Default)]
struct Registry {
    counts: ConnectionCounts,
    entries: BTreeMap<ClientId, Arc<ConnectionEntry>>,
    last_id: u64,
    accepted: u64,
    closings: [(u64, Throttle); CloseReason::ALL.len()],
}

/// A connection's registration in the list, removed when this is dropped.
#[derive(Debug)]
pub struct Registration {
    connections: Arc<Connections>,
    entry: Arc<ConnectionEntry>,
}

impl Connections {
    pub fn new(rules: ClientsConfig) -> Arc<Self> {
        Arc::new(Self {
            rules: RwLock::new(rules),
            registry: Mutex::default(),
            memory: AtomicUsize::new(0),
            keepalive: AtomicU16::new(0),
            is_draining: AtomicBool::new(false),
        })
    }

    pub fn rules(&self) -> ClientsConfig {
        self.rules.read().clone()
    }

    /// The new rules also apply to open connections, but lowering `clients.max` closes none.
    pub fn set_rules(&self, rules: ClientsConfig) {
        *self.rules.write() = rules;
        self.shed();
        self.wake_all();
    }

    /// Stops reading from DNS connections, and closes each once its replies are sent.
    pub fn drain(&self) {
        self.is_draining.store(true, Relaxed);
        self.wake_all();
    }

    fn wake_all(&self) {
        let registry = self.registry.lock();
        self.advertise(&registry);
        registry
            .entries
            .values()
            .for_each(|entry| entry.waker.wake());
    }

    fn advertise(&self, registry: &Registry) {
        let keepalive = if self.is_draining.load(Relaxed) {
            0
        } else {
            registry.counts.keepalive(&self.rules())
        };
        self.keepalive.store(keepalive, Relaxed);
    }

    /// For EDNS TCP keepalive, in tenths of a second.
    pub fn keepalive(&self) -> u16 {
        self.keepalive.load(Relaxed)
    }

    pub fn admit(self: &Arc<Self>, origin: Origin) -> Result<Registration, CloseReason> {
        let (now, mut registry) = (clock::now(), self.registry.lock());
        let entered = registry
            .counts
            .enter(origin.address.map(|address| address.ip()), &self.rules());
        entered.inspect_err(|&why| registry.note(origin, why))?;
        registry.last_id += 1;
        registry.accepted += u64::from(origin.address.is_some());
        let class = if origin.address.is_some() {
            ClientClass::Dns
        } else {
            ClientClass::Control
        };
        let state = CardState {
            name: String::new(),
            last: Last::Nothing,
            watchdog: Watchdog::new(now, class),
            load: Load::default(),
            memory: 0,
            close_reason: None,
        };
        let entry = Arc::new(ConnectionEntry {
            id: ClientId(registry.last_id),
            origin,
            opened: now,
            state: Mutex::new(state),
            waker: AtomicWaker::new(),
        });
        registry.entries.insert(entry.id, entry.clone());
        self.advertise(&registry);
        Ok(Registration {
            connections: self.clone(),
            entry,
        })
    }

    /// Closes the connections with the largest buffers, until the rest fit in `clients.max-memory`.
    /// Control connections are exempt, unless they are subscribers.
    fn shed(&self) {
        let limit = self.rules.read().max_memory.bytes() as usize;
        let registry = self.registry.lock();
        let sizes = registry.entries.values().filter_map(|entry| {
            let state = entry.state.lock();
            (state.memory > 0
                && state.close_reason.is_none()
                && state.watchdog.class != ClientClass::Control)
                .then_some((state.memory, entry.id))
        });
        let mut sizes: BinaryHeap<_> = sizes.collect();
        let mut total: usize = sizes.iter().map(|(memory, _)| memory).sum();
        while total > limit
            && let Some((memory, id)) = sizes.pop()
        {
            registry.entries[&id].close_reason(CloseReason::Memory);
            total -= memory;
        }
    }

    /// Returns how many connections matched.
    pub fn kill(&self, id: Option<ClientId>, address: Option<SocketAddr>) -> u64 {
        let registry = self.registry.lock();
        let plain = |address: SocketAddr| (address.ip().to_canonical(), address.port());
        let is_meant = |entry: &&Arc<ConnectionEntry>| {
            Some(entry.id) == id
                || address
                    .is_some_and(|address| entry.origin.address.map(plain) == Some(plain(address)))
        };
        registry
            .entries
            .values()
            .filter(is_meant)
            .map(|entry| entry.close_reason(CloseReason::Killed))
            .count() as u64
    }

    pub fn list(&self) -> ClientListing {
        let entries: Vec<_> = self.registry.lock().entries.values().cloned().collect();
        let now = clock::now();
        let describe = |entry: &Arc<ConnectionEntry>| {
            let state = entry.state.lock();
            state.close_reason.is_none().then(|| ClientEntry {
                id: entry.id,
                addr: entry.origin.address,
                fd: entry.origin.fd,
                name: state.name.clone(),
                class: state.watchdog.class,
                transport: entry.origin.transport,
                age_seconds: now.since(entry.opened).as_secs(),
                idle_seconds: now.since(state.watchdog.last_active).as_secs(),
                in_flight: state.load.in_flight as u64,
                input_bytes: state.load.input as u64,
                output_bytes: state.load.output as u64,
                last: match &state.last {
                    Last::Nothing => None,
                    Last::Command(command) => Some(command.clone()),
                    Last::Query(start) => wire::describe_question(start),
                },
            })
        };
        ClientListing {
            clients: entries.iter().filter_map(describe).collect(),
        }
    }

    pub fn stats(&self) -> report::Connections {
        let registry = self.registry.lock();
        report::Connections {
            open: registry.counts.dns.into(),
            total: registry.accepted,
            max: self.rules.read().max.into(),
            buffer_bytes: self.memory.load(Relaxed) as u64,
            closed: Counts::from_iter(
                CloseReason::ALL.map(|(why, label)| (label, registry.closings[why as usize].0)),
            ),
        }
    }
}

impl Registry {
    fn note(&mut self, origin: Origin, why: CloseReason) {
        let (count, log) = &mut self.closings[why as usize];
        *count += 1;
        if let Some(suppressed) = log.admit(clock::now()) {
            let peer = origin
                .address
                .map_or("the control socket".to_owned(), |address| {
                    address.to_string()
                });
            match why {
                CloseReason::Idle => debug!(
                    suppressed,
                    "closed a connection from {peer}: {}",
                    why.explanation()
                ),
                _ => warn!(
                    suppressed,
                    "closed a connection from {peer}: {}",
                    why.explanation()
                ),
            }
        }
    }
}

impl Registration {
    pub fn connections(&self) -> &Connections {
        &self.connections
    }

    pub fn name(&self) -> String {
        self.entry.state.lock().name.clone()
    }

    pub fn set_name(&self, name: String) {
        self.entry.state.lock().name = name;
    }

    pub fn set_last(&self, last: Last) {
        self.entry.state.lock().last = last;
    }

    /// Subscribers never time out, so they may take only three quarters of the control connections.
    pub fn become_subscriber(&self) -> bool {
        let registry = self.connections.registry.lock();
        let is_subscriber = |entry: &&Arc<ConnectionEntry>| {
            entry.state.lock().watchdog.class == ClientClass::Subscriber
        };
        let subscribers = registry.entries.values().filter(is_subscriber).count() as u32;
        let has_room = subscribers < (self.connections.rules().max_control * 3).div_ceil(4);
        if has_room {
            self.entry.state.lock().watchdog.class = ClientClass::Subscriber;
        }
        has_room
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let connections = &self.connections;
        let mut registry = connections.registry.lock();
        let CardState {
            memory,
            close_reason,
            ..
        } = *self.entry.state.lock();
        connections.memory.fetch_sub(memory, Relaxed);
        registry.entries.remove(&self.entry.id);
        registry
            .counts
            .leave(self.entry.origin.address.map(|address| address.ip()));
        connections.advertise(&registry);
        if let Some(why) = close_reason {
            registry.note(self.entry.origin, why);
        }
    }
}
