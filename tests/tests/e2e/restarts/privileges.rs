//! Running as somebody other than root.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown, symlink};

use anyhow::Result;
use lab::{Client, Daemon, Family, Mount, Query, Signal};
use tempfile::TempDir;

use super::{NOBODY, PIN_DIR, Service, keeping};
use crate::site::{Site, Way, answering};

const CAPABILITIES: &str = "-all,+bpf,+perfmon,+net_admin,+net_bind_service";
/// The same, by their numbers in `<linux/capability.h>`.
const CAPABILITY_BITS: u64 = 1 << 39 | 1 << 38 | 1 << 12 | 1 << 10;

/// A change of user clears the parent-death signal, so it is set again.
fn as_nobody(capabilities: &str) -> String {
    format!(
        "setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups --pdeathsig keep \
         --inh-caps {capabilities} --ambient-caps {capabilities}"
    )
}

fn home() -> Result<TempDir> {
    let folder = TempDir::new()?;
    chown(&folder, Some(NOBODY), Some(NOBODY))?;
    Ok(folder)
}

/// Of every thread.
fn expect_nobody(daemon: &Daemon, capabilities: u64) -> Result<()> {
    let ids = format!("\t{NOBODY}").repeat(4);
    for thread in fs::read_dir(format!("/proc/{}/task", daemon.process.id()))? {
        let Ok(status) = fs::read_to_string(thread?.path().join("status")) else {
            continue;
        };
        for line in [
            format!("Uid:{ids}"),
            format!("Gid:{ids}"),
            format!("CapPrm:\t{capabilities:016x}"),
            format!("CapEff:\t{capabilities:016x}"),
        ] {
            assert!(status.contains(&line), "{line} in {status}");
        }
    }
    Ok(())
}

fn expect_lossless_restart(service: &mut Service) -> Result<()> {
    service
        .site
        .expect_kernel_service(&service.site.udp(Family::V4)?, "a.test")?;
    service.stop(Signal::SIGKILL)?;
    service.start()?;
    expect_nobody(&service.site.daemon, CAPABILITY_BITS)?;
    assert_eq!(service.site.way(&Query::a("a.test"))?, Way::KernelHit);
    service.site.cli("detach")?;
    assert!(!service.is_attached()? && !service.has_pins());
    Ok(())
}

#[test]
fn four_capabilities_are_enough_for_an_ordinary_user() -> Result<()> {
    let (home, pins) = (home()?, Mount::bpf()?);
    chown(pins.outside(""), Some(NOBODY), Some(NOBODY))?;
    let mut service = Service::new(pins, answering, |launch, link, pins| {
        keeping(launch, link, pins)
            .through(&format!("{} {}", pins.wrapper(), as_nobody(CAPABILITIES)))
            .control(home.path().join("control.sock"))
    })?;
    expect_lossless_restart(&mut service)
}

#[test]
fn an_ordinary_user_needs_none_on_a_high_port() -> Result<()> {
    let home = home()?;
    let site = Site::new(answering, |launch, _| {
        launch
            .through(&as_nobody("-all"))
            .control(home.path().join("control.sock"))
            .listen("10.53.0.1:5353")
    })?;
    expect_nobody(&site.daemon, 0)?;
    let client = Client::udp(&site.link.client.netns, "10.53.0.1:5353".parse()?)?;
    assert_eq!(client.ask(&Query::a("a.test"))?.message.answers.len(), 1);
    Ok(())
}

#[test]
fn root_becomes_the_configured_user_and_takes_over_roots_pins() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    service.launch = service.launch.set("process.user", "nobody");
    expect_lossless_restart(&mut service)?;
    let said = service
        .launch
        .set("process.user", "no-such-user")
        .failure()?;
    assert!(said.contains("there is no user no-such-user"), "{said}");
    Ok(())
}

#[test]
fn the_user_is_given_nothing_but_the_daemons_own_pins() -> Result<()> {
    let (pins, elsewhere) = (Mount::bpf()?, TempDir::new()?);
    let (beside, behind) = (
        pins.outside(PIN_DIR).join("other"),
        elsewhere.path().join("index"),
    );
    fs::create_dir_all(&beside)?;
    fs::write(&behind, "")?;
    symlink(&elsewhere, pins.outside(PIN_DIR).join("next-table"))?;
    let link = lab::Link::new()?;
    let launch = Daemon::launch(&link.server.netns, "127.0.0.1:5300").through(&pins.wrapper());
    let said = keeping(launch, &link, &pins)
        .set("process.user", "nobody")
        .failure()?;
    assert!(said.contains("xdp.pin-dir"), "{said}");
    for file in [beside, behind] {
        assert_eq!(fs::metadata(&file)?.uid(), 0, "{}", file.display());
    }
    Ok(())
}

#[test]
fn a_parent_death_signal_survives_the_change_of_user() -> Result<()> {
    let script = tempfile::NamedTempFile::new()?;
    fs::write(&script, "setpriv --pdeathsig KILL \"$@\" & wait")?;
    let mut site = Site::new(answering, |launch, link| {
        crate::site::native(launch, link)
            .through(&format!("sh {}", script.path().display()))
            .set("process.user", "nobody")
    })?;
    site.daemon.process.signal(Signal::SIGKILL)?;
    lab::wait_until("the daemon to follow its parent", || {
        Ok(!site.link.server.netns.has_xdp("server0")?)
    })
}
