//! Rules in Adblock's syntax on both paths: against a plain model, and that other names stay in the kernel.

use xdpdns::config::ListAction;

use super::*;

type Matches = fn(&str) -> bool;

/// Regular expressions, each with what it means.
const EXPRESSIONS: [(&str, Matches); 4] = [
    (r"/^A\./", |name| name.starts_with("a.")),
    (r"/\d\.(a|b)\./", |name| {
        name.contains("7.a.") || name.contains("7.b.")
    }),
    (r"/^[a-z]\.[a-z]+$/", |name| {
        ["a.test", "b.test"].contains(&name)
    }),
    (r"/two-words\.test$/", |name| {
        name.ends_with("two-words.test")
    }),
];

#[derive(Debug, Clone, PartialEq)]
enum Mask {
    /// Its anchor, its text, and whether it has `^`.
    Glob(&'static str, String, bool),
    Expression(usize),
    /// The last byte of an address.
    Address(u8),
}

#[derive(Debug, Clone, PartialEq)]
struct Rule {
    mask: Mask,
    is_exception: bool,
    is_important: bool,
    dnstype: Option<&'static str>,
    denyallow: Option<String>,
}

#[derive(Debug, Clone)]
struct Subscription {
    clients: Option<Prefix>,
    is_allowlist: bool,
    rules: Vec<Rule>,
    /// The places of the rules that it disables, among those of all lists.
    badfilters: Vec<prop::sample::Index>,
}

fn starts_like(glob: &str, text: &str, is_to_end: bool) -> bool {
    match glob.split_once('*') {
        None => text == glob || !is_to_end && text.starts_with(glob),
        Some((first, rest)) => (text.strip_prefix(first)).is_some_and(|text| {
            (0..=text.len()).any(|skipped| starts_like(rest, &text[skipped..], is_to_end))
        }),
    }
}

impl Rule {
    /// `subject` is a name or an address.
    fn matches(&self, subject: &str, record_type: &str) -> bool {
        let is_name = subject.ends_with("test");
        let has_mask = match &self.mask {
            Mask::Address(host) => subject == format!("192.0.2.{host}") && self.denyallow.is_none(),
            Mask::Expression(number) => is_name && EXPRESSIONS[*number].1(subject),
            Mask::Glob(anchor, glob, is_to_end) => {
                let may_start = |start: &usize| match *anchor {
                    "|" => *start == 0,
                    "||" => *start == 0 || subject[..*start].ends_with('.'),
                    _ => true,
                };
                is_name
                    && (0..subject.len())
                        .filter(may_start)
                        .any(|start| starts_like(glob, &subject[start..], *is_to_end))
            }
        };
        let has_type = self.dnstype.is_none_or(|own| match own.strip_prefix('~') {
            Some(other) => other != record_type,
            None => own == record_type,
        });
        has_mask
            && has_type
            && !self
                .denyallow
                .as_ref()
                .is_some_and(|other| is_within(subject, other))
    }

