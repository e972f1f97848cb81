//! DNS over one TCP or TLS connection, pipelined (RFC 7766 §6.2.1).

use std::{collections::HashMap, io, sync::Arc};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    sync::{
        mpsc::{self, error::TrySendError},
        oneshot,
    },
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Error, Reply,
    dial::{Connection, Io},
    pooled::Unanswered,
};
use crate::{
    dnstap::{self, Parties},
    policy::failover::ErrorClass,
    wire::Request,
};

/// Queries on one connection: a quarter of the IDs, so that a free one is soon drawn.
pub const CAPACITY: usize = 16_384;

pub struct Stream {
    queries: mpsc::Sender<Vec<u8>>,
    state: Arc<Mutex<State>>,
    _conversation: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct State {
    waiting: HashMap<u16, (Request, oneshot::Sender<Vec<u8>>)>,
    /// Why the connection has ended.
    end: Option<Error>,
}

/// Holds a query ID, and frees it when dropped.
struct ReservedId<'a> {
    state: &'a Mutex<State>,
    id: u16,
    reply: oneshot::Receiver<Vec<u8>>,
}

impl Drop for ReservedId<'_> {
    fn drop(&mut self) {
        self.reply.close();
        let mut state = self.state.lock();
        // Once the reply has come, the ID may be another query's.
        if state
            .waiting
            .get(&self.id)
            .is_some_and(|(_, reply)| reply.is_closed())
        {
            state.waiting.remove(&self.id);
        }
    }
}

impl Stream {
    pub fn start(connection: Connection) -> Self {
        let (queries, queue) = mpsc::channel(CAPACITY);
        let state = Arc::new(Mutex::new(State::default()));
        let shared = state.clone();
        let conversation = tokio::spawn(async move {
            let _descriptor = connection.descriptor;
            let end = Error::new(
                ErrorClass::Other,
                converse(connection.io, queue, &shared).await,
            );
            *shared.lock() = State {
                waiting: HashMap::new(),
                end: Some(end),
            };
        });
        Self {
            queries,
            state,
            _conversation: AbortOnDropHandle::new(conversation),
        }
    }

    pub fn is_closed(&self) -> bool {
        self.queries.is_closed()
    }

    /// Queues the query at once. The future waits for its reply.
    pub fn send(
        &self,
        request: &Request,
        parties: Parties,
    ) -> impl Future<Output = Result<Reply, Unanswered>> {
        let queued = self.claim(request).and_then(|claim| {
            let query = request.with_id(claim.id);
            let tapped = dnstap::query(parties, &query);
            match self.queries.try_send(crate::wire::with_length(&query)) {
                Err(TrySendError::Full(_)) => None,
                // If the connection has ended, the wait says so once its last replies have been read.
                Ok(()) | Err(TrySendError::Closed(_)) => Some((claim, tapped)),
            }
        });
        async move {
            let (mut claim, tapped) = queued.ok_or_else(|| self.lost())?;
            let message = (&mut claim.reply).await.map_err(|_| self.lost())?;
            if let Some(tapped) = tapped {
                tapped.response(&message);
            }
            Ok(Reply { message, age: 0 })
        }
    }

    fn lost(&self) -> Unanswered {
        let end = self.state.lock().end.clone();
        Unanswered::Lost(
            end.unwrap_or_else(|| Error::new(ErrorClass::Other, "the connection is full")),
        )
    }

    fn claim(&self, request: &Request) -> Option<ReservedId<'_>> {
        let mut state = self.state.lock();
        let is_open = state.end.is_none() && state.waiting.len() < CAPACITY;
        let mut ids = std::iter::repeat_with(rand::random).take_while(|_| is_open);
        let id = ids.find(|id| !state.waiting.contains_key(id))?;
        let (sender, reply) = oneshot::channel();
        state.waiting.insert(id, (request.clone(), sender));
        Some(ReservedId {
            state: &self.state,
            id,
            reply,
        })
    }
}

/// Returns why the connection ended.
async fn converse(
    io: Box<dyn Io>,
    mut queue: mpsc::Receiver<Vec<u8>>,
    state: &Mutex<State>,
) -> io::Error {
    let (reader, mut writer) = tokio::io::split(io);
    let write = async move {
        let mut frames = Vec::new();
        while queue.recv_many(&mut frames, 64).await > 0 {
            writer.write_all(&frames.concat()).await?;
            writer.flush().await?;
            frames.clear();
        }
        Ok::<_, io::Error>(())
    };
    let mut reader = BufReader::new(reader);
    let mut take_reply = async || {
        let mut reply = vec![0; reader.read_u16().await?.into()];
        reader.read_exact(&mut reply).await?;
        let waiting = &mut state.lock().waiting;
        if let Some(id) = reply.first_chunk().copied().map(u16::from_be_bytes)
            && waiting
                .get(&id)
                .is_some_and(|(request, _)| request.is_answered_by(&reply))
            && let Some((_, sender)) = waiting.remove(&id)
        {
            drop(sender.send(reply));
        }
        Ok(())
    };
    let read = async {
        loop {
            if let Err(error) = take_reply().await {
                return error;
            }
        }
    };
    // A write fails when the server has closed, and the replies that it sent first are still to be read.
    let mut read = std::pin::pin!(read);
    tokio::select! { error = &mut read => error, _ = write => read.await }
}
