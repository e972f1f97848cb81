//! The connections to one upstream: which one takes a query, when another is opened, and when a
//! query is sent again.
//!
//! One connection is enough for a server that answers out of order (RFC 7766 §6.2.1.1). The pool
//! grows only when its connections are full, or the server works through each in turn.

use std::{collections::BTreeSet, time::Duration};

use resolver_common::time::Moment;

/// Unbound's `outgoing-num-tcp` is 10.
pub const MAX_CONNECTIONS: usize = 16;
/// For connections that carry few queries, as over HTTP/1.1, and for a pool that has only retired ones.
const MAX_BRIEF_CONNECTIONS: usize = 64;
/// Long enough to span the gaps in light traffic, and shorter than a NAT's memory.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long queries are spread over connections after the last sign that the server needs it.
const SPREAD_TIME: Duration = Duration::from_mins(5);
/// How long a server is taken to answer out of order. One that answers in turn looks the same when it
/// drops a query, and one that does not shows it again with its next slow query.
const ORDER_MEMORY: Duration = Duration::from_mins(1);
/// How long a server is taken to have a limit that it has shown. A restart can look like a limit, and
/// learning one again costs only a few round trips.
const LIMIT_MEMORY: Duration = Duration::from_secs(5);
/// The sends of a query that is slow (RFC 9520 §3.1).
const MAX_SENDS: u32 = 3;
/// The connections that a query may lose. Two show a server's limit, and the rest are a margin for
/// connections that were filled before that.
const MAX_LOSSES: u32 = 8;

/// One query's place on one connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StreamPermit {
    connection: u64,
    /// How many queries were sent on the connection before it. `None` until it is [admitted](Pool::admit).
    number: Option<usize>,
    sent: Moment,
}

/// Why one query has been sent again, and how often.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sends {
    delays: u32,
    losses: u32,
    /// Whether it may be a slow query, at a server that may answer in turn.
    may_block: bool,
}

#[derive(Debug)]
struct Connection<C> {
    id: u64,
    handle: C,
    /// The permits that are held now.
    permits: usize,
    /// The permits that it has ever issued.
    issued: usize,
    /// The queries that it has ever carried.
    sent: usize,
    /// The numbers of the queries that were sent, and still hold their permits.
    waiting: BTreeSet<usize>,
    last_reply: Option<Moment>,
    /// The highest number among the queries that it has answered.
    latest_answered: Option<usize>,
    last_used: Moment,
    /// Whether it has a query that may block those behind it, and has answered nothing since.
    is_blocked: bool,
    /// A retired connection takes no new queries, and closes when its last one ends.
    is_retired: bool,
}

/// A limit that the server has shown lately.
#[derive(Debug, Default)]
struct ShownLimit {
    most: usize,
    until: Moment,
}

impl ShownLimit {
    fn get(&self, now: Moment) -> Option<usize> {
        (now < self.until).then_some(self.most)
    }

    fn lower(&mut self, now: Moment, most: usize) {
        if self.get(now).is_none_or(|known| most < known) {
            (self.most, self.until) = (most, now + LIMIT_MEMORY);
        }
    }
}

/// `C` is an opaque handle to a connection that is open or opening.
#[derive(Debug)]
pub struct Pool<C> {
    connections: Vec<Connection<C>>,
    /// The queries that one connection can carry at once, as far as is known.
    capacity: usize,
    read_timeout: Duration,
    opened: u64,
    has_answered: bool,
    /// Set when the server answers a later query before an earlier one.
    out_of_order_until: Moment,
    spreads_until: Moment,
    /// The queries after which the server ends a connection.
    query_limit: ShownLimit,
    /// The connections that the server accepts at once.
    connection_limit: ShownLimit,
}

