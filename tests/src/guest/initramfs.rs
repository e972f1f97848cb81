//! A guest's first file system: BusyBox, the kernel's modules, and the programs under test.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::kernel::{Kernel, prepared};
use crate::{Output, binary};

const SCRIPTS: [(&str, &str); 3] = [
    ("init", include_str!("init.sh")),
    ("shell.sh", include_str!("shell.sh")),
    ("shell.service", include_str!("shell.service")),
];
const TOOLS: [&str; 6] = ["wg", "ip", "bridge", "ethtool", "nsenter", "setpriv"];

/// Writes it in `folder`. `programs` go to `/tools` with their libraries, and `files` to `/payload`.
pub(super) fn build(
    folder: &Path,
    kernel: Kernel,
    programs: &[PathBuf],
    files: &[PathBuf],
) -> Result<PathBuf> {
    let root = folder.join("root");
    for made in ["tools", "payload", "etc"] {
        fs::create_dir_all(root.join(made))?;
    }
    copy_tree(&kernel.folder()?.join("lib"), &root)?;
    for (name, text) in SCRIPTS {
        fs::write(root.join(name), text)?;
        fs::set_permissions(root.join(name), Permissions::from_mode(0o755))?;
    }
    if kernel == Kernel::V6_1Arm64 {
        copy_tree(&prepared("userland-arm64")?.join("."), &root)?;
    } else {
        copy_tree(&prepared("userland-amd64")?.join("."), &root)?;
        for tool in TOOLS {
            add_program(&root, &locate(tool)?)?;
        }
        add_program(&root, &binary()?)?;
        (programs.iter()).try_for_each(|program| add_program(&root, program))?;
    }
    (files.iter()).try_for_each(|file| copy_tree(file, &root.join("payload")))?;

    let image = folder.join("initramfs");
    let mut pack = Command::new("sh");
    pack.args(["-c", "find . | cpio --quiet -o -H newc"]);
    Output::of(pack.current_dir(&root).stdout(File::create(&image)?))?.success()?;
    fs::remove_dir_all(root)?;
    Ok(image)
}

fn copy_tree(from: &Path, into: &Path) -> Result<()> {
    let mut copy = Command::new("cp");
    Output::of(copy.arg("-R").args([from, into]))?
        .success()
        .map(drop)
}

fn locate(tool: &str) -> Result<PathBuf> {
    let places = ["/usr/bin", "/usr/sbin", "/bin", "/sbin"].map(|bin| Path::new(bin).join(tool));
    let found = places.into_iter().find(|path| path.is_file());
    found.with_context(|| format!("{tool} is not installed; try `cargo xtask setup`"))
}

/// Without its debug information, which an emulated CPU would spend seconds unpacking.
fn add_program(root: &Path, program: &Path) -> Result<()> {
    let name = program.file_name().context("a program has no name")?;
    let mut strip = Command::new("strip");
    strip.arg("-o").arg(root.join("tools").join(name));
    Output::of(strip.arg(program))?.success()?;
    let libraries = Output::of(Command::new("ldd").arg(program))?.success()?;
    for library in libraries.split_whitespace() {
        if let Some(within) = library.strip_prefix('/') {
            let copy = root.join(within);
            copy.parent().map(fs::create_dir_all).transpose()?;
            fs::copy(library, copy)?;
        }
    }
    Ok(())
}
