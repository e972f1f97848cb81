//! Which datagrams are for this host, and who may ask.

use std::thread;

use lab::{Answer, Query, ResponseCode};
use resolver_common::clients::Rights;
use resolver_common::counters::{Outcome, PassReason};
use resolver_common::settings::LINK_SLOTS;
use xdpdns::host::LinkIndex;
use xdpdns::policy::{Access, ClientRules};
use xdpdns::xdp::Interface;

use crate::packet::Packet;
use crate::rig::{
    BRIDGE_MAC, Fate, INGRESS, Rig, SERVER_V4, SERVER_V6, both, known, run, socket, v4,
};

fn between(from: &str, to: &str) -> Packet {
    v4(known().bytes()).with(|p| (p.from, p.to) = (socket(from), socket(to)))
}

/// `query`, from `client` to the server's address of the same family.
fn from(client: &str, query: &Query) -> Packet {
    let server = if socket(client).is_ipv4() {
        SERVER_V4
    } else {
        SERVER_V6
    };
    between(client, server).with(|p| p.payload = query.bytes())
}

fn allowing(prefixes: &[&str]) -> ClientRules {
    let access = Access::new(
        prefixes
            .iter()
            .map(|prefix| (prefix.parse().unwrap(), Rights::QUERY)),
    )
    .unwrap();
    ClientRules {
        identity: None,
        has_proxies: false,
        access,
        rates: Default::default(),
        predicts: false,
        rotates: false,
    }
}

#[track_caller]
fn expect_refusal(rig: &Rig, client: &str, query: &Query) {
    const EXTENDED_ERROR: u16 = 15;
    const PROHIBITED: [u8; 2] = [0, 18];
    let refusal = Answer::empty(ResponseCode::Refused).option(EXTENDED_ERROR, &PROHIBITED);
    rig.expect_reply(&from(client, query), Outcome::Refused, |_| {
        refusal.to(query)
    });
}

#[test]
fn only_a_listening_address_and_port_is_ours() {
    let mut rig = Rig::warm();
    for to in [
        "10.53.0.9:53",
        "10.53.0.1:54",
        "10.53.0.1:0",
        "10.53.0.1:13568",
    ] {
        rig.expect_not_ours(&between("10.53.0.2:53", to));
    }
    for to in [
        "[fd53::9]:53",
        "[fd54::1]:53",
        "[fd53::1]:54",
        "[::10.53.0.1]:53",
    ] {
        rig.expect_not_ours(&between("[fd53::2]:53", to));
    }
    // Each bank of the settings is used again, and must not remember.
    for _ in 0..2 {
        rig.describe(&["10.53.0.9:5300"], INGRESS);
        rig.expect_not_ours(&v4(known().bytes()));
        rig.expect_hit(&between("10.53.0.2:40000", "10.53.0.9:5300"), &known());
    }
}

#[test]
fn each_of_many_listeners_is_found() {
    let mut rig = Rig::warm();
    let listeners: Vec<_> = (0..500)
        .map(|n| format!("10.54.{}.{}:53", n / 256, n % 256))
        .collect();
    rig.describe(
        &Vec::from_iter(listeners.iter().map(String::as_str)),
        INGRESS,
    );
    for listener in &listeners {
        rig.expect_hit(&between("10.53.0.2:40000", listener), &known());
    }
}

#[test]
fn a_link_local_listener_is_ours_on_its_own_interface_only() {
    let (mut rig, packet) = (Rig::warm(), between("[fe80::2]:40000", "[fe80::1]:53"));
    rig.describe(&["[fe80::1%2]:53"], INGRESS);
    rig.expect_not_ours(&packet);
    rig.describe(&["[fe80::1%2]:53", "[fe80::1%1]:53"], INGRESS);
    rig.expect_hit(&packet, &known());
}

#[test]
fn an_interface_is_not_taken_for_one_that_shares_its_slot() {
    let (mut rig, packet) = (Rig::warm(), v4(known().bytes()));
    let index = LinkIndex(INGRESS.index.0 + LINK_SLOTS as u32);
    let other = Interface { index, ..INGRESS };
    rig.describe(&[SERVER_V4], other);
    rig.expect_pass(&packet, PassReason::UnusualAddress);
    rig.settings
        .publish(&[packet.to], &[other, INGRESS], &rig.clients);
    rig.expect_hit(&packet, &known());
}

#[test]
fn a_frame_must_be_for_our_mac_or_our_bridges() {
    let rig = Rig::warm();
    for packet in both(&known()) {
        let to = |to_mac| Packet {
            to_mac,
            ..packet.clone()
        };
        rig.expect_hit(&to(BRIDGE_MAC), &known());
        for mac in [
            [2, 0, 0, 0x53, 0, 2],
            [6, 0, 0, 0x53, 0, 1],
            [0xff; 6],
            [0; 6],
        ] {
            rig.expect_pass(&to(mac), PassReason::UnusualAddress);
        }
        rig.expect_pass(
            &packet.with(|p| p.from_mac[0] |= 1),
            PassReason::UnusualAddress,
        );
    }
}

