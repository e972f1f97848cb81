mod adblock;
mod servers;

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use hickory_proto::rr::RecordType;
use resolver_common::{filter::Action, key::scramble};

use super::*;
use crate::{
    config::{Config, ListAction},
    memory::Memory,
    policy::filter::Filter,
    wire::{DomainName, Key, Name},
};

const LIMIT: ByteSize = ByteSize::mib(1);

fn seed() -> Seed {
    Seed {
        kind: scramble(7),
        name: std::array::from_fn(|index| scramble(index as u64 + 8)),
    }
}

fn list(source: &str) -> ListConfig {
    ListConfig::new("test".parse().unwrap(), source.parse().unwrap())
}

fn download() -> ListConfig {
    list("https://lists.example/")
}

struct Loaded {
    filter: Filter,
    summary: Summary,
}

impl Loaded {
    fn new(text: impl AsRef<[u8]>) -> Self {
        Self::with(download(), text)
    }

    fn with(list: ListConfig, text: impl AsRef<[u8]>) -> Self {
        let config = Config {
            lists: vec![list],
            ..Config::default()
        };
        Self::all(&config, &[text.as_ref()])
    }

    /// With the first list's summary.
    fn all(config: &Config, texts: &[&[u8]]) -> Self {
        let (empty, mut summaries) = (Filter::empty(seed()), Vec::new());
        let rules_of = |name: &str| {
            let (list, text) =
                (config.lists.iter().zip(texts)).find(|(list, _)| list.name.as_str() == name)?;
            let Parsed { rules, summary } = parse(*text, list, LIMIT, seed()).unwrap();
            summaries.push(summary);
            Some(rules)
        };
        let filter = empty
            .next(config, empty.local.clone(), rules_of, Memory::private)
            .unwrap();
        Self {
            filter,
            summary: summaries.swap_remove(0),
        }
    }

    fn action(&self, name: &str) -> Option<Action> {
        self.action_for(name, RecordType::A)
    }

    fn action_for(&self, name: &str, record_type: RecordType) -> Option<Action> {
        let own = Key::own(name.parse::<DomainName>().unwrap().as_name(), record_type);
        let key = Key::new(&seed(), own.kind(), Name(own.name().0));
        self.filter
            .find_match(&key, None, None)
            .map(|found| found.action)
    }

    /// Those of `names` that do not get their own answer.
    fn blocked<'a>(&self, names: &[&'a str]) -> Vec<&'a str> {
        let is_blocked = |name: &&str| {
            !matches!(
                self.action(name),
                None | Some(Action::Allow | Action::Passthru)
            )
        };
        names.iter().copied().filter(is_blocked).collect()
    }

    /// `blocked` and `served` are names with spaces between them.
    #[track_caller]
    fn expect(&self, blocked: &str, served: &str, context: &str) {
        let [blocked, served] =
            [blocked, served].map(|names| Vec::from_iter(names.split_whitespace()));
        assert_eq!(
            self.blocked(&[&blocked[..], &served].concat()),
            blocked,
            "{context}"
        );
    }

    fn rules(&self) -> u64 {
        self.filter.rule_counts()[2]
    }
}

