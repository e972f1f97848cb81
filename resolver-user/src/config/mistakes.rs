//! Settings that are valid, and cannot mean what their writer meant. They are warned of, and stop nothing.

use hickory_proto::rr::RecordType;

use super::{
    Config, ListConfig, LocalRecord, Zone,
    reverse::{prefix_in, reverse_zones, undotted},
    zones::MOST_ZONES,
};
use crate::wire::{DomainName, Name};

/// More would bury the other warnings.
const MOST_SHOWN: usize = 20;
const REVERSE_V4: &str = "in-addr.arpa";

impl Config {
    /// In words for people, each with what to write.
    pub fn mistakes(&self) -> Vec<String> {
        let zones = self.zones.iter().filter_map(in_zone);
        let records =
            (self.local.records.iter().filter_map(in_record)).chain(self.local.record_mistakes());
        let allowed = (self.filter.allow.iter()).filter_map(|name| in_filter("filter.allow", name));
        let blocked =
            (self.filter.block.iter()).filter_map(|entry| in_filter("filter.block", &entry.name));
        let lists = self.lists.iter().filter_map(ListConfig::mistake);
        let mut all = Vec::from_iter(
            lists
                .chain(zones)
                .chain(records)
                .chain(blocked)
                .chain(allowed),
        );
        if let Some(more @ 2..) = all.len().checked_sub(MOST_SHOWN) {
            all.truncate(MOST_SHOWN);
            all.push(format!("the settings have {more} more such mistakes"));
        }
        all
    }
}

fn in_zone(zone: &Zone) -> Option<String> {
    let advice = match prefix_in(&zone.name) {
        Some(_) if zone.serves.is_empty() => {
            format!(
                "other zones have all its reverse names, or with them there would be over {MOST_ZONES} zones"
            )
        }
        Some(_) => return None,
        None if undotted(&zone.name) == "*" => "for every name, write \".\"".to_owned(),
        None => advice(&undotted(&zone.name))?,
    };
    Some(format!(
        "the zone \"{}\" does nothing; {advice}",
        undotted(&zone.name)
    ))
}

fn in_filter(key: &str, name: &DomainName) -> Option<String> {
    let advice = match prefix_in(name) {
        Some(_) => "it takes names, and an address goes in a list, as a line of its own".to_owned(),
        None => advice(&undotted(name))?,
    };
    Some(format!(
        "\"{}\" in {key} does nothing; {advice}",
        undotted(name)
    ))
}

fn in_record(record: &LocalRecord) -> Option<String> {
    let owner = undotted(&record.owner);
    let target = (record.data.record_type == RecordType::CNAME)
        .then(|| Name(&record.data.data).decoded().into());
    let advice = match prefix_in(&record.owner) {
        Some(prefix) => format!(
            "the reverse name is \"{}\"",
            undotted(reverse_zones(prefix).first()?)
        ),
        None if target.as_ref().and_then(prefix_in).is_some() => {
            "a CNAME leads to a name; for an address, write A or AAAA".to_owned()
        }
        None if owner == "*" => return None,
        None => advice(owner.strip_prefix("*.").unwrap_or(&owner))?,
    };
    Some(format!(
        "{:?} in local.records does nothing useful; {advice}",
        record.to_string()
    ))
}

/// What to write in place of a name that no client would ask for.
fn advice(name: &str) -> Option<String> {
    let lower = name.to_ascii_lowercase();
    let octets =
        |text: &str| Option::<Vec<u8>>::from_iter(text.split('.').map(|label| label.parse().ok()));
    if let Some(octets) = octets(name).filter(|octets| octets.len() < 4) {
        return Some(write(&[reverse_name(&octets)]));
    }
    if let Some(labels) = lower
        .strip_suffix(REVERSE_V4)
        .and_then(|rest| rest.strip_suffix('.'))
    {
        // RFC 2317 allows any label above the octets.
        let written = octets(labels)?;
        // Many a right name starts with 10, so that one proves nothing.
        let is_unreversed = matches!(written[..], [192, 168, ..] | [172, 16..=31, ..])
            && !matches!(written[..], [.., 10] | [.., 168, 192] | [.., 16..=31, 172]);
        return is_unreversed.then(|| {
            format!(
                "a reverse name has the last number first: {}",
                write(&[reverse_name(&written)])
            )
        });
    }
    for typo in [
        "in.addr.arpa",
        "inaddr.arpa",
        "in-addr-arpa",
        "in_addr.arpa",
        "in-addr",
    ] {
        if let Some(start) = lower
            .strip_suffix(typo)
            .filter(|start| start.ends_with('.'))
        {
            return Some(write(&[format!("{start}{REVERSE_V4}")]));
        }
    }
    let is_foreign = |c: char| "*~^|/[]:,=?#\\\"'".contains(c);
    // An escape is a sign that the writer means each character, as in a name for DNS-SD.
    let is_escaped = name
        .split('\\')
        .skip(1)
        .any(|rest| rest.starts_with(|c: char| c.is_ascii_digit() || c == '.'));
    if !name.contains(is_foreign) || is_escaped {
        return None;
    }
    // What is left of a URL, a pattern, a list, or another program's syntax.
    let pieces = name
        .rsplit("://")
        .next()?
        .split(|c| is_foreign(c) || c == ';')
        .map(|piece| piece.trim_matches('.'));
    let is_name = |piece: &&str| {
        piece.contains(char::is_alphabetic) && !matches!(*piece, "server" | "address" | "local")
    };
    let mut names = Vec::from_iter(pieces.filter(is_name).map(str::to_owned));
    if name.contains("://") {
        names.truncate(1);
    }
    Some(
        match names.is_empty() || name.trim_start_matches(['*', '.']).contains('*') {
            true => "write a plain name, such as \"corp.example\"".to_owned(),
            false => write(&names),
        },
    )
}

