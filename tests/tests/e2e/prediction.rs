//! Habitual questions are fetched before they are asked.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use lab::{Answer, Launch, Link, Query, Request, wait_until};

use crate::prefetch::prefetches;
use crate::site::{Site, Way, answering, native, on_sockets};

/// Twice the TTL, so that only a prediction can make a hit of the next query.
const PERIOD_SECONDS: u64 = 4;
const TTL: u32 = 2;

fn setting(window_seconds: u64) -> String {
    let period = PERIOD_SECONDS / window_seconds;
    format!(r#"{{ window = "{window_seconds}s", period = {period} }}"#)
}

fn becomes_a_hit(shape: fn(Launch, &Link) -> Launch, window_seconds: u64, hit: Way) -> Result<()> {
    let site = Site::new(
        |request: &Request| request.reply(&Answer::a(TTL)),
        |launch, link| {
            (shape(launch, link).set("cache.prefetch", false))
                .set("cache.prediction", setting(window_seconds))
        },
    )?;
    // The second hit in a row is predicted from the first alone. A stall of the machine can spoil a
    // round, so there are some to spare.
    let (mut ways, mut next) = (Vec::new(), Instant::now());
    while !ways.ends_with(&[hit; 2]) {
        assert!(ways.len() < 8, "{ways:?}");
        sleep(next.saturating_duration_since(Instant::now()));
        next = Instant::now() + Duration::from_secs(PERIOD_SECONDS);
        ways.push(site.way(&Query::a("habit.test"))?);
    }
    // Its own fetches must not keep the habit alive.
    wait_until(
        "the habit to be forgotten, and each fetch accounted for",
        || {
            let remembered = site.daemon.metrics()?.sum("xdpdns_predict_remembered", &[]);
            let [begun, used, wasted] = prefetches(&site, "predicted")?;
            Ok(remembered == 0 && used >= 2 && begun == used + wasted)
        },
    )?;
    let [begun, ..] = prefetches(&site, "predicted")?;
    assert!(begun <= ways.len() as u64, "{begun} fetches for {ways:?}");
    Ok(())
}

#[test]
fn a_periodic_query_becomes_a_hit_and_kernel_hits_alone_keep_it_one() -> Result<()> {
    becomes_a_hit(native, 1, Way::KernelHit)
}

#[test]
fn a_periodic_query_becomes_a_hit_without_xdp() -> Result<()> {
    becomes_a_hit(on_sockets, 2, Way::DaemonHit)
}

#[test]
fn the_metrics_follow_the_utc_window_and_what_the_kernel_answers_in_it() -> Result<()> {
    let site = Site::new(answering, |launch, link| {
        native(launch, link).set("cache.prediction", setting(2))
    })?;
    let window = || Ok::<_, anyhow::Error>(SystemTime::UNIX_EPOCH.elapsed()?.as_secs() / 2);
    let ask_all = || (0..3).try_for_each(|n| site.ask(&Query::a(&format!("n{n}.test"))).map(drop));
    ask_all()?;
    let last_miss = window()?;
    wait_until("three questions to be learned from the kernel", || {
        ask_all()?;
        let (before, metrics, after) = (window()?, site.daemon.metrics()?, window()?);
        let gauge = |name: &str| metrics.sum(&format!("xdpdns_predict_{name}"), &[]);
        // The daemon reads the two clocks a moment apart.
        assert!((before - 1..=after).contains(&gauge("epoch")));
        assert!(gauge("queue") <= 3);
        Ok(gauge("epoch") > last_miss && gauge("learned") == 3 && gauge("remembered") == 3)
    })?;
    site.daemon.expect_queries("daemon", "hit", 0)
}
