//! What each task needs on the machine.

use std::fmt;

use ebpf_toolchain::{Compiler, find_linker};

use super::apt::has_package;
use super::guests::{Arch, Part};
use super::toolchain::{self, Component, LINKER_VERSION};
use crate::process::is_installed;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Purpose {
    Build,
    Lint,
    Test,
    Guests,
    Demo,
    Bench,
    Package,
    Soak,
    Fuzz,
}

/// A program, and the Debian package that has it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tool {
    program: &'static str,
    pub package: &'static str,
}

const fn tool(program: &'static str, package: &'static str) -> Need {
    Need::Tool(Tool { program, package })
}

const IP: Need = tool("ip", "iproute2");
const NSENTER: Need = tool("nsenter", "util-linux");
const ETHTOOL: Need = tool("ethtool", "ethtool");
const DIG: Need = tool("dig", "bind9-dnsutils");
const KDIG: Need = tool("kdig", "knot-dnsutils");
const NSD: Need = tool("nsd", "nsd");
const UNBOUND: Need = tool("unbound", "unbound");
const DNSDIST: Need = tool("dnsdist", "dnsdist");
const NAMED: Need = tool("named", "bind9");
const DNSMASQ: Need = tool("dnsmasq", "dnsmasq-base");
const NAMED_CHECKZONE: Need = tool("named-checkzone", "bind9-utils");
const NSUPDATE: Need = tool("nsupdate", "bind9-dnsutils");
const NFT: Need = tool("nft", "nftables");
const HAPROXY: Need = tool("haproxy", "haproxy");
const NGINX: Need = tool("nginx", "nginx-light");
const FSTRM_CAPTURE: Need = tool("fstrm_capture", "fstrm-bin");
const DNSTAP_READ: Need = tool("dnstap-read", "bind9-dnsutils");
const SQUID: Need = tool("squid", "squid");
const OPENSSL: Need = tool("openssl", "openssl");
const DNSPERF: Need = tool("dnsperf", "dnsperf");
const SOCAT: Need = tool("socat", "socat");
const PRLIMIT: Need = tool("prlimit", "util-linux");
const STRIP: Need = tool("strip", "binutils");
const DPKG_DEB: Need = tool("dpkg-deb", "dpkg");
const SYSTEMD_ANALYZE: Need = tool("systemd-analyze", "systemd");
const STRACE: Need = tool("strace", "strace");
const MAN: Need = tool("man", "man-db");
const CXX: Need = tool("c++", "g++");
const PROMTOOL: Need = tool("promtool", "prometheus");
const LINTIAN: Need = tool("lintian", "lintian");
const GCC_ARM64: Need = tool("aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu");
const DEPMOD: Need = tool("depmod", "kmod");
const CPIO: Need = tool("cpio", "cpio");
const XZ: Need = tool("xz", "xz-utils");
const MMDEBSTRAP: Need = tool("mmdebstrap", "mmdebstrap");
const MKE2FS: Need = tool("mke2fs", "e2fsprogs");

const CA_CERTIFICATES: Need = Need::Package("ca-certificates");
const CNI_PLUGINS: Need = Need::Package("containernetworking-plugins");
const MUSL_GCC: Need = tool("musl-gcc", "musl-tools");
const CONNTRACK: Need = tool("conntrack", "conntrack");
const KUBECTL: Need = tool("kubectl", "kubernetes-client");
const UMOCI: Need = tool("umoci", "umoci");
const CRUN: Need = tool("crun", "crun");
const CURL: Need = tool("curl", "curl");
const WG: Need = tool("wg", "wireguard-tools");

const fn kernel(flavour: &'static str, arch: Arch) -> Need {
    Need::Guest(Part::Kernel { flavour, arch })
}

