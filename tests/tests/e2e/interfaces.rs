//! Where the program attaches, which packets it takes for its own, and which it leaves alone.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};

use anyhow::Result;
use lab::{
    Answer, Client, Daemon, Family, Link, Netns, Query, RecordType, Request, Upstream, wait_until,
};

use crate::site::{Site, Way, answer_of_size, answering, native, with_xdp};

/// Another DNS server, known by its TTL.
fn other_server(request: &Request) {
    request.reply(&Answer::a(7777));
}

fn expect_other_server(netns: &Netns, address: SocketAddr) -> Result<()> {
    let reply = Client::udp(netns, address)?.ask(&Query::a("cached.test"))?;
    assert_eq!(reply.ttls(), [7777], "{address}");
    Ok(())
}

fn wildcard_site() -> Result<Site> {
    Site::new(answering, |launch, link| {
        native(launch, link).listen("0.0.0.0:53").listen("[::]:53")
    })
}

#[test]
fn an_interface_and_an_upstream_are_a_complete_set_up() -> Result<()> {
    let site = Site::new(answering, |launch, _| launch.interface("server0"))?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "v4.test")?;
    site.expect_kernel_service(&site.udp(Family::V6)?, "v6.test")?;
    let log = site.daemon.process.log();
    assert!(
        log.contains("in tc mode"),
        "auto says which mode it got: {log}"
    );
    Ok(())
}

#[test]
fn loopback_is_served() -> Result<()> {
    let site = Site::new(answering, |launch, _| launch.interface("lo"))?;
    for (address, name) in [("127.0.0.1:53", "v4.test"), ("[::1]:53", "v6.test")] {
        let client = Client::udp(&site.link.server.netns, address.parse()?)?;
        site.expect_kernel_service(&client, name)?;
    }
    Ok(())
}

#[test]
fn several_interfaces_share_one_table() -> Result<()> {
    let first = Link::new()?;
    let second = Link::between(&first.server.netns, &Netns::new()?, 1)?;
    let site = Site::on(first, answering, |launch, link| {
        native(launch, link).interface("server1")
    })?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "shared.test")?;
    for family in Family::BOTH {
        let client = Client::udp(&second.client.netns, second.server.dns(family))?;
        assert_eq!(
            site.trace(&client, &Query::a("shared.test"))?.0,
            Way::KernelHit
        );
    }
    Ok(())
}

#[test]
fn queries_with_finished_checksums_are_served() -> Result<()> {
    for mode in ["native", "generic", "tc"] {
        let link = Link::new()?;
        link.client.offload("tx off rx off")?;
        let site = Site::on(link, answering, |launch, link| with_xdp(launch, link, mode))?;
        site.expect_kernel_service(&site.udp(Family::V4)?, "odd.test")?;
        site.expect_kernel_service(&site.udp(Family::V6)?, "even.test")?;
    }
    Ok(())
}

#[test]
fn a_wildcard_listener_follows_addresses_and_replies_from_the_one_asked() -> Result<()> {
    let site = wildcard_site()?;
    let (server, client) = (&site.link.server, &site.link.client);
    site.expect_kernel_service(&site.udp(Family::V4)?, "cached.test")?;
    for (family, added) in [(Family::V4, "10.53.0.9"), (Family::V6, "fd53::9")] {
        let added: IpAddr = added.parse()?;
        server.add_address(added)?;
        for address in [added, server.address(family)] {
            let asker = Client::udp(&client.netns, (address, 53).into())?;
            let fresh = Query::a(&format!("{address}.test"));
            assert_eq!(site.trace(&asker, &fresh)?.0, Way::Miss);
            wait_until("the kernel to serve the address", || {
                Ok(site.trace(&asker, &fresh)?.0 == Way::KernelHit)
            })?;
        }
    }
    Ok(())
}

/// Puts a network on subnet 1 behind the server, which routes to it.
fn route_through(link: &Link) -> Result<Link> {
    let behind = Link::between(&link.server.netns, &Netns::new()?, 1)?;
    link.server.netns.sysctl("net.ipv4.ip_forward", "1")?;
    link.server
        .netns
        .sysctl("net.ipv6.conf.all.forwarding", "1")?;
    for side in [link, &behind] {
        for family in Family::BOTH {
            let route = format!("route add default via {}", side.server.address(family));
            side.client.netns.ip(&route)?;
        }
    }
    Ok(behind)
}

