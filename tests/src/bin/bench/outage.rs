//! A contender with two upstreams, the first of which can be made to fail.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Instant;

use anyhow::Result;
use lab::peers::{Failover, Settings};
use lab::{Family, Netns, Upstream};

use crate::Bench;
use crate::contender::{self, Rig, Server};
use crate::names::{self, Name};

/// Beside the rig's own upstream, which is the second.
const FIRST: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2)), 5300);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// Its sockets close, so the kernel refuses each query.
    Killed,
    /// Its queries vanish.
    BlackHoled,
}

impl Fault {
    pub const ALL: [Self; 2] = [Self::Killed, Self::BlackHoled];

    pub fn name(self) -> &'static str {
        match self {
            Self::Killed => "killed",
            Self::BlackHoled => "black-holed",
        }
    }
}

pub struct Outage {
    pub rig: Rig,
    fault: Fault,
    first: Option<Upstream>,
    recorder: Sender<Instant>,
    arrivals: Receiver<Instant>,
}

impl Outage {
    /// Starts `peer`, or else xdpdns, with both upstreams healthy.
    pub fn prepare(bench: &Bench, peer: Option<&Failover>, fault: Fault) -> Result<Self> {
        let link = contender::link()?;
        let netns = &link.server.netns;
        let (recorder, arrivals) = channel();
        let first = start_first(netns, recorder.clone())?;
        let second = Upstream::start(netns, names::answer)?;
        let server = match peer {
            Some(peer) => {
                let settings = Settings {
                    listen: link.server.dns(Family::V4),
                    upstream: FIRST,
                };
                let wrapper = bench.cores.server.wrapper();
                Server::Peer(peer.start(netns, &wrapper, &settings, second.address())?)
            }
            None => {
                let launch = contender::xdpdns(bench, &link, FIRST);
                Server::Xdpdns(launch.flag("--upstream", second.address()).start()?)
            }
        };
        Ok(Self {
            rig: Rig::new(bench, link, second, server)?,
            fault,
            first: Some(first),
            recorder,
            arrivals,
        })
    }

    pub fn begin(&mut self) -> Result<()> {
        match self.fault {
            Fault::Killed => self.first = None,
            // On input, since a drop on output would give the sender an error.
            Fault::BlackHoled => self.nft(&format!(
                "add table ip hole ; \
                 add chain ip hole input {{ type filter hook input priority 0 ; }} ; \
                 add rule ip hole input ip daddr {} th dport {} drop",
                FIRST.ip(),
                FIRST.port()
            ))?,
        }
        Ok(())
    }

    pub fn end(&mut self) -> Result<()> {
        match self.fault {
            Fault::Killed => self.first = Some(start_first(self.netns(), self.recorder.clone())?),
            Fault::BlackHoled => self.nft("delete table ip hole")?,
        }
        Ok(())
    }

    /// When clients' queries reached the first upstream, since the last call. Health checks and
    /// probes are left out.
    pub fn take_arrivals(&self) -> Vec<Instant> {
        self.arrivals.try_iter().collect()
    }

    fn netns(&self) -> &Netns {
        &self.rig.link.server.netns
    }

    fn nft(&self, commands: &str) -> Result<()> {
        self.netns().exec("nft", commands).map(drop)
    }
}

fn start_first(netns: &Netns, recorder: Sender<Instant>) -> Result<Upstream> {
    Upstream::start_at(netns, FIRST, move |request| {
        if Name::parse(&request.name()).is_some() {
            let _ = recorder.send(request.at);
        }
        names::answer(request);
    })
}
