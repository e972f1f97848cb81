//! Holds QUIC handshakes to their [turns](Handshakes).
//!
//! quinn does a handshake's work in two places: when it accepts the connection, and in a task that it spawns
//! for the connection. The runtime here makes that task wait for turns too, until the handshake is over.

use std::{io, net::UdpSocket, pin::Pin, sync::Arc, time::Instant};

use quinn::{AsyncTimer, AsyncUdpSocket, Connection, Incoming, Runtime, TokioRuntime};
use tokio_util::sync::CancellationToken;

use crate::connections::{Handshakes, Lane};

#[derive(Clone)]
struct Handshake {
    handshakes: Arc<Handshakes>,
    lane: Lane,
    over: CancellationToken,
}

tokio::task_local! {
    /// Set while a connection is being accepted, which is when quinn spawns its task.
    static ACCEPTING: Handshake;
}

/// Completes the handshake of a connection to an endpoint that runs on [`TurnTakingRuntime`].
pub async fn accept(
    incoming: Incoming,
    handshakes: &Arc<Handshakes>,
    lane: Lane,
) -> Option<Connection> {
    let handshake = Handshake {
        handshakes: handshakes.clone(),
        lane,
        over: CancellationToken::new(),
    };
    let _over = handshake.over.clone().drop_guard();
    let accept = async { ACCEPTING.sync_scope(handshake, || incoming.accept()) };
    handshakes.begin(lane, accept).await.ok()?.await.ok()
}

#[derive(Debug)]
pub struct TurnTakingRuntime;

impl Runtime for TurnTakingRuntime {
    fn spawn(&self, mut task: Pin<Box<dyn Future<Output = ()> + Send>>) {
        let Ok(Handshake {
            handshakes,
            lane,
            over,
        }) = ACCEPTING.try_with(Handshake::clone)
        else {
            return TokioRuntime.spawn(task);
        };
        tokio::spawn(async move {
            // Boxed, so that an idle connection stays small.
            let in_turns =
                Box::pin(over.run_until_cancelled_owned(handshakes.resume(lane, &mut task)));
            if in_turns.await.is_none() {
                task.await;
            }
        });
    }

    fn new_timer(&self, at: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(at)
    }

    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}
