//! As many zones as the manual allows, under limits on open files.

use anyhow::Result;
use lab::{Answer, Daemon, Launch, Query, Record, RecordType, Request, ResponseCode, wait_until};

use super::origin::Origin;
use super::{Bed, wait_for_log};
use crate::site::{answering, holding};

const ZONES: usize = 1024;

fn with_zones(launch: Launch, limit: u32, servers: impl Fn(usize) -> String) -> Launch {
    let zone = |number| {
        format!(
            "[[zone]]\nname = 'z{number}.test'\nservers = [{}]\n",
            servers(number)
        )
    };
    launch
        .config(&String::from_iter((0..ZONES).map(zone)))
        .through(&format!("prlimit --nofile={limit}"))
}

fn most_clients(daemon: &Daemon) -> Result<u64> {
    Ok(daemon.metrics()?.sum("xdpdns_tcp_connections_max", &[]))
}

/// Asks for a name in each zone, 32 at once.
fn expect_every_zone(bed: &Bed) -> Result<()> {
    let client = bed.client()?;
    for batch in Vec::from_iter(0..ZONES).chunks(32) {
        for number in batch {
            client.send(&Query::a(&format!("www.z{number}.test")))?;
        }
        for number in batch {
            assert_eq!(
                client.receive()?.code(),
                ResponseCode::NoError,
                "near zone {number}"
            );
        }
    }
    Ok(())
}

#[test]
fn every_zone_is_answered_over_each_transport_with_fewer_descriptors_than_zones() -> Result<()> {
    let origin = Origin::new(answering, "")?;
    for server in [
        "127.0.0.1:5300",
        "tcp://127.0.0.1:5300",
        "tls://127.0.0.1",
        "https://127.0.0.1",
        "http://127.0.0.1",
    ] {
        let launch = origin.launch(&["127.0.0.1:5300"]);
        let daemon = with_zones(launch, 1024, |_| format!("'{server}'")).start()?;
        expect_every_zone(&origin.bed)?;
        assert!(most_clients(&daemon)? > 400, "{server}");
        wait_for_log(&daemon, "1025 upstreams share 512 descriptors")?;
        daemon.cli("status")?.success()?;
    }
    Ok(())
}

#[test]
fn the_names_of_every_zones_upstreams_are_looked_up_at_the_start() -> Result<()> {
    let bed = Bed::new()?;
    let _upstream = bed.upstream(5301, answering)?;
    let _bootstrap = bed.upstream(5300, |request: &Request| {
        let is_v4 = request.query.kind == RecordType::A;
        request.reply(&Answer::new(
            is_v4.then(|| Record::address(300, [127, 0, 0, 1])),
        ));
    })?;
    let launch = (bed.patient(&["127.0.0.1:5301"])).set("upstream.bootstrap", "127.0.0.1:5300");
    let _daemon = with_zones(launch, 1024, |number| format!("'ns{number}.test:5301'")).start()?;
    expect_every_zone(&bed)
}

#[test]
fn many_servers_in_each_zone_leave_the_clients_their_descriptors() -> Result<()> {
    let bed = Bed::new()?;
    let _upstream = bed.upstream(5301, answering)?;
    let servers = String::from_iter((5301..5317).map(|port| format!("'tcp://127.0.0.1:{port}',")));
    let daemon = with_zones(bed.patient(&["127.0.0.1:5301"]), 20_000, |_| {
        servers.clone()
    })
    .start()?;
    expect_every_zone(&bed)?;
    assert_eq!(
        daemon.json("config get clients.max")?["clients.max"],
        10_000
    );
    Ok(())
}

#[test]
fn queries_that_hold_every_descriptor_are_reported_and_leave_the_daemon_its_own() -> Result<()> {
    let bed = Bed::new()?;
    let upstream = bed.upstream(5301, holding)?;
    let launch = bed.patient(&["127.0.0.1:5301"]);
    let daemon = with_zones(launch, 200, |_| "'tcp://127.0.0.1:5301'".into()).start()?;
    let client = bed.client()?;
    for number in 0..120 {
        client.send(&Query::a(&format!("held.z{number}.test")))?;
    }
    wait_for_log(&daemon, "all descriptors for upstreams are in use")?;
    for command in ["status", "upstreams"] {
        let shown = daemon.cli(command)?.success()?;
        assert!(shown.contains("all descriptors"), "{command}");
    }
    wait_until("the descriptors to come free", || {
        upstream.seen().iter().for_each(answering);
        Ok(bed.ask("www.z500.test")?.code() == ResponseCode::NoError)
    })
}
