//! The settings of `[filter]`.

use std::path::PathBuf;
use std::time::Duration;

use resolver_common::filter::BlockAnswer;

use super::ByteSize;
use super::error::{InvalidValue, refuse};
use crate::wire::DomainName;

#[derive(Clone, Debug, PartialEq)]
pub struct FilterConfig {
    pub answer: BlockAnswer,
    /// Whole seconds.
    pub ttl: Duration,
    pub block: Vec<DomainName>,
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
