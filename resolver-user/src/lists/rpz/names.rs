//! Follows a zone's `$ORIGIN` and owners, and finds the trigger in each owner.
//!
//! BIND is told a zone's name by its configuration. Here the text must show it.

use std::iter;

use resolver_common::dns::MAX_NAME_LEN;

use super::{Skip, skip};
use crate::wire::{NameError, Origin, append_labels};

/// The last labels of the triggers that are not names.
pub(super) const ANSWER_IP: &[u8] = b"\x06rpz-ip";
pub(super) const CLIENT_IP: &[u8] = b"\x0drpz-client-ip";
pub(super) const SERVER_NAME: &[u8] = b"\x0brpz-nsdname";
pub(super) const SERVER_IP: &[u8] = b"\x08rpz-nsip";

/// Here a name is its labels in wire format and lower case, without the root's.
#[derive(Clone, Default)]
struct ZoneName {
    labels: Vec<u8>,
    /// Otherwise it is relative to the zone's name, which is not known yet.
    is_absolute: bool,
    /// Its line was skipped, or that of its origin. What builds on it must not go to an earlier name.
    is_lost: bool,
}

impl ZoneName {
    fn read(&mut self, text: &[u8], origin: &Self) -> Result<(), NameError> {
        self.labels.clear();
        self.is_lost = true;
        self.is_absolute = match text {
            b"@" => false,
            _ if text.is_ascii() => append_labels(text, &mut self.labels)?,
            // Clients ask for an international name in its xn-- form.
            _ => {
                let text = str::from_utf8(text).ok().filter(|text| text.len() < 1024);
                let ascii = text.and_then(|text| idna::domain_to_ascii(text).ok());
                append_labels(
                    ascii.ok_or(NameError::NotAscii)?.as_bytes(),
                    &mut self.labels,
                )?
            }
        };
        self.labels.make_ascii_lowercase();
        let is_lost = !self.is_absolute && origin.is_lost;
        if !self.is_absolute {
            self.labels.extend(&origin.labels);
            self.is_absolute = origin.is_absolute;
        }
        if self.labels.len() >= MAX_NAME_LEN {
            return Err(NameError::LongName);
        }
        self.is_lost = is_lost;
        Ok(())
    }
}

/// `name` and each of its parents but the root.
pub(super) fn suffixes(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let all = iter::successors(Some(name), |name| {
        name.get(1 + usize::from(*name.first()?)..)
    });
    all.filter(|name| !name.is_empty())
}

/// `name` without `parent`, if it is that or below it.
fn relative<'a>(name: &'a [u8], parent: &[u8]) -> Option<&'a [u8]> {
    let is_at_label = || parent.is_empty() || suffixes(name).any(|own| own.len() == parent.len());
    name.strip_suffix(parent).filter(|_| is_at_label())
}

/// The zone's name, where the labels of a name within it show that: it follows a label such as `rpz-ip`,
/// or starts at a label `rpz` that has a whole domain before it.
fn zone_shown_by(name: &[u8]) -> Option<&[u8]> {
    let markers = [ANSWER_IP, CLIENT_IP, SERVER_NAME, SERVER_IP];
    suffixes(name)
        .find_map(|suffix| {
            markers
                .iter()
                .find_map(|marker| suffix.strip_prefix(*marker))
        })
        .or_else(|| {
            suffixes(name)
                .skip(2)
                .find(|suffix| suffix.starts_with(b"\x03rpz"))
        })
}

#[derive(Clone, Default)]
pub(super) struct Names {
    origin: ZoneName,
    /// That of the last record.
    owner: ZoneName,
    /// The SOA's owner. Where that is not written out, it is from the first `$ORIGIN`.
    zone: Option<Vec<u8>>,
    /// Whether `zone` is from an `$ORIGIN` after the SOA, which could also be a name within the zone.
    is_zone_inferred: bool,
    has_soa: bool,
}

impl Names {
    pub fn has_soa(&self) -> bool {
        self.has_soa
    }

    /// Whether the zone's name may in truth be a parent of the one that is taken for it.
    pub fn is_zone_in_doubt(&self) -> bool {
        self.is_zone_inferred && self.zone.iter().flat_map(|zone| suffixes(zone)).count() > 1
    }

