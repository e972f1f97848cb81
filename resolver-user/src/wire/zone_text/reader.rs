//! Turns the tokens of a record's data into its bytes.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, Ipv6Addr},
    str::FromStr,
};

use base64::{Engine, engine::general_purpose::STANDARD};

use super::{
    Origin, TextError, Token, Tokens, refuse, seconds,
    types::{self, Field, Mnemonics},
};

const TXT: u16 = 16;

pub(super) fn parsed<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Digits only, without the sign that `parse` allows.
pub(super) fn decimal<T: FromStr>(text: &[u8]) -> Option<T> {
    parsed(text).filter(|_| text.iter().all(u8::is_ascii_digit))
}

pub(super) fn hex(text: &[u8]) -> Option<Vec<u8>> {
    let (pairs, []) = text.as_chunks::<2>() else {
        return None;
    };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let byte = |&[high, low]: &[u8; 2]| Some((digit(high)? << 4 | digit(low)?) as u8);
    pairs.iter().map(byte).collect()
}

pub(super) fn base64(text: &[u8]) -> Option<Vec<u8>> {
    STANDARD.decode(text).ok()
}

/// With the "extended hex" alphabet, and without padding (RFC 4648 §7).
fn base32(text: &[u8]) -> Option<Vec<u8>> {
    let (mut bytes, mut held, mut bits) = (Vec::new(), 0, 0);
    for &digit in text {
        (held, bits) = (held << 5 | char::from(digit).to_digit(32)?, bits + 5);
        if bits >= 8 {
            bits -= 8;
            bytes.push((held >> bits) as u8);
            held &= (1 << bits) - 1;
        }
    }
    (bits < 5 && held == 0).then_some(bytes)
}

/// RFC 4034 §3.2. The seconds wrap around.
fn time(text: &[u8]) -> Option<u32> {
    if text.len() != "YYYYMMDDHHmmSS".len() {
        return decimal(text);
    }
    let part = |at: usize, len, range: std::ops::RangeInclusive<u64>| {
        decimal(&text[at..at + len]).filter(|number| range.contains(number))
    };
    let (year, month) = (part(0, 4, 1970..=9999)?, part(4, 2, 1..=12)?);
    let leap_days_before = |year: u64| (year - 1) / 4 - (year - 1) / 100 + (year - 1) / 400;
    let february = 28 + leap_days_before(year + 1) - leap_days_before(year);
    let months = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let (past, coming) = months.split_at(month as usize - 1);
    let days = (year - 1970) * 365 + leap_days_before(year) - leap_days_before(1970)
        + past.iter().sum::<u64>()
        + (part(6, 2, 1..=coming[0])? - 1);
    let minutes = (days * 24 + part(8, 2, 0..=23)?) * 60 + part(10, 2, 0..=59)?;
    Some((minutes * 60 + part(12, 2, 0..=60)?) as u32)
}

fn coded(text: &[u8], mnemonics: Mnemonics) -> Option<u16> {
    let is_named = |(name, _): &&(&str, u16)| text.eq_ignore_ascii_case(name.as_bytes());
    decimal(text).or_else(|| Some(mnemonics.iter().find(is_named)?.1))
}

fn type_code(text: &[u8]) -> Option<u16> {
    let is_quoted = false;
    decimal(text).or_else(|| types::code_of(Token { text, is_quoted }))
}

fn groups(text: &[u8], separator: u8, count: usize) -> Option<Vec<&[u8]>> {
    Some(Vec::from_iter(text.split(|&byte| byte == separator))).filter(|all| all.len() == count)
}

fn eui(text: &[u8], len: usize) -> Option<Vec<u8>> {
    let pairs = groups(text, b'-', len)?;
    hex(&pairs.concat()).filter(|_| pairs.iter().all(|pair| pair.len() == 2))
}

fn locator(text: &[u8]) -> Option<Vec<u8>> {
    groups(text, b':', 4)?;
    Some(parsed::<Ipv6Addr>(&[text, b":0:0:0:0"].concat())?.octets()[..8].into())
}

/// The first bit stands for zero. It ends with the last byte that has a bit set.
fn bitmap(numbers: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for number in numbers.into_iter().map(usize::from) {
        bytes.resize(bytes.len().max(number / 8 + 1), 0);
        bytes[number / 8] |= 0x80 >> (number % 8);
    }
    bytes
}

