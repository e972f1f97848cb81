//! The lists, and what the filter does to a query.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{CacheEntry, Declared, Figure, Question, Series, figure::figures};

figures! {
    pub struct FilterStats {
        /// Time until a pause of the filter ends; 0 while it filters.
        pub paused_seconds: u64 => Gauge "filter_paused_seconds",
        /// Memory that the rules of all lists take.
        pub table_bytes: u64 => Gauge "filter_table_bytes",
        pub lists: Vec<ListStats> => Group "list_",
    }

    pub struct ListStats {
        pub name: String,
        pub source: String,
        /// The one that most of its lines have. `None` until it has loaded.
        pub format: Option<String>,
        /// Names and prefixes that the list has a rule for.
        pub rules: u64 => Gauge "rules",
        /// Lines that are invalid or not supported.
        pub skipped_lines: u64 => Gauge "skipped_lines",
        /// The first few of them.
        pub skipped: Vec<SkippedLine>,
        /// Those of them that are RPZ triggers by name server, which a forwarder cannot use.
        pub name_server_triggers: u64,
        /// Time since the source last confirmed or replaced the rules in force.
        pub age_seconds: Option<u64> => Gauge "age_seconds",
        /// 1 if the last attempt to load the list failed, or its saved copy is left out.
        pub failing: bool => Gauge "failing",
        pub last_error: Option<String>,
        /// Queries that the list has blocked or rewritten.
        pub blocked: u64 => Counter "blocked",
    }
}

impl Figure for Vec<ListStats> {
    fn series<'a>(&'a self, group: Declared, out: &mut Vec<Series<'a>>) {
        for list in self {
            list.series(group.with_label("list", &list.name), out);
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SkippedLine {
    pub line: u64,
    pub reason: String,
    /// Its start, in printable ASCII.
    pub text: String,
}

/// What a query would get, and why.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Explanation {
    #[serde(flatten)]
    pub question: Question,
    pub client: Option<IpAddr>,
    /// By `access.allow`. True without a client.
    #[serde(rename = "allowed")]
    pub is_allowed: bool,
    #[serde(rename = "local")]
    pub is_local: bool,
    /// Also while the filter is paused.
    pub rule: Option<ExplainedRule>,
    /// The entry of `filter.block` that has no effect, because `rule` spares the name.
    #[serde(default)]
    pub overruled: Option<ExplainedRule>,
    /// Whether that entry would have its effect with `$important`.
    #[serde(default)]
    pub important_would_win: bool,
    #[serde(rename = "paused")]
    pub is_paused: bool,
    pub cache: Option<CacheEntry>,
    pub zone: String,
    pub upstreams: Vec<String>,
    pub outcome: String,
    /// `None` if the query is dropped, or only a fetch can tell.
    pub rcode: Option<String>,
    pub records: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExplainedRule {
    pub list: String,
    pub action: String,
    pub trigger: String,
    /// The trigger's name, prefix or address, or the whole rule for a pattern.
    pub value: String,
    /// Whether a rule for a name has `$important`.
    #[serde(default)]
    pub important: bool,
    /// The name in the answer that met the rule, unless that is the query's own.
    pub alias: Option<String>,
}
