//! Ethernet, IP and UDP.

use lab::{Answer, Query};
use resolver_common::counters::PassReason::{BadChecksum, UnusualPacket};

use crate::packet::{Checksum, DOT1Q, MORE_FRAGMENTS, Packet, UDP, word_at};
use crate::rig::{Fate, IS_TC, Rig, TTL, both, known, v4, v6};

/// An IPv6 packet with one extension header of `len` bytes, whose bytes 2 and 3 hold `word`.
fn extended(kind: u8, len: usize, word: u16) -> Packet {
    v6(known().bytes()).with(|p| {
        p.protocol = kind;
        p.extra = [[UDP, (len / 8 - 1) as u8], word.to_be_bytes()].concat();
        p.extra.resize(len, 0);
    })
}

#[test]
fn a_hit_is_turned_round_with_its_tag_and_without_its_padding() {
    let rig = Rig::warm();
    for packet in both(&known()) {
        for tags in [vec![], vec![(DOT1Q, 0xa007)]] {
            // The longer paddings make the frame shrink.
            for padding in [0, 1, 16, 300, 3000] {
                let tags = tags.clone();
                rig.expect_hit(
                    &Packet {
                        tags,
                        padding,
                        ..packet.clone()
                    },
                    &known(),
                );
            }
        }
    }
    rig.expect_hit(&v4(known().bytes()).with(|p| p.fragment = 0), &known());
}

#[test]
fn other_protocols_are_not_ours() {
    const ARP: [u8; 2] = [8, 6];
    const DOT1AD: u16 = 0x88a8;
    let rig = Rig::warm();
    for packet in both(&known()) {
        for protocol in [1, 6, 58, 136] {
            rig.expect_not_ours(&Packet {
                protocol,
                ..packet.clone()
            });
        }
        for tags in [vec![(DOT1AD, 7)], vec![(DOT1Q, 7), (DOT1Q, 8)]] {
            rig.expect_not_ours(&Packet {
                tags,
                ..packet.clone()
            });
        }
        let mut frame = packet.bytes();
        frame[12..14].copy_from_slice(&ARP);
        assert_eq!(rig.run(&frame), Fate::NotOurs);
    }
}

#[test]
fn a_frame_cut_anywhere_is_passed() {
    let rig = Rig::warm();
    for packet in both(&known().cookie())
        .into_iter()
        .chain([extended(60, 16, 0)])
    {
        let frame = packet.bytes();
        // A test run takes nothing shorter than an Ethernet header, or on tc an IP header too.
        let shortest = if IS_TC {
            packet.udp_offset() - packet.extra.len()
        } else {
            14
        };
        for len in shortest..frame.len() {
            let has_ports = len >= packet.udp_offset() + 8;
            let fate = if has_ports {
                Fate::Passed(UnusualPacket)
            } else {
                Fate::NotOurs
            };
            assert_eq!(rig.run(&frame[..len]), fate, "{len} bytes of {packet:?}");
        }
    }
}

#[test]
fn ipv4_options_and_fragments_are_passed() {
    const RESERVED: u16 = 0x8000;
    const NO_OPERATION: u8 = 1;
    let (rig, packet) = (Rig::warm(), || v4(known().bytes()));
    for len in [4, 40] {
        rig.expect_pass(
            &packet().with(|p| p.extra = vec![NO_OPERATION; len]),
            UnusualPacket,
        );
    }
    for flags in [MORE_FRAGMENTS, RESERVED] {
        rig.expect_pass(&packet().with(|p| p.fragment = flags), UnusualPacket);
    }
    // What looks like ports in a later fragment is data.
    for offset in [1, 0x1000, MORE_FRAGMENTS | 185] {
        rig.expect_not_ours(&packet().with(|p| p.fragment = offset));
    }
}

#[test]
fn ipv6_extension_headers_and_fragments_are_passed() {
    const FRAGMENT: u8 = 44;
    let rig = Rig::warm();
    for (kind, len) in [(0, 8), (43, 24), (60, 2048), (FRAGMENT, 8)] {
        rig.expect_pass(&extended(kind, len, 1), UnusualPacket);
    }
    rig.expect_not_ours(&extended(FRAGMENT, 8, 8));
    rig.expect_not_ours(&extended(60, 8, 0).with(|p| p.extra[0] = 6));
}

#[test]
fn a_damaged_ip_header_is_passed() {
    const VERSION: (usize, u8) = (0, 0x10);
    const V4_CHECKSUM: (usize, u8) = (10, 1);
    let rig = Rig::warm();
    let [v4, v6] = both(&known());
    for (packet, (offset, bits)) in [(&v4, VERSION), (&v4, V4_CHECKSUM), (&v6, VERSION)] {
        let mut frame = packet.bytes();
        frame[packet.ip_offset() + offset] ^= bits;
        assert_eq!(rig.run(&frame), Fate::Passed(UnusualPacket));
    }
}

#[test]
fn ip_and_udp_lengths_must_agree() {
    let rig = Rig::warm();
    for packet in both(&known()) {
        let packet = packet.with(|p| (p.checksum, p.padding) = (Checksum::Absent, 8));
        let (mut frame, at) = (packet.bytes(), packet.udp_offset() + 4);
        let right = word_at(&frame, at);
        for len in [0, 7, right - 1, right + 1, u16::MAX] {
            frame[at..at + 2].copy_from_slice(&len.to_be_bytes());
            assert_eq!(rig.run(&frame), Fate::Passed(UnusualPacket), "length {len}");
        }
    }
}

#[test]
fn a_querys_checksum_is_checked_and_never_reused() {
    let rig = Rig::warm();
    for packet in both(&known()) {
        let with = |checksum| Packet {
            checksum,
            ..packet.clone()
        };
        rig.expect_hit(&with(Checksum::Unfinished), &known());
        rig.expect_pass(&with(Checksum::Wrong), BadChecksum);
        // RFC 8200 §8.1: only IPv4 may go without.
        if packet.to.is_ipv4() {
            rig.expect_hit(&with(Checksum::Absent), &known());
        } else {
            rig.expect_pass(&with(Checksum::Absent), BadChecksum);
        }
    }
}

#[test]
fn a_checksum_that_comes_out_as_zero_is_all_ones_both_ways() {
    let rig = Rig::warm();
    let checksum = |packet: &Packet| word_at(&packet.bytes(), packet.udp_offset() + 6);
    for packet in [v4, v6] {
        let query = |query: &Query| packet(query.bytes());
        let reply = |query: &Query| packet(query.bytes()).reply(Answer::a(TTL).to(query));
        for made in [&query as &dyn Fn(&Query) -> Packet, &reply] {
            // Adding a packet's checksum to it, as the ID, makes its sum all ones.
            let id = checksum(&made(&known().id(0)));
            assert_eq!(checksum(&made(&known().id(id))), 0xffff);
            // Each second of age takes one from the sum, and a later ID gives it back.
            for later in 0..30 {
                let asked = known().id(id.wrapping_add(later));
                rig.expect_hit(&query(&asked), &asked);
            }
        }
    }
}
