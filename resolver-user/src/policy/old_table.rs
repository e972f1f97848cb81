//! Reads the table that an earlier daemon left in the kernel.
//!
//! However that daemon exited, its index points only to complete records. Each is still validated like
//! a reply from an upstream.

use resolver_common::{
    dns::Rcode,
    index::{Bucket, HitMark, Slot, Tag},
    key::Seed,
    record::{HEAD_WORDS, Head, Page, RecordClass},
    time::Moment,
};

use crate::{
    memory::Memory,
    policy::StoredAnswer,
    wire::{Answer, Name},
};

#[derive(Debug)]
pub struct OldTable {
    pub seed: Seed,
    pub buckets: Memory<Bucket>,
    pub pages: Memory<Page>,
}

impl OldTable {
    /// The table's fresh answers. SERVFAILs and stale answers are skipped, as they expire within
    /// moments. So are blocked and local replies, which are not the upstreams'.
    pub fn answers(&self, now: Moment) -> impl Iterator<Item = StoredAnswer<'static>> {
        let slots = self
            .buckets
            .iter()
            .flat_map(|bucket| bucket.slots.iter().zip(&bucket.marks));
        slots.filter_map(move |(slot, mark)| self.read(now, Slot(slot.get()), HitMark(mark.get())))
    }

    fn read(&self, now: Moment, slot: Slot, mark: HitMark) -> Option<StoredAnswer<'static>> {
        let page = self
            .pages
            .get(slot.place().page() as usize)
            .filter(|_| !slot.is_empty())?;
        let words = |len| {
            Some(Vec::from_iter(
                page.0[slot.place().word()..]
                    .get(..len)?
                    .iter()
                    .map(|word| word.get()),
            ))
        };
        let Head {
            shape,
            expires,
            status,
            ..
        } = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words(HEAD_WORDS)?));
        let (kind, words) = (shape.kind(), words(shape.words())?);
        let (name, sections) = words[HEAD_WORDS..].split_at(kind.name_words());
        let name = &bytemuck::cast_slice(name)[..kind.name_len()];
        let ttl = now.ttl_until(expires);
        if ttl == 0
            || status.is_stale()
            || matches!(shape.class(), RecordClass::Blocked | RecordClass::Local)
            || Tag::of(self.seed.hash(kind, Name(name).words())) != slot.tag()
        {
            return None;
        }
        let answer = Answer::unlinked(
            status.into(),
            &bytemuck::cast_slice(sections)[..shape.sections_len()],
            ttl,
        );
        let demand = 1.0 + mark.hits() as f32;
        (answer.rcode() != Rcode::SERV_FAIL).then(|| StoredAnswer {
            kind,
            name: name.to_vec().into(),
            answer,
            ttl,
            expires: expires.into(),
            demand,
        })
    }
}
