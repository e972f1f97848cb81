//! What is measured, and the network that each measurement gets afresh.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use lab::peers::{Peer, RunningPeer, Settings};
use lab::{Attached, Daemon, End, Family, Link, Program, Request, Upstream, interrupt};

use crate::Bench;
use crate::napi::NapiThread;

#[derive(Debug, Clone, Copy)]
pub enum Contender {
    Xdpdns,
    Peer(&'static Peer),
    /// No DNS server at all: it shows the limit of the link.
    Reflector,
}

pub enum Server {
    Xdpdns(Daemon),
    Peer(RunningPeer),
    Reflector { _program: Attached },
}

/// A contender at work on the server's core. Dropping it removes everything.
pub struct Rig {
    pub server: Server,
    pub upstream: Upstream,
    pub napi: NapiThread,
    pub link: Link,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Xdpdns => "xdpdns",
            Self::Peer(peer) => peer.name,
            Self::Reflector => "XDP reflector",
        }
    }

    pub fn name_and_version(self) -> Result<String> {
        Ok(match self {
            Self::Peer(peer) => format!("{} {}", peer.name, peer.version()?),
            Self::Xdpdns | Self::Reflector => self.name().to_owned(),
        })
    }

    /// `script` is the upstream's.
    pub fn start(
        self,
        bench: &Bench,
        script: impl Fn(&Request) + Send + Sync + 'static,
    ) -> Result<Rig> {
        let link = Link::new()?;
        fix_neighbours(&link)?;
        let netns = &link.server.netns;
        let upstream = Upstream::start(netns, script)?;
        let listen = link.server.dns(Family::V4);
        let wrapper = bench.cores.server.wrapper();
        let server = match self {
            Self::Xdpdns => Server::Xdpdns(
                Daemon::launch(netns, upstream.address())
                    .binary(&bench.daemon)
                    .through(&wrapper)
                    .interface(&link.server.interface)
                    .listen(listen)
                    .set("xdp.mode", "native")
                    .start()?,
            ),
            Self::Peer(peer) => {
                let upstream = upstream.address();
                Server::Peer(peer.start(netns, &wrapper, &Settings { listen, upstream })?)
            }
            Self::Reflector => Server::Reflector {
                _program: Program::Reflect.attach(&link.server)?,
            },
        };
        Ok(Rig {
            napi: NapiThread::start(&link, bench.cores.server)?,
            server,
            upstream,
            link,
        })
    }
}

impl Rig {
    pub fn address(&self) -> SocketAddr {
        self.link.server.dns(Family::V4)
    }

    /// Fails with the server's log if it has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match &mut self.server {
            Server::Xdpdns(daemon) => daemon.process.ensure_running(),
            Server::Peer(peer) => peer.process.ensure_running(),
            Server::Reflector { .. } => Ok(()),
        }
    }
}

/// An overloaded link loses ARP too, and a server without its neighbour could not reply.
fn fix_neighbours(link: &Link) -> Result<()> {
    let mac = |end: &End| format!("02:00:00:00:00:{:02x}", end.v4.octets()[3]);
    for (end, other) in [(&link.server, &link.client), (&link.client, &link.server)] {
        end.set(&format!("address {}", mac(end)))?;
        let neighbour = format!("{} lladdr {} dev {}", other.v4, mac(other), end.interface);
        end.netns.ip(&format!("neighbour replace {neighbour}"))?;
    }
    Ok(())
}

/// Measures each contender once a round, so that a slow minute of the machine falls on them all.
/// Returns the results of each.
pub fn in_turn<T: std::fmt::Display>(
    bench: &Bench,
    contenders: &[Contender],
    mut measure: impl FnMut(Contender) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 1..=bench.rounds {
        for (&contender, results) in contenders.iter().zip(&mut results) {
            eprint!("  round {round}/{}  {:<14}", bench.rounds, contender.name());
            let result = measure(contender);
            interrupt::check()?;
            let result = result.with_context(|| format!("cannot measure {}", contender.name()))?;
            eprintln!("{result}");
            results.push(result);
        }
    }
    Ok(results)
}
