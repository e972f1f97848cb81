//! The access list, on both paths.

use std::net::IpAddr;

use anyhow::Result;
use lab::{Client, Family, Launch, Link, Query, ResponseCode, wait_until};

use crate::site::{Site, answering, native, on_sockets};

const PROHIBITED: u16 = 18;

/// Returns the site after two refusals over UDP and one over TCP in each family.
fn refuse_neighbours(shape: fn(Launch, &Link) -> Launch) -> Result<Site> {
    let site = Site::new(answering, |launch, link| {
        shape(launch, link).config("[access]\nallow = [\"10.53.0.2/31\", \"fd53::2/127\"]\n")
    })?;
    let client = &site.link.client;
    for (family, outsider) in [(Family::V4, "10.53.0.4"), (Family::V6, "fd53::4")] {
        let (server, outsider) = (site.link.server.dns(family), outsider.parse()?);
        client.add_address(outsider)?;
        let insider = Client::udp_from(&client.netns, client.address(family), server)?;
        assert_eq!(insider.ask(&Query::a("cached.test"))?.ttls().len(), 1);

        let udp = Client::udp_from(&client.netns, outsider, server)?;
        let tcp = Client::tcp_from(&client.netns, outsider, server)?;
        for (client, query) in [
            (&udp, Query::a("Cached.test").cookie()),
            (&udp, Query::a("new.test")),
            (&tcp, Query::a("cached.test").edns(1232)),
        ] {
            let reply = client.ask(&query)?;
            assert_eq!(
                (reply.code(), reply.ttls()),
                (ResponseCode::Refused, vec![])
            );
            assert_eq!(
                reply.extended_error(),
                query.opt.as_ref().map(|_| PROHIBITED)
            );
            assert!(reply.bytes[12..].starts_with(&query.question()));
        }
    }
    assert!(site.upstream.seen_for("new.test").is_empty());
    Ok(site)
}

#[test]
fn the_daemon_refuses_outsiders() -> Result<()> {
    let site = refuse_neighbours(on_sockets)?;
    site.daemon.expect_queries("daemon", "refused", 6)
}

#[test]
fn the_kernel_refuses_outsiders() -> Result<()> {
    let site = refuse_neighbours(native)?;
    site.daemon.expect_queries("xdp", "refused", 4)?;
    site.daemon.expect_queries("daemon", "refused", 2)
}

#[test]
fn a_public_address_is_refused_by_default() -> Result<()> {
    let site = Site::new(answering, native)?;
    let (client, server) = (&site.link.client, &site.link.server);
    let public = "198.51.100.7".parse()?;
    site.ask(&Query::a("cached.test"))?;
    client.add_address(public)?;
    server.netns.ip("route add 198.51.100.0/24 dev server0")?;
    let outsider = Client::udp_from(&client.netns, public, server.dns(Family::V4))?;
    let reply = outsider.ask(&Query::a("cached.test"))?;
    assert_eq!(reply.code(), ResponseCode::Refused);
    Ok(())
}

#[test]
fn neighbours_with_global_addresses_are_warned_of_and_on_link_admits_them() -> Result<()> {
    let site = Site::new(answering, native)?;
    let Link { server, client } = &site.link;
    let [ours, theirs] = ["2001:db8:1::1", "2001:db8:1::2"].map(str::parse::<IpAddr>);
    let (ours, theirs) = (ours?, theirs?);
    assert_eq!(
        site.daemon.json("status")?["warnings"],
        serde_json::json!([])
    );
    client.add_address(theirs)?;
    server
        .netns
        .ip("route add 2001:db8:1::/64 dev server0 metric 2000")?;
    // What the neighbour gets from the kernel, and from the daemon.
    let codes = || {
        let (netns, to) = (&client.netns, server.dns(Family::V6));
        let code = |client: Client| anyhow::Ok(client.ask(&Query::a("a.test"))?.code());
        let over_tcp = code(Client::tcp_from(netns, theirs, to)?)?;
        anyhow::Ok([code(Client::udp_from(netns, theirs, to)?)?, over_tcp])
    };

    server.add_address(ours)?;
    site.daemon
        .expect_warning("access", "hosts in 2001:db8:1::/64 share a link")?;
    site.daemon.expect_logged("\"on-link\" to access.allow")?;
    assert_eq!(codes()?, [ResponseCode::Refused; 2]);

    site.cli("config set access.allow=on-link")?;
    site.daemon.expect_no_warning("access")?;
    assert_eq!(codes()?, [ResponseCode::NoError; 2]);
    site.daemon.expect_queries("xdp", "hit", 1)?;
    assert_eq!(
        site.daemon.json("config get access.allow")?["access.allow"][0],
        "on-link"
    );

    server.remove_address(ours)?;
    wait_until("the subnet to go", || {
        Ok(codes()? == [ResponseCode::Refused; 2])
    })?;
    server.add_address(ours)?;
    wait_until("the subnet to come", || {
        Ok(codes()? == [ResponseCode::NoError; 2])
    })
}
