//! The parameters of SVCB and HTTPS records (RFC 9460).

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
};

use super::{
    TextError, Token,
    reader::{DataReader, base64, decimal, parsed},
    refuse,
};
use crate::wire::{records::options, with_length};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key(u16);

/// By key.
const NAMES: [&str; 9] = [
    "mandatory",
    "alpn",
    "no-default-alpn",
    "port",
    "ipv4hint",
    "ech",
    "ipv6hint",
    "dohpath",
    "ohttp",
];
const MANDATORY: Key = Key(0);
const ALPN: Key = Key(1);
const NO_DEFAULT_ALPN: Key = Key(2);
const PORT: Key = Key(3);
const IPV4_HINT: Key = Key(4);
const ECH: Key = Key(5);
const IPV6_HINT: Key = Key(6);
const DOH_PATH: Key = Key(7);
const OHTTP: Key = Key(8);

impl Key {
    fn named(text: &[u8]) -> Option<Self> {
        let place = NAMES.iter().position(|name| name.as_bytes() == text)?;
        Some(Self(place as u16))
    }

    /// `key` and a number without leading zeroes.
    fn numbered(text: &[u8]) -> Option<Self> {
        let digits = text.strip_prefix(b"key")?;
        decimal(digits)
            .filter(|_| !matches!(digits, [b'0', _, ..]))
            .map(Self)
    }

    /// The wire form of a value that is written after this key's name.
    fn encode(self, value: &[u8]) -> Option<Vec<u8>> {
        let each = |encode: fn(&[u8]) -> Option<Vec<u8>>| -> Option<Vec<_>> {
            items(value)?.iter().map(|item| encode(item)).collect()
        };
        Some(match self {
            MANDATORY => {
                let mut keys = each(|item| {
                    let key = Self::named(item).or(Self::numbered(item))?;
                    Some(key.0.to_be_bytes().into())
                })?;
                keys.sort();
                keys.concat()
            }
            ALPN => each(|id| Some([&[u8::try_from(id.len()).ok()?], id].concat()))?.concat(),
            PORT => decimal::<u16>(value)?.to_be_bytes().into(),
            IPV4_HINT => each(|ip| Some(parsed::<Ipv4Addr>(ip)?.octets().into()))?.concat(),
            IPV6_HINT => each(|ip| Some(parsed::<Ipv6Addr>(ip)?.octets().into()))?.concat(),
            ECH => base64(value)?,
            _ => value.into(),
        })
    }

    fn allows(self, value: &[u8]) -> bool {
        let is_list_of = |len| !value.is_empty() && value.len().is_multiple_of(len);
        match self {
            MANDATORY => {
                let keys = value.as_chunks::<2>().0;
                is_list_of(2) && keys[0] != [0, 0] && keys.is_sorted_by(|one, next| one < next)
            }
            ALPN => {
                let mut rest = value;
                while let [len @ 1..=u8::MAX, after @ ..] = rest
                    && let Some(next) = after.get(usize::from(*len)..)
                {
                    rest = next;
                }
                rest.is_empty() && !value.is_empty()
            }
            NO_DEFAULT_ALPN | OHTTP => value.is_empty(),
            PORT => value.len() == 2,
            IPV4_HINT => is_list_of(4),
            IPV6_HINT => is_list_of(16),
            DOH_PATH => str::from_utf8(value).is_ok_and(is_doh_template),
            _ => true,
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMES.get(usize::from(self.0)) {
            Some(name) => f.write_str(name),
            None => write!(f, "key{}", self.0),
        }
    }
}

/// A path with the variable `dns` (RFC 9461 §5).
fn is_doh_template(path: &str) -> bool {
    let expressions = path
        .split('{')
        .skip(1)
        .filter_map(|rest| rest.split_once('}'));
    let mut variables = expressions.flat_map(|(list, _)| {
        (list.trim_start_matches(['+', '#', '.', '/', ';', '?', '&'])).split(',')
    });
    path.starts_with('/') && variables.any(|name| name.split([':', '*']).next() == Some("dns"))
}

/// Splits at commas. A list has escapes of its own, within those of its string (RFC 9460 appendix A.1).
fn items(mut list: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut items = vec![Vec::new()];
    while let Some(&byte) = list.split_off_first() {
        match byte {
            b',' => items.push(Vec::new()),
            b'\\' => items.last_mut()?.push(*list.split_off_first()?),
            _ => items.last_mut()?.push(byte),
        }
    }
    Some(items)
}

impl DataReader<'_> {
    pub(super) fn service_parameters(&mut self) -> Result<(), TextError> {
        let mut parameters = Vec::new();
        while self.has_more() {
            let word = self.word("a parameter", Some)?;
            let mut parts = word.splitn(2, |&byte| byte == b'=');
            let unquoted = |text| Token {
                text,
                is_quoted: false,
            };
            let name = parts.next().unwrap_or_default();
            let value = match parts.next() {
                Some([]) => self.tokens.attached_string(),
                text => text.map(unquoted),
            };
            let value = value.unwrap_or(unquoted(b""));
            let bytes = value.unescaped()?;
            parameters.push(match (Key::named(name), Key::numbered(name)) {
                (Some(key), _) => match key.encode(&bytes) {
                    Some(encoded) => (key, encoded),
                    None => refuse!("{value} is not a value for {key}"),
                },
                (_, Some(key)) => (key, bytes),
                _ => refuse!("the key {} is unknown", unquoted(name)),
            });
        }
        parameters.sort();
        for (key, value) in parameters {
            self.data.extend(key.0.to_be_bytes());
            self.data.extend(with_length(&value));
        }
        Ok(())
    }
}

/// A client must ignore a record that breaks one of these rules (RFC 9460 §2.2, §7.1.1 and §8).
pub(super) fn check(data: &[u8]) -> Result<(), TextError> {
    let (mut keys, mut needed) = (Vec::new(), Vec::new());
    for parameter in options(data) {
        let Some((key, value)) = parameter.map(|(key, value)| (Key(key), value)) else {
            refuse!("a parameter is cut off");
        };
        match keys.last() {
            Some(&last) if last == key => refuse!("{key} is given twice"),
            Some(&last) if last > key => refuse!("{key} must come before {last}"),
            _ if !key.allows(value) => refuse!("{key} cannot have this value"),
            _ => keys.push(key),
        }
        if key == MANDATORY {
            let listed = value.as_chunks().0.iter();
            needed.extend(listed.map(|&other| (key, Key(u16::from_be_bytes(other)))));
        } else if key == NO_DEFAULT_ALPN {
            needed.push((key, ALPN));
        }
    }
    match needed
        .iter()
        .find(|(_, other)| keys.binary_search(other).is_err())
    {
        Some((key, other)) => refuse!("{key} needs {other}, which is missing"),
        None => Ok(()),
    }
}
