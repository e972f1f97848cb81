//! Queries behind a PROXY header.

use lab::{Answer, Query, proxy_header};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use resolver_common::counters::{Outcome, PassReason};
use xdpdns::{clock, proxy_protocol};

use crate::rig::{Fate, Rig, TTL, known, name_of_len, sent, socket, v4, v6};

/// Both of the rig's senders are load balancers, and have the right to query too.
fn rig() -> Rig {
    Rig::with(|config| {
        config.proxy_protocol.from = ["10.53.0.2/32", "fd53::/16"]
            .map(|prefix| prefix.parse().unwrap())
            .into()
    })
}

fn payload(client: &str, fields: usize, query: &Query) -> Vec<u8> {
    [
        proxy_header(socket(client), &vec![0; fields]),
        query.bytes(),
    ]
    .concat()
}

#[test]
fn the_reply_goes_to_the_balancer_by_the_rights_of_its_client() {
    let mut rig = rig();
    let long = Query::a(&name_of_len(255)).cookie();
    rig.learn(&long, &Answer::a(TTL));
    for packet in [v4, v6] {
        for (query, fields) in
            (0..9).flat_map(|fields| [(known(), fields), (long.clone(), 150 + fields)])
        {
            for client in [
                "192.168.1.1:7",
                "[fd00::1]:7",
                "[::ffff:10.0.0.1]:7",
                "10.53.0.2:7",
            ] {
                rig.expect_hit(&packet(payload(client, fields, &query)), &query);
            }
            for client in [
                "198.51.100.1:7",
                "[2001:db8::1]:7",
                "[::ffff:198.51.100.1]:7",
            ] {
                let fate = rig.run(&packet(payload(client, fields, &query)).bytes());
                assert!(
                    matches!(
                        fate,
                        Fate::Sent {
                            outcome: Outcome::Refused,
                            ..
                        }
                    ),
                    "{fate:?}"
                );
            }
        }
        rig.expect_pass(&packet(known().bytes()), PassReason::Proxy);
    }
}

#[test]
fn a_header_from_another_sender_or_inside_another_is_not_read() {
    let (rig, inner) = (rig(), payload("10.0.0.1:7", 0, &known()));
    rig.expect_pass(
        &v4(inner.clone()).with(|p| p.from = socket("198.51.100.1:7")),
        PassReason::UnusualQuery,
    );
    rig.expect_pass(
        &v4([proxy_header(socket("10.53.0.2:7"), &[]), inner].concat()),
        PassReason::UnusualQuery,
    );
}

#[test]
fn whatever_the_program_makes_of_a_damaged_header_the_daemon_would_too() {
    let (mut rig, mut random, mut answered) = (rig(), StdRng::seed_from_u64(16), 0);
    for round in 0..3000 {
        let mut bytes = payload(
            ["10.0.0.1:7", "[fd00::1]:7"][round % 2],
            round % 5,
            &known(),
        );
        let place = random.random_range(8..28);
        bytes[place] ^= 1 << random.random_range(0..8);
        let (packet, before) = (v4(bytes), clock::now());
        let fate = rig.run(&packet.bytes());
        let Fate::Sent { outcome, .. } = fate else {
            assert!(matches!(fate, Fate::Passed(_)), "{fate:?}");
            continue;
        };
        let (client, message) = proxy_protocol::split(&packet.payload, packet.from).unwrap();
        let direct = v4(message.to_vec()).with(|p| p.from = client);
        let replies = [before, clock::now()]
            .map(|now| sent(&packet, outcome, rig.ask_daemon(now, &direct).unwrap()));
        assert!(replies.contains(&fate), "{packet:02x?}");
        answered += 1;
    }
    assert!(answered > 1000, "{answered}");
}
