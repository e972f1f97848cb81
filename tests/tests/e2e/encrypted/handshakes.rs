//! How TLS and QUIC connections begin and end.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Context, Result};
use lab::{
    Certificate, Client, Daemon, Family, Netns, Output, PATIENCE, Query, Reply, Signal, read_frame,
    tls_over, write_frame,
};
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::clients::kdig;
use super::{Keys, Over, Secure};
use crate::connections::expect_closed;
use crate::site::{Site, answering, native};

#[test]
fn a_queue_of_costly_handshakes_holds_up_neither_a_miss_nor_another_client() -> Result<()> {
    const QUEUED: usize = 500;
    let authority = Certificate::authority()?;
    let keys = Keys {
        served: authority.issue_with_key(&[Certificate::HOST], "rsa:4096")?,
        authority,
    };
    let mut site = Site::new(answering, |launch, link| {
        (keys
            .listen(native(launch, link), link)
            .set("process.threads", 1))
        .set("clients.timeout", "0s")
    })?;
    let hello = keys.authority.client_hello("dot")?;

    site.daemon.process.freeze()?;
    let queued = site.link.client.netns.run(|| {
        let connect = |_| {
            let mut stream = TcpStream::connect((site.link.server.v4, 853))?;
            stream.write_all(&hello)?;
            stream.set_nonblocking(true)?;
            Ok(stream)
        };
        (0..QUEUED).map(connect).collect::<Result<Vec<_>>>()
    })?;
    site.daemon.process.signal(Signal::SIGCONT)?;
    let answered = || {
        queued
            .iter()
            .filter(|stream| stream.peek(&mut [0]).is_ok())
            .count()
    };

    for n in 0..5 {
        assert_eq!(site.ask(&Query::a(&format!("n{n}.test")))?.ttls(), [300]);
    }
    for over in Over::ALL {
        keys.client(&site, over, Family::V6)?
            .ask(&Query::a("a.test").id(0))?;
    }
    assert!(answered() < QUEUED / 2, "{} went first", answered());
    assert!(site.daemon.metrics()?.sum("xdpdns_handshakes_waiting", &[]) > 0);
    site.daemon
        .expect_warning("connections", "handshakes have waited")
}

#[test]
fn the_key_share_that_a_client_sends_is_taken() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let link = &secure.site.link;
    // OpenSSL sends a share for the first group alone.
    for (options, hellos, key) in [
        ("-groups X25519:P-384", 1, "X25519"),
        ("-groups P-256:X25519:P-384", 1, "ECDH, prime256v1"),
        ("-groups P-384:X25519", 1, "ECDH, secp384r1"),
        ("-groups X448:P-384:X25519", 2, "X25519"),
        ("-tls1_2 -groups P-384:P-256:X25519", 1, "X25519"),
    ] {
        for port in [853, 443] {
            let arguments = format!("s_client -msg -connect {}:{port} {options}", link.server.v4);
            let printed = Output::of(
                link.client
                    .netns
                    .command("openssl")
                    .args(arguments.split(' ')),
            )?
            .success()?;
            assert_eq!(
                printed.matches(", ClientHello").count(),
                hellos,
                "{options}: {printed}"
            );
            assert!(
                printed.contains(&format!("Temp Key: {key}")),
                "{options}: {printed}"
            );
        }
    }
    for way in ["+tls", "+quic"] {
        let printed = kdig(&secure, &secure.keys.authority, way)?;
        assert!(printed.contains("(ECDHE-X25519)"), "{printed}");
    }
    Ok(())
}

#[test]
fn a_connection_that_the_daemon_ends_gets_close_notify() -> Result<()> {
    let mut secure = Secure::new(answering, "clients.timeout = '0s'")?;
    let open_all = |secure: &Secure| {
        let preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
        let kinds: [(_, _, &[u8]); 4] = [
            (853, "dot", b""),
            (443, "http/1.1", b""),
            (443, "h2", b""),
            (443, "h2", preface),
        ];
        let open = |(port, protocol, start)| {
            let mut stream = tls_over(
                secure.site.stream_to(port)?,
                &secure.keys.authority,
                protocol,
            )?;
            stream.write_all(start)?;
            // The session tickets show that the daemon has finished the handshake too.
            stream.sock.peek(&mut [0])?;
            Ok(stream)
        };
        kinds.into_iter().map(open).collect::<Result<Vec<_>>>()
    };
    // Without close_notify, rustls takes the end for an error.
    let expect_clean_ends = |streams: Vec<_>| {
        (streams.into_iter())
            .try_for_each(|mut stream| io::copy(&mut stream, &mut io::sink()).map(drop))
    };

    let streams = open_all(&secure)?;
    for stream in &streams {
        secure
            .site
            .cli(&format!("client kill {}", stream.sock.local_addr()?))?;
    }
    expect_clean_ends(streams)?;

    let streams = open_all(&secure)?;
    secure.site.cli("config set clients.timeout=1s")?;
    expect_clean_ends(streams)?;

    secure.site.cli("config set clients.timeout=0s")?;
    let streams = open_all(&secure)?;
    secure.site.daemon.process.signal(Signal::SIGTERM)?;
    Ok(expect_clean_ends(streams)?)
}

