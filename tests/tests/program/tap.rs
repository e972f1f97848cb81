//! What the program records for dnstap.

use std::net::SocketAddr;

use lab::{Answer, Query, Record};
use resolver_common::counters::PassReason;
use xdpdns::dnstap::KernelTap;

use crate::packet::Packet;
use crate::rig::{Fate, OPAQUE, Rig, TTL, both, known, v4};

/// The client, the server, the query and the reply of each record.
fn take(rig: &mut Rig) -> Vec<(SocketAddr, SocketAddr, Vec<u8>, Vec<u8>)> {
    let mut records = Vec::new();
    while rig
        .tap_reader
        .next(&mut |one| records.push((one.client, one.server, one.query.into(), one.reply.into())))
    {
    }
    records
}

#[test]
fn a_record_has_the_query_and_the_reply_as_they_were_on_the_wire() {
    let mut rig = Rig::warm();
    rig.expect_hit(&v4(known().bytes()), &known());
    rig.tap_reader.sample(1);
    rig.expect_pass(&v4(Query::a("cold.test").bytes()), PassReason::Miss);
    assert_eq!(take(&mut rig), []);
    for (number, (padding, data)) in (0..8)
        .map(|len| (len, len + 1))
        .chain([(472, 1184)])
        .enumerate()
    {
        let query = Query::new(&format!("N{number}.test"), OPAQUE).padded(padding);
        rig.learn(
            &query,
            &Answer::new([Record::new(OPAQUE, TTL, vec![7; data])]),
        );
        for packet in both(&query) {
            let Fate::Sent { frame, .. } = rig.run(&packet.bytes()) else {
                panic!("no reply to {query:?}")
            };
            assert_eq!(
                take(&mut rig),
                [(
                    packet.from,
                    packet.to,
                    query.bytes(),
                    Packet::parse(&frame).unwrap().payload
                )]
            );
        }
    }
}

#[test]
fn a_dropped_query_is_recorded_without_a_reply() {
    let (mut rig, cold) = (Rig::warm(), v4(Query::a("cold.test").bytes()));
    rig.tap_reader.sample(1);
    rig.ask_daemon(xdpdns::clock::now(), &cold);
    assert!(matches!(rig.run(&cold.bytes()), Fate::Dropped(_)));
    assert_eq!(
        take(&mut rig),
        [(cold.from, cold.to, cold.payload, Vec::new())]
    );
}
