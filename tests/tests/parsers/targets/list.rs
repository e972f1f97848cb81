//! A list in any format, from its bytes to a rule table.

use hickory_proto::rr::RecordType;
use xdpdns::config::{ByteSize, Config, ListConfig};
use xdpdns::lists::{self, Parsed};
use xdpdns::memory::Memory;
use xdpdns::policy::filter::Filter;
use xdpdns::wire::{Key, Name};

use super::{Target, hash_seed};

pub const TARGET: Target = Target {
    name: "list",
    check,
    seeds,
};

fn check(bytes: &[u8]) -> bool {
    thread_local!(static EMPTY: Filter = Filter::empty(hash_seed()));
    let list = ListConfig::new("fuzz".parse().unwrap(), "list.txt".parse().unwrap());
    let Ok(Parsed { rules, summary }) = lists::parse(bytes, &list, ByteSize::mib(1), hash_seed())
    else {
        return false;
    };
    for skipped in &summary.skipped {
        assert!(!(skipped.text.clone() + &skipped.reason).contains(char::is_control));
    }
    let (added, mut rules) = (rules.added() as u64, Some(rules));
    let config = Config {
        lists: vec![list],
        ..Config::default()
    };
    let filter = EMPTY.with(|empty| {
        empty.next(
            &config,
            empty.local.clone(),
            |_| rules.take(),
            Memory::private,
        )
    });
    let filter = filter.unwrap();
    for name in [&b"\0"[..], b"\x01a\x04test\0", b"\x03a.\xff\x01b\x04test\0"] {
        let own = Key::own(&Name(name).decoded(), RecordType::A);
        filter.find_match(&Key::new(filter.seed(), own.kind(), own.name()), None, None);
    }
    let counted = filter.rule_counts()[2];
    assert!(counted <= added && (counted == 0) == (added == 0));
    true
}

fn seeds() -> Vec<Vec<u8>> {
    let plain = "0.0.0.0 a.test bü.test # why\r\n*.b.test\n@@||c.test^$important\naddress=/d.test/e.test/#\nlocal-zone: \"f.test\" static\n";
    let zone = "$ORIGIN rpz.\n$TTL 1h\n@ SOA a. b. ( 1 2\n3 4 5 )\n*.a.test CNAME *.b.test.\nb.test 5 IN MX 1 c.\n TXT \"x;y\"\n\
        c\\046 TYPE1 \\# 4 c0000201\n48.zz.db8.2001.rpz-ip CNAME .\n8.0.0.0.10.rpz-client-ip CNAME rpz-drop.\n";
    let adblock = "[Adblock Plus]\n||a.test\n@@-b*c.test^|\n/^(a|b)\\d{1,3}\\./$important\n@@/t$/\n||a.test^$badfilter\n\
        *$denyallow=b.test|c,dnstype=~A|TXT\n||192.0.2.1^\n||192.0.\n://*.bü.test^\n";
    let servers = "server=/a.test/#\nlocal=/*.b.test/test/\nserver=/c.test/192.0.2.1#53\nlocal-zone: d.test redirect\n\
        local-data: 'd.test 5 IN A 192.0.2.1'\nlocal-zone: e.test typetransparent\nlocal-data: \"a.e.test AAAA ::\"\nview:\n";
    [plain, zone, adblock, servers].map(Vec::from).into()
}
