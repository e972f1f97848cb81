//! Checks the signature of a request, and signs the response (RFC 8945 §5.2 and §5.3).

use ring::hmac;

use super::{Signature, TsigKey, append_record, is_timely, timers};
use crate::wire::{UncompressedRecord, records::name_end, with_length};

/// Each is the TSIG error with that code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SignatureFault {
    #[error("it is signed with another secret than that of the list's tsig-key-file (BADSIG)")]
    OtherSecret = 16,
    #[error("it is signed with a key that is not in the list's tsig-key-file (BADKEY)")]
    UnknownKey = 17,
    #[error("the clocks of this host and the primary are too far apart (BADTIME)")]
    Time = 18,
}

pub struct SignedRequest<'a> {
    key_name: &'a [u8],
    algorithm: &'a [u8],
    signature: Signature<'a>,
    as_signed: Vec<u8>,
}

impl<'a> SignedRequest<'a> {
    /// `record` is the TSIG record, which follows `before` in the message.
    pub fn new(before: &[u8], record: &'a UncompressedRecord) -> Option<Self> {
        let signature = Signature::parse(&record.data)?;
        let (end, false) = name_end(&record.data, 0)? else {
            return None;
        };
        Some(Self {
            key_name: &record.owner,
            algorithm: &record.data[..end],
            as_signed: signature.as_signed(before)?,
            signature,
        })
    }

    fn is_by(&self, key: &TsigKey) -> bool {
        self.key_name.eq_ignore_ascii_case(&key.name)
            && self.algorithm.eq_ignore_ascii_case(&key.algorithm)
    }

    /// Adds a TSIG record to the response that `respond` makes of the verdict.
    pub fn respond(
        &self,
        key: Option<&TsigKey>,
        now: u64,
        respond: impl FnOnce(Option<SignatureFault>) -> Vec<u8>,
    ) -> (Vec<u8>, Option<SignatureFault>) {
        let Signature {
            mac,
            error_and_other,
            timers: theirs,
            ..
        } = self.signature;
        let signer = (key
            .filter(|key| self.is_by(key))
            .ok_or(SignatureFault::UnknownKey))
        .and_then(|key| {
            let covered = [
                &self.as_signed[..],
                &key.variables(&theirs, error_and_other),
            ]
            .concat();
            let verified = hmac::verify(&key.secret, &covered, mac);
            verified
                .map(|()| key)
                .map_err(|_| SignatureFault::OtherSecret)
        });
        let fault = (signer.err()).or((!is_timely(theirs, now)).then_some(SignatureFault::Time));
        // BADTIME has the sender's time, so that it can verify it, and ours as other data (§5.2.3).
        let (timers, other) = match fault {
            Some(SignatureFault::Time) => (theirs, &now.to_be_bytes()[2..]),
            _ => (timers(now), &[][..]),
        };
        let error = fault.map_or(0, |fault| fault as u16).to_be_bytes();
        let error_and_other = [&error[..], &with_length(other)].concat();
        let mut response = respond(fault);
        // Only a request whose MAC is right gets a signed response (§5.3.2).
        let our_mac = signer.ok().map(|key| {
            let variables = key.variables(&timers, &error_and_other);
            hmac::sign(
                &key.secret,
                &[&with_length(mac)[..], &response, &variables].concat(),
            )
        });
        let signature = Signature {
            timers,
            mac: our_mac.as_ref().map_or(&[], AsRef::as_ref),
            original_id: [response[0], response[1]],
            error_and_other: &error_and_other,
        };
        append_record(&mut response, self.key_name, self.algorithm, &signature);
        (response, fault)
    }
}
