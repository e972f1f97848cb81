//! One socket to an upstream, and the queries that wait on it.
//!
//! When its port is spent, the socket gives it up and waits to be connected again, from a new random
//! port. That costs far less than closing one socket and opening and registering another.

use std::{
    cell::RefCell,
    io,
    net::SocketAddr,
    os::fd::AsFd,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use hashbrown::HashTable;
use parking_lot::Mutex;
use resolver_common::{key::scramble, time::Moment};
use socket2::{Domain, Socket, Type};
use tokio::{
    io::Interest,
    sync::{Notify, oneshot},
    time::interval,
};

use super::{BUDGET, Descriptor, PortUse, SOCKET_LIMIT};
use crate::{clock, socket, wire::Request};

/// We ask for at most 1232 bytes. A reply that is cut off here is fetched again over TCP.
const MAX_REPLY: usize = 4096;
/// The replies that one call reads.
const REPLY_BATCH: usize = 32;
/// Queries on one port: a quarter of the IDs, so that a free one is soon drawn.
const MAX_WAITING: usize = 16_384;
/// How often a port is checked for its age. A socket that is spare at two checks in a row is closed.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

pub(super) static OPEN_SOCKETS: AtomicUsize = AtomicUsize::new(0);

/// The sockets that have no port now. Each one's own task keeps it open.
#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<Weak<Port>>>);

impl Spares {
    pub fn take(&self) -> Option<Arc<Port>> {
        let mut spares = self.0.lock();
        std::iter::from_fn(|| spares.pop())
            .filter_map(|spare| spare.upgrade())
            .find(|port| {
                let phase = &mut port.state.lock().phase;
                matches!(*phase, Phase::Spare { .. }) && {
                    *phase = Phase::Changing;
                    true
                }
            })
    }
}

pub(super) struct Port {
    socket: socket::Reader<Socket>,
    server: SocketAddr,
    usage: PortUse,
    /// Gone once its upstream is.
    spares: Weak<Spares>,
    /// Never held across a system call.
    state: Mutex<State>,
    has_unsent: Notify,
    _descriptor: Descriptor,
}

struct State {
    phase: Phase,
    /// While replies are read, the port stays, or one to the old port could be matched with a query on the next.
    is_reading: bool,
    waiting: HashTable<Waiting>,
    unsent: Vec<Vec<u8>>,
}

#[derive(Clone, Copy)]
enum Phase {
    /// One thread is getting or giving up its port.
    Changing,
    /// Earlier slots may still point to it, so it knows its own.
    Connected {
        slot: usize,
        retires: Moment,
        queries_left: u32,
    },
    Spare {
        was_checked: bool,
    },
    Closed,
}

struct Waiting {
    id: u16,
    request: Request,
    reply: Option<oneshot::Sender<io::Result<Vec<u8>>>>,
}

/// Holds an ID on a port.
pub(super) struct ReservedId {
    pub port: Arc<Port>,
    pub id: u16,
    reply: oneshot::Receiver<io::Result<Vec<u8>>>,
}

fn hash(id: u16) -> u64 {
    scramble(id.into())
}

impl State {
    fn is_fresh(&self) -> bool {
        matches!(self.phase, Phase::Connected { retires, queries_left: 1.., .. } if clock::now() < retires)
    }

    /// The query that has the ID of `message`.
    fn waiting_for(&mut self, message: &[u8]) -> Option<&mut Waiting> {
        let id = u16::from_be_bytes(*message.first_chunk()?);
        self.waiting.find_mut(hash(id), |waiting| waiting.id == id)
    }

    fn add(&mut self, request: &Request) -> (u16, oneshot::Receiver<io::Result<Vec<u8>>>) {
        if let Phase::Connected { queries_left, .. } = &mut self.phase {
            *queries_left = queries_left.saturating_sub(1);
        }
        let id = loop {
            let id = rand::random();
            if self
                .waiting
                .find(hash(id), |other| other.id == id)
                .is_none()
            {
                break id;
            }
        };
        let (sender, receiver) = oneshot::channel();
        let waiting = Waiting {
            id,
            request: request.clone(),
            reply: Some(sender),
        };
        self.waiting
            .insert_unique(hash(id), waiting, |other| hash(other.id));
        (id, receiver)
    }
}

impl Port {
    /// The caller must [`connect`](Self::connect) it.
    pub fn open(
        server: SocketAddr,
        usage: PortUse,
        spares: &Arc<Spares>,
        descriptor: Descriptor,
    ) -> io::Result<Arc<Self>> {
        let socket = Socket::new(Domain::for_address(server), Type::DGRAM.nonblocking(), None)?;
        if usage.is_batched {
            socket::enlarge_buffers(&socket)?;
        }
        let socket = socket::Reader::register(socket)?;
        OPEN_SOCKETS.fetch_add(1, Relaxed);
        let state = State {
            phase: Phase::Changing,
            is_reading: false,
            waiting: HashTable::new(),
            unsent: Vec::new(),
        };
        let port = Arc::new(Self {
            socket,
            server,
            usage,
            spares: Arc::downgrade(spares),
            state: state.into(),
            has_unsent: Notify::new(),
            _descriptor: descriptor,
        });
        tokio::spawn(port.clone().run());
        Ok(port)
    }

    /// Gets a port for `request`. A connected socket receives only from its server, and gets ICMP errors.
    pub fn connect(self: Arc<Self>, slot: usize, request: &Request) -> io::Result<ReservedId> {
        let connected = self.socket.get_ref().connect(&self.server.into());
        let mut state = self.state.lock();
        connected.inspect_err(|_| state.phase = Phase::Closed)?;
        state.phase = Phase::Connected {
            slot,
            retires: clock::now() + self.usage.max_age,
            queries_left: self.usage.max_queries,
        };
        let (id, reply) = state.add(request);
        drop(state);
        Ok(ReservedId {
            port: self,
            id,
            reply,
        })
    }

    pub fn reserve(
        self: Arc<Self>,
        from_slot: usize,
        request: &Request,
        any_age: bool,
    ) -> Option<ReservedId> {
        let mut state = self.state.lock();
        let is_usable = matches!(state.phase, Phase::Connected { slot, .. } if slot == from_slot)
            && (any_age || state.is_fresh());
        let (id, reply) =
            (is_usable && state.waiting.len() < MAX_WAITING).then(|| state.add(request))?;
        drop(state);
        Some(ReservedId {
            port: self,
            id,
            reply,
        })
    }

    pub fn has_unsent(&self) -> bool {
        !self.state.lock().unsent.is_empty()
    }

    /// Sends batches and hands out replies, until the socket has been spare for a while.
    async fn run(self: Arc<Self>) {
        let replies = async {
            while let Ok(mut ready) = self
                .socket
                .ready(Interest::READABLE | Interest::ERROR)
                .await
            {
                if ready.ready().is_error()
                    && let Ok(Some(error)) = self.socket.get_ref().take_error()
                {
                    self.fail(&error);
                }
                match self.take_replies() {
                    Ok(REPLY_BATCH) => tokio::task::yield_now().await,
                    Err(error) if error.kind() != io::ErrorKind::WouldBlock => self.fail(&error),
                    // A short batch means the queue is empty, so skip the call that would only return EAGAIN.
                    _ => ready.clear_ready(),
                }
            }
        };
        let batches = async {
            loop {
                self.has_unsent.notified().await;
                // The fetches that are ready to run add their queries first.
                tokio::task::yield_now().await;
                let unsent = std::mem::take(&mut self.state.lock().unsent);
                self.send(&unsent);
            }
        };
        let checks = async {
            let mut checks = interval(CHECK_INTERVAL);
            checks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            while self.is_wanted() {
                checks.tick().await;
            }
        };
        tokio::select! {
            biased;
            () = replies => {}
            _ = batches, if self.usage.is_batched => {}
            () = checks => {}
        }
    }

    fn is_wanted(self: &Arc<Self>) -> bool {
        let is_surplus = self.spares.strong_count() == 0
            || OPEN_SOCKETS.load(Relaxed) > SOCKET_LIMIT.load(Relaxed)
            || BUDGET.is_short();
        let mut state = self.state.lock();
        state.phase = match state.phase {
            Phase::Connected { .. } if is_surplus && state.waiting.is_empty() => Phase::Closed,
            Phase::Spare { .. } if is_surplus => Phase::Closed,
            Phase::Spare { was_checked: false } => Phase::Spare { was_checked: true },
            Phase::Spare { was_checked: true } => Phase::Closed,
            phase => phase,
        };
        let is_wanted = !matches!(state.phase, Phase::Closed);
        self.release_if_spent(state);
        is_wanted
    }

    /// Gives up a port that takes no more queries, once nobody waits on it.
    fn release_if_spent(self: &Arc<Self>, mut state: parking_lot::MutexGuard<'_, State>) {
        if !state.waiting.is_empty()
            || !matches!(state.phase, Phase::Connected { .. })
            || state.is_reading
            || state.is_fresh()
        {
            return;
        }
        state.unsent.clear();
        state.phase = Phase::Changing;
        drop(state);
        // Nothing that came to the old port may be taken for a reply to the next.
        let is_clean = socket::disconnect(self.socket.as_fd()).is_ok()
            && socket::receive_connected::<1, 1>(self.socket.as_fd(), &mut [[0]])
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        self.state.lock().phase = if is_clean {
            Phase::Spare { was_checked: false }
        } else {
            Phase::Closed
        };
        if is_clean && let Some(spares) = self.spares.upgrade() {
            spares.0.lock().push(Arc::downgrade(self));
        }
    }

    fn send(&self, mut queries: &[Vec<u8>]) {
        while !queries.is_empty() {
            let sent = match queries {
                [only] => self.socket.get_ref().send(only).map(|_| 1),
                _ => socket::send_connected(self.socket.as_fd(), queries),
            };
            match sent {
                Ok(sent) => queries = &queries[sent..],
                // A full buffer loses the queries as a full link would.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                // Every query was cancelled, so the socket was disconnected before this batch left.
                Err(error) if error.raw_os_error() == Some(libc::EDESTADDRREQ) => return,
                // This host has refused one datagram, which says nothing of those that it has sent.
                Err(error)
                    if matches!(
                        error.raw_os_error(),
                        Some(libc::ENOBUFS | libc::ENOMEM | libc::EPERM)
                    ) =>
                {
                    if let Some(waiting) = self.state.lock().waiting_for(&queries[0]) {
                        waiting.end(Err(error));
                    }
                    queries = &queries[1..];
                }
                Err(error) => return self.fail(&error),
            }
        }
    }

    /// Returns how many datagrams were read. One that matches no query is ignored, and the queries go on waiting.
    fn take_replies(self: &Arc<Self>) -> io::Result<usize> {
        thread_local!(static BUFFERS: RefCell<Vec<[u8; MAX_REPLY]>> = RefCell::new(vec![[0; MAX_REPLY]; REPLY_BATCH]));
        {
            let mut state = self.state.lock();
            // Without a port no query waits, and a reply to a later one is signalled anew.
            if !matches!(state.phase, Phase::Connected { .. }) {
                return Ok(0);
            }
            state.is_reading = true;
        }
        BUFFERS.with_borrow_mut(|buffers| {
            let lens = socket::receive_connected::<REPLY_BATCH, _>(self.socket.as_fd(), buffers);
            let mut state = self.state.lock();
            state.is_reading = false;
            let count = lens.map(|lens| {
                let count = lens.len();
                for reply in buffers.iter().zip(lens).map(|(buffer, len)| &buffer[..len]) {
                    if let Some(waiting) = state.waiting_for(reply)
                        && waiting.request.is_answered_by(reply)
                    {
                        waiting.end(Ok(reply.to_vec()));
                    }
                }
                count
            });
            self.release_if_spent(state);
            count
        })
    }

    /// Fails every query on this port, since an ICMP error does not say which query caused it.
    fn fail(&self, error: &io::Error) {
        let mut state = self.state.lock();
        if let Phase::Connected { queries_left, .. } = &mut state.phase {
            *queries_left = 0;
        }
        for waiting in state.waiting.iter_mut() {
            waiting.end(Err(error
                .raw_os_error()
                .map_or(error.kind().into(), io::Error::from_raw_os_error)));
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        OPEN_SOCKETS.fetch_sub(1, Relaxed);
    }
}

impl Waiting {
    fn end(&mut self, result: io::Result<Vec<u8>>) {
        if let Some(reply) = self.reply.take() {
            // The fetch may have ended meanwhile.
            let _ = reply.send(result);
        }
    }
}

impl ReservedId {
    pub async fn exchange(&mut self, query: Vec<u8>) -> io::Result<Vec<u8>> {
        if self.port.usage.is_batched {
            let unsent = &mut self.port.state.lock().unsent;
            unsent.push(query);
            if unsent.len() == 1 {
                self.port.has_unsent.notify_one();
            }
        } else {
            self.port.send(&[query]);
        }
        (&mut self.reply).await.map_err(io::Error::other)?
    }
}

impl Drop for ReservedId {
    fn drop(&mut self) {
        let mut state = self.port.state.lock();
        if let Ok(entry) = state
            .waiting
            .find_entry(hash(self.id), |waiting| waiting.id == self.id)
        {
            entry.remove();
        }
        self.port.release_if_spent(state);
    }
}
