//! Whole fetches on a simulated clock, against upstreams that are functions.

use std::time::Duration;

use hickory_proto::op::{Message, ResponseCode};
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use resolver_common::time::Moment;

use super::{tests::Net, *};
use crate::wire::{Request, samples::*};

/// How a simulated upstream treats a query. Numbers are delays in milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Does {
    Answer(u64),
    Deny(u64),
    Refuse(u64),
    RejectEdns(u64),
    Truncate(u64),
    /// A transient error of this class.
    Stumble(ErrorClass, u64),
    Reset,
    Nothing,
}
use Does::*;

struct Open;

impl Transports for Open {
    fn is_established(&self, _: Destination) -> bool {
        true
    }

    fn acquire(&mut self, _: HopId) -> bool {
        true
    }
}

struct Sim {
    net: Net,
    now: Moment,
    names: u64,
}

impl Does {
    fn delay(self) -> Option<Duration> {
        match self {
            Answer(delay)
            | Deny(delay)
            | Refuse(delay)
            | RejectEdns(delay)
            | Truncate(delay)
            | Stumble(_, delay) => Some(Duration::from_millis(delay)),
            Reset => Some(Duration::ZERO),
            Nothing => None,
        }
    }

    fn reply(self, attempt: &Attempt) -> Result<Reply, TransportError> {
        let asked = key(&query("a.example"));
        let mut message: Message = match self {
            Answer(_) | Truncate(_) => response(
                &asked,
                ResponseCode::NoError,
                vec![a("a.example", 60, 1)],
                vec![],
            ),
            Deny(_) => response(&asked, ResponseCode::NXDomain, vec![], vec![soa(60, 60)]),
            Refuse(_) => response(&asked, ResponseCode::Refused, vec![], vec![]),
            RejectEdns(_) => response(&asked, ResponseCode::FormErr, vec![], vec![]),
            Stumble(class, _) => {
                return Err(TransportError {
                    class,
                    cause: "busy".into(),
                    age: (class != ErrorClass::Other).then_some(0),
                    is_transient: true,
                });
            }
            Reset | Nothing => {
                return Err(TransportError {
                    class: ErrorClass::Connect,
                    cause: "refused".into(),
                    age: None,
                    is_transient: false,
                });
            }
        };
        message.metadata.truncation = matches!(self, Truncate(_));
        message
            .edns
            .take_if(|_| !attempt.edns || matches!(self, RejectEdns(_)));
        Ok(Reply {
            message: message.to_vec().unwrap(),
            age: 0,
        })
    }
}

impl Sim {
    /// Starts with a few fast answers, so that the upstream in use has a measured round trip.
    fn warm(settings: &[&str]) -> Self {
        let mut sim = Self::new(settings);
        (0..5).for_each(|_| drop(sim.fetch(|_, _| Answer(1))));
        sim
    }

    fn new(settings: &[&str]) -> Self {
        Self {
            net: Net::new(settings),
            now: Moment::BOOT + Duration::from_secs(1),
            names: 0,
        }
    }

