//! An interface that changes under a running daemon.

use std::time::Duration;

use anyhow::Result;
use lab::{Client, Family, Link, Mount, Query, RecordType, Request, Signal, wait_until};

use super::{Service, expect_readiness, keeping};
use crate::site::{Site, Way, answer_of_size, answering, native};

/// Until the daemon has caught up, a query may be refused or lost.
fn expect_kernel_hits(site: &Site, client: &Client) -> Result<()> {
    let hits = || anyhow::Ok(site.daemon.metrics()?.queries("xdp", "hit"));
    let before = hits()?;
    wait_until("a hit from the kernel", || {
        let reply = (client.send(&Query::a("a.test")))
            .and_then(|()| client.receive_within(Duration::from_millis(200)));
        Ok(matches!(reply, Ok(Some(_))) && hits()? > before)
    })
}

#[test]
fn going_down_and_a_new_address_are_followed() -> Result<()> {
    let site = Site::new(answering, native)?;
    let Link { server, client } = &site.link;
    server.set("down")?;
    server.set("up")?;
    expect_kernel_hits(&site, &site.udp(Family::V4)?)?;

    let moved = [10, 53, 0, 9].into();
    server.remove_address(server.v4.into())?;
    server.add_address(moved)?;
    expect_kernel_hits(&site, &Client::udp(&client.netns, (moved, 53).into())?)?;
    wait_until("the old address to go", || {
        Ok(!site.cli("status")?.contains("10.53.0.1:53"))
    })
}

#[test]
fn a_new_mtu_is_followed() -> Result<()> {
    let query = || Query::new("large.test", RecordType::TXT).padded(400);
    let answer = answer_of_size(&query(), 600);
    let site = Site::new(move |request: &Request| request.reply(&answer), native)?;
    let client = site.udp(Family::V4)?;
    for (mtu, way) in [
        (1500, Way::KernelHit),
        (576, Way::DaemonHit),
        (1500, Way::KernelHit),
    ] {
        site.link.server.set(&format!("mtu {mtu}"))?;
        wait_until("the MTU to count", || {
            Ok(site.trace(&client, &query())?.0 == way)
        })?;
    }
    Ok(())
}

#[test]
fn one_that_is_deleted_and_made_again_is_attached_again() -> Result<()> {
    for (keep, user) in [
        (false, "root"),
        (true, "root"),
        (false, "nobody"),
        (true, "nobody"),
    ] {
        let mut service = Service::new(Mount::bpf()?, answering, |launch, link, pins| {
            keeping(launch, link, pins)
                .set("xdp.keep-attached", keep)
                .set("process.user", user)
        })?;
        let site = &service.site;
        let Link { server, client } = &site.link;
        site.ask(&Query::a("a.test"))?;
        server.netns.ip("link delete server0")?;
        expect_readiness(&site.daemon, 503)?;
        Link::between(&server.netns, &client.netns, 0)?;
        expect_readiness(&site.daemon, 200)?;
        for family in Family::BOTH {
            expect_kernel_hits(site, &site.udp(family)?)?;
        }
        assert_eq!(site.upstream.seen().len(), 1);
        service.stop(Signal::SIGKILL)?;
        if keep {
            assert_eq!(
                service.site.ask(&Query::a("a.test"))?.message.answers.len(),
                1
            );
        } else {
            wait_until("the program to go", || Ok(!service.is_attached()?))?;
        }
    }
    Ok(())
}

#[test]
fn one_that_was_made_again_while_the_daemon_was_down_is_attached() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    service.site.ask(&Query::a("a.test"))?;
    service.stop(Signal::SIGKILL)?;
    let Link { server, client } = &service.site.link;
    server.netns.ip("link delete server0")?;
    Link::between(&server.netns, &client.netns, 0)?;
    service.start()?;
    assert_eq!(service.site.way(&Query::a("a.test"))?, Way::KernelHit);
    Ok(())
}
