use std::{net::IpAddr, time::Duration};

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use resolver_common::time::Moment;

use super::{ErrorClass::*, *};
use crate::config::{HostName, Sources, UpstreamConfig};

/// The proxy `p` has the addresses P1 and P2, and the servers are S1 and S2.
const PROXIED: [&str; 2] = ["servers=https://s1,https://s2", "proxies=p:3128"];

pub(super) struct Net {
    pub config: UpstreamConfig,
    pub topology: Topology,
    pub health: Health,
    now: Moment,
    names: u64,
    is_connected: bool,
}

/// The last digit of an address numbers it within its name.
fn addresses(name: &HostName) -> Vec<IpAddr> {
    let all = match name.as_str() {
        "p" => &["10.0.0.1", "10.0.0.2"][..],
        "dual" => &["fd00::3", "10.0.0.1", "10.0.0.2"],
        _ => &["10.0.1.0"],
    };
    all.iter().map(|ip| ip.parse().unwrap()).collect()
}

impl Net {
    pub fn new(settings: &[&str]) -> Self {
        let set = settings
            .iter()
            .map(|setting| format!("upstream.{setting}").parse().unwrap())
            .collect();
        let config = Sources {
            set,
            ..Sources::default()
        }
        .load()
        .unwrap()
        .upstream;
        let mut rng = SmallRng::seed_from_u64(1);
        let topology = Topology::new(&config, addresses, &mut rng);
        let health = Health::new(&topology, &config);
        Self {
            config,
            topology,
            health,
            now: Moment::BOOT,
            names: 0,
            is_connected: true,
        }
    }

    pub fn name(&self, attempt: &Attempt) -> String {
        let host = |server: &crate::config::Server| {
            server
                .host
                .to_string()
                .split(':')
                .next()
                .unwrap()
                .to_uppercase()
        };
        let hop = &self.topology.hops[attempt.destination.hop.0];
        let number = hop
            .address
            .ip()
            .to_string()
            .chars()
            .last()
            .filter(|&digit| digit != '0');
        let direct = if !hop.is_proxy && hop.owner.scheme.is_doh() {
            "D"
        } else {
            ""
        };
        let server = attempt
            .destination
            .server
            .map(|_| host(self.topology.server(attempt.destination)));
        let mode = match attempt.mode {
            Mode::Plain => String::new(),
            Mode::MaxAge(seconds) => format!("+max-age={seconds}"),
            Mode::NoCache => "+no-cache".into(),
            Mode::Tcp => "+tcp".into(),
        };
        format!(
            "{direct}{}{}{}{mode}",
            host(&hop.owner),
            String::from_iter(number),
            server.unwrap_or_default()
        )
    }

    /// `fate` gives each attempt's error, or `None` for an answer.
    fn attempts(
        &mut self,
        mut fate: impl FnMut(&str, &Attempt) -> Option<ErrorClass>,
    ) -> (Vec<Attempt>, bool) {
        let connected = self.is_connected;
        let is_connected = move |_| connected;
        self.names += 1;
        let mut order = AttemptOrder::new(&self.topology, &is_connected, self.names);
        let (mut next, mut made) = (order.start(self.now, &mut self.health), Vec::new());
        while let Some(attempt) = next {
            made.push(attempt);
            self.now = self.now.max(attempt.at) + Duration::from_millis(100);
            let fate = fate(&self.name(&attempt), &attempt);
            if !matches!(fate, Some(Timeout | Connect | Other | Skipped)) {
                let is_dns = matches!(fate, None | Some(Declined));
                self.health.note_reply(
                    self.now,
                    attempt.destination,
                    Duration::from_millis(1),
                    is_dns,
                );
            }
            let Some(class) = fate else {
                return (made, true);
            };
            next = order.report(self.now, &mut self.health, attempt, class);
        }
        (made, false)
    }

    /// Each attempt fails with the first fault whose text occurs in the attempt's label.
    fn fetch(&mut self, faults: &[(&str, ErrorClass)]) -> String {
        let (made, is_answered) = self.attempts(|name, _| {
            faults
                .iter()
                .find(|(part, _)| name.contains(part))
                .map(|&(_, class)| class)
        });
        let names = made.iter().map(|attempt| self.name(attempt));
        names
            .chain((!is_answered).then(|| "fail".into()))
            .collect::<Vec<_>>()
            .join(" ")
    }

