//! Zone text, as an entry of `local.records` and as an RPZ file.

use xdpdns::config::{ByteSize, ListConfig, ListFormat, LocalConfig, LocalRecord};
use xdpdns::lists;
use xdpdns::wire::{Answer, Entries, Key, Name, Origin, RecordData, RecordText, Summary, Tokens};

use super::{Target, hash_seed};

pub const TARGET: Target = Target {
    name: "zone",
    check,
    seeds,
};

fn check(bytes: &[u8]) -> bool {
    if let Ok(Ok(record)) = str::from_utf8(bytes).map(str::parse::<LocalRecord>) {
        check_data(&record.data);
        let local = LocalConfig {
            records: vec![record],
            ..LocalConfig::default()
        };
        assert!(!local.record_mistakes().concat().contains(char::is_control));
    }
    let mut entries = Entries::default();
    for line in bytes.split(|&byte| byte == b'\n') {
        if let Ok(Some(entry)) = entries.push(line)
            && let Some(data) = data_of(entry)
        {
            check_data(&data);
            let wrapped = [b"(", entry, b") ; \"("].concat();
            let mut entries = Entries::default();
            assert_eq!(
                entries.push(&wrapped).unwrap().and_then(data_of),
                Some(data)
            );
        }
    }
    let mut list = ListConfig::new("fuzz".parse().unwrap(), "list.rpz".parse().unwrap());
    list.format = ListFormat::Rpz;
    let Ok(parsed) = lists::parse(bytes, &list, ByteSize::mib(1), hash_seed()) else {
        return false;
    };
    for skipped in &parsed.summary.skipped {
        assert!(!skipped.reason.contains(char::is_control));
    }
    parsed.summary.skipped.is_empty()
}

/// `entry` starts with an owner.
fn data_of(entry: &[u8]) -> Option<RecordData> {
    let mut tokens = Tokens::new(entry);
    tokens.next();
    let record = RecordText::read(tokens).ok()?;
    record.parse_data(Origin::Labels(b"\x03rpz"), 0).ok()
}

fn check_data(record: &RecordData) {
    let hex = String::from_iter(record.data.iter().map(|byte| format!("{byte:02x}")));
    let (code, len) = (u16::from(record.record_type), record.data.len());
    let generic = format!("a {} TYPE{code} \\# {len} {hex}", record.ttl);
    assert_eq!(data_of(generic.as_bytes()).as_ref(), Some(record));

    let root = Name(&[0]);
    let kind = Key::own(&root.decoded(), record.record_type).kind();
    let records = [vec![record.owned_by(root)], Vec::new(), Vec::new()];
    let summary: Summary = Answer::bare(
        Default::default(),
        resolver_common::dns::ExtendedError::NONE,
    )
    .summary;
    let answer = Answer::from_records(root, summary, &records).unwrap();
    let checked = answer.checked(kind, root.0).unwrap();
    assert_eq!(checked.uncompressed_records(root), Some(records));
}

fn seeds() -> Vec<Vec<u8>> {
    [
        "@ SOA a b ( 1 2h ; why\n3 4 5 )\n$ORIGIN a.rpz.\n$TTL 1w\n*.b\\046 MX 1 @\n TXT \"x\\059\" y\n$ORIGIN rpz-ip\n8.0.0.0.10 CNAME *.\n",
        "$GENERATE 1-5/2 h${1,3,x}.${0,3,n} 5 MX \"$ m$$.\"\n",
        r#"a. HTTPS 1 . port=1 alpn="h2,a\\,b" mandatory=port ipv6hint=::1 ech=AA== dohpath=/{?dns} key9"#,
        "a. LOC 1 2 3.4 N 5 W -6.7m 8m 9\nb. APL !1:10.0.0.0/8 2:ff::/8\nc. A6 9 ::1 d.\nd. WKS 192.0.2.1 tcp 25",
        "a. NAPTR 1 2 u s !a!b!i .\nb. CAA 0 issue \"c\"\nc. HIP 2 ab AA== d.\nd. IPSECKEY 1 3 2 e. AA==",
        "a. SIG A 8 1 2 20240229235959 3 4 b. AA==\nb. CSYNC 1 2 A CAA\nc. NSEC3 1 0 0 ab 00 A\nd. NID 1 a:b:c:d",
        r"a. 1 IN TYPE33 \# 9 000100020003016200",
    ]
    .map(Vec::from)
    .into()
}
