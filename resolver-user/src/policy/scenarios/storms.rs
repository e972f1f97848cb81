use super::*;

/// Returns how many of `clients` new clients wait.
fn burst(sim: &mut Sim, name: &str, clients: usize) -> usize {
    let before = sim.stats().fetches.waiters;
    (0..clients).for_each(|_| _ = sim.ask(name));
    (sim.stats().fetches.waiters - before) as usize
}

fn limit(sim: &Sim) -> u64 {
    sim.stats().clients_per_query
}

fn is_posted_full(sim: &Sim, name: &str) -> bool {
    let hash = key(&query(name)).hash();
    sim.maps.waits[0]
        .full_fetch(hash)
        .entry
        .holds(hash.0, sim.now)
}

#[test]
fn a_retry_is_dropped_until_its_reply_is_sent_and_is_no_new_client() {
    let mut sim = Sim::new(&[
        "limits.clients-per-query=1",
        "limits.max-clients-per-query=0",
    ]);
    let steps = [(); 3].map(|()| sim.send(client(1), &query("a.example")).0);
    assert_eq!(steps, [Step::Waiting, Step::Dropped, Step::Dropped]);
    sim.answer(0);
    assert_eq!(
        (
            sim.count(Outcome::Duplicate),
            sim.count(Outcome::OverLimit),
            limit(&sim)
        ),
        (2, 0, 1)
    );
    assert_eq!(sim.send(client(1), &query("a.example")).0, Step::Waiting);
}

#[test]
fn another_type_id_port_or_transport_is_no_duplicate_and_neither_is_a_hit() {
    let mut sim = Sim::new(&[]);
    let first = query("a.example");
    let (mut aaaa, mut other_id) = (first.clone(), first.clone());
    aaaa.queries[0].query_type = hickory_proto::rr::RecordType::AAAA;
    other_id.metadata.id += 1;
    let tcp = Client {
        transport: Transport::Tcp,
        ..client(1)
    };
    for (client, query) in [
        (client(1), &first),
        (client(1), &aaaa),
        (client(1), &other_id),
        (client(2), &first),
        (tcp, &first),
    ] {
        assert_eq!(sim.send(client, query).0, Step::Waiting);
    }
    sim.answer(60);
    assert_eq!(
        [(); 2].map(|()| sim.send(client(1), &first).0),
        [Step::Replied; 2]
    );
}

#[test]
fn five_bursts_of_twenty_go_as_in_bind() {
    let mut sim = Sim::new(&[
        "limits.clients-per-query=5",
        "limits.max-clients-per-query=10",
    ]);
    let answered = [0, 1, 2, 3, 4].map(|number| {
        burst(&mut sim, &format!("n{number}.example"), 20);
        sim.answer(60);
        std::mem::take(&mut sim.replies).len()
    });
    assert_eq!(
        (answered, sim.count(Outcome::OverLimit)),
        ([5, 10, 10, 10, 10], 55)
    );
}

#[test]
fn only_an_answer_to_a_fetch_that_dropped_someone_raises_the_limit() {
    let mut sim = Sim::new(&[]);
    burst(&mut sim, "just-full.example", 10);
    sim.answer(60);
    burst(&mut sim, "dead.example", 11);
    sim.time_out();
    assert_eq!(limit(&sim), 10);
    burst(&mut sim, "nxdomain.example", 11);
    sim.respond(ResponseCode::NXDomain, vec![], vec![soa(60, 60)]);
    burst(&mut sim, "nodata.example", 16);
    sim.respond(ResponseCode::NoError, vec![], vec![]);
    assert_eq!(limit(&sim), 20);
}

#[test]
fn a_drop_in_the_kernel_counts_like_one_in_the_daemon() {
    let mut sim = Sim::new(&[]);
    burst(&mut sim, "a.example", 10);
    sim.maps.waits[0]
        .full_fetch(key(&query("a.example")).hash())
        .drops
        .add(3);
    assert_eq!(sim.resolver.list_fetches(sim.now, 1).fetches[0].drops, 3);
    sim.answer(60);
    assert_eq!(
        (limit(&sim), is_posted_full(&sim, "a.example")),
        (15, false)
    );
}

#[test]
fn ten_fetches_that_fill_at_ten_raise_the_limit_once() {
    let mut sim = Sim::new(&[]);
    (0..10).for_each(|number| _ = burst(&mut sim, &format!("n{number}.example"), 11));
    (0..10).for_each(|_| sim.answer(60));
    assert_eq!(limit(&sim), 15);
}