pub(super) struct DataReader<'a> {
    pub tokens: Tokens<'a>,
    origin: Origin<'a>,
    pub data: Vec<u8>,
}

impl<'a> DataReader<'a> {
    pub fn read(code: u16, tokens: Tokens<'a>, origin: Origin<'a>) -> Result<Vec<u8>, TextError> {
        let mut ahead = tokens.clone();
        let is_generic = ahead.next().is_some_and(|first| first.is(r"\#"))
            // A text may also start with an escaped `#`.
            && (code != TXT || ahead.next().is_some_and(|len| decimal::<u64>(len.text).is_some()));
        let data = Vec::new();
        let mut reader = Self {
            tokens,
            origin,
            data,
        };
        match types::fields_of(code) {
            _ if is_generic => reader.generic()?,
            [] => refuse!("this type is written as \\#, a length and as many bytes in hex"),
            fields => fields.iter().try_for_each(|&field| reader.field(field))?,
        }
        reader.tokens.finish()?;
        Ok(reader.data)
    }

    /// RFC 3597 §5.
    fn generic(&mut self) -> Result<(), TextError> {
        self.tokens.next();
        let len = self.word("a length up to 65535", decimal::<u16>)?;
        if self.has_more() {
            self.field(Field::Hex)?;
        }
        match self.data.len() {
            given if given == usize::from(len) => Ok(()),
            given => refuse!("its length is {given}, and not {len}"),
        }
    }

    pub fn has_more(&self) -> bool {
        self.tokens.peek().is_some()
    }

