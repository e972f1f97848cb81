//! Adblock's syntax. The expectations follow AdGuard's documentation and its engine, urlfilter.

use super::*;

/// Several lists, of which those that start with `! allow` have that action.
fn load(block: &[&str], texts: &[&str]) -> Loaded {
    let mut config = Config::default();
    config.filter.block = block.iter().map(|entry| entry.parse().unwrap()).collect();
    config.filter.allow = vec!["allowed.example".parse().unwrap()];
    for (number, text) in texts.iter().enumerate() {
        let mut list = ListConfig::new(
            format!("list{number}").parse().unwrap(),
            "list.txt".parse().unwrap(),
        );
        if text.starts_with("! allow") {
            list.action = ListAction::Allow;
        }
        config.lists.push(list);
    }
    Loaded::all(
        &config,
        &Vec::from_iter(texts.iter().map(|text| text.as_bytes())),
    )
}

#[test]
fn each_kind_of_mask_matches_the_same_names_as_a_block_and_as_an_exception() {
    for (mask, matched, others) in [
        (
            "||ads.example",
            "ads.example x.ads.example ads.example.org ads.examples",
            "bads.example",
        ),
        (
            "||ads.example|",
            "ads.example x.ads.example",
            "ads.example.org bads.example",
        ),
        (
            "||ads.example^*",
            "ads.example x.ads.example",
            "ads.example.org",
        ),
        (
            "||ads.example/*",
            "ads.example x.ads.example",
            "ads.example.org",
        ),
        (
            "||popunder.",
            "popunder.org x.popunder.co.uk",
            "x.popunder xpopunder.org",
        ),
        ("ample.org|", "example.org ample.org", "example.org.com"),
        ("|example", "example.org examples.org", "x.example.org"),
        (
            "ads.example^",
            "ads.example bads.example x.ads.example",
            "ads.example.org",
        ),
        (
            ".ads.example^",
            "x.ads.example y.x.ads.example",
            "ads.example bads.example",
        ),
        (
            "://ads.example^",
            "ads.example",
            "x.ads.example bads.example",
        ),
        ("http://ads.example^", "ads.example", "x.ads.example"),
        ("://*.ads.example^", "x.ads.example", "ads.example"),
        ("/ads.", "ads.example", "x.ads.example"),
        (
            "||ad*.example^",
            "ad.example x.ad1.example ad.x.y.example",
            "bad.example ad.example.org",
        ),
        (
            "||*-go.example^",
            "a-go.example x.a-go.example",
            "go.example",
        ),
        ("||AD.*.Example^", "ad.x.example", "ad.example"),
        (
            "||ads.example.*^",
            "ads.example.org ads.example.co.uk",
            "ads.example",
        ),
        ("|a*b*ab^", "ab.ab a.b.ab", "a.ab x.ab.ab"),
        ("||aa.a*z^", "aaa.aa.az", "aaa.az"),
        (
            "*track*",
            "track.example x.soundtracks.example",
            "trac.k.example",
        ),
        (
            "||x*.bücher.example^",
            "x1.xn--bcher-kva.example",
            "y.xn--bcher-kva.example",
        ),
        (
            "||x*.ads.example^",
            "x\\.y.ads.example",
            "x.y\\.ads.example y\\.x.ads.example",
        ),
        (
            r"/^ad[sx]?\d+\./",
            "ad1.example ads22.example",
            "ad.example x.ad1.example",
        ),
        (
            r"/(^|\.)ADS\.example$/",
            "ads.example x.ads.example",
            "bads.example ads.example.org",
        ),
        (
            r"/^(track|pixel)ing\.[a-z]{2}$/",
            "tracking.io pixeling.de",
            "tracking.com",
        ),
        (r"/\bads\b/", "ads.example x-ads-y.example", "bads.example"),
    ] {
        let block = Loaded::new(mask);
        assert_eq!(
            (
                block.rules(),
                block.summary.skipped_lines,
                block.summary.format
            ),
            (1, 0, Some(ListFormat::Adblock)),
            "{mask}"
        );
        block.expect(matched, others, mask);
        Loaded::new(format!("/.*/\n@@{mask}")).expect(others, matched, mask);
    }
}

