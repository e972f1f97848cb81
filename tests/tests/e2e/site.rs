//! The set-up that most tests share.

use std::net::TcpStream;

use anyhow::Result;
use lab::{
    Answer, Client, Daemon, Family, Launch, Link, PATIENCE, Query, Record, Reply, Request,
    Upstream, wait_for,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Miss,
    DaemonHit,
    KernelHit,
}

const WAYS: [(Way, &str, &str); 3] = [
    (Way::Miss, "daemon", "miss"),
    (Way::DaemonHit, "daemon", "hit"),
    (Way::KernelHit, "xdp", "hit"),
];

/// A daemon and its upstream at one end of a link, and clients at the other.
pub struct Site {
    pub daemon: Daemon,
    pub upstream: Upstream,
    pub link: Link,
}

pub trait Script: Fn(&Request) + Send + Sync + 'static {}

impl<F: Fn(&Request) + Send + Sync + 'static> Script for F {}

/// Answers everything with one address.
pub fn answering(request: &Request) {
    request.reply(&Answer::a(300));
}

/// Leaves the names that start with "held" to the test.
pub fn holding(request: &Request) {
    if !request.name().starts_with("held") {
        answering(request);
    }
}

/// Moves the server's addresses to `br0`, of which `server0` becomes the port.
pub fn bridged() -> Result<Link> {
    let mut link = Link::new()?;
    let netns = link.server.netns.clone();
    netns.ip("address flush dev server0")?;
    netns.ip("link add br0 up type bridge mcast_snooping 0")?;
    link.server.set("master br0")?;
    link.server.interface = "br0".to_owned();
    (Family::BOTH.iter())
        .try_for_each(|&family| link.server.add_address(link.server.address(family)))?;
    Ok(link)
}

pub fn on_sockets(launch: Launch, link: &Link) -> Launch {
    let [v4, v6] = Family::BOTH.map(|family| link.server.dns(family));
    launch.listen(v4).listen(v6)
}

pub fn with_xdp(launch: Launch, link: &Link, mode: &str) -> Launch {
    launch
        .interface(&link.server.interface)
        .set("xdp.mode", mode)
        .set("xdp.cache-size", "1MiB")
}

pub fn native(launch: Launch, link: &Link) -> Launch {
    with_xdp(launch, link, "native")
}

pub fn tc(launch: Launch, link: &Link) -> Launch {
    with_xdp(launch, link, "tc")
}

impl Site {
    pub fn new(script: impl Script, shape: impl FnOnce(Launch, &Link) -> Launch) -> Result<Self> {
        Self::on(Link::new()?, script, shape)
    }

    pub fn on(
        link: Link,
        script: impl Script,
        shape: impl FnOnce(Launch, &Link) -> Launch,
    ) -> Result<Self> {
        let upstream = Upstream::start(&link.server.netns, script)?;
        let launch = Daemon::launch(&link.server.netns, upstream.address());
        Ok(Self {
            daemon: shape(launch, &link).start()?,
            upstream,
            link,
        })
    }

    pub fn udp(&self, family: Family) -> Result<Client> {
        Client::udp(&self.link.client.netns, self.link.server.dns(family))
    }

    pub fn tcp(&self, family: Family) -> Result<Client> {
        Client::tcp(&self.link.client.netns, self.link.server.dns(family))
    }

    /// A bare connection to port 53.
    pub fn stream(&self) -> Result<TcpStream> {
        self.stream_to(53)
    }

    pub fn stream_to(&self, port: u16) -> Result<TcpStream> {
        let server = (self.link.server.v4, port);
        let stream = self
            .link
            .client
            .netns
            .run(|| Ok(TcpStream::connect(server)?))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(stream)
    }

    pub fn ask(&self, query: &Query) -> Result<Reply> {
        self.udp(Family::V4)?.ask(query)
    }

    /// Asks, and finds from the metrics how the query was served.
    pub fn trace(&self, client: &Client, query: &Query) -> Result<(Way, Reply)> {
        let before = self.daemon.metrics()?;
        let reply = client.ask(query)?;
        let way = wait_for("the query to be counted", || {
            let after = self.daemon.metrics()?;
            let rose = |path, outcome| after.queries(path, outcome) > before.queries(path, outcome);
            let found = WAYS.iter().find(|(_, path, outcome)| rose(path, outcome));
            Ok(found.map(|(way, ..)| *way))
        })?;
        assert_eq!(
            self.daemon.metrics()?.all_queries(),
            before.all_queries() + 1
        );
        Ok((way, reply))
    }

    /// How `query` is served over UDP and IPv4.
    pub fn way(&self, query: &Query) -> Result<Way> {
        Ok(self.trace(&self.udp(Family::V4)?, query)?.0)
    }

    /// Checks that `client` gets a miss for a new `name`, and then a hit from the kernel.
    pub fn expect_kernel_service(&self, client: &Client, name: &str) -> Result<()> {
        for expected in [Way::Miss, Way::KernelHit] {
            let (way, reply) = self.trace(client, &Query::a(name))?;
            assert_eq!((way, reply.message.answers.len()), (expected, 1), "{name}");
        }
        Ok(())
    }

    /// The warnings in `status`, a line each.
    pub fn warnings(&self) -> Result<String> {
        let warnings: Vec<String> =
            serde_json::from_value(self.daemon.json("status")?["warnings"].take())?;
        Ok(warnings.join("\n"))
    }

    pub fn cli(&self, arguments: &str) -> Result<String> {
        self.daemon.cli(arguments)?.success()
    }
}

/// A TXT answer whose reply to `query` has exactly `size` bytes.
pub fn answer_of_size(query: &Query, size: usize) -> Answer {
    (1..size)
        .rev()
        .map(|length| Answer::new([Record::txt(300, &vec![b'x'; length])]))
        .find(|answer| answer.to(query).len() == size)
        .expect("some text gives that size")
}
