//! What the rules that match a query decide. The program and the daemon both decide with this code.

use bytemuck::{Pod, Zeroable};

use crate::dns::{Rcode, is_parents_soa};
use crate::key::KeyFields;
use crate::shared::Shared;

/// As many as a [`ListSet`] holds.
pub const MAX_LISTS: usize = 64;

/// A list's place in the configured order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct ListIndex(pub u8);

/// The list of `[filter]`'s own rules.
pub const CONFIGURED: ListIndex = ListIndex(0);
/// The list whose exceptions keep all rules off the local names.
pub const LOCAL: ListIndex = ListIndex(1);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct ListSet(pub u64);

impl ListSet {
    pub const ALL: Self = Self(u64::MAX);

    #[inline(always)]
    pub const fn of(list: ListIndex) -> Self {
        Self(1 << (list.0 as usize % MAX_LISTS))
    }

    #[inline(always)]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub const fn has(self, list: ListIndex) -> bool {
        self.0 & Self::of(list).0 != 0
    }

    /// The lists that come before this set's first.
    #[inline(always)]
    const fn before_first(self) -> Self {
        Self(self.0.wrapping_sub(1) & !self.0)
    }

    /// The set must not be empty.
    #[inline(always)]
    pub const fn first(self) -> ListIndex {
        ListIndex(self.before_first().0.count_ones() as u8)
    }
}

impl core::ops::BitOr for ListSet {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl core::ops::BitAnd for ListSet {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// What a rule does. The first six are RPZ's, and their numbers are stored in [`Matches::policy`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Action {
    NxDomain = 1,
    NoData = 2,
    Passthru = 3,
    Drop = 4,
    TcpOnly = 5,
    LocalData = 6,
    /// Gives `filter.answer`.
    Block = 7,
    /// An exception.
    Allow = 8,
}

/// The lists that have a rule for a name or an address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Matches {
    /// For a name, the lists with an exception. For a client, the lists that name it in `clients`.
    pub allow: ListSet,
    pub block: ListSet,
    /// The same for rules with `$important`.
    pub important_allow: ListSet,
    pub important_block: ListSet,
    /// Each RPZ zone's [`Action`], one bit of its number in each set. Zero is no rule.
    pub policy: [ListSet; 3],
}

impl Matches {
    /// Adds the rules of a more specific name or prefix. In the lists `overriding`, they replace
    /// the RPZ actions and the ordinary blocks that were found so far, and in [`LOCAL`] the exception.
    #[inline(always)]
    pub fn add(&mut self, specific: &Self, overriding: ListSet) {
        let plane = |bit: usize| ListSet(self.policy[bit].0 & !overriding.0) | specific.policy[bit];
        *self = Self {
            allow: ListSet(self.allow.0 & !(overriding & ListSet::of(LOCAL)).0) | specific.allow,
            block: ListSet(self.block.0 & !overriding.0) | specific.block,
            important_allow: self.important_allow | specific.important_allow,
            important_block: self.important_block | specific.important_block,
            policy: [plane(0), plane(1), plane(2)],
        };
    }

    #[inline(always)]
    pub fn exceptions(&self) -> ListSet {
        self.allow | self.important_allow
    }

    #[inline(always)]
    pub fn blocks(&self) -> ListSet {
        self.block | self.important_block
    }

    /// The RPZ zones that have a rule.
    #[inline(always)]
    pub fn zones(&self) -> ListSet {
        self.policy[0] | self.policy[1] | self.policy[2]
    }

