//! Hosts files as other programs write them, and zones beside local names.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Query, RecordType, Upstream, wait_until};

use super::{Files, question, summary};
use crate::site::{Site, answering};

const TWO_FILES: &str = "local.hosts-files = ['DIR/leases', 'DIR/hosts']";
/// What the upstream gives every name.
const FORWARDED: &str = "NoError 192.0.2.1";

fn answer(site: &Site, name: &str) -> Result<String> {
    Ok(summary(&site.ask(&question(name))?))
}

fn await_answer(site: &Site, name: &str, expected: &str) -> Result<()> {
    wait_until(&format!("{expected} for {name}"), || {
        Ok(answer(site, name)? == expected)
    })
}

fn expect_check_to_warn(site: &Site, words: &str) -> Result<()> {
    let file = site.daemon.config_file();
    let checked = (site.daemon).cli(&format!(
        "check --upstream 127.0.0.1:5300 --config {}",
        file.display()
    ))?;
    assert!(
        checked.status.success() && checked.stderr.contains(words),
        "{checked:?}"
    );
    Ok(())
}

#[test]
fn a_large_file_is_served() -> Result<()> {
    let lines = (0..45_000).map(|n| format!("10.1.{}.{} host-number-{n}.lan\n", n / 256, n % 256));
    let files = Files::new(&[("hosts", &String::from_iter(lines))])?;
    let site = files.site("local.hosts-files = ['DIR/hosts']")?;
    assert_eq!(
        answer(&site, "host-number-44999.lan")?,
        "NoError 10.1.175.199"
    );
    Ok(())
}

#[test]
fn a_file_that_is_missing_stops_neither_the_start_nor_the_other_files() -> Result<()> {
    let files = Files::new(&[("hosts", "192.0.2.10 nas.lan\n")])?;
    let site = files.site(TWO_FILES)?;
    site.daemon
        .expect_warning("hosts", "leases is missing, and counts as empty")?;
    expect_check_to_warn(&site, "leases is missing")?;

    files.write("hosts", "192.0.2.11 nas.lan\n")?;
    await_answer(&site, "nas.lan", "NoError 192.0.2.11")?;
    files.write("leases", "192.0.2.20 phone.lan\n")?;
    await_answer(&site, "phone.lan", "NoError 192.0.2.20")?;
    site.daemon.expect_no_warning("hosts")
}

#[test]
fn a_file_that_cannot_be_read_keeps_its_names_and_freezes_no_other() -> Result<()> {
    let files = Files::new(&[("leases", "192.0.2.20 phone.lan\n"), ("hosts", "")])?;
    let site = files.site(TWO_FILES)?;
    files.replace_by_pipe("leases")?;
    site.daemon
        .expect_warning("hosts", "leases keeps its old names")?;
    files.write("hosts", "192.0.2.11 nas.lan\n")?;
    await_answer(&site, "nas.lan", "NoError 192.0.2.11")?;
    assert_eq!(answer(&site, "phone.lan")?, "NoError 192.0.2.20");
    Ok(())
}

#[test]
fn a_name_stays_for_ten_seconds_after_its_file_is_cut_or_deleted() -> Result<()> {
    let files = Files::new(&[
        ("leases", "192.0.2.20 phone.lan\n192.0.2.21 tv.lan\n"),
        ("hosts", "192.0.2.10 nas.lan\n"),
    ])?;
    let site = files.site(TWO_FILES)?;
    let changed = Instant::now();
    fs::write(files.path("leases"), "192.0.2.22 phone.lan\n192.0.")?;
    fs::remove_file(files.path("hosts"))?;
    site.cli("reload")?;
    assert_eq!(answer(&site, "phone.lan")?, "NoError 192.0.2.22");
    for name in ["tv.lan", "nas.lan"] {
        await_answer(&site, name, FORWARDED)?;
        assert!(changed.elapsed() >= Duration::from_secs(10), "{name}");
    }
    Ok(())
}

#[test]
fn debians_loopback_address_for_this_machine_is_given_to_nobody() -> Result<()> {
    let files = Files::new(&[(
        "hosts",
        "127.0.0.1 localhost\n127.0.1.1 myhost.lan myhost\n192.0.2.5 myhost\n",
    )])?;
    let site = files.site("local.hosts-files = ['DIR/hosts']")?;
    assert_eq!(answer(&site, "myhost")?, "NoError 192.0.2.5");
    assert_eq!(answer(&site, "myhost.lan")?, FORWARDED);
    Ok(())
}

fn zone(name: &str) -> String {
    format!("\n[[zone]]\nname = '{name}'\nservers = ['127.0.0.1:5301']")
}

/// The servers of each [`zone`].
fn zone_upstream(site: &Site) -> Result<Upstream> {
    Upstream::start_at(
        &site.link.server.netns,
        "127.0.0.1:5301".parse()?,
        answering,
    )
}

#[test]
fn the_more_specific_of_a_zone_and_a_wildcard_wins() -> Result<()> {
    let records = "local.records = ['*.lan A 192.0.2.50', '*.dev.k8s.lan A 192.0.2.51', 'one.k8s.lan A 192.0.2.52']
        filter.block = ['ads.k8s.lan', 'ads.lan']";
    let site = Files::new(&[])?.site(&[records, &zone("k8s.lan"), &zone("lan")].concat())?;
    let upstream = zone_upstream(&site)?;
    for (name, expected) in [
        ("other.lan", "NoError 192.0.2.50"),
        ("ads.lan", "NoError 192.0.2.50"),
        ("k8s.lan", FORWARDED),
        ("a.b.k8s.lan", FORWARDED),
        ("a.dev.k8s.lan", "NoError 192.0.2.51"),
        ("one.k8s.lan", "NoError 192.0.2.52"),
    ] {
        assert_eq!(answer(&site, name)?, expected, "{name}");
        assert_eq!(
            upstream.seen_for(name).is_empty(),
            expected != FORWARDED,
            "{name}"
        );
    }
    let (_, way) = site.counted(
        &site.udp(lab::Family::V4)?,
        &Query::new("k8s.lan", RecordType::DS),
    )?;
    assert_eq!(way, "daemon local");
    assert!(site.blocks("ads.k8s.lan")?);
    assert_eq!(site.way_of("new.ads.k8s.lan")?, "xdp blocked");
    Ok(())
}

#[test]
fn a_prefix_means_its_reverse_zones_and_a_name_that_cannot_work_is_warned_of() -> Result<()> {
    let config = [
        "local.private-reverse = 'nxdomain'",
        &zone("100.64.0.0/10"),
        &zone("~corp.test"),
    ]
    .concat();
    let site = Files::new(&[])?.site(&config)?;
    let upstream = zone_upstream(&site)?;
    for (name, is_in_prefix) in [
        ("1.0.64.100.in-addr.arpa", true),
        ("9.9.127.100.in-addr.arpa", true),
        ("9.9.128.100.in-addr.arpa", false),
    ] {
        site.ask(&Query::new(name, RecordType::PTR))?;
        assert_eq!(upstream.seen_for(name).is_empty(), !is_in_prefix, "{name}");
    }
    assert!(site.cli("config get zone")?.contains("100.64.0.0/10"));

    let advice = r#"the zone "~corp.test" does nothing; write "corp.test""#;
    site.daemon.expect_warning("settings", advice)?;
    expect_check_to_warn(&site, advice)?;
    site.cli("config set zone=[]")?;
    site.daemon.expect_no_warning("settings")
}
