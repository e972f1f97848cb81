//! Queries over UDP, from ports and with IDs that a forger cannot guess (RFC 5452 §9.2).
//!
//! Each query picks one of many slots at random. A slot's socket has a port that the kernel chose at
//! random, and takes new queries only briefly. So at low rates nearly every query has a port of its
//! own, and at high rates two share the cost of opening one.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    io,
    net::SocketAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::{
    io::Interest,
    net::UdpSocket,
    sync::{Notify, oneshot},
    time::{Instant, sleep_until},
};

use crate::{
    dnstap::{self, Parties},
    wire::{Request, Transport},
};

const SLOTS: usize = 256;
/// Opening and closing a socket costs about as much as a query does.
const MAX_QUERIES: u32 = 2;
/// Too short to find an open port by scanning and then guess an ID on it.
const MAX_AGE: Duration = Duration::from_millis(100);
/// Past this many sockets to all upstreams together, queries share those that are open.
pub const MAX_SOCKETS: usize = 1024;
/// We ask for at most 1232 bytes. A reply that is cut off here is fetched again over TCP.
const MAX_REPLY: usize = 4096;

static OPEN_SOCKETS: AtomicUsize = AtomicUsize::new(0);

static SOCKET_LIMIT: AtomicUsize = AtomicUsize::new(MAX_SOCKETS);

/// Lowers the socket limit, for a process with few file descriptors. Returns the limit in force.
pub fn limit_sockets(most: usize) -> usize {
    SOCKET_LIMIT.fetch_min(most, Relaxed).min(most)
}

/// The sockets to one server.
pub struct Ports {
    server: SocketAddr,
    slots: Mutex<Vec<Weak<Port>>>,
}

struct Port {
    socket: UdpSocket,
    retires: Instant,
    state: Mutex<State>,
    emptied: Notify,
}

#[derive(Default)]
struct State {
    waiting: BTreeMap<u16, Waiting>,
    queries: u32,
    is_closed: bool,
}

struct Waiting {
    request: Request,
    reply: Option<oneshot::Sender<io::Result<Vec<u8>>>>,
}

/// Holds an ID on a port.
struct ReservedId {
    port: Arc<Port>,
    id: u16,
    reply: oneshot::Receiver<io::Result<Vec<u8>>>,
}

impl Ports {
    pub fn new(server: SocketAddr) -> Self {
        Self {
            server,
            slots: Mutex::new((0..SLOTS).map(|_| Weak::new()).collect()),
        }
    }

    /// Sends `request` once, and waits without limit for a reply that matches it.
    pub async fn exchange(&self, request: &Request) -> io::Result<Vec<u8>> {
        let mut claim = self.claim(request)?;
        let query = request.with_id(claim.id);
        let tapped = dnstap::query(
            Parties::Upstream {
                upstream: self.server,
                transport: Transport::Udp,
            },
            &query,
        );
        // Bypass tokio: a new socket is writable, but the runtime has not seen that yet.
        match socket2::SockRef::from(&claim.port.socket).send(&query) {
            // A full buffer loses the query as a full link would.
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => claim.port.fail(&error),
            _ => {}
        }
        let reply = (&mut claim.reply).await.map_err(io::Error::other)??;
        if let Some(tapped) = tapped {
            tapped.response(&reply);
        }
        Ok(reply)
    }

    fn claim(&self, request: &Request) -> io::Result<ReservedId> {
        let slot = rand::random_range(0..SLOTS);
        let is_crowded = OPEN_SOCKETS.load(Relaxed) >= SOCKET_LIMIT.load(Relaxed);
        let share = |slots: usize, any_age| {
            let all = self.slots.lock();
            (slot..slot + slots)
                .find_map(|slot| all[slot % SLOTS].upgrade()?.claim(request, any_age))
        };
        if let Some(claim) = share(if is_crowded { SLOTS } else { 1 }, is_crowded) {
            return Ok(claim);
        }
        let port = match Port::open(self.server) {
            Ok(port) => Arc::new(port),
            Err(error) => return share(SLOTS, true).ok_or(error),
        };
        let claim = port.clone().claim(request, true);
        self.slots.lock()[slot] = Arc::downgrade(&port);
        tokio::spawn(port.receive());
        claim.ok_or_else(|| io::Error::other("a new port has no free ID"))
    }
}

