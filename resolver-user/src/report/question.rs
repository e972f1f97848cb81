//! A key, for people and scripts.

use resolver_common::key::KeyFields;
use serde::{Deserialize, Serialize};

use crate::wire::{DomainName, Name, type_label};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Question {
    pub name: DomainName,
    /// From [`type_label`].
    #[serde(rename = "type")]
    pub record_type: String,
    /// From [`class_label`].
    pub class: String,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
}

impl Question {
    pub fn of(name: Name<'_>, kind: KeyFields) -> Self {
        Self {
            name: name.decoded().into(),
            record_type: type_label(kind.record_type()),
            class: class_label(kind.class()),
            dnssec_ok: kind.dnssec_ok(),
            checking_disabled: kind.checking_disabled(),
        }
    }

    pub fn flags(&self) -> Option<&'static str> {
        match (self.dnssec_ok, self.checking_disabled) {
            (true, true) => Some("DO,CD"),
            (true, false) => Some("DO"),
            (false, true) => Some("CD"),
            (false, false) => None,
        }
    }
}

/// The mnemonic of a class, or its generic form (RFC 3597 §5).
pub fn class_label(code: u16) -> String {
    match code {
        1 => "IN".to_owned(),
        3 => "CH".to_owned(),
        4 => "HS".to_owned(),
        _ => format!("CLASS{code}"),
    }
}
