//! Findings about one interface.

use super::{
    Check, Finding,
    Severity::{Failure, Note, Warning},
    expected_mode,
};
use crate::{
    config::XdpMode,
    host::{AttachMode, Device, LinkKind, ObstacleKind, unfit},
};

/// The largest reply of 1232 bytes, with its IPv6 and UDP headers.
const SMALLEST_FULL_MTU: u32 = 1280;

/// The XDP programs that are known to be xdpdns's.
#[derive(Default)]
pub(super) struct OwnPrograms {
    pub ids: Vec<u32>,
    /// Whether `ids` is complete, so that any other program is known to be somebody else's.
    pub is_complete: bool,
}

/// Whether the program can be attached, and in which mode.
pub(super) fn fitness(
    device: &Device<'_>,
    wanted: XdpMode,
    own: &OwnPrograms,
) -> (Option<AttachMode>, Vec<Finding>) {
    let (link, name) = (device.link, &device.link.name);
    if let Some((message, fix)) = unfit(device, wanted) {
        return (None, vec![Check::Interface.found(Failure, message, fix)]);
    }
    let (mode, reason) = match link.xdp {
        Some(program) if own.ids.contains(&program.id) && wanted == XdpMode::Auto => {
            match program.mode {
                AttachMode::Generic if device.host.has_tcx => (
                    AttachMode::Tc,
                    "in place of the generic link that xdpdns has",
                ),
                mode => (mode, "xdpdns is attached so"),
            }
        }
        _ => expected_mode(device, wanted),
    };
    let lacks_native = link.loopback || device.driver.xdp.is_some_and(|xdp| !xdp.native);
    let mut findings = vec![if mode == AttachMode::Native && lacks_native {
        Check::Driver.found(
            Failure,
            "xdp.mode is \"native\", and the driver has no native XDP as it is set up",
            format!("use `--set xdp.mode=auto`; `ethtool -i {name}` names the driver"),
        )
    } else {
        Check::Driver.ok(format!("{mode} mode: {reason}"))
    }];
    if !link.up {
        let fix = format!("run `ip link set dev {name} up`");
        findings.push(Check::Interface.found(Warning, "it is down", fix));
    }
    let may_use_tc = mode == AttachMode::Tc || wanted == XdpMode::Auto && device.host.has_tcx;
    findings.extend(programs(device, own, may_use_tc));
    let obstacles = obstacles(device, wanted);
    let is_unmentioned = |usual: &Finding| obstacles.iter().all(|other| other.check != usual.check);
    let usual = [
        Some(mtu(device)),
        merging(device).filter(|found| mode != AttachMode::Tc || found.fix.is_none()),
    ]
    .into_iter()
    .flatten();
    findings.extend(Vec::from_iter(usual.filter(is_unmentioned)));
    findings.extend(obstacles);
    findings.extend(stacking(device));
    (Some(mode), findings)
}

/// The kernel refuses an XDP program directly below a device that has one.
fn programs(device: &Device<'_>, own: &OwnPrograms, may_use_tc: bool) -> Vec<Finding> {
    let links = [device.link]
        .into_iter()
        .chain(device.host.directly_above(device.link));
    let found = links.filter_map(|link| {
        let (program, name) = (link.xdp?, &link.name);
        let id = program.id;
        let (severity, message, fix) = if may_use_tc
            && !(own.ids.contains(&id) && link == device.link)
        {
            let message = format!("XDP program {id} is on {name}, so xdpdns runs on the tc hook");
            (
                Note,
                message,
                "for native XDP, stop its owner (see `bpftool link`)".to_owned(),
            )
        } else if own.ids.contains(&id) {
            let severity = if link == device.link { Note } else { Failure };
            let message = format!(
                "xdpdns is attached to {name} already, and a second daemon would be refused"
            );
            (
                severity,
                message,
                "see `xdpdns status`; `xdpdns detach` takes it off".to_owned(),
            )
        } else if own.is_complete {
            let message = format!("XDP program {id} is on {name}, and xdpdns never displaces one");
            let mode = program.mode.keyword();
            let fix = format!(
                "stop its owner (see `bpftool link`), or run `ip link set dev {name} {mode} off`"
            );
            (Failure, message, fix)
        } else {
            let message =
                format!("XDP program {id} is on {name}, and only root can see whose it is");
            (Warning, message, "run this with `sudo`".to_owned())
        };
        Some(Check::OtherProgram.found(severity, message, fix))
    });
    found.collect()
}

fn obstacles(device: &Device<'_>, wanted: XdpMode) -> Vec<Finding> {
    // Skip the advice on enabling native mode if the device would not use it anyway.
    if matches!(wanted, XdpMode::Generic | XdpMode::Tc)
        || device.link.bare_ip
        || device.link.loopback
        || wanted == XdpMode::Auto && device.is_veth()
    {
        return Vec::new();
    }
    let obstacles = device.obstacles_to_native_xdp().into_iter();
    let found = obstacles.map(|obstacle| {
        let check = match obstacle.kind {
            ObstacleKind::Mtu => Check::Mtu,
            ObstacleKind::Queues => Check::Queues,
            ObstacleKind::ReceiveCoalescing => Check::Offloads,
        };
        let is_fatal = obstacle.is_certain && wanted == XdpMode::Native;
        check.found(
            if is_fatal { Failure } else { Warning },
            obstacle.cause,
            obstacle.fix,
        )
    });
    found.collect()
}

