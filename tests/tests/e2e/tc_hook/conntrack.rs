//! Queries that netfilter has handled before the program sees them: on loopback, and on a bridge.

use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;
use lab::{Client, Family, Link, PATIENCE, Query, binary, wait_until};

use crate::package::printed;
use crate::site::{Site, Way, answering, bridged, with_xdp};

const SERVERS: [&str; 2] = ["127.0.0.1:5353", "[::1]:5353"];

fn on_loopback(mode: &str) -> Result<Site> {
    let mut link = Link::new()?;
    link.server.interface = "lo".to_owned();
    let site = Site::on(link, answering, |launch, link| {
        with_xdp(launch, link, mode)
            .listen(SERVERS[0])
            .listen(SERVERS[1])
    })?;
    assert_eq!(
        [way_to(&site, SERVERS[0])?, way_to(&site, SERVERS[1])?],
        [Way::Miss, Way::KernelHit]
    );
    Ok(site)
}

fn way_to(site: &Site, server: &str) -> Result<Way> {
    let client = Client::udp(&site.link.server.netns, server.parse()?)?;
    Ok(site.trace(&client, &Query::a("a.test"))?.0)
}

fn add_chain(site: &Site, kind: &str, hook: &str, rules: &str) -> Result<()> {
    let table = format!(
        "table inet test {{ chain {hook} {{ type {kind} hook {hook} priority 0 ; {rules} ; }} ; }}"
    );
    site.link.server.netns.exec("nft", &table).map(drop)
}

/// Where the reply to an unconnected socket comes from, which musl checks.
fn source_of_reply(site: &Site, server: SocketAddr) -> Result<SocketAddr> {
    let any = if server.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    };
    let socket = site.link.server.netns.run(|| Ok(UdpSocket::bind(any)?))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.send_to(&Query::a("a.test").bytes(), server)?;
    Ok(socket.recv_from(&mut [0; 512])?.1)
}

const TRANSLATIONS: &str =
    "ip daddr 127.0.0.53 udp dport 5353 dnat ip to 127.0.0.1 ; udp dport 53 redirect to :5353";
const TRANSLATED: [&str; 3] = ["127.0.0.1:53", "[::1]:53", "127.0.0.53:5353"];

fn expect_translated_replies(site: &Site) -> Result<()> {
    for server in TRANSLATED {
        assert_eq!(way_to(site, server)?, Way::DaemonHit, "{server}");
    }
    for server in TRANSLATED {
        assert_eq!(source_of_reply(site, server.parse()?)?, server.parse()?);
    }
    assert_eq!(site.daemon.metrics()?.passed("conntrack"), 6);
    Ok(())
}

#[test]
fn on_loopback_the_daemon_answers_translated_queries_and_the_kernel_the_others() -> Result<()> {
    let site = on_loopback("tc")?;
    add_chain(&site, "nat", "output", TRANSLATIONS)?;
    expect_translated_replies(&site)?;
    for server in SERVERS {
        assert_eq!(way_to(&site, server)?, Way::KernelHit);
    }
    let client = Client::udp(&site.link.server.netns, TRANSLATED[0].parse()?)?;
    wait_until("a warning", || {
        client.ask(&Query::a("a.test"))?;
        Ok(site.warnings()?.contains("as conntrack: NAT"))
    })
}

#[test]
fn on_loopback_the_daemon_answers_a_query_whose_source_was_translated() -> Result<()> {
    let site = on_loopback("tc")?;
    add_chain(
        &site,
        "nat",
        "postrouting",
        "udp dport 5353 snat ip to 127.0.0.9",
    )?;
    assert_eq!(way_to(&site, SERVERS[0])?, Way::DaemonHit);
    Ok(())
}

#[test]
fn in_generic_mode_the_daemon_answers_on_loopback_and_says_why_while_there_is_nat() -> Result<()> {
    let site = on_loopback("generic")?;
    add_chain(&site, "nat", "output", TRANSLATIONS)?;
    wait_until("a warning", || {
        Ok(site
            .warnings()?
            .contains("lo: the daemon answers every query, because NAT"))
    })?;
    expect_translated_replies(&site)?;
    site.link.server.netns.exec("nft", "flush ruleset")?;
    wait_until("the warning to end", || Ok(site.warnings()?.is_empty()))?;
    assert_eq!(way_to(&site, SERVERS[0])?, Way::KernelHit);
    Ok(())
}

#[test]
fn behind_a_stateful_firewall_the_daemon_answers_on_loopback_until_node_setup_exempts_it()
-> Result<()> {
    for mode in ["tc", "generic"] {
        let site = on_loopback(mode)?;
        let rules = "ct state established,untracked accept ; udp dport != 5353 drop";
        add_chain(&site, "filter", "input", rules)?;
        let netns = &site.link.server.netns;
        wait_until("the daemon to see the firewall", || {
            Client::udp(netns, SERVERS[0].parse()?)?.send(&Query::a("a.test"))?;
            Ok(site.daemon.metrics()?.passed("conntrack") > 0)
        })?;
        for server in SERVERS {
            Client::udp(netns, server.parse()?)?.ask(&Query::a("a.test"))?;
        }
        let exempt = |servers: &[&str]| {
            let listen = servers.iter().flat_map(|server| ["--listen", server]);
            printed(netns.command(binary()?).arg("node-setup").args(listen))
        };
        exempt(&SERVERS)?;
        wait_until("a kernel hit", || {
            Ok(way_to(&site, SERVERS[0])? == Way::KernelHit)
        })?;

        // An exemption of another address is none for this one.
        exempt(&SERVERS[1..])?;
        let passed = site.daemon.metrics()?.passed("conntrack");
        wait_until("queries to go up again", || {
            Client::udp(netns, SERVERS[0].parse()?)?.send(&Query::a("a.test"))?;
            Ok(site.daemon.metrics()?.passed("conntrack") > passed)
        })?;
    }
    Ok(())
}

#[test]
fn on_a_bridge_the_daemon_answers_queries_that_br_netfilter_has_translated() -> Result<()> {
    for (mode, untranslated) in [("tc", Way::KernelHit), ("generic", Way::DaemonHit)] {
        let site = Site::on(bridged()?, answering, |launch, link| {
            with_xdp(launch, link, mode)
        })?;
        let (server, query) = (&site.link.server, Query::a("a.test"));
        site.expect_kernel_service(&site.udp(Family::V4)?, "a.test")?;
        server
            .netns
            .sysctl("net.bridge.bridge-nf-call-iptables", "1")?;
        add_chain(&site, "nat", "prerouting", "udp dport 1053 redirect to :53")?;
        if mode == "generic" {
            wait_until("a warning", || {
                Ok(site.warnings()?.contains("br0: the daemon answers"))
            })?;
        }
        let client = Client::udp(&site.link.client.netns, (server.v4, 1053).into())?;
        assert_eq!(site.trace(&client, &query)?.0, Way::DaemonHit);
        assert_eq!(site.way(&query)?, untranslated);
    }
    Ok(())
}
