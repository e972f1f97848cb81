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
