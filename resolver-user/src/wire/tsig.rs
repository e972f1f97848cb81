//! Signs the request for a zone transfer, and checks its responses (RFC 8945).
//!
//! hickory's verifier refuses the unsigned messages that §5.3.1 allows within a transfer.

use std::str::FromStr;

use base64::{Engine as _, prelude::BASE64_STANDARD};
use hickory_proto::rr::RecordType;
use ring::hmac;

use resolver_common::dns::CLASS_ANY;

use super::{DomainName, TransferMessage, number, records::name_end, with_length};

/// The difference between the two clocks that is allowed, in seconds (§10).
const FUDGE: u16 = 300;
const MAX_UNSIGNED: usize = 99;

/// The time of signing, in 48 bits, and the fudge.
const TIMERS_LEN: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum TsigError {
    #[error("expected a key as `tsig-keygen` writes it, or ALGORITHM:NAME:SECRET")]
    KeySyntax,
    #[error("the key's algorithm must be hmac-sha1, hmac-sha256, hmac-sha384 or hmac-sha512")]
    Algorithm,
    #[error("the primary did not sign its response")]
    Unsigned,
    #[error("the primary does not know the TSIG key (BADKEY)")]
    UnknownKey,
    #[error("the primary has another secret for the TSIG key (BADSIG)")]
    OtherSecret,
    #[error("the clocks of this host and the primary are too far apart (BADTIME)")]
    Time,
    #[error("the TSIG signature of the primary's response is wrong")]
    Signature,
}

pub struct TsigKey {
    name: Box<[u8]>,
    algorithm: Box<[u8]>,
    secret: hmac::Key,
}

impl FromStr for TsigKey {
    type Err = TsigError;

    fn from_str(text: &str) -> Result<Self, TsigError> {
        let lines = text.lines().filter(|line| {
            !line.trim_start().starts_with('#') && !line.trim_start().starts_with("//")
        });
        let words =
            lines.flat_map(|line| line.split(|c: char| c.is_whitespace() || "\"{};:".contains(c)));
        let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
        let (algorithm, name, secret) = match words[..] {
            ["key", name, "algorithm", algorithm, "secret", secret]
            | ["key", name, "secret", secret, "algorithm", algorithm]
            | [algorithm, name, secret] => (algorithm.to_ascii_lowercase(), name, secret),
            _ => return Err(TsigError::KeySyntax),
        };
        let digest = match algorithm.as_str() {
            "hmac-sha1" => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            "hmac-sha256" => hmac::HMAC_SHA256,
            "hmac-sha384" => hmac::HMAC_SHA384,
            "hmac-sha512" => hmac::HMAC_SHA512,
            _ => return Err(TsigError::Algorithm),
        };
        let encode = |text: &str| text.parse::<DomainName>().map(|name| name.to_wire());
        match (
            encode(name),
            encode(&algorithm),
            BASE64_STANDARD.decode(secret),
        ) {
            (Ok(name), Ok(algorithm), Ok(secret)) => Ok(Self {
                name,
                algorithm,
                secret: hmac::Key::new(digest, &secret),
            }),
            _ => Err(TsigError::KeySyntax),
        }
    }
}

impl TsigKey {
    /// What the first MAC of each direction covers after the message (§4.3.3).
    fn variables(&self, timers: &[u8], error_and_other: &[u8]) -> Vec<u8> {
        [
            &self.name[..],
            &CLASS_ANY.to_be_bytes(),
            &[0; 4],
            &self.algorithm,
            timers,
            error_and_other,
        ]
        .concat()
    }

    /// `request` has no additional record yet. `now` is in seconds since 1970.
    pub fn sign(&self, request: &mut Vec<u8>, now: u64) -> TsigVerifier<'_> {
        const NO_ERROR: [u8; 4] = [0; 4];
        let timers = (now << 16 | u64::from(FUDGE)).to_be_bytes();
        let mac = hmac::sign(
            &self.secret,
            &[&request[..], &self.variables(&timers, &NO_ERROR)].concat(),
        );
        let mac = with_length(mac.as_ref());
        let data = [&self.algorithm[..], &timers, &mac, &request[..2], &NO_ERROR].concat();
        let fixed = [RecordType::TSIG.into(), CLASS_ANY, 0, 0].map(u16::to_be_bytes);
        request.extend([&self.name[..], fixed.as_flattened(), &with_length(&data)].concat());
        request[11] = 1;
        TsigVerifier {
            key: self,
            covered: mac,
            unsigned: 0,
            is_first: true,
        }
    }
}

pub struct TsigVerifier<'a> {
    key: &'a TsigKey,
    /// What the next MAC covers so far: the one before it, and the unsigned messages since.
    covered: Vec<u8>,
    unsigned: usize,
    is_first: bool,
}

/// The fields of a TSIG record's data.
struct Signature<'a> {
    timers: [u8; TIMERS_LEN],
    mac: &'a [u8],
    original_id: [u8; 2],
    error_and_other: &'a [u8],
}

impl<'a> Signature<'a> {
    fn parse(data: &'a [u8]) -> Option<Self> {
        let (&timers, rest) = data.get(name_end(data, 0)?.0..)?.split_first_chunk()?;
        let (mac, rest) = rest.get(2..)?.split_at_checked(number(rest, 0)?.into())?;
        let (&original_id, error_and_other) = rest.split_first_chunk()?;
        Some(Self {
            timers,
            mac,
            original_id,
            error_and_other,
        })
    }
}

impl TsigVerifier<'_> {
    /// Takes each message of the response in turn, with what it was parsed into.
    pub fn check(
        &mut self,
        bytes: &[u8],
        message: &TransferMessage,
        now: u64,
    ) -> Result<(), TsigError> {
        let Some((start, record)) = &message.signature else {
            self.unsigned += 1;
            self.covered.extend(bytes);
            return (!self.is_first && self.unsigned <= MAX_UNSIGNED)
                .then_some(())
                .ok_or(TsigError::Unsigned);
        };
        let signature = Signature::parse(&record.data).ok_or(TsigError::Signature)?;
        match number(signature.error_and_other, 0) {
            Some(0) => {}
            Some(16) => return Err(TsigError::OtherSecret),
            Some(17) => return Err(TsigError::UnknownKey),
            Some(18) => return Err(TsigError::Time),
            _ => return Err(TsigError::Signature),
        }
        let additionals = number(bytes, 10).ok_or(TsigError::Signature)? - 1;
        let as_signed = [
            &signature.original_id,
            &bytes[2..10],
            &additionals.to_be_bytes(),
            &bytes[12..*start],
        ];
        self.covered.extend(as_signed.concat());
        self.covered
            .extend(match std::mem::take(&mut self.is_first) {
                true => self
                    .key
                    .variables(&signature.timers, signature.error_and_other),
                false => signature.timers.into(),
            });
        hmac::verify(&self.key.secret, &self.covered, signature.mac)
            .map_err(|_| TsigError::Signature)?;
        (self.covered, self.unsigned) = (with_length(signature.mac), 0);
        let timers = u64::from_be_bytes(signature.timers);
        (now.abs_diff(timers >> 16) <= timers & 0xffff)
            .then_some(())
            .ok_or(TsigError::Time)
    }

    /// Call it after the last message, which must have been signed.
    pub fn finish(&self) -> Result<(), TsigError> {
        (self.unsigned == 0)
            .then_some(())
            .ok_or(TsigError::Unsigned)
    }
}
