//! The `xdpdns` daemon and its command line. This library is internal to the project.

pub mod host;
pub mod socket;

mod accept;
pub mod commands;
pub mod config;
pub mod control;
pub mod logging;
pub mod metrics;
pub mod report;
