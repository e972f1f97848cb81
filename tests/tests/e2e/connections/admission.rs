//! How many may connect.

use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use lab::{Client, Family, Query, ResponseCode};
use serde_json::json;

use super::{
    expect_closed, expect_end, expect_logged, expect_open, expect_service, gauge, site_with,
};
use crate::operator::Operator;
use crate::site::{Site, answering, on_sockets};

#[test]
fn one_client_too_many_is_closed_but_the_operator_gets_in() -> Result<()> {
    let site = site_with(&[("clients.max", "2"), ("clients.timeout", "0s")])?;
    let (silent, polite) = (site.stream()?, site.tcp(Family::V4)?);
    expect_end(site.stream()?)?;
    expect_closed(&site, "max", 1)?;
    expect_logged(&site, "clients.max is reached")?;
    polite.ask(&Query::a("a.test"))?;
    site.daemon
        .expect_warning("connections", "all 2 places of clients.max")?;
    drop(silent);
    expect_open(&site, 1)?;
    site.daemon.expect_no_warning("connections")?;
    expect_service(&site)
}

#[test]
fn one_address_cannot_take_more_than_its_share() -> Result<()> {
    let site = site_with(&[("clients.max-per-address", "2"), ("clients.timeout", "0s")])?;
    let silent = [site.stream()?, site.stream()?];
    expect_end(site.stream()?)?;
    expect_closed(&site, "max_per_address", 1)?;
    expect_service(&site)?;
    drop(silent);
    expect_open(&site, 0)?;
    site.tcp(Family::V4)?.ask(&Query::a("a.test")).map(drop)
}

#[test]
fn a_whole_ipv6_subnet_can_count_as_one_client() -> Result<()> {
    let site = site_with(&[("clients.max-per-address", "2"), ("clients.timeout", "0s")])?;
    let connect = |host: u16| {
        let (end, source) = (&site.link.client, [0xfd53, 0, 0, 0, host, 0, 0, 1].into());
        end.add_address(source)?;
        let client = Client::tcp_from(&end.netns, source, site.link.server.dns(Family::V6))?;
        client.ask(&Query::a("a.test")).map(|_| client)
    };
    let _open = [connect(1)?, connect(2)?, connect(3)?];
    site.cli("config set clients.ipv6-prefix=64")?;
    assert!(connect(4).is_err());
    expect_closed(&site, "max_per_address", 1)?;
    expect_open(&site, 3)
}

#[test]
fn senders_outside_the_access_list_keep_no_client_out() -> Result<()> {
    let site = site_with(&[
        ("access.allow", "fd53::/64"),
        ("clients.max", "2"),
        ("clients.timeout", "0s"),
    ])?;
    let first = site.tcp(Family::V4)?;
    let _silent = (1..30).map(|_| site.stream()).collect::<Result<Vec<_>>>()?;
    expect_closed(&site, "outsiders", 30 - 16)?;
    let allowed = [site.tcp(Family::V6)?, site.tcp(Family::V6)?];
    for client in &allowed {
        assert_eq!(client.ask(&Query::a("a.test"))?.ttls().len(), 1);
    }
    assert_eq!(
        first.ask(&Query::a("a.test"))?.code(),
        ResponseCode::Refused
    );

    // Those who lose their access lose their places too.
    site.link.client.add_address([10, 53, 0, 3].into())?;
    site.cli("config set access.allow=10.53.0.3")?;
    expect_closed(&site, "outsiders", 30 - 16 + 2)?;
    let (netns, server) = (&site.link.client.netns, site.link.server.dns(Family::V4));
    let client = Client::tcp_from(netns, [10, 53, 0, 3].into(), server)?;
    assert_eq!(client.ask(&Query::a("a.test"))?.ttls().len(), 1);
    Ok(())
}

#[test]
fn one_control_connection_too_many_is_told_why() -> Result<()> {
    let site = site_with(&[("clients.max-control", "1"), ("clients.timeout", "0s")])?;
    let mut first = Operator::connect(&site)?;
    assert_eq!(
        Operator::connect(&site)?.line()?["error"]["code"],
        "too_many_connections"
    );
    let refused = site.daemon.cli("status")?;
    assert!(
        refused.stderr.contains("clients.max-control"),
        "{refused:?}"
    );
    expect_closed(&site, "max_control", 2)?;
    first.call(&json!({"command": "status"}))?;
    expect_service(&site)
}

#[test]
fn a_low_open_file_limit_is_raised_and_then_lowers_the_most_clients() -> Result<()> {
    let site = Site::new(answering, |launch, link| {
        on_sockets(launch, link)
            .set("clients.timeout", "0s")
            .through("prlimit --nofile=64:240")
    })?;
    let max = gauge(&site, "xdpdns_tcp_connections_max")?;
    assert!((65..240 - 32).contains(&max), "{max}");
    expect_logged(
        &site,
        &format!("from 10000 to {max}: the open-file limit is 240"),
    )?;
    expect_logged(&site, "ulimit -n")?;
    let _silent = (0..max)
        .map(|_| site.stream())
        .collect::<Result<Vec<_>>>()?;
    expect_end(site.stream()?)?;
    expect_open(&site, max)?;
    assert_eq!(site.ask(&Query::a("new.test"))?.ttls().len(), 1);
    assert!(
        site.cli("config get clients.max")?
            .contains(&max.to_string())
    );
    Ok(())
}

/// In hundredths of a second.
fn processor_time(pid: u32) -> Result<u64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    stat.split(' ')
        .skip(13)
        .take(2)
        .map(|ticks| Ok(ticks.parse::<u64>()?))
        .sum()
}

#[test]
fn running_out_of_descriptors_neither_spins_nor_ends_the_daemon() -> Result<()> {
    let site = site_with(&[("clients.timeout", "0s")])?;
    let (early, query) = (site.tcp(Family::V4)?, Query::a("cached.test"));
    early.ask(&query)?;
    let pid = site.daemon.process.id();
    let limit = fs::read_dir(format!("/proc/{pid}/fd"))?.count() + 5;
    site.link
        .server
        .netns
        .exec("prlimit", &format!("--pid {pid} --nofile={limit}"))?;
    let silent = (0..20).map(|_| site.stream()).collect::<Result<Vec<_>>>()?;
    expect_logged(&site, "cannot accept a DNS connection")?;

    let (late, before) = (site.tcp(Family::V4)?, processor_time(pid)?);
    thread::sleep(Duration::from_secs(1));
    assert!(processor_time(pid)? - before < 25, "the daemon spins");
    early.ask(&query)?;
    drop(silent);
    assert_eq!(late.ask(&query)?.ttls().len(), 1);
    Ok(())
}
