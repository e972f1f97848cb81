//! Findings about the kernel and this process.

use caps::{Capability, CapsHashSet};

use super::{
    Check, Finding,
    Severity::{Failure, Note, Warning},
};
use crate::{
    config::{XdpConfig, XdpMode},
    xdp::{BPF_FS, LoadError, missing_capabilities},
};

/// The oldest kernel that is tested.
const MINIMUM: (u32, u32) = (6, 1);

pub(super) struct System {
    /// As `uname -r` prints it.
    pub release: String,
    pub capabilities: CapsHashSet,
    pub load_error: Option<LoadError>,
    pub pin_dir_is_bpf: bool,
    pub has_daemon: bool,
}

pub(super) fn findings(system: &System, config: &XdpConfig) -> Vec<Finding> {
    let privileges = privileges(system);
    // Without privileges, a test load would only report the same problem, and the pin folder is unreadable.
    let is_privileged = privileges.severity == super::Severity::Ok;
    let program = is_privileged.then(|| program(system, config));
    let bpf_fs = (is_privileged || !system.has_daemon).then(|| bpf_fs(system, config));
    [Some(kernel(system)), Some(privileges), program, bpf_fs]
        .into_iter()
        .flatten()
        .collect()
}

fn program(system: &System, config: &XdpConfig) -> Finding {
    let Some(error) = &system.load_error else {
        return Check::Program.ok("the kernel accepts the XDP program");
    };
    let fix = match error {
        LoadError::Privileges => "use `sudo`",
        LoadError::Memory(_) => "free some memory",
        LoadError::Forbidden => "`dmesg` may name what forbids it",
        LoadError::Verifier(_) | LoadError::Other(_) => {
            "use one of the kernels that the manual lists as tested, and report this message"
        }
    };
    if error.is_refusal() && config.mode == XdpMode::Auto {
        let message = format!("{error}; the daemon would serve on sockets alone");
        Check::Program.found(Warning, message, fix)
    } else {
        Check::Program.found(Failure, error.to_string(), fix)
    }
}

fn kernel(system: &System) -> Finding {
    let release = &system.release;
    match crate::host::version_in(release) {
        Some(version) if version < MINIMUM => Check::Kernel.found(
            // Distributions backport features, so an old kernel is a warning only if loading failed.
            if system.load_error.is_some() {
                Warning
            } else {
                Note
            },
            format!(
                "Linux {release} is older than {}.{}, the oldest that is tested",
                MINIMUM.0, MINIMUM.1
            ),
            "install a newer kernel, or run without --interface",
        ),
        _ => Check::Kernel.ok(format!("Linux {release}")),
    }
}

fn privileges(system: &System) -> Finding {
    let missing = missing_capabilities(&system.capabilities);
    let missing: Vec<_> = missing.iter().map(Capability::to_string).collect();
    if missing.is_empty() {
        return Check::Privileges.ok("this process may load and attach XDP programs");
    }
    if system.has_daemon {
        let message = "the daemon is running, and this user may not try the XDP program";
        return Check::Privileges.found(Note, message, "use `sudo` to check that too");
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
