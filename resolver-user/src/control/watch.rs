//! What a subscriber asks for, and what it is sent.

use std::num::NonZeroU32;

use hickory_proto::rr::RecordType;
use ipnet::IpNet;
use resolver_common::counters::Outcome;
use serde::{Deserialize, Serialize};

use crate::report::{Path, QueryEvent};
use crate::wire::{DomainName, type_from_label};

/// Filters that must all match. The doc comments are the text of `--help`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
pub struct Watch {
    /// Only this name and those below it
    #[arg(long)]
    pub name: Option<DomainName>,
    /// Only this record type, such as AAAA
    #[arg(long = "type", value_name = "TYPE")]
    #[serde(rename = "type")]
    pub record_type: Option<TypeLabel>,
    /// Only this address or prefix
    #[arg(long, value_name = "PREFIX")]
    pub client: Option<Prefix>,
    /// Only this outcome
    #[arg(long, help = outcome_help())]
    pub outcome: Option<OutcomeLabel>,
    /// Only queries that ended in XDP, or in the daemon
    #[arg(long)]
    pub path: Option<Path>,
    /// Look at only one query in N, before the filters
    #[arg(long, value_name = "N", default_value = "1")]
    pub sample: NonZeroU32,
}

fn outcome_help() -> String {
    let labels = Vec::from_iter(Outcome::ALL.iter().map(|outcome| outcome.label()));
    format!("Only this outcome: {}", labels.join(", "))
}

impl Default for Watch {
    fn default() -> Self {
        Self {
            name: None,
            record_type: None,
            client: None,
            outcome: None,
            path: None,
            sample: NonZeroU32::MIN,
        }
    }
}

impl TypeLabel {
    pub fn record_type(&self) -> RecordType {
        type_from_label(&self.0).unwrap_or(RecordType::ZERO)
    }
}

impl Watch {
    pub fn matches(&self, event: &QueryEvent) -> bool {
        let question = event.question.as_ref();
        (self.name.iter()).all(|top| {
            question.is_some_and(|question| top.as_name().zone_of(question.name.as_name()))
        }) && (self.record_type.iter())
            .all(|label| question.is_some_and(|question| question.record_type == label.0))
            && self
                .client
                .iter()
                .all(|prefix| prefix.0.contains(&event.client.ip()))
            && self.outcome.iter().all(|label| label.0 == event.outcome)
            && self.path.is_none_or(|path| path == event.path)
    }
}

/// A value that is checked alike on the command line and on the socket.
macro_rules! checked_text {
    ($name:ident($inner:ty), $parse:expr) => {
        #[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name($inner);

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                $parse(text).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.0.to_string()
            }
        }
    };
}

checked_text!(Prefix(IpNet), |text| crate::config::parse_prefix(text)
    .map_err(|why| why.to_string()));
checked_text!(TypeLabel(String), type_label);
checked_text!(OutcomeLabel(String), outcome_label);

fn type_label(text: &str) -> Result<String, String> {
    type_from_label(&text.to_ascii_uppercase())
        .map(|record_type| crate::wire::type_label(record_type.into()))
        .ok_or("expected a record type, such as AAAA or TYPE65".into())
}

fn outcome_label(text: &str) -> Result<String, String> {
    let labels: Vec<_> = Outcome::ALL.iter().map(|outcome| outcome.label()).collect();
    labels
        .contains(&text)
        .then(|| text.into())
        .ok_or_else(|| format!("expected one of {}", labels.join(", ")))
}

/// A line that follows the reply to `monitor`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MonitorLine<Event = QueryEvent> {
    Event(Event),
    /// This many samples, counted before filtering, were lost to a full buffer.
    Lost(u64),
}

impl MonitorLine<&QueryEvent> {
    pub fn line(&self) -> Vec<u8> {
        // These hold only strings and numbers, which always encode.
        super::protocol::encode(self).unwrap_or_default()
    }
}
