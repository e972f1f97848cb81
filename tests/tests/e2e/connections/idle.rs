//! `clients.timeout`, and how it is advertised.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Answer, Client, Family, Query, wait_until};
use serde_json::json;

use super::{closed, expect_closed, expect_end, expect_open, site_with};
use crate::operator::Operator;

const KEEPALIVE: u16 = 11;

#[test]
fn silent_connections_are_closed_but_not_a_waiting_client_or_a_subscriber() -> Result<()> {
    let site = site_with(&[
        ("clients.timeout", "0s"),
        ("upstream.read-timeout", "20s"),
        ("upstream.total-timeout", "30s"),
    ])?;
    let (waiting, mut subscriber) = (
        site.tcp(Family::V4)?,
        Operator::subscribe(&site, json!({}))?,
    );
    waiting.send(&Query::a("held.test"))?;
    let held = site.upstream.wait_for("held.test", 0)?;
    let (start, silent, operator) = (Instant::now(), site.stream()?, Operator::connect(&site)?);
    site.cli("config set clients.timeout=1s")?;
    expect_end(silent)?;
    assert!(start.elapsed() >= Duration::from_secs(1));
    expect_end(operator.0)?;
    expect_closed(&site, "idle", 2)?;

    held.reply(&Answer::a(300));
    assert_eq!(waiting.receive()?.ttls().len(), 1);
    assert_eq!(subscriber.line()?["event"]["name"], "held.test.");
    expect_closed(&site, "idle", 3)
}

#[test]
fn only_a_complete_message_is_activity() -> Result<()> {
    let site = site_with(&[("clients.timeout", "2s")])?;
    let (busy, mut dripping) = (site.tcp(Family::V4)?, site.stream()?);
    wait_until("the dripping client to be closed", || {
        busy.ask(&Query::a("a.test"))?;
        Ok(dripping.write_all(&[0x7f]).is_err())
    })?;
    busy.ask(&Query::a("a.test"))?;
    assert_eq!(closed(&site, "idle")?, 1);
    Ok(())
}

/// The timeout in the reply, whose last option it is.
fn advertised(client: &Client, query: &Query) -> Result<Option<u16>> {
    Ok(match client.ask(query)?.bytes[..] {
        [.., 0, 11, 0, 2, high, low] => Some(u16::from_be_bytes([high, low])),
        _ => None,
    })
}

#[test]
fn keepalive_tells_the_timeout_and_zero_when_nearly_full() -> Result<()> {
    let site = site_with(&[("clients.timeout", "1m"), ("clients.max", "10")])?;
    let (client, query) = (
        site.tcp(Family::V4)?,
        Query::a("a.test").option(KEEPALIVE, &[]),
    );
    for way in ["miss", "hit"] {
        assert_eq!(advertised(&client, &query)?, Some(600), "{way}");
    }
    assert_eq!(advertised(&client, &Query::a("a.test").edns(1232))?, None);
    assert_eq!(advertised(&site.udp(Family::V4)?, &query)?, None);

    let crowd = (0..8).map(|_| site.stream()).collect::<Result<Vec<_>>>()?;
    expect_open(&site, 9)?;
    assert_eq!(advertised(&client, &query)?, Some(0));
    drop(crowd);
    expect_open(&site, 1)?;
    site.cli("config set clients.timeout=2m")?;
    assert_eq!(advertised(&client, &query)?, Some(1200));
    Ok(())
}
