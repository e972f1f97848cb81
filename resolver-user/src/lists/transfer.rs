//! Fetches an RPZ zone from its primary, by AXFR or IXFR. The copy is a zone file with one record a line.

use std::{
    collections::{HashMap, VecDeque},
    io::{BufRead, BufReader},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use hickory_proto::rr::RecordType;
use resolver_common::dns::Rcode;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::yield_now,
};

use super::{
    Draft, ListCopy, LookUp, Store, Validators,
    copy::Soa,
    disk,
    https::{connect, unless_silent},
    too_large,
};
use crate::{
    clock,
    config::{Host, ListConfig, read_text},
    report::rcode_label,
    wire::{
        DomainName, Name, TransferMessage, TsigKey, TsigVerifier, UncompressedRecord,
        transfer_request, type_label,
    },
};

#[derive(Debug, thiserror::Error)]
#[error("the primary answers {}", rcode_label(.0.0.into()))]
struct Declined(Rcode);

/// The records of one response, whose messages are checked as they come.
struct Records<'a> {
    stream: TcpStream,
    id: u16,
    verifier: Option<TsigVerifier<'a>>,
    unread: VecDeque<UncompressedRecord>,
}

impl<'a> Records<'a> {
    async fn ask(
        mut stream: TcpStream,
        zone: Name<'_>,
        serial: Option<u32>,
        key: Option<&'a TsigKey>,
    ) -> Result<Self> {
        let id = rand::random();
        let mut request = transfer_request(id, zone, serial);
        let verifier = key.map(|key| key.sign(&mut request, clock::utc().as_secs()));
        stream
            .write_all(&crate::wire::with_length(&request))
            .await?;
        Ok(Self {
            stream,
            id,
            verifier,
            unread: VecDeque::new(),
        })
    }

    async fn next(&mut self) -> Result<UncompressedRecord> {
        const CUT: &str = "the transfer was cut off";
        loop {
            if let Some(record) = self.unread.pop_front() {
                return Ok(record);
            }
            yield_now().await;
            let mut bytes = vec![
                0;
                unless_silent(self.stream.read_u16())
                    .await?
                    .context(CUT)?
                    .into()
            ];
            unless_silent(self.stream.read_exact(&mut bytes))
                .await?
                .context(CUT)?;
            let message = TransferMessage::parse(&bytes).filter(|message| message.id == self.id);
            let message = message.context("the primary's response is malformed")?;
            let checked = self
                .verifier
                .as_mut()
                .map(|verifier| verifier.check(&bytes, &message, clock::utc().as_secs()));
            match checked {
                // A refusal need not be signed, and its code says more than the missing signature does.
                None | Some(Ok(()) | Err(crate::wire::TsigError::Unsigned))
                    if message.rcode != Rcode::NO_ERROR =>
                {
                    bail!(Declined(message.rcode))
                }
                _ => checked.transpose()?,
            };
            self.unread = message.answers.into();
        }
    }

    fn finish(&self) -> Result<()> {
        Ok(self
            .verifier
            .as_ref()
            .map_or(Ok(()), TsigVerifier::finish)?)
    }
}

fn soa_of(record: &UncompressedRecord) -> Option<Soa> {
    let numbers = record
        .data
        .last_chunk::<20>()
        .filter(|_| record.record_type == RecordType::SOA)?;
    let [serial, refresh, retry, ..] = bytemuck::cast::<_, [u32; 5]>(*numbers).map(u32::from_be);
    Some(Soa {
        serial,
        refresh,
        retry,
    })
}

/// `OWNER TTL TYPE DATA` and a line end. Only an alias's data is needed as text.
fn line_of(record: &UncompressedRecord) -> String {
    let name = |bytes: &[u8]| Name(&bytes.to_ascii_lowercase()).to_string();
    let mut line = format!(
        "{} {} {} ",
        name(&record.owner),
        record.ttl,
        type_label(record.record_type.into())
    );
    if record.record_type == RecordType::CNAME {
        return line + &name(&record.data) + "\n";
    }
    line += &format!("\\# {} ", record.data.len());
    line.extend(record.data.iter().map(|byte| format!("{byte:02x}")));
    line + "\n"
}

