//! Runs the resolver: gives it the time, and carries out its actions.

use std::{
    io,
    net::IpAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use arc_swap::ArcSwap;
use futures_util::future::Abortable;
use parking_lot::Mutex;
use resolver_common::time::Moment;
use tokio::{
    sync::{Notify, mpsc::UnboundedSender, oneshot},
    task::{JoinError, yield_now},
    time::MissedTickBehavior,
};
use tokio_util::task::{TaskTracker, task_tracker::TaskTrackerToken};
use tracing::warn;

use super::idle_tasks::IdleTasks;
use crate::{
    clock,
    connections::Connections,
    dnstap::Tapped,
    logging::Throttle,
    policy::{Action, Cursor, FetchRequest, Resolver, Scope},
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

struct FetchJob {
    request: FetchRequest,
    /// [`Engine::switches`] as it was before the query was admitted.
    switches: u64,
    /// Held until the fetch first runs.
    starting: Option<TaskTrackerToken>,
    _running: TaskTrackerToken,
}

pub struct Engine {
    resolver: Resolver<ReplyTo>,
    /// Replaced on reload. Running fetches keep the old set.
    upstreams: ArcSwap<Upstreams>,
    /// How often they have been replaced.
    switches: AtomicU64,
    pub connections: Arc<Connections>,
    /// The tasks that may still owe a client a reply.
    pub tasks: TaskTracker,
    idle_fetchers: IdleTasks<FetchJob>,
    should_shrink: Notify,
    unsent: Mutex<(u64, Throttle)>,
}

impl Engine {
    pub fn start(
        resolver: Resolver<ReplyTo>,
        upstreams: Upstreams,
        connections: Arc<Connections>,
    ) -> Arc<Self> {
        resolver.await_filter();
        let engine = Arc::new(Self {
            resolver,
            upstreams: ArcSwap::from_pointee(upstreams),
            switches: AtomicU64::new(0),
            connections,
            tasks: TaskTracker::new(),
            idle_fetchers: IdleTasks::new(),
            should_shrink: Notify::new(),
            unsent: Mutex::default(),
        });
        engine.with(|resolver, now| resolver.tick(now, clock::utc()));
        tokio::spawn(engine.clone().tick());
        tokio::spawn(engine.clone().keep_shrinking());
        engine
    }

    pub fn upstreams(&self) -> Arc<Upstreams> {
        self.upstreams.load_full()
    }

    pub fn set_upstreams(&self, upstreams: Upstreams) {
        self.switches.fetch_add(1, SeqCst);
        self.upstreams.store(upstreams.into());
    }

    async fn tick(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(Resolver::<ReplyTo>::TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.idle_fetchers.thin_out();
            if self.with(|resolver, now| resolver.tick(now, clock::utc())) {
                self.should_shrink.notify_one();
            }
        }
    }

    /// A task of its own, since shrinking a large cache takes longer than a tick may wait.
    async fn keep_shrinking(self: Arc<Self>) {
        loop {
            self.should_shrink.notified().await;
            self.shrink().await;
        }
    }

    async fn shrink(self: &Arc<Self>) {
        let mut next = Some(Cursor::default());
        while let Some(cursor) = next {
            next = self.with(|resolver, now| resolver.shrink(now, cursor));
            yield_now().await;
        }
    }

    /// Runs `step`, and carries out the actions that come of it.
    pub fn with<T>(self: &Arc<Self>, step: impl FnOnce(&Resolver<ReplyTo>, Moment) -> T) -> T {
        self.with_tracker(None, step)
    }

    /// Like [`with`](Self::with). `starting` tracks each new fetch until it has first run.
    pub fn with_tracker<T>(
        self: &Arc<Self>,
        starting: Option<&TaskTracker>,
        step: impl FnOnce(&Resolver<ReplyTo>, Moment) -> T,
    ) -> T {
        let switches = self.switches.load(SeqCst);
        let result = step(&self.resolver, clock::now());
        self.resolver
            .take_actions()
            .into_iter()
            .for_each(|action| self.perform(action, starting, switches));
        result
    }

    fn perform(
        self: &Arc<Self>,
        action: Action<ReplyTo>,
        starting: Option<&TaskTracker>,
        switches: u64,
    ) {
        match action {
            Action::Fetch(request) => {
                let job = FetchJob {
                    request,
                    switches,
                    starting: starting.map(TaskTracker::token),
                    _running: self.tasks.token(),
                };
                if let Err(job) = self.idle_fetchers.offer(job) {
                    tokio::spawn(self.clone().run_fetches(job));
                }
            }
            Action::Reply(ReplyTo { channel, tapped }, reply) => {
                if let Some(tapped) = tapped {
                    tapped.response(&reply);
                }
                self.send(channel, reply);
            }
        }
    }

    async fn run_fetches(self: Arc<Self>, first: FetchJob) {
        let mut next = Some(first);
        while let Some(job) = next {
            self.fetch(job).await;
            next = self.idle_fetchers.next_job().await;
        }
    }

    async fn fetch(self: &Arc<Self>, job: FetchJob) {
        drop(job.starting);
        let (FetchRequest { id, key, abort }, upstreams) = (job.request, self.upstreams());
        // A reload that removes a zone reserves its names again and then switches the upstreams. A query that
        // was admitted before that must not go to the new ones.
        if job.switches != self.switches.load(SeqCst)
            && let Some(answer) = self.resolver.local_answer(&key)
        {
            return self.with(|resolver, now| resolver.finish(now, id, Ok(answer)));
        }
        let fetch = pin!(upstreams.fetch(key, |key| self.resolver.local_answer(key)));
        if let Ok(result) = Abortable::new(fetch, abort).await {
            self.with(|resolver, now| resolver.finish(now, id, result));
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

    /// Returns how many answers were removed, once their memory has been given back. The flush completes even
    /// if the caller is cancelled.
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
            engine.shrink().await;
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
