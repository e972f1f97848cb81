//! A mistake in the file is reported with its line and its fix.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{assert_says, load};
use crate::config::{Assignment, SETTINGS};

#[track_caller]
fn assert_refused(cases: &[(&str, usize, &str)]) {
    let wrong = |(content, line, fix): &(&str, usize, &str)| {
        let message = load(content).err().unwrap_or("accepted".into());
        let right = message.starts_with(&format!("xdpdns.toml:{line}: ")) && message.contains(fix);
        (!right).then(|| format!("{content:?} should give line {line} and `{fix}`: {message}"))
    };
    let wrong: Vec<_> = cases.iter().filter_map(wrong).collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn listeners_dnstap_and_weights_that_cannot_work_say_why() {
    let with_key = |rest| format!("tls = {{ certificate = 'c', key = 'k' }}\n{rest}");
    let pool = |rest| format!("[upstream]\nservers = ['192.0.2.1']\n{rest}");
    assert_refused(&[
        (
            "quic.listen = ['::1']",
            1,
            "needs both tls.certificate and tls.key",
        ),
        (
            &with_key("listen = ['0.0.0.0']\nquic.listen = ['192.0.2.1:53']"),
            3,
            "clashes with \"0.0.0.0:53\" in `listen`",
        ),
        (
            "https.path = 'https://dns.test/dns-query'",
            1,
            "only the path",
        ),
        ("https.path = '/dns-query{?dns}'", 1, "letters, digits"),
        ("dnstap.to = '/run/dnstap.sock'", 1, "\"unix:PATH\""),
        ("dnstap.to = 'tcp://192.0.2.1'", 1, "and a port"),
        ("dnstap.to = 'file:'", 1, "the path is missing"),
        ("dnstap.sample = 0", 1, "from 1 to"),
        (
            &pool("weights = { '192.0.2.1' = 2 }"),
            3,
            "weights need load-balance",
        ),
        (
            &pool("weights = { '192.0.2.2' = 2 }"),
            3,
            "not among the servers",
        ),
        (&pool("weights = { 192.0.2.1 = 2 }"), 3, "in quotes"),
        (&pool("weights = { '192.0.2.1' = 0 }"), 3, "from 1 to 1000"),
        (
            &pool("weights = { '192.0.2.1' = 1, '192.0.2.1:53' = 2 }"),
            3,
            "listed twice",
        ),
    ]);
}

#[test]
fn a_wrong_key_points_to_the_right_one() {
    assert_refused(&[
        (
            "[cache]\nmax_ttl = '1h'",
            2,
            "with dashes: did you mean `cache.max-ttl`?",
        ),
        (
            "[cache]\r\n\r\nsiez = '1GiB'",
            3,
            "unknown key `cache.siez`; did you mean `cache.size`?",
        ),
        (
            "[upstream]\nserver = []",
            2,
            "did you mean `upstream.servers`?",
        ),
        (
            "[xdp]\nlisten = []",
            2,
            "`listen`, which goes above the first [section]",
        ),
        (
            "[cache]\nmode = 'auto'",
            2,
            "`xdp.mode`, which goes under [xdp]",
        ),
        (
            "interface = 'eth0'",
            1,
            "`xdp.interfaces`, which goes under [xdp]",
        ),
        (
            "log_level = 'info'",
            1,
            "`log.level`, which goes under [log]",
        ),
        ("cahce.size = '1GiB'", 1, "`cache.size`"),
        ("'cache.size' = '1GiB'", 1, "unknown key"),
        ("\n[upstreams]", 2, "did you mean [upstream]?"),
        ("[Cache]", 1, "did you mean [cache]?"),
        ("\n[colour.dark]", 2, "the sections are xdp, access, cache"),
        (
            "[xdp]\ncolour = 1",
            2,
            "[xdp] has the keys interfaces, mode, cache-size",
        ),
        (
            "upstream = '192.0.2.53'",
            1,
            "[upstream] is a section, with the keys servers",
        ),
        ("[[upstream]]", 1, "single brackets"),
        ("[listen]", 1, "a setting, not a section"),
    ]);
}

#[test]
fn broken_syntax_gets_a_fix() {
    assert_refused(&[
        ("[cache]\nsize = 64MiB # big\n", 2, "write size = \"64MiB\""),
        ("[xdp]\nmode = native", 2, "write mode = \"native\""),
        ("[metrics]\nlisten = False", 2, "write listen = false"),
        ("listen = [127.0.0.1:53]", 1, "put each item in quotes"),
        ("[xdp]\nmode = “auto”", 2, "curly quotes"),
        ("[xdp]\nmode\u{a0}= 'auto'", 2, "invisible character"),
        ("[xdp]\nmode: auto", 2, "key = value"),
        ("[xdp]\nmode = 'auto';", 2, "punctuation at the end"),
        ("[xdp]\nmode =\n", 2, "give a value"),
        ("; note", 1, "a comment starts with #"),
        ("[xdp]\n[log]\n[xdp]", 3, "each section once"),
        ("listen = ['::1'\n\n", 1, "expected `]`"),
    ]);
}

#[test]
fn a_wrong_quantity_or_word_gets_a_fix() {
    assert_refused(&[
        (
            "cache.size = 64",
            1,
            "cache.size: invalid value 64: the unit is missing",
        ),
        ("cache.size = '1.5GiB'", 1, "one whole number"),
        ("cache.size = '63KiB'", 1, "from \"64KiB\""),
        ("cache.size = '99999999999TiB'", 1, "too large"),
        ("xdp.cache-size = '4097MiB'", 1, "to \"4GiB\""),
        ("cache.max-ttl = 3600", 1, "did you mean \"3600s\"?"),
        ("cache.max-ttl = '5 min'", 1, "did you mean \"5m\"?"),
        ("cache.max-ttl = '5msec'", 1, "did you mean \"5ms\"?"),
        ("cache.max-ttl = '-1s'", 1, "one whole number"),
        ("cache.max-ttl = '1h30m'", 1, "one unit"),
        ("cache.max-ttl = '1500ms'", 1, "whole seconds"),
        ("cache.max-ttl = '8d'", 1, "at most \"7d\""),
        ("xdp.mode = 'Native'", 1, "did you mean \"native\"?"),
        ("xdp.mode = ['auto']", 1, "expected one value"),
        ("log.level = 'warning'", 1, "did you mean \"warn\"?"),
        ("metrics.listen = 'false'", 1, "without quotes"),
        ("xdp.interfaces = 'eth0'", 1, "write [\"eth0\"]"),
        ("xdp.interfaces = ['eth0:1']", 1, "`ip link`"),
        (
            "xdp.interfaces = ['192.0.2.1']",
            1,
            "addresses go in `listen`",
        ),
        ("control.socket = '~/dns.sock'", 1, "not expanded"),
    ]);
}

#[test]
fn a_wrong_address_gets_a_fix_on_its_own_line() {
    assert_refused(&[
        ("listen = [\n'::1',\n'[::1]:53',\n]", 3, "listed twice"),
        ("listen = [':53']", 1, "\"0.0.0.0:53\""),
        ("listen = ['127.0.0.1:65536']", 1, "up to 65535"),
        ("metrics.listen = 9153", 1, "\"127.0.0.1:9153\""),
        (
            "access.allow = [\n'::1',\n'10.1.2.3/8']",
            3,
            "write \"10.0.0.0/8\"",
        ),
        ("access.allow = ['10.0.0.0/33']", 1, "from 0 to 32"),
        (
            "access.allow = ['010.0.0.0/8']",
            1,
            "expected an address or a prefix",
        ),
        (
            "access.allow = ['0.0.0.0']",
            1,
            "did you mean \"0.0.0.0/0\"?",
        ),
        (
            "access.allow = ['::ffff:10.0.0.0/104']",
            1,
            "write \"10.0.0.0/8\"",
        ),
        (
            "upstream.servers = ['quic://192.0.2.53']",
            1,
            "quic:// servers are not supported",
        ),
        (
            "upstream.bootstrap = ['name.example:53']",
            1,
            "expected a plain IP address",
        ),
        (
            "upstream.servers = ['192.0.2.256']",
            1,
            "expected an IP address",
        ),
        (
            "upstream.servers = ['192.0.2.53@5300']",
            1,
            "a port follows a colon",
        ),
        ("upstream.servers = ['192.0.2.53:0']", 1, "port 0"),
        ("upstream.servers = ['0.0.0.0']", 1, "wildcard"),
        ("upstream.servers = ['224.0.0.251']", 1, "multicast"),
        ("upstream.servers = ['fe80::1']", 1, "needs its interface"),
        (
            "upstream.servers = ['fe80::1%absent0']",
            1,
            "no interface `absent0`",
        ),
    ]);
}

#[test]
fn settings_that_cannot_work_together_are_refused() {
    assert_refused(&[
        ("listen = []", 1, "nothing would be served"),
        (
            "listen = ['::1', '::']",
            1,
            "\"[::]:53\" already covers \"[::1]:53\"",
        ),
        (
            "listen = ['::1']\nupstream.servers = ['::1']",
            2,
            "this server itself",
        ),
        (
            "listen = ['0.0.0.0:5300']\nmetrics.listen = '127.0.0.1:5300'",
            2,
            "clashes",
        ),
        (
            "[cache]\nmax-ttl = '1m'\nmax-negative-ttl = '2m'",
            3,
            "above cache.max-ttl",
        ),
        ("control.socket = '/run/'", 1, "names no file"),
        (
            &format!("control.socket = '/{}'", "a".repeat(107)),
            1,
            "107 bytes",
        ),
    ]);
}

#[test]
fn quoted_text_is_escaped_and_cut() {
    let message = load(r#"log.level = "\u001b[2J\n\u202e""#).unwrap_err();
    assert_says(&message, r#""\u{1b}[2J\n\u{202e}""#);
    let long = "x".repeat(10_000);
    for content in [
        format!("log.level = '{long}'"),
        format!("{long} = 1"),
        format!("{long} = {long}"),
    ] {
        assert!(load(content).unwrap_err().len() < 400);
    }
}

#[test]
fn no_error_shows_a_password_however_wrong_its_url_or_line() {
    let passwords = [
        "", "/", "#", "?", "@", ":", ",", " ", "=", "%", "\"", "\\", "://", "@x/",
    ]
    .map(|odd| format!("QQ{odd}ZZ"));
    let urls = [
        "https://me:PW@dns.example/q",
        "https://me:PW@dns..example",
        "https://me:PW@dns.example:99999",
        "https://me:PW@",
        "http://me:PW@dns.example",
        "tls://me:PW@dns.example",
        "quic://me:PW@dns.example",
        "https:/me:PW@dns.example",
        "me:PW@dns.example",
    ];
    let lines = [
        "upstream.servers=URL",
        "upstream.servers=[URL]",
        "upstream.servers='URL'",
        "upstream.servers=['URL']",
        "upstream.servers=['URL','URL']",
        "upstream.servers=[\"URL\"",
        "upstream.servers=[['URL']]",
        "upstream.server=['URL']",
        "upstream.proxies=['URL']",
        "upstream.proxies=URL",
        "upstream.bootstrap=['URL']",
        "upstream.weights={'URL'=2}",
        "upstream.weights={'URL'=0}",
        "zone=[{servers=['URL']}]",
        "zone=[{name='a',servers=['URL'],backups=['URL']}]",
        "upstream.'URL'=1",
        "URL",
    ];
    let urls = (urls.iter())
        .flat_map(|url| passwords.iter().map(|password| url.replace("PW", password)))
        .chain(["https://me:QQZZ/q", "https://QQZZ@dns..example"].map(String::from));
    let mut shown = Vec::new();
    for url in urls {
        for line in lines.map(|line| line.replace("URL", &url)) {
            let flag = line.parse::<Assignment>().err().map(|why| why.to_string());
            let messages = load(&line).err().into_iter().chain(flag);
            let leaks = messages.filter(|message| {
                ["qq", "zz"]
                    .iter()
                    .any(|part| message.to_lowercase().contains(part))
            });
            shown.extend(leaks.map(|message| format!("{line} gives {message}")));
        }
    }
    assert!(shown.is_empty(), "{}", shown.join("\n"));
}

#[test]
fn one_server_with_two_passwords_is_refused() {
    assert_refused(&[(
        "upstream.servers = ['https://me:a@dns.example', 'https://me:b@dns.example']",
        1,
        "listed with two passwords",
    )]);
}

#[test]
fn deep_nesting_is_an_error_and_not_a_crash() {
    for content in [
        format!("listen = {}", "[".repeat(50_000)),
        format!("{}a = 1", "a.".repeat(50_000)),
    ] {
        assert_says(&load(content).unwrap_err(), "invalid TOML");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(53), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_text_gives_a_configuration_or_one_printable_line(
        setting in 0..SETTINGS.len(),
        text in r#"[\[\]{}"'=.,:%/#\n\x1b 019a-fsBéİ]{0,16}"#,
    ) {
        let key = SETTINGS[setting].key;
        for line in [format!("{key}={text}"), format!("{key}='{text}'"), format!("{key}=['{text}']"), format!("{text}=1")] {
            let flag = line.parse::<Assignment>().err().map(|error| error.to_string());
            for message in load(&line).err().into_iter().chain(flag) {
                prop_assert!(!message.contains(char::is_control), "{message}");
            }
        }
    }
}
