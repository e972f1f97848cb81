//! Rate limits for each client. Each test sets a burst of [`BURST`] and one query a second.

use std::net::IpAddr;
use std::thread;
use std::time::Instant;

use anyhow::Result;
use lab::{Answer, Client, Family, Query, Record, Request, flag, wait_until};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::Path;
use crate::site::{Site, answering};

on_both_paths!(
    past_its_burst_a_client_gets_tc_for_every_other_query_and_can_use_tcp,
    a_client_over_its_miss_limit_keeps_its_hits,
    new_local_names_are_misses_and_repeated_ones_are_not,
    a_prefix_shares_one_account_and_the_exempt_have_none,
    a_dry_run_only_counts,
    the_limit_holds_across_cpus,
);

const BURST: u64 = 10;
const VOLLEY: u64 = 40;
const WARM: &str = "warm.test";

/// `settings` holds further `KEY=VALUE` words, each key without `rate-limit.LIMIT-`.
fn limited(path: Path, limit: &str, settings: &str) -> Result<Site> {
    let settings = format!("burst={BURST} {settings}");
    let settings = settings.split_whitespace();
    let all = settings.fold(format!("rate-limit.{limit}=1"), |all, setting| {
        format!("{all} rate-limit.{limit}-{setting}")
    });
    let site = path.site(answering, &all)?;
    site.tcp(Family::V4)?.ask(&Query::a(WARM))?;
    Ok(site)
}

fn client_at(site: &Site, address: &str) -> Result<Client> {
    let address: IpAddr = address.parse()?;
    site.link.client.add_address(address)?;
    // An IPv6 address can be sent from a moment before it can be received on.
    wait_until("the address to be local", || {
        let route = site.link.client.netns.ip(&format!("route get {address}"))?;
        Ok(route.starts_with("local"))
    })?;
    let family = Family::BOTH[usize::from(address.is_ipv6())];
    let server = site.link.server.dns(family);
    Client::udp_from(&site.link.client.netns, address, server)
}

/// Sends [`VOLLEY`] queries, and gives the numbers that were answered and that got TC.
fn volley(site: &Site, client: &Client, name: impl Fn(u64) -> String) -> Result<(u64, u64)> {
    const REPLIES: &str = "xdpdns_responses_total";
    let before = site.daemon.metrics()?;
    for n in 0..VOLLEY {
        client.send(&Query::a(&name(n)))?;
    }
    site.await_figure("xdpdns_queries_total", before.all_queries() + VOLLEY)?;
    let (mut answered, mut truncated) = (0, 0);
    for _ in before.sum(REPLIES, &[])..site.figure(REPLIES)? {
        let reply = client.receive()?;
        assert_eq!(reply.has(flag::TC), reply.message.answers.is_empty());
        truncated += u64::from(reply.has(flag::TC));
        answered += u64::from(!reply.has(flag::TC));
    }
    Ok((answered, truncated))
}

fn warm(_: u64) -> String {
    WARM.to_owned()
}

/// One burst, and what has been earned since `start`.
#[track_caller]
fn assert_one_allowance(served: u64, start: Instant) {
    let allowance = BURST..=BURST + start.elapsed().as_secs() + 1;
    assert!(allowance.contains(&served), "{served}, not {allowance:?}");
}

fn past_its_burst_a_client_gets_tc_for_every_other_query_and_can_use_tcp(path: Path) -> Result<()> {
    let site = limited(path, "queries", "")?;
    let (client, start) = (site.udp(Family::V4)?, Instant::now());
    let (answered, truncated) = volley(&site, &client, warm)?;
    assert_one_allowance(answered, start);
    let over = VOLLEY - answered;
    assert_eq!(truncated, over / 2);
    site.daemon
        .expect_queries(path.label(), "rate_limited", over)?;
    assert!(!site.tcp(Family::V4)?.ask(&Query::a(WARM))?.has(flag::TC));

    site.await_log("limiting 10.53.0.2/32, which is over rate-limit.queries")?;
    let lines = site.daemon.process.log().matches("limiting").count();
    assert!(lines as u64 <= 1 + start.elapsed().as_secs() / 10);
    Ok(())
}

