//! `xdpdns config` and `xdpdns reload`.

use serde_json::Value;

use super::{output::printable, table::Table};
use crate::report::{Reconfigured, Rewritten, SettingValues};

pub(super) fn render(values: &SettingValues) -> String {
    let mut table = Table::pairs();
    for (key, value) in values {
        table.row([
            key,
            &if value.is_null() {
                "not set".into()
            } else {
                toml(value)
            },
        ]);
    }
    table.render()
}

/// As it would be written in the file.
fn toml(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(toml)).join(", ")),
        Value::Object(fields) => {
            format!(
                "{{ {} }}",
                Vec::from_iter(
                    fields
                        .iter()
                        .map(|(key, value)| format!("{key} = {}", toml(value)))
                )
                .join(", ")
            )
        }
        plain => plain.to_string(),
    }
}

pub(super) fn render_changes(report: &Reconfigured) -> String {
    let changed = report.changed.iter().map(|key| format!("changed {key}"));
    let pending = report
        .needs_restart
        .iter()
        .map(|key| format!("{key} needs a restart, and keeps its old value"));
    let none = report
        .changed
        .is_empty()
        .then(|| "no setting changed".to_owned());
    changed
        .chain(none)
        .chain(pending)
        .map(|line| printable(&line) + "\n")
        .collect()
}

pub(super) fn render_rewritten(Rewritten { file, written }: &Rewritten) -> String {
    let line = match written.is_empty() {
        true => format!("nothing to save to {}", file.display()),
        false => format!("saved {} to {}", written.join(", "), file.display()),
    };
    printable(&line) + "\n"
}
