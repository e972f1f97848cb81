//! Checks that bytes are the data of their type, however they were written. A client such as BIND
//! drops a whole reply for one record that is not.

use super::{
    TextError,
    addresses::gateway_field,
    location, refuse, svcb,
    types::{self, Field},
};
use crate::wire::records::name_end;

pub(super) fn check(code: u16, data: &[u8]) -> Result<(), TextError> {
    let (fields, mut rest) = (types::fields_of(code), data);
    for &field in fields {
        if matches!(field, Field::ServiceParameters) {
            svcb::check(rest)?;
        }
        if skip(field, &mut rest).is_none() {
            refuse!("a field is cut off, or has a value that the type does not allow");
        }
    }
    if !fields.is_empty() && !rest.is_empty() {
        refuse!("it goes on after its last field");
    }
    check_across_fields(code, data)
}

fn check_across_fields(code: u16, data: &[u8]) -> Result<(), TextError> {
    let (digest, expected) = match (code, data) {
        // DS, CDS, TA and DLV
        (43 | 59 | 32768 | 32769, [_, _, _, kind @ (1 | 2 | 4), digest @ ..]) => {
            (digest, [20, 32, 0, 48][usize::from(*kind) - 1])
        }
        // SSHFP
        (44, [_, 1, digest @ ..]) => (digest, 20),
        (44, [_, 2, digest @ ..]) => (digest, 32),
        // ZONEMD
        (63, [_, _, _, _, _, 1, digest @ ..]) => (digest, 48),
        (63, [_, _, _, _, _, 2, digest @ ..]) => (digest, 64),
        (63, [_, _, _, _, _, _, digest @ ..]) => (digest, digest.len().max(12)),
        // X25
        (19, [len, digits @ ..]) if *len < 4 || !digits.iter().all(u8::is_ascii_digit) => {
            refuse!("an address has four digits or more")
        }
        // KEY
        (25, [flags, _, _, _, key @ ..]) if key.is_empty() != (flags & 0xc0 == 0xc0) => {
            refuse!("its flags and its data disagree on whether there is a key")
        }
        // NAPTR
        (35, [_, _, _, _, strings @ ..]) => {
            let mut rest = strings;
            return match [(); 3].map(|()| take_text(&mut rest)) {
                [.., Some(rule)] if is_substitution(rule) => Ok(()),
                _ => refuse!("its rule is not of the form !expression!replacement!"),
            };
        }
        _ => return Ok(()),
    };
    match digest.len() {
        len if len == expected => Ok(()),
        len => refuse!("the digest has {len} bytes, and its type needs {expected}"),
    }
}

/// Whether it is empty, or has three delimiters and then only flags (RFC 3402 §3.2).
fn is_substitution(mut rule: &[u8]) -> bool {
    let Some(&delimiter) = rule.split_off_first() else {
        return true;
    };
    let mut delimiters = 1;
    while delimiters < 3 {
        match rule.split_off_first() {
            Some(b'\\') => drop(rule.split_off_first()),
            Some(&byte) => delimiters += u8::from(byte == delimiter),
            None => return false,
        }
    }
    !matches!(delimiter, b'0'..=b'9' | b'\\' | b'i') && rule.iter().all(|&flag| flag == b'i')
}

fn take_byte(rest: &mut &[u8]) -> Option<u8> {
    rest.split_off_first().copied()
}

fn take_text<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = usize::from(take_byte(rest)?);
    rest.split_off(..len)
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

fn skip_all(field: Field, rest: &mut &[u8]) -> Option<()> {
    while !rest.is_empty() {
        skip(field, rest)?;
    }
    Some(())
}

/// Takes one field off the front of `rest`. `None` if that does not start with one.
fn skip(field: Field, rest: &mut &[u8]) -> Option<()> {
    let len = match field {
        Field::U8 | Field::Code(_) => 1,
        Field::U16 | Field::CertificateType | Field::KeyFlags | Field::Type => 2,
        Field::U32 | Field::Period | Field::Time | Field::Ipv4 => 4,
        Field::Locator => 8,
        Field::Ipv6 => 16,
        Field::Eui(len) => len,
        // A compression pointer means nothing outside its message.
        Field::Name => name_end(rest, 0).filter(|&(_, is_pointer)| !is_pointer)?.0,
        Field::Text | Field::Salt => return take_text(rest).map(drop),
        Field::HashedName => return require(!take_text(rest)?.is_empty()),
        Field::Tag => {
            let tag = take_text(rest)?;
            return require(!tag.is_empty() && tag.iter().all(u8::is_ascii_alphanumeric));
        }
        Field::Optional(_) if rest.is_empty() => 0,
        Field::Optional(&field) => return skip(field, rest),
        Field::Texts => return require(!rest.is_empty()).and(skip_all(Field::Text, rest)),
        Field::Hex | Field::Base64 | Field::Nsap => rest.len().max(1),
        Field::LongText | Field::Base64OrDash | Field::ServiceParameters => rest.len(),
        Field::LowTypes | Field::Ports => require(rest.last() != Some(&0)).map(|()| rest.len())?,
        Field::Location => require(location::is_valid(rest)).map(|()| rest.len())?,
        Field::AtmAddress => match *rest {
            [1, digits @ ..] if !digits.iter().all(u8::is_ascii_digit) => return None,
            _ => rest.len().max(2),
        },
        Field::Types => {
            let mut last = None;
            while last.is_none() || !rest.is_empty() {
                let (window, bits) = (Some(take_byte(rest)?), take_text(rest)?);
                require(window > last && bits.len() <= 32 && *bits.last()? != 0)?;
                last = window;
            }
            0
        }
        Field::Prefixes => {
            while !rest.is_empty() {
                let &[high, low, bits, len] = rest.split_off(..4)?.as_array()?;
                let address = rest.split_off(..usize::from(len & 0x7f))?;
                let most = match [high, low] {
                    [0, 1] => 32,
                    [0, 2] => 128,
                    _ => usize::MAX,
                };
                require(
                    most >= (8 * address.len()).max(bits.into()) && address.last() != Some(&0),
                )?;
            }
            0
        }
        Field::IpsecGateway => {
            let (gateway_type, _algorithm) = (take_byte(rest)?, take_byte(rest)?);
            if gateway_type != 0 {
                skip(gateway_field(gateway_type)?, rest)?;
            }
            rest.len().max(1)
        }
        Field::AmtRelay => match take_byte(rest)? & 0x7f {
            0 => 0,
            relay_type => return skip(gateway_field(relay_type).unwrap_or(Field::LongText), rest),
        },
        Field::HostIdentity => {
            let &[tag_len, _, high, low] = rest.split_off(..4)?.as_array()?;
            for len in [usize::from(tag_len), u16::from_be_bytes([high, low]).into()] {
                rest.split_off(..len.max(1)).filter(|_| len > 0)?;
            }
            return skip_all(Field::Name, rest);
        }
        Field::PartialAddress => {
            let prefix_len = take_byte(rest).filter(|&len| len <= 128)?;
            rest.split_off(..usize::from(16 - prefix_len / 8))?;
            return if prefix_len == 0 {
                Some(())
            } else {
                skip(Field::Name, rest)
            };
        }
    };
    rest.split_off(..len).map(drop)
}