/// What identifies a line's record: all but its TTL.
fn identity(line: &str) -> Option<(String, String)> {
    let (owner, rest) = line.trim_end().split_once(' ')?;
    Some((owner.to_owned(), rest.split_once(' ')?.1.to_owned()))
}

/// `None` if `old` is current.
pub async fn transfer(
    (primary, zone): (&Host, &DomainName),
    list: &ListConfig,
    old: Option<&ListCopy>,
    store: &Store,
    look_up: LookUp<'_>,
) -> Result<Option<Draft>> {
    let key = tsig_key_of(list).await?;
    let zone = zone.to_wire();
    let mut old = old.and_then(|old| Some((old, old.validators.soa?.serial)));
    loop {
        let stream = connect(primary, look_up).await?;
        let mut records = Records::ask(
            stream,
            Name(&zone),
            old.map(|(_, serial)| serial),
            key.as_ref(),
        )
        .await?;
        let first = match records.next().await {
            // The primary may not know IXFR.
            Err(error) if error.is::<Declined>() && old.take().is_some() => continue,
            first => first?,
        };
        let soa = soa_of(&first)
            .filter(|_| first.is_owned_by(Name(&zone)))
            .context("the response does not start with the zone's SOA")?;
        match old.map(|(_, serial)| soa.serial.wrapping_sub(serial).cast_signed()) {
            Some(0) => return records.finish().map(|()| None),
            // The serial has gone back (RFC 1982), so the primary takes us for up to date.
            Some(..0) => old = None,
            _ => {
                let mut draft = store
                    .draft(
                        list,
                        Validators {
                            soa: Some(soa),
                            ..Validators::default()
                        },
                    )
                    .await?;
                draft.write(line_of(&first).as_bytes()).await?;
                receive(&mut records, soa, old, &mut draft, store).await?;
                return records.finish().map(|()| Some(draft));
            }
        }
    }
}

/// Takes the rest of a response, after its first SOA.
async fn receive(
    records: &mut Records<'_>,
    new: Soa,
    old: Option<(&ListCopy, u32)>,
    draft: &mut Draft,
    store: &Store,
) -> Result<()> {
    let mut record = records.next().await?;
    let Some((old, _)) =
        old.filter(|&(_, serial)| soa_of(&record).is_some_and(|soa| soa.serial == serial))
    else {
        while soa_of(&record).is_none() {
            draft.write(line_of(&record).as_bytes()).await?;
            record = records.next().await?;
        }
        ensure!(
            soa_of(&record) == Some(new),
            "the transfer does not end with the zone's SOA"
        );
        return Ok(());
    };
    // Each step is the old SOA, what is removed, the new SOA, and what is added (RFC 1995 §4).
    let (mut changes, mut is_adding, mut bytes) = (HashMap::new(), false, 0);
    loop {
        record = records.next().await?;
        let line = line_of(&record);
        bytes += line.len() as u64;
        ensure!(bytes <= store.limit.bytes(), too_large(store.limit));
        match soa_of(&record) {
            Some(soa) if is_adding && soa.serial == new.serial => break,
            Some(_) => is_adding = !is_adding,
            None => drop(changes.insert(identity(&line), is_adding.then_some(line))),
        }
    }
    let patched = draft.write_from(&old.body, move |old, new| {
        for line in BufReader::new(old).lines().skip(1) {
            let line = line.context("cannot read its last copy")? + "\n";
            if !changes.contains_key(&identity(&line)) {
                new.write_all(line.as_bytes())?;
            }
        }
        let mut added = changes.into_values().flatten();
        Ok(added.try_for_each(|line| new.write_all(line.as_bytes()))?)
    });
    patched.await
}

pub async fn tsig_key_of(list: &ListConfig) -> Result<Option<TsigKey>> {
    match &list.tsig_key_file {
        Some(file) => disk::run(file, read_tsig_key).await.map(Some),
        None => Ok(None),
    }
}

pub fn read_tsig_key(file: &Path) -> Result<TsigKey> {
    let read = || anyhow::Ok(read_text(file)?.parse()?);
    read().context("cannot use the tsig-key-file")
}
