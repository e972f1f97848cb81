use super::*;

fn fill(sim: &mut Sim) {
    (0..1500).for_each(|number| _ = sim.resolve(&format!("once{number}.example"), 3600));
}

#[test]
fn while_there_is_room_an_answer_is_in_the_kernel_before_its_client_has_it() {
    let mut sim = Sim::new(&[]);
    for number in 0..10_000 {
        let name = format!("name{number}.example");
        sim.resolve(&name, 60);
        assert!(sim.ask_kernel(&name), "{name}");
    }
}

#[test]
fn a_name_in_demand_gets_into_a_full_table() {
    let mut sim = Sim::new(&["xdp.cache-size=64KiB"]);
    fill(&mut sim);
    assert_eq!(
        [(); 3].map(|()| sim.resolve("wanted-name.example", 3600)),
        [false; 3]
    );
    sim.wait(Duration::from_millis(100));
    assert!(sim.ask_kernel("wanted-name.example"));
}

#[test]
fn memory_moves_to_the_size_of_answer_that_is_in_demand() {
    let mut sim = Sim::new(&["xdp.cache-size=64KiB"]);
    fill(&mut sim);
    sim.ask("large.example");
    sim.respond(
        ResponseCode::NoError,
        (0..60).map(|host| a("large.example", 3600, host)).collect(),
        vec![],
    );
    (0..200).for_each(|_| _ = sim.ask("large.example"));
    sim.wait(Duration::from_millis(100));
    assert!(sim.ask_kernel("large.example"));
}

#[test]
fn an_answer_too_large_for_udp_stays_out() {
    let mut sim = Sim::new(&[]);
    sim.ask("huge.example");
    sim.respond(
        ResponseCode::NoError,
        (0..100).map(|host| a("huge.example", 60, host)).collect(),
        vec![],
    );
    assert!(!sim.ask_kernel("huge.example"));
    assert!(sim.ask("huge.example").unwrap().truncation);
}

#[test]
fn a_table_for_a_tenth_of_the_names_gets_nearly_the_hits_of_the_best_tenth() {
    use rand::{
        SeedableRng,
        distr::{Distribution, weighted::WeightedIndex},
        rngs::SmallRng,
    };
    let name = |rank: usize| format!("name{rank:05}.example");
    let mut sim = Sim::new(&["xdp.cache-size=64KiB"]);
    let mut names = 0;
    // The least popular come first, and fill the table.
    while names < 10 * sim.stats().table.unwrap().occupancy.entries.max(1) as usize {
        sim.resolve(&name(names), 86_400);
        names += 1;
    }
    let weights: Vec<f64> = (0..names)
        .map(|index| 1.0 / (names - index) as f64)
        .collect();
    let best = weights[names - names / 10..].iter().sum::<f64>() / weights.iter().sum::<f64>();
    let mut asks = WeightedIndex::new(weights)
        .unwrap()
        .sample_iter(SmallRng::seed_from_u64(5));
    let mut share_in_kernel = |ticks: usize| {
        let hits = (0..ticks).map(|_| {
            sim.wait(Duration::from_millis(100));
            asks.by_ref()
                .take(200)
                .filter(|&index| sim.resolve(&name(index), 86_400))
                .count()
        });
        hits.sum::<usize>() as f64 / (ticks * 200) as f64
    };
    share_in_kernel(250);
    let share = share_in_kernel(100);
    assert!(share > best - 0.05, "{share} against {best}");
}

/// Each answer has addresses of its own, and the sizes differ, so that entries keep entering and leaving a
/// small table.
#[test]
fn an_entry_keeps_its_answer_and_ttl_however_it_moves() {
    use std::collections::HashMap;

    use rand::{RngExt, SeedableRng, rngs::SmallRng};
    let mut sim = Sim::new(&["xdp.cache-size=64KiB", "cache.prefetch=false"]);
    let (mut rng, mut model) = (SmallRng::seed_from_u64(17), HashMap::new());
    for _ in 0..12_000 {
        let names = if rng.random() { 40 } else { 1200 };
        let name = format!("name{}.example", rng.random_range(0..names));
        match rng.random_range(0..50) {
            0 => sim.wait(secs(1)),
            1 => {
                sim.flush(&Scope::Name(encoded(&name)));
                model.remove(&name);
            }
            _ => {
                let known = model
                    .get(&name)
                    .filter(|&&(expires, _, _)| sim.now < expires);
                let (known, in_kernel) = (known.copied(), sim.ask_kernel(&name));
                match (sim.ask(&name), known) {
                    (Some(reply), Some((expires, first, count))) => {
                        let ttl = sim.now.ttl_until(expires);
                        let mut right = (first..first + count).map(|host| a(&name, ttl, host));
                        assert_eq!(reply.answers.len(), usize::from(count));
                        assert!(right.all(|record| reply.answers.contains(&record)));
                        assert!(reply.answers.iter().all(|record| record.ttl == ttl));
                    }
                    (None, None) if !in_kernel => {
                        let (first, count) = (rng.random_range(0..200), rng.random_range(1..12));
                        let ttl = rng.random_range(1..200);
                        let records = (first..first + count).map(|host| a(&name, ttl, host));
                        sim.respond(ResponseCode::NoError, records.collect(), vec![]);
                        model.insert(name, (sim.now + secs(ttl.into()), first, count));
                    }
                    wrong => panic!("{name}: {wrong:?}, in the kernel: {in_kernel}"),
                }
            }
        }
    }
    assert!(sim.stats().table.unwrap().evictions > 100);
    sim.flush(&Scope::All);
    let stats = sim.stats();
    for store in [stats.cache, stats.table.unwrap()] {
        assert_eq!(
            (store.occupancy.entries, store.occupancy.used_bytes),
            (0, 0)
        );
    }
}

#[test]
fn a_flush_misses_no_entry_that_moves_while_it_runs() {
    let mut sim = Sim::new(&["xdp.cache-size=64KiB"]);
    fill(&mut sim);
    let (mut next, mut removed) = (Some(sim.resolver.begin_flush(&Scope::All)), 0);
    while let Some(cursor) = next {
        next = sim
            .resolver
            .flush(sim.now, &Scope::All, cursor, &mut removed);
        // These are beyond the table's room at first, and move there as the flush makes some.
        (1400..1500).for_each(|number| _ = sim.ask(&format!("once{number}.example")));
    }
    assert_eq!((removed, sim.stats().cache.occupancy.entries), (1500, 0));
}

#[test]
fn answers_leave_table_and_cache_on_time_after_a_long_quiet() {
    let mut sim = Sim::new(&["cache.serve-stale=100s"]);
    let entries = |sim: &Sim| {
        [sim.stats().table.unwrap(), sim.stats().cache].map(|store| store.occupancy.entries)
    };
    sim.resolve("long.example", 3600);
    sim.wait(secs(5));
    sim.resolve("short.example", 10);
    for (seconds, expected) in [(9, [2, 2]), (2, [1, 2]), (98, [1, 2]), (2, [1, 1])] {
        sim.wait(secs(seconds));
        assert_eq!(entries(&sim), expected);
    }
}
