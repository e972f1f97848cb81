//! Hardware and kernels that a test cannot make.

use super::{system::System, *};
use crate::{
    config::XdpConfig,
    host::{AttachedProgram, Driver, Link, LinkIndex, LinkKind, Offloads, XdpFeatures},
};

/// `eth0`, and a device of this kind beside it.
fn host_with(kind: LinkKind) -> Host {
    let link = |index, name: &str, kind| Link {
        index: LinkIndex(index),
        name: name.to_owned(),
        mtu: 1500,
        up: true,
        ethernet: true,
        kind,
        ..Link::default()
    };
    Host {
        links: vec![link(2, "eth0", LinkKind::Other), link(3, "other", kind)],
        ..Host::default()
    }
}

const VLAN: LinkKind = LinkKind::Vlan {
    parent: LinkIndex(2),
    id: 7,
};
const PROGRAM: Option<AttachedProgram> = Some(AttachedProgram {
    id: 9,
    mode: AttachMode::Native,
});

fn card(host: &Host, offloads: Offloads) -> Device<'_> {
    let xdp = Some(XdpFeatures {
        native: true,
        transmits: false,
    });
    let driver = Driver {
        xdp,
        offloads: Some(offloads),
    };
    Device {
        host,
        link: &host.links[0],
        driver,
    }
}

fn problems(findings: &[Finding]) -> Vec<(Check, Severity)> {
    let bad = findings
        .iter()
        .filter(|finding| finding.severity > Severity::Ok);
    bad.map(|finding| (finding.check, finding.severity))
        .collect()
}

#[test]
fn auto_keeps_vlan_tags_where_a_mode_can_and_warns_where_none_can() {
    use AttachMode::{Generic, Native};
    for (kind, strips_tags, inserts_tags, expected, warns) in [
        (LinkKind::Other, true, true, Native, false),
        (VLAN, false, false, Native, false),
        (VLAN, true, true, Generic, false),
        (VLAN, true, false, Generic, true),
    ] {
        let host = host_with(kind);
        let device = card(
            &host,
            Offloads {
                strips_tags,
                inserts_tags,
                ..Offloads::default()
            },
        );
        assert_eq!(expected_mode(&device, XdpMode::Auto).0, expected);
        assert_eq!(!interface::hazards(&device, expected).is_empty(), warns);
        let forced = interface::hazards(&device, Native);
        let fix = forced.first().and_then(|finding| finding.fix.as_deref());
        assert_eq!(
            fix,
            (expected == Generic).then_some("run `ethtool -K eth0 rxvlan off`")
        );
    }
}

#[test]
fn auto_is_native_on_a_veth_only_if_its_peer_runs_xdp() {
    let mut host = host_with(LinkKind::Other);
    host.links[0].kind = LinkKind::Veth {
        peer: Some(LinkIndex(3)),
    };
    let mode = |host: &Host| expected_mode(&card(host, Offloads::default()), XdpMode::Auto).0;
    assert_eq!(mode(&host), AttachMode::Generic);
    host.links[1].xdp = PROGRAM;
    assert_eq!(mode(&host), AttachMode::Native);
}

#[test]
fn a_program_on_the_bond_jumbo_frames_and_lro_are_found_on_a_port() {
    let mut host = host_with(LinkKind::Bond);
    (host.links[0].master, host.links[0].mtu) = (Some(LinkIndex(3)), 9000);
    host.links[1].xdp = PROGRAM;
    let device = card(
        &host,
        Offloads {
            lro: true,
            ..Offloads::default()
        },
    );
    assert_eq!(
        problems(&interface::fitness(&device, XdpMode::Auto, &[]).1),
        [
            (Check::OtherProgram, Severity::Failure),
            (Check::Mtu, Severity::Warning),
            (Check::Offloads, Severity::Note),
            (Check::Stacking, Severity::Note),
        ]
    );
}

#[test]
fn an_old_kernel_fails_only_if_it_refuses_the_program() {
    let found = |release: &str, load_error: Option<&str>| {
        let system = System {
            release: release.to_owned(),
            capabilities: caps::all(),
            load_error: load_error.map(str::to_owned),
            pin_dir_is_bpf: false,
        };
        problems(&system::findings(&system, &XdpConfig::default()))
    };
    assert_eq!(found("5.12.0", None), []);
    assert_eq!(
        found("4.18.0-553.el8", None),
        [(Check::Kernel, Severity::Note)]
    );
    assert_eq!(
        found("5.9-rc1", Some("refused")),
        [Check::Kernel, Check::Program].map(|check| (check, Severity::Failure))
    );
}
