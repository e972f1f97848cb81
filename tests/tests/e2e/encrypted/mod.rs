//! DNS over TLS, HTTPS and QUIC.

mod certificates;
mod clients;
mod handshakes;
mod https;
mod limits;

use std::net::{SocketAddr, TcpStream};

use anyhow::Result;
use lab::{Certificate, Client, Family, Launch, Link, PATIENCE, Quic, http2::Http2};

use crate::site::{Script, Site, native};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Over {
    Tls,
    Https,
    Quic,
}

impl Over {
    pub const ALL: [Self; 3] = [Self::Tls, Self::Https, Self::Quic];

    pub fn label(self) -> &'static str {
        match self {
            Self::Tls => "tls",
            Self::Https => "https",
            Self::Quic => "quic",
        }
    }
}

/// An authority, and the certificate that it has issued for a server.
#[derive(Clone)]
pub struct Keys {
    pub authority: Certificate,
    pub served: Certificate,
}

impl Keys {
    pub fn new() -> Result<Self> {
        let authority = Certificate::authority()?;
        Ok(Self {
            served: authority.issue(&["*.other.test", Certificate::HOST])?,
            authority,
        })
    }

    /// Adds every encrypted listener, on the default ports of both families.
    pub fn listen(&self, launch: Launch, link: &Link) -> Launch {
        let addresses = format!("{},{}", link.server.v4, link.server.address(Family::V6));
        (Over::ALL.into_iter())
            .fold(launch, |launch, over| {
                launch.set(&format!("{}.listen", over.label()), &addresses)
            })
            .set("tls.certificate", self.served.file().display())
            .set("tls.key", self.served.key_file().display())
    }

    pub fn client(&self, site: &Site, over: Over, family: Family) -> Result<Client> {
        let (netns, ip) = (&site.link.client.netns, site.link.server.address(family));
        let stream = |port| {
            let stream = netns.run(|| Ok(TcpStream::connect((ip, port))?))?;
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            anyhow::Ok(stream)
        };
        match over {
            Over::Tls => Client::tls(stream(853)?, &self.authority),
            Over::Https => Client::https(stream(443)?, &self.authority),
            Over::Quic => Client::quic(netns, SocketAddr::new(ip, 853), &self.authority),
        }
    }
}

/// A site with every transport, and with the XDP program on its link.
pub struct Secure {
    pub site: Site,
    pub keys: Keys,
}

impl Secure {
    pub fn new(script: impl Script, config: &str) -> Result<Self> {
        let keys = Keys::new()?;
        let site = Site::new(script, |launch, link| {
            keys.listen(native(launch, link), link).config(config)
        })?;
        Ok(Self { site, keys })
    }

    pub fn client(&self, over: Over) -> Result<Client> {
        self.keys.client(&self.site, over, Family::V4)
    }

    fn http2(&self, window: u32) -> Result<Http2> {
        Http2::over(self.site.stream_to(443)?, &self.keys.authority, window)
    }

    pub fn quic(&self, window: u32) -> Result<Quic> {
        let server = (self.site.link.server.v4, 853).into();
        Quic::connect(
            &self.site.link.client.netns,
            server,
            &self.keys.authority,
            window,
        )
    }
}
