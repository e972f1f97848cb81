//! Queries over UDP, from ports and with IDs that a forger cannot guess (RFC 5452 §9.2).
//!
//! Each query picks one of many slots at random. A slot's socket has a port that the kernel chose at
//! random, and takes new queries only briefly. So at low rates nearly every query has a port of its
//! own, and at high rates two share the cost of getting one.
//!
//! On a trusted link no forged reply can arrive. There a few ports last, and carry queries in batches.

mod port;

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;

use self::port::{OPEN_SOCKETS, Port, ReservedId, Spares};
use super::{BUDGET, Error, budget::Descriptor};
use crate::{
    dnstap::{self, Parties},
    wire::{Request, Transport},
};

/// Past this many sockets to all upstreams together, queries share their server's ports if it has any,
/// and a socket is closed when no query waits on it.
pub const MAX_SOCKETS: usize = 1024;

static SOCKET_LIMIT: AtomicUsize = AtomicUsize::new(MAX_SOCKETS);

/// Lowers the socket limit, for a process with few file descriptors. Returns the limit in force.
pub fn limit_sockets(most: usize) -> usize {
    SOCKET_LIMIT.fetch_min(most, Relaxed).min(most)
}

/// How source ports are used.
#[derive(Debug, Clone, Copy)]
struct PortUse {
    slots: usize,
    /// A port takes no more queries after this many, or after this time.
    max_queries: u32,
    max_age: Duration,
    is_batched: bool,
}

const UNPREDICTABLE: PortUse = PortUse {
    slots: 256,
    // Getting a port costs about as much as a query does.
    max_queries: 2,
    // Too short to find an open port by scanning and then guess an ID on it.
    max_age: Duration::from_millis(100),
    is_batched: false,
};

const LASTING: PortUse = PortUse {
    // A server spreads ports, not queries, over its threads.
    slots: 16,
    max_queries: u32::MAX,
    // A socket keeps its source address, which the host may have given up.
    max_age: Duration::from_secs(10),
    is_batched: true,
};

/// The sockets to one server.
pub struct Ports {
    server: SocketAddr,
    usage: PortUse,
    slots: Mutex<Slots>,
    spares: Arc<Spares>,
}

struct Slots {
    ports: Vec<Weak<Port>>,
    /// The slot that took the last query.
    last: usize,
}

impl Ports {
    /// Loopback is trusted in any case, since the kernel drops packets from outside that claim its addresses.
    pub fn new(server: SocketAddr, is_link_trusted: bool) -> Self {
        let usage = if is_link_trusted || server.ip().is_loopback() {
            LASTING
        } else {
            UNPREDICTABLE
        };
        let slots = Slots {
            ports: (0..usage.slots).map(|_| Weak::new()).collect(),
            last: 0,
        };
        Self {
            server,
            usage,
            slots: slots.into(),
            spares: Arc::default(),
        }
    }

    /// Sends `request` once, and waits without limit for a reply that matches it.
    pub async fn exchange(&self, request: &Request) -> Result<Vec<u8>, Error> {
        let failed = |error| Error::unreachable(&error);
        let mut descriptor = None;
        let mut reserved = loop {
            match self.reserve(request, descriptor).map_err(failed)? {
                Some(reserved) => break reserved,
                // Boxed, to keep the future of a UDP fetch small.
                None => descriptor = Some(Box::pin(BUDGET.take()).await?),
            }
        };
        let query = request.with_id(reserved.id);
        let tapped = dnstap::query(
            Parties::Upstream {
                upstream: self.server,
                transport: Transport::Udp,
            },
            &query,
        );
        let reply = reserved.exchange(query).await.map_err(failed)?;
        if let Some(tapped) = tapped {
            tapped.response(&reply);
        }
        Ok(reply)
    }

    /// `None` if it needs a new socket, and neither the caller nor the budget has a descriptor for one.
    fn reserve(
        &self,
        request: &Request,
        descriptor: Option<Descriptor>,
    ) -> io::Result<Option<ReservedId>> {
        let count = self.usage.slots;
        let mut slots = self.slots.lock();
        // Join a batch that has not left yet.
        let is_filling = self.usage.is_batched
            && slots.ports[slots.last]
                .upgrade()
                .is_some_and(|port| port.has_unsent());
        if !is_filling {
            slots.last = rand::random_range(0..count);
        }
        let slot = slots.last;
        let share = |slots: &Slots, tried: usize, any_age| {
            (slot..slot + tried).find_map(|slot| {
                slots.ports[slot % count]
                    .upgrade()?
                    .reserve(slot % count, request, any_age)
            })
        };
        if let Some(reserved) = share(&slots, 1, false) {
            return Ok(Some(reserved));
        }
        let spare = self.spares.take();
        if spare.is_none()
            && OPEN_SOCKETS.load(Relaxed) >= SOCKET_LIMIT.load(Relaxed)
            && let Some(reserved) = share(&slots, count, true)
        {
            return Ok(Some(reserved));
        }
        drop(slots);
        let open = || {
            let descriptor = descriptor.or_else(|| BUDGET.try_take())?;
            Some(Port::open(
                self.server,
                self.usage,
                &self.spares,
                descriptor,
            ))
        };
        let Some(port) = spare.map(Ok).or_else(open) else {
            return Ok(share(&self.slots.lock(), count, true));
        };
        match port.and_then(|port| port.connect(slot, request)) {
            Ok(reserved) => {
                self.slots.lock().ports[slot] = Arc::downgrade(&reserved.port);
                Ok(Some(reserved))
            }
            Err(error) => share(&self.slots.lock(), count, true)
                .map(Some)
                .ok_or(error),
        }
    }
}
