//! The `xdpdns` daemon and its command line. This library is internal to the project.
//!
//! Imports point one way: `commands` → `daemon` → `policy` → `report` → `wire` → `resolver_common`.

mod accept;
mod atomic_file;
pub mod clock;
pub mod commands;
pub mod config;
pub mod connections;
pub mod control;
pub mod daemon;
pub mod dnstap;
pub mod doctor;
pub mod host;
pub mod lists;
pub mod logging;
pub mod memory;
pub mod metrics;
pub mod policy;
pub mod proxy_protocol;
pub mod report;
mod root_files;
pub mod snapshot;
pub mod socket;
pub mod tls;
mod upstream;
pub mod wire;
pub mod xdp;
