//! Cache hits a second over TLS and over HTTPS, on connections that stay open.

use std::fmt;
use std::io::{BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use lab::http2::{Http2, OPEN_WINDOW};
use lab::peers::{DNSDIST, UNBOUND};
use lab::{
    Certificate, Client, PATIENCE, Query, Reply, TlsStream, interrupt, read_frame, tls_over,
    write_frame,
};

use super::Scenario;
use crate::Bench;
use crate::contender::{self, Contender, Rig};
use crate::cores::FULL_CORE;
use crate::hits::standings::judge_times;
use crate::names;
use crate::report::{Table, median, percent, thousands};
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "encrypted",
    title: "Cache hits a second on one core, over TLS and HTTPS",
    rounds: 3,
    seconds: 2,
    run,
};

pub static CONTENDERS: [Contender; 3] = [
    Contender::Xdpdns,
    Contender::Peer(&DNSDIST),
    Contender::Peer(&UNBOUND),
];
const TRANSPORTS: [(&str, u16); 2] = [("TLS", 853), ("HTTPS", 443)];
const CONNECTIONS: usize = 8;
/// Queries that a connection sends at a time: within the 100 streams that the peers allow.
const DEPTH: usize = 64;
/// A prime, so that the samples go round all the names.
const SAMPLE_EVERY: usize = 1009;
const MOST_ATTEMPTS: usize = 4;

/// For each of [`TRANSPORTS`], the hits a second and the share of the time that the server's core worked.
struct Measurement([(f64, f64); 2]);

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [tls, https] = self.0.map(|(rate, _)| thousands(rate));
        write!(f, "{tls:>7} over TLS, {https:>7} over HTTPS")
    }
}

enum Connection {
    Tls(BufReader<TlsStream>),
    Https(Http2),
}

impl Connection {
    fn send<'a>(&mut self, messages: impl Iterator<Item = &'a Vec<u8>>) -> Result<()> {
        match self {
            Self::Tls(stream) => {
                let mut bytes = Vec::new();
                messages
                    .into_iter()
                    .try_for_each(|message| write_frame(&mut bytes, message))?;
                Ok(stream.get_mut().write_all(&bytes)?)
            }
            Self::Https(http) => {
                messages.for_each(|message| _ = http.get(message));
                Ok(http.flush()?)
            }
        }
    }

    fn receive(&mut self) -> std::io::Result<Vec<u8>> {
        match self {
            Self::Tls(stream) => read_frame(stream),
            Self::Https(http) => http.next_body(),
        }
    }
}

pub fn options(contender: Contender, server: SocketAddr, served: &Certificate) -> String {
    let (ip, certificate, key) = (server.ip(), served.file(), served.key_file());
    match contender {
        Contender::Peer(peer) if peer.name == DNSDIST.name => format!(
            r#"setMaxTCPClientThreads(1)
            addTLSLocal("{ip}:853", {certificate:?}, {key:?}, {{maxInFlight = 1000}})
            addDOHLocal("{ip}:443", {certificate:?}, {key:?}, "/dns-query")"#
        ),
        Contender::Peer(_) => format!(
            "interface: {ip}@853\ninterface: {ip}@443\ntls-service-pem: {certificate:?}\ntls-service-key: {key:?}\nincoming-num-tcp: 100"
        ),
        _ => format!(
            "tls = {{ listen = ['{ip}'], certificate = {certificate:?}, key = {key:?} }}\nhttps.listen = ['{ip}']"
        ),
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let authority = Certificate::authority()?;
    let served = authority.issue(&[Certificate::HOST])?;
    // Every link has the same addresses.
    let server = contender::link()?.server.dns(lab::Family::V4);
    let results = in_turn(bench, &CONTENDERS, |contender| {
        let mut rig =
            contender.start_with(bench, &options(contender, server, &served), names::answer)?;
        rig.napi.preempt_server()?;
        let [tls, https] = TRANSPORTS.map(|(transport, port)| {
            let attempt = || {
                measure(bench, &rig, &authority, port).with_context(|| format!("over {transport}"))
            };
            // Unbound sometimes closes a connection that is in use. Only a peer is measured again for that.
            let mut result = attempt();
            for _ in 1..MOST_ATTEMPTS {
                match &result {
                    Err(error) if matches!(contender, Contender::Peer(_)) && is_closed(error) => {
                        eprint!("({error}: closed, so once more) ");
                        result = attempt();
                    }
                    _ => break,
                }
            }
            result
        });
        rig.ensure_running()?;
        Ok(Measurement([tls?, https?]))
    })?;
    let mut table = Table::new(&["Server", "TLS", "Core busy", "HTTPS", "Core busy"]);
    let typical = |rounds: &[Measurement], index: usize| {
        (
            median(rounds, |m| m.0[index].0),
            median(rounds, |m| m.0[index].1),
        )
    };
    for (contender, rounds) in CONTENDERS.iter().zip(&results) {
        let [tls, https] = [0, 1].map(|index| typical(rounds, index));
        table.row([
            contender.name_and_version()?,
            thousands(tls.0),
            percent(tls.1),
            thousands(https.0),
            percent(https.1),
        ]);
        if tls.1.min(https.1) < FULL_CORE {
            table.notes.push(format!(
                "{}: where its core was not busy, the figure is a lower bound.",
                contender.name()
            ));
        }
    }
    for (index, (transport, _)) in TRANSPORTS.into_iter().enumerate() {
        let [ours, one, other] = [0, 1, 2].map(|contender| typical(&results[contender], index).0);
        table.notes.push(judge_times(
            &format!("the faster peer over {transport}"),
            1.5,
            ours / one.max(other),
        ));
    }
    Ok(table)
}

fn is_closed(error: &anyhow::Error) -> bool {
    use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe))
}

