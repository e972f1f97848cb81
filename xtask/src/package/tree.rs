//! The installed files, laid out below a folder that stands for `/`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::licences;
use crate::cargo::workspace;
use crate::process::Run;

pub const BINARY: &str = "usr/bin/xdpdns";
pub const CONFIG: &str = "etc/xdpdns/xdpdns.toml";
pub const DOC: &str = "usr/share/doc/xdpdns";

/// From the workspace, to the tree.
const COPIES: [(&str, &str); 8] = [
    (
        "packaging/node-local.toml",
        "usr/share/xdpdns/node-local.toml",
    ),
    ("packaging/xdpdns.toml", CONFIG),
    (
        "packaging/xdpdns.service",
        "usr/lib/systemd/system/xdpdns.service",
    ),
    ("packaging/sysusers.conf", "usr/lib/sysusers.d/xdpdns.conf"),
    ("packaging/tmpfiles.conf", "usr/lib/tmpfiles.d/xdpdns.conf"),
    (
        "packaging/debian/changelog",
        "usr/share/doc/xdpdns/changelog",
    ),
    (
        "packaging/monitoring/alerts.yml",
        "usr/share/xdpdns/alerts.yml",
    ),
    (
        "packaging/monitoring/dashboard.json",
        "usr/share/xdpdns/dashboard.json",
    ),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/xdpdns"),
    ("fish", "usr/share/fish/vendor_completions.d/xdpdns.fish"),
    ("zsh", "usr/share/zsh/vendor-completions/_xdpdns"),
];

pub fn fill(root: &Path, binary: &Path) -> Result<()> {
    let installed = root.join(BINARY);
    make_folder_for(&installed)?;
    Command::new("strip")
        .arg("-o")
        .arg(&installed)
        .arg(binary)
        .run()?;
    make_executable(&installed)?;
    for (from, to) in COPIES {
        copy(from, &root.join(to))?;
    }
    for file in ["README.md", "LICENSE-MIT", "LICENSE-APACHE"] {
        copy(file, &root.join(DOC).join(file))?;
    }
    add_licences(&root.join(DOC))?;
    gzip(&root.join(DOC).join("changelog"))?;
    for page in files_in(&workspace().join("docs"))? {
        let page = page.strip_prefix(workspace())?;
        copy(page, &root.join(DOC).join(page))?;
    }
    for manifest in files_in(&workspace().join("packaging/kubernetes"))? {
        let within = manifest.strip_prefix(workspace().join("packaging"))?;
        copy(&manifest, &root.join("usr/share/xdpdns").join(within))?;
    }
    for (shell, to) in COMPLETIONS {
        let script = Command::new(&installed)
            .args(["completions", shell])
            .printed();
        let script = script.with_context(|| format!("xdpdns gave no completions for {shell}"))?;
        write(&root.join(to), script)?;
    }
    add_man_pages(&installed, &root.join("usr/share/man"))
}

fn add_man_pages(binary: &Path, man: &Path) -> Result<()> {
    let pages = tempfile::tempdir()?;
    Command::new(binary)
        .arg("man-pages")
        .arg(pages.path())
        .run()?;
    for page in files_in(pages.path())? {
        let section = page.extension().context("a man page has no section")?;
        let folder = man.join(format!("man{}", section.display()));
        copy(&page, &folder.join(page.strip_prefix(&pages)?))?;
    }
    gzip(man)
}

fn add_licences(doc: &Path) -> Result<()> {
    const OURS: &str = include_str!("../../../packaging/debian/copyright");
    let licences = licences::collect()?;
    write(
        &doc.join("copyright"),
        OURS.to_owned() + &fs::read_to_string(licences.summary)?,
    )?;
    let texts = doc.join("third-party-licences");
    copy(licences.texts, &texts)?;
    gzip(&texts)
}

/// A file, or each file below a folder.
fn gzip(path: &Path) -> Result<()> {
    Command::new("gzip").arg("-9nr").arg(path).run()
}

pub fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|file| Ok(file?.path())).collect()
}

/// Takes the content and not the mode. A relative `from` is in the workspace.
pub fn copy(from: impl AsRef<Path>, to: &Path) -> Result<()> {
    let from = workspace().join(from);
    let content = fs::read(&from).with_context(|| format!("cannot read {}", from.display()))?;
    write(to, content)
}

pub fn write(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    make_folder_for(path)?;
    fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
}

pub fn make_executable(path: &Path) -> Result<()> {
    Ok(fs::set_permissions(path, Permissions::from_mode(0o755))?)
}

fn make_folder_for(path: &Path) -> Result<()> {
    Ok(path.parent().map_or(Ok(()), fs::create_dir_all)?)
}
