//! What the program does with a frame for how it came: its port, its buffers, its checksum and its CPU.

use std::os::fd::{AsFd, AsRawFd};

use aya::maps::MapInfo;
use aya_obj::generated::bpf_cmd;
use lab::Answer;
use resolver_common::counters::{Outcome, PassReason};
use resolver_common::settings::UnfinishedChecksum;
use xdpdns::xdp::Interface;

use crate::packet::Checksum;
use crate::rig::{Fate, INGRESS, Rig, SERVER_V4, SERVER_V6, TTL, both, known, v4};

fn on(interface: Interface) -> Rig {
    let mut rig = Rig::warm();
    rig.describe(&[SERVER_V4, SERVER_V6], interface);
    rig
}

fn treating(unfinished_checksum: UnfinishedChecksum) -> Rig {
    on(Interface {
        unfinished_checksum,
        ..INGRESS
    })
}

#[test]
fn an_inactive_port_answers_nothing() {
    let rig = on(Interface {
        inactive: true,
        ..INGRESS
    });
    for packet in both(&known()) {
        rig.expect_pass(&packet, PassReason::InactivePort);
    }
}

#[test]
fn a_frame_of_several_buffers_goes_up_whole() {
    let rig = Rig::warm();
    for packet in both(&known()) {
        rig.expect_pass(&packet.with(|p| p.padding = 6000), PassReason::MultiBuffer);
    }
}

#[test]
fn a_checksum_that_a_later_hop_will_finish_is_left_unfinished() {
    let rig = treating(UnfinishedChecksum::Keep);
    for packet in both(&known()) {
        rig.expect_hit(&packet, &known());
        let packet = packet.with(|p| p.checksum = Checksum::Unfinished);
        let (fate, mut ages) = rig.run_timed(&packet.bytes());
        let right = |age| {
            let reply = packet.reply(Answer::a(TTL - age).to(&known()));
            let frame = reply.with(|p| p.checksum = Checksum::Unfinished).bytes();
            Fate::Sent {
                outcome: Outcome::Hit,
                rcode: 0,
                frame,
            }
        };
        assert!(ages.any(|age| fate == right(age)), "{fate:02x?}");
    }
}

#[test]
fn a_checksum_that_may_or_may_not_get_finished_is_left_to_the_daemon() {
    let rig = treating(UnfinishedChecksum::Pass);
    for packet in both(&known()) {
        rig.expect_hit(&packet, &known());
        let packet = packet.with(|p| p.checksum = Checksum::Unfinished);
        rig.expect_pass(&packet, PassReason::UnfinishedChecksum);
    }

    let looks_unfinished = (0..=u16::MAX)
        .map(|id| v4(known().id(id).bytes()))
        .find(|packet| {
            packet.bytes()
                == packet
                    .clone()
                    .with(|p| p.checksum = Checksum::Unfinished)
                    .bytes()
        });
    treating(UnfinishedChecksum::Keep)
        .expect_pass(&looks_unfinished.unwrap(), PassReason::UnfinishedChecksum);
}

/// Reads or writes the one value of a per-CPU array, for all CPUs.
#[expect(unsafe_code, reason = "aya must know a value's size as it is compiled")]
fn transfer(map: &MapInfo, command: bpf_cmd, words: &mut [u64]) {
    let (fd, key) = (map.fd().unwrap(), 0u32);
    let attr = [
        fd.as_fd().as_raw_fd() as u64,
        &raw const key as u64,
        words.as_mut_ptr() as u64,
        0,
    ];
    // SAFETY: the key and the words outlive the call, and the caller has sized the words.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command as u64, &attr, size_of_val(&attr)) };
    assert_eq!(result, 0);
}

/// No kernel that is tested lets a frame interrupt another, so this plays the first frame's part.
#[test]
fn a_frame_that_interrupts_another_leaves_its_scratch_memory_alone() {
    let rig = Rig::warm();
    let info = rig.info(crate::ENTRY_POINT);
    let mut maps = info
        .map_ids()
        .unwrap()
        .unwrap()
        .into_iter()
        .flat_map(MapInfo::from_id);
    let map = maps
        .find(|map| map.name_as_str() == Some("SCRATCH"))
        .unwrap();
    let words = map.value_size() as usize / 8;
    let filled = |word| vec![word; words * aya::util::nr_cpus().unwrap()];
    let fill = |word| transfer(&map, bpf_cmd::BPF_MAP_UPDATE_ELEM, &mut filled(word));
    let read = || {
        let mut all = filled(0);
        transfer(&map, bpf_cmd::BPF_MAP_LOOKUP_ELEM, &mut all);
        all
    };
    let packet = v4(known().bytes());

    // Each CPU's first word says that its memory is in use.
    fill(1);
    rig.expect_pass(&packet, PassReason::Busy);
    assert_eq!(read(), filled(1));

    fill(0);
    rig.expect_hit(&packet, &known());
    rig.expect_pass(
        &packet.with(|p| p.checksum = Checksum::Wrong),
        PassReason::BadChecksum,
    );
    assert!(read().iter().step_by(words).all(|&in_use| in_use == 0));
}
