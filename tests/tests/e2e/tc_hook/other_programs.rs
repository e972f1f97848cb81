//! A network plugin's tc programs, which drop a reply whose query they have not seen.

use std::time::Duration;

use anyhow::Result;
use aya::programs::LinkOrder;
use aya::programs::TcAttachType::{self, Egress, Ingress};
use aya::programs::tc::{NlOptions, TcAttachOptions};
use lab::{Attached, Client, End, Family, Link, Netns, Query, wait_until};
use lab_ebpf::SERVICE_PORT;

use crate::site::{Site, Way, answering, bridged, on_sockets, tc, with_xdp};

#[derive(Debug, Clone, Copy)]
enum Place {
    First,
    Last,
    ClassicFilter,
}

use Place::{ClassicFilter, First, Last};

type Placement<'a> = (&'static str, &'a End, TcAttachType, Place);

fn plugin(placements: &[Placement<'_>]) -> Result<Attached> {
    let mut programs = Attached::nowhere()?;
    for &(name, end, hook, place) in placements {
        let place = match place {
            First => TcAttachOptions::TcxOrder(LinkOrder::first()),
            Last => TcAttachOptions::TcxOrder(LinkOrder::last()),
            ClassicFilter => TcAttachOptions::Netlink(NlOptions::default()),
        };
        programs.add_to_tc(name, end, hook, place)?;
    }
    Ok(programs)
}

/// An ingress policy for the pod at the other end.
fn policy_on(end: &End, place: Place) -> Result<Attached> {
    plugin(&[
        ("note_ports", end, Ingress, place),
        ("drop_unasked", end, Egress, place),
    ])
}

/// The daemon looks for new programs ten times a second.
fn wait_for_a_reply(client: impl Fn() -> Result<Client>) -> Result<()> {
    wait_until("a reply", || {
        let client = client()?;
        client.send(&Query::a("a.test"))?;
        Ok(client.receive_within(Duration::from_millis(200))?.is_some())
    })
}

/// Each query comes from a port that the plugin has not seen.
#[track_caller]
fn expect_way(site: &Site, way: Way) -> Result<()> {
    for family in Family::BOTH.repeat(2) {
        assert_eq!(site.trace(&site.udp(family)?, &Query::a("a.test"))?.0, way);
    }
    Ok(())
}

fn warm(link: Link) -> Result<Site> {
    let site = Site::on(link, answering, |launch, link| {
        tc(on_sockets(launch, link), link)
    })?;
    site.ask(&Query::a("a.test"))?;
    Ok(site)
}

#[test]
fn a_pod_gets_kernel_hits_past_programs_that_were_there_first() -> Result<()> {
    for place in [Last, ClassicFilter] {
        let link = Link::new()?;
        let _policy = policy_on(&link.server, place)?;
        let site = warm(link)?;
        expect_way(&site, Way::KernelHit)?;
        assert_eq!(site.warnings()?, "");
    }
    Ok(())
}

#[test]
fn a_pod_gets_kernel_hits_past_programs_that_come_later() -> Result<()> {
    for place in [First, Last, ClassicFilter] {
        let site = warm(Link::new()?)?;
        let _policy = policy_on(&site.link.server, place)?;
        wait_for_a_reply(|| site.udp(Family::V4))?;
        expect_way(&site, Way::KernelHit)?;
    }
    Ok(())
}

#[test]
fn a_pod_on_a_bridge_gets_kernel_hits_past_the_programs_on_its_port() -> Result<()> {
    let mut link = bridged()?;
    link.server.set("address 02:00:00:53:00:b1")?;
    link.server.interface = "server0".to_owned();
    let _policy = policy_on(&link.server, Last)?;
    expect_way(&warm(link)?, Way::KernelHit)
}

#[test]
fn programs_within_the_pod_let_kernel_hits_through() -> Result<()> {
    let link = Link::new()?;
    let (host, pod) = (link.server.clone(), link.client.clone());
    let site = warm(link)?;
    for (end, hook) in [(&pod, Ingress), (&host, Egress)] {
        let _policy = plugin(&[
            ("note_ports", &pod, Egress, Last),
            ("drop_unasked", end, hook, Last),
        ])?;
        expect_way(&site, Way::KernelHit)?;
    }
    Ok(())
}

#[test]
fn replies_from_xdp_meet_no_tc_program() -> Result<()> {
    for mode in ["native", "generic"] {
        let link = Link::new()?;
        let _policy = policy_on(&link.server, Last)?;
        let site = Site::on(link, answering, |launch, link| with_xdp(launch, link, mode))?;
        site.ask(&Query::a("a.test"))?;
        expect_way(&site, Way::KernelHit)?;
    }
    Ok(())
}

#[test]
fn without_a_peer_the_daemon_answers_and_says_why_until_the_programs_go() -> Result<()> {
    let site = warm(bridged()?)?;
    let policy = policy_on(&site.link.server, Last)?;
    wait_until("a warning", || {
        Ok(site
            .warnings()?
            .contains("br0: the daemon answers every query, because other tc programs"))
    })?;
    expect_way(&site, Way::DaemonHit)?;
    assert_eq!(site.daemon.metrics()?.passed("tc_programs"), 4);
    drop(policy);
    wait_until("the warning to end", || Ok(site.warnings()?.is_empty()))?;
    expect_way(&site, Way::KernelHit)
}

#[test]
fn filters_of_the_older_ingress_qdisc_are_not_taken_for_egress_filters() -> Result<()> {
    let link = bridged()?;
    link.server.netns.exec("tc", "qdisc add dev br0 ingress")?;
    link.server.netns.exec(
        "tc",
        "filter add dev br0 parent ffff: u32 match u32 0 0 classid 1:1",
    )?;
    expect_way(&warm(link)?, Way::KernelHit)
}

#[test]
fn on_loopback_the_daemon_answers_for_programs_on_the_ingress_hook_alone() -> Result<()> {
    for mode in ["tc", "generic"] {
        let netns = Netns::new()?;
        let mut link = Link::between(&netns, &netns, 0)?;
        link.server.interface = "lo".to_owned();
        let lo = &link.server;
        let _policy = plugin(&[
            ("note_ports", lo, Ingress, Last),
            ("drop_unasked", lo, Ingress, ClassicFilter),
        ])?;
        let site = Site::on(link, answering, |launch, link| {
            with_xdp(on_sockets(launch, link), link, mode)
        })?;
        site.ask(&Query::a("a.test"))?;
        expect_way(&site, Way::DaemonHit)?;
    }
    Ok(())
}

#[test]
fn the_daemon_answers_for_programs_on_a_peer_in_the_same_namespace() -> Result<()> {
    let netns = Netns::new()?;
    let link = Link::between(&netns, &netns, 0)?;
    let _policy = plugin(&[
        ("note_ports", &link.server, Ingress, Last),
        ("drop_unasked", &link.client, Ingress, Last),
    ])?;
    let site = warm(link)?;
    wait_until("a warning", || {
        Ok(site.warnings()?.contains("server0: the daemon answers"))
    })
}

#[test]
fn a_program_that_translates_queries_before_ours_gets_to_translate_the_replies() -> Result<()> {
    let site = warm(Link::new()?)?;
    let host = &site.link.server;
    let _service = plugin(&[
        ("translate", host, Ingress, First),
        ("translate_back", host, Egress, Last),
    ])?;
    let client = || Client::udp(&site.link.client.netns, (host.v4, SERVICE_PORT).into());
    assert_eq!(
        site.trace(&client()?, &Query::a("a.test"))?.0,
        Way::KernelHit
    );

    let _policy = policy_on(host, ClassicFilter)?;
    wait_until("a warning", || {
        Ok(site.warnings()?.contains("server0: the daemon answers"))
    })?;
    assert_eq!(
        site.trace(&client()?, &Query::a("a.test"))?.0,
        Way::DaemonHit
    );
    Ok(())
}
