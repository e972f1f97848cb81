//! A BPF link between the program and an interface, on the XDP hook or on tc ingress.
//!
//! aya's own attach falls back to netlink when a driver says `EINVAL`. Such an attachment outlives
//! a crash, cannot be pinned and replaces whatever is there; a link does none of this.
#![expect(unsafe_code, reason = "aya does not expose these commands alone")]

use std::{
    ffi::CString,
    io,
    os::{
        fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

use super::{AttachMode, LinkIndex, tc_hooks::Direction};

/// From `<linux/bpf.h>`.
#[derive(Clone, Copy)]
enum Command {
    Pin = 6,
    Get = 7,
    Info = 15,
    Query = 16,
    Create = 28,
    Update = 29,
    Detach = 34,
}

/// Attach types.
const XDP: u32 = 37;
const TCX_INGRESS: u32 = 46;
const TCX_EGRESS: u32 = 47;

/// What a link is attached to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkTarget {
    pub interface: LinkIndex,
    pub program: u32,
    pub is_tcx: bool,
}

/// An open BPF link. The kernel detaches it once its last descriptor and pin are gone.
#[derive(Debug)]
pub struct BpfLink(pub(super) OwnedFd);

/// `attr` is the start of the command's member of `bpf_attr`; the kernel takes the rest as zero.
///
/// # Safety
///
/// Each address in `attr` must be valid for what the command does with it.
unsafe fn bpf<const N: usize>(command: Command, mut attr: [u32; N]) -> io::Result<libc::c_int> {
    // SAFETY: the kernel touches only `attr`, and what the caller vouches for.
    match unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command as libc::c_long,
            attr.as_mut_ptr(),
            size_of_val(&attr),
        )
    } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as libc::c_int),
    }
}

fn halves<T>(pointer: *const T) -> [u32; 2] {
    bytemuck::cast(pointer as u64)
}

fn number(fd: &impl AsRawFd) -> u32 {
    fd.as_raw_fd().cast_unsigned()
}

/// Whether the kernel has tcx links. Without the privilege to ask, its version decides.
pub fn has_tcx() -> bool {
    const LOOPBACK: u32 = 1;
    // The kernel writes its results into `attr`, so this is the whole member.
    let mut attr = [0; 16];
    (attr[0], attr[1]) = (LOOPBACK, TCX_INGRESS);
    // SAFETY: there is no address.
    match unsafe { bpf(Command::Query, attr) }.map_err(|error| error.raw_os_error()) {
        Ok(_) => true,
        Err(Some(libc::EINVAL)) => false,
        Err(_) => {
            super::kernel_release().and_then(|release| super::version_in(&release)) >= Some((6, 6))
        }
    }
}

/// The IDs of the programs on one of an interface's tcx hooks, in the order that they run.
pub(super) fn tcx_programs(link: LinkIndex, direction: Direction) -> io::Result<Vec<u32>> {
    /// The kernel's `BPF_MPROG_MAX`.
    const MOST: usize = 64;
    let hook = match direction {
        Direction::Ingress => TCX_INGRESS,
        Direction::Egress => TCX_EGRESS,
    };
    let mut ids = [0u32; MOST];
    let [low, high] = halves(ids.as_mut_ptr());
    let mut attr = [0; 16];
    attr[..7].copy_from_slice(&[link.0, hook, 0, 0, low, high, MOST as u32]);
    // SAFETY: the kernel writes at most `MOST` IDs to `ids`.
    unsafe { bpf(Command::Query, attr) }?;
    Ok(ids.into_iter().take_while(|&id| id != 0).collect())
}

impl BpfLink {
    pub(super) fn create(
        program: BorrowedFd<'_>,
        link: LinkIndex,
        mode: AttachMode,
    ) -> io::Result<Self> {
        // A network plugin's program may end the chain for every packet, so ours goes first.
        const BEFORE_ALL: u32 = 1 << 3;
        // XDP's flags are from `<linux/if_link.h>`.
        let (hook, flags) = match mode {
            AttachMode::Generic => (XDP, 1 << 1),
            AttachMode::Native => (XDP, 1 << 2),
            AttachMode::Offloaded => (XDP, 1 << 3),
            AttachMode::Tc => (TCX_INGRESS, BEFORE_ALL),
        };
        // SAFETY: there is no address, and the result is a new descriptor that nothing else owns.
        unsafe {
            bpf(Command::Create, [number(&program), link.0, hook, flags])
                .map(|fd| Self(OwnedFd::from_raw_fd(fd)))
        }
    }

    pub fn open(pin: &Path) -> io::Result<Self> {
        let path = CString::new(pin.as_os_str().as_bytes())?;
        let [low, high] = halves(path.as_ptr());
        // SAFETY: `path` outlives the call, and the result is a new descriptor.
        unsafe { bpf(Command::Get, [low, high, 0, 0]).map(|fd| Self(OwnedFd::from_raw_fd(fd))) }
    }

    pub fn pin(&self, pin: &Path) -> io::Result<()> {
        let path = CString::new(pin.as_os_str().as_bytes())?;
        let [low, high] = halves(path.as_ptr());
        // SAFETY: `path` outlives the call.
        unsafe { bpf(Command::Pin, [low, high, number(&self.0), 0]) }.map(drop)
    }

    /// Swaps the program atomically: each frame is handled by either the old program or the new.
    pub fn replace_program(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        // SAFETY: there is no address.
        unsafe { bpf(Command::Update, [number(&self.0), number(&program), 0, 0]) }.map(drop)
    }

    /// Detaches immediately, even if other descriptors or pins refer to the link.
    pub fn detach(&self) -> io::Result<()> {
        // SAFETY: there is no address.
        unsafe { bpf(Command::Detach, [number(&self.0), 0, 0, 0]) }.map(drop)
    }

    /// `None` once it is detached, or the interface is gone.
    pub fn target(&self) -> Option<LinkTarget> {
        const LINK_TYPE_XDP: u32 = 6;
        const LINK_TYPE_TCX: u32 = 11;
        let mut info = [0u32; 6];
        let [low, high] = halves(info.as_mut_ptr());
        // SAFETY: the kernel writes at most the given size of `bpf_link_info` to `info`.
        unsafe {
            bpf(
                Command::Info,
                [number(&self.0), size_of_val(&info) as u32, low, high],
            )
        }
        .ok()?;
        let [kind, _, program, _, interface, _] = info;
        (matches!(kind, LINK_TYPE_XDP | LINK_TYPE_TCX) && interface != 0).then_some(LinkTarget {
            interface: LinkIndex(interface),
            program,
            is_tcx: kind == LINK_TYPE_TCX,
        })
    }
}
