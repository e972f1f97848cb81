//! The running configuration, and changes to it.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// By dotted key. One that is not set is null.
pub type SettingValues = serde_json::Map<String, serde_json::Value>;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reconfigured {
    pub changed: Vec<String>,
    /// Changed in the file, and not in force.
    pub needs_restart: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rewritten {
    pub file: PathBuf,
    pub written: Vec<String>,
}
