//! Transports, proxies and failover. Everything shares one namespace's loopback.

#[macro_use]
mod front;

mod aliases;
mod balancing;
mod behind_a_cache;
mod changes;
mod clients;
mod connections;
mod failover;
mod many_zones;
mod origin;
mod passwords;
mod plain_servers;
mod proxies;
mod recovery;
mod routing;
mod second_tries;
mod transports;

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use lab::peers::{DNSDIST, RunningPeer, Settings};
use lab::{
    Certificate, Client, Daemon, Launch, Netns, Query, Reply, ResponseCode, Upstream, wait_until,
};
use xdpdns::report::{UpstreamListing, UpstreamState, UpstreamStats};

use crate::site::Script;

fn local(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

struct Bed {
    netns: Netns,
}

impl Bed {
    fn new() -> Result<Self> {
        Netns::new().map(|netns| Self { netns })
    }

    fn upstream(&self, port: u16, script: impl Script) -> Result<Upstream> {
        Upstream::start_at(&self.netns, local(port), script)
    }

    /// A daemon on port 53.
    fn launch(&self, servers: &[&str]) -> Launch {
        let launch = Daemon::launch(&self.netns, servers[0]).listen(local(53));
        let add = |launch: Launch, server| launch.flag("--upstream", server);
        servers[1..].iter().fold(launch, add)
    }

    /// The same, with timeouts that a loaded machine does not reach on any transport but UDP.
    fn patient(&self, servers: &[&str]) -> Launch {
        self.launch(servers)
            .set("upstream.connect-timeout", "10s")
            .set("upstream.read-timeout", "10s")
            .set("upstream.total-timeout", "25s")
    }

    /// dnsdist without a cache, before the upstream on port 5300. It has DoT on port 853, DoH on
    /// 443, and plain DoH on 80, whose responses may be cached for an hour whatever their TTL.
    fn dnsdist(&self, identity: &Certificate, extra: &str) -> Result<RunningPeer> {
        let files = format!("{:?}, {:?}", identity.file(), identity.key_file());
        let extra = format!(
            r#"
getPool(""):unsetCache()
getServer(0):setUp()
addTLSLocal("127.0.0.1:853", {files})
addDOHLocal("127.0.0.1:443", {files}, "/dns-query")
addDOHLocal("127.0.0.1:80", nil, nil, "/dns-query", {{
    sendCacheControlHeaders = false,
    customResponseHeaders = {{["cache-control"] = "max-age=3600"}},
}})
{extra}"#
        );
        let settings = Settings {
            listen: local(5353),
            upstream: local(5300),
        };
        DNSDIST.start_with(&self.netns, "", &settings, &extra)
    }

    fn client(&self) -> Result<Client> {
        Client::udp(&self.netns, local(53))
    }

    fn ask(&self, name: &str) -> Result<Reply> {
        self.client()?.ask(&Query::a(name))
    }

    fn expect_answer(&self, name: &str) -> Result<()> {
        let reply = self.ask(name)?;
        let outcome = (reply.code(), reply.message.answers.len());
        assert_eq!(outcome, (ResponseCode::NoError, 1), "{name}");
        Ok(())
    }

    fn expect_failure(&self, name: &str) -> Result<()> {
        assert_eq!(self.ask(name)?.code(), ResponseCode::ServFail, "{name}");
        Ok(())
    }

    /// Asks for so many names at once, and counts the answers.
    fn answered(&self, names: u16) -> Result<u16> {
        // One socket's buffer would not hold the replies.
        let clients = Result::<Vec<_>>::from_iter((0..10).map(|_| self.client()))?;
        let each = || (0..names).zip(clients.iter().cycle());
        for (number, client) in each() {
            client.send(&Query::a(&format!("n{number}.of{names}.example")).id(number))?;
        }
        each()
            .map(|(_, client)| Ok(u16::from(client.receive()?.code() == ResponseCode::NoError)))
            .sum()
    }

    /// Puts a rule on all incoming packets, in place of any before it.
    fn filter(&self, rule: &str) -> Result<()> {
        let chain = format!("chain input {{ type filter hook input priority 0; {rule}; }}");
        let rules = format!("flush ruleset; table inet lab {{ {chain}; }}");
        self.netns.exec("nft", &rules).map(drop)
    }

    /// Of the one connection that is open to `port`.
    fn source_port_to(&self, port: u16) -> Result<u16> {
        let filter = format!("-Htn state established dport = {port}");
        let open = self.netns.exec("ss", &filter)?;
        let source = open.split_whitespace().nth(2).context("no connection")?;
        Ok(source.parse::<SocketAddr>()?.port())
    }

    fn count_connections_to(&self, port: u16) -> Result<()> {
        self.filter(&format!("tcp dport {port} tcp flags == syn counter"))
    }

    fn connections(&self) -> Result<u32> {
        let rules = self.netns.exec("nft", "list ruleset")?;
        let mut words = rules.split_whitespace();
        words.find(|&word| word == "packets");
        Ok(words.next().context("no counter")?.parse()?)
    }
}

/// The entry of `xdpdns upstreams` whose label has `part`.
fn standing(daemon: &Daemon, part: &str) -> Result<UpstreamStats> {
    let json = daemon.cli("upstreams --json")?.success()?;
    let listing: UpstreamListing = serde_json::from_str(&json)?;
    let mut all = listing.upstreams.into_iter();
    all.find(|upstream| upstream.server.contains(part))
        .with_context(|| format!("no {part} in {json}"))
}

fn errors(upstream: &UpstreamStats) -> Vec<(&str, u64)> {
    let seen = upstream.errors.iter().filter(|&(_, count)| count > 0);
    seen.collect()
}

fn wait_for_state(daemon: &Daemon, part: &str, state: UpstreamState) -> Result<()> {
    wait_until(&format!("{part} to be {state:?}"), || {
        Ok(standing(daemon, part)?.state == state)
    })
}

fn wait_for_log(daemon: &Daemon, text: &str) -> Result<()> {
    wait_until(&format!("the log to say {text:?}"), || {
        Ok(daemon.process.log().contains(text))
    })
}
