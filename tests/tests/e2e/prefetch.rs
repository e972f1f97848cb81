//! Answers in demand are fetched again before they expire.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Answer, Family, Launch, Link, Query, Record, Request, ResponseCode, flag, wait_until};

use crate::site::{Site, Way, native, on_sockets};

/// The shortest TTL with a whole five seconds to refresh in, which a loaded machine may need.
const TTL: u32 = 10;
const HALF_TTL: Duration = Duration::from_secs(5);
const NAME: &str = "wanted.test";

/// The prefetches for `reason` that were begun, used and wasted.
pub fn prefetches(site: &Site, reason: &str) -> Result<[u64; 3]> {
    let metrics = site.daemon.metrics()?;
    Ok(["", "_used", "_wasted"].map(|kind| {
        metrics.sum(
            &format!("xdpdns_prefetches{kind}_total"),
            &[("reason", reason)],
        )
    }))
}

fn expect_refreshes(site: &Site, counts: [u64; 3]) -> Result<()> {
    wait_until(
        &format!("refreshes begun, used and wasted to be {counts:?}"),
        || Ok(prefetches(site, "expiring")? == counts),
    )
}

/// Whether the upstream keeps silent.
#[derive(Clone, Default)]
struct Gate(Arc<AtomicBool>);

impl Gate {
    /// A site whose answer for [`NAME`] has entered its last moments, and whose upstream is silent.
    fn close(&self) -> Result<Site> {
        let gate = self.clone();
        let script = move |request: &Request| {
            if !gate.0.load(Ordering::SeqCst) {
                request.reply(&Answer::a(TTL));
            }
        };
        let site = Site::new(script, native)?;
        site.ask(&Query::a(NAME))?;
        self.0.store(true, Ordering::SeqCst);
        sleep(HALF_TTL);
        Ok(site)
    }

    /// Answers the refresh, in whichever of its attempts it is by now.
    fn open(&self, site: &Site) -> Result<()> {
        site.upstream.wait_for(NAME, 1)?;
        self.0.store(false, Ordering::SeqCst);
        for request in &site.upstream.seen()[1..] {
            request.reply(&Answer::a(TTL));
        }
        wait_until("the refresh to end", || {
            Ok(site.daemon.metrics()?.sum("xdpdns_fetches_in_flight", &[]) == 0)
        })
    }
}

/// Asks each of `queries` ten times a second, for longer than the TTL, behind a slow upstream.
fn never_wait(
    shape: fn(Launch, &Link) -> Launch,
    path: &str,
    answer: Answer,
    queries: &[Query],
) -> Result<Site> {
    let script =
        move |request: &Request| request.reply_after(Duration::from_millis(200), answer.clone());
    let site = Site::new(script, shape)?;
    let client = site.udp(Family::V4)?;
    let began = Instant::now();
    for query in queries {
        client.ask(query)?;
    }
    let (cached, keys) = (Instant::now(), queries.len() as u64);
    let mut hits = 0;
    while cached.elapsed() < HALF_TTL * 2 + Duration::from_secs(2) {
        sleep(Duration::from_millis(100));
        for query in queries {
            client.ask(query)?;
        }
        hits += keys;
    }
    site.daemon.expect_queries(path, "hit", hits)?;
    site.daemon.expect_queries("daemon", "miss", keys)?;
    let [begun, used, wasted] = prefetches(&site, "expiring")?;
    let most = keys * (began.elapsed().as_secs() / HALF_TTL.as_secs());
    assert!((keys..=most).contains(&begun), "{begun} refreshes");
    assert!(used > 0 && wasted == 0, "{used} used, {wasted} wasted");
    Ok(site)
}

#[test]
fn a_name_in_demand_never_waits_again_and_every_hit_is_the_kernels() -> Result<()> {
    never_wait(native, "xdp", Answer::a(TTL), &[Query::a(NAME)]).map(drop)
}

#[test]
fn a_name_in_demand_never_waits_again_without_xdp() -> Result<()> {
    never_wait(on_sockets, "daemon", Answer::a(TTL), &[Query::a(NAME)]).map(drop)
}

