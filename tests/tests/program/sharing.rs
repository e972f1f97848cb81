//! Hits scale with receive queues only if they leave alone the memory that CPUs share.

use std::collections::BTreeMap;
use std::os::fd::AsFd;

use aya::maps::{MapInfo, MapType};
use resolver_common::counters::Outcome;
use resolver_common::follow::{FOLLOW_TIME, FollowedSockets, REPORTS_PER_SOCKET};
use resolver_common::index::Bucket;
use resolver_common::settings::Settings;
use resolver_common::shared::Shared;
use xdpdns::clock;
use xdpdns::memory::Memory;

use crate::rig::{Fate, Rig, both, known};

const HITS: usize = 4000;
/// The mark takes about 22 steps for that many hits, and each further step is less likely.
const MOST_WRITES: usize = 36;

type Maps = BTreeMap<String, Memory<Shared<u8>>>;

/// Every array that the program could write and all CPUs see, as the kernel lists them.
fn shared_maps(rig: &Rig) -> Maps {
    let info = rig.info(crate::ENTRY_POINT);
    let mut maps = Maps::new();
    for id in info.map_ids().unwrap().unwrap() {
        let map = MapInfo::from_id(id).unwrap();
        let name = map.name_as_str().unwrap().to_owned();
        match map.map_type().unwrap() {
            MapType::PerCpuArray | MapType::RingBuf => {}
            // Holds the rule table, which the program only reads.
            MapType::ArrayOfMaps if name == "RULES" => {}
            MapType::Array if name.contains(".rodata") => {}
            MapType::Array => {
                let len = map.value_size().next_multiple_of(8) * map.max_entries();
                let memory = Memory::map(map.fd().unwrap().as_fd(), len as usize);
                maps.insert(name, memory.unwrap());
            }
            other => panic!("this test cannot read {name}, a {other:?}"),
        }
    }
    maps
}

fn bytes(memory: &[Shared<u8>]) -> Vec<u8> {
    memory.iter().map(|byte| byte.get()).collect()
}

fn hit(rig: &Rig, frame: &[u8]) {
    let fate = rig.run(frame);
    let is_hit = matches!(fate, Fate::Sent { outcome, .. } if outcome == Outcome::Hit);
    assert!(is_hit, "{fate:?}");
}

#[test]
fn thousands_of_hits_change_only_the_entrys_mark_and_their_sockets_slots_and_those_seldom() {
    let mut rig = Rig::warm();
    let maps = shared_maps(&rig);
    let before: Vec<_> = maps.values().map(|memory| bytes(memory)).collect();
    let followed = std::mem::offset_of!(Settings, followed);
    let followed = followed..followed + size_of::<FollowedSockets>();
    let changed = || -> Vec<(&str, usize)> {
        let mut changed = Vec::new();
        for ((name, memory), before) in maps.iter().zip(&before) {
            let offsets = (0..before.len()).filter(|&at| memory[at].get() != before[at]);
            changed.extend(offsets.map(|at| (name.as_str(), at)));
        }
        changed.retain(|(name, at)| *name != "SETTINGS" || !followed.contains(at));
        changed
    };
    let frames = both(&known()).map(|packet| packet.bytes());

    hit(&rig, &frames[0]);
    let first = changed();
    let [("INDEX", mark)] = first[..] else {
        panic!("the first hit changed {first:?}");
    };
    assert!(mark % size_of::<Bucket>() >= std::mem::offset_of!(Bucket, marks));

    let mut marks = Vec::new();
    for frame in frames.iter().cycle().take(HITS) {
        hit(&rig, frame);
        marks.push(maps["INDEX"][mark].get());
    }
    marks.dedup();
    assert!((2..=MOST_WRITES).contains(&marks.len()), "{marks:?}");
    assert_eq!(changed(), first);
    // A socket's slot is written once for each report.
    let turns = 2 + clock::now().since(rig.epoch).as_secs() / (FOLLOW_TIME.as_secs() - 1);
    let most_reports = turns as usize * frames.len() * REPORTS_PER_SOCKET as usize;
    assert!(rig.followed_reader.take().count() <= most_reports);
    assert!(rig.signals.next().is_none());
    let mut samples = Vec::new();
    assert_eq!(
        (rig.sample_reader.take_samples(&mut samples), samples.len()),
        (0, 0)
    );
}
