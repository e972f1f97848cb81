//! Looks a query up in the rule table, and answers it if it is blocked.

use resolver_common::counters::Outcome;
use resolver_common::dns::{Flags, HEADER_LEN, MAX_LABEL_LEN};
use resolver_common::filter::{self, Action, BlockedReply, Coverage, ListIndex, Matches};
use resolver_common::key::lowercase;
use resolver_common::record::{Page, RecordClass};
use resolver_common::rules::{CANARY_LABELS, RuleHash, RuleTable, Scope, automaton, header};

use crate::host::Host;
use crate::maps::{self, RulePages};
use crate::scratch::Scratch;
use crate::stage::stage;
use crate::verifier::{compiler_barrier, opaque};

/// The most look-ups for a name, and for a client. A name may have more labels: only a rule with more,
/// or more lengths of client prefixes, leaves a query to the daemon. A power of two.
const MAX_LOOK_UPS: usize = 16;
const MAX_LABELS: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ruling {
    /// The query goes its usual way.
    Serve,
    /// The scratch memory has the reply.
    Reply,
    Drop,
    /// Only the daemon can decide.
    Pass,
}

/// The filter's part of the scratch memory.
#[repr(C)]
pub struct Filtering {
    pub ruling: Ruling,
    /// The list that blocks the query.
    pub list: ListIndex,
    labels: usize,
    /// Where each label starts in the name.
    starts: [u8; MAX_LABELS],
    /// The hashes of the name's suffixes, the shortest first.
    suffixes: [RuleHash; MAX_LOOK_UPS],
    /// How many of them are known, and the last.
    hashed: usize,
    hash: RuleHash,
    name: Matches,
    client: Matches,
    /// The automaton's state, and how many labels it has yet to read.
    state: u16,
    unread: usize,
}

/// Call it once the answer table has been searched. A hit that no rule concerns costs two loads.
#[inline(always)]
pub fn rule(scratch: &mut Scratch, host: &Host) -> Ruling {
    let switches = &host.settings.filter;
    let class = scratch.reply.ok().map(|()| scratch.head.shape.class());
    let needed = match class {
        Some(RecordClass::Local) => return Ruling::Serve,
        Some(RecordClass::Blocked) if is_paused(scratch, host) => return Ruling::Pass,
        Some(RecordClass::Answer | RecordClass::Blocked) => Coverage::EveryQuery,
        Some(RecordClass::Listed) | None => Coverage::Names,
    };
    if switches.coverage.get() < needed as u64
        || is_paused(scratch, host)
        || !filter::is_filtered(scratch.query.kind)
    {
        return Ruling::Serve;
    }
    find_labels(scratch, host);
    apply_rules(scratch, host)
}

#[inline(always)]
fn is_paused(scratch: &Scratch, host: &Host) -> bool {
    scratch.now.nanos() < host.settings.filter.paused_until.get()
}

stage! {
    fn find_labels(scratch, _) -> () {
        (scratch.filtering.hash, scratch.filtering.hashed) = (RuleHash::root(&maps::geometry().seed), 0);
        let mut offset = 0;
        for label in 0..MAX_LABELS {
            let len: u8 = scratch.message.get(HEADER_LEN + offset);
            scratch.filtering.labels = label;
            if len == 0 {
                break;
            }
            scratch.filtering.starts[label] = offset as u8;
            offset += 1 + usize::from(len);
        }
    }
}

stage! {
    /// Adds the next longer suffix to those that are hashed.
    fn hash_suffix(scratch, _) -> () {
        let seed = &maps::geometry().seed;
        let Filtering { labels, hashed, ref starts, mut hash, .. } = scratch.filtering;
        let start = HEADER_LEN + usize::from(starts[opaque(labels - 1 - hashed) % MAX_LABELS]);
        let len = 1 + usize::from(scratch.message.get::<u8>(start));
        for word in 0..usize::from(MAX_LABEL_LEN).div_ceil(8) {
            let offset = 8 * word;
            if offset >= len {
                break;
            }
            hash = hash.with(seed, lowercase(scratch.message.get(start + offset)), len - offset);
        }
        scratch.filtering.suffixes[opaque(hashed) % MAX_LOOK_UPS] = hash;
        (scratch.filtering.hash, scratch.filtering.hashed) = (hash, hashed + 1);
    }
}

