//! Attaches the program to an interface, through a BPF link and nothing else.

use std::{io, os::fd::BorrowedFd};

use anyhow::{Context as _, Result, anyhow, bail};

use super::{AttachMode, AttachedProgram, BpfLink, Device, Link, refusal};
use crate::config::XdpMode;

/// The program on one interface. It is detached when this is dropped, or the process dies,
/// unless its link is pinned.
#[derive(Debug)]
pub struct Attachment {
    pub mode: AttachMode,
    /// A human-readable reason for the choice of mode.
    pub reason: String,
    pub link: BpfLink,
}

/// Attaches to `device`, using `program` to get the entry point for the chosen mode. Never
/// displaces another program.
pub fn attach<'a>(
    program: impl Fn(AttachMode) -> io::Result<BorrowedFd<'a>>,
    device: &Device<'_>,
    mode: XdpMode,
) -> Result<Attachment> {
    let link = device.link;
    attach_with(
        device,
        mode,
        |mode| BpfLink::create(program(mode)?, link.index, mode),
        || refusal::ask_why(program(AttachMode::Native).ok()?, link.index),
    )
    .with_context(|| format!("cannot attach to {}", link.name.escape_debug()))
}

/// Why no mode that `wanted` allows can work on the device, and what to do about it.
pub fn unfit(device: &Device<'_>, wanted: XdpMode) -> Option<(&'static str, &'static str)> {
    const SOCKETS: &str = "serve its addresses with `xdpdns run --listen ADDRESS`";
    let (link, has_tcx) = (device.link, device.host.has_tcx);
    match wanted {
        XdpMode::Tc if !has_tcx => Some((
            "xdp.mode is \"tc\", and this kernel has no tcx links",
            "use Linux 6.6 or later, or set xdp.mode to \"auto\"",
        )),
        _ if link.ethernet || link.loopback => None,
        _ if !link.bare_ip => Some(("it is not an Ethernet, tun or WireGuard interface", SOCKETS)),
        _ if !has_tcx => Some((
            "it has no Ethernet headers, and this kernel has no tcx links (Linux 6.6)",
            SOCKETS,
        )),
        XdpMode::Auto | XdpMode::Tc => None,
        XdpMode::Native | XdpMode::Generic => Some((
            "it has no Ethernet headers, so only the tc hook can serve it",
            "set xdp.mode to \"auto\" or \"tc\"",
        )),
    }
}

fn attach_with(
    device: &Device<'_>,
    wanted: XdpMode,
    create: impl Fn(AttachMode) -> io::Result<BpfLink>,
    ask_why: impl Fn() -> Option<String>,
) -> Result<Attachment> {
    use AttachMode::{Generic, Native, Tc};

    let (link, fallback) = (device.link, device.host.fallback_mode());
    if let Some((cause, fix)) = unfit(device, wanted) {
        bail!("{cause}; {fix}");
    }
    let may_use_tc = fallback == Tc && matches!(wanted, XdpMode::Auto | XdpMode::Tc);
    if let Some(program) = link.xdp.filter(|_| !may_use_tc) {
        bail!(occupied(link, program));
    }
    let attempt = |mode, reason: &str| {
        create(mode).map(|link| Attachment {
            mode,
            reason: reason.to_owned(),
            link,
        })
    };
    let settle = |mode, reason: &str| attempt(mode, reason).map_err(|error| explain(link, error));
    let no_native = |error: &io::Error| no_native(device, error, &ask_why);
    match (wanted, device.reason_against_native()) {
        (XdpMode::Generic, _) => settle(Generic, "set by xdp.mode"),
        (XdpMode::Tc, _) => settle(Tc, "set by xdp.mode"),
        (XdpMode::Auto, Some(reason)) => settle(fallback, reason),
        (XdpMode::Auto, None) => {
            attempt(Native, "the driver supports it").or_else(|error| match no_native(&error) {
                Some(reason) => settle(fallback, &reason),
                None if may_use_tc && is_occupied(&error) => {
                    settle(Tc, "a device above or below it has an XDP program")
                }
                None => Err(explain(link, error)),
            })
        }
        (XdpMode::Native, _) => {
            attempt(Native, "set by xdp.mode").map_err(|error| match no_native(&error) {
                Some(reason) => anyhow!("{reason}; or set xdp.mode to \"auto\""),
                None => explain(link, error),
            })
        }
    }
}

/// Why native mode failed, if another mode could still work. Drivers use any errno to refuse a large
/// MTU or too few queues, so only the errors of the kernel's networking core rule out a fallback.
fn no_native(
    device: &Device<'_>,
    error: &io::Error,
    ask_why: impl Fn() -> Option<String>,
) -> Option<String> {
    if let Some(libc::EBUSY | libc::EEXIST | libc::EPERM | libc::EACCES | libc::ENODEV) =
        error.raw_os_error()
    {
        return None;
    }
    let refused = match ask_why() {
        Some(words) => format!("native XDP was refused: {words}"),
        None => format!("native XDP was refused: {error}, and `dmesg` may say why"),
    };
    let fixes = device.obstacles_to_native_xdp().into_iter();
    let fixes = fixes.map(|obstacle| format!("; {}", obstacle.fix));
    Some([refused].into_iter().chain(fixes).collect())
}

fn is_occupied(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
}

