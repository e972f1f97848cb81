//! What is measured, and the network that each measurement gets afresh.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lab::peers::{BIND, DNSDIST, KNOT, Peer, RunningPeer, Settings, UNBOUND};
use lab::{
    Attached, Client, Daemon, End, Family, Launch, Link, Load, Mount, Pace, Program, Request, Run,
    Upstream,
};

use crate::Bench;
use crate::cores::Core;
use crate::napi::NapiThread;

#[derive(Debug, Clone, Copy)]
pub enum Contender {
    /// With native XDP.
    Xdpdns,
    /// The same, under this name, in a scenario that gives it further settings.
    Variant(&'static str),
    /// With this `xdp.mode`.
    InMode(Mode),
    /// Another build of xdpdns, to show what a change costs.
    Baseline,
    /// xdpdns without XDP.
    Sockets,
    Peer(&'static Peer),
    /// dnsdist with an AF_XDP socket, which bypasses the kernel's UDP stack.
    DnsdistXsk,
    /// No DNS server at all: it shows the limit of the link.
    Reflector,
    /// Nor is this: it shows what the link costs before any server sees a packet.
    Dropper,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Auto,
    Generic,
}

pub static EVERY_PEER: [Contender; 4] = [
    Contender::Peer(&DNSDIST),
    Contender::Peer(&UNBOUND),
    Contender::Peer(&KNOT),
    Contender::Peer(&BIND),
];

pub enum Server {
    Xdpdns(Daemon),
    Peer(RunningPeer),
    Xsk {
        peer: RunningPeer,
        _redirect: Attached,
        _pins: Mount,
    },
    Program {
        _attached: Attached,
    },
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
            Self::Variant(name) => name,
            Self::DnsdistXsk => "dnsdist, AF_XDP",
            Self::InMode(Mode::Auto) => "xdpdns, default",
            Self::InMode(Mode::Generic) => "xdpdns, generic",
            Self::Baseline => "xdpdns, baseline",
            Self::Sockets => "xdpdns, no XDP",
            Self::Peer(peer) => peer.name,
            Self::Reflector => "XDP reflector",
            Self::Dropper => "XDP drop",
        }
    }

    pub fn is_peer(self) -> bool {
        matches!(self, Self::Peer(_) | Self::DnsdistXsk)
    }

    pub fn name_and_version(self) -> Result<String> {
        Ok(match self {
            Self::Peer(peer) => format!("{} {}", peer.name, peer.version()?),
            _ => self.name().to_owned(),
        })
    }

    /// `script` is the upstream's.
    pub fn start(
        self,
        bench: &Bench,
        script: impl Fn(&Request) + Send + Sync + 'static,
    ) -> Result<Rig> {
        self.start_with(bench, "", script)
    }

    /// The same, with `extra` among a peer's options, or as the configuration of xdpdns.
    pub fn start_with(
        self,
        bench: &Bench,
        extra: &str,
        script: impl Fn(&Request) + Send + Sync + 'static,
    ) -> Result<Rig> {
        let link = link()?;
        let upstream = Upstream::start(&link.server.netns, script)?;
        let server = self.serve(bench, &link, upstream.address(), extra)?;
        Rig::new(bench, link, upstream, server)
    }

