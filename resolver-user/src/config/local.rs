//! The settings of `[local]`.

use std::collections::HashSet;
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, anyhow, bail, ensure};
use hickory_proto::rr::RecordType;

use super::error::{InvalidValue, refuse};
use crate::wire::{
    DomainName, EarlierReading, Entries, Name, Origin, RecordData, RecordText, Tokens,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalConfig {
    pub records: Vec<LocalRecord>,
    pub hosts_files: Vec<PathBuf>,
    pub private_reverse: PrivateReverse,
    pub identity: Option<Identity>,
}

impl LocalConfig {
    /// A warning for each record that does not do what its writer meant.
    pub fn record_mistakes(&self) -> Vec<String> {
        let soas = self
            .records
            .iter()
            .filter(|record| record.has_type(RecordType::SOA));
        let apexes: HashSet<_> = soas.map(|record| &record.owner).collect();
        let mut redirected = HashSet::new();
        let mistakes = self.records.iter().filter_map(|record| {
            let is_redirection = record.has_type(RecordType::DNAME);
            let why = match &record.mistake {
                Some(why) => why.clone(),
                _ if record.has_type(RecordType::NS) && !apexes.contains(&record.owner) => {
                    "it delegates nothing, since a forwarder follows no NS records; \
                     send the names to their servers with a [[zone]]"
                        .into()
                }
                _ if is_redirection && record.owner.as_name().is_wildcard() => {
                    "a wildcard's DNAME redirects nothing (RFC 6672 §3.3); leave out the *".into()
                }
                _ if is_redirection && !redirected.insert(&record.owner) => {
                    "a name can have only one DNAME, and the first is followed".into()
                }
                _ => return None,
            };
            Some(format!("{:?} in local.records: {why}", record.text))
        });
        mistakes.collect()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PrivateReverse {
    #[default]
    Forward,
    NxDomain,
}

/// One record of a zone file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LocalRecord {
    /// Its first label is `*` in a wildcard.
    pub owner: DomainName,
    /// An empty NULL record for a mistake whose meaning is not plain, so that the name stays local.
    pub data: RecordData,
    text: String,
    /// What is wrong with a record that only earlier releases took.
    mistake: Option<String>,
}

impl LocalRecord {
    /// For a record without one, for hosts files, and for negative answers. A change then reaches clients
    /// within a minute.
    pub const DEFAULT_TTL: u32 = 60;

    fn has_type(&self, record_type: RecordType) -> bool {
        self.data.record_type == record_type
    }

    fn read(text: &str) -> Result<(DomainName, RecordData)> {
        const EXPECTED: &str =
            "expected one record, such as \"nas.lan.example. 300 IN A 192.0.2.10\"";
        let (mut entries, mut found) = (Entries::default(), Vec::new());
        for line in text.trim().lines() {
            let entry = entries.push(line.as_bytes())?;
            let entry = entry.filter(|entry| Tokens::new(entry).peek().is_some());
            found.extend(entry.map(<[u8]>::to_vec));
        }
        ensure!(!entries.is_within_entry(), "a parenthesis is not closed");
        let [entry] = &found[..] else {
            bail!(EXPECTED);
        };
        let mut tokens = Tokens::new(entry);
        let (Some(owner), Some(_)) = (tokens.next(), tokens.peek()) else {
            bail!(EXPECTED);
        };
        ensure!(
            !owner.text.starts_with(b"$"),
            "directives such as $ORIGIN and $GENERATE have no place here; write each record in full"
        );
        let mut name = Vec::new();
        Origin::None.append_name(owner.text, &mut name)?;
        let record = RecordText::read(tokens).map_err(|why| anyhow!("{why}; {EXPECTED}"))?;
        let data = record.parse_data(Origin::None, Self::DEFAULT_TTL)?;
        Ok((Name(&name).decoded().into(), data))
    }
}

impl FromStr for LocalRecord {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let (owner, data, mistake) = match Self::read(text) {
            Ok((owner, data)) => (owner, data, None),
            Err(why) => match EarlierReading::of(text, Self::DEFAULT_TTL) {
                Some(EarlierReading {
                    owner,
                    data: Some(data),
                }) => (
                    owner,
                    data,
                    Some(format!("{why}; it is served as far as it is understood")),
                ),
                Some(EarlierReading { owner, data: None }) => {
                    let nothing = RecordData {
                        record_type: RecordType::NULL,
                        data: Box::default(),
                        ttl: Self::DEFAULT_TTL,
                    };
                    (owner, nothing, Some(format!("{why}; it is not served")))
                }
                None => refuse!("{why}"),
            },
        };
        Ok(Self {
            owner,
            data,
            text: text.to_owned(),
            mistake,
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

#[cfg(test)]
mod tests {
    use super::*;

    fn record(text: &str) -> LocalRecord {
        text.parse().unwrap()
    }

    fn mistakes(texts: &[&str]) -> Vec<String> {
        let records = texts.iter().copied().map(record).collect();
        LocalConfig {
            records,
            ..LocalConfig::default()
        }
        .record_mistakes()
    }

    #[test]
    fn every_spelling_of_a_record_gives_the_same_one() {
        let plain = record("nas.lan. 3600 IN MX 10 mail.lan.");
        for text in [
            "  nas.lan IN 1h mx 10 mail.lan ; why",
            "\"nas.lan.\" 30m1800S CLASS1 TYPE15 ( 10 m\\097il.lan. )",
            "n\\097s.lan.(3600 MX(10)mail.lan.)",
            "; the mail\r\nnas.lan. 3600 MX ( ; first\r\n 10\r\n\r\nmail.lan. )\r\n",
            r"nas.lan. 3600 MX \# 12 000A 046d61696c 036c616e 00",
        ] {
            let read = record(text);
            assert_eq!(
                (&read.owner, &read.data, read.mistake),
                (&plain.owner, &plain.data, None),
                "{text}"
            );
        }
    }

    #[test]
    fn what_cannot_be_a_record_is_refused_with_the_cause() {
        for (text, cause) in [
            ("", "expected one record"),
            (
                "a.lan A 192.0.2.1\nb.lan A 192.0.2.2",
                "expected one record",
            ),
            ("a.lan 192.0.2.1", "type '192.0.2.1' is unknown"),
            ("a.lan CH TXT x", "only class IN"),
            ("a.lan A ( 192.0.2.1", "parenthesis is not closed"),
            (
                "a.lan A 192.0.2.1 192.0.2.2",
                "'192.0.2.2' is one word too many",
            ),
            ("a.lan A 2001:db8::1", "is not an IPv4 address"),
            ("a.lan TXT \"x", "quote is not closed"),
            (
                &format!("a.lan TXT {}", "x".repeat(256)),
                "split it into strings of up to 255",
            ),
            ("a.lan TYPE65280 00", r"is written as \#"),
            ("a.lan ANY x", "ANY is a type for queries"),
            (r"a.lan OPT \# 0", "OPT is a type for queries"),
            ("@ A 192.0.2.1", "no origin"),
            ("a.lan MX 10 @", "no origin"),
            (
                "$GENERATE 1-9 h$.lan A 192.0.2.$",
                "write each record in full",
            ),
            ("bücher.lan A 192.0.2.1", "xn--"),
        ] {
            let message = text.parse::<LocalRecord>().unwrap_err().to_string();
            assert!(message.contains(cause), "{text}: {message}");
        }
    }

    #[test]
    fn a_mistake_that_earlier_releases_took_is_served_if_its_meaning_is_plain() {
        for (text, meant) in [
            (
                "a.lan MX 10 mail.lan. 20 other.lan.",
                "a.lan MX 10 mail.lan.",
            ),
            ("a.lan MX +10 \"mail.lan.\"", "a.lan MX 10 mail.lan."),
            ("a.lan MX 10 bücher.lan.", "a.lan MX 10 xn--bcher-kva.lan."),
            ("a.lan 5 A \"192.0.2.1\"", "a.lan 5 A 192.0.2.1"),
            (r"a.lan A \#4 c0000201", "a.lan A 192.0.2.1"),
            ("a.lan TXT 19\"", r#"a.lan TXT "19\"""#),
            ("a.lan TXT sad:(", "a.lan TXT \"sad:(\""),
            (
                "a.lan CAA 0 \"issue\" \"ca.example\"",
                "a.lan CAA 0 issue ca.example",
            ),
            ("a.lan HTTPS 1 . \"alpn=h2\"", "a.lan HTTPS 1 . alpn=h2"),
            ("a.lan ANAME b.", r"a.lan TYPE65305 \# 3 016200"),
        ] {
            assert_eq!(record(text).data, record(meant).data, "{text}");
            assert!(mistakes(&[text])[0].contains("it is served"), "{text}");
            assert_eq!(mistakes(&[meant]), [""; 0]);
        }
    }

    #[test]
    fn a_mistake_that_earlier_releases_took_is_not_served_if_its_meaning_is_not_plain() {
        for text in [
            r#"a.lan TXT "\999""#,
            r"a.lan TXT \# 2 0561",
            "a.lan CNAME @",
            "a.lan CNAME \"b.lan.\"",
            "a.lan SSHFP 1 2 abcd",
            "a.lan HTTPS 1 . mandatory=port alpn=h2",
            "a.lan NAPTR 1 1 u sip no-rule .",
        ] {
            assert_eq!(record(text).data.record_type, RecordType::NULL, "{text}");
            assert!(mistakes(&[text])[0].ends_with("it is not served"), "{text}");
        }
    }

    #[test]
    fn a_record_that_cannot_do_its_work_here_is_warned_of() {
        let (ns, soa) = ("a.lan NS ns.lan.", "a.lan SOA ns.lan. me.lan. 1 2 3 4 5");
        assert_eq!(mistakes(&[ns, soa, "a.lan DNAME b.lan."]), [""; 0]);
        for (texts, cause) in [
            (&[ns][..], "with a [[zone]]"),
            (&["*.a.lan DNAME b.lan."], "leave out the *"),
            (
                &["a.lan DNAME b.lan.", "a.lan DNAME c.lan."],
                "only one DNAME",
            ),
        ] {
            let found = mistakes(texts);
            assert!(found.len() == 1 && found[0].contains(cause), "{found:?}");
        }
    }
}