fn refusal(list: &ListConfig, text: impl AsRef<[u8]>) -> String {
    format!(
        "{:#}",
        parse(text.as_ref(), list, LIMIT, seed()).unwrap_err()
    )
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

const PROBES: [&str; 7] = [
    "example",
    "ads.example",
    "a.b.ads.example",
    "bads.example",
    "other.example",
    "t_1.other.example",
    "x.t_1.other.example",
];

#[test]
fn every_spelling_of_a_list_gives_the_same_rules() {
    use ListFormat::{Adblock, Dnsmasq, Domains, Hosts, Rpz, Unbound};
    let soa = "$TTL 1h\n@ IN SOA localhost. root.localhost. (\n 1 ; serial\n 2 3 4 5 )\n  NS localhost.\n";
    let subtrees = [
        (Domains, "", "*.HOST\n"),
        (Adblock, "[Adblock Plus 2.0]\n! Title: test\n", "||HOST^\n"),
        (Adblock, "", "||HOST^$important\n"),
        (Dnsmasq, "", "local=/HOST/\n"),
        (Dnsmasq, "", "server=/HOST/\n"),
        (Dnsmasq, "", "address=/HOST/#\n"),
        (Dnsmasq, "", "address=/.HOST/0.0.0.0\n"),
        (
            Unbound,
            "server:\n",
            "  local-zone: \"HOST.\" always_nxdomain\n",
        ),
        (Rpz, soa, "HOST CNAME .\n*.HOST CNAME .\n"),
        (
            Rpz,
            "$ORIGIN rpz.test.\n",
            "HOST.rpz.test. 60 IN CNAME .\n*.HOST IN 60 cname .\n",
        ),
    ];
    let names = [
        (Domains, "", "HOST\n"),
        (Domains, "", "HOST. # why\n"),
        (
            Hosts,
            "127.0.0.1 localhost\n::1 ip6-localhost ip6-loopback\n255.255.255.255 broadcasthost\n",
            "0.0.0.0 HOST\n",
        ),
        (
            Hosts,
            "fe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n",
            "::\tHOST\tHOST#why\n",
        ),
        (Hosts, "", "192.0.2.1 HOST\n"),
        (Adblock, "", "|HOST^\n"),
        (Rpz, "", "HOST CNAME .\n"),
    ];
    let [_, ads, below_ads, _, _, tracker, below_tracker] = PROBES;
    for (spellings, expected) in [
        (&subtrees[..], &[ads, below_ads, tracker, below_tracker][..]),
        (&names, &[ads, tracker]),
    ] {
        for &(format, head, line) in spellings {
            let text = head.to_owned()
                + &["Ads.Example", tracker]
                    .map(|name| line.replace("HOST", name))
                    .concat();
            for list in [
                download(),
                ListConfig {
                    format,
                    ..download()
                },
            ] {
                let loaded = Loaded::with(list, &text);
                assert_eq!(loaded.blocked(&PROBES), expected, "{text}");
                assert_eq!(
                    (
                        loaded.summary.format,
                        loaded.rules(),
                        loaded.summary.skipped_lines
                    ),
                    (Some(format), 2, 0),
                    "{text}"
                );
            }
        }
    }
}

#[test]
fn a_list_loads_however_it_was_saved() {
    let text = "# café\n\n0.0.0.0\tADS.example \nbücher.example\nnot a rule\n||last.example^";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let windows = format!("\u{feff}{text}").replace('\n', "\r\n");
    let (first, second) = text.split_at(20);
    for saved in [
        text.into(),
        text.replace('\n', "\r").into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        gzip(&utf16(&windows, u16::to_le_bytes)),
        [gzip(first.as_bytes()), gzip(second.as_bytes())].concat(),
        windows.into_bytes(),
    ] {
        let (loaded, names) = (
            Loaded::new(saved),
            ["ads.example", "xn--bcher-kva.example", "last.example"],
        );
        assert_eq!(loaded.blocked(&names), names);
        assert_eq!(
            Vec::from_iter(loaded.summary.skipped.iter().map(|skipped| skipped.line)),
            [5]
        );
    }
}

#[test]
fn a_rule_that_is_not_understood_is_skipped_and_never_widened() {
    let lines = [
        "||a.example^$third-party",
        "||a.example^$dnstype=NOSUCH",
        "||a.example^$client=192.0.2.1",
        "||a.example^$dnsrewrite=192.0.2.1",
        "||a.example^$important,ctag=device_tv",
        "||a.example^$denyallow=~b.example",
        "||a.example/banner.png",
        "||a.example^*/banner",
        "||a.example:8080^",
        "/a(?=\\.example)/",
        "*",
        "*****",
        "$important",
        "a.example$",
        "a.example$$script",
        "a.example#@#.banner",
        "a.example##.banner",
        "https://a.example/",
        "server=/a.example/192.0.2.53",
        "address=/a.example/192.0.2.1",
        "local-zone: a.example nodefault",
        "example",
        "0.0.0.0",
        "a..example",
        "a.example b.example",
        "\x1b[2J.example",
    ];
    let loaded = Loaded::new(format!(
        "good.example\n{}\n{}",
        lines.join("\n"),
        "x".repeat(300_000)
    ));
    assert_eq!(
        loaded.blocked(&["good.example", "a.example", "example"]),
        ["good.example"]
    );
    assert_eq!(
        (loaded.rules(), loaded.summary.skipped_lines),
        (1, lines.len() as u64 + 1)
    );
    let named = Vec::from_iter(
        loaded
            .summary
            .skipped
            .iter()
            .map(|skipped| (skipped.line, skipped.text.as_str())),
    );
    assert_eq!(named, Vec::from_iter((2..).zip(lines).take(NAMED_LINES)));
    assert_eq!(
        Loaded::new("good.example\n\x1b[2J\x07").summary.skipped[0].text,
        r"\027[2J\007"
    );
}

#[test]
fn an_exception_beats_a_block_however_specific_that_is() {
    let loaded = Loaded::new("||example^\n@@||shop.example^\n||ads.shop.example^\n@@|www.example^");
    let names = [
        "a.example",
        "x.www.example",
        "www.example",
        "shop.example",
        "ads.shop.example",
    ];
    assert_eq!(loaded.blocked(&names), names[..2]);
}

#[test]
fn the_settings_of_a_list_say_what_a_bare_name_means() {
    let subdomains = Loaded::with(
        ListConfig {
            subdomains: true,
            ..download()
        },
        "ads.example\n0.0.0.0 other.example",
    );
    assert_eq!(
        subdomains.blocked(&PROBES),
        ["ads.example", "a.b.ads.example", "other.example"]
    );
    let allowlist = Loaded::with(
        ListConfig {
            action: ListAction::Allow,
            ..download()
        },
        "ads.example",
    );
    assert_eq!(allowlist.action("ads.example"), Some(Action::Allow));
}

#[test]
fn a_zones_wildcard_leaves_out_its_own_name_and_the_names_that_exist_below() {
    let loaded = Loaded::new(
        "*.example CNAME *.\nx.y.example CNAME rpz-drop.\nok.example CNAME rpz-passthru.",
    );
    let actions = [
        "example",
        "a.b.example",
        "x.y.example",
        "y.example",
        "z.y.example",
        "ok.example",
    ]
    .map(|name| loaded.action(name));
    assert_eq!(
        actions,
        [
            None,
            Some(Action::NoData),
            Some(Action::Drop),
            None,
            None,
            Some(Action::Passthru)
        ]
    );
}

#[test]
fn triggers_by_name_server_are_counted_apart() {
    let zone = "ns.example.rpz-nsdname CNAME .\n32.1.2.0.192.rpz-nsip CNAME .\n24.1.2.0.192.rpz-ip CNAME .\n48.zz.db8.2001.rpz-ip CNAME .";
    let loaded = Loaded::new(zone);
    assert_eq!(
        (
            loaded.rules(),
            loaded.summary.skipped_lines,
            loaded.summary.name_server_triggers
        ),
        (1, 3, 2)
    );
}

#[test]
fn data_in_hex_cannot_hold_a_compression_pointer() {
    let loaded =
        Loaded::new("a.example CNAME .\nb.example CNAME \\# 2 c000.\nc.example MX \\# 4 0001c000");
    assert_eq!((loaded.rules(), loaded.summary.skipped_lines), (1, 2));
}

#[test]
fn what_is_not_a_whole_list_is_refused_with_the_cause() {
    let packed = gzip("ads.example\n".repeat(1000).as_bytes());
    for (text, cause) in [
        (&b""[..], "it is empty"),
        (b"# only a comment\n", "it is empty"),
        (b"\n <!DOCTYPE html>\nads.example\n", "an HTML page"),
        (
            b"404: Not Found",
            "line 1 (not in a known format): 404: Not Found",
        ),
        (b"PK\x03\x04\x00\x00", "not text"),
        (b"@ SOA a. b. ( 1 2", "ends within a record"),
        (&packed[..packed.len() - 4], "cut off"),
        (
            &gzip("ads.example\n".repeat(100_000).as_bytes()),
            "filter.max-list-size (1MiB)",
        ),
    ] {
        let message = refusal(&download(), text);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_file_may_be_emptied_by_comments_but_not_by_truncation() {
    assert_eq!(Loaded::with(list("own.txt"), "#ads.example\n").rules(), 0);
    assert_eq!(refusal(&list("own.txt"), ""), "it is empty");
}

#[tokio::test]
async fn a_copy_of_version_1_opens_for_its_own_source_only() {
    let folder = tempfile::TempDir::new().unwrap();
    let store = Store {
        folder: folder.path().into(),
        limit: LIMIT,
    };
    let write = |version| {
        let header = format!(
            r#"{{"version":{version},"source":"https://lists.example/","etag":"\"7\"","last_modified":null,"soa":null}}"#
        );
        std::fs::write(folder.path().join("test.list"), header + "\nads.example\n").unwrap();
    };
    write(1);
    let copy = store.open(&download()).await.unwrap().unwrap();
    assert_eq!(copy.validators.etag.as_deref(), Some("\"7\""));
    let body = copy.body.read(|body| Ok(std::io::read_to_string(body)?));
    assert_eq!(body.await.unwrap(), "ads.example\n");
    let other = store.open(&list("https://other.example/")).await;
    assert!(other.unwrap().is_none());
    write(2);
    let error = store.open(&download()).await.unwrap_err();
    assert!(format!("{error:#}").contains("version 2"));
}
