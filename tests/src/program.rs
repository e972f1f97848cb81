//! The lab's own XDP programs.

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Array, PerCpuArray};
use aya::programs::tc::{TcAttachOptions, qdisc_add_clsact};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType, Xdp, XdpMode};

use crate::{End, Mount};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Program {
    /// Passes everything.
    Pass,
    /// Drops everything.
    Discard,
    /// Sends each IPv4 query for port 53 back, marked as a response.
    Reflect,
    /// Counts IPv4 replies to [`lab_ebpf::LOAD_PORT`], and drops all but a sample.
    Tally,
    /// Answers each IPv4 query of type A, and counts the queries by source port (Linux 5.18).
    Origin,
    /// Hands each IPv4 query to an AF_XDP socket.
    ToSocket,
}

impl Program {
    /// Attaches in native mode.
    pub fn attach(self, end: &End) -> Result<Attached> {
        self.attach_in(XdpMode::Driver, end)
    }

    pub fn attach_in(self, mode: XdpMode, end: &End) -> Result<Attached> {
        let name = match self {
            Self::Pass => "pass",
            Self::Discard => "discard",
            Self::Reflect => "reflect",
            Self::Tally => "tally",
            Self::ToSocket => "to_socket",
            Self::Origin => "origin",
        };
        let mut object = load()?;
        let program = object.program_mut(name).context("no such program")?;
        let program: &mut Xdp = program.try_into()?;
        program.load()?;
        end.netns
            .run(|| Ok(program.attach(&end.interface, mode)?))
            .with_context(|| format!("cannot attach {name} to {}", end.interface))?;
        Ok(Attached(object))
    }
}

/// Pads the frames that leave `end`. A veth cuts each buffer to its frame, where a network card
/// has room for a full one, so only padded queries get large replies from the kernel.
pub fn pad_frames(end: &End) -> Result<Attached> {
    attach_to_tc("pad", TcAttachType::Egress, end)
}

/// Drops every frame that reaches it on tc ingress.
pub fn deny_frames(end: &End) -> Result<Attached> {
    attach_to_tc("deny", TcAttachType::Ingress, end)
}

fn attach_to_tc(name: &str, hook: TcAttachType, end: &End) -> Result<Attached> {
    let mut programs = Attached::nowhere()?;
    programs.add_to_tc(
        name,
        end,
        hook,
        TcAttachOptions::TcxOrder(LinkOrder::last()),
    )?;
    Ok(programs)
}

fn load() -> Result<Ebpf> {
    Ok(Ebpf::load(aya::include_bytes_aligned!(env!(
        "EBPF_OBJECT"
    )))?)
}

/// A program on an interface, detached on drop.
#[derive(Debug)]
pub struct Attached(Ebpf);

impl Attached {
    /// For [`add_to_tc`](Self::add_to_tc). The programs that are added share their maps.
    pub fn nowhere() -> Result<Self> {
        load().map(Self)
    }

    /// A classic filter stays until its interface goes.
    pub fn add_to_tc(
        &mut self,
        name: &str,
        end: &End,
        hook: TcAttachType,
        place: TcAttachOptions,
    ) -> Result<()> {
        let program = self.0.program_mut(name).context("no such program")?;
        let program: &mut SchedClassifier = program.try_into()?;
        program.load()?;
        let attach = || {
            let is_filter = matches!(place, TcAttachOptions::Netlink(_));
            if is_filter && !end.netns.exec("tc", "qdisc show")?.contains("clsact") {
                qdisc_add_clsact(&end.interface)?;
            }
            let link = program.attach_with_options(&end.interface, hook, place)?;
            if is_filter {
                // aya would remove it by the interface's index, in whichever namespace drops this.
                std::mem::forget(program.take_link(link)?);
            }
            Ok(())
        };
        (end.netns.run(attach))
            .with_context(|| format!("cannot attach {name} to {}", end.interface))
    }

    /// Puts the maps of [`Program::ToSocket`] where dnsdist looks for them.
    pub fn pin_for_dnsdist(&self, pins: &Mount) -> Result<()> {
        let folder = pins.outside("dnsdist");
        std::fs::create_dir(&folder)?;
        for (map, file) in [
            ("SOCKETS", "xskmap"),
            ("DESTINATIONS_V4", "xsk-destinations-v4"),
            ("DESTINATIONS_V6", "xsk-destinations-v6"),
        ] {
            self.0
                .map(map)
                .context("no such map")?
                .pin(folder.join(file))?;
        }
        Ok(())
    }

    /// What [`Program::Origin`] has counted, indexed by source port.
    pub fn queries_by_port(&self) -> Result<Vec<u64>> {
        let map = self.0.map("PORTS").context("no map of ports")?;
        let rows = Array::<_, [u64; 256]>::try_from(map)?;
        Ok(rows.iter().collect::<Result<Vec<_>, _>>()?.concat())
    }

    /// What [`Program::Tally`] has counted, indexed by response code.
    pub fn replies_by_code(&self) -> Result<Vec<u64>> {
        let map = self.0.map("REPLIES").context("no map of replies")?;
        let counts = PerCpuArray::<_, u64>::try_from(map)?;
        counts.iter().map(|cpus| Ok(cpus?.iter().sum())).collect()
    }
}
