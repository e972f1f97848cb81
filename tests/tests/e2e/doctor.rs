//! `xdpdns doctor`, the daemon's warnings, and the route check.

use std::net::{IpAddr, UdpSocket};

use anyhow::Result;
use lab::{Client, Family, Link, Netns, Output, Program, Query, binary, wait_until};
use serde_json::Value;

use crate::site::{Site, Way, answering, native, with_xdp};

const FORWARDING: [&str; 2] = ["net.ipv4.conf.lo.forwarding", "net.ipv6.conf.lo.forwarding"];

struct Report(Vec<Value>);

impl Report {
    fn of(link: &Link, flags: &str, code: i32) -> Result<Self> {
        Self::through("", link, flags, code)
    }

    fn through(wrapper: &str, link: &Link, flags: &str, code: i32) -> Result<Self> {
        let mut command = link.server.netns.command("env");
        command.args(wrapper.split_whitespace()).arg(binary()?);
        command.args(["doctor", "--json", "--interface", "server0"]);
        let output = Output::of(command.args(flags.split_whitespace()))?;
        assert_eq!(output.status.code(), Some(code), "{output:?}");
        let mut report: Value = serde_json::from_str(&output.stdout)?;
        assert_eq!(report["ok"], code == 0);
        Ok(Self(serde_json::from_value(report["findings"].take())?))
    }

    #[track_caller]
    fn expect(&self, severity: &str, check: &str, text: &str) -> &Self {
        let is_it = |found: &Value| {
            found["severity"] == severity
                && found["check"] == check
                && found.to_string().contains(text)
        };
        assert!(
            self.0.iter().any(is_it),
            "no {severity} {check} {text}: {:#?}",
            self.0
        );
        self
    }
}

#[test]
fn a_fit_host_passes_and_is_left_as_it_was() -> Result<()> {
    let link = Link::new()?;
    Report::of(&link, "", 0)?
        .expect("ok", "program", "accepts")
        .expect("ok", "driver", "tc mode")
        .expect("ok", "offloads", "LRO")
        .expect("ok", "port", "10.53.0.1:53");
    let text = Output::of(link.server.netns.command(binary()?).arg("doctor"))?.success()?;
    assert!(text.contains("server0: tc mode"), "{text}");
    assert!(!link.server.netns.has_xdp("server0")?);
    Ok(())
}

#[test]
fn each_obstacle_is_named() -> Result<()> {
    let link = Link::new()?;
    let _held = link
        .server
        .netns
        .run(|| Ok(UdpSocket::bind("0.0.0.0:53")?))?;
    let _foreign = Program::Pass.attach(&link.server)?;
    let flags = "--interface absent --interface lo --set xdp.mode=native \
                 --set xdp.keep-attached=true --set xdp.pin-dir=/proc/pins";
    Report::of(&link, flags, 1)?
        .expect("failure", "port", &format!("(pid {})", std::process::id()))
        .expect("failure", "other-program", "ip link set dev server0")
        .expect("warning", "interface", "absent")
        .expect("failure", "driver", "no native XDP")
        .expect("failure", "bpf-fs", "mount -t bpf");
    Report::through("setpriv --bounding-set=-all --inh-caps=-all", &link, "", 1)?.expect(
        "failure",
        "privileges",
        "CAP_BPF",
    );
    Ok(())
}

#[test]
fn a_running_daemon_is_no_obstacle() -> Result<()> {
    let site = Site::new(answering, native)?;
    Report::of(&site.link, "", 0)?
        .expect("note", "other-program", "xdpdns is attached")
        .expect("note", "port", "running xdpdns");
    assert!(!site.daemon.process.log().contains("is lost"));
    site.expect_kernel_service(&site.udp(Family::V4)?, "still.test")
}

#[test]
fn a_peer_that_would_lose_native_hits_is_reported_and_auto_avoids_it() -> Result<()> {
    let link = Link::new()?;
    link.client.offload("gro off")?;
    Report::of(&link, "--set xdp.mode=native", 1)?.expect("failure", "veth-peer", "gro on");
    let site = Site::on(link, answering, |launch, link| {
        with_xdp(launch, link, "auto")
    })?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "auto.test")?;
    assert!(!site.daemon.process.log().contains("is lost"));

    let link = Link::new()?;
    link.client.offload("gro off")?;
    let site = Site::on(link, answering, native)?;
    let warnings = || {
        site.daemon
            .process
            .log()
            .matches("every XDP reply is lost")
            .count()
    };
    assert_eq!(warnings(), 1);
    site.link.server.netns.ip("link del server0")?;
    wait_until("the loss to be seen", || {
        Ok(site.daemon.process.log().contains("is gone"))
    })?;
    site.link
        .server
        .netns
        .ip("link add server0 type veth peer name near0")?;
    wait_until("a second warning", || Ok(warnings() == 2))
}

