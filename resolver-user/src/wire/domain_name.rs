//! Domain names as people write them (RFC 1035 section 5.1).
//!
//! hickory's own text form is not used: it reads and writes `\DDD` as octal where the RFC and
//! `dig` use decimal, and it refuses to read many names that can be in the cache.

use std::{
    fmt::{self, Write},
    str::FromStr,
};

use hickory_proto::rr::Name;
use resolver_common::dns::MAX_NAME_LEN;
use serde::{Deserialize, Serialize};

const MAX_LABEL: usize = resolver_common::dns::MAX_LABEL_LEN as usize;

/// A fully qualified name. Letter case is kept, and ignored in comparisons.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct DomainName(Name);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("the name has an empty label (the root is written \".\")")]
    EmptyLabel,
    #[error("the name has a label longer than 63 bytes")]
    LongLabel,
    #[error("the name is longer than 255 bytes")]
    LongName,
    #[error("a backslash in a name takes one character, or three digits from 000 to 255")]
    Escape,
    #[error("write spaces and control characters in a name as \\DDD, such as \\032")]
    Unprintable,
    #[error("write an international name in its xn-- form")]
    NotAscii,
}

impl DomainName {
    pub fn as_name(&self) -> &Name {
        &self.0
    }

    /// In lower case.
    pub fn to_wire(&self) -> Box<[u8]> {
        super::Name::encode(&self.0)
    }
}

impl From<Name> for DomainName {
    fn from(mut name: Name) -> Self {
        name.set_fqdn(true);
        Self(name)
    }
}

impl FromStr for DomainName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if !text.is_ascii() {
            return Err(NameError::NotAscii);
        }
        let mut wire = Vec::new();
        append_labels(text.as_bytes(), &mut wire)?;
        wire.push(0);
        Ok(super::Name(&wire).decoded().into())
    }
}

/// Appends the labels of `text` in wire format, without the root's. Returns whether it has its final dot.
pub fn append_labels(mut text: &[u8], out: &mut Vec<u8>) -> Result<bool, NameError> {
    if text == b"." {
        return Ok(true);
    }
    let name_start = out.len();
    loop {
        let start = out.len();
        out.push(0);
        let has_dot = loop {
            match text.split_off_first() {
                None => break false,
                Some(b'.') => break true,
                Some(b'\\') => out.push(take_escape(&mut text)?),
                Some(&byte @ b'!'..=b'~') => out.push(byte),
                Some(0x80..) => return Err(NameError::NotAscii),
                Some(_) => return Err(NameError::Unprintable),
            }
        };
        out[start] = match out.len() - start - 1 {
            0 => return Err(NameError::EmptyLabel),
            len @ 1..=MAX_LABEL => len as u8,
            _ => return Err(NameError::LongLabel),
        };
        if out.len() - name_start >= MAX_NAME_LEN {
            return Err(NameError::LongName);
        }
        if text.is_empty() {
            return Ok(has_dot);
        }
    }
}

/// Takes what follows a backslash.
pub(super) fn take_escape(rest: &mut &[u8]) -> Result<u8, NameError> {
    let byte = match rest.first() {
        Some(b'0'..=b'9') => rest
            .split_off(..3)
            .and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()),
        _ => rest.split_off_first().copied(),
    };
    byte.ok_or(NameError::Escape)
}

/// Writes `bytes` as printable ASCII, with a backslash before each of `special`.
pub fn write_escaped(out: &mut impl Write, bytes: &[u8], special: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|&byte| match byte {
        _ if special.contains(&byte) => write!(out, "\\{}", char::from(byte)),
        _ if byte.is_ascii_graphic() => out.write_char(byte.into()),
        _ => write!(out, "\\{byte:03}"),
    })
}

impl fmt::Display for DomainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_root() {
            return f.write_char('.');
        }
        self.0.iter().try_for_each(|label| {
            write_escaped(f, label, b".\\\"();@$")?;
            f.write_char('.')
        })
    }
}

impl TryFrom<String> for DomainName {
    type Error = NameError;

    fn try_from(text: String) -> Result<Self, NameError> {
        text.parse()
    }
}

impl From<DomainName> for String {
    fn from(name: DomainName) -> Self {
        name.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<DomainName, NameError> {
        text.parse()
    }

    #[test]
    fn case_and_the_final_dot_make_no_difference() {
        assert_eq!(
            parse("WWW.Example").unwrap(),
            parse("www.example.").unwrap()
        );
        assert_eq!(parse("www.example").unwrap().to_string(), "www.example.");
        assert_eq!(parse(".").unwrap().to_string(), ".");
    }

    #[test]
    fn escapes_are_decimal() {
        let name = parse(r"a\032b\.c\255.x\.").unwrap();
        assert_eq!(
            name.as_name().iter().collect::<Vec<_>>(),
            [&b"a b.c\xff"[..], b"x."]
        );
    }

    #[test]
    fn every_byte_is_shown_as_printable_text_that_reads_back() {
        for byte in 0..=u8::MAX {
            let name = DomainName::from(Name::from_labels([&[byte, b'1'][..]]).unwrap());
            let text = name.to_string();
            assert!(text.bytes().all(|byte| byte.is_ascii_graphic()), "{text:?}");
            assert_eq!(parse(&text), Ok(name));
        }
    }

    #[test]
    fn a_bad_name_says_what_is_wrong() {
        let long = |last| format!("{0}.{0}.{0}.{1}", "a".repeat(63), "b".repeat(last));
        assert!(parse(&long(61)).is_ok());
        for (text, error) in [
            ("", NameError::EmptyLabel),
            (".a", NameError::EmptyLabel),
            ("a..", NameError::EmptyLabel),
            (&"a".repeat(64), NameError::LongLabel),
            (&long(62), NameError::LongName),
            (r"a\", NameError::Escape),
            (r"a\25", NameError::Escape),
            (r"a\256", NameError::Escape),
            ("a b", NameError::Unprintable),
            ("bücher.example", NameError::NotAscii),
        ] {
            assert_eq!(parse(text), Err(error), "{text:?}");
        }
    }
}
