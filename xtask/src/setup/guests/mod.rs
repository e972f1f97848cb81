//! What guests boot from, and the servers that are unpacked and not installed. It is kept in the user's cache, so that each checkout shares it.

mod archive;

use std::collections::hash_map::{Entry, HashMap};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fmt, fs};

use anyhow::{Context, Result};
use tempfile::TempDir;

use self::archive::Archive;
use super::apt::Apt;
use crate::process::{Run, as_root, system_command};

/// Those that a guest may load. The rest of a kernel's modules take hundreds of megabytes.
const MODULES: &str = "virtio_pci virtio_console virtio_net virtio_blk e1000e bonding \
                       8021q bridge veth dummy wireguard ext4 crc32c_generic autofs4";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Arch {
    Amd64,
    Arm64,
}

impl fmt::Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        })
    }
}

/// One folder of the cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// `flavour` is as in the package's name, such as `6.12-rt`. Debian 12's own is `6.1`.
    Kernel { flavour: &'static str, arch: Arch },
    /// The emulator of that architecture. Installing it would remove a `qemu-utils` of another version.
    Qemu(Arch),
    /// A static BusyBox.
    Userland(Arch),
    /// The standard library of Debian's Rust, as a sysroot.
    Arm64Rust,
    /// A disk with Debian 12 and systemd.
    Debian,
    /// The `/usr` of a Debian 13 with the servers that the benchmark compares.
    Peers,
    /// systemd-resolved. Installing it would take over this machine's `/etc/resolv.conf`.
    Resolved,
}

pub fn folder() -> Result<PathBuf> {
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let cache = cache.or_else(|| env::home_dir().map(|home| home.join(".cache")));
    Ok(cache
        .context("there is no home folder")?
        .join("xdpdns/guests"))
}

impl Part {
    pub fn path(self) -> Result<PathBuf> {
        Ok(folder()?.join(match self {
            Self::Kernel { flavour, arch } => format!("{flavour}-{arch}"),
            Self::Qemu(arch) => format!("qemu-{arch}"),
            Self::Userland(arch) => format!("userland-{arch}"),
            Self::Arm64Rust => "rust-arm64".to_owned(),
            Self::Debian => "debian-12".to_owned(),
            Self::Peers => "peers".to_owned(),
            Self::Resolved => "resolved".to_owned(),
        }))
    }

    /// What it is made from. A part with another recipe is made again.
    fn recipe(self) -> String {
        match self {
            Self::Kernel { .. } => MODULES.to_owned(),
            Self::Qemu(Arch::Amd64) => "qemu-system-x86".to_owned(),
            Self::Qemu(Arch::Arm64) => "qemu-system-arm".to_owned(),
            Self::Userland(_) => "busybox-static".to_owned(),
            Self::Arm64Rust => (Command::new(ebpf_toolchain::DEBIAN_RUSTC).arg("-V"))
                .printed()
                .unwrap_or_default(),
            Self::Debian => "systemd,systemd-sysv,systemd-resolved,dbus,iproute2,procps".to_owned(),
            Self::Peers => "bind9,dnsdist,dnsmasq-base,knot-resolver,unbound".to_owned(),
            Self::Resolved => "systemd-resolved,libsystemd-shared".to_owned(),
        }
    }

    pub fn is_ready(self) -> bool {
        let recipe = self
            .path()
            .map(|path| fs::read_to_string(path.join("recipe")));
        recipe.is_ok_and(|recipe| recipe.is_ok_and(|recipe| recipe == self.recipe()))
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Kernel { flavour, arch } => write!(f, "Debian's Linux {flavour} for {arch}"),
            Self::Qemu(arch) => write!(f, "QEMU for {arch}"),
            Self::Userland(arch) => write!(f, "BusyBox for {arch}"),
            Self::Arm64Rust => write!(f, "Debian's Rust library for arm64"),
            Self::Debian => write!(f, "a disk with Debian 12"),
            Self::Peers => write!(f, "Debian 13's DNS servers"),
            Self::Resolved => write!(f, "Debian's systemd-resolved"),
        }?;
        write!(f, " (kept in {})", folder().unwrap_or_default().display())
    }
}

/// Each part appears whole or not at all.
pub fn prepare(parts: &[Part], apt: &mut Apt) -> Result<()> {
    let mut archives = Archives::default();
    for &part in parts {
        eprintln!("Preparing {part}");
        fs::create_dir_all(folder()?)?;
        let made = TempDir::new_in(folder()?)?;
        match part {
            Part::Kernel { flavour, arch } => {
                kernel(archives.of(arch)?, flavour, arch, made.path())
            }
            Part::Qemu(_) => qemu(archives.of(Arch::Amd64)?, &part.recipe(), apt, made.path()),
            Part::Userland(arch) => userland(archives.of(arch)?, made.path()),
            Part::Arm64Rust => rust(archives.of(Arch::Arm64)?, made.path()),
            Part::Debian => debian("bookworm", &part.recipe(), MAKE_DISK, made.path()),
            Part::Peers => debian("trixie", &part.recipe(), KEEP_USR, made.path()),
            Part::Resolved => {
                let archive = archives.of(Arch::Amd64)?;
                (part.recipe().split(','))
                    .try_for_each(|package| archive.unpack(package, made.path()))
            }
        }
        .with_context(|| format!("cannot prepare {part}"))?;
        fs::write(made.path().join("recipe"), part.recipe())?;
        drop(fs::remove_dir_all(part.path()?));
        fs::rename(made.keep(), part.path()?)?;
    }
    Ok(())
}