#[test]
fn signs_of_asymmetric_routing_suggest_the_route_check() -> Result<()> {
    let link = Link::new()?;
    let server = &link.server.netns;
    let second = Link::between(server, &Netns::new()?, 1)?;
    server.sysctl("net.ipv4.conf.all.rp_filter", "0")?;
    server.sysctl("net.ipv4.conf.server0.rp_filter", "1")?;
    for (metric, side) in [(1, &link), (2, &second)] {
        for gateway in Family::BOTH.map(|family| side.client.address(family)) {
            server.ip(&format!("route add default via {gateway} metric {metric}"))?;
        }
    }
    Report::of(&link, "", 0)?
        .expect("note", "routes", "rp_filter")
        .expect(
            "warning",
            "routes",
            "IPv4 has default routes by server0, server1;",
        )
        .expect(
            "warning",
            "routes",
            "IPv6 has default routes by server0, server1;",
        );
    Ok(())
}

fn checking_routes(link: Link) -> Result<Site> {
    Site::on(link, answering, |launch, link| {
        native(launch, link).set("xdp.route-check", true)
    })
}

#[test]
fn the_route_check_says_that_it_needs_forwarding_on_loopback() -> Result<()> {
    let link = Link::new()?;
    FORWARDING
        .iter()
        .try_for_each(|key| link.server.netns.sysctl(key, "0"))?;
    let report = Report::of(&link, "--set xdp.route-check=true", 0)?;
    let site = checking_routes(link)?;
    let query = Query::a("up.test");
    assert_eq!(site.way(&query)?, Way::Miss);
    for (family, key) in Family::BOTH.into_iter().zip(FORWARDING) {
        let command = format!("sysctl -w {key}=1");
        report.expect("warning", "route-check", &command);
        assert!(site.daemon.process.log().contains(&command));
        assert_eq!(site.trace(&site.udp(family)?, &query)?.0, Way::DaemonHit);
        site.link.server.netns.sysctl(key, "1")?;
        assert_eq!(site.trace(&site.udp(family)?, &query)?.0, Way::KernelHit);
    }
    Ok(())
}

#[test]
fn the_route_check_passes_up_clients_that_are_routed_another_way() -> Result<()> {
    let link = Link::new()?;
    let (server, client) = (link.server.netns.clone(), link.client.netns.clone());
    let back = Link::between(&server, &client, 1)?;
    FORWARDING
        .iter()
        .try_for_each(|key| server.sysctl(key, "1"))?;
    for (netns, name) in [
        (&server, "all"),
        (&server, "server0"),
        (&client, "all"),
        (&client, "client1"),
    ] {
        netns.sysctl(&format!("net.ipv4.conf.{name}.rp_filter"), "0")?;
    }
    let site = checking_routes(link.clone())?;
    assert!(!site.daemon.process.log().contains("forwarding=1"));
    for (family, far) in [(Family::V4, "10.53.9.9"), (Family::V6, "fd53:9::9")] {
        let far: IpAddr = far.parse()?;
        link.client.add_address(far)?;
        let route_by = |side: &Link| {
            server.ip(&format!(
                "route replace {far} via {}",
                side.client.address(family)
            ))
        };
        let asker = Client::udp_from(&client, far, link.server.dns(family))?;
        let name = format!("{family:?}.test");
        route_by(&link)?;
        site.expect_kernel_service(&asker, &name)?;

        let passed = site.daemon.metrics()?.passed("route");
        route_by(&back)?;
        assert_eq!(site.trace(&asker, &Query::a(&name))?.0, Way::DaemonHit);
        assert_eq!(site.daemon.metrics()?.passed("route"), passed + 1);
        assert_eq!(
            site.trace(&site.udp(family)?, &Query::a(&name))?.0,
            Way::KernelHit
        );
    }
    Ok(())
}