    /// Runs a fetch. Returns a trace of each send and the result, with times in milliseconds. A minus
    /// sign marks a query without EDNS.
    fn fetch(&mut self, mut upstream: impl FnMut(&str, &Attempt) -> Does) -> String {
        let (start, asked) = (self.now, key(&query("a.example")));
        let (config, topology) = (self.net.config.clone(), self.net.topology.clone());
        self.names += 1;
        let order = AttemptOrder::new(&topology, &|_| true, self.names);
        let deadline = start + config.total_timeout;
        let mut fetch = Fetch::new(deadline, &config, order, asked.kind());
        let (mut log, mut coming) = (String::new(), Vec::new());
        let result = loop {
            match fetch.poll(self.now, &mut self.net.health, &mut Open) {
                Step::Send(id, attempt) => {
                    let name = self.net.name(&attempt);
                    let plain = if attempt.edns { "" } else { "-" };
                    log += &format!("{name}{plain}@{} ", self.now.since(start).as_millis());
                    let question = asked.clone().into();
                    (self.net.health).note_question(
                        self.now,
                        &topology,
                        attempt.destination,
                        &question,
                    );
                    let does = upstream(&name, &attempt);
                    coming.extend(
                        does.delay()
                            .map(|delay| (self.now + delay, id, attempt, does)),
                    );
                    coming.sort_by_key(|&(at, ..)| at);
                }
                Step::TimedOut(_) => {}
                Step::Wait(until) if coming.first().is_none_or(|&(at, ..)| at > until) => {
                    assert!(self.now < until && until <= deadline);
                    self.now = until;
                }
                Step::Wait(_) => {
                    let (at, id, attempt, does) = coming.remove(0);
                    self.now = at;
                    let health = &mut self.net.health;
                    let verdict = classify(
                        at,
                        health,
                        &topology,
                        &attempt,
                        &Request::new(&asked),
                        does.reply(&attempt),
                    );
                    if let Some(result) = fetch.ended(at, health, id, verdict) {
                        break result;
                    }
                }
                Step::Done(result) => break result,
            }
        };
        let end = result.map_or("fail", |answer| {
            if answer.is_negative(asked.kind()) {
                "denial"
            } else {
                "answer"
            }
        });
        format!("{log}{end}@{}", self.now.since(start).as_millis())
    }

    /// The upstreams do these things to the queries, in order, and answer any further ones.
    fn in_turn(&mut self, does: &[Does]) -> String {
        let mut does = does.iter().copied();
        self.fetch(|_, _| does.next().unwrap_or(Answer(1)))
    }

    /// Lets time pass, and has the probes that are then due answered: those for the zone, and those with a
    /// client's question as `question` says.
    fn probe_after(&mut self, millis: u64, question: Does) {
        self.now = self.now + Duration::from_millis(millis);
        let Net {
            health, topology, ..
        } = &mut self.net;
        for probe in health.due_probes(self.now, topology) {
            let does = probe.question.as_ref().map_or(Answer(0), |_| question);
            let attempt = Attempt::probe(self.now, &probe);
            let request = Request::without_edns(&key(&query("a.example")));
            if does != Nothing {
                drop(classify(
                    self.now,
                    health,
                    topology,
                    &attempt,
                    &request,
                    does.reply(&attempt),
                ));
            }
        }
    }

    /// Makes a fetch every quarter of a second or so, which A leaves unanswered. Returns how many began with A.
    fn fetches_that_wait(&mut self, fetches: usize, question: Does) -> usize {
        let waits = |_: &usize| {
            self.probe_after(250, question);
            self.with(Nothing, Answer(1)).starts_with('A')
        };
        (0..fetches).filter(waits).count()
    }

    fn with(&mut self, first: Does, second: Does) -> String {
        self.fetch(|name, _| if name == "A" { first } else { second })
    }
}

#[test]
fn a_backup_is_asked_only_after_read_timeout_or_a_hard_error() {
    let fetch = |server| Sim::warm(&["servers=a", "backups=b"]).with(server, Deny(1));
    assert_eq!(fetch(Answer(300)), "A@0 answer@300");
    assert_eq!(fetch(Answer(790)), "A@0 A@500 answer@790");
    assert_eq!(fetch(Nothing), "A@0 A@500 B@800 denial@801");
    assert_eq!(fetch(Reset), "A@0 B@0 denial@1");
    assert_eq!(fetch(Refuse(1)), "A@0 fail@1");
}

#[test]
fn a_later_servers_denial_waits_for_an_earlier_server_and_its_data_does_not() {
    let fetch = |first, second| Sim::warm(&["servers=a,b"]).with(first, second);
    assert_eq!(fetch(Answer(300), Deny(1)), "A@0 B@100 answer@300");
    assert_eq!(fetch(Deny(300), Deny(1)), "A@0 B@100 denial@300");
    assert_eq!(fetch(Refuse(300), Deny(1)), "A@0 B@100 denial@300");
    assert_eq!(fetch(Nothing, Deny(1)), "A@0 B@100 A@500 denial@800");
    assert_eq!(fetch(Answer(300), Answer(1)), "A@0 B@100 answer@101");
}