    pub fn serve(
        self,
        bench: &Bench,
        link: &Link,
        upstream: SocketAddr,
        extra: &str,
    ) -> Result<Server> {
        let netns = &link.server.netns;
        let listen = link.server.dns(Family::V4);
        let wrapper = bench.cores.server.wrapper();
        Ok(match self {
            Self::Xdpdns | Self::Variant(_) => {
                Server::Xdpdns(xdpdns(bench, link, upstream).config(extra).start()?)
            }
            Self::InMode(mode) => {
                let launch = on_sockets(bench, link, upstream).interface(&link.server.interface);
                Server::Xdpdns(match mode {
                    Mode::Auto => launch.start()?,
                    Mode::Generic => launch.set("xdp.mode", "generic").start()?,
                })
            }
            Self::Baseline => {
                let binary = bench.baseline.as_ref().context("there is no --baseline")?;
                Server::Xdpdns(xdpdns(bench, link, upstream).binary(binary).start()?)
            }
            Self::Sockets => {
                Server::Xdpdns(on_sockets(bench, link, upstream).config(extra).start()?)
            }
            Self::Peer(peer) => {
                let settings = Settings { listen, upstream };
                Server::Peer(peer.start_with(netns, &wrapper, &settings, extra)?)
            }
            Self::DnsdistXsk => {
                let (pins, redirect) = (
                    Mount::bpf_in_place()?,
                    Program::ToSocket.attach(&link.server)?,
                );
                redirect.pin_for_dnsdist(&pins)?;
                let extra = format!(
                    r#"setLocal("{listen}", {{xskSocket = newXsk({{ifName = "{}", NIC_queue_id = 0, frameNums = 16384,
                        xskMapPath = "/sys/fs/bpf/dnsdist/xskmap"}})}})"#,
                    link.server.interface
                );
                let wrapper = format!("{} {wrapper}", pins.wrapper());
                let peer =
                    DNSDIST.start_with(netns, &wrapper, &Settings { listen, upstream }, &extra)?;
                Server::Xsk {
                    peer,
                    _redirect: redirect,
                    _pins: pins,
                }
            }
            Self::Reflector => Server::Program {
                _attached: Program::Reflect.attach(&link.server)?,
            },
            Self::Dropper => Server::Program {
                _attached: Program::Discard.attach(&link.server)?,
            },
        })
    }
}

pub fn xdpdns(bench: &Bench, link: &Link, upstream: SocketAddr) -> Launch {
    let launch = on_sockets(bench, link, upstream).interface(&link.server.interface);
    launch.set("xdp.mode", "native")
}

fn on_sockets(bench: &Bench, link: &Link, upstream: SocketAddr) -> Launch {
    Daemon::launch(&link.server.netns, upstream)
        .binary(&bench.daemon)
        .through(&bench.cores.server.wrapper())
        .listen(link.server.dns(Family::V4))
}

impl Rig {
    pub fn new(bench: &Bench, link: Link, upstream: Upstream, server: Server) -> Result<Self> {
        Ok(Self {
            napi: NapiThread::start(&link, bench.cores.server)?,
            server,
            upstream,
            link,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.link.server.dns(Family::V4)
    }

    /// Runs `load`, and also returns how long the server's `core` worked.
    pub fn offer(
        &self,
        core: Core,
        load: &Load,
        pace: Pace,
        duration: Duration,
    ) -> Result<(Run, Duration)> {
        let napi_time = self.napi.cpu_time()?;
        let outcome = core.busy_during(|| load.run(pace, duration))?;
        ensure!(
            self.napi.cpu_time()? > napi_time,
            "the queries were not received on the server's core"
        );
        Ok(outcome)
    }

    /// A client with an address of its own, so that no limit on the load's address falls on it.
    pub fn separate_client(&self) -> Result<Client> {
        let Link { server, client } = &self.link;
        let address = Ipv4Addr::from_bits(client.v4.to_bits() + 1);
        client.add_address(address.into())?;
        fix_neighbour(server, address.into(), client)?;
        Client::udp_from(&client.netns, address.into(), self.address())
    }

    pub fn process(&self) -> Result<u32> {
        match &self.server {
            Server::Xdpdns(daemon) => Ok(daemon.process.id()),
            Server::Peer(peer) | Server::Xsk { peer, .. } => Ok(peer.process.id()),
            Server::Program { .. } => anyhow::bail!("a program has no process"),
        }
    }

    /// Fails with the server's log if it has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match &mut self.server {
            Server::Xdpdns(daemon) => daemon.process.ensure_running(),
            Server::Peer(peer) | Server::Xsk { peer, .. } => peer.process.ensure_running(),
            Server::Program { .. } => Ok(()),
        }
    }
}

/// With fixed neighbours: an overloaded link loses ARP too, and then a server could not reply.
pub fn link() -> Result<Link> {
    let link = Link::new()?;
    for (end, other) in [(&link.server, &link.client), (&link.client, &link.server)] {
        end.set(&format!("address {}", mac(end)))?;
        for family in Family::BOTH {
            fix_neighbour(end, other.address(family), other)?;
        }
    }
    Ok(link)
}

fn fix_neighbour(end: &End, address: IpAddr, owner: &End) -> Result<()> {
    let neighbour = format!("{address} lladdr {} dev {}", mac(owner), end.interface);
    end.netns
        .ip(&format!("neighbour replace {neighbour}"))
        .map(drop)
}

fn mac(end: &End) -> String {
    format!("02:00:00:00:00:{:02x}", end.v4.octets()[3])
}