#[test]
fn androids_probe_for_private_dns_is_spared() {
    for exception in [
        "@@-ds.metric.gstatic.com^|",
        "@@dnsotls-ds.metric.gstatic.com^",
        "@@||*-ds.metric.gstatic.com^",
    ] {
        Loaded::new(format!("||metric.gstatic.com^\n{exception}")).expect(
            "metric.gstatic.com p4-x.metric.gstatic.com ds.metric.gstatic.com",
            "1a2b3c4d-dnsotls-ds.metric.gstatic.com",
            exception,
        );
    }
}

#[test]
fn a_piece_of_a_name_is_a_mask_only_in_a_list_with_this_syntax() {
    Loaded::new("[Adblock Plus]\n.ads.example\n-banner-").expect(
        "x.ads.example",
        "ads.example",
        "",
    );
    Loaded::new("good.example\n.ads.example").expect("good.example", "x.ads.example", "");
    let adblock = ListConfig {
        format: ListFormat::Adblock,
        ..download()
    };
    Loaded::with(adblock, "one.example\n*.ads.example").expect(
        "one.example x.ads.example",
        "x.one.example ads.example",
        "",
    );
}

#[test]
fn a_wildcard_in_a_list_of_domains_is_the_shape_of_a_whole_name() {
    let domains = "ad.*\nx*.example\ngood.example\n";
    let (shaped, wider) = (
        "ad.example x1.example",
        "download.example box.example x1.example.org",
    );
    Loaded::new(domains).expect(shaped, wider, "");
    Loaded::new(format!("{domains}||ads.example^")).expect(&format!("{shaped} {wider}"), "", "");
}

#[test]
fn important_blocks_beat_exceptions_and_important_exceptions_beat_those() {
    for mask in ["||ads.example^", "||a*s.example^", "/ads/"] {
        for (rules, is_blocked) in [
            (["M$important", "@@||ads.example^"], true),
            (["||ads.example^$important", "@@M"], true),
            (["M$important", "@@||ads.example^$important"], false),
            (["||ads.example^$important", "@@M$important"], false),
            (["||ads.example^", "@@M$important"], false),
        ] {
            let [first, second] = rules.map(|rule| rule.replace('M', mask));
            for loaded in [
                load(&[], &[&first, &second]),
                load(&[], &[&format!("{second}\n{first}")]),
            ] {
                assert_eq!(
                    loaded.action("ads.example") == Some(Action::Block),
                    is_blocked,
                    "{first} {second}"
                );
            }
        }
    }
}

#[test]
fn the_operators_important_block_beats_all_but_the_operators_exceptions() {
    let lists = [
        "@@||a.example^\n@@||b.example^$important\n@@/^c/\n@@||plain.example^\n||trusted.example^$important\n||allowed.example^$important",
        "d.example CNAME rpz-passthru.",
        "! allow\ntrusted.example\n||pat*.example^",
    ];
    load(&["example$important"], &lists).expect(
        "a.example b.example c.example d.example",
        "trusted.example pattern.example allowed.example",
        "",
    );
    load(&["plain.example", "||a.example^$important"], &lists).expect(
        "a.example",
        "plain.example trusted.example allowed.example",
        "",
    );
}

