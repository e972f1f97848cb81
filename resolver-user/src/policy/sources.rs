//! Which servers each zone's answers come from, and which answers are outdated when that changes.

use std::convert::Infallible;

use resolver_common::key::KeyFields;

use super::ByZone;
use crate::{
    config::{Config, Server},
    wire::Name,
};

/// Identifies a server across restarts: the CRC-32 of its text form.
type ServerChecksum = u32;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct ZoneServers {
    servers: Vec<ServerChecksum>,
    backups: Vec<ServerChecksum>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct AnswerSources(ByZone<ZoneServers>);

impl AnswerSources {
    /// If no servers were configured, `config` must already have the system's resolvers filled in.
    pub fn new(config: &Config) -> Self {
        let marks = |servers: &[Server]| {
            Vec::from_iter(
                servers
                    .iter()
                    .map(|server| crc32fast::hash(server.to_string().as_bytes())),
            )
        };
        let Ok(zones) = ByZone::new(config, |_, upstream| {
            Ok::<_, Infallible>(ZoneServers {
                servers: marks(&upstream.servers),
                backups: marks(&upstream.backups),
            })
        });
        Self(zones)
    }

    /// The stored form of each zone. Numbers are big-endian:
    ///
    /// ```text
    /// name-length:u8  name  servers:u8  mark:u32*  backups:u8  mark:u32*
    /// ```
    pub fn to_bytes(&self) -> impl Iterator<Item = Vec<u8>> {
        self.0
            .entries()
            .map(|(zone, ZoneServers { servers, backups })| {
                let mut bytes = [&[zone.len() as u8], zone].concat();
                for marks in [servers, backups] {
                    bytes.push(marks.len() as u8);
                    bytes.extend(marks.iter().flat_map(|mark| mark.to_be_bytes()));
                }
                bytes
            })
    }

    /// Parses the concatenated output of `to_bytes`, which may be padded with zeroes. `None` if there
    /// are no zones or one is truncated.
    pub fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        fn counted<'a>(bytes: &mut &'a [u8], size: usize) -> Option<&'a [u8]> {
            let count = usize::from(*bytes.split_off_first()?);
            bytes.split_off(..count * size)
        }
        let marks = |bytes: &mut &[u8]| {
            let (marks, _) = counted(bytes, size_of::<ServerChecksum>())?.as_chunks();
            Some(Vec::from_iter(
                marks.iter().copied().map(ServerChecksum::from_be_bytes),
            ))
        };
        let mut zones = Vec::new();
        while bytes.first().is_some_and(|&len| len != 0) {
            let zone = counted(&mut bytes, 1)?.into();
            let (servers, backups) = (marks(&mut bytes)?, marks(&mut bytes)?);
            zones.push((zone, ZoneServers { servers, backups }));
        }
        (!zones.is_empty()).then(|| Self(ByZone::from_entries(zones)))
    }
}

/// A change of zones or servers that outdates some answers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SourceChange {
    old: AnswerSources,
    new: AnswerSources,
}

impl SourceChange {
    /// `None` if the change outdates no answer.
    pub fn between(old: &AnswerSources, new: &AnswerSources) -> Option<Self> {
        let zones = |sources: &AnswerSources| sources.0.entries().count();
        let keeps = |(zone, old): (&[u8], &ZoneServers)| {
            new.0
                .entries()
                .any(|(other, new)| other == zone && new.has_any_of(old))
        };
        (zones(old) != zones(new) || !old.0.entries().all(keeps)).then(|| Self {
            old: old.clone(),
            new: new.clone(),
        })
    }

    /// Whether the name has moved to another zone, or none of its zone's servers is left.
    pub fn outdates(&self, name: Name<'_>, kind: KeyFields) -> bool {
        let ((old_zone, old), (new_zone, new)) =
            (self.old.0.find(name, kind), self.new.0.find(name, kind));
        old_zone != new_zone || !new.has_any_of(old)
    }
}

impl ZoneServers {
    /// Whether any of `old`'s primary servers is still configured. Old backups do not count, since few
    /// answers came from them.
    fn has_any_of(&self, old: &Self) -> bool {
        let mut all = self.servers.iter().chain(&self.backups);
        old.servers.is_empty() || all.any(|mark| old.servers.contains(mark))
    }
}
