//! `xdpdns explain`.

use anyhow::{Context, Result};
use url::Url;

use super::table::Table;
use crate::{
    report::{ExplainedRule, Explanation},
    wire::DomainName,
};

/// A name, or the host of a URL as a browser shows or copies it.
pub(super) fn name_or_host(text: &str) -> Result<DomainName> {
    let text = text.trim();
    let has_scheme =
        (text.split_once("://")).is_some_and(|(scheme, _)| !scheme.contains(['/', '?']));
    let url = match has_scheme {
        true => text.to_owned(),
        false if is_url_without_scheme(text) || !text.is_ascii() => format!("https://{text}"),
        false => return Ok(text.parse()?),
    };
    let url = Url::parse(&url).context("it is neither a name nor a URL")?;
    let host = url
        .domain()
        .context("the URL's host is not a name, so DNS is not asked for it")?;
    Ok(host.parse()?)
}

/// A slash may be part of a name too: in the reverse zone of a small network (RFC 2317), or after a backslash.
fn is_url_without_scheme(text: &str) -> bool {
    let is_reverse = (text.trim_end_matches('.').to_ascii_lowercase()).ends_with(".in-addr.arpa");
    let has_port = text
        .rsplit_once(':')
        .is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    (text.contains(['/', '?', '#']) || has_port) && !is_reverse && !text.contains('\\')
}

/// The action of an RPZ rule that gives other data.
const REWRITE: &str = "local_data";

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
        if let Some((rule, block)) = explanation
            .rule
            .as_ref()
            .zip(explanation.overruled.as_ref())
        {
            let name = block.value.trim_end_matches('.');
            let remedy = match explanation.important_would_win {
                true => format!("; write \"{name}$important\" for it to win"),
                false => String::new(),
            };
            let note = format!(
                "\"{name}\" in filter.block has no effect on this name, which list {} spares{remedy}",
                rule.list
            );
            table.row([&"note", &note]);
        }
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
    let is_rewritten = (explanation.rule.as_ref()).is_some_and(|rule| rule.action == REWRITE);
    let outcome = match outcome.as_str() {
        "blocked" if is_rewritten => "rewritten",
        outcome => outcome,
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
        important,
        alias,
    }: &ExplainedRule,
) -> String {
    let what = match trigger.as_str() {
        "subtree" => format!("{value} and all below it"),
        "below" => format!("all below {value}"),
        "pattern" => format!("the pattern {value}"),
        "client" => format!("clients in {value}"),
        "address" => format!("answers with an address in {value}"),
        "rebinding" => format!("the private address {value}"),
        _ => value.clone(),
    };
    let through = alias
        .as_ref()
        .map(|alias| format!(", through the alias {alias}"))
        .unwrap_or_default();
    let action = if action == REWRITE { "rewrite" } else { action };
    let important = if *important { "important " } else { "" };
    format!("{important}{action} for {what}, in list {list}{through}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pasted_url_stands_for_its_host() {
        for (text, name) in [
            ("https://ads.example/a/b?c=d#e", "ads.example."),
            (" HTTP://user:secret@Ads.Example:8080 ", "ads.example."),
            ("ads.example/banner.png", "ads.example."),
            ("//ads.example?x=https://other.example/", "ads.example."),
            ("ads.example/go?to=https://other.example/", "ads.example."),
            ("ads.example:443", "ads.example."),
            ("https://bücher.example/", "xn--bcher-kva.example."),
            ("bücher.example", "xn--bcher-kva.example."),
            ("_dns.Ads.example", "_dns.Ads.example."),
            (
                "1.0/25.2.0.192.in-addr.arpa",
                "1.0/25.2.0.192.in-addr.arpa.",
            ),
            (".", "."),
        ] {
            assert_eq!(name_or_host(text).unwrap().to_string(), name);
        }
        for text in ["https://192.0.2.1/", "https://[::1]/", "file:///etc/hosts"] {
            assert!(
                name_or_host(text)
                    .unwrap_err()
                    .to_string()
                    .contains("not a name"),
                "{text}"
            );
        }
    }
}
