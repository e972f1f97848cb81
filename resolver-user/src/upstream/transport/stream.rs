//! DNS over TCP or TLS: one connection at a time, pipelined (RFC 7766 §6.2.1).

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    sync::{mpsc, oneshot},
    time::Instant,
};

use super::{Dialer, Error, IDLE_TIMEOUT, dial::Io};
use crate::{policy::failover::Class, wire::Request};

/// Queries on one connection: a quarter of the IDs, so that a free one is soon drawn.
const MAX_WAITING: usize = 16_384;
/// How often queries that nobody waits for any more are cleared away.
const TIDY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Stream {
    dialer: Dialer,
    current: Mutex<Option<Handle>>,
}

#[derive(Clone)]
struct Handle {
    jobs: mpsc::Sender<Job>,
    progress: Arc<Progress>,
    began: Instant,
}

#[derive(Default)]
struct Progress {
    is_established: AtomicBool,
    has_answered: AtomicBool,
}

struct Job {
    request: Request,
    reply: oneshot::Sender<Result<Vec<u8>, Error>>,
}

impl Stream {
    pub fn new(dialer: Dialer) -> Self {
        Self {
            dialer,
            current: Mutex::new(None),
        }
    }

    fn live(&self) -> Option<Handle> {
        self.current
            .lock()
            .clone()
            .filter(|handle| !handle.jobs.is_closed())
    }

    pub fn has_connection(&self) -> bool {
        self.live().is_some()
    }

    pub fn is_established(&self) -> bool {
        self.live()
            .is_some_and(|handle| handle.progress.is_established.load(Relaxed))
    }

    pub fn retire(&self, least_age: Duration) {
        self.current
            .lock()
            .take_if(|handle| handle.began.elapsed() >= least_age);
    }

    /// A server may close a connection that has served at any time, so that gets one silent retry.
    pub async fn exchange(&self, request: &Request) -> Result<Vec<u8>, Error> {
        match self.send(request).await {
            (Err(_), true) => self.send(request).await.0,
            (result, _) => result,
        }
    }

    /// Also says whether the connection had been of use before.
    async fn send(&self, request: &Request) -> (Result<Vec<u8>, Error>, bool) {
        let Handle { jobs, progress, .. } = {
            let mut current = self.current.lock();
            current.take_if(|handle| handle.jobs.is_closed());
            current.get_or_insert_with(|| self.open()).clone()
        };
        let was_established = progress.is_established.load(Relaxed);
        let (reply, receiver) = oneshot::channel();
        // A job that cannot be queued is dropped, which the receiver notices.
        drop(jobs.try_send(Job {
            request: request.clone(),
            reply,
        }));
        drop(jobs);
        let result = receiver
            .await
            .unwrap_or_else(|_| Err(Error::new(Class::Other, "the connection is full or closed")));
        (
            result,
            was_established || progress.has_answered.load(Relaxed),
        )
    }

    fn open(&self) -> Handle {
        let (jobs, mut queue) = mpsc::channel::<Job>(MAX_WAITING);
        let handle = Handle {
            jobs,
            progress: Arc::default(),
            began: Instant::now(),
        };
        let (dialer, progress) = (self.dialer.clone(), handle.progress.clone());
        tokio::spawn(async move {
            let waiting = Mutex::new(HashMap::new());
            let error = match dialer.dial().await {
                Ok(connection) => {
                    progress.is_established.store(true, Relaxed);
                    Error::new(
                        Class::Other,
                        converse(connection.io, &mut queue, &waiting, &progress).await,
                    )
                }
                Err(error) => error,
            };
            queue.close();
            let queued = std::iter::from_fn(|| queue.try_recv().ok());
            for job in waiting.into_inner().into_values().chain(queued) {
                drop(job.reply.send(Err(error.clone())));
            }
        });
        handle
    }
}

/// Returns why the connection ended.
async fn converse(
    io: Box<dyn Io>,
    queue: &mut mpsc::Receiver<Job>,
    waiting: &Mutex<HashMap<u16, Job>>,
    progress: &Progress,
) -> io::Error {
    let (reader, mut writer) = tokio::io::split(io);
    let (is_retired, was_used) = (AtomicBool::new(false), AtomicBool::new(false));
    // A retired connection goes with its last reply, so there are never more than there are fetches.
    let is_done = || is_retired.load(Relaxed) && waiting.lock().is_empty();
    let write = async {
        let (mut jobs, mut bytes) = (Vec::new(), Vec::new());
        while queue.recv_many(&mut jobs, 64).await > 0 {
            bytes.clear();
            jobs.drain(..)
                .for_each(|job| enter(job, &mut waiting.lock(), &mut bytes));
            writer.write_all(&bytes).await?;
            writer.flush().await?;
        }
        is_retired.store(true, Relaxed);
        if !is_done() {
            std::future::pending::<()>().await;
        }
        Ok::<_, io::Error>(())
    };
    let read = async {
        let mut reader = BufReader::new(reader);
        while !is_done() {
            let mut reply = vec![0; reader.read_u16().await?.into()];
            reader.read_exact(&mut reply).await?;
            let mut waiting = waiting.lock();
            if let Some(id) = reply.first_chunk().copied().map(u16::from_be_bytes)
                && waiting
                    .get(&id)
                    .is_some_and(|job| job.request.is_answered_by(&reply))
                && let Some(job) = waiting.remove(&id)
            {
                progress.has_answered.store(true, Relaxed);
                drop(job.reply.send(Ok(reply)));
            }
            was_used.store(true, Relaxed);
        }
        Ok(())
    };
    let tidy = async {
        let mut last_busy = Instant::now();
        loop {
            tokio::time::sleep(TIDY_INTERVAL).await;
            let mut waiting = waiting.lock();
            waiting.retain(|_, job| !job.reply.is_closed());
            if !waiting.is_empty() || was_used.swap(false, Relaxed) {
                last_busy = Instant::now();
            }
            if waiting.is_empty()
                && (is_retired.load(Relaxed) || last_busy.elapsed() >= IDLE_TIMEOUT)
            {
                return Ok(());
            }
        }
    };
    let ended: io::Result<()> =
        tokio::select! { ended = write => ended, ended = read => ended, ended = tidy => ended };
    ended
        .err()
        .unwrap_or_else(|| io::Error::other("the connection was idle"))
}

/// Gives a job an ID and appends its query to `bytes`, unless the connection is full.
fn enter(job: Job, waiting: &mut HashMap<u16, Job>, bytes: &mut Vec<u8>) {
    let mut ids = std::iter::repeat_with(rand::random).take_while(|_| waiting.len() < MAX_WAITING);
    if let Some(id) = ids.find(|id| !waiting.contains_key(id)) {
        let query = job.request.with_id(id);
        bytes.extend((query.len() as u16).to_be_bytes());
        bytes.extend(query);
        waiting.insert(id, job);
    }
}
