//! What `xdpdns check` finds in the filter's settings and files.

use anyhow::Result;

use super::list;
use crate::config::Config;

/// Reads each list that is a file.
pub fn check(config: &Config) -> Result<()> {
    (config.lists.iter()).try_for_each(|list| list::check(list, config.filter.max_list_size))
}
