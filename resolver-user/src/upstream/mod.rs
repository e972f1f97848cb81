//! Asks the upstream servers.

mod tcp;
mod udp;

use std::{io, net::SocketAddr, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use resolver_common::dns::ExtendedError;
use tokio::time::{Instant, sleep_until};

use self::udp::Ports;
use crate::{
    config::Server,
    policy::{Failure, Quota},
    report::UpstreamStats,
    wire::{Answer, Key, Malformed, Request, Response},
};

/// Ends before a stub resolver's usual five seconds, so that it hears SERVFAIL and not silence.
pub const DEADLINE: Duration = Duration::from_secs(4);
/// Above most cold look-ups. It doubles with each round of the servers.
const FIRST_RETRANSMIT: Duration = Duration::from_millis(500);
/// RFC 9520 §3.1.
const ROUNDS: u32 = 3;

pub struct Upstreams(Vec<Upstream>);

struct Upstream {
    address: SocketAddr,
    ports: Ports,
    quota: Mutex<Quota>,
    stats: Mutex<UpstreamStats>,
}

/// One fetch's share of a server's quota.
struct Permit<'a> {
    quota: &'a Mutex<Quota>,
    taken: Instant,
    has_ended: bool,
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut quota = self.quota.lock();
        if self.has_ended || self.taken.elapsed() >= FIRST_RETRANSMIT {
            quota.release(!self.has_ended);
        } else {
            quota.abandon();
        }
    }
}

impl Upstreams {
    pub fn new(servers: &[Server], quota: u32) -> Self {
        let upstream = |server: &Server| Upstream {
            address: server.address(),
            ports: Ports::new(server.address()),
            quota: Mutex::new(Quota::new(quota)),
            stats: Mutex::new(UpstreamStats {
                server: server.to_string(),
                ..Default::default()
            }),
        };
        Self(servers.iter().map(upstream).collect())
    }

    pub fn stats(&self) -> Vec<UpstreamStats> {
        self.0
            .iter()
            .map(|upstream| UpstreamStats {
                quota: upstream.quota.lock().limit().into(),
                ..upstream.stats.lock().clone()
            })
            .collect()
    }

    /// Asks the servers in turn. Every attempt stays open to the end, so a late reply counts.
    pub async fn fetch(&self, key: &Key) -> Result<Answer<'static>, Failure> {
        let deadline = Instant::now() + DEADLINE;
        let mut turns =
            (0..ROUNDS).flat_map(|round| (0..self.0.len()).map(move |server| (round, server)));
        let mut permits: Vec<Option<Permit<'_>>> = self.0.iter().map(|_| None).collect();
        let mut failure = Failure::OverQuota;
        let mut attempts = FuturesUnordered::new();
        loop {
            let mut wake = deadline;
            let may_ask = |&(_, server): &(u32, usize)| {
                permits[server] = permits[server].take().or_else(|| self.0[server].permit());
                permits[server]
                    .as_ref()
                    .is_some_and(|permit| !permit.has_ended)
            };
            if let Some((round, server)) = turns.find(may_ask) {
                attempts.push(async move { (server, self.0[server].ask(key).await) });
                wake = deadline.min(Instant::now() + FIRST_RETRANSMIT * 2u32.pow(round));
            }
            tokio::select! {
                ended = attempts.next() => {
                    let (server, result) = ended.ok_or(failure)?;
                    permits[server].iter_mut().for_each(|permit| permit.has_ended = true);
                    match result {
                        Ok(answer) => return Ok(answer),
                        Err(reason) => failure = Failure::Upstream(reason),
                    }
                }
                () = sleep_until(wake) => if wake == deadline {
                    return Err(Failure::Upstream(ExtendedError::NO_REACHABLE_AUTHORITY));
                },
            }
        }
    }
}

impl Upstream {
    fn permit(&self) -> Option<Permit<'_>> {
        let has_room = self.quota.lock().try_acquire();
        has_room.then(|| Permit {
            quota: &self.quota,
            taken: Instant::now(),
            has_ended: false,
        })
    }

    async fn ask(&self, key: &Key) -> Result<Answer<'static>, ExtendedError> {
        let started = Instant::now();
        self.stats.lock().attempts += 1;
        let mut response = self.exchange(Request::new(key)).await;
        if matches!(response, Ok(Ok(Response::NoEdns))) {
            response = self.exchange(Request::without_edns(key)).await;
        }
        let mut stats = self.stats.lock();
        let (class, error) = match response {
            Ok(Ok(Response::Answer(answer))) => {
                stats.latency.record(started.elapsed());
                return Ok(answer);
            }
            Ok(Ok(Response::Failure(ExtendedError::NONE))) => ("failure", ExtendedError::OTHER),
            Ok(Ok(Response::Failure(reason))) => ("failure", reason),
            Ok(_) => ("protocol", ExtendedError::NETWORK_ERROR),
            Err(_) => ("connect", ExtendedError::NETWORK_ERROR),
        };
        stats.errors.add(class, 1);
        Err(error)
    }

    async fn exchange(&self, request: Request) -> io::Result<Result<Response, Malformed>> {
        match request.read(&self.ports.exchange(&request).await?) {
            Ok(Response::Truncated) | Err(Malformed) => {
                Ok(request.read(&tcp::exchange(self.address, &request).await?))
            }
            response => Ok(response),
        }
    }
}
