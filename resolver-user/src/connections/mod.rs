//! Every connection to the daemon, by any transport or the control socket: one list, one set of limits,
//! and one way of taking turns.

mod drive;
mod guard;
mod handshakes;
mod metered;
mod streams;
mod turns;
mod usage;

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

pub use self::{
    drive::{Output, Service, drive},
    guard::supervise,
    handshakes::{Handshakes, Lane},
    metered::Metered,
    streams::{MAX_STREAMS, StreamError, serve_streams},
    usage::{Charge, ChargedReply, Resource, TLS_OUTPUT_LIMIT, Usage},
};
use crate::{
    clock,
    config::ClientsConfig,
    logging::Throttle,
    policy::{
        Access,
        connections::{Backlog, CloseReason, ConnectionCounts, Place, Watchdog},
    },
    report::{self, ClientClass, ClientEntry, ClientId, ClientListing, ClientTransport, Counts},
    wire::{self, MAX_QUESTION_END, Transport},
};

/// Where a connection comes from.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub transport: ClientTransport,
    /// `None` on the control socket.
    pub address: Option<SocketAddr>,
    /// Whether `address` is a load balancer's, which has yet to name the client.
    pub is_proxy: bool,
    pub fd: RawFd,
}

impl Origin {
    fn place(&self, access: &Access, rules: &ClientsConfig) -> Place {
        match self.address {
            None => Place::Control,
            Some(_) if self.is_proxy => Place::Proxy,
            Some(client) => Place::of_client(client.ip(), access, rules),
        }
    }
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
    opened: Moment,
    usage: Arc<Usage>,
    state: Mutex<EntryState>,
    waker: AtomicWaker,
}

#[derive(Debug)]
struct EntryState {
    origin: Origin,
    place: Place,
    name: String,
    last: Last,
    watchdog: Watchdog,
    backlog: Backlog,
    memory: usize,
    close_reason: Option<CloseReason>,
}

