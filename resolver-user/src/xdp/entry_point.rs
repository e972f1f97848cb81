//! The program's entry points, which share all maps.

use crate::{
    config::XdpMode,
    host::{AttachMode, Link},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryPoint {
    Native,
    Generic,
    Tc,
    /// For an interface without Ethernet headers.
    TcBareIp,
}

impl EntryPoint {
    pub const ALL: [Self; 4] = [Self::Native, Self::Generic, Self::Tc, Self::TcBareIp];

    /// As `bpftool prog` shows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Native => "xdpdns",
            Self::Generic => "xdpdns_generic",
            Self::Tc => "xdpdns_tc",
            Self::TcBareIp => "xdpdns_tc_ip",
        }
    }

    pub fn of(mode: AttachMode, link: &Link) -> Self {
        match mode {
            AttachMode::Native | AttachMode::Offloaded => Self::Native,
            AttachMode::Generic => Self::Generic,
            AttachMode::Tc if link.bare_ip => Self::TcBareIp,
            AttachMode::Tc => Self::Tc,
        }
    }

    /// Those that `mode` may come to use. Each costs the verifier time at every start.
    pub fn all_for(mode: XdpMode, has_tcx: bool) -> &'static [Self] {
        match mode {
            XdpMode::Auto if has_tcx => &[Self::Native, Self::Tc, Self::TcBareIp],
            XdpMode::Auto => &[Self::Native, Self::Generic],
            XdpMode::Native => &[Self::Native],
            XdpMode::Generic => &[Self::Generic],
            XdpMode::Tc => &[Self::Tc, Self::TcBareIp],
        }
    }
}
