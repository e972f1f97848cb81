//! A pinned program that moves between the XDP and tc hooks.

use anyhow::{Result, ensure};
use lab::{Family, Mount, Query, Signal};

use super::{Service, attachment::detach, keeping, under_load};
use crate::site::answering;

fn pinned_in(mode: &str) -> Result<Service> {
    let service = Service::new(Mount::bpf()?, answering, |launch, link, pins| {
        keeping(launch, link, pins).set("xdp.mode", mode)
    })?;
    service.site.ask(&Query::a("a.test"))?;
    Ok(service)
}

#[test]
fn no_hit_is_lost_from_one_hook_to_the_next() -> Result<()> {
    let mut service = pinned_in("generic")?;
    let client = service.site.udp(Family::V4)?;
    // One ID throughout: generic XDP leaves one checksum in 65,536 to the daemon.
    let query = Query::a("a.test");
    let ask = |_| {
        ensure!(client.ask(&query)?.message.answers.len() == 1);
        Ok(())
    };
    let asked = under_load(ask, |more| {
        for (wanted, got) in [
            ("auto", "tc"),
            ("auto", "tc"),
            ("generic", "generic"),
            ("tc", "tc"),
        ] {
            service.stop(Signal::SIGKILL)?;
            more()?;
            service.start_with(|launch| launch.set("xdp.mode", wanted))?;
            more()?;
            let Service { site, .. } = &service;
            assert_eq!(site.daemon.json("status")?["interfaces"][0]["mode"], got);
            assert_eq!(
                site.link.server.netns.tc_programs("server0")?,
                usize::from(got == "tc")
            );
            assert_eq!(service.is_attached()?, got != "tc");
        }
        Ok(())
    })?;
    assert_eq!(service.site.upstream.seen().len(), 1);
    // The counters are pinned too, so this is the sum over all daemons.
    let in_kernel = service.site.daemon.metrics()?.queries("xdp", "hit");
    assert!(in_kernel as usize + 5 >= asked, "{in_kernel} of {asked}");
    Ok(())
}

#[test]
fn detach_takes_a_pinned_program_off_tc_with_or_without_a_daemon() -> Result<()> {
    for is_running in [true, false] {
        let mut service = pinned_in("tc")?;
        if !is_running {
            service.stop(Signal::SIGKILL)?;
        }
        let server = &service.site.link.server.netns;
        assert_eq!(server.tc_programs("server0")?, 1);
        assert_eq!(detach(&service)?, "detached from server0\n");
        assert!(server.tc_programs("server0")? == 0 && !service.has_pins());
    }
    Ok(())
}

#[test]
fn the_last_daemons_program_is_not_taken_for_a_foreign_one() -> Result<()> {
    let mut service = Service::new(Mount::bpf()?, answering, |launch, link, pins| {
        keeping(launch, link, pins)
            .interface("lo")
            .set("xdp.mode", "tc")
    })?;
    service.stop(Signal::SIGKILL)?;
    service.start()?;
    service.expect_log("ready; forwarding")?;
    let log = service.site.daemon.process.log();
    assert!(!log.contains("other tc programs"), "{log}");
    Ok(())
}
