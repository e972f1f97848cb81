//! Serves one UDP socket.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::engine::{Engine, Route};
use crate::{
    clock,
    logging::Throttle,
    policy::{Client, Step},
    socket::{Inbox, Outbox, UdpSocket},
    wire::Transport,
};

pub async fn serve(engine: Arc<Engine>, socket: UdpSocket, closed: CancellationToken) {
    let socket = Arc::new(socket);
    let (mut inbox, mut outbox, mut reply) = (Inbox::new(), Outbox::new(), Vec::new());
    let mut trouble = Throttle::default();
    let mut closing = std::pin::pin!(closed.cancelled());
    loop {
        let received = tokio::select! {
            biased;
            () = &mut closing => return,
            received = socket.recv(&mut inbox) => received,
        };
        if let Err(error) = received {
            if let Some(suppressed) = trouble.admit(clock::now()) {
                warn!(
                    suppressed,
                    "cannot receive on {}: {error}",
                    socket.local_addr()
                );
            }
            continue;
        }
        engine.with(|resolver, now| {
            resolver.ignored(inbox.skipped());
            for (message, peer) in inbox.iter() {
                let client = Client {
                    address: peer.remote,
                    transport: Transport::Udp,
                };
                let route = || Route::Datagram(socket.clone(), peer);
                reply.clear();
                if resolver.query(now, client, message, route, &mut reply) == Step::Replied {
                    outbox.push(peer, &reply);
                }
            }
        });
        let unsent = socket.send(&mut outbox);
        if unsent > 0
            && let Some(suppressed) = trouble.admit(clock::now())
        {
            warn!(
                suppressed,
                "cannot send {unsent} replies from {}",
                socket.local_addr()
            );
        }
        // Under a flood, the fetches just begun get their turn before the next batch.
        tokio::task::yield_now().await;
    }
}
