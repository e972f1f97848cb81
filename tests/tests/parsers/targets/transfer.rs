//! A message of a zone transfer, and its TSIG record.

use xdpdns::wire::{Name, TransferMessage, TsigKey, transfer_request};

use super::Target;

pub const TARGET: Target = Target {
    name: "transfer",
    check,
    seeds,
};

const NOW: u64 = 1_800_000_000;

fn key() -> TsigKey {
    "hmac-sha256:key:c2VjcmV0".parse().unwrap()
}

fn request() -> Vec<u8> {
    transfer_request(53, Name(b"\x03rpz\0"), Some(7))
}

fn check(bytes: &[u8]) -> bool {
    let Some(message) = TransferMessage::parse(bytes) else {
        return false;
    };
    // No input is signed as a response to this request.
    assert!(
        key()
            .sign(&mut request(), NOW)
            .check(bytes, &message, NOW)
            .is_err()
    );
    true
}

/// A signed request, as a response that has its SOA for an answer.
fn seeds() -> Vec<Vec<u8>> {
    let mut message = request();
    key().sign(&mut message, NOW);
    (message[2], message[7], message[9]) = (0x80, 1, 0);
    vec![message]
}
