//! A list in any format, from its bytes to a rule table.

use xdpdns::config::{ByteSize, Config, ListConfig};
use xdpdns::lists::{self, Parsed};
use xdpdns::memory::Memory;
use xdpdns::policy::filter::Filter;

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
    let counted = filter.unwrap().rule_counts()[2];
    assert!(counted <= added && (counted == 0) == (added == 0));
    true
}

fn seeds() -> Vec<Vec<u8>> {
    let plain = "0.0.0.0 a.test bü.test # why\r\n*.b.test\n@@||c.test^$important\naddress=/d.test/e.test/#\nlocal-zone: \"f.test\" static\n";
    let zone = "$ORIGIN rpz.\n$TTL 1h\n@ SOA a. b. ( 1 2\n3 4 5 )\n*.a.test CNAME *.b.test.\nb.test 5 IN MX 1 c.\n TXT \"x;y\"\n\
        c\\046 TYPE1 \\# 4 c0000201\n48.zz.db8.2001.rpz-ip CNAME .\n8.0.0.0.10.rpz-client-ip CNAME rpz-drop.\n";
    vec![plain.into(), zone.into()]
}
