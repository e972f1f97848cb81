//! What the program counts, under the names that metrics show.

use bytemuck::{Pod, Zeroable};

use crate::shared::Shared;

macro_rules! labelled {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $label:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            pub const fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)+
                }
            }
        }
    };
}

labelled! {
    /// How a query ended. Each query has exactly one.
    Outcome {
        /// Answered from the cache.
        Hit = "hit",
        /// Waited for a fetch, and got its answer or SERVFAIL.
        Miss = "miss",
        /// From outside the access list, or a request that is not served, such as a zone transfer.
        Refused = "refused",
        /// Answered with FORMERR, or not a query at all and ignored.
        Malformed = "malformed",
        /// Answered with NOTIMP or BADVERS.
        Unsupported = "unsupported",
        /// Answered with SERVFAIL because of a limit on waiting clients or on fetches.
        Overloaded = "overloaded",
        /// Answered from expired data.
        Stale = "stale",
        /// Dropped, because the same query from the same client is still waiting.
        Duplicate = "duplicate",
        /// Dropped, because its fetch has as many clients as `clients-per-query` allows.
        OverLimit = "over_limit",
        /// Dropped, or answered with TC, because its client is over a rate limit.
        RateLimited = "rate_limited",
        /// Answered or dropped by a rule of the filter.
        Blocked = "blocked",
        /// Answered from local data.
        Local = "local",
    }
}

labelled! {
    /// Why the program passed a query for one of our addresses to the daemon.
    PassReason {
        /// The table has no answer.
        Miss = "miss",
        /// The table's answer has expired.
        Expired = "expired",
        /// The reply exceeds the client's size limit or the MTU.
        TooLarge = "too_large",
        /// The daemon changed the answer or the settings while they were being read.
        Changed = "changed",
        /// The driver left no room to grow the frame.
        NoRoom = "no_room",
        /// IP options, a fragment, or lengths that disagree.
        UnusualPacket = "unusual_packet",
        /// An address or port that is left to the kernel's checks, such as a multicast source.
        UnusualAddress = "unusual_address",
        BadChecksum = "bad_checksum",
        /// Anything but one plain question with at most a plain OPT record.
        UnusualQuery = "unusual_query",
        /// With `xdp.route-check`, the route to the client does not lead out of this interface.
        Route = "route",
        /// The frame is not in one buffer, or is several datagrams merged (GSO).
        MultiBuffer = "multi_buffer",
        /// The frame arrived on an inactive bond port, or on a bridge port that is not forwarding.
        InactivePort = "inactive_port",
        /// The query's checksum was left to offload, and the reply's might not be completed on its way back.
        UnfinishedChecksum = "unfinished_checksum",
        /// The query preempted another on the same CPU, which only `PREEMPT_RT` allows.
        Busy = "busy",
        /// A rule or a pause of the filter needs the daemon.
        Filter = "filter",
        /// From `proxy-protocol.from`, but without a PROXY header that names an IP client.
        Proxy = "proxy",
        /// Other tc programs on the interface would see the reply, and not the query.
        TcPrograms = "tc_programs",
        /// NAT or a stateful firewall has handled the query, or may have, and must handle the reply too.
        Conntrack = "conntrack",
    }
}

labelled! {
    /// What a rate limit counts.
    RateLimit {
        Queries = "queries",
        Misses = "misses",
    }
}

/// Slots for each kind of counter. The spare ones let a counter be added without changing the layout.
pub const SLOTS: usize = 16;
/// Those of [`PinnedCounters::passed`], then those of [`MorePassed`].
pub const PASS_SLOTS: usize = 2 * SLOTS;

/// One CPU's part of [`Counters`], in the map that outlives a daemon.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct PinnedCounters {
    pub outcomes: [Shared<u64>; SLOTS],
    pub passed: [Shared<u64>; SLOTS],
    pub responses: [Shared<u64>; SLOTS],
    pub over_rate: [Shared<u64>; RateLimit::ALL.len()],
    pub signals_lost: Shared<u64>,
}

impl PinnedCounters {
    pub const WORDS: usize = size_of::<Self>() / 8;
}

/// One CPU's counts of the pass reasons for which [`PinnedCounters`] has no slot. They start at zero with
/// each daemon.
pub type MorePassed = [Shared<u64>; SLOTS];

/// The sums of all CPUs' counters.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Counters {
    /// By [`Outcome`].
    pub outcomes: [u64; SLOTS],
    /// By [`PassReason`].
    pub passed: [u64; PASS_SLOTS],
    /// By response code.
    pub responses: [u64; SLOTS],
    /// Queries over each [`RateLimit`], in a dry run too.
    pub over_rate: [u64; RateLimit::ALL.len()],
    /// Signals that found the ring full.
    pub signals_lost: u64,
}

impl Counters {
    pub fn new(pinned: &[u64; PinnedCounters::WORDS], more_passed: &[u64; SLOTS]) -> Self {
        let (before, after) = pinned.split_at(core::mem::offset_of!(PinnedCounters, responses) / 8);
        let mut words = [0; size_of::<Self>() / 8];
        let values = before.iter().chain(more_passed).chain(after);
        for (word, &value) in words.iter_mut().zip(values) {
            *word = value;
        }
        bytemuck::cast(words)
    }
}

const _: () = assert!(Outcome::ALL.len() <= SLOTS && PassReason::ALL.len() <= PASS_SLOTS);
