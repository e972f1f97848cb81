//! A key, for people and scripts.

use hickory_proto::rr::RecordType;
use resolver_common::key::Kind;
use serde::{Deserialize, Serialize};

use super::DomainName;
use crate::wire::Name;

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
    pub fn of(name: Name<'_>, kind: Kind) -> Self {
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

/// The mnemonic of a type, or its generic form (RFC 3597 §5).
pub fn type_label(code: u16) -> String {
    match RecordType::from(code) {
        RecordType::Unknown(_) | RecordType::ZERO => format!("TYPE{code}"),
        known => known.to_string(),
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
