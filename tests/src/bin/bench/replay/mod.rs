//! Ordinary traffic, played to several servers at once.

pub mod origin;
pub mod play;
pub mod ranking;
