//! Slow and greedy clients of HTTPS and QUIC.

use std::io::Write;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::Result;
use lab::http2::{GOAWAY, Http2, OPEN_WINDOW, RST_STREAM};
use lab::{PATIENCE, Query, Reply, tls_over, wait_until};

use super::{Over, Secure};
use crate::connections::buffers::{big, verbose};
use crate::connections::{buffered, expect_closed, expect_end, expect_open, gauge};
use crate::site::{answering, holding};

/// DoQ's error codes, and HTTP/2's.
const PROTOCOL_ERROR: u64 = 2;
const EXCESSIVE_LOAD: u64 = 4;
const REFUSED_STREAM: u8 = 7;
const ENHANCE_YOUR_CALM: u8 = 11;
const PATIENT: &str =
    "clients.timeout = '0s'\n[upstream]\ntotal-timeout = '1m'\nread-timeout = '1m'";

fn held(number: usize) -> Vec<u8> {
    Query::a(&format!("held{number}.test")).id(0).bytes()
}

/// The error code of the next frame of this kind.
fn next_error(http: &mut Http2, kind: u8) -> Result<u8> {
    loop {
        let frame = http.next_frame()?;
        if frame.kind == kind {
            return Ok(frame.payload[if kind == GOAWAY { 7 } else { 3 }]);
        }
    }
}

fn expect_waiters(secure: &Secure, count: u64) -> Result<()> {
    wait_until("the queries to wait", || {
        Ok(gauge(&secure.site, "xdpdns_waiters")? == count)
    })
}

#[test]
fn a_connection_has_at_most_128_streams() -> Result<()> {
    let secure = Secure::new(holding, PATIENT)?;
    let mut http = secure.http2(OPEN_WINDOW)?;
    (0..129).for_each(|number| _ = http.get(&held(number)));
    http.flush()?;
    assert_eq!(next_error(&mut http, RST_STREAM)?, REFUSED_STREAM);
    expect_waiters(&secure, 128)?;

    let quic = secure.quic(OPEN_WINDOW)?;
    let _streams = (0..128)
        .map(|number| quic.send(&held(number)))
        .collect::<Result<Vec<_>>>()?;
    expect_waiters(&secure, 256)?;
    assert!(
        quic.within(Duration::ZERO, quic.connection.open_bi())
            .is_none()
    );
    Ok(())
}

#[test]
fn a_few_cancelled_streams_are_fine_and_a_flood_of_them_closes_the_connection() -> Result<()> {
    let secure = Secure::new(holding, PATIENT)?;
    let mut http = secure.http2(OPEN_WINDOW)?;
    let cancel_and_ask = |http: &mut Http2, count| {
        for number in 0..count {
            let stream = http.get(&held(number));
            http.cancel(stream);
        }
        http.get(&Query::a("www.test").bytes());
        http.flush()
    };
    cancel_and_ask(&mut http, 100)?;
    assert_eq!(Reply::parse(http.next_body()?)?.ttls().len(), 1);
    cancel_and_ask(&mut http, 500)?;
    expect_closed(&secure.site, "cancelled_streams", 1)?;
    // The GOAWAY is lost if the close finds unread requests, and so resets the connection.
    assert!(
        next_error(&mut http, GOAWAY)
            .ok()
            .is_none_or(|code| code == ENHANCE_YOUR_CALM)
    );

    let quic = secure.quic(OPEN_WINDOW)?;
    let cancel = |number| quic.send(&held(number)).map(drop);
    (0..100).try_for_each(cancel)?;
    assert!(
        quic.receive(
            &mut quic.send(&Query::a("www.test").id(0).bytes())?,
            PATIENCE
        )?
        .is_some()
    );
    assert!((0..20_000).try_for_each(cancel).is_err());
    assert_eq!(quic.close_code()?, EXCESSIVE_LOAD);
    expect_closed(&secure.site, "cancelled_streams", 2)
}

#[test]
fn a_client_that_takes_no_replies_is_closed_and_one_that_does_gets_them_all() -> Result<()> {
    let secure = Secure::new(
        verbose,
        "[clients]\ntimeout = '0s'\ndns-output-soft-time = '1h'",
    )?;
    let query = big().id(0);
    for over in [Over::Https, Over::Quic] {
        // Together these replies are three times the hard limit.
        let client = secure.client(over)?;
        client.ask(&query)?;
        (0..100).try_for_each(|_| client.send(&query))?;
        for _ in 0..100 {
            assert!(client.receive()?.bytes.len() > 30_000);
        }
    }
    expect_open(&secure.site, 0)?;

    let (mut http, quic) = (secure.http2(0)?, secure.quic(1)?);
    (0..100).for_each(|_| _ = http.get(&query.bytes()));
    http.flush()?;
    let _streams = (0..100)
        .map(|_| quic.send(&query.bytes()))
        .collect::<Result<Vec<_>>>()?;
    wait_until("both to be over the soft limit", || {
        let listing = secure.site.daemon.json("client list")?;
        let mut output = (0..2).map(|place| {
            listing["clients"][place]["output_bytes"]
                .as_u64()
                .unwrap_or(0)
        });
        Ok(output.all(|bytes| (256 << 10..300 << 10).contains(&bytes)))
    })?;
    secure
        .site
        .cli("config set clients.dns-output-soft-time=1ms")?;
    expect_closed(&secure.site, "output_soft", 2)?;
    assert_eq!(quic.close_code()?, EXCESSIVE_LOAD);
    wait_until("the buffers to be freed", || {
        Ok(buffered(&secure.site)? == 0)
    })
}

