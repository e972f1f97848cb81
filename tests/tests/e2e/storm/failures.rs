//! Remembered failures (RFC 9520) and stale data (RFC 8767).

use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Answer, Query, Record, Reply, Request, ResponseCode, wait_until};

use super::Path;
use crate::site::Site;

on_both_paths!(
    a_failure_is_answered_without_another_fetch,
    a_failure_is_forgotten_and_expired_data_is_not_served_unasked,
    a_failed_refresh_gives_stale_data,
    a_slow_refresh_gives_stale_data_until_even_a_negative_answer_replaces_it,
);

const NAME: &str = "www.test";
const SERVE_STALE: &str = "cache.serve-stale=1h";

fn query() -> Query {
    Query::a(NAME).id(7).edns(1232)
}

fn servfail() -> Answer {
    Answer::empty(ResponseCode::ServFail)
}

/// What the upstream says to everything. `None` is silence.
type Mood = Arc<Mutex<Option<Answer>>>;

/// A site whose answer for [`NAME`] has just expired, and whose upstream now says `next`.
fn expired(path: Path, settings: &str, next: Option<Answer>) -> Result<(Site, Mood)> {
    let mood = Arc::new(Mutex::new(Some(Answer::a(1))));
    let shared = mood.clone();
    let script = move |request: &Request| {
        if let Some(answer) = &*shared.lock().unwrap() {
            request.reply(answer);
        }
    };
    let site = path.site(script, settings)?;
    site.ask(&query())?;
    *mood.lock().unwrap() = next;
    sleep(Duration::from_secs(1));
    Ok((site, mood))
}

#[track_caller]
fn assert_stale(reply: &Reply) {
    let stale = Answer::a(30).option(15, &[0, 3]);
    assert_eq!(reply.bytes, stale.to(&query()));
}

fn a_failure_is_answered_without_another_fetch(path: Path) -> Result<()> {
    let site = path.site(|r: &Request| r.reply(&servfail()), "cache.servfail-ttl=5m")?;
    assert_eq!(site.ask(&query())?.code(), ResponseCode::ServFail);
    let cached_error = servfail().option(15, &[0, 13]);
    assert_eq!(site.ask(&query())?.bytes, cached_error.to(&query()));
    assert_eq!(site.figure("xdpdns_fetches_total")?, 1);
    site.daemon.expect_queries(path.label(), "hit", 1)
}

fn a_failure_is_forgotten_and_expired_data_is_not_served_unasked(path: Path) -> Result<()> {
    let (site, mood) = expired(path, "", Some(servfail()))?;
    let start = Instant::now();
    assert_eq!(site.ask(&query())?.code(), ResponseCode::ServFail);
    *mood.lock().unwrap() = Some(Answer::a(300));
    wait_until("the failure to be forgotten", || {
        Ok(site.ask(&query())?.code() == ResponseCode::NoError)
    })?;
    assert!(start.elapsed() >= Duration::from_millis(950));
    Ok(())
}

fn a_failed_refresh_gives_stale_data(path: Path) -> Result<()> {
    let (site, _) = expired(path, SERVE_STALE, Some(servfail()))?;
    for _ in 0..4 {
        assert_stale(&site.ask(&query())?);
    }
    assert_eq!(site.figure("xdpdns_fetches_total")?, 2);
    // The first waited for the fetch, in the daemon.
    let count = if path == Path::Xdp { 3 } else { 4 };
    site.daemon.expect_queries(path.label(), "stale", count)
}

fn a_slow_refresh_gives_stale_data_until_even_a_negative_answer_replaces_it(
    path: Path,
) -> Result<()> {
    let (site, _) = expired(path, SERVE_STALE, None)?;
    let (start, earlier) = (Instant::now(), site.upstream.seen().len());
    assert_stale(&site.ask(&query())?);
    assert!(start.elapsed() >= Duration::from_millis(1750));
    assert_stale(&site.ask(&query())?);

    let gone = Answer::empty(ResponseCode::NXDomain).authority(Record::soa(300, 300));
    site.upstream.wait_for(NAME, earlier)?.reply(&gone);
    site.await_figure("xdpdns_fetches_in_flight", 0)?;
    let reply = site.ask(&query())?;
    assert_eq!(
        (reply.code(), reply.extended_error()),
        (ResponseCode::NXDomain, None)
    );
    site.daemon.expect_queries(path.label(), "hit", 1)
}