impl Purpose {
    /// What it needs beyond the means to build.
    fn needs(self) -> Vec<Need> {
        match self {
            Self::Build => vec![],
            Self::Lint => vec![
                Need::Component(Component::Rustfmt),
                Need::Component(Component::Clippy),
                Need::BpfClippy,
            ],
            Self::Test => vec![
                IP,
                NSENTER,
                ETHTOOL,
                DIG,
                KDIG,
                NSD,
                UNBOUND,
                NAMED,
                NAMED_CHECKZONE,
                NSUPDATE,
                DNSDIST,
                DNSMASQ,
                Need::Guest(Part::Resolved),
                SQUID,
                HAPROXY,
                NGINX,
                Need::Package("libnginx-mod-stream"),
                FSTRM_CAPTURE,
                DNSTAP_READ,
                OPENSSL,
                NFT,
                PROMTOOL,
                DNSPERF,
                SOCAT,
                PRLIMIT,
                STRIP,
                DPKG_DEB,
                SYSTEMD_ANALYZE,
                STRACE,
                MAN,
                LINTIAN,
                CA_CERTIFICATES,
                CNI_PLUGINS,
                MUSL_GCC,
                CONNTRACK,
                KUBECTL,
                UMOCI,
                CRUN,
                WG,
                CURL,
                Need::Guest(Part::Qemu(Arch::Amd64)),
                DEPMOD,
                CPIO,
                XZ,
                Need::Guest(Part::Userland(Arch::Amd64)),
                kernel("6.1", Arch::Amd64),
                kernel("6.12", Arch::Amd64),
            ],
            Self::Guests => vec![
                DEPMOD,
                XZ,
                Need::Guest(Part::Qemu(Arch::Arm64)),
                GCC_ARM64,
                Need::Package("libc6-dev-arm64-cross"),
                MMDEBSTRAP,
                MKE2FS,
                kernel("6.1-rt", Arch::Amd64),
                kernel("6.12-rt", Arch::Amd64),
                kernel("6.1", Arch::Arm64),
                Need::Guest(Part::Userland(Arch::Arm64)),
                Need::Guest(Part::Arm64Rust),
                Need::Guest(Part::Debian),
            ],
            Self::Package => vec![STRIP, DPKG_DEB, CA_CERTIFICATES],
            Self::Demo => vec![IP, NSENTER, ETHTOOL, DIG],
            Self::Bench => vec![
                IP,
                NSENTER,
                ETHTOOL,
                NFT,
                DNSPERF,
                OPENSSL,
                MMDEBSTRAP,
                Need::Guest(Part::Peers),
            ],
            Self::Soak => vec![IP, NSENTER, ETHTOOL],
            Self::Fuzz => vec![CXX, Need::CargoFuzz],
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    BpfCompiler,
    BpfLinker,
    BpfClippy,
    CargoFuzz,
    Component(Component),
    Tool(Tool),
    /// A Debian package that has no program.
    Package(&'static str),
    Guest(Part),
}

/// Each need once. The compiler comes first, since it decides which linker and clippy fit.
pub fn of(purposes: &[Purpose]) -> Vec<Need> {
    let mut needs = vec![Need::BpfCompiler, Need::BpfLinker];
    for need in purposes.iter().flat_map(|purpose| purpose.needs()) {
        if !needs.contains(&need) {
            needs.push(need);
        }
    }
    needs
}

impl Need {
    pub fn is_met(&self) -> bool {
        match self {
            Self::BpfCompiler => Compiler::find().is_some(),
            Self::BpfLinker => find_linker().is_some(),
            Self::BpfClippy => toolchain::has_bpf_clippy(),
            Self::CargoFuzz => toolchain::has_cargo_fuzz(),
            Self::Component(component) => component.is_installed(),
            Self::Tool(tool) => is_installed(tool.program),
            Self::Package(package) => has_package(package),
            // Elsewhere the tests in guests fail with the reason, and the others still run.
            Self::Guest(part) => part.is_ready() || std::env::consts::ARCH != "x86_64",
        }
    }
}

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BpfCompiler => f.write_str(
                "a Rust compiler for BPF (Debian's rustc-web and libstd-rust-web-dev-bpf, \
                 or else rustup's nightly with rust-src)",
            ),
            Self::BpfLinker => write!(
                f,
                "bpf-linker {LINKER_VERSION} (cargo install, with the development packages of \
                 that compiler's LLVM)"
            ),
            Self::BpfClippy => f.write_str(
                "clippy for BPF (Debian's rust-web-clippy, or else the nightly component)",
            ),
            Self::CargoFuzz => f.write_str("cargo-fuzz (cargo install)"),
            Self::Component(component) => write!(f, "{} (rustup component)", component.name()),
            Self::Tool(tool) => write!(f, "{} (package {})", tool.program, tool.package),
            Self::Package(package) => write!(f, "package {package}"),
            Self::Guest(part) => part.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn building_needs_only_the_compiler_and_then_the_linker() {
        assert_eq!(of(&[Purpose::Build]), [Need::BpfCompiler, Need::BpfLinker]);
    }

    #[test]
    fn a_need_that_two_tasks_share_is_listed_once() {
        let needs = of(&[Purpose::Test, Purpose::Bench]);
        assert_eq!(needs.iter().filter(|&&need| need == DNSPERF).count(), 1);
        assert!(needs.contains(&DNSDIST));
    }
}