fn a_client_over_its_miss_limit_keeps_its_hits(path: Path) -> Result<()> {
    let site = limited(path, "misses", "slip=0")?;
    let (client, start) = (site.udp(Family::V6)?, Instant::now());
    let (first, _) = volley(&site, &client, |n| format!("a{n}.test"))?;
    let (second, truncated) = volley(&site, &client, |n| format!("b{n}.test"))?;
    assert_one_allowance(first + second, start);
    assert_eq!(truncated, 0);
    assert_eq!(volley(&site, &client, warm)?, (VOLLEY, 0));
    assert_eq!(site.figure("xdpdns_fetches_total")?, 1 + first + second);
    // The kernel stops misses once the daemon has charged a burst of them.
    wait_until("a miss to be stopped on this path", || {
        volley(&site, &client, |_| {
            format!("{}.test", rand::random::<u64>())
        })?;
        Ok(site.daemon.metrics()?.queries(path.label(), "rate_limited") > 0)
    })?;
    site.await_log("limiting fd53::/64, which is over rate-limit.misses")
}

fn new_local_names_are_misses_and_repeated_ones_are_not(path: Path) -> Result<()> {
    let site = limited(path, "misses", "slip=0")?;
    let records = r#"["*.dev.lan.\tA\t192.0.2.11","*.out.lan.\tCNAME\twarm.test."]"#;
    site.cli(&format!("config set local.records={records}"))?;
    for (host, parent) in [(16, "localhost"), (17, "dev.lan"), (18, "out.lan")] {
        let client = client_at(&site, &format!("10.53.0.{host}"))?;
        let (name, start) = (|n| format!("n{n}.{parent}"), Instant::now());
        assert_one_allowance(volley(&site, &client, name)?.0, start);
        assert_eq!(volley(&site, &client, |_| name(0))?, (VOLLEY, 0));
    }
    Ok(())
}

fn a_prefix_shares_one_account_and_the_exempt_have_none(path: Path) -> Result<()> {
    let settings = "ipv4-prefix=28 ipv6-prefix=120 exempt=10.53.0.19";
    let site = limited(path, "queries", settings)?;
    let answered = |address| Ok(volley(&site, &client_at(&site, address)?, warm)?.0);
    for prefix in [
        ["10.53.0.16", "10.53.0.31"],
        ["10.53.0.32", "10.53.0.33"],
        ["fd53::100", "fd53::1ff"],
        ["fd53::200", "fd53::201"],
    ] {
        let start = Instant::now();
        let served = prefix.into_iter().map(answered).sum::<Result<u64>>()?;
        assert_one_allowance(served, start);
    }
    assert_eq!(answered("10.53.0.19")?, VOLLEY);
    Ok(())
}

fn a_dry_run_only_counts(path: Path) -> Result<()> {
    let site = limited(path, "queries", "dry-run=true")?;
    let start = Instant::now();
    assert_eq!(volley(&site, &site.udp(Family::V4)?, warm)?, (VOLLEY, 0));
    let labels = [("path", path.label()), ("limit", "queries")];
    let over = site
        .daemon
        .metrics()?
        .sum("xdpdns_over_rate_total", &labels);
    assert_one_allowance(VOLLEY - over, start);
    site.await_log("dry run: would be limiting 10.53.0.2/32")
}

/// A veth receives on the CPU that sends.
fn the_limit_holds_across_cpus(path: Path) -> Result<()> {
    let site = limited(path, "queries", "")?;
    let this_thread = Pid::from_raw(0);
    let usable = sched_getaffinity(this_thread)?;
    let cpus = (0..CpuSet::count()).filter(|&cpu| usable.is_set(cpu) == Ok(true));
    let (start, mut served) = (Instant::now(), 0);
    for cpu in cpus.take(4) {
        let from_there = || {
            let mut only = CpuSet::new();
            only.set(cpu)?;
            sched_setaffinity(this_thread, &only)?;
            volley(&site, &site.udp(Family::V4)?, warm)
        };
        served += thread::scope(|scope| scope.spawn(from_there).join().unwrap())?.0;
    }
    assert_one_allowance(served, start);
    Ok(())
}

#[test]
fn a_hit_that_goes_up_for_want_of_room_is_charged_once() -> Result<()> {
    let large = Answer::new([Record::txt(300, &[b'x'; 1000])]);
    let settings = format!("rate-limit.queries=1 rate-limit.queries-burst={VOLLEY}");
    let site = Path::Xdp.site(move |r: &Request| r.reply(&large), &settings)?;
    let query = Query::new(WARM, lab::RecordType::TXT).edns(1232);
    site.tcp(Family::V4)?.ask(&query)?;
    let client = site.udp(Family::V4)?;
    for _ in 0..VOLLEY {
        assert!(!client.ask(&query)?.has(flag::TC));
    }
    assert_eq!(site.daemon.metrics()?.passed("no_room"), VOLLEY);
    Ok(())
}
