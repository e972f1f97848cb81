//! Both paths against a plain model of the rules.

// Both test binaries include this file, and they would look in different places.
#[path = "filtering/patterns.rs"]
mod patterns;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use lab::{Answer, Query, Record, Reply, ResponseCode, flag};
use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};
use resolver_common::counters::{Outcome, PassReason};
use resolver_common::filter::BlockAnswer;
use xdpdns::clock;
use xdpdns::config::{Config, ListConfig};
use xdpdns::lists;
use xdpdns::policy::filter::Filter;
use xdpdns::policy::{Action, FetchRequest};
use xdpdns::wire::{Request, Response};
use xdpdns::xdp::RuleMap;

use crate::packet::Packet;
use crate::rig::{Fate, Rig, TTL, both, name_of_len, sent, v4};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Gets {
    Answer,
    /// `filter.answer`, which is REFUSED here.
    Block,
    NxDomain,
    NoData,
    Truncated,
    Nothing,
}

/// The last byte of an address, and how many of its last bits are free.
type Prefix = (u8, u8);

fn contains((first, free): Prefix, host: u8) -> bool {
    first >> free == host >> free
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Trigger {
    Name(String),
    Wildcard(String),
    Client(Prefix),
    Address(Prefix),
}

#[derive(Debug, Clone)]
enum Rules {
    /// Each name, whether the rule covers its subtree, and whether it is an exception.
    Plain(Vec<(String, bool, bool)>),
    Zone(BTreeMap<Trigger, Gets>),
}

#[derive(Debug, Clone)]
struct List {
    clients: Option<Prefix>,
    rules: Rules,
}

/// A query's name, its aliases, and the last byte of its address.
#[derive(Debug, Clone)]
struct Chain(Vec<String>, u8);

fn is_within(name: &str, parent: &str) -> bool {
    name == parent || name.ends_with(&format!(".{parent}"))
}

/// An exact rule, or else the wildcard of the closest name above that exists in the zone.
fn by_name(zone: &BTreeMap<Trigger, Gets>, name: &str) -> Option<Gets> {
    let exists = |name: &str| {
        zone.keys().any(|trigger| matches!(trigger, Trigger::Name(own) | Trigger::Wildcard(own) if is_within(own, name)))
    };
    let mut suffixes = std::iter::successors(Some(name), |name| Some(name.split_once('.')?.1));
    let trigger = match suffixes.find(|suffix| exists(suffix))? {
        closest if closest == name => Trigger::Name(name.into()),
        closest => Trigger::Wildcard(closest.into()),
    };
    zone.get(&trigger).copied()
}

fn by_prefix(
    zone: &BTreeMap<Trigger, Gets>,
    kind: fn(Prefix) -> Trigger,
    host: u8,
) -> Option<Gets> {
    (0..8).find_map(|free| zone.get(&kind((host >> free << free, free))).copied())
}

fn model(lists: &[List], Chain(names, address): &Chain, client: u8) -> Gets {
    let lists = lists
        .iter()
        .filter(|list| list.clients.is_none_or(|prefix| contains(prefix, client)));
    for (index, name) in names.iter().enumerate() {
        let has_plain = |wanted| {
            lists.clone().any(|list| match &list.rules {
                Rules::Plain(rules) => rules.iter().any(|(own, is_subtree, is_exception)| {
                    *is_exception == wanted && (own == name || *is_subtree && is_within(name, own))
                }),
                Rules::Zone(_) => false,
            })
        };
        let zones = lists.clone().filter_map(|list| match &list.rules {
            Rules::Zone(zone) => Some(zone),
            Rules::Plain(_) => None,
        });
        let by_query = |zone| by_prefix(zone, Trigger::Client, client).or(by_name(zone, name));
        // A name that only a plain list matches is blocked without a look at its addresses.
        let sees_address = index + 1 == names.len()
            && (!has_plain(false) || zones.clone().any(|zone| by_query(zone).is_some()));
        let by_zone = zones.clone().find_map(|zone| {
            by_query(zone).or(by_prefix(zone, Trigger::Address, *address).filter(|_| sees_address))
        });
        match (has_plain(true), by_zone) {
            (true, _) if index == 0 => return Gets::Answer,
            (false, Some(gets)) => return gets,
            (false, None) if has_plain(false) => return Gets::Block,
            _ => {}
        }
    }
    Gets::Answer
}

fn name() -> impl Strategy<Value = String> {
    vec(
        select(vec!["a", "b", "seven-7", "longer-than-two-words"]),
        1..4,
    )
    .prop_map(|labels| labels.join(".") + ".test")
}

fn prefix() -> impl Strategy<Value = Prefix> {
    (0..16u8, 0..4u8).prop_map(|(host, free)| (host >> free << free, free))
}

fn list() -> impl Strategy<Value = List> {
    let trigger = prop_oneof![
        4 => name().prop_map(Trigger::Name),
        4 => name().prop_map(Trigger::Wildcard),
        1 => prefix().prop_map(Trigger::Client),
        1 => prefix().prop_map(Trigger::Address),
    ];
    let gets = select(vec![
        Gets::Answer,
        Gets::NxDomain,
        Gets::NoData,
        Gets::Truncated,
        Gets::Nothing,
    ]);
    let rules = prop_oneof![
        vec((name(), any::<bool>(), prop::bool::weighted(0.3)), 1..8).prop_map(Rules::Plain),
        btree_map(trigger, gets, 1..6).prop_map(Rules::Zone),
    ];
    (option::weighted(0.3, prefix()), rules).prop_map(|(clients, rules)| List { clients, rules })
}

fn text(rules: &Rules) -> String {
    let plain = |(name, is_subtree, is_exception): &(String, bool, bool)| {
        format!(
            "{}{}{name}^\n",
            if *is_exception { "@@" } else { "" },
            if *is_subtree { "||" } else { "|" }
        )
    };
    let record = |(trigger, gets): (&Trigger, &Gets)| {
        let owner = match trigger {
            Trigger::Name(name) => name.clone(),
            Trigger::Wildcard(name) => format!("*.{name}"),
            Trigger::Client((first, free)) => {
                format!("{}.{first}.1.53.10.rpz-client-ip", 32 - free)
            }
            Trigger::Address((first, free)) => format!("{}.{first}.2.0.192.rpz-ip", 32 - free),
        };
        let target = match gets {
            Gets::Answer => "rpz-passthru",
            Gets::NxDomain | Gets::Block => "",
            Gets::NoData => "*",
            Gets::Truncated => "rpz-tcp-only",
            Gets::Nothing => "rpz-drop",
        };
        format!("{owner} CNAME {target}.\n")
    };
    match rules {
        Rules::Plain(rules) => rules.iter().map(plain).collect(),
        Rules::Zone(zone) => zone.iter().map(record).collect(),
    }
}

/// Puts the lists in force as the daemon does. One whose text is `None` keeps its rules from `old`.
fn install(rig: &mut Rig, old: &Filter, config: &Config, texts: &[Option<String>]) -> Arc<Filter> {
    let rules_of = |name: &str| {
        let (list, text) = config
            .lists
            .iter()
            .zip(texts)
            .find(|(list, _)| list.name.as_str() == name)?;
        Some(
            lists::parse(
                text.as_ref()?.as_bytes(),
                list,
                config.filter.max_list_size,
                rig.seed,
            )
            .unwrap()
            .rules,
        )
    };
    let mut table = None;
    let allocate = |pages| {
        let (map, memory) = RuleMap::allocate(pages)?;
        table = Some(map);
        Ok(memory)
    };
    let filter = Arc::new(
        old.next(config, old.local.clone(), rules_of, allocate)
            .unwrap(),
    );
    rig.rules.publish(table, filter.coverage()).unwrap();
    let mut cursor = Some(rig.resolver.set_filter(&filter));
    while let Some(from) = cursor {
        cursor = rig.resolver.reclassify(clock::now(), from);
    }
    filter
}

fn list_config(number: usize) -> ListConfig {
    ListConfig::new(
        format!("list{number}").parse().unwrap(),
        "list.txt".parse().unwrap(),
    )
}

/// The daemon's reply, after a fetch if it makes one.
fn resolve(rig: &mut Rig, packet: &Packet, query: &Query, answer: &Answer) -> Option<Vec<u8>> {
    let reply = rig.ask_daemon(rig.epoch, packet);
    let Some(Action::Fetch(FetchRequest { id, key, .. })) = rig.resolver.take_actions().pop()
    else {
        return reply;
    };
    let Ok(Response::Answer(answer)) = Request::new(&key).read(&answer.to(query)) else {
        panic!("the daemon did not take {answer:?}");
    };
    rig.resolver.finish(rig.epoch, id, Ok(answer));
    rig.resolver
        .take_actions()
        .into_iter()
        .find_map(|action| match action {
            Action::Reply((), reply) => Some(reply).filter(|reply| !reply.is_empty()),
            _ => None,
        })
}

fn gets(reply: Option<Vec<u8>>) -> Gets {
    let Some(reply) = reply.map(|reply| Reply::parse(reply).unwrap()) else {
        return Gets::Nothing;
    };
    let has_address = reply
        .message
        .answers
        .iter()
        .any(|record| record.record_type() == lab::RecordType::A);
    let gets = match reply.code() {
        _ if reply.has(flag::TC) => return Gets::Truncated,
        _ if has_address => return Gets::Answer,
        ResponseCode::Refused => Gets::Block,
        ResponseCode::NXDomain => Gets::NxDomain,
        _ => Gets::NoData,
    };
    assert_eq!(
        (reply.extended_error(), reply.has(flag::AD)),
        (Some(15), false)
    );
    gets
}

/// Asks the kernel, the daemon and the kernel again. Returns how often the kernel ended the query.
fn check(rig: &mut Rig, chain: &Chain, client: u8, expected: Gets) -> usize {
    let Chain(names, address) = chain;
    let query = Query::a(&names[0].to_uppercase()).edns(1232).with(flag::AD);
    let aliases = names
        .windows(2)
        .map(|pair| Record::cname(TTL, &pair[1]).owner(&pair[0]));
    let answer = Answer::new(
        aliases.chain([Record::address(TTL, [192, 0, 2, *address]).owner(&names[names.len() - 1])]),
    )
    .with(flag::AD);
    let packet =
        v4(query.bytes()).with(|p| p.from.set_ip(IpAddr::V4(Ipv4Addr::new(10, 53, 1, client))));
    let before = rig.run(&packet.bytes());
    let reply = resolve(rig, &packet, &query, &answer);
    assert_eq!(
        gets(reply.clone()),
        expected,
        "the daemon, for {chain:?} from {client}"
    );
    let ended = [before, rig.run(&packet.bytes())].map(|fate| match (fate, expected) {
        (Fate::Passed(PassReason::Miss | PassReason::Filter), _) => 0,
        (
            Fate::Sent {
                outcome: Outcome::Hit,
                ..
            },
            Gets::Answer,
        )
        | (Fate::Dropped(Outcome::Blocked), Gets::Nothing) => 1,
        (fate, _) => {
            assert!(
                expected != Gets::Answer,
                "the kernel, for {chain:?} from {client}: {fate:?}"
            );
            assert_eq!(
                Some(fate),
                reply
                    .clone()
                    .map(|reply| sent(&packet, Outcome::Blocked, reply)),
                "for {chain:?} from {client}"
            );
            1
        }
    });
    ended.iter().sum()
}

#[test]
fn both_paths_follow_the_model_as_lists_change_under_a_warm_cache() {
    let chains = btree_map(name(), (vec(name(), 0..3), 0..16u8), 1..32);
    // Each step keeps some of the same lists, starting at another one.
    let steps = vec((0..4usize, 0..5usize), 3);
    let (rig, seen) = (
        RefCell::new(Rig::new()),
        RefCell::new(BTreeMap::<Gets, usize>::new()),
    );
    let mut runner = TestRunner::new(ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(53),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..ProptestConfig::default()
    });
    let result = runner.run(&(vec(list(), 4), steps, chains), |(all, steps, chains)| {
        let rig = &mut *rig.borrow_mut();
        let mut filter = Arc::new(Filter::empty(rig.seed));
        rig.flush();
        for (first, count) in steps {
            let (mut config, mut texts, mut lists) = (Config::default(), Vec::new(), Vec::new());
            config.filter.answer = BlockAnswer::Refused;
            for (number, list) in all.iter().enumerate().cycle().skip(first).take(count) {
                let clients = list
                    .clients
                    .map(|(first, free)| format!("10.53.1.{first}/{}", 32 - free).parse().unwrap());
                let own = ListConfig {
                    clients: Vec::from_iter(clients),
                    ..list_config(number)
                };
                texts.push(
                    filter
                        .index_of(own.name.as_str())
                        .is_none()
                        .then(|| text(&list.rules)),
                );
                config.lists.push(own);
                lists.push(list.clone());
            }
            filter = install(rig, &filter, &config, &texts);
            for (index, (name, (aliases, address))) in chains.iter().enumerate() {
                let mut names = vec![name.clone()];
                aliases.iter().for_each(|alias| {
                    names.extend((!names.contains(alias)).then(|| alias.clone()))
                });
                let chain = Chain(names, *address);
                for client in [index as u8 % 16, 15 - index as u8 % 16] {
                    let expected = model(&lists, &chain, client);
                    *seen.borrow_mut().entry(expected).or_default() +=
                        check(rig, &chain, client, expected);
                }
            }
        }
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
    let seen = seen.into_inner();
    assert!(
        seen.len() == 6 && seen.values().all(|&count| count > 30),
        "the kernel ended {seen:?}"
    );
}

#[test]
fn the_kernel_gives_each_kind_of_blocked_reply_at_any_depth() {
    let mut rig = Rig::new();
    let (deep, long) = (
        "a.".repeat(120) + "ads.test",
        name_of_len(246) + ".ads.test",
    );
    let mut filter = Arc::new(Filter::empty(rig.seed));
    for (answer, code, addresses) in [
        (BlockAnswer::NxDomain, ResponseCode::NXDomain, [None, None]),
        (BlockAnswer::NoData, ResponseCode::NoError, [None, None]),
        (BlockAnswer::Refused, ResponseCode::Refused, [None, None]),
        (
            BlockAnswer::Null,
            ResponseCode::NoError,
            [Some("0.0.0.0"), Some("::")],
        ),
    ] {
        let mut config = Config {
            lists: vec![list_config(0)],
            ..Config::default()
        };
        config.filter.answer = answer;
        filter = install(
            &mut rig,
            &filter,
            &config,
            &[Some(
                "*.ads.test\nuse-application-dns.net\n*.icloud.com".into(),
            )],
        );
        let kinds = [
            lab::RecordType::A,
            lab::RecordType::AAAA,
            lab::RecordType::HTTPS,
        ];
        for (kind, address) in kinds.into_iter().zip(addresses.into_iter().chain([None])) {
            for (name, code, address) in [
                ("ads.test", code, address),
                (&deep, code, address),
                (&long, code, address),
                ("Use-Application-DNS.net", ResponseCode::NXDomain, None),
                ("mask.iCloud.com", ResponseCode::NXDomain, None),
                ("mask-h2.icloud.com", ResponseCode::NXDomain, None),
                ("www.icloud.com", code, address),
                ("a.mask.icloud.com", code, address),
            ] {
                let plain = Query::new(name, kind);
                for packet in [both(&plain), both(&plain.dnssec_ok())].concat() {
                    let bytes = rig.ask_daemon(clock::now(), &packet).unwrap();
                    assert_eq!(
                        rig.run(&packet.bytes()),
                        sent(&packet, Outcome::Blocked, bytes.clone())
                    );
                    let reply = Reply::parse(bytes).unwrap();
                    let data = reply
                        .message
                        .answers
                        .first()
                        .map(|record| record.data.to_string());
                    assert_eq!(
                        (reply.code(), data.as_deref()),
                        (code, address),
                        "{answer:?} for {name}"
                    );
                    assert_eq!(
                        reply.ttls(),
                        vec![10; usize::from(code != ResponseCode::Refused)]
                    );
                }
            }
        }
    }
}