fn measure(bench: &Bench, rig: &Rig, authority: &Certificate, port: u16) -> Result<(f64, f64)> {
    let connect = || {
        let stream = rig
            .link
            .client
            .netns
            .run(|| Ok(TcpStream::connect((rig.address().ip(), port))?))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        anyhow::Ok(stream)
    };
    let (is_https, (in_order, shuffled)) =
        (port == 443, names::in_order_and_shuffled(names::NAMES));
    // Over the same transport, since dnsdist caches each one's answers apart.
    let warming = if is_https { Client::https } else { Client::tls };
    names::warm(
        &warming(connect()?, authority)?,
        &in_order,
        names::check_answer,
    )?;
    let open = |_| {
        Ok(match is_https {
            true => Connection::Https(Http2::over(connect()?, authority, OPEN_WINDOW)?),
            false => Connection::Tls(BufReader::with_capacity(
                64 << 10,
                tls_over(connect()?, authority, "dot")?,
            )),
        })
    };
    let mut connections = (0..CONNECTIONS).map(open).collect::<Result<Vec<_>>>()?;
    let (fetched, start) = (names::fetches(&rig.upstream), Instant::now());
    let (answered, work) = bench
        .cores
        .server
        .busy_during(|| keep_full(bench, &mut connections, &shuffled))?;
    let elapsed = start.elapsed();
    ensure!(
        names::fetches(&rig.upstream) == fetched,
        "some queries were not cache hits"
    );
    Ok((
        answered as f64 / elapsed.as_secs_f64(),
        work.div_duration_f64(elapsed).min(1.0),
    ))
}

/// Takes the connections in turn: reads one's replies, and sends its next queries. Returns the replies.
fn keep_full(bench: &Bench, connections: &mut [Connection], queries: &[Query]) -> Result<usize> {
    let messages = Vec::from_iter(queries.iter().map(Query::bytes));
    let (mut next, mut answered, start) = (messages.iter().cycle(), 0usize, Instant::now());
    connections
        .iter_mut()
        .try_for_each(|connection| connection.send(next.by_ref().take(DEPTH)))?;
    while start.elapsed() < bench.duration {
        interrupt::check()?;
        for connection in connections.iter_mut() {
            for _ in 0..DEPTH {
                let reply = connection.receive()?;
                // RCODE and ANCOUNT (RFC 1035 §4.1.1).
                ensure!(
                    matches!(reply[..], [_, _, _, flags, _, _, 0, 1, ..] if flags & 0xf == 0),
                    "a wrong reply: {reply:02x?}"
                );
                if answered.is_multiple_of(SAMPLE_EVERY) {
                    names::check_answer(&Reply::parse(reply)?)?;
                }
                answered += 1;
            }
            connection.send(next.by_ref().take(DEPTH))?;
        }
    }
    Ok(answered)
}
