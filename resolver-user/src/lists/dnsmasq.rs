//! dnsmasq's `address=`, `server=` and `local=`. The most specific line decides, and only within its file.

use std::collections::HashSet;

use resolver_common::{filter::Action, rules::RuleHash};

use super::{
    Skip,
    syntax::{is_sink, read_rule_name},
};
use crate::policy::filter::{Effect, Labels, Reach, RuleSet};

/// What dnsmasq does with a name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    /// It answers with an address that leads nowhere.
    Sink,
    /// It asks no server, unless another line names one for the same name.
    NoServer,
    UsualServers,
    /// It asks another server, or answers with a real address.
    Elsewhere,
}

#[derive(Default)]
pub(super) struct DnsmasqReader {
    lines: Vec<(RuleHash, Reach, Target)>,
}

impl DnsmasqReader {
    pub fn knows(line: &[u8]) -> bool {
        (["local=", "server=", "address="].iter()).any(|option| line.starts_with(option.as_bytes()))
    }

    pub fn waiting(&self) -> usize {
        self.lines.len()
    }

    /// Takes each of the line's names that is valid, and fails if any is not.
    pub fn read(
        &mut self,
        line: &[u8],
        labels: &mut Labels,
        rules: &mut RuleSet,
    ) -> Result<(), Skip> {
        let parts = Vec::from_iter(line.split(|&byte| byte == b'/'));
        let [
            option @ (b"local=" | b"server=" | b"address="),
            names @ ..,
            target,
        ] = &parts[..]
        else {
            return Err(Skip::NotABlock);
        };
        let target = match (*option == b"address=", *target) {
            _ if names.is_empty() => return Err(Skip::Syntax),
            (_, b"") => Target::NoServer,
            (true, address) if address == b"#" || is_sink(address) => Target::Sink,
            (false, b"#") => Target::UsualServers,
            _ => Target::Elsewhere,
        };
        let mut result = if target == Target::Elsewhere {
            Err(Skip::NotABlock)
        } else {
            Ok(())
        };
        for name in names {
            let (name, reach) = match name.strip_prefix(b"*.") {
                Some(parent) => (parent, Reach::Below),
                None => (name.strip_prefix(b".").unwrap_or(name), Reach::Subtree),
            };
            let read = read_rule_name(labels, name, 1);
            if read.is_ok() {
                self.lines
                    .push((rules.hash_for_rule(labels), reach, target));
            }
            result = result.and(read);
        }
        result
    }

    /// `action` is what a line that blocks does in this list.
    pub fn finish(self, action: Action, rules: &mut RuleSet) {
        let resolved: HashSet<_> = (self.lines.iter())
            .filter(|(.., target)| matches!(target, Target::UsualServers | Target::Elsewhere))
            .map(|&(name, reach, _)| (name, reach))
            .collect();
        for (name, mut reach, target) in self.lines {
            let effect = match target {
                Target::Elsewhere => Effect::Elsewhere,
                _ if action == Action::Allow => Effect::Act(action),
                Target::UsualServers => Effect::Lift,
                Target::NoServer if resolved.contains(&(name, reach)) => continue,
                Target::NoServer | Target::Sink => {
                    // `*.name` is more specific than `name`.
                    if reach == Reach::Subtree && resolved.contains(&(name, Reach::Below)) {
                        reach = Reach::Name;
                    }
                    Effect::Act(action)
                }
            };
            rules.add(name, reach, effect);
        }
    }
}
