//! No query fails while a second try, or another connection, would get its answer.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use lab::{
    Answer, Certificate, Query, Request, ResponseCode, Squid, Transport, flag, http2, wait_until,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use xdpdns::report::UpstreamState;

use super::origin::{Origin, through_nginx};
use super::{Bed, errors, local, standing, wait_for_state};
use crate::site::{answering, holding};

const SQUID: &str = "http://127.0.0.1:3128";

#[test]
fn nginx_ends_each_connection_after_a_few_requests_and_no_query_is_lost() -> Result<()> {
    let origin = Origin::new(answering, "")?;
    let _squid = Squid::proxy(&origin.bed.netns, 3128)?;
    let [http2, http1, plain] = through_nginx();
    for requests in [1, 7] {
        let _nginx = origin.nginx(&format!("keepalive_requests {requests};"))?;
        for (way, launch) in [
            ("HTTP/2", origin.launch(&[&http2])),
            ("HTTP/1.1", origin.launch(&[&http1])),
            ("plain HTTP", origin.launch(&[&plain])),
            ("a tunnel", origin.launch_behind(SQUID, &[&http2])),
        ] {
            let _daemon = launch.start()?;
            for names in [3, 100] {
                assert_eq!(origin.bed.answered(names)?, names, "{requests} over {way}");
            }
        }
    }
    Ok(())
}

#[test]
fn a_query_over_the_only_upstreams_rate_limit_is_answered_on_a_later_try() -> Result<()> {
    let origin = Origin::new(answering, "")?;
    let _squid = Squid::proxy(&origin.bed.netns, 3128)?;
    let [http2, http1, plain] = through_nginx();
    for (status, class, launch) in [
        (429, "protocol", origin.launch(&[&http2])),
        (503, "server", origin.launch(&[&http1])),
        (429, "protocol", origin.launch_behind(SQUID, &[&http2])),
        (500, "server", origin.launch_behind(SQUID, &[&plain])),
    ] {
        let _nginx = origin.nginx(&format!(
            "limit_req_zone $server_port zone=all:1m rate=1r/s; limit_req zone=all; limit_req_status {status};"
        ))?;
        let daemon = launch.start()?;
        let mut number = 0;
        wait_until("a query to meet the limit", || {
            number += 1;
            origin
                .bed
                .expect_answer(&format!("n{number}.s{status}.test"))?;
            let standing = standing(&daemon, "dns-query")?;
            Ok(errors(&standing).iter().any(|&(seen, _)| seen == class))
        })?;
    }
    Ok(())
}