    /// Lets time pass, and has every probe that is due succeed. Returns how many there were.
    fn probe_after(&mut self, seconds: u64) -> usize {
        self.now = self.now + Duration::from_secs(seconds);
        let probes = self.health.due_probes(self.now, &self.topology);
        probes.iter().for_each(|&Probe { destination, .. }| {
            self.health
                .note_reply(self.now, destination, Duration::ZERO, true)
        });
        probes.len()
    }
}

#[test]
fn the_sequences_of_frontier() {
    let fetch = |faults| Net::new(&PROXIED).fetch(faults);
    assert_eq!(
        fetch(&[("S1", Timeout), ("S2", Server)]),
        "P1S1 P2S1 P1S2 P2S1 DS1 DS2 fail"
    );
    assert_eq!(fetch(&[("", Timeout)]), "P1S1 P2S1 P1S2 P2S2 DS1 DS2 fail");
    assert_eq!(fetch(&[("P1", Connect)]), "P1S1 P2S1");
    assert_eq!(fetch(&[("S1", Server)]), "P1S1 P1S2");
    let garbage = [
        ("max-age", Protocol),
        ("P1S1+", Protocol),
        ("P1", TooOld(300)),
    ];
    assert_eq!(
        fetch(&garbage[..]),
        "P1S1 P1S1+max-age=300 P1S1+no-cache P2S1"
    );
    assert_eq!(fetch(&[("P1", Protocol)]), "P1S1 P2S1");
}

#[test]
fn going_direct_is_off_by_setting_or_with_backup_proxies() {
    let fetch = |extra| Net::new(&[PROXIED[0], PROXIED[1], extra]).fetch(&[("", Connect)]);
    assert_eq!(fetch("failover-to-server=true"), "P1S1 P2S1 DS1 DS2 fail");
    assert_eq!(fetch("failover-to-server=false"), "P1S1 P2S1 fail");
    assert_eq!(fetch("backup-proxies=b:3128"), "P1S1 P2S1 BS1 fail");
}

#[test]
fn a_flag_lasts_until_a_probe_which_comes_after_a_second() {
    let mut net = Net::new(&PROXIED);
    assert_eq!(
        net.fetch(&[("P", Connect), ("S1", Server)]),
        "P1S1 P2S1 DS1 DS2"
    );
    assert_eq!(
        (
            net.fetch(&[]).as_str(),
            net.probe_after(0),
            net.probe_after(1)
        ),
        ("DS2", 0, 3)
    );
    assert_eq!(net.fetch(&[("S1", Server)]), "P1S1 P1S2");
    assert_eq!((net.fetch(&[]).as_str(), net.probe_after(1)), ("P1S2", 1));
    assert_eq!(net.fetch(&[]), "P1S1");
}

#[test]
fn probes_back_off_to_the_reset_time_of_the_errors_class() {
    for (class, longest) in [(Connect, 300), (Server, 1800)] {
        let mut net = Net::new(&["servers=https://a,https://b"]);
        net.fetch(&[("A", class)]);
        let is_due = |&second: &u64| {
            !net.health
                .due_probes(net.now + Duration::from_secs(second), &net.topology)
                .is_empty()
        };
        let probes = Vec::from_iter((0..20_000).filter(is_due));
        let pauses = Vec::from_iter(
            probes
                .windows(2)
                .map(|destination| destination[1] - destination[0]),
        );
        assert_eq!(
            (&probes[..3], pauses.last()),
            (&[1, 2, 3][..], Some(&longest))
        );
        assert!(pauses.is_sorted());
    }
}

#[test]
fn families_and_backups_come_in_order_and_flagged_upstreams_are_still_tried() {
    let order = |family| {
        Net::new(&["servers=tcp://dual,tcp://a", "backups=tcp://b", family]).fetch(&[("", Other)])
    };
    assert_eq!(order("prefer-ip-family=4"), "DUAL1 DUAL2 DUAL3 A B fail");
    assert_eq!(order("prefer-ip-family=6"), "DUAL3 DUAL1 DUAL2 A B fail");
    assert_eq!(order("prefer-ip-family=0"), "DUAL3 DUAL1 DUAL2 A B fail");
    let mut net = Net::new(&["servers=a,b"]);
    assert_eq!(
        [
            net.fetch(&[("", Connect)]),
            net.fetch(&[("A", Connect)]),
            net.fetch(&[])
        ],
        ["A B fail", "A B", "B"]
    );
}

