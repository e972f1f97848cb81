//! Reads what rustls does not tell of a ClientHello (RFC 8446 §4.1.2). Checking it is left to rustls.

use std::{io, iter};

use rustls::NamedGroup;
use tokio::io::{AsyncRead, AsyncReadExt};

/// The type of a record with handshake messages, and so the first byte of a TLS connection.
pub const HANDSHAKE_RECORD: u8 = 0x16;
/// A hello with post-quantum key shares has about 2 KiB. Past this, no more of it is waited for.
const LONGEST: usize = 16 << 10;

const SUPPORTED_GROUPS: u16 = 10;
const ALPN: u16 = 16;
const KEY_SHARE: u16 = 51;

/// The start of a client's handshake messages.
#[derive(Debug, Default)]
pub struct Hello(Vec<u8>);

impl Hello {
    /// Reads records until the hello is whole, or they are not TLS. Also returns every byte that it has read.
    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<(Self, Vec<u8>)> {
        let (mut hello, mut records) = (Self::default(), Vec::new());
        while hello.needs_more() && records.len() < LONGEST {
            let mut header = [0; 5];
            stream.read_exact(&mut header).await?;
            records.extend(header);
            let ([kind, _, _, len @ ..], start) = (header, records.len());
            let len = u16::from_be_bytes(len);
            if kind != HANDSHAKE_RECORD || !(1..=LONGEST).contains(&len.into()) {
                break;
            }
            (&mut *stream)
                .take(len.into())
                .read_to_end(&mut records)
                .await?;
            hello.extend(&records[start..]);
        }
        Ok((hello, records))
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn needs_more(&self) -> bool {
        self.body().is_none() && self.0.len() < LONGEST
    }

    /// The groups for which the client has sent a key share.
    pub fn shared_groups(&self) -> impl Iterator<Item = NamedGroup> {
        tagged_vectors(self.list_in(KEY_SHARE)).map(|(group, _)| group.into())
    }

    /// The groups that the client can use.
    pub fn supported_groups(&self) -> impl Iterator<Item = NamedGroup> {
        let (groups, _) = self.list_in(SUPPORTED_GROUPS).as_chunks();
        groups.iter().map(|&group| u16::from_be_bytes(group).into())
    }

    /// The application protocols that the client offers.
    pub fn protocols(&self) -> impl Iterator<Item = &[u8]> {
        let mut list = self.list_in(ALPN);
        iter::from_fn(move || take_vector::<1>(&mut list))
    }

    fn body(&self) -> Option<&[u8]> {
        take_vector::<3>(&mut self.0.get(1..)?)
    }

    /// The list that an extension holds. Empty if there is no such extension.
    fn list_in(&self, extension: u16) -> &[u8] {
        let find = || {
            // After the version and the random come the session ID, the cipher suites and the compression methods.
            let mut rest = self.body()?.get(2 + 32..)?;
            take_vector::<1>(&mut rest)?;
            take_vector::<2>(&mut rest)?;
            take_vector::<1>(&mut rest)?;
            let mut extensions = tagged_vectors(take_vector::<2>(&mut rest)?);
            let (_, mut data) = extensions.find(|&(tag, _)| tag == extension)?;
            take_vector::<2>(&mut data)
        };
        find().unwrap_or_default()
    }
}

/// Takes a length of `N` bytes off `bytes`, and then as many bytes as it says.
fn take_vector<'a, const N: usize>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = bytes.split_off(..N)?;
    bytes.split_off(
        ..len
            .iter()
            .fold(0, |len, &byte| len << 8 | usize::from(byte)),
    )
}

/// Reads entries that each have a number and a vector, as extensions and key shares do.
fn tagged_vectors(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    iter::from_fn(move || {
        let tag = u16::from_be_bytes(*bytes.split_off(..2)?.first_chunk()?);
        Some((tag, take_vector::<2>(&mut bytes)?))
    })
}

#[cfg(test)]
mod tests {
    use rustls::{ClientConfig, ClientConnection, RootCertStore};

    use super::*;

    /// The one record that a rustls client starts with.
    fn record() -> Vec<u8> {
        let config = ClientConfig::builder_with_provider(crate::tls::provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(RootCertStore::empty())
            .with_no_client_auth();
        let client = ClientConnection::new(config.into(), "dns.test".try_into().unwrap());
        let mut record = Vec::new();
        client.unwrap().write_tls(&mut record).unwrap();
        record
    }

    #[tokio::test]
    async fn a_hello_is_read_from_any_number_of_records_and_no_further() {
        let message = &record()[5..];
        for size in [1, 7, message.len()] {
            let records = Vec::from_iter(message.chunks(size).flat_map(|part| {
                [
                    &[HANDSHAKE_RECORD, 3, 1][..],
                    &(part.len() as u16).to_be_bytes(),
                    part,
                ]
                .concat()
            }));
            let stream = [&records[..], b"more"].concat();
            let (hello, read) = Hello::read(&mut &stream[..]).await.unwrap();
            assert_eq!(read, records);
            assert_eq!(Vec::from_iter(hello.shared_groups()), [NamedGroup::X25519]);
            assert!(
                hello
                    .supported_groups()
                    .any(|group| group == NamedGroup::secp384r1)
            );
        }
    }

    #[test]
    fn a_hello_that_is_cut_off_offers_nothing() {
        let message = &record()[5..];
        for len in 0..message.len() {
            let hello = Hello(message[..len].to_vec());
            assert!(hello.needs_more());
            assert_eq!(
                hello
                    .shared_groups()
                    .chain(hello.supported_groups())
                    .count(),
                0
            );
        }
    }
}