    fn line(&self, is_badfilter: bool) -> String {
        let mask = match &self.mask {
            Mask::Glob(anchor, glob, is_to_end) => {
                format!("{anchor}{glob}{}", if *is_to_end { "^" } else { "" })
            }
            Mask::Expression(number) => EXPRESSIONS[*number].0.to_owned(),
            Mask::Address(host) => format!("||192.0.2.{host}^"),
        };
        let modifiers = [
            self.is_important.then(|| "important".to_owned()),
            self.dnstype.map(|types| format!("dnstype={types}")),
            self.denyallow
                .as_ref()
                .map(|name| format!("denyallow={name}")),
            is_badfilter.then(|| "badfilter".to_owned()),
        ];
        let modifiers = Vec::from_iter(modifiers.into_iter().flatten()).join(",");
        let (mark, dollar) = (
            if self.is_exception { "@@" } else { "" },
            if modifiers.is_empty() { "" } else { "$" },
        );
        format!("{mark}{mask}{dollar}{modifiers}\n")
    }
}

/// No two masks are spellings of one rule, so the model can compare them as they are written.
fn rule() -> impl Strategy<Value = Rule> {
    let globs = vec![
        "a.*.test",
        "b*7.test",
        "seven*two",
        "a.b*a",
        "longer-than*.b.",
    ];
    let mask = prop_oneof![
        6 => (select(vec!["||", "||", "|", ""]), name()).prop_map(|(anchor, name)| Mask::Glob(anchor, name, true)),
        1 => Just(Mask::Glob("||", "test".into(), true)),
        3 => (select(vec!["||", "|", ""]), select(globs), any::<bool>())
            .prop_map(|(anchor, glob, is_to_end)| Mask::Glob(anchor, glob.into(), is_to_end)),
        1 => (0..EXPRESSIONS.len()).prop_map(Mask::Expression),
        2 => (0..4u8).prop_map(Mask::Address),
    ];
    let dnstype = option::weighted(0.15, select(vec!["A", "~A", "CNAME", "AAAA"]));
    (
        mask,
        prop::bool::weighted(0.35),
        prop::bool::weighted(0.25),
        dnstype,
        option::weighted(0.1, name()),
    )
        .prop_map(
            |(mask, is_exception, is_important, dnstype, denyallow)| Rule {
                mask,
                is_exception,
                is_important,
                dnstype,
                denyallow,
            },
        )
}

fn subscription() -> impl Strategy<Value = Subscription> {
    (
        option::weighted(0.3, prefix()),
        prop::bool::weighted(0.15),
        vec(rule(), 1..7),
        vec(any::<prop::sample::Index>(), 0..3),
    )
        .prop_map(|(clients, is_allowlist, rules, badfilters)| Subscription {
            clients,
            is_allowlist,
            rules,
            badfilters: if is_allowlist { Vec::new() } else { badfilters },
        })
}

/// Whether the strongest rule that matches blocks, or `None` if none matches.
fn is_blocked(
    lists: &[&Subscription],
    disabled: &[&Rule],
    own: &[(String, bool)],
    subject: &str,
    record_type: &str,
) -> Option<bool> {
    let subscribed = lists.iter().flat_map(|list| {
        let matching = list
            .rules
            .iter()
            .filter(|rule| rule.matches(subject, record_type));
        matching.filter_map(|rule| match list.is_allowlist {
            true => Some((5, false)),
            false if disabled.contains(&rule) => None,
            false => Some((
                2 * u8::from(rule.is_important) + u8::from(rule.is_exception),
                !rule.is_exception,
            )),
        })
    });
    let own = own.iter().filter(|(name, _)| is_within(subject, name));
    let ranked = subscribed.chain(own.map(|&(_, is_important)| (4 * u8::from(is_important), true)));
    ranked.max().map(|(_, is_blocked)| is_blocked)
}

fn model(
    lists: &[&Subscription],
    all: &[&Rule],
    own: &[(String, bool)],
    Chain(names, host): &Chain,
    client: u8,
) -> Gets {
    let lists = lists
        .iter()
        .copied()
        .filter(|list| list.clients.is_none_or(|prefix| contains(prefix, client)));
    let lists = Vec::from_iter(lists);
    let disabled = Vec::from_iter(
        lists
            .iter()
            .flat_map(|list| &list.badfilters)
            .map(|place| *place.get(all)),
    );
    let judge =
        |subject: &str, record_type| is_blocked(&lists, &disabled, own, subject, record_type);
    let aliases = Vec::from_iter(names[1..].iter().map(|alias| judge(alias, "CNAME")));
    let is_blocked = judge(&names[0], "A").unwrap_or_else(|| {
        let sees_address = aliases.last() != Some(&Some(false));
        aliases.contains(&Some(true))
            || sees_address && judge(&format!("192.0.2.{host}"), "A") == Some(true)
    });
    if is_blocked {
        Gets::Block
    } else {
        Gets::Answer
    }
}

#[test]
fn both_paths_follow_the_model_of_adblocks_rules_as_lists_change() {
    let chains = btree_map(name(), (vec(name(), 0..3), 0..8u8), 8..24);
    let steps = vec(
        (0..4usize, 1..5usize, btree_map(name(), any::<bool>(), 0..3)),
        3,
    );
    let (rig, seen) = (
        RefCell::new(Rig::new()),
        RefCell::new(BTreeMap::<Gets, usize>::new()),
    );
    let mut runner = TestRunner::new(ProptestConfig {
        cases: 80,
        rng_seed: RngSeed::Fixed(53),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..ProptestConfig::default()
    });
    let result = runner.run(
        &(vec(subscription(), 4), steps, chains),
        |(subscriptions, steps, chains)| {
            let rig = &mut *rig.borrow_mut();
            let all = Vec::from_iter(subscriptions.iter().flat_map(|list| &list.rules));
            let mut filter = Arc::new(Filter::empty(rig.seed));
            rig.flush();
            for (first, count, own) in steps {
                let (mut config, mut texts, mut lists) =
                    (Config::default(), Vec::new(), Vec::new());
                config.filter.answer = BlockAnswer::Refused;
                let own = Vec::from_iter(own);
                for (name, is_important) in &own {
                    let entry = format!("{name}{}", if *is_important { "$important" } else { "" });
                    config.filter.block.push(entry.parse().unwrap());
                }
                for (number, list) in subscriptions
                    .iter()
                    .enumerate()
                    .cycle()
                    .skip(first)
                    .take(count)
                {
                    let clients = list.clients.map(|(first, free)| {
                        format!("10.53.1.{first}/{}", 32 - free).parse().unwrap()
                    });
                    let settings = ListConfig {
                        clients: Vec::from_iter(clients),
                        action: if list.is_allowlist {
                            ListAction::Allow
                        } else {
                            ListAction::Block
                        },
                        ..list_config(number)
                    };
                    let badfilters = list
                        .badfilters
                        .iter()
                        .map(|place| place.get(&all).line(true));
                    let lines = list
                        .rules
                        .iter()
                        .map(|rule| rule.line(false))
                        .chain(badfilters);
                    texts.push(
                        filter
                            .index_of(settings.name.as_str())
                            .is_none()
                            .then(|| lines.collect()),
                    );
                    config.lists.push(settings);
                    lists.push(list);
                }
                filter = install(rig, &filter, &config, &texts);
                for (index, (name, (aliases, host))) in chains.iter().enumerate() {
                    let mut names = vec![name.clone()];
                    for alias in aliases {
                        names.extend((!names.contains(alias)).then(|| alias.clone()));
                    }
                    let chain = Chain(names, *host);
                    for client in [index as u8 % 16, 15 - index as u8 % 16] {
                        let expected = model(&lists, &all, &own, &chain, client);
                        *seen.borrow_mut().entry(expected).or_default() +=
                            check(rig, &chain, client, expected);
                    }
                }
            }
            Ok(())
        },
    );
    result.unwrap_or_else(|failure| panic!("{failure}"));
    let seen = seen.into_inner();
    assert!(
        seen.len() == 2 && seen.values().all(|&count| count > 1000),
        "the kernel ended {seen:?}"
    );
}

fn with_list(text: String) -> Rig {
    let mut rig = Rig::new();
    let mut config = Config {
        lists: vec![list_config(0)],
        ..Config::default()
    };
    config.filter.answer = BlockAnswer::Refused;
    let empty = Filter::empty(rig.seed);
    install(&mut rig, &empty, &config, &[Some(text)]);
    rig
}

#[test]
fn names_that_no_pattern_matches_stay_in_the_kernel_beside_unanchored_patterns() {
    let rules = "||ads.test^\n@@-ds.ads.test^|\n@@*spared*\n@@/^[0-9]{3}\\./\n*track*\n/^x+\\./$important\n||old.test^\n||old.test^$badfilter";
    let mut rig = with_list(rules.into());
    let (deep, long) = (
        "a.".repeat(120) + "ads.test",
        name_of_len(246) + ".ads.test",
    );
    // Before the daemon has been asked and after, a block ends in the kernel, and an answer only after.
    for (name, expected, ended_in_kernel) in [
        ("ads.test", Gets::Block, 2),
        ("ds.ads.test", Gets::Block, 2),
        ("spare.d.1234.ads.test", Gets::Block, 2),
        ("track.ads.test", Gets::Block, 2),
        (&deep, Gets::Block, 2),
        (&long, Gets::Block, 2),
        ("www.test", Gets::Answer, 1),
        ("1a2b-dnsotls-ds.ads.test", Gets::Answer, 1),
        ("a.unspared-1.b.ads.test", Gets::Answer, 1),
        ("123.ads.test", Gets::Answer, 1),
        ("old.test", Gets::Answer, 1),
        ("tracker.test", Gets::Block, 0),
        ("xx.spared.test", Gets::Block, 0),
    ] {
        assert_eq!(
            check(&mut rig, &Chain(vec![name.into()], 1), 1, expected),
            ended_in_kernel,
            "{name}"
        );
    }
    rig.expect_pass(&v4(Query::a("new.test").bytes()), PassReason::Miss);
}

#[test]
fn an_exception_in_one_domain_spares_its_names_there_however_it_is_anchored() {
    for exception in [
        "||a*.shop.test^",
        "-x.shop.test^|",
        "||shop.test^$dnstype=A",
        r"/X\.shop\.test$/",
        r"/x\.(shop)\.test$/",
        "hop.test^",
        r"/^a|b\.other\.test$/",
    ] {
        let mut rig = with_list(format!("||test^\n@@{exception}"));
        for (name, expected, ended_in_kernel) in [
            ("a-x.shop.test", Gets::Answer, 1),
            ("www.test", Gets::Block, 2),
            ("test", Gets::Block, 2),
        ] {
            assert_eq!(
                check(&mut rig, &Chain(vec![name.into()], 1), 1, expected),
                ended_in_kernel,
                "{exception}"
            );
        }
    }
}

#[test]
fn hundreds_of_exceptions_without_a_fixed_end_leave_other_blocks_in_the_kernel() {
    let exceptions = (0..300).map(|number| format!("@@||shop{number}x.*.test\n"));
    let mut rig = with_list(exceptions.chain(["||test^\n@@|a*z.".into()]).collect());
    for (name, expected, ended_in_kernel) in [
        ("shop7x.a.test", Gets::Answer, 1),
        ("www.shop299x.a.test", Gets::Answer, 1),
        ("abcz.test", Gets::Answer, 1),
        ("shop300x.a.test", Gets::Block, 2),
        ("www.ads.test", Gets::Block, 2),
    ] {
        assert_eq!(
            check(&mut rig, &Chain(vec![name.into()], 1), 1, expected),
            ended_in_kernel,
            "{name}"
        );
    }
}

#[test]
fn an_exception_with_too_many_states_for_the_kernel_still_spares_its_names() {
    // Read backwards, it must remember which of the last 21 bytes were an `a`.
    let mut rig = with_list("||test^\n@@/^[ab]{20}a/".into());
    for bits in (0..200_u64).map(resolver_common::key::scramble) {
        let label =
            String::from_iter((0..40).map(|bit| if bits >> bit & 1 == 0 { 'a' } else { 'b' }));
        let expected = if bits >> 20 & 1 == 0 {
            Gets::Answer
        } else {
            Gets::Block
        };
        check(&mut rig, &Chain(vec![label + ".test"], 1), 1, expected);
    }
    assert_eq!(
        check(&mut rig, &Chain(vec!["www.test".into()], 1), 1, Gets::Block),
        2
    );
}
