//! A scripted upstream behind dnsdist, which serves it over TCP, TLS and HTTP.

use anyhow::Result;
use lab::peers::{RunningPeer, nginx};
use lab::{Certificate, Launch, Upstream};

use super::Bed;
use crate::site::Script;

pub struct Origin {
    pub bed: Bed,
    pub identity: Certificate,
    pub upstream: Upstream,
    authority: Certificate,
    _dnsdist: RunningPeer,
}

/// The ways to a server through [`Origin::nginx`]: HTTP/2, HTTP/1.1 and plain HTTP.
pub fn through_nginx() -> [String; 3] {
    [
        format!("https://127.0.0.1:{}", nginx::HTTP2_PORT),
        format!("https://127.0.0.1:{}", nginx::HTTP1_PORT),
        format!("http://127.0.0.1:{}", nginx::PLAIN_PORT),
    ]
}

impl Origin {
    /// `extra` is added to dnsdist's configuration.
    pub fn new(script: impl Script, extra: &str) -> Result<Self> {
        let (bed, authority) = (Bed::new()?, Certificate::authority()?);
        let identity = authority.issue(&["127.0.0.1", Certificate::HOST])?;
        Ok(Self {
            upstream: bed.upstream(5300, script)?,
            _dnsdist: bed.dnsdist(&identity, extra)?,
            bed,
            identity,
            authority,
        })
    }

    pub fn nginx(&self, directives: &str) -> Result<RunningPeer> {
        nginx::start(&self.bed.netns, &self.identity, directives)
    }

    /// Lets a daemon use any of these servers.
    pub fn trusted_by(&self, launch: Launch) -> Launch {
        launch
            .set("upstream.ca-file", self.authority.file().display())
            .set("upstream.allow-http", true)
    }

    /// As [`Bed::patient`].
    pub fn launch(&self, servers: &[&str]) -> Launch {
        self.trusted_by(self.bed.patient(servers))
    }

    /// The same, with no way to the servers but through `proxy`.
    pub fn launch_behind(&self, proxy: &str, servers: &[&str]) -> Launch {
        self.launch(servers)
            .set("upstream.proxies", proxy)
            .set("upstream.failover-to-server", false)
    }
}