fn occupied(link: &Link, AttachedProgram { id, mode }: AttachedProgram) -> String {
    let name = link.name.escape_debug();
    let keyword = mode.keyword();
    format!(
        "an XDP program is already attached (id {id}, {mode} mode), and xdpdns never displaces \
         one; see it with `ip link show dev {name}`, then stop the process that owns it or remove \
         it with `ip link set dev {name} {keyword} off`, or with `xdpdns detach` if xdpdns left it"
    )
}

fn explain(link: &Link, error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        _ if is_occupied(&error) => anyhow!(
            "an XDP program is already attached to it or to a device above it, and xdpdns never \
             displaces one; see it with `ip link show dev {}`",
            link.name.escape_debug()
        ),
        Some(libc::EPERM | libc::EACCES) => {
            anyhow!("permission denied; run as root, or with CAP_BPF and CAP_NET_ADMIN")
        }
        Some(libc::EINVAL | libc::ENODEV) => {
            anyhow!("{error} (the interface is gone, or the kernel has no BPF links for this hook)")
        }
        _ => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::{Host, LinkKind};

    fn card() -> Link {
        Link {
            name: "eth0".to_owned(),
            ethernet: true,
            ..Link::default()
        }
    }

    /// Attaches to a driver that answers a request for native mode with `errno`.
    fn outcome(link: &Link, mode: XdpMode, errno: Option<i32>) -> Result<AttachMode, String> {
        outcome_on(&Host::default(), link, mode, errno)
    }

    fn outcome_on(
        host: &Host,
        link: &Link,
        mode: XdpMode,
        errno: Option<i32>,
    ) -> Result<AttachMode, String> {
        let create = |mode| match (mode, errno) {
            (AttachMode::Native, Some(errno)) => Err(io::Error::from_raw_os_error(errno)),
            _ => tempfile::tempfile().map(|file| BpfLink(file.into())),
        };
        let device = Device::unprobed(host, link);
        let attachment = attach_with(&device, mode, create, || None);
        attachment.map(|a| a.mode).map_err(|e| e.to_string())
    }

    #[test]
    fn auto_is_native_unless_the_driver_refuses() {
        let auto = |errno| outcome(&card(), XdpMode::Auto, errno);
        assert_eq!(auto(None), Ok(AttachMode::Native));
        for errno in [libc::EOPNOTSUPP, libc::EINVAL, libc::ERANGE] {
            assert_eq!(auto(Some(errno)), Ok(AttachMode::Generic));
        }
        let lost_race = auto(Some(libc::EBUSY)).unwrap_err();
        assert!(lost_race.contains("already attached"), "{lost_race}");
    }

    #[test]
    fn a_veth_with_an_unseen_peer_is_native_only_on_request() {
        let kind = LinkKind::Veth { peer: None };
        let veth = Link { kind, ..card() };
        let mode = |wanted| outcome(&veth, wanted, None);
        assert_eq!(mode(XdpMode::Auto), Ok(AttachMode::Generic));
        assert_eq!(mode(XdpMode::Native), Ok(AttachMode::Native));
    }

    #[test]
    fn native_on_request_never_settles_for_generic() {
        let error = outcome(&card(), XdpMode::Native, Some(libc::EOPNOTSUPP)).unwrap_err();
        assert!(error.contains("set xdp.mode"), "{error}");
    }

    #[test]
    fn an_occupied_interface_is_refused_with_the_way_to_free_it() {
        let mode = AttachMode::Generic;
        let xdp = Some(AttachedProgram { id: 42, mode });
        let error = outcome(&Link { xdp, ..card() }, XdpMode::Auto, None).unwrap_err();
        assert!(error.contains("id 42") && error.contains("eth0 xdpgeneric off"));
    }

    #[test]
    fn with_tcx_auto_takes_tc_wherever_native_xdp_is_not_to_be_had() {
        let host = Host {
            has_tcx: true,
            ..Host::default()
        };
        let auto = |link: &Link, errno| outcome_on(&host, link, XdpMode::Auto, errno);
        assert_eq!(auto(&card(), None), Ok(AttachMode::Native));
        for errno in [libc::EOPNOTSUPP, libc::EBUSY] {
            assert_eq!(auto(&card(), Some(errno)), Ok(AttachMode::Tc));
        }
        let xdp = Some(AttachedProgram {
            id: 42,
            mode: AttachMode::Native,
        });
        let kind = LinkKind::Veth { peer: None };
        for link in [Link { xdp, ..card() }, Link { kind, ..card() }, tun()] {
            assert_eq!(auto(&link, None), Ok(AttachMode::Tc));
        }
        let error = outcome_on(&host, &tun(), XdpMode::Generic, None).unwrap_err();
        assert!(error.contains("only the tc hook"), "{error}");
    }

    fn tun() -> Link {
        Link {
            bare_ip: true,
            ..Link::default()
        }
    }

    #[test]
    fn what_no_hook_of_this_kernel_can_serve_is_refused() {
        for (link, mode, cause) in [
            (Link::default(), XdpMode::Auto, "not an Ethernet"),
            (tun(), XdpMode::Auto, "Linux 6.6"),
            (card(), XdpMode::Tc, "Linux 6.6"),
        ] {
            let error = outcome(&link, mode, None).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
