//! Which zone a name is in, and how many fetches each zone has in flight.

use std::collections::HashMap;

use hickory_proto::rr::RecordType;
use psl::Psl;
use resolver_common::key::KeyFields;

use crate::{
    config::{Config, UpstreamConfig},
    wire::{DomainName, Name},
};

/// A zone's name in wire format.
pub type Zone = Box<[u8]>;

const ROOT: &[u8] = &[0];

/// A forwarder sees no zone cuts. The registrable domain is the one cut that can be known.
pub fn registrable_domain(name: Name<'_>) -> Name<'_> {
    let labels: Vec<&[u8]> = name.labels().collect();
    // The list gives the length of the suffix in dotted form, which is two less than on the wire.
    let suffix_len = psl::List.find(labels.into_iter().rev()).len + 2;
    name.suffixes()
        .take_while(|suffix| suffix.0.len() > suffix_len)
        .last()
        .unwrap_or(name)
}

/// A value for each configured zone, found by longest suffix match.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ByZone<T> {
    root: T,
    zones: HashMap<Zone, T>,
}

impl<T> ByZone<T> {
    /// A `[[zone]]` for the root takes the place of `[upstream]`.
    pub fn new<E>(
        config: &Config,
        mut make: impl FnMut(&DomainName, &UpstreamConfig) -> Result<T, E>,
    ) -> Result<Self, E> {
        let root = DomainName::from(hickory_proto::rr::Name::root());
        let (roots, zones): (Vec<_>, Vec<_>) =
            config.zone_names().partition(|(name, _)| **name == root);
        let root = make(
            &root,
            roots
                .first()
                .map_or(&config.upstream, |(_, zone)| &zone.upstream),
        )?;
        let zones = zones
            .iter()
            .map(|(name, zone)| Ok((name.to_wire(), make(name, &zone.upstream)?)));
        Ok(Self {
            root,
            zones: zones.collect::<Result<_, E>>()?,
        })
    }

    /// The entry named `[0]` is the root's. Without one, the root gets `T::default()`.
    pub fn from_entries(entries: impl IntoIterator<Item = (Zone, T)>) -> Self
    where
        T: Default,
    {
        let mut zones = HashMap::from_iter(entries);
        Self {
            root: zones.remove(ROOT).unwrap_or_default(),
            zones,
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = (&[u8], &T)> {
        let zones = self.zones.iter().map(|(zone, value)| (&**zone, value));
        [(ROOT, &self.root)].into_iter().chain(zones)
    }

    /// The zone that serves this question: its name (`None` for the root) and its value.
    pub fn find<'a>(&self, name: Name<'a>, kind: KeyFields) -> (Option<Name<'a>>, &T) {
        // A DS record belongs to the parent zone (RFC 4035 §3.1.4.1).
        let is_parents = kind.record_type() == u16::from(RecordType::DS);
        let suffixes = name.suffixes().skip(is_parents.into());
        let mut suffixes = suffixes.take_while(|_| !self.zones.is_empty());
        suffixes
            .find_map(|suffix| Some((Some(suffix), self.zones.get(suffix.0)?)))
            .unwrap_or((None, &self.root))
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        [&self.root].into_iter().chain(self.zones.values())
    }
}

#[derive(Debug, Default)]
pub struct Zones(HashMap<Zone, u32>);

impl Zones {
    /// Counts one more fetch for `zone`, unless it has `limit` already.
    pub fn enter(&mut self, zone: Name<'_>, limit: u32) -> Option<Zone> {
        let count = self.0.entry(zone.0.into()).or_default();
        (*count < limit).then(|| {
            *count += 1;
            zone.0.into()
        })
    }

    pub fn leave(&mut self, zone: &Zone) {
        match self.0.get_mut(zone) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.0.remove(zone)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::samples::name;

    #[test]
    fn the_zone_is_one_label_below_the_public_suffix() {
        for (asked, zone) in [
            ("a.b.example.com", "example.com."),
            ("x.bbc.co.uk", "bbc.co.uk."),
            ("a.b.victim.unlisted", "victim.unlisted."),
            ("1.2.0.192.in-addr.arpa", "192.in-addr.arpa."),
            ("com", "com."),
            ("", "."),
        ] {
            assert_eq!(
                registrable_domain(Name(&Name::encode(&name(asked)))).to_string(),
                zone
            );
        }
    }
}
