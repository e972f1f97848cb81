//! Running as somebody other than root.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

use anyhow::Result;
use lab::{Certificate, Client, Daemon, Family, Mount, Query, Signal};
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

#[test]
fn roots_own_files_are_read_and_rewritten_after_the_change_of_user() -> Result<()> {
    let (authority, keys) = (Certificate::authority()?, TempDir::new()?);
    let [certificate, key] = ["certificate.pem", "key.pem"].map(|name| keys.path().join(name));
    let install = |identity: Certificate| {
        fs::copy(identity.file(), &certificate)?;
        fs::copy(identity.key_file(), &key)
    };
    install(authority.issue(&["old.test"])?)?;
    fs::set_permissions(&keys, fs::Permissions::from_mode(0o700))?;
    let site = Site::new(answering, |launch, _| {
        (launch.listen("10.53.0.1").config("# root's\n"))
            .set("process.user", "nobody")
            .set("tls.listen", "10.53.0.1")
            .set("tls.certificate", certificate.display())
            .set("tls.key", key.display())
    })?;
    expect_nobody(&site.daemon, 1 << 10)?;
    let ask_as = |name: &str| {
        let ca = authority.file();
        let arguments = format!(
            "@10.53.0.1 +tls-ca={} +tls-hostname={name} a.test",
            ca.display()
        );
        site.link.client.netns.exec("kdig", &arguments)
    };
    ask_as("old.test")?;

    let config = site.daemon.config_file();
    fs::set_permissions(&config, fs::Permissions::from_mode(0o600))?;
    install(authority.issue(&["renewed.test"])?)?;
    site.cli("reload")?;
    ask_as("renewed.test")?;

    site.cli("config set cache.max-ttl=2h")?;
    site.cli("config rewrite")?;
    let written = fs::metadata(&config)?;
    assert_eq!(
        (written.uid(), written.gid(), written.mode() & 0o777),
        (0, 0, 0o600)
    );
    assert!(fs::read_to_string(&config)?.contains("max-ttl"));

    // Root gives out only the files that were named at start, and of those only keys.
    let other = authority.issue(&["other.test"])?;
    fs::set_permissions(other.key_file(), fs::Permissions::from_mode(0o600))?;
    let said = site.daemon.cli(&format!(
        "config set tls.key={}",
        other.key_file().display()
    ))?;
    assert!(said.stderr.contains("permission denied"), "{said:?}");
    fs::write(&key, "a secret of another kind")?;
    assert!(
        site.daemon
            .cli("reload")?
            .stderr
            .contains("no certificate, unencrypted private key")
    );
    fs::rename(&config, keys.path().join("elsewhere"))?;
    symlink(keys.path().join("elsewhere"), &config)?;
    assert!(
        site.daemon
            .cli("reload")?
            .stderr
            .contains("another file than at start")
    );
    Ok(())
}

#[test]
fn a_reload_after_a_detach_attaches_and_pins_again() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    for user in ["root", "nobody"] {
        service.stop(Signal::SIGTERM)?;
        service.launch = service.launch.set("process.user", user);
        service.start()?;
        service.site.cli("detach")?;
        assert!(service.site.cli("status")?.contains("server0, detached"));
        assert!(!service.is_attached()? && !service.has_pins());
        service.site.cli("reload")?;
        let site = &service.site;
        site.expect_kernel_service(&site.udp(Family::V4)?, &format!("{user}.test"))?;
    }
    service.stop(Signal::SIGKILL)?;
    service.site.ask(&Query::a("nobody.test"))?;
    service.start()?;
    assert_eq!(service.site.way(&Query::a("nobody.test"))?, Way::KernelHit);
    Ok(())
}

#[test]
fn a_daemon_whose_program_is_refused_takes_the_answers_and_removes_the_last_program() -> Result<()>
{
    let mut service = Service::pinned(answering)?;
    service.site.ask(&Query::a("a.test"))?;
    service.stop(Signal::SIGKILL)?;
    let wrapper = format!(
        "{} {}",
        service.mount.wrapper(),
        crate::boot::WITHOUT_PERFMON
    );
    service.launch = service.launch.set("xdp.mode", "auto").through(&wrapper);
    service.start()?;
    assert!(!service.is_attached()? && !service.has_pins());
    assert_eq!(service.site.way(&Query::a("a.test"))?, Way::DaemonHit);
    Ok(())
}
