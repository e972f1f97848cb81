use resolver_common::key::{Seed, scramble};

use super::*;
use crate::{
    config::ByteSize,
    lists::{Parsed, parse},
};

const SOA: &str = "@ 300 SOA ns admin 1 2 3 4 5\n NS ns\n";

fn load(text: &str) -> Parsed {
    let seed = Seed {
        kind: scramble(7),
        name: std::array::from_fn(|index| scramble(index as u64 + 8)),
    };
    let list = ListConfig::new("test".parse().unwrap(), "zone.rpz".parse().unwrap());
    parse(text.as_bytes(), &list, ByteSize::mib(1), seed).unwrap()
}

/// Expects the rules of `plain`, and lines that are skipped with these numbers and words.
#[track_caller]
fn expect(text: &str, plain: &str, skipped: &[(u64, &str)]) {
    let (read, expected) = (load(text), load(plain));
    assert_eq!(expected.summary.skipped, []);
    let found = &read.summary.skipped;
    let is_expected = |(found, (line, words)): (&crate::report::SkippedLine, &(u64, &str))| {
        found.line == *line && found.reason.contains(words)
    };
    assert!(
        found.len() == skipped.len() && found.iter().zip(skipped).all(is_expected),
        "{text}\n{found:#?}"
    );
    // Without the map of places, whose order is random.
    let rules = |parsed: &Parsed| {
        let shown = format!("{:?}", parsed.rules);
        shown[..shown.find("places").unwrap()].to_owned()
    };
    assert_eq!(rules(&read), rules(&expected), "{text}");
}

#[test]
fn the_zones_name_is_found_wherever_the_text_gives_it() {
    let plain = "ads.example CNAME .\n32.1.2.0.192.rpz-ip CNAME .";
    for text in [
        "HEAD$ORIGIN rpz.\nads.example CNAME .\n32.1.2.0.192.rpz-ip CNAME .",
        "HEAD$ORIGIN my.policy.\nads.example.MY.policy. CNAME .\n$ORIGIN rpz-ip\n32.1.2.0.192 CNAME .",
        "HEADads.example CNAME .\n$ORIGIN rpz-ip.my.policy.\n32.1.2.0.192 CNAME .",
        "HEAD$ORIGIN ads.example.rpz.local.\n@ CNAME .\n$ORIGIN rpz.local.\n32.1.2.0.192.rpz-ip CNAME .",
        "HEAD$ORIGIN example\nads CNAME .\n$ORIGIN rpz.\n32.1.2.0.192.rpz-ip CNAME .",
        "HEADads.example.rpz. CNAME .\n32.1.2.0.192.rpz-ip.rpz. CNAME .",
        "HEAD$ORIGIN .\nads.example.rpz CNAME .\n32.1.2.0.192.rpz-ip.rpz CNAME .",
        "HEADads.example. CNAME .\n32.1.2.0.192.rpz-ip. CNAME .",
        "$ORIGIN policy\nHEADads.example CNAME .\n32.1.2.0.192.rpz-ip.policy. CNAME .",
        "policy. SOA a. b. 1 2 3 4 5\nads.example CNAME .\n32.1.2.0.192.rpz-ip.policy. CNAME .",
        "policy SOA a. b. 1 2 3 4 5\nads.example.policy CNAME .\n32.1.2.0.192.rpz-ip.policy. CNAME .",
        "$ORIGIN .\npolicy SOA a. b. 1 2 3 4 5\n$ORIGIN example.policy.\nads CNAME .\n$ORIGIN policy.\n32.1.2.0.192.rpz-ip CNAME .",
    ] {
        expect(&text.replace("HEAD", SOA), plain, &[]);
    }
}

#[test]
fn an_origin_that_may_be_within_the_zone_never_blocks_every_name() {
    expect(
        &format!(
            "{SOA}$ORIGIN example.policy.\n@ CNAME .\n* CNAME .\n$ORIGIN policy.\na.example CNAME ."
        ),
        "a.example CNAME .",
        &[
            (4, "zone's own name"),
            (5, "every name"),
            (6, "before the SOA"),
        ],
    );
}

#[test]
fn a_name_is_within_the_zone_only_by_whole_labels() {
    expect(
        &format!(
            "$ORIGIN rpz.\n{SOA}a\\.rpz. CNAME .\nb\\003rpz. CNAME .\nc\\. CNAME .\n\\042.d CNAME ."
        ),
        "c\\046 CNAME .\n*.d CNAME .",
        &[(4, "outside"), (5, "outside")],
    );
}

#[test]
fn an_action_is_the_same_however_it_is_spelled() {
    expect(
        "a CNAME ( . )\nb TYPE5 \\# 1 00\nc CNAME \\042.\n\"d\" cname RPZ-DROP.;why\n$ORIGIN .\ne CNAME @\nF CNAME f",
        "a CNAME .\nb CNAME .\nc CNAME *.\nd CNAME rpz-drop.\ne CNAME .\nf CNAME rpz-passthru.",
        &[],
    );
}

