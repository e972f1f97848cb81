//! `xdpdns lists` and `xdpdns filter`.

use super::{
    table::{
        Align::{Left, Right},
        Table, sections,
    },
    units,
};
use crate::report::FilterStats;

pub(super) fn render(filter: &FilterStats) -> String {
    if filter.lists.is_empty() {
        return "there are no lists; add a [[list]] to the configuration\n".to_owned();
    }
    let mut lists = Table::new([
        ("LIST", Left),
        ("FORMAT", Left),
        ("RULES", Right),
        ("SKIPPED", Right),
        ("AGE", Right),
        ("BLOCKED", Right),
        ("SOURCE", Left),
    ]);
    let mut errors = Table::new([("LIST", Left), ("LAST ERROR", Left)]);
    let mut skipped = Table::new([
        ("LIST", Left),
        ("LINE", Right),
        ("SKIPPED FOR", Left),
        ("TEXT", Left),
    ]);
    let mut notes = String::new();
    for list in &filter.lists {
        let (format, age) = (
            list.format.as_deref().unwrap_or("-"),
            list.age_seconds.map_or("-".into(), units::uptime),
        );
        lists.row([
            &list.name,
            &format,
            &list.rules,
            &list.skipped_lines,
            &age,
            &list.blocked,
            &list.source,
        ]);
        list.last_error
            .iter()
            .for_each(|error| errors.row([&list.name, error]));
        list.skipped
            .iter()
            .for_each(|line| skipped.row([&list.name, &line.line, &line.reason, &line.text]));
        if list.name_server_triggers > 0 {
            let note = format!(
                "{}: {} triggers by name server cannot work in a forwarder",
                list.name, list.name_server_triggers
            );
            notes += &(super::output::printable(&note) + "\n");
        }
    }
    let pause = if filter.paused_seconds > 0 {
        render_pause(filter)
    } else {
        String::new()
    };
    sections([
        lists.render(),
        errors.render(),
        skipped.render(),
        notes,
        pause,
    ])
}

pub(super) fn render_pause(filter: &FilterStats) -> String {
    match filter.paused_seconds {
        0 => "the filter is on\n".to_owned(),
        seconds => format!("the filter is paused for {}\n", units::uptime(seconds)),
    }
}