#[derive(Default)]
struct Archives(HashMap<Arch, Archive>);

impl Archives {
    fn of(&mut self, arch: Arch) -> Result<&Archive> {
        Ok(match self.0.entry(arch) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(entry) => entry.insert(Archive::open(arch)?),
        })
    }
}

fn kernel(archive: &Archive, flavour: &str, arch: Arch, into: &Path) -> Result<()> {
    let metapackage = format!("linux-image-{flavour}-{arch}").replace("-6.1-", "-");
    let package = archive.dependencies(&metapackage)?.remove(0);
    let release = package.trim_start_matches("linux-image-");
    let whole = TempDir::new_in(folder()?)?;
    archive.unpack(&package, whole.path())?;
    let image = whole.path().join(format!("boot/vmlinuz-{release}"));
    fs::rename(image, into.join("vmlinuz"))?;

    let depmod = |root: &Path| {
        system_command("depmod")
            .arg("-b")
            .arg(root)
            .arg(release)
            .run()
    };
    depmod(whole.path())?;
    let mut modprobe = system_command("modprobe");
    modprobe.args([
        "--show-depends",
        "--all",
        "--set-version",
        release,
        "--dirname",
    ]);
    let listed = modprobe.arg(whole.path()).args(MODULES.split_whitespace());
    let listed = listed.printed().context("the kernel lacks a module")?;
    let modules = whole.path().join("lib/modules").join(release);
    let indexes = ["order", "builtin", "builtin.modinfo"];
    let indexes = indexes.map(|index| modules.join(format!("modules.{index}")));
    let files = (listed.split_whitespace().map(PathBuf::from)).chain(indexes);
    for file in files.filter(|file| file.starts_with(&modules) && file.exists()) {
        let kept = into.join(file.strip_prefix(&whole)?);
        kept.parent().map(fs::create_dir_all).transpose()?;
        fs::rename(&file, &kept)?;
        // An emulated CPU is slow to do it.
        if kept.extension() == Some(OsStr::new("xz")) {
            Command::new("xz").args(["-d", "-f"]).arg(&kept).run()?;
        }
    }
    depmod(into)
}

/// Only its libraries are installed.
fn qemu(archive: &Archive, package: &str, apt: &mut Apt, into: &Path) -> Result<()> {
    let dependencies = archive.dependencies(package)?;
    let (libraries, rest): (Vec<_>, Vec<_>) =
        (dependencies.iter().map(String::as_str)).partition(|name| name.starts_with("lib"));
    apt.install(&libraries)?;
    (rest.into_iter().chain([package])).try_for_each(|package| archive.unpack(package, into))
}

fn userland(archive: &Archive, into: &Path) -> Result<()> {
    let whole = TempDir::new()?;
    archive.unpack("busybox-static", whole.path())?;
    fs::create_dir(into.join("bin"))?;
    fs::copy(whole.path().join("bin/busybox"), into.join("bin/busybox"))?;
    Ok(())
}

fn rust(archive: &Archive, into: &Path) -> Result<()> {
    archive.unpack("libstd-rust-web-dev", into)
}

const MAKE_DISK: &str =
    r#"truncate --size=1G "$into/disk"; mke2fs -q -F -t ext4 -d "$root" "$into/disk""#;
const KEEP_USR: &str = r#"mv "$root/usr" "$into"; chown -R --reference="$into" "$into""#;

/// Makes a `$root` from this machine's own mirror, since the compiled-in one may be out of reach. The
/// script `keep` takes from it what belongs in `$into`.
fn debian(suite: &str, packages: &str, keep: &str, into: &Path) -> Result<()> {
    const SCRIPT: &str = r#"
        root=$(mktemp -d) into=$4
        trap 'rm -rf --one-file-system "$root"' EXIT
        chmod 755 "$root"
        mmdebstrap --quiet --variant=apt --include="$2" "$1" "$root" "deb $3 $1 main" \
            ${5:+"deb $5 $1-security main"}
    "#;
    let source_of = |codename: &str| {
        let mut sources = Command::new("apt-get");
        sources.args([
            "indextargets",
            "--format",
            "$(REPO_URI)",
            "Origin: Debian",
            &format!("Codename: {codename}"),
        ]);
        sources
            .printed()
            .unwrap_or_default()
            .lines()
            .next()
            .map(str::to_owned)
    };
    let source = &source_of("bookworm").context("this machine's apt sources lack Debian 12")?;
    as_root("sh", &[])?
        .args([
            "-ec",
            &format!("{SCRIPT}\n{keep}"),
            "sh",
            suite,
            packages,
            source,
        ])
        .arg(into)
        // Debian 13 has dnsdist 2.1 as a security update.
        .args(source_of("bookworm-security"))
        .run()
}
