//! What the daemon tells about itself. These types are the JSON that scripts read: a field may
//! be added, but never renamed or removed.

mod cache;
mod clients;
mod counts;
mod event;
mod fetches;
mod figure;
mod filter;
mod histogram;
mod question;
mod settings;
mod stats;
mod status;
mod upstreams;

pub use cache::{CacheEntry, CacheListing, Flushed, record_text};
pub use clients::{
    ClientClass, ClientEntry, ClientId, ClientListing, ClientName, ClientTransport, Killed,
};
pub use counts::{ByPath, Counts, rcode_label};
pub use event::{Path, QueryEvent};
pub use fetches::{FetchEntry, FetchListing};
pub use figure::{Declared, Figure, MetricKind, Series, Value};
pub use filter::{ExplainedRule, Explanation, FilterStats, ListStats, SkippedLine};
pub use histogram::{Bucket, Histogram};
pub use question::Question;
pub use settings::{Reconfigured, Rewritten, SettingValues};
pub use stats::{
    Build, Connections, DnstapStats, Fetches, HandshakeStats, Occupancy, PredictStats,
    PrefetchStats, Stats, StoreStats,
};
pub use status::{
    AttachMode, Detached, InterfaceStatus, Network, State, Status, Unattached, UnattachedCause,
};
pub use upstreams::{UpstreamListing, UpstreamRole, UpstreamState, UpstreamStats, zones_up};

/// The version of this binary.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