#[test]
fn a_source_that_no_reply_may_go_to_is_passed() {
    let rig = Rig::warm();
    for source in [
        "10.53.0.2:0",
        "0.0.0.0:68",
        "224.0.0.251:5353",
        "255.255.255.255:40000",
        "127.0.0.1:40000",
        "10.53.0.1:40000",
        "[fd53::2]:0",
        "[::]:40000",
        "[ff02::fb]:5353",
        "[::1]:40000",
        "[fd53::1]:40000",
    ] {
        rig.expect_pass(&from(source, &known()), PassReason::UnusualAddress);
    }
}

#[test]
fn an_ipv4_address_inside_ipv6_gains_nothing() {
    let rig = Rig::warm();
    for packet in [
        between("[::ffff:10.53.0.2]:40000", SERVER_V6),
        between("[fd53::2]:40000", "[::ffff:10.53.0.1]:53"),
    ] {
        rig.expect_pass(&packet, PassReason::UnusualPacket);
    }
}

#[test]
fn loopback_addresses_are_served_on_loopback_only() {
    let (mut rig, listeners) = (Rig::warm(), ["127.0.0.1:53", "[::1]:53"]);
    rig.describe(&listeners, INGRESS);
    rig.expect_pass(
        &between("10.53.0.2:40000", listeners[0]),
        PassReason::UnusualAddress,
    );
    rig.expect_pass(
        &between("[fd53::2]:40000", listeners[1]),
        PassReason::UnusualAddress,
    );

    let (mtu, loopback, macs) = (65536, true, [[0; 6]; _]);
    rig.describe(
        &listeners,
        Interface {
            mtu,
            loopback,
            macs,
            ..INGRESS
        },
    );
    for (from, to) in ["127.0.0.1:40000", "[::1]:40000"]
        .into_iter()
        .zip(listeners)
    {
        let packet = between(from, to).with(|p| [p.from_mac, p.to_mac] = [macs[0]; 2]);
        rig.expect_hit(&packet, &known());
    }
}

#[test]
fn a_stranger_is_refused_whether_or_not_the_answer_is_known() {
    let rig = Rig::warm();
    for client in ["192.0.2.7:40000", "[2001:db8::7]:40000"] {
        for query in [
            known(),
            known().dnssec_ok().cookie(),
            Query::a("Unknown.test"),
        ] {
            expect_refusal(&rig, client, &query);
        }
    }
}

#[test]
fn the_access_list_holds_to_the_bit() {
    let mut rig = Rig::warm();
    rig.clients = allowing(&[
        "192.0.2.64/27",
        "198.51.100.9/32",
        "2001:db8::9/128",
        "fd00::/65",
    ]);
    rig.describe(&[SERVER_V4, SERVER_V6], INGRESS);
    for (inside, outside) in [
        ("192.0.2.64", "192.0.2.63"),
        ("192.0.2.95", "192.0.2.96"),
        ("198.51.100.9", "198.51.100.8"),
        ("[2001:db8::9]", "[2001:db8::8]"),
        ("[fd00::7fff:0:0:1]", "[fd00::8000:0:0:1]"),
        // The same leading bits, in the other family.
        ("192.0.2.65", "[c000:241::1]"),
    ] {
        rig.expect_hit(&from(&format!("{inside}:40000"), &known()), &known());
        expect_refusal(&rig, &format!("{outside}:40000"), &known());
    }
}

/// Under one set of rules the client is a stranger, and under the others nobody listens. Only a
/// mix of them would give it an answer.
#[test]
fn rules_that_change_are_never_mixed() {
    let (mut rig, packet) = (Rig::warm(), v4(known().bytes()));
    let (nobody, everybody) = (allowing(&[]), allowing(&["0.0.0.0/0"]));
    let (program, settings, frame) = (&rig.program, &mut rig.settings, packet.bytes());
    settings.publish(&[], &[INGRESS], &everybody);
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for _ in 0..5000 {
                match run(program, &frame) {
                    Fate::Dropped(outcome) => panic!("dropped as {outcome:?}"),
                    Fate::Sent { outcome, .. } => assert_eq!(outcome, Outcome::Refused),
                    Fate::Passed(_) | Fate::NotOurs => {}
                }
            }
        });
        // Three steps, so that each bank takes each set of rules in turn.
        while !reader.is_finished() {
            settings.publish(&[packet.to], &[INGRESS], &nobody);
            settings.publish(&[], &[INGRESS], &everybody);
            settings.publish(&[], &[INGRESS], &everybody);
        }
    });
}
