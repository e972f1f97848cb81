//! Varies the order of an answer's addresses from one query to the next.

use hickory_proto::rr::RecordType;
use resolver_common::{
    key::KeyFields,
    rotation::{MAX_ADDRESSES, source_of},
};

use super::{
    answer::sections_offset,
    records::{self, CLASS_IN, POINTER, POINTER_OFFSET, Record},
};

/// An A or AAAA RRset whose records have the same layout, apart from the first one's owner name.
#[derive(Debug, Clone, Copy)]
pub struct AddressSet {
    pub first: Record,
    /// From one address to the next.
    stride: usize,
    pub count: usize,
}

impl AddressSet {
    /// The addresses that a question of `kind` asks for, among the first `answers` of `sections`,
    /// if there are several.
    pub fn find(kind: KeyFields, sections: &[u8], answers: u16) -> Option<Self> {
        const TYPE_AND_CLASS_LEN: usize = 4;
        let asked = RecordType::from(kind.record_type());
        if answers < 2 || !asked.is_ip_addr() {
            return None;
        }
        let is_asked = |record: &Record| record.record_type == asked && record.class == CLASS_IN;
        let all = records::records(sections, 0).take(answers.into());
        let mut set = all.skip_while(|record| !is_asked(record));
        let (first, second) = (set.next()?, set.next()?);
        // Only the records of one owner may trade addresses. A name is the same if its bytes are, or if
        // it is a pointer to the other.
        let owner =
            |record: &Record| &sections[record.start..record.ttl_offset() - TYPE_AND_CLASS_LEN];
        let to_first = u16::from_be_bytes([POINTER, 0])
            | u16::try_from(sections_offset(kind) + first.start)
                .ok()
                .filter(|&offset| offset <= POINTER_OFFSET)?;
        let has_same_owner = |record: &Record| {
            owner(record) == owner(&first) || owner(record) == to_first.to_be_bytes()
        };
        let stride = second.end - first.end;
        let is_alike = |record: &Record| {
            is_asked(record)
                && has_same_owner(record)
                && record.ttl == first.ttl
                && record.end - record.start == stride
        };
        let rest = [second].into_iter().chain(set).take_while(is_alike);
        let count = 1 + rest.take(MAX_ADDRESSES - 1).count();
        (count > 1).then_some(Self {
            first,
            stride,
            count,
        })
    }

    /// Where each record's TTL is.
    pub fn ttl_offsets(&self) -> impl Iterator<Item = usize> {
        (0..self.count).map(|place| self.first.ttl_offset() + place * self.stride)
    }

    /// Writes the addresses of `sections` to `reply`, a copy of them, in the order for this query.
    pub fn rotate(&self, id: u16, sections: &[u8], reply: &mut [u8]) {
        let address =
            |place| self.first.data + place * self.stride..self.first.end + place * self.stride;
        for place in 0..self.count {
            reply[address(place)]
                .copy_from_slice(&sections[address(source_of(place, id, self.count))]);
        }
    }
}