#[test]
fn a_rise_opens_a_full_fetch_unless_it_has_dropped_someone() {
    let mut sim = Sim::new(&[]);
    for (name, clients) in [
        ("first.example", 11),
        ("spilled.example", 11),
        ("full.example", 10),
    ] {
        burst(&mut sim, name, clients);
    }
    sim.answer(60);
    assert_eq!(
        ["spilled.example", "full.example"].map(|name| is_posted_full(&sim, name)),
        [true, false]
    );
    assert_eq!(
        ["spilled.example", "full.example"].map(|name| burst(&mut sim, name, 9)),
        [0, 5]
    );
}

#[test]
fn the_limit_falls_by_one_for_each_quiet_period_down_to_its_start() {
    let mut sim = Sim::new(&[]);
    burst(&mut sim, "a.example", 11);
    sim.answer(60);
    let after = [19, 1, 39, 1, 600].map(|minutes| {
        sim.skip(secs(60 * minutes));
        limit(&sim)
    });
    assert_eq!(after, [15, 14, 13, 12, 10]);
}

#[test]
fn tcp_clients_and_a_limit_of_zero_are_never_dropped() {
    let mut sim = Sim::new(&[]);
    burst(&mut sim, "a.example", 11);
    let tcp = Client {
        transport: Transport::Tcp,
        ..client(1)
    };
    assert_eq!(sim.send(tcp, &query("a.example")).0, Step::Waiting);
    assert_eq!(
        burst(
            &mut Sim::new(&["limits.clients-per-query=0"]),
            "a.example",
            500
        ),
        500
    );
}

#[test]
fn what_the_kernel_was_told_lapses_at_the_deadline_or_with_a_flush() {
    let mut sim = Sim::new(&[]);
    ["a.example", "b.example"]
        .iter()
        .for_each(|name| _ = burst(&mut sim, name, 10));
    sim.flush(&Scope::Name(encoded("b.example")));
    assert_eq!(
        ["a.example", "b.example"].map(|name| is_posted_full(&sim, name)),
        [true, false]
    );
    sim.now = sim.now + secs(4);
    assert!(!is_posted_full(&sim, "a.example"));
}

#[test]
fn above_nine_tenths_of_recursive_clients_the_oldest_makes_room() {
    let mut sim = Sim::new(&["limits.recursive-clients=100"]);
    sim.resolve("warm.example", 60);
    (0..91).for_each(|number| _ = sim.ask(&format!("n{number}.example")));
    assert!(sim.replies.is_empty() && sim.ask("warm.example").is_some());
    assert!(sim.ask("newcomer.example").is_none());
    let [(_, evicted)] = &sim.replies[..] else {
        panic!("{:?}", sim.replies)
    };
    assert_eq!(
        (evicted.response_code, &evicted.queries[0].name),
        (ResponseCode::ServFail, &name("n0.example"))
    );
    assert_eq!((sim.fetches.len(), sim.count(Outcome::Overloaded)), (91, 1));
}

#[test]
fn at_recursive_clients_the_newcomer_fails_too() {
    let mut sim = Sim::new(&["limits.recursive-clients=5"]);
    (0..5).for_each(|number| _ = sim.ask(&format!("n{number}.example")));
    assert_eq!(
        sim.ask("newcomer.example").unwrap().response_code,
        ResponseCode::ServFail
    );
    assert_eq!((sim.replies.len(), sim.fetches.len()), (1, 4));
    assert!(sim.ask("newcomer.example").is_none());
}

#[test]
fn a_flood_under_one_domain_leaves_room_for_the_others() {
    let mut sim = Sim::new(&["limits.fetches-per-zone=3"]);
    let turned_away = (0..10)
        .filter_map(|number| sim.ask(&format!("r{number}.x.victim.co.uk")))
        .count();
    assert_eq!(
        (
            turned_away,
            sim.stats().fetches.limited.get("fetches_per_zone")
        ),
        (7, 7)
    );
    assert!(sim.ask("r0.x.victim.co.uk").is_none() && sim.ask("www.other.co.uk").is_none());
    sim.answer(60);
    assert!(sim.ask("r9.x.victim.co.uk").is_none());
}

#[test]
fn a_configured_zone_counts_as_one_whatever_is_below_it() {
    let zones = "zone=[{ name = 'corp', servers = ['192.0.2.1'] }, { name = '.', servers = ['192.0.2.2'] }]";
    let mut sim = Sim::new(&["limits.fetches-per-zone=1", zones]);
    let names = ["a.one.corp", "b.two.corp", "one.example", "two.example"];
    assert_eq!(
        names.map(|name| sim.ask(name).is_none()),
        [true, false, true, true]
    );
}