stage! {
    /// Takes the automaton through the last label that it has not read, and the boundary before that.
    fn read_label(scratch, _) -> () {
        let Some(table) = Table::current() else {
            scratch.filtering.state = automaton::TOUCHED;
            return;
        };
        let Filtering { unread, ref starts, mut state, .. } = scratch.filtering;
        let start = HEADER_LEN + usize::from(starts[opaque(unread - 1) % MAX_LABELS]);
        let len = usize::from(scratch.message.get::<u8>(start));
        for read in 0..usize::from(MAX_LABEL_LEN) {
            if opaque(read) >= len || state < automaton::START {
                break;
            }
            state = table.step(state, table.symbol(scratch.message.get(start + len - read)));
        }
        let boundary = if unread == 1 { automaton::END } else { automaton::DOT };
        (scratch.filtering.state, scratch.filtering.unread) = (table.step(state, boundary), unread - 1);
    }
}

stage! {
    /// `Pass` if a pattern may spare the name, and otherwise `Serve`.
    fn ask_automaton(scratch, host) -> Ruling {
        (scratch.filtering.state, scratch.filtering.unread) = (automaton::START, scratch.filtering.labels);
        for _ in 0..MAX_LABELS {
            compiler_barrier();
            if scratch.filtering.unread == 0 || scratch.filtering.state < automaton::START {
                break;
            }
            read_label(scratch, host);
        }
        compiler_barrier();
        match scratch.filtering.state {
            automaton::UNTOUCHED => Ruling::Serve,
            _ => Ruling::Pass,
        }
    }
}

stage! {
    fn apply_rules(scratch, host) -> Ruling {
        Table::current().map_or(Ruling::Pass, |table| table.apply(scratch, host))
    }
}

struct Table {
    pages: &'static RulePages,
    header: &'static Page,
}

impl RuleTable for Table {
    #[inline(always)]
    fn page(&self, number: u32) -> Option<&Page> {
        maps::rule_page(self.pages, number)
    }

    #[inline(always)]
    fn header_page(&self) -> &Page {
        self.header
    }

    #[inline(always)]
    fn opaque(value: usize) -> usize {
        opaque(value)
    }

    #[inline(always)]
    #[expect(unsafe_code, reason = "a global function takes a raw pointer")]
    fn add_rules(&self, hash: RuleHash, scope: Scope, matches: &mut Matches) {
        // SAFETY: the pointer comes from a mutable reference.
        let added = unsafe { add_rules(core::ptr::from_mut(matches).cast(), hash.0, scope as u64) };
        opaque(added as usize);
    }
}

/// Global, as a [`stage`](crate::stage) is, so that the verifier checks it once and not for each label.
/// It cannot be given a map, and takes the current table.
///
/// # Safety
///
/// `matches` must come from a `&mut Matches`.
#[expect(
    unsafe_code,
    reason = "a global function takes only integers and raw pointers"
)]
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn add_rules(
    matches: *mut [u64; size_of::<Matches>() / 8],
    hash: u64,
    scope: u64,
) -> u32 {
    // SAFETY: the caller made the pointer from a reference. Only the verifier thinks it may be null.
    if let Some(matches) = unsafe { matches.cast::<Matches>().as_mut() }
        && let Some(table) = Table::current()
        && let Some(class) = table.find(RuleHash(hash))
    {
        let scope = if scope == Scope::Exact as u64 {
            Scope::Exact
        } else {
            Scope::Below
        };
        table.add_class(class, scope, matches);
    }
    opaque(0) as u32
}

impl Table {
    #[inline(always)]
    fn current() -> Option<Self> {
        let pages = maps::rule_pages()?;
        Some(Self {
            pages,
            header: maps::rule_page(pages, 0)?,
        })
    }