#[test]
fn the_short_way_for_a_plain_block_gives_what_the_long_way_does() {
    let lines = "A.example CNAME .\n TXT x\n*.b\tIN\tCNAME\t.\n TXT y\nc.rpz. CNAME .\n8.0.0.0.10.RPZ-ip CNAME .\n";
    for head in ["", "$ORIGIN rpz.\n", "$ORIGIN rpz.\n$ORIGIN d\n", SOA] {
        let text = format!("{head}{lines}");
        expect(&text, &text.replace("CNAME", "cname"), &[]);
    }
}

#[test]
fn a_bad_line_is_skipped_alone_and_its_records_go_to_no_other_owner() {
    expect(
        "a CNAME .\nb TXT ( \"open )\n A 192.0.2.1\nc TXT (\n x )\nd..e CNAME .\n A 192.0.2.2\nf A 192.0.2.3 )\ng CNAME .",
        "a CNAME .\nc TXT x\ng CNAME .",
        &[
            (2, "quote"),
            (3, "was skipped"),
            (6, "empty label"),
            (7, "was skipped"),
            (8, "parenthesis"),
        ],
    );
}

#[test]
fn names_below_a_bad_origin_go_to_no_other_one() {
    expect(
        "$ORIGIN rpz.\n$ORIGIN a..b\n* CNAME .\nc.rpz. CNAME .\n$ORIGIN d e\n* CNAME .\n$ORIGIN rpz.\nf CNAME .",
        "c CNAME .\nf CNAME .",
        &[
            (2, "empty label"),
            (3, "was skipped"),
            (5, "one name"),
            (6, "was skipped"),
        ],
    );
}

#[test]
fn a_bad_record_of_several_lines_is_counted_once_and_says_where_it_starts() {
    let cause = "from 2 lines above: invalid MX data";
    expect("a MX (\nten b.\n)\nc CNAME .", "c CNAME .", &[(3, cause)]);
}

#[test]
fn what_cannot_be_a_rule_says_why() {
    for (line, cause) in [
        ("$INCLUDE other.rpz", "[[list]] of its own"),
        ("$DATE 20260101000000", "directive is unknown"),
        ("$TTL soon", "one time"),
        ("$GENERATE 0-2000000000 h$ CNAME .", "4 MiB"),
        ("b DNAME c.", "wildcard with a CNAME"),
        ("b NS c.", "[[zone]]"),
        ("b CNAME rpz-passthru", "final dot"),
        ("b CNAME rpz-block.", "action is unknown"),
        ("b MX 1 relative", "no $ORIGIN"),
        ("b CH TXT x", "class IN"),
        ("b AXFR \\# 0", "holds no data"),
        ("ad*.b CNAME .", "pattern"),
    ] {
        expect(&format!("a CNAME .\n{line}"), "a CNAME .", &[(2, cause)]);
    }
}

#[test]
fn the_limit_on_generated_text_is_for_the_whole_zone() {
    let line = format!("$GENERATE 1-3000 @ TXT{}\n", " ${0,255}".repeat(4));
    expect(
        &format!("{SOA}{line}{line}a CNAME ."),
        "a CNAME .",
        &[(4, "4 MiB")],
    );
}

#[test]
fn a_record_without_a_ttl_has_the_one_that_bind_gives_it() {
    for (text, ttl) in [
        ("@ SOA a. b. 1 2 3 4 1m\n 7 NS a.", 60),
        ("@ 9 SOA a. b. 1 2 3 4 1m\n 7 NS a.", 7),
        ("$TTL 1d\n@ 9 SOA a. b. 1 2 3 4 1m", 86_400),
    ] {
        expect(&format!("{text}\na TXT x"), &format!("a {ttl} TXT x"), &[]);
    }
}

#[test]
fn the_stored_text_of_a_transfer_still_loads() {
    let stored = "rpz. 60 SOA \\# 22 00000000000100000002000000030000000400000005\nrpz. 60 NS \\# 1 00\n\
        \\$a\\032.rpz. 60 CNAME .\nb.rpz. 60 TYPE256 \\# 5 0001000278\nb.rpz. 60 TYPE42 \\# 0 \nc.rpz. 60 ANAME \\# 1 00\n";
    let plain = "$TTL 60\n\\036a\\  CNAME .\nb URI 1 2 \"x\"\nb APL\nc TYPE65305 \\# 1 00";
    expect(stored, plain, &[]);
}

#[test]
fn only_a_record_or_a_directive_starts_a_zone() {
    for line in [
        "$ttl 1h",
        "@ IN SOA(a. b.",
        "\t60 IN SOA a. b. (",
        "a.example A 192.0.2.1;why",
        "a CNAME",
    ] {
        assert!(starts_a_zone(line.as_bytes()), "{line}");
    }
    for line in [
        "$third-party",
        "$dnstype=AAAA,denyallow=a",
        "0.0.0.0 cname",
        "a.example # CNAME",
        "a.example a b",
    ] {
        assert!(!starts_a_zone(line.as_bytes()), "{line}");
    }
}