#[test]
fn a_new_connection_goes_to_the_next_member_without_an_error() {
    let mut net = Net::new(&PROXIED);
    assert_eq!([(); 2].map(|()| net.fetch(&[])), ["P1S1"; 2]);
    net.is_connected = false;
    assert_eq!([(); 2].map(|()| net.fetch(&[])), ["P2S1", "P1S1"]);
    assert_eq!(
        [(); 3].map(|()| net.fetch(&[("P2", Connect)])),
        ["P2S1 P1S1", "P1S1", "P1S1"]
    );
}

#[test]
fn load_balancing_spreads_over_servers_or_proxies() {
    let firsts = |settings: &[&str]| {
        let mut net = Net::new(settings);
        net.is_connected = false;
        Vec::from_iter(std::collections::BTreeSet::from_iter(
            (0..30).map(|_| net.fetch(&[])),
        ))
        .join(" ")
    };
    assert_eq!(firsts(&["servers=a,b", "backups=c"]), "A");
    assert_eq!(
        firsts(&["servers=a,b", "backups=c", "load-balance=servers"]),
        "A B"
    );
    assert_eq!(
        firsts(&[PROXIED[0], "proxies=a:1,b:1", "load-balance=servers"]),
        "AS1 AS2"
    );
    assert_eq!(
        firsts(&[
            PROXIED[0],
            "proxies=a:1,b:1",
            "backup-proxies=c:1",
            "load-balance=proxies"
        ]),
        "AS1 BS1"
    );
}

#[test]
fn servfail_moves_on_for_one_query_and_spares_the_backups() {
    let mut net = Net::new(&["servers=a,b", "backups=c"]);
    assert_eq!(
        [net.fetch(&[("", Declined)]), net.fetch(&[])],
        ["A B fail", "A"]
    );
    assert_eq!(
        Net::new(&PROXIED).fetch(&[("", Declined)]),
        "P1S1 P1S2 fail"
    );
}

#[test]
fn udp_is_sent_three_times_ever_more_slowly_and_falls_back_to_tcp() {
    let (made, _) = Net::new(&["servers=a"]).attempts(|_, _| Some(Timeout));
    assert_eq!(
        Vec::from_iter(
            made.iter()
                .map(|attempt| attempt.at.since(Moment::BOOT).as_millis())
        ),
        [0, 500, 1500]
    );
    assert_eq!(
        Net::new(&["servers=a,b"]).fetch(&[("", Timeout)]),
        "A B A B A B fail"
    );
    let mut net = Net::new(&["servers=a,b"]);
    assert_eq!(
        net.fetch(&[("A+tcp", Connect), ("A", Truncated)]),
        "A A+tcp B"
    );
    assert_eq!(net.fetch(&[("A", Protocol)]), "A A+tcp B");
}

#[test]
fn three_names_without_any_reply_put_an_upstream_last_until_a_probe() {
    let mut net = Net::new(&["servers=a", "backups=b"]);
    assert_eq!([(); 4].map(|()| net.fetch(&[("A", Timeout)])), ["A B"; 4]);
    net.now = net.now + net.config.read_timeout;
    assert_eq!(net.fetch(&[]), "B");
    assert_eq!((net.probe_after(0), net.fetch(&[]).as_str()), (1, "A"));

    for _ in 0..5 {
        net.names = 0;
        assert!(net.fetch(&[("", Timeout)]).starts_with("A B A"));
    }
}

#[test]
fn the_udp_timer_follows_the_round_trip() {
    let mut net = Net::new(&["servers=a"]);
    let mut after = |millis| {
        let destination = Destination {
            hop: HopId(0),
            server: None,
        };
        (0..100).for_each(|_| {
            net.health
                .note_reply(net.now, destination, Duration::from_millis(millis), true)
        });
        net.health
            .udp_timeout(HopId(0))
            .as_millis()
            .next_multiple_of(10)
    };
    assert_eq!([1, 150, 2000].map(&mut after), [100, 300, 800]);
}

/// Up to three entries of each list, and settings to match.
fn any_net(rng: &mut SmallRng) -> Net {
    let mut number = 0;
    let mut list = |rng: &mut SmallRng, least, schemes: &[&str]| {
        let names = (0..rng.random_range(least..4)).map(|_| {
            number += 1;
            let name = ["dual", "p", "n"].choose(rng).unwrap();
            format!("'{}{name}:{number}'", schemes.choose(rng).unwrap())
        });
        names.collect::<Vec<_>>().join(",")
    };
    let schemes = ["", "tcp://", "https://", "https://"];
    let settings = [
        format!("servers=['https://first',{}]", list(rng, 0, &schemes)),
        format!("backups=[{}]", list(rng, 0, &schemes)),
        format!("proxies=[{}]", list(rng, 0, &[""])),
        format!(
            "backup-proxies=[{}]",
            if rng.random() {
                list(rng, 1, &[""])
            } else {
                String::new()
            }
        ),
        format!("failover-to-server={}", rng.random::<bool>()),
        format!(
            "load-balance={}",
            ["off", "servers", "proxies"].choose(rng).unwrap()
        ),
    ];
    Net::new(&settings.each_ref().map(String::as_str))
}

