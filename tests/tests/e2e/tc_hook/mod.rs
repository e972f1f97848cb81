//! What only the tc hook does.

mod conntrack;
mod other_programs;
mod socket_buffers;

use std::io::IoSlice;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Result;
use lab::{
    Client, Family, Link, PATIENCE, Process, Program, Query, RecordType, Reply, Request, Signal,
    deny_frames, wait_until,
};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

use crate::site::{Site, Way, answer_of_size, answering, tc, with_xdp};

fn sized(size: usize) -> Query {
    Query::new(&format!("{size:04}.test"), RecordType::TXT).edns(1232)
}

fn answering_by_size(request: &Request) {
    let size = request.name()[..4].parse().expect("a size");
    request.reply(&answer_of_size(&sized(size), size));
}

fn expect_every_size_from_the_kernel(site: &Site, client: &Client) -> Result<()> {
    for size in (100..108).chain([512, 1000]).chain(1225..=1232) {
        site.trace(client, &sized(size))?;
        let (way, reply) = site.trace(client, &sized(size))?;
        let right = answer_of_size(&sized(size), size).aged(300 - reply.ttls()[0]);
        assert_eq!(way, Way::KernelHit, "{size}");
        assert_eq!(reply.bytes, right.to(&sized(size).id(reply.id())));
    }
    Ok(())
}

#[test]
fn replies_of_any_size_come_from_the_kernel_with_right_checksums() -> Result<()> {
    let site = Site::new(answering_by_size, tc)?;
    // So every checksum is finished before it leaves, and the client checks it.
    site.link.server.offload("tx off")?;
    for client_offload in ["tx on rx off", "tx off rx off"] {
        site.link.client.offload(client_offload)?;
        for family in Family::BOTH {
            expect_every_size_from_the_kernel(&site, &site.udp(family)?)?;
        }
    }
    Ok(())
}

/// For one ID of all, the query's checksum looks both finished and unfinished.
#[test]
fn every_id_is_answered_without_the_daemon_whether_or_not_its_checksum_is_finished() -> Result<()> {
    let mut site = Site::new(answering, tc)?;
    site.link.server.offload("tx off")?;
    let client = site.udp(Family::V4)?;
    client.ask(&Query::a("a.test"))?;
    site.daemon.process.freeze()?;
    for client_offload in ["tx on rx off", "tx off rx off"] {
        site.link.client.offload(client_offload)?;
        (0..=u16::MAX).try_for_each(|id| client.ask(&Query::a("a.test").id(id)).map(drop))?;
    }
    Ok(())
}

#[test]
fn merged_queries_go_up_whole_and_each_is_answered() -> Result<()> {
    let site = Site::new(answering, tc)?;
    site.ask(&Query::a("a.test"))?;
    let socket = (site.link.client.netns).run(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    socket.connect(site.link.server.dns(Family::V4))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let queries = [1, 2, 3].map(|id| Query::a("a.test").id(id).bytes());
    let (bytes, len) = (queries.concat(), queries[0].len() as u16);
    let cut = [ControlMessage::UdpGsoSegments(&len)];
    sendmsg::<()>(
        socket.as_raw_fd(),
        &[IoSlice::new(&bytes)],
        &cut,
        MsgFlags::empty(),
        None,
    )?;
    for id in 1..=3 {
        let mut buffer = [0; 512];
        let len = socket.recv(&mut buffer)?;
        assert_eq!(Reply::parse(buffer[..len].to_vec())?.id(), id);
    }
    site.daemon.expect_queries("daemon", "hit", 3)?;
    assert_eq!(site.daemon.metrics()?.passed("multi_buffer"), 1);
    Ok(())
}

#[test]
fn it_runs_beside_an_xdp_program_and_before_an_earlier_tc_program() -> Result<()> {
    let link = Link::new()?;
    let _xdp = Program::Pass.attach(&link.server)?;
    for family in Family::BOTH {
        let mac = link.server.netns.ip("-brief link show server0")?;
        let mac = mac.split_whitespace().nth(2).expect("an address");
        let server = link.server.address(family);
        link.client
            .netns
            .ip(&format!("neighbour add {server} lladdr {mac} dev client0"))?;
    }
    let _plugin = deny_frames(&link.server)?;
    let site = Site::on(link, answering, |launch, link| {
        with_xdp(launch, link, "auto")
    })?;
    assert_eq!(site.daemon.json("status")?["interfaces"][0]["mode"], "tc");
    let (server, query) = (&site.link.server, Query::a("a.test"));
    Client::udp(&server.netns, server.dns(Family::V4))?.ask(&query)?;
    site.daemon.expect_queries("daemon", "miss", 1)?;
    for family in Family::BOTH {
        assert_eq!(site.trace(&site.udp(family)?, &query)?.0, Way::KernelHit);
    }

    // What it passes still meets the other program.
    let client = site.udp(Family::V4)?;
    client.send(&Query::a("denied.test"))?;
    wait_until(
        "the miss",
        || Ok(site.daemon.metrics()?.passed("miss") == 1),
    )?;
    assert!(client.receive_within(Duration::from_millis(200))?.is_none());
    assert!(site.upstream.seen_for("denied.test").is_empty());
    Ok(())
}

#[test]
fn a_tun_device_is_served() -> Result<()> {
    let link = Link::new()?;
    let ends = [
        (&link.server, &link.client, 1),
        (&link.client, &link.server, 2),
    ];
    let tunnels = ends.map(|(near, far, host)| {
        near.netns.ip("tuntap add tun0 mode tun")?;
        near.netns
            .ip(&format!("address add 10.54.0.{host}/24 dev tun0"))?;
        near.netns
            .ip(&format!("address add fd54::{host}/64 dev tun0 nodad"))?;
        near.netns.ip("link set tun0 up")?;
        let mut socat = near.netns.command("socat");
        socat.arg(format!(
            "UDP-DATAGRAM:{}:4000,bind={}:4000",
            far.v4, near.v4
        ));
        socat.arg("TUN,tun-name=tun0,iff-no-pi");
        let socat = Process::spawn("socat", socat)?;
        wait_until("the tunnel", || {
            Ok(near.netns.ip("link show tun0")?.contains("state UP"))
        })?;
        anyhow::Ok(socat)
    });
    let _tunnels = Result::<Vec<_>>::from_iter(tunnels)?;
    let site = Site::on(link, answering_by_size, |launch, _| {
        launch.interface("tun0")
    })?;
    for server in ["10.54.0.1:53", "[fd54::1]:53"] {
        let client = Client::udp(&site.link.client.netns, server.parse()?)?;
        expect_every_size_from_the_kernel(&site, &client)?;
    }
    Ok(())
}

#[test]
fn a_killed_daemon_leaves_nothing_on_the_hook() -> Result<()> {
    let mut site = Site::new(answering, tc)?;
    let server = &site.link.server.netns;
    assert_eq!(server.tc_programs("server0")?, 1);
    assert!(!server.has_xdp("server0")?);
    site.daemon.process.signal(Signal::SIGKILL)?;
    wait_until("the program to go", || {
        Ok(server.tc_programs("server0")? == 0)
    })
}
