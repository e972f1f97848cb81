//! Why the program did not load.

use std::io;

use aya::programs::ProgramError;
use caps::{CapSet, Capability, CapsHashSet};

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(
        "cannot load the XDP program: permission denied; run as root, or with CAP_BPF, \
         CAP_NET_ADMIN and CAP_PERFMON, or leave out --interface to serve on sockets alone"
    )]
    Privileges,
    #[error("cannot allocate the answer table; lower xdp.cache-size")]
    Memory(#[source] anyhow::Error),
    /// The verifier rejected the program, with this message.
    #[error("the kernel's verifier refuses the XDP program: {0}")]
    Verifier(String),
    #[error(
        "the kernel refuses BPF to this process, though it has the capabilities: a lockdown, a \
         security module, a seccomp filter or a user namespace forbids it"
    )]
    Forbidden,
    #[error("the kernel refuses the XDP program: {0:#}")]
    Other(anyhow::Error),
}

impl LoadError {
    /// Whether the kernel is the cause, and not how the daemon was started.
    pub fn is_refusal(&self) -> bool {
        !matches!(self, Self::Privileges | Self::Memory(_))
    }
}

impl From<anyhow::Error> for LoadError {
    fn from(error: anyhow::Error) -> Self {
        let missing =
            missing_capabilities(&caps::read(None, CapSet::Effective).unwrap_or_default());
        let code =
            (error.chain()).find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
        let reason = match error.downcast_ref() {
            Some(ProgramError::LoadError { verifier_log, .. }) => reason(&verifier_log.to_string()),
            _ => None,
        };
        match (code, reason) {
            (_, Some(reason)) if missing.contains(&Capability::CAP_PERFMON) => Self::Verifier(
                format!("{reason} (it is stricter with a process that lacks CAP_PERFMON)"),
            ),
            (_, Some(reason)) => Self::Verifier(reason),
            (Some(libc::EPERM), _) if missing.is_empty() => Self::Forbidden,
            (Some(libc::EPERM), _) => Self::Privileges,
            (Some(libc::ENOMEM), _) => Self::Memory(error),
            _ => Self::Other(error),
        }
    }
}

/// The capabilities that loading and attaching need, and that `held` lacks.
pub fn missing_capabilities(held: &CapsHashSet) -> Vec<Capability> {
    use Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON, CAP_SYS_ADMIN};
    let needed = [CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN].into_iter();
    needed
        .filter(|needed| !held.contains(needed) && !held.contains(&CAP_SYS_ADMIN))
        .collect()
}

/// The end of a verifier's log, without its statistics.
fn reason(log: &str) -> Option<String> {
    const MOST_LINES: usize = 3;
    let lines: Vec<&str> = (log.lines().map(str::trim))
        // Kernels differ in their statistics, but all start them with this line.
        .take_while(|line| !line.starts_with("verification time"))
        .filter(|line| !line.is_empty() && !line.starts_with("Func#"))
        .collect();
    let last = &lines[lines.len().saturating_sub(MOST_LINES)..];
    (!last.is_empty()).then(|| last.join("; "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reason_is_found_before_the_statistics() {
        let words = "BPF program is too large. Processed 1000001 insn";
        let linux_6_1 = "stack depth 8";
        let linux_7_3 =
            "stack depth max 0\nsubprog 0 (xdpdns) main insns_self 9 insns_total 9 stack 8";
        for stack in [linux_6_1, linux_7_3] {
            let statistics = format!("verification time 9 usec\n{stack}\nprocessed 9 insns\n");
            assert_eq!(reason(&format!("{words}\n{statistics}")).unwrap(), words);
            assert_eq!(reason(&statistics), None);
        }
    }
}
