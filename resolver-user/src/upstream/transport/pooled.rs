//! Carries queries over a pool of connections. `policy::pool` decides which, and when to send again.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::{StreamExt, TryFutureExt, future::Either, stream::FuturesUnordered};
use parking_lot::Mutex;
use resolver_common::time::Moment;
use tokio::{
    sync::{Notify, OnceCell},
    time::sleep,
};

use super::{
    Dialer, Error, Reply,
    doh::{self, Endpoint},
    stream::{self, Stream},
};
use crate::{
    clock,
    dnstap::{self, Parties},
    policy::{
        failover::Mode,
        pool::{IDLE_TIMEOUT, Pool, Sends, StreamPermit},
    },
    wire::Request,
};

/// A response longer than this retires its connection, so that heavy traffic is spread.
const LARGE_RESPONSE: usize = 16 * 1024;

/// Concurrent queries share one attempt to open the connection. It closes when the last clone is
/// dropped.
type Connection = Arc<OnceCell<Result<Session, Error>>>;

enum Session {
    Stream(Stream),
    Http(doh::Session),
}

impl Session {
    /// Queues the query at once. The future waits for its reply.
    fn send(
        &self,
        request: &Request,
        mode: Mode,
        parties: Parties,
    ) -> impl Future<Output = Result<Reply, Unanswered>> {
        match self {
            Self::Stream(stream) => Either::Left(stream.send(request, parties)),
            Self::Http(session) => {
                let tapped = dnstap::query(parties, &request.with_id(0));
                Either::Right(session.send(request, mode).inspect_ok(|reply| {
                    if let Some(tapped) = tapped {
                        tapped.response(&reply.message);
                    }
                }))
            }
        }
    }
}

/// Why a session has no reply to a query.
pub enum Unanswered {
    /// The connection did not open, has closed or broken, or takes no more queries.
    Lost(Error),
    Failed(Error),
}

pub struct Pooled {
    dialer: Dialer,
    /// `None` for DNS over TCP or TLS.
    doh: Option<Endpoint>,
    parties: Parties,
    pool: Mutex<Pool<Connection>>,
    room: Notify,
}

/// A permit, which is released when this is dropped.
struct StreamGuard<'a> {
    owner: &'a Pooled,
    permit: StreamPermit,
    connection: Connection,
}

impl Drop for StreamGuard<'_> {
    fn drop(&mut self) {
        self.owner.pool.lock().release(self.permit);
        self.owner.room.notify_one();
    }
}

fn is_closed(connection: &Connection) -> bool {
    match connection.get() {
        None => false,
        Some(Ok(Session::Stream(stream))) => stream.is_closed(),
        Some(Ok(Session::Http(session))) => session.is_closed(),
        Some(Err(_)) => true,
    }
}

impl Pooled {
    pub fn new(
        dialer: Dialer,
        doh: Option<Endpoint>,
        parties: Parties,
        read_timeout: Duration,
    ) -> Self {
        Self {
            dialer,
            doh,
            parties,
            pool: Pool::new(stream::CAPACITY, read_timeout).into(),
            room: Notify::new(),
        }
    }

    pub fn has_any(&self) -> bool {
        self.pool
            .lock()
            .usable()
            .any(|connection| !is_closed(connection))
    }

    pub fn is_established(&self) -> bool {
        let pool = self.pool.lock();
        pool.usable()
            .any(|connection| connection.initialized() && !is_closed(connection))
    }

    pub fn close_idle(&self, now: Moment, idle: Duration) {
        self.pool.lock().tidy(now, idle, is_closed);
    }

    /// A resent query stays pending on its first connection too, and the first reply wins.
    pub async fn exchange(&self, request: &Request, mode: Mode) -> Result<Reply, Error> {
        let interval = self.pool.lock().check_interval();
        // The permit of the most recent send, once it has a connection.
        let latest = Mutex::new(None);
        let (mut sends, mut open) = (Sends::default(), FuturesUnordered::new());
        let mut check = pin!(sleep(interval));
        // Whether the most recent send has failed while an earlier one is pending.
        let mut has_failed = false;
        open.push(self.send(request, mode, sends, &latest));
        loop {
            let sends_again = tokio::select! {
                biased;
                Some((guard, result)) = open.next() => {
                    let is_latest = latest.lock().take_if(|permit| *permit == guard.permit).is_some();
                    let (mut pool, now) = (self.pool.lock(), clock::now());
                    let (error, sends_again) = match result {
                        Ok(reply) => {
                            pool.answered(now, guard.permit);
                            if reply.message.len() > LARGE_RESPONSE {
                                pool.retire(guard.permit);
                            }
                            break Ok(reply);
                        }
                        Err(Unanswered::Failed(error)) if error.age.is_some() => {
                            pool.answered(now, guard.permit);
                            break Err(error);
                        }
                        Err(Unanswered::Failed(error)) => (error, false),
                        Err(Unanswered::Lost(error)) => (error, is_latest && pool.lost(now, guard.permit, &mut sends)),
                    };
                    if !sends_again && open.is_empty() {
                        break Err(error);
                    }
                    has_failed |= is_latest && !sends_again;
                    sends_again
                }
                () = &mut check => {
                    check.set(sleep(interval));
                    let is_overdue = |permit: &mut _| self.pool.lock().check(clock::now(), *permit, &mut sends);
                    latest.lock().take_if(is_overdue).is_some()
                        || std::mem::take(&mut has_failed) && sends.allow_after_delay()
                }
            };
            if sends_again {
                check.set(sleep(interval));
                open.push(self.send(request, mode, sends, &latest));
            }
        }
    }

    async fn send(
        &self,
        request: &Request,
        mode: Mode,
        sends: Sends,
        latest: &Mutex<Option<StreamPermit>>,
    ) -> (StreamGuard<'_>, Result<Reply, Unanswered>) {
        loop {
            let mut guard = self.take_permit(sends).await;
            let connection = guard.connection.clone();
            let session = match connection.get_or_init(|| self.open()).await {
                Ok(session) => session,
                Err(error) => {
                    *latest.lock() = Some(guard.permit);
                    return (guard, Err(Unanswered::Lost(error.clone())));
                }
            };
            let capacity = match session {
                Session::Stream(_) => stream::CAPACITY,
                Session::Http(session) => session.capacity().await,
            };
            // One lock covers both steps, so that the pool knows the order of queries on the connection.
            let reply = {
                let mut pool = self.pool.lock();
                let Some(permit) = pool.admit(clock::now(), guard.permit, capacity) else {
                    continue;
                };
                guard.permit = permit;
                session.send(request, mode, self.parties)
            };
            *latest.lock() = Some(guard.permit);
            return (guard, reply.await);
        }
    }

    async fn take_permit(&self, sends: Sends) -> StreamGuard<'_> {
        loop {
            let room = self.room.notified();
            let taken = {
                let (mut pool, now) = (self.pool.lock(), clock::now());
                pool.tidy(now, IDLE_TIMEOUT, is_closed);
                pool.take(now, sends, Connection::default)
            };
            if let Some((permit, connection)) = taken {
                // Wake the next waiter too: a closed connection may have made room for many.
                self.room.notify_one();
                return StreamGuard {
                    owner: self,
                    permit,
                    connection,
                };
            }
            room.await;
        }
    }

    async fn open(&self) -> Result<Session, Error> {
        let connection = self.dialer.dial().await?;
        let capacity = self.pool.lock().capacity();
        Ok(match &self.doh {
            Some(endpoint) => {
                Session::Http(doh::Session::start(connection, endpoint.clone(), capacity).await?)
            }
            None => Session::Stream(Stream::start(connection)),
        })
    }
}
