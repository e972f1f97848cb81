//! Runs the resolver: gives it the time, and carries out its actions.

use std::{io, net::IpAddr, sync::Arc};

use arc_swap::ArcSwap;
use futures_util::future::Abortable;
use parking_lot::Mutex;
use resolver_common::time::Moment;
use tokio::{
    sync::{mpsc::UnboundedSender, oneshot},
    task::{JoinError, yield_now},
    time::MissedTickBehavior,
};
use tokio_util::task::TaskTracker;
use tracing::warn;

use crate::{
    clock,
    connections::Connections,
    dnstap::Tapped,
    logging::Throttle,
    policy::{Action, FetchRequest, Resolver, Scope},
    socket::{Peer, UdpSocket},
    upstream::Upstreams,
};

/// Where to send a waiting client's reply.
#[derive(Debug)]
pub struct ReplyTo {
    pub channel: ReplyChannel,
    pub tapped: Option<Tapped>,
}

#[derive(Debug)]
pub enum ReplyChannel {
    Datagram(Arc<UdpSocket>, Peer),
    /// The connection limits its queries in flight, which also bounds this queue.
    Pipeline(UnboundedSender<Vec<u8>>),
    /// A stream of HTTP or QUIC.
    Stream(oneshot::Sender<Vec<u8>>),
}

pub struct Engine {
    resolver: Resolver<ReplyTo>,
    /// Replaced on reload. Running fetches keep the old set.
    upstreams: ArcSwap<Upstreams>,
    pub connections: Arc<Connections>,
    /// The tasks that may still owe a client a reply.
    pub tasks: TaskTracker,
    unsent: Mutex<(u64, Throttle)>,
}

impl Engine {
    pub fn start(
        resolver: Resolver<ReplyTo>,
        upstreams: Upstreams,
        connections: Arc<Connections>,
    ) -> Arc<Self> {
        let engine = Arc::new(Self {
            resolver,
            upstreams: ArcSwap::from_pointee(upstreams),
            connections,
            tasks: TaskTracker::new(),
            unsent: Mutex::default(),
        });
        engine.with(|resolver, now| resolver.tick(now, clock::utc()));
        tokio::spawn(engine.clone().tick());
        engine
    }

    pub fn upstreams(&self) -> Arc<Upstreams> {
        self.upstreams.load_full()
    }

    pub fn set_upstreams(&self, upstreams: Upstreams) {
        self.upstreams.store(upstreams.into());
    }

    async fn tick(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(Resolver::<ReplyTo>::TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.with(|resolver, now| resolver.tick(now, clock::utc()));
        }
    }

    /// Runs `step`, and carries out the actions that come of it.
    pub fn with<T>(self: &Arc<Self>, step: impl FnOnce(&Resolver<ReplyTo>, Moment) -> T) -> T {
        self.with_tracker(None, step)
    }

    /// Like [`with`](Self::with). `starting` tracks each new fetch until its task has first run.
    pub fn with_tracker<T>(
        self: &Arc<Self>,
        starting: Option<&TaskTracker>,
        step: impl FnOnce(&Resolver<ReplyTo>, Moment) -> T,
    ) -> T {
        let result = step(&self.resolver, clock::now());
        self.resolver
            .take_actions()
            .into_iter()
            .for_each(|action| self.perform(action, starting));
        result
    }

    fn perform(self: &Arc<Self>, action: Action<ReplyTo>, starting: Option<&TaskTracker>) {
        match action {
            Action::Fetch(FetchRequest { id, key, abort }) => {
                let (engine, token) = (self.clone(), starting.map(TaskTracker::token));
                self.tasks.spawn(async move {
                    drop(token);
                    let upstreams = engine.upstreams();
                    if let Ok(result) = Abortable::new(upstreams.fetch(key), abort).await {
                        engine.with(|resolver, now| resolver.finish(now, id, result));
                    }
                });
            }
            Action::Reply(ReplyTo { channel, tapped }, reply) => {
                if let Some(tapped) = tapped {
                    tapped.response(&reply);
                }
                self.send(channel, reply);
            }
        }
    }

    fn send(self: &Arc<Self>, channel: ReplyChannel, reply: Vec<u8>) {
        match channel {
            ReplyChannel::Datagram(..) if reply.is_empty() => {}
            ReplyChannel::Datagram(socket, peer) => {
                if socket.queue(peer, &reply) {
                    let engine = self.clone();
                    self.tasks.spawn(async move {
                        // The other fetches that have ended add their replies first.
                        yield_now().await;
                        if let Err((unsent, error)) = socket.send_queued() {
                            engine.note_unsent(&socket, unsent, &error);
                        }
                    });
                }
            }
            // A client that has closed its connection or stream wants no reply.
            ReplyChannel::Pipeline(connection) => drop(connection.send(reply)),
            ReplyChannel::Stream(stream) => drop(stream.send(reply)),
        }
    }

    /// Whether `sender` is in `proxy-protocol.from`.
    pub fn is_proxy(&self, sender: IpAddr) -> bool {
        self.resolver.rules().clients.is_proxy(sender)
    }

    pub fn note_unsent(&self, socket: &UdpSocket, replies: usize, error: &io::Error) {
        let (count, log) = &mut *self.unsent.lock();
        *count += replies as u64;
        if let Some(suppressed) = log.admit(clock::now()) {
            warn!(
                suppressed,
                "cannot send {replies} replies from {}: {error}",
                socket.local_addr()
            );
        }
    }

    pub fn unsent_replies(&self) -> u64 {
        self.unsent.lock().0
    }

    /// Returns how many answers were removed. The flush completes even if the caller is cancelled.
    pub async fn flush(self: &Arc<Self>, scope: Scope) -> Result<u64, JoinError> {
        let engine = self.clone();
        let flush = async move {
            let mut removed = 0;
            let mut next = Some(engine.with(|resolver, _| resolver.begin_flush(&scope)));
            while let Some(cursor) = next {
                next =
                    engine.with(|resolver, now| resolver.flush(now, &scope, cursor, &mut removed));
                yield_now().await;
            }
            removed
        };
        tokio::spawn(flush).await
    }

    /// Waits until no client is owed a reply.
    pub async fn drained(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }
}
