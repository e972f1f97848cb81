//! The connections to one upstream: which one takes a query, when another is opened, and when a
//! query is sent again.
//!
//! One connection is enough for a server that answers out of order (RFC 7766 §6.2.1.1). The pool
//! grows only when its connections are full, or the server works through each in turn.

use std::{collections::BTreeSet, time::Duration};

use resolver_common::time::Moment;

/// Unbound's `outgoing-num-tcp` is 10.
pub const MAX_CONNECTIONS: usize = 16;
/// For HTTP/1.1, which carries one query at a time.
const MAX_SINGLE_CONNECTIONS: usize = 64;
/// Long enough to span the gaps in light traffic, and shorter than a NAT's memory.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long queries are spread over connections after the last sign that the server needs it.
const SPREAD_TIME: Duration = Duration::from_mins(5);
/// RFC 9520 §3.1.
const MAX_SENDS: u32 = 3;

/// One query's place on one connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StreamPermit {
    connection: u64,
    /// The query's place in the order of sending. `None` until it is [admitted](Pool::admit).
    number: Option<u64>,
    sent: Moment,
    /// Whether the connection had already answered a query when this permit was issued.
    is_reused: bool,
}

/// How often one query has been sent.
#[derive(Debug, Default)]
pub struct Sends(u32);

#[derive(Debug)]
struct Connection<C> {
    id: u64,
    handle: C,
    permits: usize,
    /// The numbers of the queries that were sent, and still hold their permits.
    waiting: BTreeSet<u64>,
    last_reply: Option<Moment>,
    /// The highest number among the queries that it has answered.
    latest_answered: Option<u64>,
    last_used: Moment,
    /// A retired connection takes no new queries, and closes when its last one ends.
    is_retired: bool,
}

/// `C` is an opaque handle to a connection that is open or opening.
#[derive(Debug)]
pub struct Pool<C> {
    connections: Vec<Connection<C>>,
    /// The queries that one connection can carry at once, as far as is known.
    capacity: usize,
    read_timeout: Duration,
    issued: u64,
    /// Whether the server has ever answered a later query before an earlier one.
    answers_out_of_order: bool,
    spreads_until: Moment,
}

impl<C: Clone> Pool<C> {
    pub fn new(capacity: usize, read_timeout: Duration) -> Self {
        Self {
            connections: Vec::new(),
            capacity,
            read_timeout,
            issued: 0,
            answers_out_of_order: false,
            spreads_until: Moment::BOOT,
        }
    }

    /// How often to [`check`](Self::check) a query. Short enough that a query resent at the first check
    /// can be answered before the fetch moves to another upstream.
    pub fn check_interval(&self) -> Duration {
        self.read_timeout / 2
    }

    /// How many queries one connection can carry at once, as far as is known.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The connections that take queries.
    pub fn usable(&self) -> impl Iterator<Item = &C> {
        let usable = self
            .connections
            .iter()
            .filter(|connection| !connection.is_retired);
        usable.map(|connection| &connection.handle)
    }

    /// Lets go of the connections that are idle, or that the server has closed.
    pub fn tidy(&mut self, now: Moment, is_closed: impl Fn(&C) -> bool) {
        self.connections.retain_mut(|connection| {
            connection.is_retired |= is_closed(&connection.handle);
            connection.permits > 0
                || !connection.is_retired && now.since(connection.last_used) < IDLE_TIMEOUT
        });
    }

    /// Assigns a query to a connection, opening one if needed. `None` if all are full and the pool is
    /// at its limit. Each permit must be [released](Self::release).
    pub fn take(&mut self, now: Moment, open: impl FnOnce() -> C) -> Option<(StreamPermit, C)> {
        let most = if self.capacity == 1 {
            MAX_SINGLE_CONNECTIONS
        } else {
            MAX_CONNECTIONS
        };
        let can_grow = self.connections.len() < most;
        let with_room = (self.connections.iter().enumerate())
            .filter(|(_, connection)| !connection.is_retired && connection.permits < self.capacity);
        let mut loads = with_room.map(|(place, connection)| (connection.permits, place));
        let chosen = match now < self.spreads_until {
            true => loads.min().filter(|&(load, _)| load == 0 || !can_grow),
            // Prefer the oldest connection, so that the others fall idle.
            false => loads.next(),
        };
        self.issued += 1;
        let connection = match chosen {
            Some((_, place)) => &mut self.connections[place],
            None if can_grow => self.connections.push_mut(Connection {
                id: self.issued,
                handle: open(),
                permits: 0,
                waiting: BTreeSet::new(),
                last_reply: None,
                latest_answered: None,
                last_used: now,
                is_retired: false,
            }),
            None => return None,
        };
        connection.permits += 1;
        connection.last_used = now;
        let permit = StreamPermit {
            connection: connection.id,
            number: None,
            sent: now,
            is_reused: connection.last_reply.is_some(),
        };
        Some((permit, connection.handle.clone()))
    }

