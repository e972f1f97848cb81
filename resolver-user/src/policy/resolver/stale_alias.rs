//! Brings a stale alias up to date before it is served.
//!
//! An alias's entry has a copy of its target's data. While the alias's own servers are down, the target's may
//! still answer, and the cache then holds newer data under the target's name. That is in any shard, so
//! this runs while no shard is locked.

use resolver_common::{
    counters::Outcome,
    dns::{ExtendedError, Rcode},
    time::Moment,
};

use super::Resolver;
use crate::{
    policy::{
        cache::{Known, Served},
        chain,
        local::LocalAnswer,
    },
    wire::{Key, Name, Ttls},
};

/// The most targets that are looked up for one query. Real chains have two or three.
const MAX_TARGETS: usize = 16;

impl<R: Send> Resolver<R> {
    /// The key's stale chain, which from the first target that has newer data goes on with that data.
    pub(super) fn renew_stale_alias(&self, now: Moment, key: &Key) -> Served<'static> {
        // It may have been flushed since its shard was unlocked.
        let Some(mut known) = self.known(now, key) else {
            return Served::failure(ExtendedError::OTHER, Outcome::Miss);
        };
        let mut visited = vec![Box::from(key.name().0)];
        while let Some(fetched) = known.stale_from
            && visited.len() <= MAX_TARGETS
            && let names = chain::names(key, &known.answer)
            && let Some(target) = names.into_iter().find(|name| !visited.contains(name))
        {
            let kind = key.kind().with_name_len(target.len() as u8);
            let target_key = Key::new(&self.seed, kind, Name(&target));
            if let Some(newer) = self.known(now, &target_key)
                && newer.stale_from.is_none_or(|other| other > fetched)
                && let Some(answer) = chain::graft(key, &known.answer, &target_key, newer.answer)
            {
                known = Known { answer, ..newer };
            }
            visited.push(target);
        }
        known.answer.summary.error = ExtendedError::STALE_ANSWER;
        Served {
            answer: known.answer,
            ttls: Ttls::UNCHANGED,
            outcome: Outcome::Stale,
        }
    }

    /// What local data or the cache say about `key`.
    fn known(&self, now: Moment, key: &Key) -> Option<Known> {
        let shard = self.shards[self.index_of(key)].state.lock();
        let Some(local) = shard.filter.local.answer(key) else {
            return shard.cache.known(now, key);
        };
        drop(shard);
        let (answer, stale_from) = match local {
            LocalAnswer::Whole(answer) => (answer, None),
            LocalAnswer::Alias(alias) => {
                let target = alias.key(&self.seed, key.kind());
                let shard = self.shards[self.index_of(&target)].state.lock();
                let rest = shard.cache.known(now, &target)?;
                let answer = alias.complete(key.name(), &rest.answer, Ttls::UNCHANGED);
                (answer, rest.stale_from)
            }
        };
        (answer.rcode() != Rcode::SERV_FAIL).then_some(Known { answer, stale_from })
    }
}