fn write(names: &[String]) -> String {
    match names {
        [one] => format!("write \"{one}\""),
        several => format!(
            "give each of \"{}\" an entry of its own",
            several.join("\", \"")
        ),
    }
}

fn reverse_name(octets: &[u8]) -> String {
    String::from_iter(octets.iter().rev().map(|octet| format!("{octet}."))) + REVERSE_V4
}

#[cfg(test)]
mod tests {
    use crate::config::Sources;

    fn mistakes(setting: &str) -> Vec<String> {
        let sources = Sources {
            set: vec![setting.parse().unwrap()],
            ..Sources::default()
        };
        sources.load().unwrap().mistakes()
    }

    fn zone(name: &str) -> Vec<String> {
        mistakes(&format!("zone=[{{name='{name}',servers=['192.0.2.53']}}]"))
    }

    #[test]
    fn a_name_in_another_programs_spelling_gets_the_right_one() {
        for (written, advice) in [
            ("~corp.example", r#"write "corp.example""#),
            ("/corp.example/", r#"write "corp.example""#),
            ("[/corp.example/]", r#"write "corp.example""#),
            ("server=/corp.example/10.0.0.1", r#"write "corp.example""#),
            ("https://corp.example/login", r#"write "corp.example""#),
            ("corp.example:53", r#"write "corp.example""#),
            ("*corp.example", r#"write "corp.example""#),
            (
                "a.example,b.example",
                r#"give each of "a.example", "b.example" an entry of its own"#,
            ),
            ("corp.*", r#"write a plain name, such as "corp.example""#),
            ("*", r#"write ".""#),
            ("192.168.1", r#"write "1.168.192.in-addr.arpa""#),
            (
                "192.168.1.in-addr.arpa",
                r#"write "1.168.192.in-addr.arpa""#,
            ),
            ("168.192.in.addr.arpa", r#"write "168.192.in-addr.arpa""#),
        ] {
            let found = zone(written);
            assert!(
                found.len() == 1 && found[0].ends_with(advice),
                "{written}: {found:?}"
            );
        }
    }

    #[test]
    fn an_unusual_name_that_can_be_meant_is_no_mistake() {
        for name in [
            ".",
            "lan",
            "_msdcs.corp.example",
            "10.in-addr.arpa",
            "10.64.100.in-addr.arpa",
            "192.168.10.in-addr.arpa",
            "0/25.2.0.192.in-addr.arpa",
            "100.64.0.0/10",
            "10.example",
        ] {
            assert_eq!(zone(name), [""; 0], "{name}");
        }
        for record in [
            "*.lan A 192.0.2.1",
            "* A 192.0.2.1",
            r"A\032B:._ipp._tcp.lan TXT x",
        ] {
            assert_eq!(mistakes(&format!("local.records=['{record}']")), [""; 0]);
        }
    }

    #[test]
    fn records_and_filter_entries_are_checked_too() {
        for (setting, advice) in [
            (
                "local.records=['192.0.2.1 PTR nas.lan.']",
                r#"the reverse name is "1.2.0.192.in-addr.arpa""#,
            ),
            (
                "local.records=['nas.lan CNAME 192.0.2.1']",
                "write A or AAAA",
            ),
            (
                "local.records=['nas.*.lan A 192.0.2.1']",
                r#"such as "corp.example""#,
            ),
            (
                "filter.allow=['a.example,b.example']",
                "an entry of its own",
            ),
            ("filter.block=['192.0.2.1']", "as a line of its own"),
        ] {
            let found = mistakes(setting);
            assert!(
                found.len() == 1 && found[0].ends_with(advice),
                "{setting}: {found:?}"
            );
        }
    }
}