    fn token(&mut self, what: &str) -> Result<Token<'a>, TextError> {
        let token = self.tokens.next();
        token.map_or_else(|| refuse!("{what} is missing"), Ok)
    }

    /// The next token, which has no quotes, as `parse` reads it. `what` names it in an error.
    pub fn word<T>(
        &mut self,
        what: &str,
        parse: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<T, TextError> {
        let token = self.token(what)?;
        match parse(token.text) {
            Some(_) if token.is_quoted => refuse!("write {token} without quotes"),
            Some(value) => Ok(value),
            None => refuse!("{token} is not {what}"),
        }
    }

    fn words(
        &mut self,
        what: &str,
        parse: impl Fn(&[u8]) -> Option<u16>,
    ) -> Result<BTreeSet<u16>, TextError> {
        let mut all = BTreeSet::new();
        while self.has_more() {
            all.insert(self.word(what, &parse)?);
        }
        Ok(all)
    }

    /// Appends the next word's bytes.
    pub fn put<T: AsRef<[u8]>>(
        &mut self,
        what: &str,
        parse: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<(), TextError> {
        let bytes = self.word(what, parse)?;
        self.data.extend(bytes.as_ref());
        Ok(())
    }

    pub fn byte(&mut self) -> Result<u8, TextError> {
        self.word("a number up to 255", decimal)
    }

    fn put_with_length(&mut self, bytes: &[u8]) -> Result<(), TextError> {
        let Ok(len) = u8::try_from(bytes.len()) else {
            refuse!(
                "a string has {} bytes; split it into strings of up to 255",
                bytes.len()
            );
        };
        self.data.extend([len].iter().chain(bytes));
        Ok(())
    }

    /// Appends what all the remaining words encode together.
    fn put_encoded(
        &mut self,
        what: &str,
        decode: fn(&[u8]) -> Option<Vec<u8>>,
    ) -> Result<(), TextError> {
        let mut text = self.word(what, Some)?.to_vec();
        while self.has_more() {
            text.extend(self.word(what, Some)?);
        }
        let Some(bytes) = decode(&text) else {
            let (text, is_quoted) = (&text[..], false);
            refuse!("{} is not {what}", Token { text, is_quoted });
        };
        self.data.extend(bytes);
        Ok(())
    }

    pub fn field(&mut self, field: Field) -> Result<(), TextError> {
        let (short, long) = (u16::to_be_bytes, u32::to_be_bytes);
        match field {
            Field::U8 => self.byte().map(|byte| self.data.push(byte)),
            Field::U16 => self.put("a number up to 65535", |text| decimal(text).map(short)),
            Field::U32 => self.put("a number up to 4294967295", |text| decimal(text).map(long)),
            Field::Period => self.put("a time such as 3600 or 1h", |text| {
                seconds(text)?.try_into().ok().map(long)
            }),
            Field::Time => self.put("a time as YYYYMMDDHHmmSS", |text| time(text).map(long)),
            Field::Code(mnemonics) => self.put("a number up to 255 or its mnemonic", |text| {
                Some([u8::try_from(coded(text, mnemonics)?).ok()?])
            }),
            Field::CertificateType => self.put("a type of certificate", |text| {
                coded(text, types::CERTIFICATE_TYPES).map(short)
            }),
            Field::KeyFlags => self.put("a key's flags", |text| {
                let mut flags = text.split(|&byte| byte == b'|');
                let all = flags.try_fold(0, |all, flag| Some(all | coded(flag, types::KEY_FLAGS)?));
                all.map(short)
            }),
            Field::Type => self.put("a record type", |text| type_code(text).map(short)),
            Field::Name => {
                let text = self.word("a name", Some)?;
                self.origin.append_name(text, &mut self.data)
            }
            Field::Ipv4 => self.put("an IPv4 address", |text| {
                parsed(text).map(|ip: Ipv4Addr| ip.octets())
            }),
            Field::Ipv6 => self.put("an IPv6 address", |text| {
                parsed(text).map(|ip: Ipv6Addr| ip.octets())
            }),
            Field::Eui(len) => self.put("an address such as 00-00-5e-...", |text| eui(text, len)),
            Field::Locator => self.put("four groups of hex digits", locator),
            Field::Text => {
                let bytes = self.token("a string")?.unescaped()?;
                self.put_with_length(&bytes)
            }
            Field::Tag => {
                let tag = self.word("a tag", Some)?;
                self.put_with_length(tag)
            }
            Field::Salt => {
                let salt = self.word("a salt in hex, or -", |text| match text {
                    b"-" => Some(Vec::new()),
                    _ => hex(text),
                })?;
                self.put_with_length(&salt)
            }
            Field::HashedName => {
                let hash = self.word("a hash in base32", base32)?;
                self.put_with_length(&hash)
            }
            Field::Optional(&field) if self.has_more() => self.field(field),
            Field::Optional(_) => Ok(()),
            Field::Texts => loop {
                self.field(Field::Text)?;
                if !self.has_more() {
                    break Ok(());
                }
            },
            Field::LongText => {
                let bytes = self.token("a string")?.unescaped();
                bytes.map(|bytes| self.data.extend(bytes))
            }
            Field::Hex => self.put_encoded("data in hex", hex),
            Field::Base64OrDash if self.tokens.peek().is_some_and(|token| token.is("-")) => {
                self.word("-", Some).map(drop)
            }
            Field::Base64 | Field::Base64OrDash => self.put_encoded("data in base64", base64),
            Field::Types => {
                let codes = Vec::from_iter(self.words("a record type", type_code)?);
                let mut windows = codes.chunk_by(|one, other| one >> 8 == other >> 8);
                windows.try_for_each(|window| {
                    self.data.push((window[0] >> 8) as u8);
                    self.put_with_length(&bitmap(window.iter().map(|code| code & 0xff)))
                })
            }
            Field::LowTypes => {
                let low = |text: &[u8]| type_code(text).filter(|code| (1..128).contains(code));
                let codes = self.words("a record type below 128", low);
                codes.map(|codes| self.data.extend(bitmap(codes)))
            }
            Field::Ports => {
                let ports = self.words("a port number", |text| coded(text, types::SERVICES));
                ports.map(|ports| self.data.extend(bitmap(ports)))
            }
            Field::ServiceParameters => self.service_parameters(),
            Field::Location => self.location(),
            Field::Prefixes => self.prefixes(),
            Field::IpsecGateway => self.ipsec_gateway(),
            Field::AmtRelay => self.amt_relay(),
            Field::HostIdentity => self.host_identity(),
            Field::Nsap => self.nsap(),
            Field::AtmAddress => self.atm_address(),
            Field::PartialAddress => self.partial_address(),
        }
    }
}
