//! Finds fields in the running kernel's structures, from its type information (BTF).
//!
//! aya keeps the members of a parsed type to itself. The format is in the kernel's `Documentation/bpf/btf.rst`.

use std::iter;

use aya::{
    programs::ProgramType,
    sys::{BpfHelper, is_helper_supported},
};
use resolver_common::conntrack::ConntrackFields;

const STRUCT: u32 = 4;
/// Of a type's own record, and of each member of a structure.
const RECORD_LEN: usize = 12;

/// `None` if the kernel has no type information, or does not let a tc program read its memory.
pub fn conntrack_fields() -> Option<ConntrackFields> {
    let read = BpfHelper::BPF_FUNC_probe_read_kernel;
    is_helper_supported(ProgramType::SchedClassifier, read)
        .ok()?
        .then_some(())?;
    let bytes = std::fs::read("/sys/kernel/btf/vmlinux").ok()?;
    let types = KernelTypes::parse(&bytes)?;
    Some(ConntrackFields {
        entry: types.offset_of("sk_buff", "_nfct")?,
        status: types.offset_of("nf_conn", "status")?,
    })
}

struct KernelTypes<'a> {
    records: &'a [u8],
    strings: &'a [u8],
}

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(index * 4..)?.first_chunk()?))
}

/// The length of what follows a type's record. `None` for a kind that is newer than this code.
fn trailer_len(kind: u32, items: usize) -> Option<usize> {
    Some(match kind {
        2 | 7..=12 | 16 | 18 => 0,
        1 | 14 | 17 => 4,
        3 => 12,
        6 | 13 => 8 * items,
        STRUCT | 5 | 15 | 19 => RECORD_LEN * items,
        _ => return None,
    })
}

impl<'a> KernelTypes<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        const MAGIC: u16 = 0xeb9f;
        bytes.starts_with(&MAGIC.to_ne_bytes()).then_some(())?;
        let body = bytes.get(word(bytes, 1)? as usize..)?;
        let section = |index| {
            (body.get(word(bytes, index)? as usize..)?).get(..word(bytes, index + 1)? as usize)
        };
        Some(Self {
            records: section(2)?,
            strings: section(4)?,
        })
    }

    /// Whether a type's or a member's record has this name.
    fn is_named(&self, record: &[u8], name: &str) -> bool {
        let text = word(record, 0).and_then(|offset| self.strings.get(offset as usize..));
        let rest = text.and_then(|text| text.strip_prefix(name.as_bytes()));
        rest.is_some_and(|rest| rest.starts_with(&[0]))
    }

    /// Each type's kind, and its record with what follows it.
    fn all(&self) -> impl Iterator<Item = (u32, &'a [u8])> {
        let mut rest = self.records;
        iter::from_fn(move || {
            let info = word(rest, 1)?;
            let kind = info >> 24 & 0x1f;
            let len = RECORD_LEN + trailer_len(kind, (info & 0xffff) as usize)?;
            let record;
            (record, rest) = rest.split_at_checked(len)?;
            Some((kind, record))
        })
    }

    /// In bytes. The member must be directly in the structure, and no bit field.
    fn offset_of(&self, structure: &str, member: &str) -> Option<u32> {
        let (_, record) = (self.all())
            .find(|&(kind, record)| kind == STRUCT && self.is_named(record, structure))?;
        let mut members = record.chunks(RECORD_LEN).skip(1);
        let bits = word(members.find(|record| self.is_named(record, member))?, 2)?;
        Some(bits / 8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `int`, a declaration of `pair`, and then `struct pair { int second_too; int second; }`.
    fn described() -> Vec<u8> {
        let strings = b"\0int\0pair\0second_too\0second\0";
        let records: &[&[u32]] = &[
            &[1, 1 << 24, 4, 32],
            &[5, 7 << 24, 0],
            &[5, STRUCT << 24 | 2, 8, 10, 1, 0, 21, 1, 32],
        ];
        let len = 4 * records.concat().len() as u32;
        let header = [0x0001_eb9f, 24, 0, len, len, strings.len() as u32];
        let words = [&header[..], &records.concat()].concat();
        [bytemuck::cast_slice(&words), &strings[..]].concat()
    }

    #[test]
    fn a_member_is_found_by_its_whole_name() {
        let bytes = described();
        let types = KernelTypes::parse(&bytes).unwrap();
        assert_eq!(types.offset_of("pair", "second"), Some(4));
        assert_eq!(types.offset_of("pair", "sec"), None);
        assert_eq!(types.offset_of("int", "second"), None);
    }

    #[test]
    fn a_file_that_is_cut_short_describes_nothing() {
        let bytes = described();
        assert!((0..bytes.len()).all(|len| KernelTypes::parse(&bytes[..len]).is_none()));
    }
}
