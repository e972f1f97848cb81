//! Findings about the kernel and this process.

use caps::{Capability, CapsHashSet};

use super::{
    Check, Finding,
    Severity::{Failure, Note},
};
use crate::{config::XdpConfig, xdp::BPF_FS};

/// The newest thing that the program needs is atomic compare-and-exchange. XDP links came in 5.9,
/// and ring buffers, the boot clock and CAP_BPF in 5.8.
const MINIMUM: (u32, u32) = (5, 12);

pub(super) struct System {
    /// As `uname -r` prints it.
    pub release: String,
    pub capabilities: CapsHashSet,
    pub load_error: Option<String>,
    pub pin_dir_is_bpf: bool,
}

pub(super) fn findings(system: &System, config: &XdpConfig) -> Vec<Finding> {
    let privileges = privileges(&system.capabilities);
    let program = match &system.load_error {
        None => Some(Check::Program.ok("the kernel accepts the XDP program")),
        // It would only repeat the lack of privileges.
        Some(_) if privileges.severity == Failure => None,
        Some(error) => Some(Check::Program.found(
            Failure,
            error,
            "look for a lockdown or security module in `dmesg`, or try a newer kernel",
        )),
    };
    [
        Some(kernel(system)),
        Some(privileges),
        program,
        Some(bpf_fs(system, config)),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn kernel(system: &System) -> Finding {
    let release = &system.release;
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) if (major, minor) < MINIMUM => Check::Kernel.found(
            // Distributions port features back, so loading has the last word.
            if system.load_error.is_some() {
                Failure
            } else {
                Note
            },
            format!("Linux {release} is older than {}.{}", MINIMUM.0, MINIMUM.1),
            "install a newer kernel, or run without --interface",
        ),
        _ => Check::Kernel.ok(format!("Linux {release}")),
    }
}

fn privileges(held: &CapsHashSet) -> Finding {
    use Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON, CAP_SYS_ADMIN};
    let missing: Vec<_> = [CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN]
        .iter()
        .filter(|needed| !held.contains(needed) && !held.contains(&CAP_SYS_ADMIN))
        .map(Capability::to_string)
        .collect();
    if missing.is_empty() {
        return Check::Privileges.ok("this process may load and attach XDP programs");
    }
    Check::Privileges.found(
        Failure,
        format!("this process lacks {}", missing.join(", ")),
        "use `sudo`, or `setcap cap_bpf,cap_perfmon,cap_net_admin,cap_net_bind_service=ep \
         $(command -v xdpdns)`",
    )
}

fn bpf_fs(system: &System, config: &XdpConfig) -> Finding {
    let folder = config.pin_dir.display();
    let can_mount = config.pin_dir.starts_with(BPF_FS)
        && system.capabilities.contains(&Capability::CAP_SYS_ADMIN);
    if system.pin_dir_is_bpf {
        Check::BpfFs.ok(format!("{folder} is in a BPF file system"))
    } else if !config.keep_attached {
        Check::BpfFs.ok("not needed without xdp.keep-attached")
    } else {
        let (severity, result) = match can_mount {
            true => (Note, "the daemon will try to mount one"),
            false => (Failure, "xdp.keep-attached needs one"),
        };
        Check::BpfFs.found(
            severity,
            format!("{folder} is not in a BPF file system; {result}"),
            format!("run `mount -t bpf bpf {BPF_FS}`, and keep xdp.pin-dir below it"),
        )
    }
}
