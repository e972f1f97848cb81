//! Clients that send too much, or read too little.

use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{
    Answer, Family, Query, Record, RecordType, Reply, Request, ResponseCode, Transport, flag,
    read_frame, wait_until, write_frame,
};
use serde_json::json;

use super::{
    buffered, closed, expect_closed, expect_end, expect_logged, expect_open, expect_service,
    site_with,
};
use crate::operator::Operator;
use crate::site::{Site, answering, on_sockets};

/// Their replies take 30 MB, which is more than any socket holds.
const QUERIES: u16 = 1000;

pub fn big() -> Query {
    Query::new("big.test", RecordType::TXT)
}

pub fn verbose(request: &Request) {
    match request.transport() {
        _ if !request.name().starts_with("big") => answering(request),
        Transport::Udp => request.reply(&Answer::empty(ResponseCode::NoError).with(flag::TC)),
        _ => request.reply(&Answer::new([Record::txt(300, &[b'x'; 30_000])])),
    }
}

fn verbose_site(settings: &str) -> Result<Site> {
    let site = Site::new(verbose, |launch, link| {
        on_sockets(launch, link).config(&format!("[clients]\ntimeout = '0s'\n{settings}"))
    })?;
    assert!(site.tcp(Family::V4)?.ask(&big())?.bytes.len() > 30_000);
    Ok(site)
}

fn ask_without_reading(site: &Site) -> Result<TcpStream> {
    let (mut stream, mut bytes) = (site.stream()?, Vec::new());
    (0..QUERIES).try_for_each(|id| write_frame(&mut bytes, &big().id(id).bytes()))?;
    stream.write_all(&bytes)?;
    Ok(stream)
}

fn expect_recovery(site: &Site) -> Result<()> {
    expect_service(site)?;
    wait_until("the buffers to be freed", || Ok(buffered(site)? == 0))
}

#[test]
fn a_client_that_pauses_is_not_read_and_later_gets_every_answer() -> Result<()> {
    let site = verbose_site("dns-output-soft-time = '1m'")?;
    let stream = ask_without_reading(&site)?;
    wait_until("output to pile up", || Ok(buffered(&site)? > 256 << 10))?;
    expect_service(&site)?;
    assert!(site.daemon.metrics()?.all_queries() < QUERIES.into());
    for id in 0..QUERIES {
        assert_eq!(Reply::parse(read_frame(&stream)?)?.id(), id);
    }
    expect_recovery(&site)
}

#[test]
fn output_over_the_hard_limit_closes_at_once() -> Result<()> {
    let site = verbose_site("dns-output-hard = '128KiB'\ndns-output-soft = '0B'")?;
    let stream = ask_without_reading(&site)?;
    expect_closed(&site, "output_hard", 1)?;
    expect_logged(&site, "over the hard limit")?;
    expect_recovery(&site)?;
    expect_end(stream)
}

#[test]
fn output_over_the_soft_limit_closes_after_its_time() -> Result<()> {
    let site = verbose_site("dns-output-soft-time = '1s'")?;
    let (start, stream) = (Instant::now(), ask_without_reading(&site)?);
    expect_closed(&site, "output_soft", 1)?;
    assert!(start.elapsed() >= Duration::from_secs(1));
    expect_logged(&site, "over the soft limit")?;
    expect_recovery(&site)?;
    expect_end(stream)
}

/// Each has sent most of a message of 60,000 bytes.
fn hoarders(site: &Site, count: usize) -> Result<Vec<TcpStream>> {
    let start = [&60_000_u16.to_be_bytes()[..], &[0; 50_000]].concat();
    let hoard = |_| {
        let mut stream = site.stream()?;
        // The daemon may close it half way.
        drop(stream.write_all(&start));
        Ok(stream)
    };
    (0..count).map(hoard).collect()
}

#[test]
fn past_the_memory_cap_the_largest_go_and_the_small_stay() -> Result<()> {
    let site = site_with(&[("clients.max-memory", "1MiB"), ("clients.timeout", "0s")])?;
    let (polite, hoarders) = (site.tcp(Family::V4)?, hoarders(&site, 40)?);
    wait_until("the largest to go", || {
        Ok(closed(&site, "max_memory")? >= 20 && buffered(&site)? <= 1 << 20)
    })?;
    polite.ask(&Query::a("a.test"))?;
    drop(hoarders);
    expect_recovery(&site)
}

#[test]
fn a_lowered_memory_cap_holds_at_once() -> Result<()> {
    let site = site_with(&[("clients.timeout", "0s")])?;
    let (_hoarders, mut operator) = (hoarders(&site, 40)?, Operator::connect(&site)?);
    wait_until("all input to be read", || {
        Ok(operator
            .clients()?
            .iter()
            .filter(|client| client["input_bytes"] == 50_002)
            .count()
            == 40)
    })?;
    site.cli("config set clients.max-memory=1MiB")?;
    wait_until("the largest to go", || Ok(buffered(&site)? <= 1 << 20))?;
    assert!(closed(&site, "max_memory")? < 40);
    Ok(())
}

#[test]
fn a_request_over_the_input_limit_closes_its_connection() -> Result<()> {
    let site = site_with(&[("clients.input-limit", "4KiB")])?;
    site.tcp(Family::V4)?
        .ask(&Query::a("a.test").padded(3000))?;
    expect_end(&hoarders(&site, 1)?[0])?;
    let mut operator = Operator::connect(&site)?;
    operator.send(&"x".repeat(5000))?;
    assert_eq!(operator.line()?["error"]["code"], "bad_request");
    expect_closed(&site, "input_limit", 2)?;
    expect_open(&site, 0)?;
    expect_recovery(&site)
}

#[test]
fn a_subscriber_that_does_not_read_meets_its_own_limits() -> Result<()> {
    for (reason, settings) in [
        (
            "output_hard",
            "subscriber-output-hard = '64KiB'\nsubscriber-output-soft = '0B'",
        ),
        (
            "output_soft",
            "subscriber-output-soft = '64KiB'\nsubscriber-output-soft-time = '1s'",
        ),
    ] {
        let site = verbose_site(settings)?;
        let (subscriber, client) = (
            Operator::subscribe(&site, json!({}))?,
            site.udp(Family::V4)?,
        );
        wait_until("the subscriber to be closed", || {
            (0..300).try_for_each(|_| client.ask(&Query::a("a.test")).map(drop))?;
            Ok(closed(&site, reason)? == 1)
        })?;
        expect_recovery(&site)?;
        expect_end(subscriber.0)?;
    }
    Ok(())
}

#[test]
fn a_control_client_that_does_not_read_meets_its_own_limit() -> Result<()> {
    let site = verbose_site("control-output-hard = '64KiB'")?;
    let mut operator = Operator::connect(&site)?;
    operator.send(&"{\"command\":\"cache_show\"}\n".repeat(100))?;
    expect_closed(&site, "output_hard", 1)?;
    expect_recovery(&site)
}
