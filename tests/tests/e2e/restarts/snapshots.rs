//! The cache in a file.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use lab::{Answer, Family, Mount, Query, Request, Signal, wait_until};

use super::Service;
use crate::site::{Way, answering, native};

const FILE: &str = "cache";
const DISK_BYTES: usize = 64 << 10;

/// Has answers for "a.test" and "b.test".
fn warm_service() -> Result<Service> {
    let service = Service::new(
        Mount::tmpfs(DISK_BYTES)?,
        answering,
        |launch, link, disk| native(launch, link).set("cache.snapshot", disk.inside(FILE)),
    )?;
    assert_eq!(ways(&service)?, [Way::Miss; 2]);
    Ok(service)
}

fn ways(service: &Service) -> Result<[Way; 2]> {
    let way = |name| service.site.way(&Query::a(name));
    Ok([way("a.test")?, way("b.test")?])
}

fn expect_saved(service: &Service, names: [bool; 2]) -> Result<()> {
    wait_until("a snapshot", || {
        let bytes = fs::read(service.mount.outside(FILE)).unwrap_or_default();
        let has = |name: &[u8; 7]| bytes.windows(7).any(|window| window == name);
        Ok([b"\x01a\x04test", b"\x01b\x04test"].map(has) == names)
    })
}

fn files(service: &Service) -> Result<usize> {
    Ok(fs::read_dir(service.mount.outside(""))?.count())
}

#[test]
fn it_is_saved_at_exit_and_aged_on_load() -> Result<()> {
    let mut service = warm_service()?;
    service.stop(Signal::SIGTERM)?;
    assert_eq!(
        fs::metadata(service.mount.outside(FILE))?.mode() & 0o777,
        0o600
    );
    std::thread::sleep(std::time::Duration::from_secs(2));
    service.start()?;
    assert_eq!(ways(&service)?, [Way::KernelHit; 2]);
    let ttl = service.site.ask(&Query::a("a.test"))?.ttls()[0];
    assert!((200..=298).contains(&ttl), "{ttl}");
    Ok(())
}

#[test]
fn a_name_that_has_moved_to_another_zone_is_not_loaded() -> Result<()> {
    let mut service = warm_service()?;
    service.stop(Signal::SIGTERM)?;
    service.start_with(|launch| {
        launch.config("[[zone]]\nname = 'b.test'\nservers = ['127.0.0.1:5300']")
    })?;
    assert_eq!(ways(&service)?, [Way::KernelHit, Way::Miss]);
    Ok(())
}

#[test]
fn an_upstreams_extended_error_reaches_clients_on_each_path_and_after_a_restart() -> Result<()> {
    const FILTERED: u16 = 17;
    let filtering =
        |request: &Request| request.reply(&Answer::a(300).option(15, &FILTERED.to_be_bytes()));
    let mut service = Service::new(
        Mount::tmpfs(DISK_BYTES)?,
        filtering,
        |launch, link, disk| native(launch, link).set("cache.snapshot", disk.inside(FILE)),
    )?;
    for first in [Way::Miss, Way::KernelHit] {
        let site = &service.site;
        for (client, expected) in [
            (site.udp(Family::V4)?, first),
            (site.udp(Family::V6)?, Way::KernelHit),
            (site.tcp(Family::V4)?, Way::DaemonHit),
        ] {
            let (way, reply) = site.trace(&client, &Query::a("ads.test").edns(1232))?;
            assert_eq!((way, reply.extended_error()), (expected, Some(FILTERED)));
        }
        service.stop(Signal::SIGTERM)?;
        service.start()?;
    }
    Ok(())
}

#[test]
fn it_is_saved_now_and_then_and_after_a_flush() -> Result<()> {
    let mut service = warm_service()?;
    service.site.cli("config set cache.snapshot-interval=1s")?;
    expect_saved(&service, [true, true])?;
    service.stop(Signal::SIGKILL)?;
    service.start()?;
    assert_eq!(ways(&service)?, [Way::KernelHit; 2]);

    service.site.cli("cache flush a.test")?;
    expect_saved(&service, [false, true])?;
    service.stop(Signal::SIGKILL)?;
    service.start()?;
    assert_eq!(ways(&service)?, [Way::Miss, Way::KernelHit]);
    Ok(())
}

#[test]
fn a_damaged_one_gives_a_warning_and_a_cold_start() -> Result<()> {
    let mut service = warm_service()?;
    service.stop(Signal::SIGTERM)?;
    let mut bytes = fs::read(service.mount.outside(FILE))?;
    // In the last answer's address.
    let place = bytes.len() - 6;
    bytes[place] ^= 1;
    fs::write(service.mount.outside(FILE), &bytes)?;
    service.start()?;
    service.expect_log("damaged")?;
    assert_eq!(ways(&service)?, [Way::Miss; 2]);
    assert_eq!(fs::read(service.mount.outside("cache.unusable"))?, bytes);
    Ok(())
}

#[test]
fn a_full_disk_harms_neither_the_old_one_nor_the_service() -> Result<()> {
    let mut service = warm_service()?;
    service.stop(Signal::SIGTERM)?;
    let old = fs::read(service.mount.outside(FILE))?;
    assert!(fs::write(service.mount.outside("filler"), vec![1; DISK_BYTES]).is_err());
    service.start_with(|launch| launch.set("cache.snapshot-interval", "1s"))?;
    service.expect_log("No space left")?;
    service
        .site
        .daemon
        .expect_warning("snapshot", "No space left")?;
    assert_eq!(ways(&service)?, [Way::KernelHit; 2]);
    assert_eq!(service.site.way(&Query::a("c.test"))?, Way::Miss);
    service.stop(Signal::SIGTERM)?;
    assert_eq!(
        (fs::read(service.mount.outside(FILE))?, files(&service)?),
        (old, 2)
    );
    Ok(())
}

#[test]
fn a_flush_on_a_full_disk_is_not_undone_by_a_restart() -> Result<()> {
    let mut service = warm_service()?;
    service.stop(Signal::SIGTERM)?;
    service.start()?;
    assert!(fs::write(service.mount.outside("filler"), vec![1; DISK_BYTES]).is_err());
    // The new snapshot fits in place of the old one.
    service.site.cli("cache flush a.test")?;
    service.stop(Signal::SIGKILL)?;
    service.start()?;
    assert_eq!(ways(&service)?, [Way::Miss, Way::KernelHit]);

    // This one does not.
    for n in 0..200 {
        service.site.ask(&Query::a(&format!("n{n}.test")))?;
    }
    let failed = service.site.daemon.cli("cache flush b.test")?;
    assert_eq!(failed.status.code(), Some(1));
    for words in ["flushed 1 entries from memory", "No space left", "emptied"] {
        assert!(failed.stderr.contains(words), "{failed:?}");
    }
    service.stop(Signal::SIGKILL)?;
    service.start()?;
    assert_eq!((ways(&service)?, files(&service)?), ([Way::Miss; 2], 2));
    Ok(())
}

#[test]
fn what_a_kill_while_saving_left_is_removed() -> Result<()> {
    let mut service = warm_service()?;
    fs::write(
        service.mount.outside(".cache.xdpdns-AbC123"),
        vec![1; DISK_BYTES],
    )?;
    service.stop(Signal::SIGTERM)?;
    expect_saved(&service, [true, true])?;
    assert_eq!(files(&service)?, 1);
    Ok(())
}
