//! `xdpdns explain`.

use super::table::Table;
use crate::report::{ExplainedRule, Explanation};

pub(super) fn render(explanation: &Explanation) -> String {
    let Explanation {
        question, outcome, ..
    } = explanation;
    let mut table = Table::pairs();
    table.row([
        &"query",
        &format!("{} {}", question.name, question.record_type),
    ]);
    let access = match (explanation.client, explanation.is_allowed) {
        (None, _) => "not checked; give --client for that, and for lists with `clients`".to_owned(),
        (Some(client), true) => format!("{client} is in access.allow"),
        (Some(client), false) => format!("{client} is not in access.allow"),
    };
    table.row([&"access", &access]);
    table.row([&"local", &if explanation.is_local { "yes" } else { "no" }]);
    if !explanation.is_local {
        let rule = match (&explanation.rule, &explanation.cache) {
            (Some(rule), _) if explanation.is_paused => {
                format!("{}, but the filter is paused", describe(rule))
            }
            (Some(rule), _) => describe(rule),
            (None, Some(_)) => "none".to_owned(),
            (None, None) => {
                "none so far; the answer's aliases and addresses are checked when it comes"
                    .to_owned()
            }
        };
        table.row([&"rule", &rule]);
        let cache = explanation.cache.as_ref().map_or("no".to_owned(), |entry| {
            let place = if entry.in_kernel {
                "the kernel too"
            } else {
                "the daemon only"
            };
            format!(
                "{} with {} s left, in {place}",
                entry.rcode, entry.ttl_seconds
            )
        });
        table.row([&"cached", &cache]);
        table.row([&"zone", &explanation.zone]);
        table.row([&"upstreams", &explanation.upstreams.join(", ")]);
    }
    let result = match (&explanation.rcode, outcome.as_str()) {
        (Some(rcode), _) => rcode,
        (None, "refused") => "REFUSED",
        (None, "miss") => "whatever the upstreams answer",
        (None, _) if explanation.records.is_empty() => "no reply",
        (None, _) => "these aliases, and their target's answer",
    };
    table.row([&"result", &format!("{outcome}: {result}")]);
    explanation
        .records
        .iter()
        .for_each(|record| table.row([&"", record]));
    table.render()
}

fn describe(
    ExplainedRule {
        list,
        action,
        trigger,
        value,
        alias,
    }: &ExplainedRule,
) -> String {
    let what = match trigger.as_str() {
        "subtree" => format!("{value} and all below it"),
        "below" => format!("all below {value}"),
        "client" => format!("clients in {value}"),
        "address" => format!("answers with an address in {value}"),
        "rebinding" => format!("the private address {value}"),
        _ => value.clone(),
    };
    let through = alias
        .as_ref()
        .map(|alias| format!(", through the alias {alias}"))
        .unwrap_or_default();
    format!("{action} for {what}, in list {list}{through}")
}
