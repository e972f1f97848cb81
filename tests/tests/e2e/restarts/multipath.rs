//! Instances that share an address, behind the kernel's own multipath route.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Client, Daemon, Launch, Link, Netns, Query, Signal};

use super::{expect_readiness, stop, under_load};
use crate::site::{Site, answering, native};

const SERVICE: Ipv4Addr = Ipv4Addr::new(10, 53, 9, 9);
const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 53, 8, 8);

fn shape(launch: Launch, link: &Link) -> Launch {
    // The test ends the drain with a second signal.
    native(launch, link)
        .listen(SERVICE)
        .set("process.drain-time", "1m")
}

fn instance(router: &Netns, subnet: u8) -> Result<Site> {
    let link = Link::between(&Netns::new()?, router, subnet)?;
    link.server
        .netns
        .ip(&format!("address add {SERVICE}/32 dev lo"))?;
    link.server
        .netns
        .ip(&format!("route add default via {}", link.client.v4))?;
    Site::on(link, answering, shape)
}

fn announce(router: &Netns, sites: &[&Site]) -> Result<()> {
    let hops = Vec::from_iter(
        sites
            .iter()
            .map(|site| format!("nexthop via {}", site.link.server.v4)),
    );
    router
        .ip(&format!("route replace {SERVICE}/32 {}", hops.join(" ")))
        .map(drop)
}

#[test]
fn one_of_two_is_drained_withdrawn_and_restarted_without_loss() -> Result<()> {
    let router = Netns::new()?;
    router.sysctl("net.ipv4.fib_multipath_hash_policy", "1")?;
    router.ip(&format!("address add {SOURCE}/32 dev lo"))?;
    let (mut first, second) = (instance(&router, 0)?, instance(&router, 1)?);
    announce(&router, &[&first, &second])?;
    // Hits and misses in turn, each from a new port.
    let ask = |number: usize| {
        let client = Client::udp_from(&router, SOURCE.into(), SocketAddr::from((SERVICE, 53)))?;
        let reply = client.ask(&Query::a(&format!("{}.test", number * (number % 2))))?;
        assert_eq!(reply.message.answers.len(), 1);
        Ok(())
    };
    under_load(ask, |more| {
        let expect_traffic = |site: &Site| {
            let before = site.daemon.metrics()?;
            more()?;
            let after = site.daemon.metrics()?;
            for (path, outcome) in [("xdp", "hit"), ("daemon", "miss")] {
                assert!(
                    after.queries(path, outcome) > before.queries(path, outcome),
                    "{outcome}"
                );
            }
            anyhow::Ok(())
        };
        expect_traffic(&second)?;
        first.daemon.process.signal(Signal::SIGTERM)?;
        expect_readiness(&first.daemon, 503)?;
        expect_traffic(&first)?;
        announce(&router, &[&second])?;
        more()?;
        stop(&mut first.daemon, Signal::SIGTERM)?;
        let launch = Daemon::launch(&first.link.server.netns, first.upstream.address());
        first.daemon = shape(launch, &first.link).start()?;
        announce(&router, &[&first, &second])?;
        expect_traffic(&first)
    })
    .map(drop)
}

#[test]
fn a_drain_ends_by_itself() -> Result<()> {
    let mut site = Site::new(answering, |launch, link| {
        native(launch, link).set("process.drain-time", "1s")
    })?;
    let began = Instant::now();
    stop(&mut site.daemon, Signal::SIGTERM)?;
    assert!(began.elapsed() >= Duration::from_secs(1));
    Ok(())
}
