//! Runs a connection that has one stream for each query, as HTTP/2 and QUIC do.

use std::{
    future::poll_fn,
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll},
};

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{Registration, Resource, supervise, turns::end_turn};
use crate::{
    clock,
    policy::connections::{CancelBudget, CloseReason},
};

/// The streams that a client may have open. RFC 9113 §6.5.2 asks for at least 100.
pub const MAX_STREAMS: u32 = 128;
/// The streams that are served before other connections get a turn.
const TURN: usize = 32;
/// What the library and the daemon keep for an open stream.
const STREAM_STATE_BYTES: usize = 1 << 10;

/// Why a stream got no reply.
#[derive(Debug, Clone, Copy)]
pub enum StreamError {
    Cancelled,
    /// The whole connection has to go.
    Close(CloseReason),
}

/// Serves each stream that `accept` yields, until that gives `None` or a limit ends the connection.
///
/// With HTTP/2, `accept` also writes. It is polled after each reply, which so gets a TLS record of its own:
/// dnsperf takes only one reply from a record. The records of one turn still leave in one system call.
pub async fn serve_streams<S, Served: Future<Output = Result<(), StreamError>>>(
    registration: &Registration,
    mut accept: impl FnMut(&mut Context<'_>) -> Poll<Option<S>>,
    serve: impl Fn(S) -> Served,
) {
    let (mut open, mut cancels, serve) = (FuturesUnordered::new(), CancelBudget::default(), &serve);
    let usage = registration.usage();
    // Takes one stream and finishes one. `Pending` if it could do neither, and `Ready(false)` at the end.
    let mut step = |context: &mut Context<'_>| {
        let mut progress = Poll::Pending;
        if let Poll::Ready(stream) = accept(context) {
            let Some(stream) = stream else {
                return Poll::Ready(false);
            };
            open.push(async move {
                let _state = usage.charge(Resource::Overhead, STREAM_STATE_BYTES);
                serve(stream).await
            });
            progress = Poll::Ready(true);
        }
        let Poll::Ready(Some(served)) = open.poll_next_unpin(context) else {
            return progress;
        };
        let verdict = served.or_else(|error| match error {
            StreamError::Cancelled => cancels.spend(clock::now()),
            StreamError::Close(why) => Err(why),
        });
        Poll::Ready(verdict.map_err(|why| registration.close(why)).is_ok())
    };
    let mut turn = |context: &mut Context<'_>| {
        usage.is_corked.store(true, Relaxed);
        let stopped = (0..TURN)
            .map(|_| step(context))
            .find(|progress| *progress != Poll::Ready(true));
        // One more step, uncorked, sends what was held back.
        usage.is_corked.store(false, Relaxed);
        if stopped == Some(Poll::Ready(false)) {
            Poll::Ready(false)
        } else {
            step(context)
        }
    };
    let turns = async {
        while poll_fn(&mut turn).await {
            end_turn(true).await;
        }
    };
    supervise(registration, turns).await;
}
