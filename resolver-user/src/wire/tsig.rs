//! Signs the request for a zone transfer, and checks its responses (RFC 8945).
//!
//! hickory's verifier refuses the unsigned messages that §5.3.1 allows within a transfer.

mod key_file;
mod request;

use hickory_proto::rr::RecordType;
use ring::hmac;

use resolver_common::dns::CLASS_ANY;

pub use self::request::SignatureFault;
pub(super) use self::request::SignedRequest;
use super::{TransferMessage, number, records::name_end, with_length};

/// The difference between the two clocks that is allowed, in seconds (§10).
const FUDGE: u16 = 300;
const MAX_UNSIGNED: usize = 99;

/// The time of signing, in 48 bits, and the fudge.
const TIMERS_LEN: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum TsigError {
    #[error(
        "expected only a key, as `tsig-keygen` writes it, as NSD or Knot has it, or as ALGORITHM:NAME:SECRET"
    )]
    KeySyntax,
    #[error("it has several keys; give the list a file with only its own")]
    SeveralKeys,
    #[error("the key's name is not a domain name")]
    KeyName,
    #[error("the key's secret is not in Base64, or is cut off")]
    Secret,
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

/// `now` is in seconds since 1970.
fn timers(now: u64) -> [u8; TIMERS_LEN] {
    (now << 16 | u64::from(FUDGE)).to_be_bytes()
}

fn is_timely(timers: [u8; TIMERS_LEN], now: u64) -> bool {
    let timers = u64::from_be_bytes(timers);
    now.abs_diff(timers >> 16) <= timers & 0xffff
}

/// `message` is one of ours, which have few additional records.
fn append_record(
    message: &mut Vec<u8>,
    key_name: &[u8],
    algorithm: &[u8],
    signature: &Signature<'_>,
) {
    let data = [
        algorithm,
        &signature.timers,
        &with_length(signature.mac),
        &signature.original_id,
        signature.error_and_other,
    ];
    let fixed = [RecordType::TSIG.into(), CLASS_ANY, 0, 0].map(u16::to_be_bytes);
    message.extend([key_name, fixed.as_flattened(), &with_length(&data.concat())].concat());
    message[11] += 1;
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

    /// `now` is in seconds since 1970.
    pub fn sign(&self, request: &mut Vec<u8>, now: u64) -> TsigVerifier<'_> {
        const NO_ERROR: [u8; 4] = [0; 4];
        let timers = timers(now);
        let mac = hmac::sign(
            &self.secret,
            &[&request[..], &self.variables(&timers, &NO_ERROR)].concat(),
        );
        let signature = Signature {
            timers,
            mac: mac.as_ref(),
            original_id: [request[0], request[1]],
            error_and_other: &NO_ERROR,
        };
        append_record(request, &self.name, &self.algorithm, &signature);
        TsigVerifier {
            key: self,
            covered: with_length(mac.as_ref()),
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

    /// The message as its MAC covers it, from the bytes before its TSIG record (§4.3.2).
    fn as_signed(&self, before: &[u8]) -> Option<Vec<u8>> {
        let additionals = number(before, 10)?.checked_sub(1)?.to_be_bytes();
        Some(
            [
                &self.original_id,
                &before[2..10],
                &additionals,
                &before[12..],
            ]
            .concat(),
        )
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
        let as_signed = signature.as_signed(&bytes[..*start]);
        self.covered.extend(as_signed.ok_or(TsigError::Signature)?);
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
        is_timely(signature.timers, now)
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