impl Port {
    /// Connects the socket, so that it receives only from its server and gets ICMP errors.
    fn open(server: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(server), Type::DGRAM.nonblocking(), None)?;
        socket.connect(&server.into())?;
        let socket = UdpSocket::from_std(socket.into())?;
        OPEN_SOCKETS.fetch_add(1, Relaxed);
        Ok(Self {
            socket,
            retires: Instant::now() + MAX_AGE,
            state: Mutex::default(),
            emptied: Notify::new(),
        })
    }

    fn is_fresh(&self, state: &State) -> bool {
        state.queries < MAX_QUERIES && Instant::now() < self.retires
    }

    fn claim(self: Arc<Self>, request: &Request, any_age: bool) -> Option<ReservedId> {
        let mut state = self.state.lock();

        if state.is_closed || !(self.is_fresh(&state) || any_age) {
            return None;
        }
        let id = (0..8)
            .map(|_| rand::random())
            .find(|id| !state.waiting.contains_key(id))?;
        let (sender, reply) = oneshot::channel();
        state.waiting.insert(
            id,
            Waiting {
                request: request.clone(),
                reply: Some(sender),
            },
        );
        state.queries = state.queries.saturating_add(1);
        drop(state);
        Some(ReservedId {
            port: self,
            id,
            reply,
        })
    }

    /// Hands out replies until the port has retired and nobody waits on it.
    async fn receive(self: Arc<Self>) {
        let done = async {
            let mut retirement = std::pin::pin!(sleep_until(self.retires));
            let mut has_retired = false;
            while !self.close_if_spent() {
                tokio::select! {
                    () = self.emptied.notified() => {}
                    () = &mut retirement, if !has_retired => has_retired = true,
                }
            }
        };
        let replies = async {
            let interest = Interest::READABLE | Interest::ERROR;
            loop {
                if let Err(error) = self.socket.async_io(interest, || self.take_reply()).await {
                    self.fail(&error);
                }
            }
        };
        tokio::select! { biased; () = done => {}, () = replies => {} }
    }

    fn close_if_spent(&self) -> bool {
        let mut state = self.state.lock();
        state.is_closed = state.waiting.is_empty() && !self.is_fresh(&state);
        state.is_closed
    }

    /// A datagram that matches no query is ignored, and the queries go on waiting.
    fn take_reply(&self) -> io::Result<()> {
        thread_local!(static BUFFER: RefCell<[u8; MAX_REPLY]> = const { RefCell::new([0; MAX_REPLY]) });
        BUFFER.with_borrow_mut(|buffer| {
            let len = io::Read::read(&mut &*socket2::SockRef::from(&self.socket), buffer)?;
            let reply = &buffer[..len];
            if let Some(&id) = reply.first_chunk()
                && let Some(waiting) = self.state.lock().waiting.get_mut(&u16::from_be_bytes(id))
                && waiting.request.is_answered_by(reply)
            {
                waiting.end(Ok(reply.to_vec()));
            }
            Ok(())
        })
    }

    /// Fails every query on this port, since an ICMP error does not say which query caused it.
    fn fail(&self, error: &io::Error) {
        for waiting in self.state.lock().waiting.values_mut() {
            waiting.end(Err(error
                .raw_os_error()
                .map_or(error.kind().into(), io::Error::from_raw_os_error)));
        }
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

impl Drop for Port {
    fn drop(&mut self) {
        OPEN_SOCKETS.fetch_sub(1, Relaxed);
    }
}

impl Drop for ReservedId {
    fn drop(&mut self) {
        let mut state = self.port.state.lock();
        state.waiting.remove(&self.id);
        if state.waiting.is_empty() {
            self.port.emptied.notify_one();
        }
    }
}