#[test]
fn a_lost_packet_does_not_hand_a_name_to_a_denial() {
    for second in ["servers=a,b", "backups=b"] {
        let mut replies = [Nothing, Answer(1)].into_iter();
        let log = Sim::warm(&["servers=a", second]).fetch(|name, _| {
            if name == "A" {
                replies.next().unwrap()
            } else {
                Deny(1)
            }
        });
        assert!(log.ends_with("A@500 answer@501"), "{log}");
    }
}

#[test]
fn many_slow_names_at_once_do_not_put_their_server_last() {
    let mut sim = Sim::warm(&["servers=a,b"]);
    let start = sim.now;
    for _ in 0..5 {
        sim.now = start;
        assert!(sim.with(Answer(700), Answer(1)).starts_with("A@0"));
    }
}

#[test]
fn a_flagged_server_is_tried_once_before_a_fetch_fails() {
    let mut sim = Sim::new(&["servers=a,b"]);
    assert_eq!(sim.with(Reset, Refuse(1)), "A@0 B@0 fail@1");
    assert_eq!(sim.with(Nothing, Refuse(1)), "B@0 A@1 fail@801");
    assert_eq!(sim.with(Answer(1), Refuse(1)), "B@0 A@1 answer@2");
    assert_eq!(sim.with(Answer(1), Refuse(1)), "A@0 answer@1");
}

#[test]
fn a_lack_of_edns_is_remembered_for_a_while() {
    for (with_edns, first) in [
        (RejectEdns(1), "A@0 A-@1 answer@2"),
        (Nothing, "A@0 A@500 A-@1500 answer@1501"),
    ] {
        let mut sim = Sim::new(&["servers=a"]);
        let old = |_: &str, attempt: &Attempt| if attempt.edns { with_edns } else { Answer(1) };
        assert_eq!([(); 2].map(|()| sim.fetch(old)), [first, "A-@0 answer@1"]);
        sim.now = sim.now + Duration::from_mins(15);
        assert_eq!(sim.fetch(|_, _| Answer(1)), "A@0 answer@1");
    }
}

#[test]
fn one_formerr_does_not_take_edns_from_a_server_that_speaks_it() {
    let mut sim = Sim::warm(&["servers=a"]);
    sim.fetch(|_, attempt| {
        if attempt.edns {
            RejectEdns(1)
        } else {
            Answer(1)
        }
    });
    assert_eq!(sim.fetch(|_, _| Answer(1)), "A@0 answer@1");
}

#[test]
fn whatever_the_others_do_a_first_server_with_timely_data_is_never_overruled() {
    let mut rng = SmallRng::seed_from_u64(5);
    for _ in 0..2000 {
        let settings = [
            ["servers=a,b", "backups=c"],
            ["servers=a", "backups=b,c"],
            ["servers=a,b,c", "backups=d"],
        ];
        let mut sim = Sim::warm(settings.choose(&mut rng).unwrap());
        let first = Answer(rng.random_range(0..800));
        let log = sim.fetch(|name, _| {
            let delay = rng.random_range(0..400);
            let others = [
                Deny(delay),
                Deny(1),
                Refuse(delay),
                RejectEdns(delay),
                Reset,
                Nothing,
            ];
            if name == "A" {
                first
            } else {
                *others.choose(&mut rng).unwrap()
            }
        });
        assert!(log.contains("answer"), "{first:?}: {log}");
    }
}

#[test]
fn a_transient_error_from_the_only_upstream_is_tried_again_twice() {
    for class in [ErrorClass::Protocol, ErrorClass::Server, ErrorClass::Other] {
        let fetch =
            |times| Sim::new(&["servers=https://a"]).in_turn(&vec![Stumble(class, 1); times]);
        assert_eq!(fetch(1), "DA@0 DA@101 answer@102");
        assert_eq!(fetch(2), "DA@0 DA@101 DA@1102 answer@1103");
        assert_eq!(fetch(9), "DA@0 DA@101 DA@1102 fail@1103");
    }
}

