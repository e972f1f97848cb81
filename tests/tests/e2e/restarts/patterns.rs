//! Interfaces that match a pattern, as they come and go.

use std::fs;

use anyhow::Result;
use lab::{Client, Daemon, Family, Link, Mount, Netns, Query, Signal, wait_until};

use super::{PIN_DIR, Service};
use crate::site::{Way, answering};

fn matching(pattern: &str) -> Result<Service> {
    Service::new(Mount::bpf()?, answering, |launch, _, pins| {
        (launch.interface(pattern).set("xdp.cache-size", "1MiB"))
            .set("xdp.keep-attached", true)
            .set("xdp.pin-dir", pins.inside(PIN_DIR))
    })
}

fn attached(daemon: &Daemon) -> Result<Vec<String>> {
    let status = daemon.json("status")?;
    let all = status["interfaces"].as_array().into_iter().flatten();
    Ok(all
        .filter_map(|one| Some(one["name"].as_str()?.to_owned()))
        .collect())
}

fn pinned_links(service: &Service) -> Result<usize> {
    let pins = fs::read_dir(service.mount.outside(PIN_DIR))?.flatten();
    Ok(pins
        .filter(|pin| pin.file_name().to_string_lossy().starts_with("link-"))
        .count())
}

fn open_links(daemon: &Daemon) -> Result<usize> {
    let all = fs::read_dir(format!("/proc/{}/fd", daemon.process.id()))?.flatten();
    let targets = all.filter_map(|fd| fs::read_link(fd.path()).ok());
    Ok(targets
        .filter(|target| target.to_string_lossy().contains("link"))
        .count())
}

#[test]
fn a_pattern_without_a_match_is_ready_and_serves_each_interface_that_comes() -> Result<()> {
    let mut service = matching("server?")?;
    let (site, netns) = (&service.site, service.site.link.server.netns.clone());
    netns.ip("link delete server0")?;
    wait_until("it to be forgotten", || {
        Ok(attached(&site.daemon)?.is_empty())
    })?;
    assert_eq!(site.daemon.get("/ready")?.0, 200);
    service.stop(Signal::SIGTERM)?;
    service.start()?;
    let site = &service.site;
    assert!(site.cli("status")?.contains("server?, none attached now"));

    let (new, _unmatched) = (
        Link::between(&netns, &Netns::new()?, 1)?,
        Link::between(&netns, &Netns::new()?, 10)?,
    );
    wait_until("its addresses", || {
        Ok(site.daemon.json("status")?["listen"]
            .as_array()
            .map(Vec::len)
            == Some(2))
    })?;
    assert_eq!(attached(&site.daemon)?, ["server1"]);
    for family in Family::BOTH {
        let client = Client::udp(&new.client.netns, new.server.dns(family))?;
        site.expect_kernel_service(&client, &format!("{family:?}.test"))?;
    }
    assert!(site.cli("status")?.contains("server?, 1 in tc mode"));
    Ok(())
}

#[test]
fn a_renamed_interface_follows_its_name_and_detach_holds_for_new_ones() -> Result<()> {
    let service = matching("server*")?;
    let (site, netns) = (&service.site, &service.site.link.server.netns);
    site.ask(&Query::a("a.test"))?;
    netns.ip("link add serverA type veth peer name peerA")?;
    for (from, to, programs) in [
        ("serverA", "serverB", 1),
        ("serverB", "other", 0),
        ("other", "serverC", 1),
    ] {
        netns.ip(&format!("link set {from} name {to}"))?;
        wait_until("the new name to count", || {
            let names = attached(&site.daemon)?;
            Ok(names.len() == 1 + programs && !names.iter().any(|name| name == from))
        })?;
        assert_eq!(
            (netns.tc_programs(to)?, pinned_links(&service)?),
            (programs, 1 + programs)
        );
    }

    site.cli("detach")?;
    netns.ip("link add serverD type veth peer name peerD")?;
    wait_until("it to be seen", || {
        Ok(site.cli("status")?.contains("serverD, detached"))
    })?;
    assert_eq!(netns.tc_programs("serverD")?, 0);
    site.cli("reload")?;
    assert_eq!(attached(&site.daemon)?.len(), 3);
    assert_eq!(site.way(&Query::a("a.test"))?, Way::KernelHit);
    Ok(())
}

#[test]
fn a_thousand_come_and_go_and_leave_nothing_behind() -> Result<()> {
    const STEP: usize = 250;
    // Deleting a group holds a lock that all namespaces share, for some 12 ms an interface.
    const GROUP: usize = 25;
    let mut service = matching("server*")?;
    let netns = service.site.link.server.netns.clone();
    service.site.ask(&Query::a("a.test"))?;
    let batch = tempfile::NamedTempFile::new()?;
    for first in (0..1000).step_by(STEP) {
        let line = |n| {
            format!(
                "link add server-{n} group {} type veth peer name pod-{n}\n",
                1 + n / GROUP
            )
        };
        fs::write(&batch, String::from_iter((first..first + STEP).map(line)))?;
        netns.ip(&format!("-batch {}", batch.path().display()))?;
        wait_until("their pins", || {
            Ok(pinned_links(&service)? == 1 + first + STEP)
        })?;
    }
    let last = Link::between(&netns, &Netns::new()?, 1)?;
    wait_until("the last one", || {
        Ok(service.site.cli("status")?.contains("10.53.1.1:53"))
    })?;
    service.stop(Signal::SIGKILL)?;
    let client = Client::udp(&last.client.netns, last.server.dns(Family::V4))?;
    assert_eq!(client.ask(&Query::a("a.test"))?.message.answers.len(), 1);

    service.start()?;
    let daemon = &service.site.daemon;
    assert_eq!((attached(daemon)?.len(), open_links(daemon)?), (1002, 1002));
    assert!(!daemon.process.log().contains("no room"));
    (1..=1000 / GROUP)
        .try_for_each(|group| netns.ip(&format!("link delete group {group}")).map(drop))?;
    wait_until("them to be forgotten", || Ok(attached(daemon)?.len() == 2))?;
    assert_eq!((pinned_links(&service)?, open_links(daemon)?), (2, 2));
    Ok(())
}
