//! Whether xdpdns will work on this host, and if not, what to change.
//!
//! `gather` and `sockets` read facts. The other modules turn facts into findings, and touch nothing.

mod gather;
mod interface;
mod routing;
mod sockets;
mod system;
#[cfg(test)]
mod tests;

use std::fmt;

use serde::Serialize;

use crate::{
    config::{Config, XdpMode},
    host::{AttachMode, Device, Host},
    report::Status,
    socket::Listener,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Ok,
    /// Worth knowing, and no query is lost.
    Note,
    /// xdpdns runs, but hits may vanish or never come from the kernel.
    Warning,
    /// xdpdns does not start, or loses every hit.
    Failure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Check {
    Kernel,
    Privileges,
    Program,
    BpfFs,
    Interface,
    Driver,
    OtherProgram,
    Mtu,
    Queues,
    Offloads,
    Vlan,
    VethPeer,
    Stacking,
    Routes,
    RouteCheck,
    Port,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub check: Check,
    pub interface: Option<String>,
    pub message: String,
    /// How to fix it. `None` only when the severity is `Ok`.
    pub fix: Option<String>,
}

impl Check {
    fn ok(self, message: impl Into<String>) -> Finding {
        Finding {
            severity: Severity::Ok,
            check: self,
            interface: None,
            message: message.into(),
            fix: None,
        }
    }

    fn found(
        self,
        severity: Severity,
        message: impl Into<String>,
        fix: impl Into<String>,
    ) -> Finding {
        Finding {
            severity,
            fix: Some(fix.into()),
            ..self.ok(message)
        }
    }
}

impl Finding {
    #[must_use]
    pub fn on(self, interface: &str) -> Self {
        let interface = Some(interface.to_owned());
        Self { interface, ..self }
    }
}

/// As one line of a log.
impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.interface.iter()).try_for_each(|name| write!(f, "{name}: "))?;
        f.write_str(&self.message)?;
        self.fix.iter().try_for_each(|fix| write!(f, "; {fix}"))
    }
}

/// Every finding for `config`, which has these `listeners`. Needs a tokio runtime.
///
/// With no interface configured, it examines each Ethernet interface that is up. No XDP finding is a
/// failure then, since the daemon would serve on sockets alone. `daemon` is the status of the running
/// daemon, if there is one.
pub fn examine(
    config: &Config,
    host: &Host,
    listeners: &[Listener],
    daemon: Option<&Status>,
) -> Vec<Finding> {
    let xdp = &config.xdp;
    let mut findings = system::findings(&gather::system(xdp, daemon.is_some()), xdp);
    let mut links = Vec::new();
    for name in &xdp.interfaces {
        if name.is_pattern() {
            // They are alike, and may be hundreds.
            let matching = host.select(&xdp.interfaces).filter(|&(_, by)| by == name);
            let matching = Vec::from_iter(matching.map(|(link, _)| link));
            let message = match matching.first() {
                Some(first) => format!(
                    "{} match, of which {} is examined",
                    matching.len(),
                    first.name
                ),
                None => "none matches now; each is attached when it comes".to_owned(),
            };
            findings.push(Check::Interface.ok(message).on(name.as_str()));
            links.extend(matching.first());
            continue;
        }
        match host.link(name.as_str()) {
            Ok(link) => links.push(link),
            Err(error) => findings.push(
                Check::Interface
                    .found(
                        if listeners.is_empty() {
                            Severity::Failure
                        } else {
                            Severity::Warning
                        },
                        error.to_string(),
                        "choose one from `ip link`, unless it will be created later",
                    )
                    .on(name.as_str()),
            ),
        }
    }
    if xdp.interfaces.is_empty() {
        links.extend(host.links.iter().filter(|link| link.ethernet && link.up));
    }
    let own = gather::own_programs(host, daemon);
    for link in links {
        let device = Device::probe(host, link);
        let (mode, fitness) = interface::fitness(&device, xdp.mode, &own);
        let hazards = mode.map(|mode| hazards(&device, mode, xdp.route_check));
        let all = fitness.into_iter().chain(hazards.unwrap_or_default());
        findings.extend(all.map(|finding| finding.on(&link.name)));
    }
    if xdp.interfaces.is_empty() {
        for finding in &mut findings {
            finding.severity = finding.severity.min(Severity::Warning);
        }
    }
    findings.extend(sockets::findings(config, listeners, daemon));
    findings
}

/// Conditions under which the replies of a program attached in `mode` may not reach their clients.
pub fn hazards(device: &Device<'_>, mode: AttachMode, checks_routes: bool) -> Vec<Finding> {
    let routing = gather::routing(device.host.top_master(device.link));
    let mut findings = interface::hazards(device, mode);
    findings.extend(routing::findings(device, &routing, checks_routes));
    findings
}

/// The mode that `wanted` is expected to give, and why.
fn expected_mode(device: &Device<'_>, wanted: XdpMode) -> (AttachMode, &'static str) {
    let native = device.driver.xdp.map(|features| features.native);
    let fallback = device.host.fallback_mode();
    match (wanted, device.reason_against_native(), native) {
        (XdpMode::Generic, ..) => (AttachMode::Generic, "set by xdp.mode"),
        (XdpMode::Native, ..) => (AttachMode::Native, "set by xdp.mode"),
        (XdpMode::Tc, ..) => (AttachMode::Tc, "set by xdp.mode"),
        (_, Some(reason), _) => (fallback, reason),
        _ if (device.obstacles_to_native_xdp().iter()).any(|obstacle| obstacle.is_certain) => {
            (fallback, "the driver refuses native XDP as it is set up")
        }
        (.., Some(false)) => (fallback, "the driver has no native XDP"),
        (.., Some(true)) => (AttachMode::Native, "the driver supports it"),
        (.., None) => (
            AttachMode::Native,
            "if the driver agrees, which kernels before 6.3 do not tell; otherwise generic",
        ),
    }
}