#[test]
fn badfilter_disables_the_same_rule_in_any_list_and_no_other() {
    for (rule, bad, is_disabled) in [
        ("||ads.example^", "||ads.example^$badfilter", true),
        ("|ads.example^", "|ads.example^$badfilter", true),
        ("||example^", "||example^$badfilter", true),
        ("||*.example^", "||*.example^$badfilter", true),
        ("||ads.example", "||ads.example$badfilter", true),
        ("/ads/", "/ads/$badfilter", true),
        (
            "||ads.example^$important",
            "||ads.example^$badfilter,important",
            true,
        ),
        (
            "||ads.example^$dnstype=A",
            "||ads.example^$dnstype=A,badfilter",
            true,
        ),
        (
            "||ads.example^$important",
            "||ads.example^$badfilter",
            false,
        ),
        (
            "||ads.example^$dnstype=A",
            "||ads.example^$badfilter",
            false,
        ),
        ("||ads.example^", "|ads.example^$badfilter", false),
        ("||ads.example^", "||ads.example$badfilter", false),
        ("||ads.example^", "@@||ads.example^$badfilter", false),
        ("||example^", "||ads.example^$badfilter", false),
        ("0.0.0.0 ads.example", "|ads.example^$badfilter", false),
        ("local=/ads.example/", "||ads.example^$badfilter", false),
    ] {
        for loaded in [
            load(&[], &[rule, bad]),
            load(&[], &[bad, rule]),
            load(&[], &[&format!("{bad}\n{rule}")]),
        ] {
            assert_eq!(
                loaded.action("ads.example").is_none(),
                is_disabled,
                "{rule} {bad}"
            );
        }
    }
    load(
        &[],
        &["||example^\n@@||ads.example^", "@@||ads.example^$badfilter"],
    )
    .expect("ads.example", "", "an exception");
    load(&["ads.example"], &["||ads.example^$badfilter"]).expect("ads.example", "", "filter.block");
    load(
        &[],
        &[
            "||example^\n@@||ads.example^$badfilter",
            "! allow\n@@||ads.example^",
        ],
    )
    .expect("", "ads.example", "an allowlist");
}

#[test]
fn denyallow_leaves_names_to_the_other_rules() {
    Loaded::new("||*.top^$denyallow=good.top|Fine.top\n||ads.good.top^").expect(
        "x.top xgood.top ads.good.top",
        "top good.top www.fine.top",
        "",
    );
    Loaded::new("*$denyallow=com|net").expect("a.org", "a.com b.a.net", "");
    Loaded::new("/./\n@@*$denyallow=com").expect("a.com", "a.org", "");
}

#[test]
fn dnstype_limits_a_rule_to_some_types_or_to_the_others() {
    use RecordType::{A, AAAA, HTTPS, TXT};
    for (rules, expected) in [
        ("||ads.example^$dnstype=aaaa", &[AAAA][..]),
        ("||ads.example^$dnstype=A|HTTPS", &[A, HTTPS]),
        ("||ads.example^$dnstype=~A|~TXT", &[AAAA, HTTPS]),
        ("||ads.example^$dnstype=~A|TXT", &[TXT]),
        ("||*^$dnstype=HTTPS", &[HTTPS]),
        (
            "||ads.example^\n@@||ads.example^$dnstype=TXT",
            &[A, AAAA, HTTPS],
        ),
        // The first rule does not make the list an RPZ zone.
        (
            "$dnstype=AAAA,denyallow=other.example\n||ads.example^$dnstype=TXT",
            &[AAAA, TXT],
        ),
    ] {
        let loaded = Loaded::new(rules);
        let blocked = [A, AAAA, HTTPS, TXT]
            .into_iter()
            .filter(|&kind| loaded.action_for("ads.example", kind) == Some(Action::Block));
        assert_eq!(Vec::from_iter(blocked), expected, "{rules}");
    }
}

#[test]
fn no_first_line_of_another_format_makes_a_list_a_zone() {
    for first in [
        "$third-party,domain=a.example",
        "$important # why",
        "local-data: \"b.example CNAME c.example\"",
        "0.0.0.0 b.example cname",
    ] {
        Loaded::new(format!("{first}\n||ads.example^")).expect("ads.example", "", first);
    }
}

#[test]
fn a_pattern_past_a_limit_is_skipped_with_the_cause() {
    let crowd = String::from_iter(
        (0..2001).map(|number| format!("|{:x}*{:x}*z^\n", number / 50, number % 50)),
    );
    for (text, cause) in [
        (format!("/{}/", "a".repeat(1023)), "longer than 1024 bytes"),
        ("/((a{100}){100}){100}/".into(), "more than 64 KiB"),
        (r"/(a)\1/".into(), "backreferences"),
        (crowd, "limit on patterns"),
    ] {
        let Summary { skipped, .. } = Loaded::new(format!("||ads.example^\n{text}")).summary;
        assert!(
            skipped.len() == 1 && skipped[0].reason.contains(cause),
            "{skipped:?}"
        );
    }
}

#[test]
fn an_expression_that_makes_other_engines_backtrack_is_judged() {
    let name = format!("{0}.{0}.{0}.example", "a".repeat(63));
    Loaded::new(r"/^([a.]+)+b$/").expect("aaa.ab", &name, "");
}