#[test]
fn routed_dns_is_not_answered() -> Result<()> {
    let site = wildcard_site()?;
    let behind = route_through(&site.link)?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "cached.test")?;
    for family in Family::BOTH {
        let far = Upstream::start_at(
            &behind.client.netns,
            behind.client.dns(family),
            other_server,
        )?;
        expect_other_server(&site.link.client.netns, far.address())?;
    }
    assert_eq!(site.daemon.metrics()?.all_queries(), 2);
    Ok(())
}

#[test]
fn an_address_that_moved_to_another_host_is_no_longer_answered() -> Result<()> {
    let site = wildcard_site()?;
    let behind = route_through(&site.link)?;
    let (moving, query) = (
        SocketAddr::from(([10, 53, 1, 9], 53)),
        Query::a("cached.test"),
    );
    let server = &site.link.server.netns;
    server.ip("address add 10.53.1.9/32 dev lo")?;
    let client = Client::udp(&site.link.client.netns, moving)?;
    wait_until("a kernel hit", || {
        Ok(site.trace(&client, &query)?.0 == Way::KernelHit)
    })?;

    behind.client.add_address(moving.ip())?;
    let _far = Upstream::start_at(&behind.client.netns, moving, other_server)?;
    server.ip("address del 10.53.1.9/32 dev lo")?;
    wait_until("the other host to answer", || {
        Ok(client.ask(&query)?.ttls() == [7777])
    })
}

#[test]
fn other_ports_addresses_and_protocols_are_undisturbed() -> Result<()> {
    let site = Site::new(answering, |launch, link| {
        native(launch, link).listen(link.server.dns(Family::V4))
    })?;
    let (server, client) = (&site.link.server, &site.link.client);
    site.expect_kernel_service(&site.udp(Family::V4)?, "cached.test")?;
    server.add_address([10, 53, 0, 9].into())?;
    for address in ["10.53.0.1:5353", "10.53.0.9:53", "[fd53::1]:53"] {
        let other = Upstream::start_at(&server.netns, address.parse()?, other_server)?;
        expect_other_server(&client.netns, other.address())?;
    }

    let listener = server
        .netns
        .run(|| Ok(TcpListener::bind((server.v4, 80))?))?;
    let mut sender = client
        .netns
        .run(|| Ok(TcpStream::connect((server.v4, 80))?))?;
    let sent: Vec<u8> = (0..1_000_000u32).map(|n| (n % 251) as u8).collect();
    let (copy, mut received) = (sent.clone(), Vec::new());
    std::thread::spawn(move || sender.write_all(&copy));
    listener.accept()?.0.read_to_end(&mut received)?;
    assert!(received == sent);

    let metrics = site.daemon.metrics()?;
    assert_eq!(
        (
            metrics.all_queries(),
            metrics.sum("xdpdns_xdp_passed_total", &[])
        ),
        (2, 1)
    );
    Ok(())
}

#[test]
fn what_exceeds_the_mtu_is_left_to_the_daemon() -> Result<()> {
    let link = Link::new()?;
    link.server.set("mtu 576")?;
    link.client.set("mtu 576")?;
    let ask = |size: usize| Query::new(&format!("{size}.test"), RecordType::TXT).padded(400);
    let script = move |request: &Request| {
        let size = request.name()[..3].parse().expect("a size");
        request.reply(&answer_of_size(&ask(size), size));
    };
    let site = Site::on(link, script, native)?;
    let client = site.udp(Family::V4)?;
    // 28 bytes go to the IP and UDP headers.
    for (size, expected) in [(548, Way::KernelHit), (549, Way::DaemonHit)] {
        site.trace(&client, &ask(size))?;
        let (way, reply) = site.trace(&client, &ask(size))?;
        assert_eq!((way, reply.bytes.len()), (expected, size));
    }
    let fragmented = ask(548).padded(300);
    assert_eq!(site.way(&fragmented)?, Way::DaemonHit);
    Ok(())
}

#[test]
fn a_program_that_is_already_attached_is_not_displaced() -> Result<()> {
    for first in ["native", "generic"] {
        let site = Site::new(answering, |launch, link| with_xdp(launch, link, first))?;
        for second in ["native", "generic"] {
            let launch = Daemon::launch(&site.link.server.netns, site.upstream.address());
            let said = with_xdp(launch, &site.link, second)
                .listen("10.53.0.1:5353")
                .failure()?;
            assert!(
                said.contains("server0") && said.contains("already"),
                "{said}"
            );
        }
        site.expect_kernel_service(&site.udp(Family::V4)?, "still.test")?;
    }
    Ok(())
}