#[test]
fn whatever_happens_no_destination_gets_more_than_three_sends_over_one_transport() {
    let mut rng = SmallRng::seed_from_u64(2);
    let classes = [
        TooOld(1),
        Server,
        Connect,
        Protocol,
        Timeout,
        Other,
        Declined,
        Truncated,
        NoEdns,
        Skipped,
    ];
    for _ in 0..150 {
        let mut net = any_net(&mut rng);
        for _ in 0..4 {
            let likely: Vec<ErrorClass> = classes.sample(&mut rng, 3).copied().collect();
            let (made, _) = net.attempts(|_, _| likely.choose(&mut rng).copied());
            let transport = |attempt: &Attempt| (attempt.destination, attempt.mode == Mode::Tcp);
            for attempt in &made {
                assert!(
                    made.iter()
                        .filter(|other| transport(other) == transport(attempt))
                        .count()
                        <= 3
                );
            }
            assert!(!made.is_empty() && made.len() <= 6 * net.topology.destinations().count());
        }
    }
}

#[test]
fn a_working_destination_is_found_whenever_there_is_one() {
    let mut rng = SmallRng::seed_from_u64(3);
    for _ in 0..300 {
        let mut net = any_net(&mut rng);
        for _ in 0..3 {
            // A server error may end a group early by the loop guard, so only direct hops give one.
            let mut faults = std::collections::HashMap::new();
            for member in net
                .topology
                .members()
                .filter(|_| rng.random_ratio(5, 6))
                .collect::<Vec<_>>()
            {
                let classes = match member {
                    Member::Hop(hop) if net.topology.hops[hop.0].is_proxy => {
                        &[Connect, Timeout, Other][..]
                    }
                    Member::Hop(_) => &[Connect, Timeout, Other, Server],
                    Member::Server(_) => &[Timeout, Other, Protocol],
                };
                faults.insert(member, *classes.choose(&mut rng).unwrap());
            }
            let fate = |destination: Destination| {
                destination
                    .members()
                    .find_map(|member| faults.get(&member).copied())
            };
            let exists = net
                .topology
                .destinations()
                .any(|destination| fate(destination).is_none());
            assert_eq!(
                net.attempts(|_, attempt| fate(attempt.destination)).1,
                exists,
                "{:#?}",
                net.topology
            );
        }
    }
}

#[test]
fn weights_spread_the_turns_evenly_and_a_flagged_server_has_none() {
    let mut net = Net::new(&["servers=a,b,c", "load-balance=servers", "weights={a=4,b=2}"]);
    assert_eq!([(); 7].map(|()| net.fetch(&[])).concat(), "ABACABA");
    assert_eq!(net.fetch(&[("A", Connect)]), "A B");
    assert!(![(); 9].map(|()| net.fetch(&[])).concat().contains('A'));
}

/// A query each millisecond, to a server that takes 5 ms and one that takes 50 ms.
#[test]
fn least_outstanding_gives_a_slow_server_less() {
    let share_of_slow = |settings: &[&str]| {
        let (mut net, mut pending, mut slow) = (Net::new(settings), Vec::new(), 0);
        for now in 0..1000 {
            pending.retain(|(due, _)| *due > now);
            let destination = net.attempts(|_, _| None).0[0].destination;
            let delay = [5, 50][destination.hop.0];
            pending.push((
                now + delay,
                net.health.note_sent(&net.topology, destination),
            ));
            slow += destination.hop.0;
        }
        slow
    };
    assert_eq!(share_of_slow(&["servers=a,b", "load-balance=servers"]), 500);
    let plain = share_of_slow(&["servers=a,b", "load-balance=least-outstanding"]);
    let heavy = share_of_slow(&[
        "servers=a,b",
        "load-balance=least-outstanding",
        "weights={b=3}",
    ]);
    assert!(
        (60..120).contains(&plain) && (170..280).contains(&heavy),
        "{plain} {heavy}"
    );
}
