//! The settings of `[filter]`.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use resolver_common::filter::BlockAnswer;

use super::ByteSize;
use super::error::{InvalidValue, refuse};
use super::kinds::TextKind;
use crate::wire::DomainName;

#[derive(Clone, Debug, PartialEq)]
pub struct FilterConfig {
    pub answer: BlockAnswer,
    /// Whole seconds.
    pub ttl: Duration,
    pub block: Vec<BlockEntry>,
    pub allow: Vec<DomainName>,
    pub rebinding: bool,
    pub state_dir: PathBuf,
    pub max_list_size: ByteSize,
}

impl Default for FilterConfig {
    fn default() -> Self {
        Self {
            answer: BlockAnswer::NxDomain,
            ttl: Duration::from_secs(10),
            block: Vec::new(),
            allow: Vec::new(),
            rebinding: false,
            state_dir: "/var/lib/xdpdns/lists".into(),
            // 20 million rules as plain domains, or 8 million as an RPZ zone.
            max_list_size: ByteSize::mib(512),
        }
    }
}

const IMPORTANT: &str = "$important";

/// An entry of `filter.block`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BlockEntry {
    pub name: DomainName,
    /// Whether it beats the exceptions of subscribed lists.
    pub is_important: bool,
}

impl FromStr for BlockEntry {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // After a backslash, the dollar sign is part of the name.
        let important = (text.strip_suffix(IMPORTANT)).filter(|name| !name.ends_with('\\'));
        let name = important.unwrap_or(text);
        // As a list writes the same rule.
        let from_list = name
            .strip_prefix("||")
            .and_then(|name| name.strip_suffix('^'));
        Ok(Self {
            name: parse_subtree(from_list.filter(|_| important.is_some()).unwrap_or(name))?,
            is_important: important.is_some(),
        })
    }
}

impl fmt::Display for BlockEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let modifier = if self.is_important { IMPORTANT } else { "" };
        write!(f, "{}{modifier}", self.name)
    }
}

pub(super) struct BlockEntryKind;

impl TextKind for BlockEntryKind {
    type Parsed = BlockEntry;

    fn allowed(&self) -> String {
        format!("a domain name, which {IMPORTANT} may follow")
    }

    fn parse_text(&self, text: &str) -> Result<BlockEntry, InvalidValue> {
        text.parse()
    }

    fn render_text(&self, entry: &BlockEntry) -> String {
        entry.to_string()
    }
}

pub(super) fn parse_subtree(text: &str) -> Result<DomainName, InvalidValue> {
    if text.starts_with("*.") {
        refuse!("a name here covers every name below it; leave out \"*.\"");
    }
    if text.contains(['*', '|', '^', '/', ':']) {
        refuse!("expected a name such as \"ads.example\"; patterns and URLs are not supported");
    }
    text.parse()
        .map_err(|why| InvalidValue::new(format!("{why}")))
}