impl<C: Clone> Pool<C> {
    pub fn new(capacity: usize, read_timeout: Duration) -> Self {
        Self {
            connections: Vec::new(),
            capacity,
            read_timeout,
            opened: 0,
            has_answered: false,
            out_of_order_until: Moment::BOOT,
            spreads_until: Moment::BOOT,
            query_limit: ShownLimit::default(),
            connection_limit: ShownLimit::default(),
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

    /// Lets go of the connections that have had no query for `idle`, or that the server has closed.
    pub fn tidy(&mut self, now: Moment, idle: Duration, is_closed: impl Fn(&C) -> bool) {
        self.connections.retain_mut(|connection| {
            connection.is_retired |= is_closed(&connection.handle);
            connection.permits > 0
                || !connection.is_retired && now.since(connection.last_used) < idle
        });
    }

    /// Assigns a query to a connection, opening one if needed. `None` if all are full and the pool is
    /// at its limit. Each permit must be [released](Self::release).
    pub fn take(
        &mut self,
        now: Moment,
        sends: Sends,
        open: impl FnOnce() -> C,
    ) -> Option<(StreamPermit, C)> {
        if let Some(most) = self.query_limit.get(now) {
            for connection in &mut self.connections {
                connection.is_retired |= connection.issued >= most;
            }
            self.close_retired();
        }
        let can_grow = self.can_grow(now);
        let with_room = (self.connections.iter().enumerate())
            .filter(|(_, connection)| !connection.is_retired && connection.permits < self.capacity);
        let loads =
            with_room.map(|(place, connection)| (connection.is_blocked, connection.permits, place));
        let wants_its_own = sends.may_block || now < self.spreads_until;
        // Prefer the oldest connection, so that the others fall idle.
        let chosen = (loads.clone())
            .find(|&(is_blocked, load, _)| load == 0 || !is_blocked && !wants_its_own)
            .or_else(|| loads.min().filter(|_| !can_grow));
        let connection = match chosen {
            Some((.., place)) => &mut self.connections[place],
            None if can_grow => {
                self.opened += 1;
                self.connections.push_mut(Connection {
                    id: self.opened,
                    handle: open(),
                    permits: 0,
                    issued: 0,
                    sent: 0,
                    waiting: BTreeSet::new(),
                    last_reply: None,
                    latest_answered: None,
                    last_used: now,
                    is_blocked: false,
                    is_retired: false,
                })
            }
            None => return None,
        };
        connection.permits += 1;
        connection.issued += 1;
        connection.last_used = now;
        connection.is_blocked |= sends.may_block;
        let permit = StreamPermit {
            connection: connection.id,
            number: None,
            sent: now,
        };
        Some((permit, connection.handle.clone()))
    }

    fn can_grow(&self, now: Moment) -> bool {
        let usable = self.usable().count();
        let most = if self.capacity == 1 || usable == 0 {
            MAX_BRIEF_CONNECTIONS
        } else {
            MAX_CONNECTIONS
        };
        self.connections.len() < most
            && (self.connection_limit.get(now)).is_none_or(|accepted| usable < accepted)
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
        let connection = self.of(permit)?;
        (connection.waiting.len() < capacity).then(|| {
            let number = connection.sent;
            connection.sent += 1;
            connection.waiting.insert(number);
            StreamPermit {
                number: Some(number),
                sent: now,
                ..permit
            }
        })
    }

    pub fn answered(&mut self, now: Moment, permit: StreamPermit) {
        self.has_answered = true;
        let Some(connection) = self.of(permit) else {
            return;
        };
        (connection.last_reply, connection.last_used) = (Some(now), now);
        connection.latest_answered = connection.latest_answered.max(permit.number);
        connection.is_blocked = false;
    }

    pub fn release(&mut self, permit: StreamPermit) {
        if let Some(connection) = self.of(permit) {
            connection.permits -= 1;
            // The server may still be working on the query that blocked it.
            connection.is_retired |= connection.is_blocked && connection.permits == 0;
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
        let Some(connection) = self.of(permit) else {
            return false;
        };
        let last_reply = connection.last_reply;
        let is_first = connection.waiting.first().copied() == permit.number;
        let is_alone = connection.waiting.len() == 1;
        if connection.latest_answered > permit.number {
            self.out_of_order_until = now + ORDER_MEMORY;
        }
        let may_answer_in_turn = now >= self.out_of_order_until;
        let is_behind = !is_first && may_answer_in_turn;

        // A new connection is known to be alive, so it is given longer, unless the query may be blocked on it.
        let patience = match last_reply.is_some() || is_behind && self.has_answered {
            true => self.check_interval(),
            false => self.read_timeout,
        };
        if now.since(last_reply.unwrap_or(permit.sent).max(permit.sent)) >= patience {
            // A query that a second connection also leaves unanswered is merely slow.
            let is_slow = sends.delays > 0 && !is_behind;
            if is_slow && is_alone {
                return false;
            }
            self.retire_with_quiet_ones(permit);
            // A server that has never answered is worth one new connection at a time. The queries behind
            // the first get it, since the first may be what blocks them.
            let gives_way = !self.has_answered && is_first && !is_alone;
            sends.may_block = may_answer_in_turn && (self.has_answered || is_alone);
            return !is_slow && !gives_way && sends.allow_after_delay();
        }
        let is_stuck = last_reply.is_some() && is_behind;
        if is_stuck {
            self.spreads_until = now + SPREAD_TIME;
            // Retire the connection: the server would still work through the queries queued on it.
            self.retire(permit);
        }
        is_stuck && sends.allow_after_delay()
    }

    /// For a query whose connection did not open, has closed or broken, or takes no more queries. Returns
    /// whether to send it on another at once. If not, the fetch decides when to try again.
    pub fn lost(&mut self, now: Moment, permit: StreamPermit, sends: &mut Sends) -> bool {
        let Some(connection) = self.of(permit) else {
            return false;
        };
        connection.is_retired = true;
        let (last_reply, is_shared) = (connection.last_reply, connection.sent > 1);
        sends.losses += 1;
        let may_resend = sends.losses < MAX_LOSSES;

        let working = (self.connections.iter())
            .filter(|other| !other.is_retired && other.last_reply.is_some())
            .count();
        if last_reply.is_none() && working > 0 {
            // The server may accept no more connections, and those that it has can take the query.
            self.connection_limit.lower(now, working);
            return may_resend;
        }
        if last_reply.is_none_or(|last| last <= permit.sent) {
            self.retire_with_quiet_ones(permit);
        }
        // A server may end any one connection, idle or not. Two in a row show a limit.
        if let Some(before) = permit.number.filter(|_| is_shared && sends.losses > 1) {
            self.query_limit.lower(now, before.max(1));
        }
        // A new connection with no other query on it was the best that the pool can offer.
        is_shared && may_resend
    }
}

impl Sends {
    /// Counts a resend of a query that has waited too long, and returns whether it is within [`MAX_SENDS`].
    pub fn allow_after_delay(&mut self) -> bool {
        self.delays += 1;
        self.delays < MAX_SENDS
    }
}

#[cfg(test)]
mod server_tests;
#[cfg(test)]
mod tests;