fn mtu(device: &Device<'_>) -> Finding {
    let (mtu, name) = (device.link.mtu, &device.link.name);
    if mtu >= SMALLEST_FULL_MTU {
        return Check::Mtu.ok(mtu.to_string());
    }
    Check::Mtu.found(
        Note,
        format!("replies that do not fit MTU {mtu} come from the daemon"),
        format!("if the network allows, run `ip link set dev {name} mtu 1500`"),
    )
}

fn merging(device: &Device<'_>) -> Option<Finding> {
    let Some(switches) = device.driver.offloads?.merging_off() else {
        return Some(Check::Offloads.ok("LRO and hardware GRO are off"));
    };
    Some(Check::Offloads.found(
        Note,
        "LRO or hardware GRO is on: attaching turns that off, or the driver refuses native XDP",
        format!(
            "if it is refused, run `ethtool -K {} {switches}`",
            device.link.name
        ),
    ))
}

fn stacking(device: &Device<'_>) -> Vec<Finding> {
    let link = device.link;
    let mut findings = Vec::new();
    let mut note =
        |message: String, fix: String| findings.push(Check::Stacking.found(Note, message, fix));
    let ports: Vec<_> = (device.host.ports(link))
        .map(|port| format!("--interface {}", port.name))
        .collect();
    match link.kind {
        LinkKind::Bridge { .. } if !ports.is_empty() => note(
            "a bridge has no native XDP, and its ports may be faster".into(),
            format!("see `xdpdns doctor {}`", ports.join(" ")),
        ),
        LinkKind::Bond if device.driver.xdp.is_none_or(|xdp| !xdp.native) => note(
            "a bond has native XDP only if each port has it, and not in the modes broadcast, \
             balance-tlb and balance-alb"
                .into(),
            "see `xdpdns status` for the mode that it got".into(),
        ),
        LinkKind::Vlan { parent, .. } => {
            if let Some(parent) = device.host.link_at(parent) {
                note(
                    "a VLAN device has no native XDP, and its parent may be faster".into(),
                    format!("see `xdpdns doctor --interface {}`", parent.name),
                );
            }
        }
        _ => {}
    }
    if let Some(master) = device.master().map(|master| &master.name) {
        note(
            format!("it is a port of {master}; queries on its other ports bypass XDP"),
            format!("give --interface for each of `ip link show master {master}`"),
        );
    }
    if let Some(vlan) = device.vlans().next().map(|vlan| &vlan.name) {
        note(
            format!("the addresses of VLAN devices such as {vlan} are not served by default"),
            format!("give --listen for each of `ip address show dev {vlan}`"),
        );
    }
    findings
}

/// Set-ups in which the program counts a hit, and the client gets nothing.
pub(super) fn hazards(device: &Device<'_>, mode: AttachMode) -> Vec<Finding> {
    let veths = (device.cards()).filter(|card| card.is_veth() && mode == AttachMode::Native);
    let tags = device.cards_that_lose_tags(mode).into_iter().map(|card| {
        Check::Vlan.found(
            Warning,
            format!(
                "XDP replies on a VLAN are lost: in {mode} mode, replies lose an offloaded tag"
            ),
            match card.is_veth() {
                true => format!(
                    "use `--set xdp.mode=auto`, or run `ethtool -K {} txvlan off`",
                    peer_name(card)
                ),
                false => format!("run `ethtool -K {} rxvlan off`", card.link.name),
            },
        )
    });
    veths.map(native_veth).chain(tags).collect()
}

fn peer_name<'a>(veth: &Device<'a>) -> &'a str {
    veth.peer().map_or("PEER", |peer| &peer.name)
}

fn native_veth(veth: &Device<'_>) -> Finding {
    let peer = peer_name(veth);
    let fix = |change: &str| format!("use `--set xdp.mode=auto`, or {change}");
    let gro = fix(&format!("run `ethtool -K {peer} gro on` at the other end"));
    match veth.driver.xdp.map(|xdp| xdp.transmits) {
        _ if veth.peer_runs_xdp() => Check::VethPeer.ok(format!("{peer} runs XDP too")),
        Some(true) => Check::VethPeer.found(
            Note,
            "the peer has GRO or an XDP program; GRO alone is not enough on every kernel",
            fix("check with `dig` from the other end that a repeated query is answered"),
        ),
        Some(false) => Check::VethPeer.found(
            Failure,
            "every XDP reply is lost: in native mode the peer needs GRO or an XDP program",
            gro,
        ),
        None => Check::VethPeer.found(
            Warning,
            "in native mode every XDP reply is lost unless the peer has GRO or an XDP program",
            gro,
        ),
    }
}
