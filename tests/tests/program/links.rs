//! What a test run cannot show: the program and its sockets on a real link.

use std::net::{SocketAddrV6, UdpSocket};

use anyhow::Result;
use lab::{Answer, Client, End, Family, Link, Netns, PATIENCE, Query, Record, wait_for};
use resolver_common::counters::PassReason;
use tokio::time::timeout;
use xdpdns::config::XdpMode;
use xdpdns::host::{self, AttachMode, Device, Host, LinkKind, Watcher};
use xdpdns::socket::{Inbox, bind_udp};
use xdpdns::xdp::{EntryPoint, Interface};

use crate::rig::{Fate, OPAQUE, Rig, TTL, both, known, name_of_len, run_with_context};

fn inside<T: Send>(netns: &Netns, work: impl Future<Output = Result<T>> + Send) -> Result<T> {
    netns.run(|| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime
            .enable_all()
            .build()?
            .block_on(async { timeout(PATIENCE, work).await? })
    })
}

fn look_at(end: &End) -> Result<host::Link> {
    inside(&end.netns, async {
        let host = Watcher::new().await?.snapshot().await?;
        host.link(&end.interface).cloned()
    })
}

#[test]
fn an_attachment_is_never_displaced_and_ends_when_dropped() -> Result<()> {
    let (
        rig,
        Link {
            server,
            client: _client,
        },
    ) = (Rig::load(false, &EntryPoint::ALL), Link::new()?);
    let free = look_at(&server)?;
    assert!(free.ethernet && free.kind == LinkKind::Veth { peer: None } && free.xdp.is_none());
    let program = |mode| rig.program.fd(EntryPoint::of(mode, &free));
    let attach = |link: &host::Link, mode| {
        server
            .netns
            .run(|| host::attach(program, &Device::probe(&Host::default(), link), mode))
    };
    for (wanted, got) in [
        (XdpMode::Auto, AttachMode::Generic),
        (XdpMode::Native, AttachMode::Native),
    ] {
        let attachment = attach(&free, wanted)?;
        let taken = look_at(&server)?;
        let found = taken.xdp.map(|xdp| (xdp.id, xdp.mode));
        assert_eq!(
            (attachment.mode, found),
            (got, Some((rig.info(EntryPoint::of(got, &free)).id(), got)))
        );
        // With `free`, the other program came after the last look, and the kernel must refuse.
        for link in [&taken, &free] {
            for mode in [XdpMode::Native, XdpMode::Generic] {
                let error = format!("{:#}", attach(link, mode).unwrap_err());
                assert!(error.contains("already attached"), "{error}");
            }
        }
        drop(attachment);
        // A child process that another test is starting may hold the descriptor for a moment.
        lab::wait_until("the program to go", || Ok(look_at(&server)?.xdp.is_none()))?;
    }
    Ok(())
}

/// Sends queries of every length modulo a cache line, whose replies are `growth` bytes longer.
/// Each must be answered rightly or reach the socket intact. Returns how many reached the socket.
fn passed_for_lack_of_room(mode: XdpMode, growth: usize) -> Result<u64> {
    const RECORD_HEADER: usize = 12;
    let (mut rig, link) = (Rig::load(false, &EntryPoint::ALL), Link::new()?);
    let card = look_at(&link.server)?;
    let (netns, host) = (
        &link.server.netns,
        Host {
            has_tcx: true,
            ..Host::default()
        },
    );
    let (interfaces, _attachment) = netns.run(|| {
        let device = Device::probe(&host, &card);
        let attachment = host::attach(
            |mode| rig.program.fd(EntryPoint::of(mode, &card)),
            &device,
            mode,
        )?;
        Ok((
            Interface::all_of(&device, Some(attachment.mode), false),
            attachment,
        ))
    })?;
    let servers = Family::BOTH.map(|family| link.server.dns(family));
    rig.settings.publish(&servers, &interfaces, &rig.clients);

    let mut passed = 0;
    for server in servers {
        let socket = netns.run(|| Ok(UdpSocket::bind(server)?))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let client = Client::udp(&link.client.netns, server)?;
        for name_len in 3..67 {
            let query = Query::new(&name_of_len(name_len), OPAQUE).edns(1232);
            let data = vec![7; growth - RECORD_HEADER];
            let answer = |ttl| Answer::new([Record::new(OPAQUE, ttl, data.clone())]);
            rig.flush();
            rig.learn(&query, &answer(TTL));
            let before = rig.program.counters()?;
            client.send(&query)?;
            let after = wait_for("the program to see the query", || {
                let now = rig.program.counters()?;
                Ok((now.outcomes != before.outcomes || now.passed != before.passed).then_some(now))
            })?;
            if after.passed[PassReason::NoRoom as usize] > passed {
                passed += 1;
                let mut buffer = [0; 512];
                let len = socket.recv(&mut buffer)?;
                assert_eq!(buffer[..len], query.bytes());
            } else {
                let reply = client.receive()?;
                assert_eq!(reply.bytes, answer(reply.ttls()[0]).to(&query));
            }
        }
    }
    Ok(passed)
}

