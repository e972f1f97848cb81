//! The settings of `[local]`.

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::str::FromStr;

use super::error::{InvalidValue, refuse};
use crate::wire::{DomainName, RecordData, RecordLine, without_comment};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalConfig {
    pub records: Vec<LocalRecord>,
    pub hosts_files: Vec<PathBuf>,
    pub private_reverse: PrivateReverse,
    pub identity: Option<Identity>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PrivateReverse {
    #[default]
    Forward,
    NxDomain,
}

/// One line of a zone file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LocalRecord {
    /// Its first label is `*` in a wildcard.
    pub owner: DomainName,
    pub data: RecordData,
    text: String,
}

impl LocalRecord {
    /// For a record without one, for hosts files, and for negative answers. A change then reaches clients
    /// within a minute.
    pub const DEFAULT_TTL: u32 = 60;
}

impl FromStr for LocalRecord {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let line = RecordLine::split(without_comment(text.trim().as_bytes()).0);
        let Some((owner, line)) = line
            .and_then(|line| Some((line.owner?, line)))
            .filter(|_| !text.contains('\n'))
        else {
            refuse!(
                "expected one record of class IN, such as \"nas.lan.example. 300 IN A 192.0.2.10\""
            );
        };
        if owner == b"@" || owner.starts_with(b"$") {
            refuse!("there is no origin; write each name in full");
        }
        let owner = String::from_utf8_lossy(owner).parse();
        Ok(Self {
            owner: owner.map_err(|why| InvalidValue::new(format!("{why}")))?,
            data: line
                .parse_data(Self::DEFAULT_TTL)
                .map_err(InvalidValue::new)?,
            text: text.to_owned(),
        })
    }
}

impl Display for LocalRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// What the server calls itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity(String);

impl Identity {
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl FromStr for Identity {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // So that it fits a reply of 512 bytes beside any question.
        const LONGEST: usize = 128;
        if !(1..=LONGEST).contains(&text.len()) || text.contains(char::is_control) {
            refuse!("expected 1 to {LONGEST} bytes of text, or false");
        }
        Ok(Self(text.to_owned()))
    }
}

impl Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