    /// `zone` must be among [`zones`](Self::zones).
    #[inline(always)]
    pub fn action(&self, zone: ListIndex) -> Action {
        let bit = |bit: usize| u8::from(self.policy[bit].has(zone)) << bit;
        match bit(0) | bit(1) | bit(2) {
            1 => Action::NxDomain,
            2 => Action::NoData,
            3 => Action::Passthru,
            4 => Action::Drop,
            5 => Action::TcpOnly,
            _ => Action::LocalData,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decision {
    pub list: ListIndex,
    pub action: Action,
    /// An earlier RPZ zone has rules for addresses, so the answer may still overrule this.
    pub awaits_answer: bool,
}

/// What [`decide`] must know of the lists in force.
#[derive(Debug, Clone, Copy)]
pub struct ListRoles {
    /// Those that apply to every client.
    pub everyone: ListSet,
    /// The operator's own rules, and the lists with `action = "allow"`.
    pub trusted: ListSet,
    /// The RPZ zones that have rules for an answer's addresses.
    pub address_zones: ListSet,
}

/// The first of these decides:
///
/// 1. An exception in a trusted list.
/// 2. An important block in [`CONFIGURED`].
/// 3. An important exception, or any other while there is no important block.
/// 4. The first RPZ zone that matches, by the client before the name.
/// 5. A block.
#[inline(always)]
pub fn decide(name: &Matches, client: &Matches, roles: ListRoles) -> Option<Decision> {
    let lists = roles.everyone | client.allow;
    let final_by = |set: ListSet, action| {
        Some(Decision {
            list: set.first(),
            action,
            awaits_answer: false,
        })
    };
    let trusted = name.exceptions() & roles.trusted & lists;
    if !trusted.is_empty() {
        return final_by(trusted, Action::Allow);
    }
    let important = name.important_block & lists;
    if important.has(CONFIGURED) {
        return final_by(important, Action::Block);
    }
    let (allow, block) = match important.is_empty() {
        true => (name.exceptions() & lists, name.block & lists),
        false => (name.important_allow & lists, important),
    };
    let zones = (name.zones() | client.zones()) & lists;
    if !allow.is_empty() {
        final_by(allow, Action::Allow)
    } else if !zones.is_empty() {
        let list = zones.first();
        Some(Decision {
            list,
            action: if client.zones().has(list) {
                client.action(list)
            } else {
                name.action(list)
            },
            awaits_answer: !(roles.address_zones & lists & zones.before_first()).is_empty(),
        })
    } else if !block.is_empty() {
        final_by(block, Action::Block)
    } else {
        None
    }
}

/// `filter.answer`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum BlockAnswer {
    NxDomain,
    NoData,
    Refused,
    /// 0.0.0.0 or `::`.
    Null,
}

/// The replies that do not depend on the name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum BlockedReply {
    NxDomain,
    NoData,
    Refused,
    NullA,
    NullAaaa,
    Truncated,
}

impl BlockedReply {
    pub const ALL: [Self; 6] = [
        Self::NxDomain,
        Self::NoData,
        Self::Refused,
        Self::NullA,
        Self::NullAaaa,
        Self::Truncated,
    ];

    /// Each stored reply's one record is owned by a pointer to the question's name. Returns whether that
    /// must [point to its parent](is_parents_soa) instead.
    #[inline(always)]
    pub const fn is_parents(self, kind: KeyFields, labels: usize) -> bool {
        match self {
            Self::NxDomain => is_parents_soa(Rcode::NX_DOMAIN, kind.record_type(), labels),
            Self::NoData => is_parents_soa(Rcode::NO_ERROR, kind.record_type(), labels),
            _ => false,
        }
    }

    /// The reply for [`Action::Block`]. `answer` is a [`BlockAnswer`]. A client takes only NXDOMAIN
    /// for a canary name as the sign to use the network's DNS.
    #[inline(always)]
    pub const fn for_block(answer: u8, kind: KeyFields, is_canary: bool) -> Self {
        const A_IN: u32 = u32::from_le_bytes([0, 1, 0, 1]);
        const AAAA_IN: u32 = u32::from_le_bytes([0, 28, 0, 1]);
        let is_null = answer == BlockAnswer::Null as u8;
        match kind.bits() as u32 {
            _ if is_canary || answer == BlockAnswer::NxDomain as u8 => Self::NxDomain,
            _ if answer == BlockAnswer::Refused as u8 => Self::Refused,
            A_IN if is_null => Self::NullA,
            AAAA_IN if is_null => Self::NullAaaa,
            _ => Self::NoData,
        }
    }
}

/// Class CH asks about the server, and its names are not the Internet's.
#[inline(always)]
pub const fn is_filtered(kind: KeyFields) -> bool {
    kind.class() != crate::dns::CLASS_CH
}

/// Which queries the program must look up in the rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u64)]
pub enum Coverage {
    None,
    /// Misses, and hits whose record says so.
    Names,
    /// An RPZ zone has rules for clients.
    EveryQuery,
}

#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct FilterSwitches {
    /// A [`Coverage`].
    pub coverage: Shared<u64>,
    /// A [`Moment`](crate::time::Moment).
    pub paused_until: Shared<u64>,
}