/// A native veth leaves less than a cache line after a frame, and sometimes nothing.
#[test]
fn a_reply_can_always_outgrow_its_query_by_192_bytes() -> Result<()> {
    for mode in [XdpMode::Native, XdpMode::Generic] {
        for growth in [16, 192] {
            assert_eq!(
                passed_for_lack_of_room(mode, growth)?,
                0,
                "{mode:?} by {growth}"
            );
        }
    }
    Ok(())
}

#[test]
fn on_tc_there_is_always_room() -> Result<()> {
    for growth in [16, 450, 1130] {
        assert_eq!(
            passed_for_lack_of_room(XdpMode::Tc, growth)?,
            0,
            "by {growth}"
        );
    }
    Ok(())
}

#[test]
fn a_frame_without_room_to_grow_goes_up_intact() -> Result<()> {
    let mut passed = 0;
    for mode in [XdpMode::Native, XdpMode::Generic] {
        for growth in [220, 450, 1100] {
            passed += passed_for_lack_of_room(mode, growth)?;
        }
    }
    assert!(
        passed > 0,
        "this kernel always left room, so nothing was tested"
    );
    Ok(())
}

/// From Linux 6.18, a test run can cut a frame anywhere, as a driver that splits off headers does.
#[test]
fn a_query_whose_headers_reach_into_a_second_buffer_is_counted() {
    let rig = Rig::warm();
    for packet in both(&known()) {
        let foreign = packet.clone().with(|p| p.to.set_port(54));
        for first_len in 14..packet.udp_offset() as u32 + 8 {
            // `data` and `data_end` of a `struct xdp_md`.
            let context = Some(bytemuck::bytes_of(&[0, first_len]).to_vec());
            let fate = |frame: Vec<u8>| run_with_context(&rig.program, &frame, context.as_deref());
            assert_eq!(
                fate(packet.bytes()),
                Fate::Passed(PassReason::MultiBuffer),
                "{first_len}"
            );
            assert_eq!(fate(foreign.bytes()), Fate::NotOurs, "{first_len}");
        }
    }
}

#[test]
fn the_watcher_sees_changes_even_after_more_than_it_can_queue() -> Result<()> {
    let link = Link::new()?;
    let server = &link.server;
    let batch = tempfile::NamedTempFile::new()?;
    let line = |n| format!("address add 10.54.{}.{}/32 dev lo\n", n / 256, n % 256);
    std::fs::write(&batch, (0..1000).map(line).collect::<String>())?;
    inside(&server.netns, async {
        let mut watcher = Watcher::new().await?;
        server
            .netns
            .ip(&format!("-batch {}", batch.path().display()))?;
        watcher.changed().await?;
        assert!(watcher.snapshot().await?.is_local("10.54.3.231".parse()?));

        server.set("mtu 1400")?;
        server.remove_address(server.v6.into())?;
        watcher.changed().await?;
        let host = watcher.snapshot().await?;
        assert_eq!(host.link(&server.interface)?.mtu, 1400);
        assert!(!host.is_local(server.v6.into()));
        Ok(())
    })
}

#[test]
fn a_wildcard_socket_replies_from_a_link_local_address() -> Result<()> {
    let link = Link::new()?;
    let asked = "fe80::53".parse()?;
    link.server.add_address(std::net::IpAddr::V6(asked))?;
    let asked = SocketAddrV6::new(asked, 53, 0, look_at(&link.client)?.index.0);
    link.client.add_address("fe80::2".parse()?)?;
    let client = Client::udp(&link.client.netns, asked.into())?;
    let query = Query::a("link.test");
    inside(&link.server.netns, async {
        let (socket, mut inbox) = (bind_udp("[::]:53".parse()?, 1)?.remove(0), Inbox::new());
        client.send(&query)?;
        socket.recv(&mut inbox).await?;
        let (_, peer) = inbox.iter().next().unwrap();
        socket.queue(peer, &Answer::a(TTL).to(&query));
        Ok(socket.send_queued().map_err(|(_, error)| error)?)
    })?;
    // The client's socket is connected, so it takes a reply from no other address.
    assert_eq!(client.receive()?.id(), query.id);
    Ok(())
}
