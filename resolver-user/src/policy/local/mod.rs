//! The names that the daemon answers itself, and never forwards.

mod discovery;
mod hosts;
mod reserved;

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use hickory_proto::rr::{self, RecordType};
use resolver_common::{
    dns::{CLASS_ANY, CLASS_CH, CLASS_IN, ExtendedError, MAX_NAME_LEN, Rcode},
    key::KeyFields,
    rules::Scope,
};

pub use self::hosts::{HostsEntry, HostsFiles};
use self::reserved::Reserved;
use super::alias::Alias;
use crate::{
    config::{Config, Identity, LocalRecord},
    wire::{Answer, Key, Name, RecordData, UncompressedRecord, ip_address},
};

/// The most local aliases in a row. More are a loop.
const MAX_ALIASES: usize = 11;
const TTL: u32 = LocalRecord::DEFAULT_TTL;

type OwnedName = Box<[u8]>;

#[derive(Debug, PartialEq, Eq)]
pub enum LocalAnswer {
    Whole(Answer<'static>),
    /// It leads to a name that is not local.
    Alias(Box<Alias>),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LocalNames {
    exact: HashMap<OwnedName, Vec<RecordData>>,
    /// By the name that follows the `*`.
    wildcards: HashMap<OwnedName, Vec<RecordData>>,
    /// The DNAME records, by owner.
    redirections: HashMap<OwnedName, RecordData>,
    reserved: HashMap<OwnedName, Reserved>,
    /// The reserved names that have a local name below them.
    ancestors: HashSet<OwnedName>,
    /// The `[[zone]]`s other than the root.
    zones: HashSet<OwnedName>,
    /// The last label of each local name, so that most queries need one look-up.
    top_labels: HashSet<OwnedName>,
    identity: Option<Identity>,
}

/// What there is for one name.
#[derive(PartialEq, Eq)]
enum Found<'a> {
    Records(&'a [RecordData]),
    /// The DNAME of a name above it, and that name.
    Redirection(&'a RecordData, Name<'a>),
    NoSuchName,
}

fn address_record(ip: IpAddr) -> RecordData {
    let (record_type, data) = match ip {
        IpAddr::V4(ip) => (RecordType::A, ip.octets().into()),
        IpAddr::V6(ip) => (RecordType::AAAA, ip.octets().into()),
    };
    RecordData {
        record_type,
        data,
        ttl: TTL,
    }
}

fn top_label(name: Name<'_>) -> &[u8] {
    name.labels().last().unwrap_or_default()
}

impl LocalNames {
    /// `hosts` are the entries of `local.hosts-files`. A name in `local.records` takes none of them.
    pub fn new(config: &Config, hosts: &[HostsEntry]) -> Self {
        let zones = config
            .zone_names()
            .filter(|(name, _)| !name.as_name().is_root());
        let mut local = Self {
            reserved: reserved::zones(config.local.private_reverse).collect(),
            zones: zones.map(|(name, _)| name.to_wire()).collect(),
            identity: config.local.identity.clone(),
            ..Self::default()
        };
        let mut all = Vec::from_iter(
            config
                .local
                .records
                .iter()
                .map(|record| (record.owner.to_wire(), record.data.clone())),
        );
        let configured: HashSet<_> = all.iter().map(|(owner, _)| owner.clone()).collect();
        let from_files = hosts
            .iter()
            .map(|entry| (entry.name.clone(), address_record(entry.address)));
        all.extend(from_files.filter(|(owner, _)| !configured.contains(owner)));
        let mut seen = HashSet::new();
        for (owner, record) in &all {
            let set = match owner.strip_prefix(b"\x01*") {
                Some(parent) => local.wildcards.entry(parent.into()).or_default(),
                None => local.exact.entry(owner.clone()).or_default(),
            };
            if seen.insert((owner, record.record_type, &record.data)) {
                set.push(record.clone());
            }
        }
        // An address's reverse name points to the first name that has it.
        for (owner, record) in all
            .into_iter()
            .filter(|(owner, _)| !owner.starts_with(b"\x01*"))
        {
            if let Some(ip) =
                ip_address(record.record_type, &record.data).filter(|ip| !ip.is_unspecified())
            {
                let pointer = RecordData {
                    record_type: RecordType::PTR,
                    data: owner,
                    ttl: record.ttl,
                };
                local
                    .exact
                    .entry(Name::encode(&rr::Name::from(ip)))
                    .or_insert(vec![pointer]);
            }
        }
        for set in local.exact.values_mut().chain(local.wildcards.values_mut()) {
            // Each RRset stays together, and has one TTL (RFC 2181 §5.2).
            set.sort_by_key(|record| record.record_type);
            for rrset in set.chunk_by_mut(|one, other| one.record_type == other.record_type) {
                let least = rrset.iter().map(|record| record.ttl).min().unwrap_or(TTL);
                rrset.iter_mut().for_each(|record| record.ttl = least);
            }
        }
        let redirections = local.exact.iter().filter_map(|(owner, set)| {
            let first = set
                .iter()
                .find(|record| record.record_type == RecordType::DNAME)?;
            Some((owner.clone(), first.clone()))
        });
        local.redirections = redirections.collect();
        let parents = (local.exact.keys().chain(local.wildcards.keys()))
            .flat_map(|name| Name(name).suffixes());
        local.ancestors = parents
            .filter(|&parent| local.reservation_of(parent).is_some())
            .map(|parent| parent.0.into())
            .collect();
        let names = local
            .exact
            .keys()
            .chain(local.wildcards.keys())
            .chain(local.reserved.keys());
        local.top_labels = names.map(|name| top_label(Name(name)).into()).collect();
        local
    }

    /// Whether a `[[zone]]` serves `name`.
    pub fn is_in_zone(&self, name: Name<'_>) -> bool {
        name.suffixes().any(|suffix| self.zones.contains(suffix.0))
    }

    /// Names for which no rule of the filter may apply. The kernel would otherwise block a local name
    /// that is not in its table yet.
    pub fn exceptions(&self) -> impl Iterator<Item = (Name<'_>, Scope)> {
        let reserved = self
            .reserved
            .keys()
            .filter(|zone| self.reservation_of(Name(zone)).is_some());
        let exact = self
            .exact
            .keys()
            .chain(reserved.clone())
            .map(|name| (Name(name), Scope::Exact));
        exact.chain(
            self.wildcards
                .keys()
                .chain(self.redirections.keys())
                .chain(reserved)
                .map(|name| (Name(name), Scope::Below)),
        )
    }

    /// The zones at which one of the [`exceptions`](Self::exceptions) ends, since their names are not local.
    pub fn zones_among_exceptions(&self) -> impl Iterator<Item = Name<'_>> {
        let covering = self
            .exceptions()
            .filter(|&(_, scope)| scope == Scope::Below);
        let covering = HashSet::<_>::from_iter(covering.map(|(name, _)| name.0));
        let zones = self.zones.iter().map(|zone| Name(zone));
        zones.filter(move |zone| {
            zone.suffixes()
                .skip(1)
                .any(|above| covering.contains(above.0))
        })
    }

    fn reservation_of(&self, name: Name<'_>) -> Option<Reserved> {
        let (zone, &reserved) = name
            .suffixes()
            .find_map(|suffix| self.reserved.get_key_value(suffix.0))?;
        // Any enclosing `[[zone]]` overrides a private reverse zone. Other reserved names need a zone at or
        // below them.
        let named = name.suffixes().take_while(|suffix| {
            reserved == Reserved::PrivateReverse || suffix.0.len() >= zone.len()
        });
        named
            .into_iter()
            .all(|suffix| !self.zones.contains(suffix.0))
            .then_some(reserved)
    }

    /// The closest DNAME or wildcard above `name`, unless a `[[zone]]` below that serves `name`.
    fn find_above(&self, name: Name<'_>) -> Option<Found<'_>> {
        let outside_zones = name
            .suffixes()
            .take_while(|child| !self.zones.contains(child.0));
        let mut steps = outside_zones.zip(name.suffixes().skip(1));
        steps.find_map(
            |(_, parent)| match self.redirections.get_key_value(parent.0) {
                Some((owner, record)) => Some(Found::Redirection(record, Name(owner))),
                None => Some(Found::Records(self.wildcards.get(parent.0)?)),
            },
        )
    }

    /// As [`find`](Self::find), for one type. Only at the name of a `[[zone]]` does the type matter.
    fn find_for(&self, name: Name<'_>, kind: KeyFields) -> Option<Found<'_>> {
        let (found, asked) = (self.find(name), RecordType::from(kind.record_type()));
        let has = |records: &[RecordData]| {
            (records.iter()).any(|record| [asked, RecordType::CNAME].contains(&record.record_type))
        };
        match (asked, &found) {
            // The zone's own records still come from its servers, so that updates find their primary.
            (RecordType::SOA | RecordType::NS, Some(Found::Records(records)))
                if self.zones.contains(name.0) && !has(records) =>
            {
                None
            }
            // Its DS record is the parent's, and a wildcard there keeps the question from the upstreams.
            (RecordType::DS, None) if self.zones.contains(name.0) => {
                let parent = name.suffixes().nth(1)?;
                let has_wildcard =
                    self.wildcards.contains_key(parent.0) || self.find_above(parent).is_some();
                has_wildcard.then_some(Found::Records(&[]))
            }
            _ => found,
        }
    }

    fn find(&self, name: Name<'_>) -> Option<Found<'_>> {
        let is_any_name_local = self.top_labels.contains(&[][..]);
        if !is_any_name_local && !self.top_labels.contains(top_label(name)) {
            return None;
        }
        let exact = self.exact.get(name.0).map(|set| Found::Records(set));
        if let Some(found) = exact.or_else(|| self.find_above(name)) {
            return Some(found);
        }
        Some(match self.reservation_of(name)? {
            Reserved::Loopback => Found::Records(&*reserved::LOOPBACK),
            Reserved::Empty => Found::Records(&[]),
            // NXDOMAIN would deny the names below too (RFC 8020).
            _ if self.ancestors.contains(name.0) => Found::Records(&[]),
            Reserved::PrivateReverse if self.reserved.contains_key(name.0) => Found::Records(&[]),
            Reserved::Absent | Reserved::PrivateReverse => Found::NoSuchName,
        })
    }

    pub fn differs_at(&self, name: Name<'_>, other: &Self) -> bool {
        self.find(name) != other.find(name)
    }

    pub fn has(&self, key: &Key) -> bool {
        match key.kind().class() {
            CLASS_CH => self.about_server(key).is_some(),
            _ => self.find_for(key.name(), key.kind()).is_some(),
        }
    }

    fn about_server(&self, key: &Key) -> Option<Answer<'static>> {
        let is_text = matches!(
            key.kind().record_type().into(),
            RecordType::TXT | RecordType::ANY
        );
        let identity = match key.name().0 {
            b"\x02id\x06server\0" | b"\x08hostname\x04bind\0" => {
                self.identity.as_ref().filter(|_| is_text)
            }
            b"\x07version\x04bind\0" | b"\x07version\x06server\0" | b"\x07authors\x04bind\0" => {
                None
            }
            _ if self.reservation_of(key.name()).is_some() => None,
            _ => return None,
        };
        let Some(text) = identity.map(Identity::as_bytes) else {
            return Some(Answer::bare(Rcode::REFUSED.flags(), ExtendedError::NONE));
        };
        let record = UncompressedRecord {
            owner: key.name().0.into(),
            record_type: RecordType::TXT,
            class: CLASS_CH,
            ttl: 0,
            data: [&[text.len() as u8], text].concat().into(),
        };
        Some(Answer::local(
            key,
            (Rcode::NO_ERROR, ExtendedError::NONE),
            Vec::new(),
            vec![record],
            TTL,
        ))
    }

    /// As a server that does not recurse would answer: the chain ends at an alias to a name that is not local.
    pub fn first_answer(&self, key: &Key) -> Option<Answer<'static>> {
        Some(match self.answer(key)? {
            LocalAnswer::Whole(answer) => answer,
            LocalAnswer::Alias(alias) => Answer::local(
                key,
                (Rcode::NO_ERROR, ExtendedError::NONE),
                Vec::new(),
                alias.records,
                TTL,
            ),
        })
    }

    pub fn answer(&self, key: &Key) -> Option<LocalAnswer> {
        if key.kind().class() == CLASS_CH {
            return self.about_server(key).map(LocalAnswer::Whole);
        }
        let (mut target, mut aliases) = (Cow::Borrowed(key.name().0), Vec::new());
        let mut steps = 0..=MAX_ALIASES;
        let (rcode, data) = loop {
            let name = Name(&target);
            let records = match self.find_for(name, key.kind()) {
                None if aliases.is_empty() => return None,
                None => {
                    return Some(LocalAnswer::Alias(Box::new(Alias {
                        records: aliases,
                        target: name.0.into(),
                        list: None,
                    })));
                }
                Some(_) if steps.next().is_none() => {
                    return Some(LocalAnswer::Whole(Answer::failure(ExtendedError::OTHER)));
                }
                Some(Found::NoSuchName) => break (Rcode::NX_DOMAIN, Vec::new()),
                Some(Found::Records(records)) => Cow::Borrowed(records),
                Some(Found::Redirection(record, owner)) => {
                    let redirection = record.owned_by(owner);
                    if is_internet(key) && !aliases.contains(&redirection) {
                        aliases.push(redirection);
                    }
                    match redirected(name, owner, record) {
                        Some(alias) => Cow::Owned(vec![alias]),
                        None => break (Rcode::YX_DOMAIN, Vec::new()),
                    }
                }
            };
            match select(records.iter(), key, name) {
                Ok(data) => break (Rcode::NO_ERROR, data),
                Err(alias) => {
                    aliases.push(alias.owned_by(name));
                    target = Cow::Owned(alias.data.to_vec());
                }
            }
        };
        // A made-up SOA would be taken for the start of the zone. Without one, `nsupdate` goes on to the parent.
        let seeks_zone = key.kind().record_type() == u16::from(RecordType::SOA);
        let status = (rcode, ExtendedError::NONE);
        Some(LocalAnswer::Whole(match data.is_empty() && seeks_zone {
            true => Answer::made_of(key.name(), status, aliases, None),
            false => Answer::local(key, status, aliases, data, TTL),
        }))
    }
}

fn is_internet(key: &Key) -> bool {
    matches!(key.kind().class(), CLASS_IN | CLASS_ANY)
}

/// The CNAME that `owner`'s DNAME gives to `name` below it. `None` if its target is too long (RFC 6672 §2.2).
fn redirected(name: Name<'_>, owner: Name<'_>, redirection: &RecordData) -> Option<RecordData> {
    let target = [name.0.strip_suffix(owner.0)?, &redirection.data].concat();
    (target.len() <= MAX_NAME_LEN).then(|| RecordData {
        record_type: RecordType::CNAME,
        data: target.into(),
        ttl: redirection.ttl,
    })
}

/// Those of `owner`'s records that `key` asks for, or else the CNAME that it must follow.
pub(super) fn select<'a>(
    records: impl Iterator<Item = &'a RecordData> + Clone,
    key: &Key,
    owner: Name<'_>,
) -> Result<Vec<UncompressedRecord>, &'a RecordData> {
    let asked = RecordType::from(key.kind().record_type());
    let is_asked = |record: &&RecordData| record.record_type == asked || asked == RecordType::ANY;
    let records = records.filter(|_| is_internet(key));
    match records
        .clone()
        .find(|record| record.record_type == RecordType::CNAME && !is_asked(record))
    {
        Some(alias) => Err(alias),
        None => Ok(records
            .filter(is_asked)
            .map(|record| record.owned_by(owner))
            .collect()),
    }
}