    fn of(&mut self, permit: StreamPermit) -> Option<&mut Connection<C>> {
        self.connections
            .iter_mut()
            .find(|connection| connection.id == permit.connection)
    }

    /// Confirms a permit just before sending, once the connection is open and its `capacity` is known.
    /// `None` if the query exceeds that capacity and needs a new permit.
    ///
    /// Queries must go onto a connection in the order of these calls. Otherwise a server that answers
    /// in turn would seem to answer out of order.
    pub fn admit(
        &mut self,
        now: Moment,
        permit: StreamPermit,
        capacity: usize,
    ) -> Option<StreamPermit> {
        let capacity = capacity.max(1);
        self.capacity = capacity;
        self.issued += 1;
        let number = self.issued;
        let waiting = &mut self.of(permit)?.waiting;
        (waiting.len() < capacity).then(|| {
            waiting.insert(number);
            StreamPermit {
                number: Some(number),
                sent: now,
                ..permit
            }
        })
    }

    pub fn answered(&mut self, now: Moment, permit: StreamPermit) {
        let Some(connection) = self.of(permit) else {
            return;
        };
        (connection.last_reply, connection.last_used) = (Some(now), now);
        connection.latest_answered = connection.latest_answered.max(permit.number);
    }

    pub fn release(&mut self, permit: StreamPermit) {
        if let Some(connection) = self.of(permit) {
            connection.permits -= 1;
            if let Some(number) = permit.number {
                connection.waiting.remove(&number);
            }
        }
        self.close_retired();
    }

    /// Lets go of the retired connections whose last query has ended.
    fn close_retired(&mut self) {
        self.connections
            .retain(|connection| !connection.is_retired || connection.permits > 0);
    }

    pub fn retire(&mut self, permit: StreamPermit) {
        if let Some(connection) = self.of(permit) {
            connection.is_retired = true;
        }
    }

    /// Retires the permit's connection, and all whose last reply predates the query. Whatever killed
    /// the one, such as a NAT that lost its table, has probably killed those too.
    fn retire_with_quiet_ones(&mut self, permit: StreamPermit) {
        for connection in &mut self.connections {
            let is_quiet = connection
                .last_reply
                .is_some_and(|last| last <= permit.sent);
            connection.is_retired |= is_quiet || connection.id == permit.connection;
        }
        self.close_retired();
    }

    /// For a query that still has no reply. Returns whether to send it on another connection too.
    pub fn check(&mut self, now: Moment, permit: StreamPermit, sends: &mut Sends) -> bool {
        let (interval, read_timeout) = (self.check_interval(), self.read_timeout);
        let Some(connection) = self.of(permit) else {
            return false;
        };
        let quiet = now.since(
            connection
                .last_reply
                .unwrap_or(permit.sent)
                .max(permit.sent),
        );
        let has_served = connection.last_reply.is_some();
        let is_queued = connection.waiting.first().copied() != permit.number;
        self.answers_out_of_order |= connection.latest_answered > permit.number;

        if quiet >= if has_served { interval } else { read_timeout } {
            self.retire_with_quiet_ones(permit);
            // Resend only once: a query that a second connection also leaves unanswered is merely slow.
            return sends.0 == 0 && sends.allow_another();
        }
        let is_stuck = has_served && is_queued && !self.answers_out_of_order;
        if is_stuck {
            self.spreads_until = now + SPREAD_TIME;
            // Retire the connection: the server would still work through the queries queued on it.
            self.retire(permit);
        }
        is_stuck && sends.allow_another()
    }

    /// For a query whose connection has closed or broken. Returns whether to send it on another.
    pub fn lost(&mut self, now: Moment, permit: StreamPermit, sends: &mut Sends) -> bool {
        let last_reply = self.of(permit).and_then(|connection| connection.last_reply);
        if last_reply.is_some_and(|last| last > permit.sent) {
            // The server limits the queries per connection. Resending terminates, since each connection
            // answers some.
            self.spreads_until = now + SPREAD_TIME;
            self.retire(permit);
            return true;
        }
        self.retire_with_quiet_ones(permit);
        // A server may close an idle connection at any time.
        permit.is_reused && sends.allow_another()
    }
}

impl Sends {
    /// Counts a resend, and returns whether it is within [`MAX_SENDS`].
    pub fn allow_another(&mut self) -> bool {
        self.0 += 1;
        self.0 < MAX_SENDS
    }
}

#[cfg(test)]
mod tests;
