//! DNS messages: reading queries and upstream replies, and writing replies.
//!
//! Records stay in the upstream's bytes. Every reply has the same question as the upstream's, at
//! the same offset and of the same length, so their compression pointers stay valid. Only `rewrite`
//! writes names anew.

mod answer;
mod domain_name;
mod key;
mod notify;
mod query;
mod records;
mod refusal;
mod reply;
mod rewrite;
mod rotation;
#[cfg(test)]
pub(crate) mod samples;
#[cfg(test)]
mod tests;
mod transfer;
mod tsig;
mod upstream;
mod zone_text;

pub use answer::{Answer, Summary, TtlCaps, ip_address};
pub use domain_name::{DomainName, NameError, append_labels, write_escaped};
pub use key::{Key, Name, type_from_label, type_label};
pub use notify::{Notify, NotifyReply};
pub use query::{Edns, MAX_QUESTION_END, Query, describe_question};
pub use refusal::{Fault, Rejection};
pub use reply::{Transport, Ttls, smallest_ttl};
pub use rewrite::{UncompressedRecord, UncompressedSections};
pub use transfer::{TransferMessage, transfer_request};
pub use tsig::{SignatureFault, TsigError, TsigKey, TsigVerifier};
pub use upstream::{Malformed, Request, Response, has_question};
pub use zone_text::{
    EarlierReading, Entries, Generator, Origin, RecordData, RecordText, TextError, Token, Tokens,
    parse_ttl,
};

/// The big-endian number at `offset`.
fn number(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// `bytes` behind their length in two bytes, as a message is sent over a stream (RFC 1035 §4.2.2).
pub fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}
