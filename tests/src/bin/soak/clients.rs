//! The mixed load. Every reply goes before the judge.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lab::{Certificate, Client, Family, Link, PATIENCE, Query, RecordType, flag};
use rand::{RngExt, rngs::StdRng};

use crate::{judge::Judge, zone};

/// Queries sent before any reply is read.
const WINDOW: usize = 32;
/// With their types and DO, many times what the cache holds.
const NAMES: f64 = 20_000.0;
/// Windows on one connection, so that connections come and go.
const TCP_WINDOWS: usize = 50;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    Https,
    Quic,
}

/// One client for each of these.
pub const WAYS: [(Transport, Family); 7] = [
    (Transport::Udp, Family::V4),
    (Transport::Udp, Family::V6),
    (Transport::Tcp, Family::V4),
    (Transport::Tcp, Family::V6),
    (Transport::Tls, Family::V4),
    (Transport::Https, Family::V4),
    (Transport::Quic, Family::V4),
];

#[derive(Default)]
pub struct Clients {
    pub judge: Judge,
    /// No client sends while this is locked for writing.
    pub gate: RwLock<()>,
    /// While not zero, most queries are for the one new name with this number.
    pub storm: AtomicU64,
    pub is_over: AtomicBool,
}

impl Clients {
    /// One client, until the load is over. Its first fault ends the load.
    pub fn run(
        &self,
        link: &Link,
        authority: &Certificate,
        way: (Transport, Family),
        mut random: StdRng,
    ) -> Result<()> {
        while !self.is_over.load(Relaxed) {
            match self.converse(link, authority, way, &mut random) {
                Ok(()) => {}
                // The daemon is down.
                Err(error) if error.is::<io::Error>() => sleep(Duration::from_millis(5)),
                Err(error) => {
                    self.is_over.store(true, Relaxed);
                    return Err(error).with_context(|| format!("over {way:?}"));
                }
            }
        }
        Ok(())
    }

    fn converse(
        &self,
        link: &Link,
        authority: &Certificate,
        (transport, family): (Transport, Family),
        random: &mut StdRng,
    ) -> Result<()> {
        let (netns, server) = (&link.client.netns, link.server.dns(family));
        let connect = |port| {
            let stream = netns.run(|| Ok(TcpStream::connect((server.ip(), port))?))?;
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            anyhow::Ok(stream)
        };
        let client = match transport {
            Transport::Udp => Client::udp(netns, server),
            Transport::Tcp => Client::tcp(netns, server),
            Transport::Tls => Client::tls(connect(853)?, authority),
            Transport::Https => Client::https(connect(443)?, authority),
            Transport::Quic => Client::quic(netns, SocketAddr::new(server.ip(), 853), authority),
        }?;
        let (patience, windows) = match transport {
            Transport::Udp => (Duration::from_millis(10), usize::MAX),
            _ => (Duration::from_secs(1), TCP_WINDOWS),
        };
        let (mut waiting, mut ids) = (HashMap::new(), (0..=u16::MAX).cycle());
        for _ in (0..windows).take_while(|_| !self.is_over.load(Relaxed)) {
            let gate = self.gate.read();
            for id in ids.by_ref().take(WINDOW) {
                let mut query = self.query(random).id(id);
                // With EDNS the reply would be padded, which the judge does not expect.
                query.opt.take_if(|_| transport == Transport::Quic);
                waiting.insert(id, (query.clone(), zone::now()));
                self.judge.note_query();
                unless_refused(client.send(&query))?;
            }
            drop(gate);
            while !waiting.is_empty() {
                let Some(reply) = unless_refused(client.receive_within(patience))? else {
                    match transport {
                        Transport::Udp => break,
                        // Half a frame may have been read.
                        _ => return Ok(()),
                    }
                };
                let (query, asked) = waiting.remove(&reply.id()).context("a reply to no query")?;
                ensure!(
                    transport == Transport::Udp || !reply.has(flag::TC),
                    "TC on a connection"
                );
                self.judge.check(&query, asked, &reply)?;
            }
        }
        Ok(())
    }

    fn query(&self, random: &mut StdRng) -> Query {
        let storm = self.storm.load(Relaxed);
        if storm != 0 && random.random_bool(0.8) {
            return Query::new(&format!("{storm}.storm.test"), RecordType::AAAA);
        }
        // Each tenfold range of ranks gets the same share, as under Zipf's law.
        let rank = NAMES.powf(random.random()) as usize;
        let mut name = format!(
            "n{rank}{}.z{}.test",
            "x".repeat(rank % 50),
            rank % zone::ZONES
        );
        if random.random() {
            name.make_ascii_uppercase();
        }
        let query = Query::new(
            &name,
            [RecordType::AAAA, RecordType::TXT][random.random_range(0..2)],
        );
        match random.random_range(0..4) {
            0 => query,
            1 => query.dnssec_ok(),
            _ => query.edns(1232),
        }
    }
}

/// A UDP client keeps its socket while the daemon is down. On a new one with the same port, a late
/// reply would look like a wrong one.
fn unless_refused<T: Default>(result: Result<T>) -> Result<T> {
    result.or_else(|error| match error.downcast_ref().map(io::Error::kind) {
        Some(io::ErrorKind::ConnectionRefused) => Ok(T::default()),
        _ => Err(error),
    })
}
