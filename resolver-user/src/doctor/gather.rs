//! Reads facts from the host, and changes nothing.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{BufRead, BufReader},
};

use caps::CapSet;
use resolver_common::key::Seed;

use super::{
    interface::OwnPrograms,
    routing::{Family, Routing},
    system::System,
};
use crate::{
    config::{ByteSize, XdpConfig},
    host::{Host, Link, has_tcx, kernel_release},
    report::{AttachMode, Status},
    xdp::{self, EntryPoint},
};

/// A router may hold a million routes, and the daemon reads these at each change of the host.
const MOST_ROUTES: usize = 1024;

pub(super) fn system(config: &XdpConfig, has_daemon: bool) -> System {
    let seed = Seed {
        kind: rand::random(),
        name: rand::random(),
    };
    // A table of the configured size could starve a daemon that is running.
    let entry_points = EntryPoint::all_for(config.mode, has_tcx());
    let loaded = xdp::load(ByteSize::mib(1).bytes(), seed, false, None, entry_points);
    System {
        release: kernel_release().unwrap_or_else(|| "of unknown version".to_owned()),
        capabilities: caps::read(None, CapSet::Effective).unwrap_or_default(),
        load_error: loaded.err(),
        has_daemon,
        pin_dir_is_bpf: xdp::is_bpf_fs(&config.pin_dir),
    }
}

/// Listing programs needs CAP_SYS_ADMIN. Without it, only a running daemon's status identifies ours.
pub(super) fn own_programs(host: &Host, daemon: Option<&Status>) -> OwnPrograms {
    let mut listed = aya::programs::loaded_programs().take(1 << 16).peekable();
    let is_complete = listed.peek().is_none_or(Result::is_ok);
    let named = listed.flatten().filter(|program| {
        (program.name_as_str())
            .is_some_and(|name| EntryPoint::ALL.iter().any(|ours| ours.name() == name))
    });
    let attached = daemon.iter().flat_map(|status| &status.network.interfaces);
    let attached = attached.filter(|interface| interface.mode != AttachMode::Tc);
    let attached = attached.filter_map(|interface| Some(host.link(&interface.name).ok()?.xdp?.id));
    OwnPrograms {
        ids: named.map(|program| program.id()).chain(attached).collect(),
        is_complete,
    }
}

/// `link` is the interface that holds the addresses.
pub(super) fn routing(link: &Link) -> Routing {
    let rp_filter = |name: &str| sysctl(&format!("net/ipv4/conf/{name}/rp_filter"));
    let forwards = |family| sysctl(&format!("net/{family}/conf/lo/forwarding")).map(|on| on != "0");
    Routing {
        strict_rp_filter: rp_filter("all").max(rp_filter(&link.name)).as_deref() == Some("1"),
        v4: Family {
            exits: exits("route", 7, 0),
            loopback_forwards: forwards("ipv4"),
        },
        v6: Family {
            exits: exits("ipv6_route", 1, 9),
            loopback_forwards: forwards("ipv6"),
        },
    }
}

/// The interfaces that have a default route in a `/proc/net` table. `mask` and `interface` are the
/// columns of the mask or prefix length, and of the interface.
fn exits(table: &str, mask: usize, interface: usize) -> BTreeSet<String> {
    let exit = |row: Vec<String>| {
        let is_default = row.get(mask)?.bytes().all(|digit| digit == b'0');
        // Reject routes are listed with `lo` or `*` as their interface.
        let name = row
            .get(interface)
            .filter(|name| !["lo", "*"].contains(&name.as_str()));
        name.filter(|_| is_default).cloned()
    };
    rows(table).take(MOST_ROUTES).filter_map(exit).collect()
}

/// The words of each line of a table in `/proc/net`.
pub(super) fn rows(table: &str) -> impl Iterator<Item = Vec<String>> + use<> {
    let file = File::open(format!("/proc/thread-self/net/{table}"));
    file.into_iter()
        .flat_map(|file| BufReader::new(file).lines().map_while(Result::ok))
        .map(|line| line.split_whitespace().map(str::to_owned).collect())
}

fn sysctl(path: &str) -> Option<String> {
    let text = fs::read_to_string(format!("/proc/sys/{path}")).ok()?;
    Some(text.trim().to_owned())
}