    pub fn origin(&self) -> Origin<'_> {
        match self.origin.is_absolute && !self.origin.is_lost {
            true => Origin::Labels(&self.origin.labels),
            false => Origin::Unknown,
        }
    }

    pub fn set_owner(&mut self, text: &[u8]) -> Result<(), Skip> {
        self.owner.read(text, &self.origin).map_err(skip)
    }

    /// Sets the owner to the relative name of these parts, if that is its own trigger: that is, if the origin
    /// is the zone's name. Returns whether it did.
    pub fn set_trigger(&mut self, parts: [&[u8]; 2]) -> bool {
        let (origin, owner) = (&self.origin, &mut self.owner);
        let is_at_top = match &self.zone {
            Some(zone) => origin.is_absolute && origin.labels.iter().eq(zone),
            None => !origin.is_absolute && origin.labels.is_empty(),
        };
        let parts = [parts[0], parts[1], &origin.labels];
        let len: usize = parts.iter().map(|part| part.len()).sum();
        if !is_at_top || origin.is_lost || len >= MAX_NAME_LEN {
            return false;
        }
        owner.labels.clear();
        parts
            .iter()
            .for_each(|part| owner.labels.extend_from_slice(part));
        (owner.is_absolute, owner.is_lost) = (origin.is_absolute, false);
        true
    }

    pub fn lose_owner(&mut self) {
        self.owner.is_lost = true;
    }

    pub fn lose_origin(&mut self) {
        self.origin.is_lost = true;
    }

    pub fn set_origin(&mut self, text: &[u8]) -> Result<(), Skip> {
        let before = std::mem::take(&mut self.origin);
        self.origin.read(text, &before).map_err(skip)?;
        let origin = &self.origin.labels[..];
        match &self.zone {
            _ if self.origin.is_lost => {}
            None if !self.has_soa => {
                self.zone = Some(origin.into());
                self.origin.is_absolute = true;
            }
            None if self.origin.is_absolute && !origin.is_empty() => {
                let shown = zone_shown_by(origin);
                self.is_zone_inferred = shown.is_none();
                self.zone = Some(shown.unwrap_or(origin).into());
            }
            Some(zone) if self.is_zone_inferred && relative(origin, zone).is_none() => {
                let shared = suffixes(origin).find(|suffix| relative(zone, suffix).is_some());
                let is_zone = |shared: &&[u8]| *shared == origin || shared.starts_with(b"\x03rpz");
                if let Some(shared) = shared.filter(is_zone) {
                    self.zone = Some(shared.into());
                    return Err(skip(
                        "an earlier $ORIGIN was mistaken for the zone's name; put that name in an $ORIGIN before the SOA",
                    ));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The owner has an SOA. The first one names the zone, unless its owner is `@` without an origin.
    pub fn note_soa(&mut self) {
        let is_first = !std::mem::replace(&mut self.has_soa, true);
        let is_named = self.owner.is_absolute || !self.owner.labels.is_empty();
        if !is_first || !is_named || self.owner.is_lost {
            return;
        }
        self.zone = Some(self.owner.labels.clone());
        if !self.origin.is_absolute {
            // As in BIND, the origin starts as the zone's name. If that lacks its final dot, so do all names.
            if self.owner.is_absolute {
                self.origin.labels.clone_from(&self.owner.labels);
            }
            (self.origin.is_absolute, self.owner.is_absolute) = (true, true);
        }
    }

    /// The owner without the zone's name.
    pub fn trigger(&self) -> Result<&[u8], Skip> {
        let owner = &self.owner.labels[..];
        let zone = match &self.zone {
            _ if self.owner.is_lost => {
                return Err(skip("its owner or origin is from a line that was skipped"));
            }
            _ if !self.owner.is_absolute => return Ok(owner),
            Some(zone) => zone,
            None => zone_shown_by(owner)
                .filter(|_| self.has_soa)
                .unwrap_or_default(),
        };
        relative(owner, zone).ok_or(Skip::OutOfZone)
    }
}
