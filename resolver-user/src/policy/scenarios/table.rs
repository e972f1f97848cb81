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
