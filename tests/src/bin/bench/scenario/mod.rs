//! One file a scenario.

mod hits;

use anyhow::Result;

use crate::Bench;
use crate::report::Table;

pub struct Scenario {
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(&Bench) -> Result<Table>,
}

pub const ALL: &[Scenario] = &[hits::SCENARIO];
