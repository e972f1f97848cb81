//! Puts the program on one interface, in place of any that an earlier daemon left pinned there.

use anyhow::{Context, Result};
use tracing::info;

use crate::{
    config::{InterfaceName, XdpMode},
    host::{self, AttachMode, Attachment, BpfLink, Device, Host, Link},
    xdp::{EntryPoint, Pins, Program},
};

pub struct Takeover<'a> {
    pub program: &'a Program,
    pub pins: Option<&'a Pins>,
    pub wanted: XdpMode,
    pub host: &'a Host,
}

impl Takeover<'_> {
    /// The pinned BPF link and its mode, if it is still attached to `link`.
    fn pinned(&self, name: &InterfaceName, link: &Link) -> Option<(BpfLink, AttachMode)> {
        let pinned = self.pins?.link(name)?;
        let target = pinned
            .target()
            .filter(|target| target.interface == link.index)?;
        let xdp = link.xdp.filter(|found| found.id == target.program);
        let mode = (target.is_tcx.then_some(AttachMode::Tc)).or(xdp.map(|found| found.mode))?;
        Some((pinned, mode))
    }

    /// Whether a link that was left in `mode` is kept.
    fn keeps(&self, mode: AttachMode, link: &Link) -> bool {
        match self.wanted {
            // `auto` does not keep native mode on a device that may silently drop `XDP_TX` replies.
            XdpMode::Auto if mode == AttachMode::Native => {
                let free = Link {
                    xdp: None,
                    ..link.clone()
                };
                Device::probe(self.host, &free)
                    .reason_against_native()
                    .is_none()
            }
            XdpMode::Auto => mode == self.host.fallback_mode(),
            XdpMode::Native => mode == AttachMode::Native,
            XdpMode::Generic => mode == AttachMode::Generic,
            XdpMode::Tc => mode == AttachMode::Tc,
        }
    }

    /// The mode that [`attach`](Self::attach) will give, if that is known without trying.
    pub fn expected_mode(&self, name: &InterfaceName, link: &Link) -> Option<AttachMode> {
        match self.wanted {
            XdpMode::Native => Some(AttachMode::Native),
            XdpMode::Generic => Some(AttachMode::Generic),
            XdpMode::Tc => Some(AttachMode::Tc),
            XdpMode::Auto => (self.pinned(name, link).map(|(_, mode)| mode))
                .filter(|&mode| self.keeps(mode, link)),
        }
    }

    /// The result is pinned only if an old link was kept.
    pub fn attach(&self, name: &InterfaceName, link: &Link) -> Result<Attachment> {
        let program = |mode| self.program.fd(EntryPoint::of(mode, link));
        let detach_old = || self.pins.map_or(Ok(()), |pins| pins.detach(name.as_str()));
        let (mut free, mut wanted) = (link.clone(), self.wanted);
        match self.pinned(name, link) {
            Some((pinned, mode)) if self.keeps(mode, link) => {
                (pinned.replace_program(program(mode)?))
                    .with_context(|| format!("cannot replace the program on {name}"))?;
                info!("took over {name} in {mode} mode");
                return Ok(Attachment {
                    mode,
                    reason: "kept from the last daemon".into(),
                    link: pinned,
                });
            }
            Some((_, AttachMode::Tc)) | None => {}
            Some(_) => {
                free.xdp = None;
                // Trying native mode instead could reset the card, and lose queries.
                if wanted == XdpMode::Auto && self.host.has_tcx {
                    wanted = XdpMode::Tc;
                }
                // The XDP hook takes one link. On two hooks, the old one answers until the new one does.
                if wanted != XdpMode::Tc {
                    detach_old()?;
                }
            }
        }
        let mut attachment = host::attach(program, &Device::probe(self.host, &free), wanted)?;
        if wanted != self.wanted {
            attachment.reason = "in place of the last daemon's XDP link".into();
        }
        detach_old()?;
        info!(
            "attached to {name} in {} mode: {}",
            attachment.mode, attachment.reason
        );
        Ok(attachment)
    }
}
