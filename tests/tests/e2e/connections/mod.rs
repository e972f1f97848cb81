//! No client can exhaust the server.

mod admission;
pub mod buffers;
mod idle;
mod peers;

use std::io::{self, ErrorKind, Read};

use anyhow::Result;
use lab::{Family, Query, wait_until};

use crate::site::{Site, holding, on_sockets};

/// With these settings, and an upstream that is [`holding`].
fn site_with(settings: &[(&str, &str)]) -> Result<Site> {
    Site::new(holding, |launch, link| {
        (settings.iter()).fold(on_sockets(launch, link), |launch, (key, value)| {
            launch.set(key, value)
        })
    })
}

pub fn gauge(site: &Site, name: &str) -> Result<u64> {
    Ok(site.daemon.metrics()?.sum(name, &[]))
}

pub fn buffered(site: &Site) -> Result<u64> {
    gauge(site, "xdpdns_connection_buffer_bytes")
}

fn closed(site: &Site, reason: &str) -> Result<u64> {
    Ok(site
        .daemon
        .metrics()?
        .sum("xdpdns_connections_closed_total", &[("reason", reason)]))
}

pub fn expect_open(site: &Site, count: u64) -> Result<()> {
    wait_until(&format!("{count} open connections"), || {
        Ok(gauge(site, "xdpdns_tcp_connections_open")? == count)
    })
}

/// Waits until just so many were closed for `reason`.
pub fn expect_closed(site: &Site, reason: &str, count: u64) -> Result<()> {
    wait_until(&format!("{count} closed for {reason}"), || {
        Ok(closed(site, reason)? == count)
    })
}

pub fn expect_logged(site: &Site, words: &str) -> Result<()> {
    site.daemon.expect_logged(words)
}

fn expect_service(site: &Site) -> Result<()> {
    let reply = site.tcp(Family::V6)?.ask(&Query::a("other.test"))?;
    assert_eq!(reply.ttls().len(), 1);
    Ok(())
}

/// Reads until the daemon closes or resets the connection.
pub fn expect_end(mut stream: impl Read) -> Result<()> {
    match io::copy(&mut stream, &mut io::sink()) {
        Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(error.into()),
        _ => Ok(()),
    }
}
