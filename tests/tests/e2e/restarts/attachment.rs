//! What stays attached, what removes it, and who may not touch it.

use std::fs;

use anyhow::Result;
use lab::{Family, Link, Mount, Netns, Query, Signal, binary, wait_until};
use tempfile::NamedTempFile;

use super::{PIN_DIR, Service, keeping};
use crate::site::{Way, answering, native, on_sockets};

/// Runs `xdpdns detach` where it sees the pins.
pub(super) fn detach(service: &Service) -> Result<String> {
    let config = NamedTempFile::new()?;
    fs::write(
        &config,
        format!("xdp.pin-dir = {:?}", service.mount.inside(PIN_DIR)),
    )?;
    let arguments = format!(
        "{} {} detach --control {} --config {}",
        service.mount.wrapper(),
        binary()?.display(),
        service.site.daemon.control_socket().display(),
        config.path().display()
    );
    service.site.link.server.netns.exec("env", &arguments)
}

#[test]
fn detach_removes_everything_with_or_without_a_daemon() -> Result<()> {
    for is_running in [true, false] {
        let mut service = Service::pinned(answering)?;
        service.site.ask(&Query::a("a.test"))?;
        if !is_running {
            service.stop(Signal::SIGKILL)?;
        }
        assert!(service.is_attached()? && service.has_pins());
        assert_eq!(detach(&service)?, "detached from server0\n");
        assert!(!service.is_attached()? && !service.has_pins());
        assert_eq!(detach(&service)?, "nothing was attached\n");
        if is_running {
            assert_eq!(service.site.way(&Query::a("a.test"))?, Way::DaemonHit);
        }
    }
    Ok(())
}

#[test]
fn without_the_setting_no_exit_leaves_anything_even_after_a_takeover() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    service.site.ask(&Query::a("a.test"))?;
    service.stop(Signal::SIGTERM)?;
    for (signal, way) in [
        (Signal::SIGKILL, Way::KernelHit),
        (Signal::SIGTERM, Way::Miss),
        (Signal::SIGINT, Way::Miss),
    ] {
        service.start_with(|launch| launch.set("xdp.keep-attached", false))?;
        assert_eq!(service.site.way(&Query::a("a.test"))?, way);
        service.stop(signal)?;
        wait_until("the program to go", || Ok(!service.is_attached()?))?;
        assert!(!service.has_pins());
    }
    Ok(())
}

#[test]
fn a_start_that_fails_leaves_the_pinned_program_answering() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    service.site.ask(&Query::a("a.test"))?;
    service.stop(Signal::SIGKILL)?;
    let _busy = service
        .site
        .link
        .server
        .netns
        .run(|| Ok(std::net::TcpListener::bind("10.53.0.1:53")?))?;
    assert!(service.launch.clone().failure()?.contains("in use"));
    assert_eq!(
        service.site.ask(&Query::a("a.test"))?.message.answers.len(),
        1
    );
    Ok(())
}

#[test]
fn a_second_daemon_is_refused_and_harms_nothing() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    let (site, pins) = (&service.site, &service.mount);
    let other = Link::between(&site.link.server.netns, &Netns::new()?, 1)?;
    let bare = lab::Daemon::launch(&site.link.server.netns, site.upstream.address())
        .through(&pins.wrapper())
        .set("xdp.pin-dir", pins.inside(PIN_DIR))
        .listen("127.0.0.1:5353");
    let twin = keeping(bare.clone(), &site.link, pins);
    for (second, cause) in [
        (
            twin.set("xdp.pin-dir", pins.inside("other")),
            "already attached",
        ),
        (native(bare.clone(), &site.link), "already attached"),
        (
            keeping(bare.clone(), &other, pins),
            "another xdpdns is using",
        ),
        (
            bare.control(site.daemon.control_socket()),
            "another daemon is listening",
        ),
    ] {
        let said = second.failure()?;
        assert!(said.contains(cause), "{said}");
    }
    site.cli("status")?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "a.test")?;
    service.stop(Signal::SIGKILL)?;
    assert_eq!(
        service.site.ask(&Query::a("a.test"))?.message.answers.len(),
        1
    );
    Ok(())
}

#[test]
fn detach_through_a_daemon_on_sockets_alone_removes_what_an_earlier_one_left() -> Result<()> {
    let mut service = Service::new(Mount::bpf()?, answering, keeping)?;
    service.stop(Signal::SIGTERM)?;
    let (site, pins) = (&mut service.site, &service.mount);
    let launch = lab::Daemon::launch(&site.link.server.netns, site.upstream.address());
    site.daemon = on_sockets(launch, &site.link)
        .through(&pins.wrapper())
        .set("xdp.pin-dir", pins.inside(PIN_DIR))
        .start()?;
    assert_eq!(detach(&service)?, "detached from server0\n");
    assert!(!service.is_attached()? && !service.has_pins());
    Ok(())
}

#[test]
fn auto_does_not_keep_a_native_link_whose_replies_vanish() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    service.site.ask(&Query::a("a.test"))?;
    service.stop(Signal::SIGTERM)?;
    service.site.link.client.offload("gro off")?;
    service.start_with(|launch| launch.set("xdp.mode", "auto"))?;
    assert!(service.site.cli("status")?.contains("tc mode"));
    assert_eq!(service.site.way(&Query::a("a.test"))?, Way::KernelHit);
    Ok(())
}
