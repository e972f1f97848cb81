//! Tells the retry of a client that got no reply from other queries that look alike.
//!
//! glibc and musl wait in silence, and then send the same query from the same socket. `dig` sends it from
//! a new one. A load generator also reuses IDs and names, but does not wait. A client with a fixed ID
//! looks like `dig`, but never moves on to another ID.

use std::{collections::HashMap, time::Duration};

use resolver_common::{
    address::Address,
    follow::{FOLLOW_TIME, FollowedQuery},
    key::KeyHash,
    time::Moment,
};

/// No stub resolver gives up sooner. With `timeout:1` and five attempts, musl waits this long.
const SHORTEST_WAIT: Duration = Duration::from_millis(190);
/// A stub resolver asks for up to this many types at once, such as A, AAAA and HTTPS.
const LARGEST_BURST: usize = 4;
/// `dig` waits for at least a second.
const SHORTEST_WAIT_WITH_NEW_SOCKET: Duration = Duration::from_millis(900);
/// As many as `dig` makes by default, and too few for a warning: one ID may just be a client's habit.
const MOST_RETRIES_PER_ID: usize = 2;
/// How long such a habit is remembered.
const HABIT_TIME: Duration = Duration::from_mins(5);
/// More than the program can report while it follows a socket.
const MOST_IDS: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    First,
    Retry,
}

/// An interface's index, a client's address, and one of its ports or IDs.
type Source = (u32, [u64; 2], u16);

fn source(query: &FollowedQuery, port_or_id: u16) -> Source {
    let Address(client) = query.client;
    (query.interface, client, port_or_id)
}

#[derive(Debug, Default)]
pub struct Retries {
    by_port: HashMap<Source, Burst>,
    by_id: HashMap<Source, IdUse>,
}

/// What a socket has sent since it last waited.
#[derive(Debug)]
struct Burst {
    queries: Vec<FollowedQuery>,
    last: Moment,
}

/// The sockets that began with one ID.
#[derive(Debug)]
struct IdUse {
    /// `None` once the ID has come back in any way but as a retry.
    key: Option<KeyHash>,
    last: Moment,
    /// The time before the last retry.
    wait: Duration,
    retries: usize,
}

impl Burst {
    /// Whether the client would have had no reason to send `query` again, had the replies arrived.
    fn has_answered(&self, query: &FollowedQuery) -> bool {
        let is_same = |earlier: &FollowedQuery| (earlier.id, earlier.key) == (query.id, query.key);
        self.queries.len() <= LARGEST_BURST
            && self.queries.iter().all(|earlier| earlier.is_answered != 0)
            && self.queries.iter().any(is_same)
    }
}

impl Retries {
    /// What a query that the program answered is, if it starts a burst and that is known by now.
    pub fn classify(&mut self, query: &FollowedQuery) -> Option<Attempt> {
        let socket = source(query, query.port);
        if query.earlier > 0 {
            let burst = self.by_port.get_mut(&socket)?;
            if query.at.since(burst.last) < SHORTEST_WAIT {
                burst.queries.push(*query);
                burst.last = query.at;
                return None;
            }
        }
        let burst = Burst {
            queries: vec![*query],
            last: query.at,
        };
        let previous = self.by_port.insert(socket, burst);
        match previous.filter(|_| query.earlier > 0) {
            _ if query.is_answered == 0 => None,
            Some(previous) if previous.has_answered(query) => Some(Attempt::Retry),
            Some(_) => Some(Attempt::First),
            None => self.classify_on_new_socket(query),
        }
    }

    fn classify_on_new_socket(&mut self, query: &FollowedQuery) -> Option<Attempt> {
        let id = source(query, query.id);
        let Some(used) = self.by_id.get_mut(&id) else {
            let used = IdUse {
                key: Some(query.key),
                last: query.at,
                wait: Duration::ZERO,
                retries: 0,
            };
            if self.by_id.len() < MOST_IDS {
                self.by_id.insert(id, used);
            }
            return Some(Attempt::First);
        };
        (used.wait, used.last) = (query.at.since(used.last), query.at);
        if used.key == Some(query.key) && used.wait >= SHORTEST_WAIT_WITH_NEW_SOCKET {
            used.retries += 1;
            return None;
        }
        (used.key, used.retries) = (None, 0);
        Some(Attempt::First)
    }

    /// Forgets what is over. Returns an interface's index for each retry from a new socket whose client
    /// has given up since.
    pub fn settle(&mut self, now: Moment) -> Vec<u32> {
        (self.by_port).retain(|_, burst| now.since(burst.last) < FOLLOW_TIME);
        let mut interfaces = Vec::new();
        self.by_id.retain(|&(interface, ..), used| {
            let silence = now.since(used.last);
            if used.retries > 0 && silence > used.wait * 3 / 2 {
                interfaces.extend(vec![interface; used.retries.min(MOST_RETRIES_PER_ID)]);
                (used.key, used.retries) = (None, 0);
            }
            used.retries > 0 || silence < used.key.map_or(HABIT_TIME, |_| FOLLOW_TIME)
        });
        interfaces
    }
}
