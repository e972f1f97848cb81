//! What `cargo xtask package` ships.

mod installation;
mod monitoring;
mod unit;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use lab::{
    Daemon, Family, Launch, Link, Netns, Output, PATIENCE, Query, Signal, Upstream, wait_until,
};
use xdpdns::config::SETTINGS;

use self::installation::Installation;
pub use self::installation::make_packages;
use crate::site::{Site, Way, answering, native};

pub const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging");

pub fn printed(command: &mut Command) -> Result<String> {
    Output::of(command)?.success()
}

/// One test, because making the package takes seconds.
#[test]
fn the_package_installs_serves_under_its_unit_and_is_purged() -> Result<()> {
    let installed = Installation::new()?;
    has_its_files(&installed)?;
    lintian_finds_no_error(&installed)?;
    the_unit_verifies(&installed)?;
    serves_under_the_unit(&installed)?;
    installed.dpkg("--purge", "xdpdns")?;
    for path in ["usr/bin/xdpdns", "etc/xdpdns", "var/lib/xdpdns"] {
        assert!(!installed.path(path).exists(), "{path} is left");
    }
    Ok(())
}

fn has_its_files(installed: &Installation) -> Result<()> {
    let in_tarball = printed(Command::new("tar").arg("-tf").arg(&installed.tarball))?;
    assert!(!in_tarball.contains("DEBIAN"));
    for file in [
        "usr/bin/xdpdns",
        "usr/share/bash-completion/completions/xdpdns",
        "usr/share/doc/xdpdns/LICENSE-MIT",
        "usr/share/doc/xdpdns/docs/getting-started.md",
        "usr/share/man/man1/xdpdns-cache-flush.1.gz",
        "usr/share/xdpdns/alerts.yml",
        "usr/share/xdpdns/dashboard.json",
    ] {
        assert!(installed.path(file).is_file(), "{file}");
        assert!(
            in_tarball.lines().any(|line| line.ends_with(file)),
            "{file}"
        );
    }
    assert!(!installed.path("etc/systemd").exists(), "it was enabled");

    let page = installed.path("usr/share/man/man5/xdpdns.toml.5.gz");
    let page = printed(Command::new("man").env("LC_ALL", "C").arg("-l").arg(page))?;
    for setting in SETTINGS {
        assert!(page.contains(setting.key), "{} in {page}", setting.key);
    }
    Ok(())
}

fn lintian_finds_no_error(installed: &Installation) -> Result<()> {
    let mut lintian = Command::new("lintian");
    printed(
        lintian
            .args(["--allow-root", "--fail-on", "error"])
            .arg(&installed.deb),
    )?;
    let copyright = fs::read_to_string(installed.path("usr/share/doc/xdpdns/copyright"))?;
    for linked in ["  ring v", "  aya-ebpf v", "  tokio v"] {
        assert!(copyright.contains(linked), "{linked} in {copyright}");
    }
    Ok(())
}

fn the_unit_verifies(installed: &Installation) -> Result<()> {
    let mut verify = Command::new("systemd-analyze");
    verify.args(["verify", "--man=no", "--recursive-errors=no", "--root"]);
    let output = Output::of(verify.arg(installed.path("")).arg("xdpdns.service"))?;
    // An unknown key is only a warning.
    assert_eq!(output.stderr, "");
    output.success().map(drop)
}

fn serves_under_the_unit(installed: &Installation) -> Result<()> {
    let systemd = Notifications::bind(&installed.path("run/notify"))?;
    let mounts = installed.mount()?;
    let service = |launch: Launch, link: &Link| {
        native(installed.as_service(&mounts, launch), link).set("xdp.keep-attached", true)
    };
    let mut site = Site::new(answering, service)?;
    systemd.expect("READY=1")?;
    systemd.expect("WATCHDOG=1")?;
    systemd.expect("WATCHDOG=1")?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "packaged.test")?;
    site.tcp(Family::V6)?.ask(&Query::a("stream.test"))?;
    let status = fs::read_to_string(format!("/proc/{}/status", site.daemon.process.id()))?;
    assert!(!status.contains("Uid:\t0\t"), "{status}");

    site.cli("config set cache.max-ttl=2h")?;
    site.cli("config rewrite")?;
    let config = installed.path("etc/xdpdns/xdpdns.toml");
    assert!(fs::read_to_string(&config)?.contains("max-ttl = \"2h\""));
    assert_eq!(fs::metadata(&config)?.uid(), 0);
    site.cli("reload")?;
    site.daemon.process.signal(Signal::SIGHUP)?;
    systemd.expect("RELOADING=1")?;
    systemd.expect("READY=1")?;
    stop(&mut site.daemon, &systemd)?;
    assert!(installed.path("var/lib/xdpdns/cache").is_file());

    // The second start meets pins that belong to the user.
    let query = Query::a("packaged.test");
    assert_eq!(site.ask(&query)?.message.answers.len(), 1);
    let launch = Daemon::launch(&site.link.server.netns, site.upstream.address());
    site.daemon = service(launch, &site.link).start()?;
    assert_eq!(site.way(&query)?, Way::KernelHit);
    stop(&mut site.daemon, &systemd)?;
    unit::assert_allows(&fs::read_to_string(installed.path("trace"))?)
}

fn stop(daemon: &mut Daemon, systemd: &Notifications) -> Result<()> {
    daemon.process.signal(Signal::SIGTERM)?;
    systemd.expect("STOPPING=1")?;
    assert!(daemon.process.wait()?.success());
    Ok(())
}

#[test]
fn check_accepts_the_packaged_configuration() -> Result<()> {
    let netns = Netns::new()?;
    let upstream = Upstream::start(&netns, answering)?;
    let mut check = netns.command(lab::binary()?);
    check.args(["check", "--config", &format!("{PACKAGING}/xdpdns.toml")]);
    let said = printed(check.arg(format!("--upstream={}", upstream.address())))?;
    assert_eq!(said, "the configuration is valid\n");
    Ok(())
}

/// Stands in for systemd's end of `NOTIFY_SOCKET`. It is always read, since a full socket would
/// block the daemon.
struct Notifications(std::sync::mpsc::Receiver<String>);

impl Notifications {
    fn bind(path: &Path) -> Result<Self> {
        let socket = UnixDatagram::bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o777))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let (heard, states) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            let mut message = [0; 256];
            while let Ok(length) = socket.recv(&mut message) {
                drop(heard.send(String::from_utf8_lossy(&message[..length]).into_owned()));
            }
        });
        Ok(Self(states))
    }

    /// Skips whatever comes before `state`.
    fn expect(&self, state: &str) -> Result<()> {
        let has_state = |message: String| message.lines().any(|line| line == state);
        wait_until(state, || Ok(self.0.try_iter().any(has_state)))
    }
}