    /// The daemon waits for running programs after each switch, so none meets more than one.
    #[inline(always)]
    fn is_current(&self) -> bool {
        Self::current().is_some_and(|now| now.header(header::SERIAL) == self.header(header::SERIAL))
    }

    #[inline(always)]
    fn apply(&self, scratch: &mut Scratch, host: &Host) -> Ruling {
        for index in 0..MAX_LOOK_UPS {
            if opaque(index)
                >= scratch
                    .filtering
                    .labels
                    .min(self.header(header::DEPTH) as usize)
            {
                break;
            }
            hash_suffix(scratch, host);
        }
        compiler_barrier();
        let Filtering {
            labels,
            suffixes,
            name,
            ..
        } = &mut scratch.filtering;
        let suffix = |index| suffixes[opaque(index) % MAX_LOOK_UPS];
        if !self.match_name::<MAX_LOOK_UPS>(*labels, suffix, name) {
            return Ruling::Pass;
        }
        compiler_barrier();
        let (seed, client) = (&maps::geometry().seed, scratch.datagram.source);
        if !self.match_client::<MAX_LOOK_UPS>(seed, client, &mut scratch.filtering.client)
            || !self.is_current()
        {
            return Ruling::Pass;
        }
        compiler_barrier();
        let Filtering { name, client, .. } = &scratch.filtering;
        let Some(decision) = filter::decide(name, client, self.roles()) else {
            return Ruling::Serve;
        };
        let has_blocked_record =
            scratch.reply.is_ok() && scratch.head.shape.class() == RecordClass::Blocked;
        scratch.filtering.list = decision.list;
        let reply = match decision.action {
            Action::Allow | Action::Passthru if has_blocked_record => return Ruling::Pass,
            Action::Allow | Action::Passthru => return Ruling::Serve,
            _ if decision.awaits_answer => return Ruling::Pass,
            Action::LocalData => return Ruling::Pass,
            Action::Drop => None,
            Action::NxDomain => Some(BlockedReply::NxDomain),
            Action::NoData => Some(BlockedReply::NoData),
            Action::TcpOnly => Some(BlockedReply::Truncated),
            Action::Block => Some(BlockedReply::for_block(
                self.header(header::BLOCK_ANSWER) as u8,
                scratch.query.kind,
                self.is_canary(&scratch.filtering),
            )),
        };
        // A shorter name has left another's hash there. Only a pattern that touches every domain can match it.
        if self.may_touch(scratch.filtering.suffixes[automaton::DOMAIN_LABELS - 1])
            && (ask_automaton(scratch, host) == Ruling::Pass || !self.is_current())
        {
            return Ruling::Pass;
        }
        let Some(reply) = reply else {
            (scratch.outcome, scratch.sections_end) = (Outcome::Blocked, 0);
            return Ruling::Drop;
        };
        self.copy_reply(opaque(reply as usize), scratch);
        if reply.is_parents(scratch.query.kind, scratch.filtering.labels) {
            let parent = HEADER_LEN as u8 + scratch.filtering.starts[1];
            scratch.message.set(scratch.query.end + 1, parent);
        }
        Ruling::Reply
    }

    /// Where it matters, the table is deep enough for the last hash of a short name to be the whole name's.
    #[inline(always)]
    fn is_canary(&self, name: &Filtering) -> bool {
        let [first, second, third] = header::CANARIES;
        let is = |index| self.header(index) == name.hash.0;
        name.labels <= CANARY_LABELS && (is(first) || is(second) || is(third))
    }

    #[inline(always)]
    fn copy_reply(&self, reply: usize, scratch: &mut Scratch) {
        let word = |index| self.header(header::REPLIES + reply * header::REPLY_WORDS + index);
        let start = scratch.query.end;
        scratch.head.status = bytemuck::cast(word(0));
        scratch.flags = Flags(word(1) as u16);
        scratch.sections_end = start + word(2) as usize;
        for index in 3..header::REPLY_WORDS {
            scratch.message.set(start + (index - 3) * 8, word(index));
        }
        scratch.outcome = Outcome::Blocked;
    }
}
