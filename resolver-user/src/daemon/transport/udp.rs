//! Serves one UDP socket.

use std::sync::Arc;

use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::warn;

use super::{Endpoints, Engine, ReplyChannel};
use crate::{
    clock,
    logging::Throttle,
    policy::{Client, Step, connections::CloseReason},
    proxy_protocol,
    socket::{Inbox, Outbox, UdpSocket},
    wire::Transport,
};

pub async fn serve(engine: Arc<Engine>, socket: Arc<UdpSocket>, closed: CancellationToken) {
    let (mut inbox, mut outbox, mut reply) = (Inbox::new(), Outbox::new(), Vec::new());
    let (mut trouble, mut headerless) = (Throttle::default(), Throttle::default());
    let mut closing = std::pin::pin!(closed.cancelled());
    let starting = TaskTracker::new();
    starting.close();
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
        engine.with_tracker(Some(&starting), |resolver, now| {
            resolver.ignored(inbox.skipped());
            let rules = resolver.rules();
            let batch: Vec<_> = inbox
                .iter()
                .filter_map(|(datagram, peer)| {
                    let (address, message) = match rules.clients.is_proxy(peer.remote.ip()) {
                        false => Some((peer.remote, datagram)),
                        true => proxy_protocol::split(datagram, peer.remote),
                    }
                    .or_else(|| {
                        resolver.ignored(1);
                        if let Some(suppressed) = headerless.admit(now) {
                            warn!(
                                suppressed,
                                "dropped a datagram from {}: {}",
                                peer.remote,
                                CloseReason::ProxyHeader.explanation()
                            );
                        }
                        None
                    })?;
                    let client = Client {
                        address,
                        transport: Transport::Udp,
                    };
                    let ends = Endpoints {
                        client,
                        server: (peer.local, socket.local_addr().port()).into(),
                    };
                    Some((ends, (message, resolver.parse(message)), peer))
                })
                .collect();
            let mut batch = batch.into_iter();
            while let Some((ends, message, peer)) = batch.next() {
                resolver.preload(batch.as_slice().iter().map(|(_, (_, parsed), _)| parsed));
                let channel = || ReplyChannel::Datagram(socket.clone(), peer);
                if ends.ask((resolver, now), message, channel, &mut reply) == Step::Replied {
                    outbox.push(peer, &reply);
                }
            }
        });
        if let Err((unsent, error)) = socket.send(&mut outbox) {
            engine.note_unsent(&socket, unsent, &error);
        }
        // Read no more until this batch's fetches have started. Otherwise a flood would fill
        // `recursive-clients` with fetches that are only waiting for a thread.
        tokio::task::yield_now().await;
        starting.wait().await;
    }
}
