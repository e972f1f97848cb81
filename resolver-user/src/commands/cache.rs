//! `xdpdns cache show` and `xdpdns cache flush`.

use super::{
    output::printable,
    table::{
        Align::{Left, Right},
        Table, sections,
    },
    units,
};
use crate::report::{CacheEntry, CacheListing, Flushed};

pub(super) fn render(listing: &CacheListing) -> String {
    sections([entries(listing), count(listing)])
}

pub(super) fn render_with_records(listing: &CacheListing) -> String {
    let records = listing.entries.iter().map(records);
    sections(
        [entries(listing)]
            .into_iter()
            .chain(records)
            .chain([count(listing)]),
    )
}

pub(super) fn render_flushed(flushed: &Flushed) -> String {
    format!("removed {}\n", units::entries(flushed.removed))
}

fn entries(listing: &CacheListing) -> String {
    let mut table = Table::new([
        ("NAME", Left),
        ("CLASS", Left),
        ("TYPE", Left),
        ("FLAGS", Left),
        ("RCODE", Left),
        ("TTL", Right),
        ("BYTES", Right),
        ("KERNEL", Left),
    ]);
    for entry in &listing.entries {
        table.row([
            &entry.question.name,
            &entry.question.class,
            &entry.question.record_type,
            &entry.question.flags().unwrap_or("-"),
            &entry.rcode,
            &if entry.stale {
                "stale".to_owned()
            } else {
                entry.ttl_seconds.to_string()
            },
            &entry.size_bytes,
            &if entry.in_kernel { "yes" } else { "no" },
        ]);
    }
    table.render()
}

fn records(entry: &CacheEntry) -> String {
    let question = format!(
        "; {} {} {} {}",
        entry.question.name,
        entry.question.class,
        entry.question.record_type,
        entry.question.flags().unwrap_or_default()
    );
    let lines = [question.trim_end()]
        .into_iter()
        .chain(entry.records.iter().map(String::as_str));
    lines.map(|line| printable(line) + "\n").collect()
}

fn count(listing: &CacheListing) -> String {
    let (shown, total) = (listing.entries.len() as u64, units::entries(listing.total));
    if shown < listing.total {
        format!("{shown} of {total}; see more with --limit\n")
    } else {
        format!("{total}\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(total: u64) -> CacheListing {
        let json = serde_json::json!({"total": total, "entries": [{
            "name": "a.example.", "type": "A", "class": "IN",
            "dnssec_ok": true, "checking_disabled": false,
            "rcode": "NOERROR", "ttl_seconds": 60, "size_bytes": 43, "in_kernel": true,
            "records": ["a.example. 60 IN A 192.0.2.1"],
        }]});
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn one_name_is_shown_with_its_records() {
        let expected = "\
NAME        CLASS  TYPE  FLAGS  RCODE    TTL  BYTES  KERNEL
a.example.  IN     A     DO     NOERROR   60     43  yes

; a.example. IN A DO
a.example. 60 IN A 192.0.2.1

1 entry
";
        assert_eq!(render_with_records(&listing(1)), expected);
    }

    #[test]
    fn a_listing_says_how_many_entries_there_are_in_all() {
        assert!(render(&listing(5)).ends_with("yes\n\n1 of 5 entries; see more with --limit\n"));
        assert_eq!(render(&CacheListing::default()), "0 entries\n");
    }
}
