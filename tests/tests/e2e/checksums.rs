//! A reply's checksum, whatever the offloads on its way, and the ports of a bridge.

use anyhow::Result;
use lab::{Family, Link, Query, RecordType, Request, wait_until};

use crate::site::{Site, Way, answer_of_size, answering, bridged, with_xdp};

fn on_and_off(bits: u8, bit: u8) -> &'static str {
    if bits & 1 << bit == 0 { "on" } else { "off" }
}

/// The client never trusts the link for a checksum that it can check. A large reply needs more room
/// than a frame has behind it, and may come from either path.
fn expect_replies_under_all_offloads(link: Link, mode: &str) -> Result<()> {
    let sized = |size: usize| Query::new(&format!("{size}.test"), RecordType::TXT).edns(1232);
    let script = move |request: &Request| {
        let size = request.name()[..3].parse().expect("a size");
        request.reply(&answer_of_size(&sized(size), size));
    };
    let site = Site::on(link, script, |launch, link| with_xdp(launch, link, mode))?;
    site.link.client.offload("rx off")?;
    for bits in 0..8 {
        site.link
            .client
            .offload(&format!("tx {}", on_and_off(bits, 0)))?;
        site.link
            .server
            .offload(&format!("tx {}", on_and_off(bits, 1)))?;
        let port = format!("-K server0 tx {}", on_and_off(bits, 2));
        site.link.server.netns.exec("ethtool", &port)?;
        for family in Family::BOTH {
            let client = site.udp(family)?;
            for size in [100, 101].into_iter().chain((350..650).step_by(50)) {
                client.ask(&sized(size))?;
                let reply = client.ask(&sized(size))?;
                let right = answer_of_size(&sized(size), size).aged(300 - reply.ttls()[0]);
                assert_eq!(
                    reply.bytes,
                    right.to(&sized(size).id(reply.id())),
                    "{bits:03b} {family:?}"
                );
            }
            let hits = || Ok::<_, anyhow::Error>(site.daemon.metrics()?.queries("xdp", "hit"));
            let before = hits()?;
            client.ask(&sized(100))?;
            wait_until("a kernel hit", || Ok(hits()? > before))?;
        }
    }
    Ok(())
}

#[test]
fn replies_arrive_over_a_veth_in_either_mode() -> Result<()> {
    expect_replies_under_all_offloads(Link::new()?, "native")?;
    expect_replies_under_all_offloads(Link::new()?, "generic")
}

#[test]
fn replies_arrive_over_a_veth_from_tc() -> Result<()> {
    expect_replies_under_all_offloads(Link::new()?, "tc")
}

#[test]
fn replies_arrive_through_a_bridge() -> Result<()> {
    expect_replies_under_all_offloads(bridged()?, "generic")?;
    expect_replies_under_all_offloads(bridged()?, "auto")
}

#[test]
fn a_port_that_its_bridge_blocks_does_not_answer() -> Result<()> {
    let site = Site::on(bridged()?, answering, |launch, _| {
        launch.interface("server0")
    })?;
    let (client, query) = (site.udp(Family::V4)?, Query::a("a.test"));
    site.expect_kernel_service(&client, "a.test")?;
    let set_state = |state| {
        site.link
            .server
            .netns
            .exec("bridge", &format!("link set dev server0 state {state}"))
    };
    set_state("disabled")?;
    let unanswered = site.udp(Family::V4)?;
    wait_until("the port to stop answering", || {
        unanswered.send(&query)?;
        Ok(site.daemon.metrics()?.passed("inactive_port") > 0)
    })?;
    set_state("forwarding")?;
    wait_until("a kernel hit", || {
        Ok(site.trace(&client, &query)?.0 == Way::KernelHit)
    })
}
