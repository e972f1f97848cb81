use std::{collections::HashSet, io, net::SocketAddr, time::Duration};

use futures_util::future::select_all;
use tokio::time::timeout;

use super::*;

const PATIENCE: Duration = Duration::from_secs(20);

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn server(at: &str) -> std::sync::Arc<UdpSocket> {
    bind_udp(address(at), 1).unwrap().remove(0)
}

fn client(at: &str) -> std::net::UdpSocket {
    let socket = std::net::UdpSocket::bind(at).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn read(client: &std::net::UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; MAX_DATAGRAM];
    let (len, from) = client.recv_from(&mut buffer).unwrap();
    (buffer[..len].to_vec(), from)
}

/// Reads until `count` datagrams have arrived, and returns those that were not skipped.
async fn receive(server: &UdpSocket, count: usize) -> Vec<(Vec<u8>, Peer)> {
    let (mut inbox, mut all, mut skipped) = (Inbox::new(), Vec::new(), 0);
    while all.len() + skipped < count {
        let received = timeout(PATIENCE, server.recv(&mut inbox)).await;
        received.unwrap().unwrap();
        all.extend(inbox.iter().map(|(bytes, peer)| (bytes.to_vec(), peer)));
        skipped += inbox.skipped();
    }
    all
}

#[tokio::test]
async fn a_reply_leaves_from_the_address_that_was_asked() {
    for (listen, asked, from) in [
        ("127.0.0.2:0", "127.0.0.2", "127.0.0.1:0"),
        ("0.0.0.0:0", "127.0.0.9", "127.0.0.1:0"),
        ("[::1]:0", "::1", "[::1]:0"),
        ("[::]:0", "::1", "[::1]:0"),
    ] {
        let (server, client) = (server(listen), client(from));
        let asked = SocketAddr::new(asked.parse().unwrap(), server.local_addr().port());
        client.send_to(b"query", asked).unwrap();
        let (query, peer) = receive(&server, 1).await.remove(0);
        assert_eq!(query, b"query");
        assert_eq!(peer.remote, client.local_addr().unwrap());
        assert_eq!(peer.local, asked.ip());
        server.queue(peer, b"reply");
        server.send_queued().unwrap();
        assert_eq!(read(&client), (b"reply".to_vec(), asked));
    }
}

#[tokio::test]
async fn more_than_a_batch_is_echoed_whole_although_some_replies_fail() {
    const COUNT: u8 = 100;
    let (server, client) = (server("127.0.0.1:0"), client("127.0.0.1:0"));
    let datagram = |n: u8| vec![n; n.into()];
    for n in 0..COUNT {
        client.send_to(&datagram(n), server.local_addr()).unwrap();
    }
    let mut outbox = Outbox::new();
    for (query, peer) in receive(&server, COUNT.into()).await {
        if query.len() % 70 == 0 {
            let remote = address("127.0.0.1:0");
            outbox.push(Peer { remote, ..peer }, b"port 0 is refused");
        }
        outbox.push(peer, &query);
    }
    assert!(matches!(server.send(&mut outbox), Err((2, _))));
    assert!(outbox.is_empty());
    let replies: HashSet<_> = (0..COUNT).map(|_| read(&client).0).collect();
    assert_eq!(replies, (0..COUNT).map(datagram).collect());
}

#[tokio::test]
async fn broadcast_and_oversized_datagrams_are_skipped() {
    let (server, client) = (server("0.0.0.0:0"), client("127.0.0.1:0"));
    client.set_broadcast(true).unwrap();
    for (len, to) in [
        (1, "127.255.255.255"),
        (MAX_DATAGRAM + 1, "127.0.0.1"),
        (MAX_DATAGRAM, "127.0.0.1"),
    ] {
        let to = (to, server.local_addr().port());
        client.send_to(&vec![0; len], to).unwrap();
    }
    let kept = receive(&server, 3).await;
    let lengths: Vec<_> = kept.iter().map(|(bytes, _)| bytes.len()).collect();
    assert_eq!(lengths, [MAX_DATAGRAM]);
}

#[tokio::test]
async fn every_socket_of_a_group_gets_clients() {
    let group = bind_udp(address("127.0.0.1:0"), 3).unwrap();
    let mut used = HashSet::new();
    // The chance that this many clients all miss one of three sockets is below 1e-10.
    for _ in 0..64 {
        let client = client("127.0.0.1:0");
        client.send_to(b"query", group[0].local_addr()).unwrap();
        let reads = group.iter().map(|socket| Box::pin(receive(socket, 1)));
        used.insert(select_all(reads).await.1);
    }
    assert_eq!(used.len(), 3);
}

#[tokio::test]
async fn a_port_held_by_another_server_is_busy() {
    let group = bind_udp(address("127.0.0.1:0"), 2).unwrap();
    let listener = bind_tcp(address("127.0.0.1:0"), Service::Dns).unwrap();
    for error in [
        bind_udp(group[0].local_addr(), 2).unwrap_err(),
        bind_tcp(listener.local_addr().unwrap(), Service::Dns).unwrap_err(),
    ] {
        assert!(error.to_string().contains("address in use"), "{error}");
    }
}

#[tokio::test]
async fn an_ipv6_wildcard_leaves_the_port_free_for_ipv4() {
    let v6 = server("[::]:0");
    let port = v6.local_addr().port();
    let v4 = server(&format!("127.0.53.1:{port}"));
    assert_eq!(v4.local_addr().port(), port);
}

#[test]
fn a_failure_to_listen_says_what_to_do() {
    for (at, errno, advice) in [
        ("0.0.0.0:53", libc::EADDRINUSE, "DNSStubListener=no"),
        ("0.0.0.0:53", libc::EACCES, "CAP_NET_BIND_SERVICE"),
        ("192.0.2.1:53", libc::EADDRINUSE, "by what); choose another"),
        ("[fe80::1]:53", libc::EINVAL, "link-local"),
    ] {
        let error = io::Error::from_raw_os_error(errno);
        let text = bind::explain(address(at), Service::Dns, "UDP", &error).to_string();
        assert!(text.contains(at) && text.contains(advice), "{text}");
    }
}
