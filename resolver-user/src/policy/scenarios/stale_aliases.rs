//! An alias's entry holds a copy of its target's data, which the cache may have in a newer version.

use super::*;

const STALE: &str = "cache.serve-stale=1h";

/// `a.example` leads by `b.example` to `c.example`, and has expired.
fn expired_chain() -> Sim {
    let mut sim = Sim::new(&[STALE]);
    sim.ask("a.example");
    let chain = vec![
        cname("a.example", 10, "b.example"),
        cname("b.example", 10, "C.example"),
        a("c.example", 10, 1),
    ];
    sim.respond(ResponseCode::NoError, chain, vec![]);
    sim.wait(secs(11));
    sim
}

/// Ends the newest fetch, which is for `name`.
fn learn(sim: &mut Sim, name: &str, code: ResponseCode, answers: Vec<Record>) {
    assert!(sim.ask(name).is_none());
    sim.fetches.rotate_right(1);
    let authorities = Vec::from_iter(answers.is_empty().then(|| soa(20, 20)));
    sim.respond(code, answers, authorities);
}

fn move_target(sim: &mut Sim, ttl: u32) {
    let address = vec![a("c.example", ttl, 2)];
    learn(sim, "c.example", ResponseCode::NoError, address);
}

fn summary(reply: &Message) -> String {
    let data = reply.answers.iter().map(|record| &record.data);
    data.fold(format!("{:?}", reply.response_code), |text, data| {
        format!("{text} {data}").to_lowercase()
    })
}

fn last_reply(sim: &Sim) -> &Message {
    &sim.replies.last().unwrap().1
}

/// What a client gets whose fetch of the alias fails. The next client must get the same.
fn after_a_failure(sim: &mut Sim) -> String {
    assert!(sim.ask("a.example").is_none());
    sim.time_out();
    let first = summary(last_reply(sim));
    assert_eq!(summary(&sim.ask("a.example").unwrap()), first);
    first
}

const OLD: &str = "noerror b.example. c.example. 192.0.2.1";
const NEW: &str = "noerror b.example. c.example. 192.0.2.2";

#[test]
fn without_newer_data_the_whole_chain_is_served() {
    let mut sim = expired_chain();
    sim.ask("c.example");
    sim.time_out();
    assert_eq!(after_a_failure(&mut sim), OLD);
}

#[test]
fn the_targets_fresh_address_comes_with_its_own_ttl() {
    let mut sim = expired_chain();
    move_target(&mut sim, 20);
    sim.wait(secs(5));
    assert_eq!(after_a_failure(&mut sim), NEW);
    assert_eq!(ttls(last_reply(&sim)), [30, 30, 15]);
    assert_eq!(sim.count(Outcome::Stale), 2);
}

#[test]
fn a_target_that_changes_while_the_alias_is_served_stale_is_followed_on_both_paths() {
    let mut sim = expired_chain();
    assert_eq!(after_a_failure(&mut sim), OLD);
    move_target(&mut sim, 60);
    assert!(!sim.ask_kernel("a.example"));
    assert_eq!(summary(&sim.ask("a.example").unwrap()), NEW);
}

#[test]
fn a_slow_fetch_and_a_limit_give_the_fresh_address_too() {
    let mut sim = expired_chain();
    sim.ask("a.example");
    move_target(&mut sim, 60);
    sim.wait(secs(2));
    assert_eq!(summary(last_reply(&sim)), NEW);

    let mut sim = expired_chain();
    move_target(&mut sim, 60);
    sim.ask("a.example");
    sim.fail(Failure::OverQuota);
    assert_eq!(summary(last_reply(&sim)), NEW);

    let rules = Rules::new(&config(&[STALE, "limits.fetches-per-zone=1"])).unwrap();
    sim.resolver.set_rules(sim.now, rules);
    sim.ask("busy.a.example");
    assert_eq!(summary(&sim.ask("a.example").unwrap()), NEW);
}

#[test]
fn a_target_that_is_gone_or_empty_takes_the_address_with_it() {
    for (code, expected) in [
        (ResponseCode::NXDomain, "nxdomain b.example. c.example."),
        (ResponseCode::NoError, "noerror b.example. c.example."),
    ] {
        let mut sim = expired_chain();
        learn(&mut sim, "c.example", code, vec![]);
        assert_eq!(after_a_failure(&mut sim), expected);
        assert_eq!(last_reply(&sim).authorities.len(), 1);
    }
}

#[test]
fn a_link_that_leads_elsewhere_now_is_followed() {
    let mut sim = expired_chain();
    move_target(&mut sim, 60);
    let rest = vec![cname("b.example", 60, "d.example"), a("d.example", 60, 3)];
    learn(&mut sim, "b.example", ResponseCode::NoError, rest);
    assert_eq!(
        after_a_failure(&mut sim),
        "noerror b.example. d.example. 192.0.2.3"
    );
}

#[test]
fn of_two_stale_versions_the_later_is_served() {
    let mut sim = expired_chain();
    move_target(&mut sim, 5);
    sim.wait(secs(6));
    assert_eq!(after_a_failure(&mut sim), NEW);

    sim.wait(secs(31));
    let chain = vec![cname("a.example", 1, "c.example"), a("c.example", 1, 3)];
    learn(&mut sim, "a.example", ResponseCode::NoError, chain);
    sim.wait(secs(2));
    assert_eq!(after_a_failure(&mut sim), "noerror c.example. 192.0.2.3");
}

#[test]
fn a_chain_that_has_turned_round_ends_at_the_fresh_data() {
    let mut sim = expired_chain();
    let back = vec![cname("c.example", 60, "b.example"), a("b.example", 60, 4)];
    learn(&mut sim, "c.example", ResponseCode::NoError, back);
    assert_eq!(after_a_failure(&mut sim), "noerror b.example. 192.0.2.4");
}

#[test]
fn a_local_target_gives_its_local_data() {
    let mut sim = expired_chain();
    sim.set_filter(&["local.records=['c.example. A 192.0.2.2']"]);
    assert_eq!(after_a_failure(&mut sim), NEW);

    let mut sim = expired_chain();
    sim.set_filter(&["local.records=['b.example. CNAME d.example.']"]);
    sim.resolve("d.example", 60);
    assert_eq!(
        after_a_failure(&mut sim),
        "noerror b.example. d.example. 192.0.2.1"
    );
}

#[test]
fn the_filter_judges_the_chain_as_it_is_served() {
    let mut sim = expired_chain();
    let rest = vec![cname("b.example", 60, "d.example"), a("d.example", 60, 3)];
    learn(&mut sim, "b.example", ResponseCode::NoError, rest);
    sim.set_filter(&["filter.block=['d.example']"]);
    assert_eq!(after_a_failure(&mut sim), "NXDomain");
    sim.set_filter(&["filter.block=['c.example']"]);
    assert_eq!(sim.ask("a.example").unwrap().answers.len(), 3);
}