#[test]
fn requests_that_never_end_count_as_input_and_as_idleness() -> Result<()> {
    let secure = Secure::new(
        answering,
        "[clients]\ntimeout = '0s'\ninput-limit = '16KiB'",
    )?;
    let begin = |streams| {
        let (mut http, quic) = (secure.http2(OPEN_WINDOW)?, secure.quic(OPEN_WINDOW)?);
        (0..streams).for_each(|_| _ = http.begin_post(&[0; 6000]));
        http.flush()?;
        let open = (0..streams)
            .map(|_| quic.begin(&[0xff; 6000]))
            .collect::<Result<Vec<_>>>()?;
        anyhow::Ok((http, open, quic))
    };
    let _greedy = begin(3)?;
    expect_closed(&secure.site, "input_limit", 2)?;

    let (mut http, _open, quic) = begin(1)?;
    let mut http1 = tls_over(
        secure.site.stream_to(443)?,
        &secure.keys.authority,
        "http/1.1",
    )?;
    http1.write_all(b"GET /dns-query HTTP/1.1\r\nhost: ")?;
    expect_open(&secure.site, 3)?;
    secure.site.cli("config set clients.timeout=100ms")?;
    expect_closed(&secure.site, "idle", 3)?;
    assert_eq!((next_error(&mut http, GOAWAY)?, quic.close_code()?), (0, 0));
    expect_end(http1.sock)
}

#[test]
fn the_limits_on_connections_and_memory_are_shared_and_count_tls_buffers() -> Result<()> {
    let secure = Secure::new(answering, "[clients]\ntimeout = '0s'\nmax = 3")?;
    let (site, clients) = (&secure.site, Over::ALL.map(|over| secure.client(over)));
    expect_open(site, 3)?;
    assert!(
        Over::ALL
            .into_iter()
            .all(|over| secure.client(over).is_err())
    );
    expect_closed(site, "max", 3)?;
    assert!(buffered(site)? >= (8 + 40 + 32) << 10);
    drop(clients);
    expect_open(site, 0)?;

    // Each announces a handshake message of 60,000 bytes, and sends the first 48,000.
    site.cli("config set clients.max-memory=100KiB")?;
    let record = |start: &[u8]| {
        [
            b"\x16\x03\x01\x3e\x80",
            start,
            &vec![0; 16_000 - start.len()],
        ]
        .concat()
    };
    let mut streams = [site.stream_to(853)?, site.stream_to(443)?];
    for stream in &mut streams {
        stream.write_all(&[record(b"\x01\x00\xea\x60"), record(&[]), record(&[])].concat())?;
    }
    expect_closed(site, "max_memory", 1)
}

#[test]
fn breaking_a_rule_of_doq_closes_the_connection() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let framed = |query: Query| {
        [
            &(query.bytes().len() as u16).to_be_bytes()[..],
            &query.bytes(),
        ]
        .concat()
    };
    let query = Query::a("www.test").id(0);
    let good = framed(query.clone());
    for bytes in [
        framed(query.clone().id(1)),
        framed(query.option(11, &[])),
        good[..20].to_vec(),
        good.repeat(2),
        vec![0; 70_000],
    ] {
        let quic = secure.quic(OPEN_WINDOW)?;
        // The close may come before all of it is written.
        let _stream = quic
            .begin(&bytes)
            .map(|(mut send, receive)| (send.finish(), receive));
        assert_eq!(quic.close_code()?, PROTOCOL_ERROR);
    }
    expect_closed(&secure.site, "protocol", 5)
}

#[test]
fn an_unproven_address_gets_only_a_small_retry_and_takes_no_place() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let (link, netns) = (&secure.site.link, &secure.site.link.client.netns);
    // Catch a real first packet, and replay it from a socket that will never answer.
    let socket = netns.run(|| Ok(UdpSocket::bind((link.client.v4, 0))?))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut kdig = netns.command("kdig");
    kdig.args(
        format!(
            "@{} -p {} +quic www.test",
            link.client.v4,
            socket.local_addr()?.port()
        )
        .split(' '),
    );
    let (kdig, mut packet) = (lab::Process::spawn("kdig", kdig)?, [0; 2048]);
    let sent = socket.recv(&mut packet)?;
    drop(kdig);
    socket.connect((link.server.v4, 853))?;
    socket.send(&packet[..sent])?;
    let mut reply = [0; 2048];
    let len = loop {
        if let (len, from) = socket.recv_from(&mut reply)?
            && from.port() == 853
        {
            break len;
        }
    };
    const RETRY: u8 = 0xb0;
    assert!(
        reply[0] & RETRY == RETRY && len < sent / 4,
        "{:02x?}",
        &reply[..len]
    );
    assert_eq!(gauge(&secure.site, "xdpdns_tcp_connections_total")?, 0);
    Ok(())
}
