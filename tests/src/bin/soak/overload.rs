//! The last phase: random names, as fast as the sender goes.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lab::{Client, Family, Link, Load, Pace, Query, RecordType, ResponseCode, wait_until};

use crate::audit::within_capacity;
use crate::{judge::Judge, service::Service, zone};

/// A hundred times what the cache holds, so a name is gone before it comes round again.
const NAMES: u64 = 100_000;
/// The thousand fetches that may wait, at 16 KiB each.
const MOST_GROWTH_KIB: u64 = 16 * 1000;
/// Far more hits than any name of the flood gets.
const EARLIER_DEMAND: usize = 200;
const PROBE_GAP: Duration = Duration::from_millis(5);
/// Probes between two looks at the daemon.
const PROBES: usize = 50;

fn flooding(name: &str) -> Query {
    Query::new(name, RecordType::AAAA)
}

pub fn run(link: &Link, service: &mut Service, length: Duration, seed: u64) -> Result<()> {
    service.set_fault_percent(0);
    let server = link.server.dns(Family::V4);
    let name = |number| format!("{:016x}.flood.test", zone::hash((seed, number)));
    let queries: Vec<_> = (0..NAMES).map(|number| flooding(&name(number))).collect();
    let load = Load::from_many_ports(&link.client, server, &queries)?;
    let client = Client::udp(&link.client.netns, server)?;
    let (judge, lasting) = (Judge::default(), flooding(zone::LASTING));
    let hits = || anyhow::Ok(service.daemon.metrics()?.queries("xdp", "hit"));
    // A name asked once is worth no more than one of the flood's, and may be evicted for it. The
    // daemon learns of hits over TCP at once.
    let connection = Client::tcp(&link.client.netns, server)?;
    for _ in 0..EARLIER_DEMAND {
        judge.check(&lasting, zone::now(), &connection.ask(&lasting)?)?;
    }
    let earlier_hits = hits()?;
    wait_until("a kernel hit", || {
        judge.check(&lasting, zone::now(), &client.ask(&lasting)?)?;
        Ok(hits()? > earlier_hits)
    })?;

    let (before, first_hits) = (service.footprint()?.kibibytes, hits()?);
    let mut peak = before;
    let run = thread::scope(|scope| {
        let flood = scope.spawn(|| load.run(Pace::Flood, length));
        while !flood.is_finished() {
            let seen = (hits()?, judge.tally().answers);
            for _ in 0..PROBES {
                let asked = zone::now();
                client.send(&lasting)?;
                if let Some(reply) = client.receive_within(PROBE_GAP)? {
                    judge.check(&lasting, asked, &reply)?;
                    thread::sleep(PROBE_GAP);
                }
            }
            ensure!(
                hits()? > seen.0 && judge.tally().answers > seen.1,
                "kernel hits stopped"
            );
            service
                .cli("status")
                .context("the control socket does not answer")?;
            within_capacity(&service.daemon.metrics()?)?;
            peak = peak.max(service.footprint()?.kibibytes);
        }
        flood.join().expect("the sender does not panic")
    })?;
    for reply in run
        .samples
        .iter()
        .filter(|r| r.code() != ResponseCode::ServFail)
    {
        let name = reply
            .message
            .queries
            .first()
            .context("no question")?
            .name
            .to_ascii();
        zone::Issue::of(&flooding(name.trim_end_matches('.')).id(reply.id()), reply)?;
    }
    println!(
        "Flood at the sender's limit: {:.0} queries a second, {:.0} times what got an answer; \
         {} kernel hits meanwhile; from {before} to at most {peak} KiB",
        run.sent_per_second(),
        run.sent as f64 / run.answered as f64,
        hits()? - first_hits,
    );
    ensure!(peak <= before + MOST_GROWTH_KIB, "memory passed its bounds");
    let client = Client::udp(&link.client.netns, server)?;
    let fresh = flooding("after.test");
    wait_until("a miss to be answered after the flood", || {
        // The daemon's socket may still be full, and then the query is lost.
        client.send(&fresh)?;
        let reply = client.receive_within(Duration::from_millis(200))?;
        Ok(reply.is_some_and(|reply| zone::Issue::of(&fresh, &reply).is_ok()))
    })?;
    service.ensure_sound()
}
