//! The data of the rarer address records, in which one field decides the form of another.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{
    TextError,
    reader::{DataReader, base64, decimal, hex, parsed},
    types::Field,
};

/// `[!]FAMILY:ADDRESS/LENGTH`. The address is sent without its trailing zeroes.
fn prefix(text: &[u8]) -> Option<Vec<u8>> {
    let (negation, text) = text
        .strip_prefix(b"!")
        .map_or((0, text), |rest| (0x80, rest));
    let (family, rest) = str::from_utf8(text).ok()?.split_once(':')?;
    let (address, len) = rest.split_once('/')?;
    let (family, mut bytes) = match family {
        "1" => (1, address.parse::<Ipv4Addr>().ok()?.octets().to_vec()),
        "2" => (2, address.parse::<Ipv6Addr>().ok()?.octets().to_vec()),
        _ => return None,
    };
    while bytes.pop_if(|byte| *byte == 0).is_some() {}
    let head = [
        0,
        family,
        decimal(len.as_bytes())?,
        negation | bytes.len() as u8,
    ];
    Some([&head[..], &bytes].concat())
}

fn without_dots(text: &[u8]) -> Vec<u8> {
    text.iter().copied().filter(|&byte| byte != b'.').collect()
}

/// What follows a gateway's type, where that is not 0 for none.
pub(super) fn gateway_field(gateway_type: u8) -> Option<Field> {
    match gateway_type {
        1 => Some(Field::Ipv4),
        2 => Some(Field::Ipv6),
        3 => Some(Field::Name),
        _ => None,
    }
}

impl DataReader<'_> {
    /// APL (RFC 3123).
    pub(super) fn prefixes(&mut self) -> Result<(), TextError> {
        while self.has_more() {
            self.put("a prefix such as 1:192.0.2.0/24", prefix)?;
        }
        Ok(())
    }

    fn number_up_to(&mut self, most: u8) -> Result<u8, TextError> {
        self.word(&format!("a number up to {most}"), |text| {
            decimal(text).filter(|&number| number <= most)
        })
    }

    fn gateway(&mut self, gateway_type: u8) -> Result<(), TextError> {
        match gateway_field(gateway_type) {
            Some(field) => self.field(field),
            None => self.word("a dot for no gateway", |text| (text == b".").then_some(())),
        }
    }

    /// IPSECKEY after its precedence (RFC 4025).
    pub(super) fn ipsec_gateway(&mut self) -> Result<(), TextError> {
        let gateway_type = self.number_up_to(3)?;
        self.data.push(gateway_type);
        self.field(Field::U8)?;
        self.gateway(gateway_type)?;
        self.field(Field::Base64)
    }

    /// AMTRELAY after its precedence (RFC 8777).
    pub(super) fn amt_relay(&mut self) -> Result<(), TextError> {
        let (discovery, relay_type) = (self.number_up_to(1)?, self.number_up_to(3)?);
        self.data.push(discovery << 7 | relay_type);
        self.gateway(relay_type)
    }

    /// HIP (RFC 8005).
    pub(super) fn host_identity(&mut self) -> Result<(), TextError> {
        let algorithm = self.byte()?;
        let tag = self.word("a tag in hex", |text| {
            hex(text).filter(|tag| tag.len() <= 255)
        })?;
        let key = self.word("a key in base64", base64)?;
        self.data.extend([tag.len() as u8, algorithm]);
        self.data.extend((key.len() as u16).to_be_bytes());
        self.data.extend([tag, key].concat());
        while self.has_more() {
            self.field(Field::Name)?;
        }
        Ok(())
    }

    /// NSAP (RFC 1706).
    pub(super) fn nsap(&mut self) -> Result<(), TextError> {
        self.put("0x and an address in hex", |text| match text {
            [b'0', b'x' | b'X', digits @ ..] => hex(&without_dots(digits)),
            _ => None,
        })
    }

    /// ATMA: an address in hex, or `+` and a telephone number.
    pub(super) fn atm_address(&mut self) -> Result<(), TextError> {
        self.put("an ATM address", |text| match text.strip_prefix(b"+") {
            Some(digits) => Some([vec![1], without_dots(digits)].concat()),
            None => Some([vec![0], hex(&without_dots(text))?].concat()),
        })
    }

    /// A6 (RFC 2874): the low bits of an address, and the name that has the others.
    pub(super) fn partial_address(&mut self) -> Result<(), TextError> {
        let prefix_len = self.number_up_to(128)?;
        self.data.push(prefix_len);
        if prefix_len < 128 {
            self.put("an IPv6 address", |text| {
                let low = parsed::<Ipv6Addr>(text)?.to_bits() & u128::MAX >> prefix_len;
                Some(low.to_be_bytes()[usize::from(prefix_len / 8)..].to_vec())
            })?;
        }
        match prefix_len {
            0 => Ok(()),
            _ => self.field(Field::Name),
        }
    }
}
