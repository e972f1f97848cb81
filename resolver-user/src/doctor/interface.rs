//! Findings about one interface.

use super::{
    Check, Finding,
    Severity::{Failure, Note, Warning},
    expected_mode,
};
use crate::{
    config::XdpMode,
    host::{AttachMode, Device, LinkKind},
};

/// What a 4 KiB page holds beside XDP's headroom and the kernel's trailer. The program takes no
/// frame of several buffers, so drivers refuse it above this, and some sooner.
const LARGEST_NATIVE_MTU: u32 = 3498;
/// The largest reply of 1232 bytes, with its IPv6 and UDP headers.
const SMALLEST_FULL_MTU: u32 = 1280;

/// Whether the program can be attached, and in which mode. `own` are the IDs of xdpdns's programs.
pub(super) fn fitness(
    device: &Device<'_>,
    wanted: XdpMode,
    own: &[u32],
) -> (Option<AttachMode>, Vec<Finding>) {
    let (link, name) = (device.link, &device.link.name);
    if !link.ethernet && !link.loopback {
        let message = "it is not an Ethernet interface";
        let fix = "serve its addresses with `xdpdns run --listen ADDRESS`";
        return (None, vec![Check::Interface.found(Failure, message, fix)]);
    }
    let (mode, reason) = match link.xdp {
        Some(program) if own.contains(&program.id) && wanted == XdpMode::Auto => {
            (program.mode, "xdpdns is attached so")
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
    findings.extend(programs(device, own));
    findings.push(mtu(device, mode));
    findings.extend(merging(device));
    findings.extend(stacking(device));
    (Some(mode), findings)
}

/// The kernel refuses a program below a device that has one.
fn programs(device: &Device<'_>, own: &[u32]) -> Vec<Finding> {
    let direct = device.vlans().filter(
        |vlan| matches!(vlan.kind, LinkKind::Vlan { parent, .. } if parent == device.link.index),
    );
    let links = [device.link]
        .into_iter()
        .chain(device.master())
        .chain(direct);
    let found =
        links.filter_map(|link| {
            let (program, name) = (link.xdp?, &link.name);
            Some(if own.contains(&program.id) && link == device.link {
                Check::OtherProgram.found(
                    Note,
                    "xdpdns is attached already, and a second daemon would be refused",
                    "see `xdpdns status`; `xdpdns detach` takes it off",
                )
            } else {
                Check::OtherProgram.found(
                Failure,
                format!("XDP program {} is on {name}, and xdpdns never displaces one", program.id),
                format!(
                    "stop its owner (see `bpftool link`), or run `ip link set dev {name} {} off`",
                    program.mode.keyword()
                ),
            )
            })
        });
    found.collect()
}

fn mtu(device: &Device<'_>, mode: AttachMode) -> Finding {
    let (mtu, name) = (device.link.mtu, &device.link.name);
    let fix = format!("if the network allows, run `ip link set dev {name} mtu 1500`");
    if mode == AttachMode::Native && mtu > LARGEST_NATIVE_MTU {
        let message = format!(
            "most drivers refuse native XDP at MTU {mtu}; only `auto` falls back to generic"
        );
        Check::Mtu.found(Warning, message, fix)
    } else if mtu < SMALLEST_FULL_MTU {
        let message = format!("replies that do not fit MTU {mtu} come from the daemon");
        Check::Mtu.found(Note, message, fix)
    } else {
        Check::Mtu.ok(mtu.to_string())
    }
}

fn merging(device: &Device<'_>) -> Option<Finding> {
    let offloads = device.driver.offloads?;
    let switches = match (offloads.lro, offloads.hardware_gro) {
        (false, false) => return Some(Check::Offloads.ok("LRO and hardware GRO are off")),
        (true, false) => "lro off",
        (false, true) => "rx-gro-hw off",
        (true, true) => "lro off rx-gro-hw off",
    };
    Some(Check::Offloads.found(
        Note,
        "the card merges frames: attaching turns that off, or the driver refuses native XDP",
        format!("run `ethtool -K {} {switches}`", device.link.name),
    ))
}

fn stacking(device: &Device<'_>) -> Vec<Finding> {
    let (link, links) = (device.link, &device.host.links);
    let mut findings = Vec::new();
    let mut note =
        |message: String, fix: String| findings.push(Check::Stacking.found(Note, message, fix));
    let ports = links.iter().filter(|port| port.master == Some(link.index));
    let ports: Vec<_> = ports
        .map(|port| format!("--interface {}", port.name))
        .collect();
    match link.kind {
        LinkKind::Bridge { .. } if !ports.is_empty() => note(
            "a bridge has generic XDP only, and its ports may be faster".into(),
            format!("see `xdpdns doctor {}`", ports.join(" ")),
        ),
        LinkKind::Bond if !ports.is_empty() => note(
            "a bond has native XDP only in some modes, and if each port has it".into(),
            format!("see `xdpdns doctor {}`", ports.join(" ")),
        ),
        LinkKind::Vlan { parent, .. } => {
            if let Some(parent) = device.host.link_at(parent) {
                note(
                    "a VLAN device has generic XDP only, and its parent may be faster".into(),
                    format!("see `xdpdns doctor --interface {}`", parent.name),
                );
            }
        }
        _ => {}
    }
    if let Some(master) = device.master().map(|master| &master.name) {
        note(
            format!("it is a port of {master}; the daemon serves ports that are not configured"),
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
    let mut findings = Vec::new();
    let peer = device.peer().map_or("PEER", |peer| &peer.name);
    if device.is_veth() && mode == AttachMode::Native {
        let fix = |change: &str| format!("use `--set xdp.mode=auto`, or {change}");
        let gro = fix(&format!("run `ethtool -K {peer} gro on` at the other end"));
        findings.push(match device.driver.xdp.map(|xdp| xdp.transmits) {
            _ if device.peer_runs_xdp() => Check::VethPeer.ok(format!("{peer} runs XDP too")),
            Some(true) => Check::VethPeer.found(
                Note,
                "the peer has GRO or an XDP program; GRO alone is not enough on every kernel",
                fix("check with `dig` from the other end that a repeated query is answered"),
            ),
            Some(false) => Check::VethPeer.found(
                Failure,
                "every hit vanishes: in native mode the peer needs GRO or an XDP program",
                gro,
            ),
            None => Check::VethPeer.found(
                Warning,
                "in native mode every hit vanishes unless the peer has GRO or an XDP program",
                gro,
            ),
        });
    }
    if device.loses_tags(mode) {
        findings.push(Check::Vlan.found(
            Warning,
            format!("hits on a VLAN vanish: in {mode} mode, replies lose an offloaded tag"),
            match device.is_veth() {
                true => format!("use `--set xdp.mode=auto`, or run `ethtool -K {peer} txvlan off`"),
                false => format!("run `ethtool -K {} rxvlan off`", device.link.name),
            },
        ));
    }
    findings
}