impl ConnectionEntry {
    fn close(&self, why: CloseReason) {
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
    access: Access,
    counts: ConnectionCounts,
    entries: BTreeMap<ClientId, Arc<ConnectionEntry>>,
    last_id: u64,
    accepted: u64,
    /// By [`ClientTransport`].
    open: [u64; ClientTransport::Unix as usize + 1],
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

    /// The new rules also apply to open connections, but lowering `clients.max` closes none. Until the first
    /// call, every sender is outside the access list.
    pub fn set_rules(&self, rules: ClientsConfig, access: Access) {
        let mut registry = self.registry.lock();
        registry.access = access;
        registry.recount(&rules);
        *self.rules.write() = rules;
        drop(registry);
        self.shed();
        self.wake_all();
    }

    /// Stops reading from DNS connections, and closes each once its replies are sent.
    pub fn drain(&self) {
        self.is_draining.store(true, Relaxed);
        self.wake_all();
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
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
        let keepalive = if self.is_draining() {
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
        let place = origin.place(&registry.access, &self.rules());
        let entered = registry.counts.enter(place, &self.rules());
        entered.inspect_err(|&why| registry.note(origin, why))?;
        registry.last_id += 1;
        registry.open[origin.transport as usize] += 1;
        registry.accepted += u64::from(origin.address.is_some());
        let class = if origin.address.is_some() {
            ClientClass::Dns
        } else {
            ClientClass::Control
        };
        let state = EntryState {
            origin,
            place,
            name: String::new(),
            last: Last::Nothing,
            watchdog: Watchdog::new(now, class),
            backlog: Backlog::default(),
            memory: 0,
            close_reason: None,
        };
        let entry = Arc::new(ConnectionEntry {
            id: ClientId(registry.last_id),
            opened: now,
            usage: Arc::default(),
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
    /// Those from outside the access list go first. Control connections are exempt, unless they are subscribers.
    fn shed(&self) {
        let limit = self.rules.read().max_memory.bytes() as usize;
        let registry = self.registry.lock();
        let sizes = registry.entries.values().filter_map(|entry| {
            let state = entry.state.lock();
            (state.memory > 0
                && state.close_reason.is_none()
                && state.watchdog.class != ClientClass::Control)
                .then_some((state.place == Place::Outsider, state.memory, entry.id))
        });
        let mut sizes: BinaryHeap<_> = sizes.collect();
        let mut total: usize = sizes.iter().map(|(_, memory, _)| memory).sum();
        while total > limit
            && let Some((_, memory, id)) = sizes.pop()
        {
            registry.entries[&id].close(CloseReason::Memory);
            total -= memory;
        }
    }

    /// Returns how many connections matched.
    pub fn kill(&self, id: Option<ClientId>, address: Option<SocketAddr>) -> u64 {
        let registry = self.registry.lock();
        let plain = |address: SocketAddr| (address.ip().to_canonical(), address.port());
        let is_meant = |entry: &&Arc<ConnectionEntry>| {
            Some(entry.id) == id
                || address.is_some_and(|address| {
                    entry.state.lock().origin.address.map(plain) == Some(plain(address))
                })
        };
        registry
            .entries
            .values()
            .filter(is_meant)
            .map(|entry| entry.close(CloseReason::Killed))
            .count() as u64
    }

    pub fn list(&self) -> ClientListing {
        let entries: Vec<_> = self.registry.lock().entries.values().cloned().collect();
        let now = clock::now();
        let describe = |entry: &Arc<ConnectionEntry>| {
            let state = entry.state.lock();
            state.close_reason.is_none().then(|| ClientEntry {
                id: entry.id,
                addr: state.origin.address,
                fd: state.origin.fd,
                name: state.name.clone(),
                class: state.watchdog.class,
                transport: state.origin.transport,
                age_seconds: now.since(entry.opened).as_secs(),
                idle_seconds: now.since(state.watchdog.last_active).as_secs(),
                in_flight: state.backlog.in_flight as u64,
                input_bytes: state.backlog.input as u64,
                output_bytes: state.backlog.output as u64,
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

    /// Whether `clients.max` is reached.
    pub fn is_full(&self) -> bool {
        self.registry.lock().counts.is_full(&self.rules())
    }

    pub fn stats(&self) -> report::Connections {
        let registry = self.registry.lock();
        report::Connections {
            open: registry.counts.from_network().into(),
            total: registry.accepted,
            max: self.rules.read().max.into(),
            buffer_bytes: self.memory.load(Relaxed) as u64,
            open_by_transport: Counts::from_iter(
                (Transport::ALL.into_iter())
                    .filter(|&transport| transport != Transport::Udp)
                    .map(|transport| {
                        (
                            transport.label(),
                            registry.open[ClientTransport::from(transport) as usize],
                        )
                    }),
            ),
            closed: Counts::from_iter(
                CloseReason::ALL.map(|(why, label)| (label, registry.closings[why as usize].0)),
            ),
        }
    }
}

impl Registry {
    fn recount(&mut self, rules: &ClientsConfig) {
        for entry in self.entries.values() {
            let mut state = entry.state.lock();
            let place = state.origin.place(&self.access, rules);
            let old = std::mem::replace(&mut state.place, place);
            state.close_reason = state.close_reason.or(self.counts.recount(old, place).err());
        }
    }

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

    pub fn usage(&self) -> &Arc<Usage> {
        &self.entry.usage
    }

    /// Has the connection closed when its limits are next checked. The first reason counts.
    pub fn close(&self, why: CloseReason) {
        self.entry.close(why);
    }

    pub fn close_reason(&self) -> Option<CloseReason> {
        self.entry.state.lock().close_reason
    }

    /// Makes it the connection of the client that a PROXY header has named. A balancer that names itself, as
    /// for a health check, stays a balancer.
    pub fn set_client(&self, client: SocketAddr) -> Result<(), CloseReason> {
        let (mut registry, rules) = (self.connections.registry.lock(), self.connections.rules());
        let mut state = self.entry.state.lock();
        let origin = Origin {
            address: Some(client),
            is_proxy: state.origin.address.map(|proxy| proxy.ip()) == Some(client.ip()),
            ..state.origin
        };
        let place = origin.place(&registry.access, &rules);
        registry.counts.move_from_proxy(place, &rules)?;
        (state.origin, state.place) = (origin, place);
        Ok(())
    }

    pub fn set_port(&self, port: u16) {
        if let Some(address) = &mut self.entry.state.lock().origin.address {
            address.set_port(port);
        }
    }

    /// Where its handshake waits.
    pub fn lane(&self) -> Lane {
        let state = self.entry.state.lock();
        match (state.place, state.origin.address) {
            (Place::Client(client), _) => Lane::Of(client.addr()),
            (Place::Proxy, Some(proxy)) => Lane::Of(proxy.ip()),
            _ => Lane::Outsiders,
        }
    }

    pub fn set_last_query(&self, message: &[u8]) {
        self.set_last(Last::Query(
            message[..message.len().min(MAX_QUESTION_END)].to_vec(),
        ));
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
        let EntryState {
            origin,
            place,
            memory,
            close_reason,
            ..
        } = *self.entry.state.lock();
        connections.memory.fetch_sub(memory, Relaxed);
        registry.entries.remove(&self.entry.id);
        registry.open[origin.transport as usize] -= 1;
        registry.counts.leave(place);
        connections.advertise(&registry);
        if let Some(why) = close_reason {
            registry.note(origin, why);
        }
    }
}
