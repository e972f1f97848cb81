//! What is wrong now. Each warning shows in `status`, and is counted in `xdpdns_warnings`.

use parking_lot::Mutex;
use tracing::warn;

use crate::report::Counts;

/// What a warning is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Listener,
    Upstream,
    Access,
    Connections,
    Certificate,
    Interface,
    Kernel,
    Filter,
    Hosts,
    Settings,
    Reload,
    Files,
    Snapshot,
    Log,
    Metrics,
}

impl Topic {
    /// In the order of declaration, which is that of `status`.
    const ALL: [(Self, &str); 15] = [
        (Self::Listener, "listener"),
        (Self::Upstream, "upstream"),
        (Self::Access, "access"),
        (Self::Connections, "connections"),
        (Self::Certificate, "certificate"),
        (Self::Interface, "interface"),
        (Self::Kernel, "kernel"),
        (Self::Filter, "filter"),
        (Self::Hosts, "hosts"),
        (Self::Settings, "settings"),
        (Self::Reload, "reload"),
        (Self::Files, "files"),
        (Self::Snapshot, "snapshot"),
        (Self::Log, "log"),
        (Self::Metrics, "metrics"),
    ];
}

/// The warnings that hold, in words for people.
#[derive(Debug, Default)]
pub struct Warnings(Mutex<[Vec<String>; Topic::ALL.len()]>);

impl Warnings {
    /// Replaces a topic's warnings, and logs those that are new.
    pub fn report(&self, topic: Topic, warnings: impl IntoIterator<Item = String>) {
        let (warnings, held) = (Vec::from_iter(warnings), &mut self.0.lock()[topic as usize]);
        for new in warnings.iter().filter(|warning| !held.contains(warning)) {
            warn!("{new}");
        }
        *held = warnings;
    }

    /// Replaces the warnings of a topic that does its own logging.
    pub fn show(&self, topic: Topic, warnings: impl IntoIterator<Item = String>) {
        self.0.lock()[topic as usize] = Vec::from_iter(warnings);
    }

    pub fn all(&self) -> Vec<String> {
        self.0.lock().concat()
    }

    pub fn counts(&self) -> Counts {
        let held = self.0.lock();
        Counts::from_iter(
            Topic::ALL.map(|(topic, label)| (label, held[topic as usize].len() as u64)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_explains_each_topic() {
        for (index, (topic, label)) in Topic::ALL.into_iter().enumerate() {
            assert_eq!(topic as usize, index);
            assert!(
                include_str!("../../../docs/metrics.md").contains(&format!("\n| `{label}` |")),
                "{label}"
            );
        }
    }
}
