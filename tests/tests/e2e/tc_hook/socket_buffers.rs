//! Socket buffers as some cards and hypervisors deliver them, made here with a packet socket.

#[path = "../../program/packet.rs"]
#[expect(dead_code, reason = "the frame tests use the rest")]
mod packet;

use std::io::Read;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, TcAttachType};
use lab::{Attached, End, Family, Link, PATIENCE, Query, Reply, wait_until};
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{LinkAddr, MsgFlags, sendto};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, Socket, Type};

use self::packet::{Checksum, Packet, UDP};
use crate::site::{Site, answering, tc};

sockopt_impl!(
    VirtioHeader,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_VNET_HDR,
    bool
);

const VIRTIO_HEADER_LEN: usize = 10;
/// The kernel splits only a frame that is longer than a page.
const PADDING: usize = 5000;

fn link_address(end: &End) -> Result<LinkAddr> {
    end.netns.run(|| {
        let own = getifaddrs()?.filter(|found| found.interface_name == end.interface);
        let mut addresses = own.filter_map(|found| found.address?.as_link_addr().copied());
        addresses.next().context("no link address")
    })
}

/// The client's end of a site's link, frame by frame.
struct Wire {
    site: Site,
    socket: Socket,
    client: LinkAddr,
}

impl Wire {
    fn new() -> Result<Self> {
        let link = Link::new()?;
        link.server.set("mtu 9000")?;
        link.client.set("mtu 9000")?;
        // So a checksum that is left to offload is finished before it leaves.
        link.server.offload("tx off")?;
        let site = Site::on(link, answering, tc)?;
        site.ask(&Query::a("a.test"))?;
        let all = i32::from((libc::ETH_P_ALL as u16).to_be()).into();
        let netns = &site.link.client.netns;
        let socket = netns.run(|| Ok(Socket::new(Domain::PACKET, Type::RAW, Some(all))?))?;
        nix::sys::socket::setsockopt(&socket, VirtioHeader, &true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let client = link_address(&site.link.client)?;
        Ok(Self {
            site,
            socket,
            client,
        })
    }

    fn packet(&self, family: Family, query: &Query) -> Result<Packet> {
        let Link { server, client } = &self.site.link;
        Ok(Packet {
            from_mac: self.client.addr().context("no MAC address")?,
            to_mac: link_address(server)?.addr().context("no MAC address")?,
            tags: Vec::new(),
            from: (client.address(family), 40_000).into(),
            to: server.dns(family),
            traffic_class: 0,
            label: 0,
            hops: 64,
            fragment: 0,
            protocol: UDP,
            extra: Vec::new(),
            checksum: Checksum::Right,
            payload: query.bytes(),
            padding: 0,
        })
    }

    /// With [`PADDING`], only `linear_len` bytes are in the buffer's linear part.
    fn send(&self, packet: &Packet, linear_len: usize) -> Result<()> {
        let mut header = [0; VIRTIO_HEADER_LEN];
        header[2..4].copy_from_slice(&(linear_len as u16).to_le_bytes());
        let frame = [&header[..], &packet.bytes()].concat();
        sendto(
            self.socket.as_raw_fd(),
            &frame,
            &self.client,
            MsgFlags::empty(),
        )?;
        Ok(())
    }

    /// The next reply must be to `query`, with a complete checksum.
    fn expect_reply(&self, query: &Query) -> Result<()> {
        let mut buffer = [0; 9000];
        loop {
            let len = (&self.socket).read(&mut buffer)?;
            let packet = Packet::parse(&buffer[VIRTIO_HEADER_LEN..len]);
            if let Some(packet) = packet.filter(|packet| packet.from.port() == 53) {
                assert_eq!(packet.checksum, Checksum::Right);
                assert_eq!(Reply::parse(packet.payload)?.id(), query.id);
                return Ok(());
            }
        }
    }
}

#[test]
fn a_vouched_for_query_with_only_its_pseudo_header_summed_gets_a_complete_checksum() -> Result<()> {
    let (wire, mut card) = (Wire::new()?, Attached::nowhere()?);
    let place = TcAttachOptions::TcxOrder(LinkOrder::last());
    card.add_to_tc("vouch", &wire.site.link.client, TcAttachType::Egress, place)?;
    for family in Family::BOTH {
        let query = Query::a("a.test");
        let packet = wire.packet(family, &query)?;
        wire.send(&packet.with(|p| p.checksum = Checksum::Unfinished), 0)?;
        wire.expect_reply(&query)?;
    }
    wire.site.daemon.expect_queries("xdp", "hit", 2)
}

#[test]
fn a_query_is_answered_in_the_kernel_wherever_its_linear_part_ends() -> Result<()> {
    let (wire, query, mut sent) = (Wire::new()?, Query::a("a.test"), 0);
    for family in Family::BOTH {
        let packet = wire.packet(family, &query)?;
        let (len, packet) = (packet.bytes().len(), packet.with(|p| p.padding = PADDING));
        for linear_len in 14..=len {
            wire.send(&packet, linear_len)?;
            wire.expect_reply(&query)?;
            sent += 1;
        }
    }
    wire.site.daemon.expect_queries("xdp", "hit", sent)
}

#[test]
fn a_query_that_goes_up_is_counted_wherever_its_linear_part_ends() -> Result<()> {
    const DESTINATION_OPTIONS: u8 = 60;
    const NO_OPERATION: u8 = 1;
    let (wire, query) = (Wire::new()?, Query::a("a.test"));
    let with_options = wire
        .packet(Family::V4, &query)?
        .with(|p| p.extra = vec![NO_OPERATION; 40]);
    let with_extension = wire.packet(Family::V6, &query)?.with(|p| {
        p.protocol = DESTINATION_OPTIONS;
        p.extra = [vec![UDP, 255], vec![0; 2046]].concat();
    });
    for packet in [with_options, with_extension] {
        let packet = packet.with(|p| p.padding = PADDING);
        for linear_len in [14, 40, 58, packet.udp_offset() + 4] {
            wire.send(&packet.clone().with(|p| p.to.set_port(54)), linear_len)?;
            wire.send(&packet, linear_len)?;
        }
    }
    wait_until("each to be counted", || {
        Ok(wire.site.daemon.metrics()?.passed("unusual_packet") == 8)
    })
}
