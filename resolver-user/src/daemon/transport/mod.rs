//! Takes queries from clients, over each transport, and hands them to the resolver.

mod https;
mod pipeline;
pub mod quic;
pub mod tcp;
pub mod tls;
pub mod udp;

use std::{net::SocketAddr, sync::Arc};

use resolver_common::time::Moment;
use tokio::sync::oneshot;

use super::engine::{Engine, ReplyChannel, ReplyTo};
use crate::{
    connections::{Registration, Resource},
    dnstap::{self, Parties},
    policy::{Client, Parsed, Resolver, Step},
};

/// Who asks, and at which of our addresses.
#[derive(Debug, Clone, Copy)]
struct Endpoints {
    client: Client,
    server: SocketAddr,
}

impl Endpoints {
    /// Every query from a client passes here. A reply that is ready now replaces the contents of `reply`.
    fn ask(
        self,
        (resolver, now): (&Resolver<ReplyTo>, Moment),
        (message, parsed): (&[u8], Parsed<'_>),
        channel: impl FnOnce() -> ReplyChannel,
        reply: &mut Vec<u8>,
    ) -> Step {
        let Client {
            address: client,
            transport,
        } = self.client;
        let mut tapped = dnstap::query(
            Parties::Client {
                client,
                server: self.server,
                transport,
            },
            message,
        );
        let reply_to = || ReplyTo {
            channel: channel(),
            tapped: tapped.take(),
        };
        reply.clear();
        let step = resolver.handle(now, self.client, parsed, reply_to, reply);
        if let Some(tapped) = tapped {
            tapped.response(reply);
        }
        step
    }
}

/// A client's connection.
struct Connection {
    engine: Arc<Engine>,
    registration: Registration,
    ends: Endpoints,
}

impl Connection {
    /// Resolves a query that has a stream of its own. `None` if it is dropped.
    async fn ask(&self, message: &[u8]) -> Option<Vec<u8>> {
        let usage = self.registration.usage();
        usage.room().await;
        self.registration.set_last_query(message);
        let (mut reply, mut later) = (Vec::with_capacity(512), None);
        let channel = || {
            let (sender, receiver) = oneshot::channel();
            later = Some(receiver);
            ReplyChannel::Stream(sender)
        };
        self.engine.with(|resolver, now| {
            self.ends.ask(
                (resolver, now),
                (message, resolver.parse(message)),
                channel,
                &mut reply,
            )
        });
        if let Some(later) = later {
            let _waiting = usage.charge(Resource::InFlight, 1);
            reply = later.await.ok()?;
        }
        Some(reply).filter(|reply| !reply.is_empty())
    }
}