/// Speaks HTTP/2 only to refuse every stream.
fn refuse_streams(stream: TcpStream, identity: &Certificate) -> Result<()> {
    const REFUSED_STREAM: u8 = 7;
    let mut config = ServerConfig::builder_with_provider(xdpdns::tls::provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(
            vec![CertificateDer::from_pem_file(identity.file())?],
            PrivateKeyDer::from_pem_file(identity.key_file())?,
        )?;
    config.alpn_protocols = vec![b"h2".into()];
    let mut tls = StreamOwned::new(ServerConnection::new(config.into())?, stream);
    tls.read_exact(&mut [0; http2::PREFACE.len()])?;
    tls.write_all(&http2::frame(http2::SETTINGS, 0, 0, &[]))?;
    loop {
        let frame = http2::Frame::read(&mut tls)?;
        tls.write_all(&match frame.kind {
            http2::HEADERS => http2::frame(
                http2::RST_STREAM,
                0,
                frame.stream,
                &[0, 0, 0, REFUSED_STREAM],
            ),
            http2::PING => http2::frame(http2::PING, http2::ACK, 0, &frame.payload),
            _ => continue,
        })?;
    }
}

/// Listens on port 4430 for `count` connections. `first` serves the first, and the others are relayed to `port`.
fn spoil_first_connection(
    bed: &Bed,
    port: u16,
    count: usize,
    first: impl FnOnce(TcpStream) + Send + 'static,
) -> Result<()> {
    bed.netns.run(|| {
        let listener = TcpListener::bind(local(4430))?;
        // A thread inherits the namespace.
        thread::spawn(move || {
            let (stream, _) = listener.accept()?;
            thread::spawn(|| first(stream));
            for client in listener.incoming().take(count - 1) {
                let (client, server) = (client?, TcpStream::connect(local(port))?);
                for (from, to) in [(client.try_clone()?, server.try_clone()?), (server, client)] {
                    thread::spawn(move || io::copy(&mut &from, &mut &to));
                }
            }
            io::Result::Ok(())
        });
        Ok(())
    })
}

#[test]
fn queries_leave_a_connection_that_refuses_every_stream() -> Result<()> {
    for names in [1, 10] {
        let origin = Origin::new(answering, "")?;
        let identity = origin.identity.clone();
        spoil_first_connection(&origin.bed, 443, 3, move |stream| {
            drop(refuse_streams(stream, &identity));
        })?;
        let _daemon = origin.launch(&["https://127.0.0.1:4430"]).start()?;
        assert_eq!(origin.bed.answered(names)?, names);
    }
    Ok(())
}

#[test]
fn a_new_connection_that_is_closed_unanswered_gets_a_second_try() -> Result<()> {
    for (scheme, port) in [("tcp", 5353), ("tls", 853), ("https", 443), ("http", 80)] {
        let origin = Origin::new(answering, "")?;
        spoil_first_connection(&origin.bed, port, 2, drop)?;
        let _daemon = (origin.launch(&[&format!("{scheme}://127.0.0.1:4430")])).start()?;
        origin.bed.expect_answer(&format!("{scheme}.test"))?;
    }
    Ok(())
}

#[test]
fn truncated_names_are_all_answered_by_a_server_that_closes_after_one_answer() -> Result<()> {
    let bed = Bed::new()?;
    let _upstream = bed.upstream(5301, |request: &Request| match request.transport() {
        Transport::Udp => request.reply(&Answer::default().with(flag::TC)),
        Transport::Tcp => {
            answering(request);
            request.close();
        }
    })?;
    for names in [3, 4, 5, 6, 7, 8, 150] {
        let _daemon = bed.patient(&["127.0.0.1:5301"]).start()?;
        assert_eq!(bed.answered(names)?, names);
    }
    Ok(())
}

#[test]
fn dnsdist_closes_each_connection_after_one_answer_and_no_query_is_lost() -> Result<()> {
    let origin = Origin::new(answering, "setMaxTCPQueriesPerConnection(1)")?;
    for server in ["tcp://127.0.0.1:5353", "tls://127.0.0.1"] {
        let _daemon = origin.launch(&[server]).start()?;
        for names in [3, 100] {
            assert_eq!(origin.bed.answered(names)?, names, "{server}");
        }
    }
    Ok(())
}

/// dnsdist takes the queries on a TCP or TLS connection one at a time.
#[test]
fn a_quick_name_is_answered_while_a_slow_one_blocks_its_connection() -> Result<()> {
    for (server, has_answered) in [
        ("tcp://127.0.0.1:5353", true),
        ("tls://127.0.0.1", true),
        ("tcp://127.0.0.1:5353", false),
    ] {
        let origin = Origin::new(holding, "")?;
        let launch = origin.launch(&[server]);
        let _daemon = launch.set("upstream.read-timeout", "1s").start()?;
        if has_answered {
            origin.bed.expect_answer("first.test")?;
        }
        let waiter = origin.bed.client()?;
        waiter.send(&Query::a("held.test"))?;
        let held = origin.upstream.wait_for("held.test", 0)?;
        thread::sleep(Duration::from_millis(50));
        origin.bed.expect_answer("quick.test")?;
        answering(&held);
        assert_eq!(waiter.receive()?.code(), ResponseCode::NoError);
    }
    Ok(())
}

#[test]
fn a_slow_answer_is_awaited_when_the_server_accepts_no_second_connection() -> Result<()> {
    let bed = Bed::new()?;
    let upstream = bed.upstream(5301, holding)?;
    let launch = bed.patient(&["tcp://127.0.0.1:5301"]);
    let _daemon = launch.set("upstream.read-timeout", "1s").start()?;
    bed.expect_answer("first.test")?;
    bed.filter("tcp dport 5301 tcp flags == syn counter reject with tcp reset")?;
    let waiter = bed.client()?;
    waiter.send(&Query::a("held.test"))?;
    wait_until("a refused connection", || Ok(bed.connections()? > 0))?;
    answering(&upstream.wait_for("held.test", 0)?);
    assert_eq!(waiter.receive()?.code(), ResponseCode::NoError);
    Ok(())
}

#[test]
fn an_upstream_that_answers_only_the_probe_stays_last_until_it_resolves_again() -> Result<()> {
    let (bed, is_cured) = (Bed::new()?, Arc::new(AtomicBool::new(false)));
    let cured = is_cured.clone();
    let first = bed.upstream(5301, move |request: &Request| {
        if request.name().is_empty() || cured.load(SeqCst) {
            answering(request);
        }
    })?;
    let _second = bed.upstream(5302, answering)?;
    let daemon = bed.launch(&["127.0.0.1:5301", "127.0.0.1:5302"]).start()?;
    // Only a probe has no EDNS.
    let probes = || {
        let is_question =
            |request: &&Request| request.query.opt.is_none() && !request.name().is_empty();
        first.seen().iter().filter(is_question).count()
    };
    let mut number = 0;
    let mut ask_until = |count| {
        wait_until("a probe with a client's question", || {
            number += 1;
            bed.expect_answer(&format!("n{number}.test"))?;
            Ok(probes() >= count)
        })
    };
    ask_until(1)?;
    let before = first.seen().len() - probes();
    ask_until(3)?;
    assert_eq!(
        first.seen().len() - probes(),
        before,
        "no fetch has asked it"
    );
    assert_eq!(standing(&daemon, "5301")?.state, UpstreamState::Silent);

    is_cured.store(true, SeqCst);
    wait_for_state(&daemon, "5301", UpstreamState::Up)?;
    bed.expect_answer("after.test")?;
    first.wait_for("after.test", 0).map(drop)
}
