//! What the daemon decides. All of it takes the time as an argument, and owns no socket or clock.

mod access;
mod alias;
mod cache;
pub mod chain;
pub mod connections;
mod cpu_cache;
pub mod failover;
mod fetches;
pub mod filter;
mod limiter;
pub mod local;
mod maps;
mod old_table;
mod passes;
pub mod pool;
mod predict;
mod quota;
mod repeats;
mod resolver;
mod rules;
#[cfg(test)]
mod scenarios;
mod shard;
mod sources;
mod table;
mod tuner;
mod zones;

pub use access::{Access, TooManyPrefixes};
pub use cache::{Cursor, Expiry, Scope, StoredAnswer};
pub use fetches::FetchId;
pub use maps::Maps;
pub use old_table::OldTable;
pub use passes::PassWatch;
pub use predict::StoredPattern;
pub use quota::Quota;
pub use repeats::RepeatWatch;
pub use resolver::{
    Action, Client, Failure, FetchRequest, Parsed, Primary, Resolver, Sample, Step,
};
pub use rules::{CacheRules, ClientRules, Rules};
pub use sources::{AnswerSources, SourceChange};
pub use table::{TableMaps, geometry};
pub use zones::ByZone;