#[test]
fn a_negative_answer_is_refreshed_for_each_setting_of_do_and_cd() -> Result<()> {
    let answer = Answer::empty(ResponseCode::NXDomain).authority(Record::soa(TTL, TTL));
    let plain = Query::a(NAME);
    let queries = [
        plain.clone(),
        plain.clone().dnssec_ok(),
        plain.clone().with(flag::CD),
        plain.dnssec_ok().with(flag::CD),
    ];
    let site = never_wait(native, "xdp", answer, &queries)?;
    let bits = |query: &Query| {
        (
            query.flags & flag::CD,
            query.opt.as_ref().map_or(0, |opt| opt.flags),
        )
    };
    let seen = site.upstream.seen();
    for query in &queries {
        let same = seen.iter().filter(|seen| bits(&seen.query) == bits(query));
        assert!(same.count() >= 2, "{query:?}");
        assert_eq!(site.ask(query)?.code(), ResponseCode::NXDomain);
    }
    Ok(())
}

#[test]
fn a_thousand_hits_in_the_last_moments_cause_one_fetch() -> Result<()> {
    let gate = Gate::default();
    let site = gate.close()?;
    let (client, query) = (site.udp(Family::V4)?, Query::a(NAME));
    for _ in 0..1000 {
        client.ask(&query)?;
    }
    gate.open(&site)?;
    site.daemon.expect_queries("xdp", "hit", 1000)?;
    let metrics = site.daemon.metrics()?;
    assert_eq!(metrics.sum("xdpdns_fetches_total", &[]), 2);
    assert_eq!(metrics.sum("xdpdns_xdp_signals_lost_total", &[]), 0);
    assert_eq!(prefetches(&site, "expiring")?, [1, 0, 0]);

    assert!(client.ask(&query)?.ttls()[0] > TTL / 2);
    expect_refreshes(&site, [1, 1, 0])
}

#[test]
fn a_refresh_in_flight_does_not_bring_back_what_was_flushed() -> Result<()> {
    let gate = Gate::default();
    let site = gate.close()?;
    assert_eq!(site.way(&Query::a(NAME))?, Way::KernelHit);
    site.upstream.wait_for(NAME, 1)?;
    site.cli(&format!("cache flush {NAME}"))?;
    gate.open(&site)?;
    expect_refreshes(&site, [1, 0, 1])?;
    assert_eq!(site.way(&Query::a(NAME))?, Way::Miss);
    Ok(())
}

#[test]
fn failed_refreshes_back_off_and_leave_the_old_answer_until_it_expires() -> Result<()> {
    let has_answered = AtomicBool::new(false);
    let script = move |request: &Request| {
        request.reply(&match has_answered.swap(true, Ordering::SeqCst) {
            false => Answer::a(TTL),
            true => Answer::empty(ResponseCode::ServFail),
        });
    };
    let site = Site::new(script, native)?;
    let (client, query) = (site.udp(Family::V4)?, Query::a(NAME));
    let began = Instant::now();
    let mut answers = 0;
    wait_until("the old answer to expire", || {
        let is_answered = client.ask(&query)?.code() == ResponseCode::NoError;
        answers += u64::from(is_answered);
        Ok(!is_answered)
    })?;
    assert!(began.elapsed() >= HALF_TTL * 2);
    site.daemon.expect_queries("xdp", "hit", answers - 1)?;
    // With 5 s left, then after pauses of 1 s and 2 s. The next pause outlasts the answer.
    let [begun, ..] = prefetches(&site, "expiring")?;
    assert!((2..=3).contains(&begun), "{begun} refreshes");
    expect_refreshes(&site, [begun, 0, begun])
}

#[test]
fn a_name_that_nobody_asks_for_any_more_expires() -> Result<()> {
    let site = Site::new(|request: &Request| request.reply(&Answer::a(2)), native)?;
    site.ask(&Query::a(NAME))?;
    wait_until("the sweep to drop the answer", || {
        Ok(site.daemon.metrics()?.sum("xdpdns_cache_entries", &[]) == 0)
    })?;
    assert_eq!(site.daemon.metrics()?.sum("xdpdns_fetches_total", &[]), 1);
    Ok(())
}

#[test]
fn with_prefetch_off_a_name_in_demand_expires() -> Result<()> {
    let site = Site::new(
        |request: &Request| request.reply(&Answer::a(3)),
        |launch, link| native(launch, link).set("cache.prefetch", false),
    )?;
    site.ask(&Query::a(NAME))?;
    wait_until("a second miss", || {
        Ok(site.way(&Query::a(NAME))? == Way::Miss)
    })?;
    assert_eq!(prefetches(&site, "expiring")?, [0; 3]);
    Ok(())
}
