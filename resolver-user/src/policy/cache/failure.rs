//! What clients get when a fetch fails: stale data (RFC 8767), or else the failure, which is
//! remembered for a moment (RFC 9520).

use std::time::Duration;

use resolver_common::{counters::Outcome, dns::ExtendedError, time::Moment};

use super::{Cache, EntryId, Expiry, Served};
use crate::wire::{Answer, Key};

/// The failure recheck timer of RFC 8767 §5.
const RECHECK: Duration = Duration::from_secs(30);

/// What is known about a name.
#[derive(Debug)]
pub struct Known {
    /// With the TTLs that a client would get.
    pub answer: Answer<'static>,
    /// When it was fetched, if it is stale.
    pub stale_from: Option<Expiry>,
}

impl Cache {
    fn find_stale(&self, now: Moment, key: &Key) -> Option<EntryId> {
        self.entries.find(key).filter(|&id| {
            let entry = self.entries.get(id);
            now >= entry.expires() && now < entry.kept_until(self.rules.stale_window)
        })
    }

    /// Expired data that may still be served.
    pub fn stale(&self, now: Moment, key: &Key) -> Option<Served<'_>> {
        self.find_stale(now, key)
            .map(|id| self.entries.get(id).stale())
    }

    /// The key's data, fresh or stale, without counting a hit.
    pub fn known(&self, now: Moment, key: &Key) -> Option<Known> {
        let entry = self.entry(key).filter(|entry| !entry.is_made_up())?;
        let is_fresh = now < entry.expires();
        let served = match is_fresh {
            true => entry.served(now),
            false => self.stale(now, key)?,
        };
        Some(Known {
            answer: served.answer.with_ttls(served.ttls),
            stale_from: (!is_fresh).then(|| entry.fetched()),
        })
    }

    /// The fallback answer for a client that a limit does not allow to wait for a fetch.
    pub fn stale_or_servfail(&self, now: Moment, key: &Key) -> Served<'_> {
        self.stale(now, key)
            .unwrap_or(Served::failure(ExtendedError::OTHER, Outcome::Overloaded))
    }

    /// Makes the XDP program and the daemon serve the key's stale data until the next recheck. Returns
    /// false if there is no stale data.
    pub fn serve_stale(&mut self, now: Moment, key: &Key, clients: u32) -> bool {
        let Some(id) = self.find_stale(now, key) else {
            return false;
        };
        let kept_until = self.entries.get(id).kept_until(self.rules.stale_window);
        let recheck = kept_until.min(now + RECHECK);
        self.entries
            .update(id, |entry| entry.serve_stale_until(recheck));
        self.expiry_scan.expect(recheck);
        self.entries.usage_mut(id).add_demand(now, clients);
        self.publish_new(now, id);
        true
    }

    /// Caches a SERVFAIL, unless the key has fresh or stale data that can still be served.
    pub fn note_failure(&mut self, now: Moment, key: &Key, error: ExtendedError, clients: u32) {
        if self.back_off(now, key) || self.serve_stale(now, key, clients) {
            return;
        }
        // A DNSSEC error code is more useful to a client than "Cached Error", so it is kept.
        let error = if error.is_about_dnssec() {
            error
        } else {
            ExtendedError::CACHED_ERROR
        };
        let ttl = self.rules.servfail_ttl;
        let expires = now + Duration::from_secs(ttl.into());
        self.store(
            now,
            key,
            &Answer::failure(error),
            ttl,
            expires.into(),
            clients,
        );
    }
}
