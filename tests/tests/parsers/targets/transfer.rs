//! A message of a zone transfer or a NOTIFY, and its TSIG record.

use xdpdns::wire::{Name, Notify, Query, TransferMessage, TsigKey, transfer_request};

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

fn check_notify(bytes: &[u8]) -> Option<()> {
    let notify = Notify::of(&Query::parse(bytes).err()??)?;
    let reply = notify.reply(Some(&key()), NOW)?.message;
    assert_eq!(reply[..2], bytes[..2]);
    assert_eq!(Query::parse(&reply), Err(None), "a reply is answered");
    TransferMessage::parse(&reply).expect("a reply parses");
    Some(())
}

fn check(bytes: &[u8]) -> bool {
    let Some(message) = TransferMessage::parse(bytes) else {
        return check_notify(bytes).is_some();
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

/// A signed request, as a response that has its SOA for an answer, and a signed NOTIFY.
fn seeds() -> Vec<Vec<u8>> {
    let mut message = request();
    key().sign(&mut message, NOW);
    (message[2], message[7], message[9]) = (0x80, 1, 0);
    let mut notify = b"\0\x35\x24\0\0\x01\0\0\0\0\0\0\x03rpz\0\0\x06\0\x01".to_vec();
    key().sign(&mut notify, NOW);
    vec![message, notify]
}