#[test]
fn a_connection_to_an_upstream_ends_with_close_notify_too() -> Result<()> {
    let (netns, keys) = (Netns::new()?, Keys::new()?);
    let listener = netns.run(|| Ok(TcpListener::bind("127.0.0.1:853")?))?;
    let config = ServerConfig::builder_with_provider(xdpdns::tls::provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(
            xdpdns::tls::read_certificates(&keys.served.file())?,
            PrivateKeyDer::from_pem_file(keys.served.key_file())?,
        )?;
    let mut daemon = Daemon::launch(&netns, "tls://127.0.0.1#dns.test")
        .set("upstream.ca-file", keys.authority.file().display())
        .set("upstream.connect-timeout", "10s")
        .set("upstream.read-timeout", "10s")
        .set("upstream.total-timeout", "20s")
        .start()?;
    let client = Client::udp(&netns, "127.0.0.1:53".parse()?)?;
    client.send(&Query::a("a.test"))?;
    let (socket, _) = listener.accept()?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut stream = StreamOwned::new(ServerConnection::new(config.into())?, socket);
    let mut reply = read_frame(&mut stream)?;
    // QR and RA make the query an empty answer.
    (reply[2], reply[3]) = (reply[2] | 0x80, 0x80);
    write_frame(&mut stream, &reply)?;
    client.receive()?;

    daemon.process.signal(Signal::SIGTERM)?;
    assert_eq!(io::copy(&mut stream, &mut io::sink())?, 0);
    Ok(())
}

#[test]
fn a_client_that_offers_another_alpn_protocol_is_served() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let open = |port, protocol| {
        tls_over(
            secure.site.stream_to(port)?,
            &secure.keys.authority,
            protocol,
        )
    };
    for (offered, agreed) in [("dot", Some(&b"dot"[..])), ("h2", None), ("dns", None)] {
        let mut stream = open(853, offered)?;
        write_frame(&mut stream, &Query::a("a.test").bytes())?;
        assert_eq!(Reply::parse(read_frame(&mut stream)?)?.ttls().len(), 1);
        assert_eq!(stream.conn.alpn_protocol(), agreed);
    }
    let mut stream = open(443, "http/1.0")?;
    stream.write_all(b"GET /dns-query?dns=AAABAAABAAAAAAAAAWEEdGVzdAAAAQAB HTTP/1.0\r\n\r\n")?;
    let mut response = Vec::new();
    io::copy(&mut stream, &mut response)?;
    assert!(response.starts_with(b"HTTP/1.0 200 OK"));
    Ok(())
}

#[test]
fn a_quic_client_is_followed_to_a_new_port_and_not_to_a_new_address() -> Result<()> {
    let secure = Secure::new(answering, "clients.timeout = '0s'")?;
    let (quic, end) = (secure.quic(1 << 16)?, &secure.site.link.client);
    let ask = |name| {
        let mut stream = quic.send(&Query::a(name).id(0).bytes())?;
        Reply::parse(
            quic.receive(&mut stream, PATIENCE)?
                .context("no reply came")?,
        )
    };
    ask("first.test")?;
    for name in ["second.test", "third.test"] {
        let source = quic.rebind(&end.netns, end.v4.into())?;
        assert_eq!(ask(name)?.ttls(), [300]);
        assert!(
            secure
                .site
                .cli("client list")?
                .contains(&source.to_string())
        );
    }

    let elsewhere = [10, 53, 0, 7].into();
    end.add_address(elsewhere)?;
    quic.rebind(&end.netns, elsewhere)?;
    assert!(ask("fourth.test").is_err());
    assert_eq!(quic.close_code()?, 0);
    assert!(secure.site.upstream.seen_for("fourth.test").is_empty());
    expect_closed(&secure.site, "address_changed", 1)
}
