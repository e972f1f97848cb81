use super::*;

#[test]
fn ttls_count_down_until_the_shortest_runs_out() {
    let mut sim = Sim::new(&[]);
    sim.ask("a.example");
    let chain = vec![cname("a.example", 300, "b.example"), a("b.example", 60, 1)];
    sim.respond(ResponseCode::NoError, chain, vec![]);
    sim.wait(Duration::from_millis(59_999));
    assert_eq!(ttls(&sim.ask("a.example").unwrap()), [241, 1]);
    sim.now = sim.now + Duration::from_millis(1);
    assert!(!sim.ask_kernel("a.example") && sim.ask("a.example").is_none());
}

#[test]
fn identical_misses_share_a_fetch_and_each_gets_its_own_reply() {
    let mut sim = Sim::new(&[]);
    let mut plain = query("A.Example");
    (plain.metadata.id, plain.edns) = (99, None);
    sim.send(client(1), &query("a.example"));
    sim.send(client(2), &plain);
    assert_eq!(sim.fetches.len(), 1);
    sim.answer(60);
    let shape = |(client, reply): &(Client, Message)| {
        (
            client.address.port(),
            reply.id,
            reply.queries[0].name.to_ascii(),
            reply.edns.is_some(),
        )
    };
    let shapes: Vec<_> = sim.replies.iter().map(shape).collect();
    assert_eq!(
        shapes,
        [
            (1, 7, "a.example.".into(), true),
            (2, 99, "A.Example.".into(), false)
        ]
    );
    assert_eq!(sim.count(Outcome::Miss), 2);
}

#[test]
fn a_failed_fetch_gives_each_waiter_servfail() {
    let mut sim = Sim::new(&[]);
    sim.ask("a.example");
    sim.time_out();
    assert_eq!(sim.replies[0].1.response_code, ResponseCode::ServFail);
}

#[test]
fn a_stranger_is_refused_even_what_is_cached() {
    let mut sim = Sim::new(&[]);
    sim.resolve("a.example", 60);
    let stranger = Client {
        address: "203.0.113.1:1".parse().unwrap(),
        ..client(0)
    };
    let reply = sim.send(stranger, &query("a.example")).1.unwrap();
    assert_eq!(
        (reply.response_code, reply.answers.len()),
        (ResponseCode::Refused, 0)
    );
}

#[test]
fn a_scan_neither_outgrows_the_cache_nor_pushes_out_names_in_demand() {
    let mut sim = Sim::new(&["cache.size=64KiB"]);
    let hot = || (0..50).map(|number| format!("hot{number}.example"));
    for _ in 0..5 {
        hot().for_each(|name| _ = sim.resolve(&name, 3600));
    }
    sim.wait(secs(4));
    for number in 0..5000 {
        sim.resolve(&format!("once{number}.example"), 3600);
        assert!(sim.stats().cache.occupancy.used_bytes <= 64 * 1024);
    }
    assert!(hot().all(|name| sim.ask_kernel(&name)));
    assert!(sim.stats().cache.evictions > 4000);
}

#[test]
fn expired_entries_give_their_memory_back() {
    let mut sim = Sim::new(&[]);
    (0..3000).for_each(|number| _ = sim.resolve(&format!("n{number}.example"), 5));
    sim.wait(secs(6));
    let stats = sim.stats();
    assert_eq!(
        (
            stats.cache.occupancy.used_bytes,
            stats.table.unwrap().occupancy.used_bytes
        ),
        (0, 0)
    );
}

/// Otherwise an earlier version's snapshot of a full cache would not fit.
#[test]
fn an_answer_takes_as_much_of_the_cache_as_in_0_1_0() {
    let mut sim = Sim::new(&[]);
    sim.resolve("a.example", 60);
    assert_eq!(sim.stats().cache.occupancy.used_bytes, 136);
}

#[test]
fn a_flush_takes_whole_labels_and_the_aliases_that_lead_there() {
    let mut sim = Sim::new(&[]);
    let names = ["b.example", "www.b.example", "ab.example", "example"];
    names.iter().for_each(|name| _ = sim.resolve(name, 60));
    sim.ask("alias.test");
    let chain = vec![cname("alias.test", 60, "B.example"), a("B.example", 60, 1)];
    sim.respond(ResponseCode::NoError, chain, vec![]);

    assert_eq!(sim.flush(&Scope::Subtree(encoded("b.example"))), 3);
    assert_eq!(
        names.map(|name| sim.ask_kernel(name)),
        [false, false, true, true]
    );
    assert_eq!(sim.flush(&Scope::Name(encoded("example"))), 1);
    assert_eq!(sim.flush(&Scope::All), 1);
}

#[test]
fn a_fetch_from_before_a_flush_answers_its_waiters_and_nobody_else() {
    let mut sim = Sim::new(&[]);
    sim.ask("a.example");
    sim.flush(&Scope::All);
    sim.ask("a.example");
    sim.answer(60);
    assert_eq!((sim.replies.len(), sim.fetches.len()), (1, 1));
    assert_eq!(sim.stats().cache.occupancy.entries, 0);
}

#[test]
fn new_rules_keep_the_cache_and_shrink_it_if_they_must() {
    let mut sim = Sim::new(&[]);
    (0..3000).for_each(|number| _ = sim.resolve(&format!("n{number}.example"), 600));
    let rules = Rules::new(&config(&["cache.size=64KiB", "limits.clients-per-query=3"])).unwrap();
    sim.resolver.set_rules(sim.now, rules);
    sim.wait(secs(1));
    let stats = sim.stats();
    assert!((63 * 1024..=64 * 1024).contains(&stats.cache.occupancy.used_bytes));
    assert_eq!(stats.clients_per_query, 3);
}

#[test]
fn a_fetch_for_an_alias_does_not_bring_back_its_flushed_target() {
    let mut sim = Sim::new(&[]);
    sim.ask("alias.test");
    sim.flush(&Scope::Name(encoded("b.example")));
    sim.respond(
        ResponseCode::NoError,
        vec![cname("alias.test", 60, "b.example"), a("b.example", 60, 1)],
        vec![],
    );
    assert_eq!(
        (sim.replies.len(), sim.stats().cache.occupancy.entries),
        (1, 0)
    );
}