#[test]
fn a_second_try_comes_after_the_other_upstreams_and_proxies() {
    let busy = Stumble(ErrorClass::Server, 1);
    let fetch = |settings: &[&str], does: &[Does]| Sim::new(settings).in_turn(does);
    let two = ["servers=https://a,https://b"];
    assert_eq!(fetch(&two, &[busy]), "DA@0 DB@1 answer@2");
    assert_eq!(fetch(&two, &[busy, Reset]), "DA@0 DB@1 DA@101 answer@102");
    assert_eq!(
        fetch(&two, &[busy, Refuse(1)]),
        "DA@0 DB@1 DA@101 answer@102"
    );
    let proxied = [
        "servers=https://a",
        "proxies=q:1",
        "failover-to-server=false",
    ];
    assert_eq!(fetch(&proxied, &[busy]), "QA@0 QA@101 answer@102");
}

#[test]
fn a_connection_that_breaks_is_tried_again_after_truncation_and_after_its_timeout() {
    let broken = |delay| Stumble(ErrorClass::Other, delay);
    assert_eq!(
        Sim::new(&["servers=a"]).in_turn(&[Truncate(1), broken(1)]),
        "A@0 A+tcp@1 A+tcp@102 answer@103"
    );
    assert_eq!(
        Sim::new(&["servers=tcp://a"]).in_turn(&[broken(2000)]),
        "A@0 A@2100 answer@2101"
    );
}

#[test]
fn whatever_goes_wrong_a_fetch_makes_few_sends_and_does_not_give_up_on_a_transient_error() {
    let mut rng = SmallRng::seed_from_u64(7);
    for _ in 0..2000 {
        let mut sim = Sim::new(&["servers=a,tcp://b", "backups=https://c"]);
        let (mut sends, mut last) = (std::collections::HashMap::<_, u32>::new(), Nothing);
        let log = sim.fetch(|name, _| {
            let delay = rng.random_range(0..300);
            let [other, server] =
                [ErrorClass::Other, ErrorClass::Server].map(|class| Stumble(class, delay));
            let does = *[other, server, Truncate(delay), Reset, Nothing]
                .choose(&mut rng)
                .unwrap();
            *sends.entry(name.to_owned()).or_default() += 1;
            if name == "B" {
                last = does;
            }
            does
        });
        assert!(sends.values().all(|&count| count <= 3), "{log}");
        let gave_up = matches!(last, Stumble(..)) && sends["B"] < 3;
        assert!(!gave_up || log.ends_with("fail@4000"), "{log}");
    }
}

#[test]
fn an_upstream_that_answers_only_the_probe_goes_last_until_it_answers_a_question() {
    for servers in ["servers=a,b", "servers=tcp://a,b"] {
        for question in [Nothing, Refuse(0)] {
            let mut sim = Sim::warm(&[servers]);
            assert!(sim.fetches_that_wait(15, question) <= 12);
            assert_eq!(sim.fetches_that_wait(1000, question), 0, "{servers}");
            sim.probe_after(1000, Answer(0));
            assert_eq!(sim.with(Answer(1), Answer(1)), "A@0 answer@1");
        }
    }
}

#[test]
fn the_probe_is_believed_again_when_no_client_has_asked_for_a_minute() {
    let mut sim = Sim::warm(&["servers=a,b"]);
    sim.fetches_that_wait(20, Nothing);
    sim.probe_after(60_000, Nothing);
    assert_eq!(sim.with(Answer(1), Answer(1)), "A@0 answer@1");
}

#[test]
fn no_probe_competes_with_the_second_tries_of_a_fetch() {
    let mut sim = Sim::new(&["servers=https://a"]);
    let start = sim.now;
    sim.in_turn(&[Stumble(ErrorClass::Server, 1); 3]);
    let mut probes_at = |now| sim.net.health.due_probes(now, &sim.net.topology).len();
    assert_eq!(probes_at(sim.now), 0);
    assert_eq!(probes_at(start + Duration::from_millis(2001)), 1);
}
