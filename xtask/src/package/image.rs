//! Makes an OCI image of the binary, its libraries and Mozilla's CA certificates. It has no shell.

use std::env::consts::ARCH;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{VERSION, archive, tree};
use crate::process::Run;

const MEDIA_TYPE: &str = "application/vnd.oci.image";
/// Not the system's bundle, which also has whatever authorities the packager's machine trusts.
const MOZILLA_ROOTS: &str = "/usr/share/ca-certificates/mozilla";
/// The packages that the libraries and the certificates come from.
const CREDITED: [&str; 3] = ["libc6", "libgcc-s1", "ca-certificates"];

/// `installed` is the tree of the other packages. Returns the path of the image, an archive that
/// `skopeo` and `ctr image import` read.
pub fn build(installed: &Path, out: &Path, level: u8) -> Result<PathBuf> {
    let scratch = tempfile::tempdir()?;
    let [root, layout, layer] =
        ["root", "layout", "layer.tar"].map(|name| scratch.path().join(name));
    fill(&root, installed)?;
    archive(&root, ".", &layer, None)?;
    let unpacked_digest = digest(&layer)?;
    (Command::new("gzip").arg(format!("-n{level}")).arg(&layer)).run()?;
    let layer = fs::read(layer.with_added_extension("gz"))?;

    let architecture = match ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    let config = json!({
        "architecture": architecture,
        "os": "linux",
        "config": {
            "Entrypoint": [format!("/{}", tree::BINARY)],
            "Cmd": ["--help"],
            "Env": ["PATH=/usr/bin"],
            "Labels": { "org.opencontainers.image.title": "xdpdns", "org.opencontainers.image.version": VERSION },
        },
        "rootfs": { "type": "layers", "diff_ids": [unpacked_digest] },
    });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": format!("{MEDIA_TYPE}.manifest.v1+json"),
        "config": add_blob(&layout, "config.v1+json", config.to_string().as_bytes())?,
        "layers": [add_blob(&layout, "layer.v1.tar+gzip", &layer)?],
    });
    let mut manifest = add_blob(&layout, "manifest.v1+json", manifest.to_string().as_bytes())?;
    manifest["annotations"] = json!({ "org.opencontainers.image.ref.name": VERSION });
    let index = json!({ "schemaVersion": 2, "manifests": [manifest] });
    tree::write(&layout.join("index.json"), index.to_string())?;
    tree::write(
        &layout.join("oci-layout"),
        r#"{"imageLayoutVersion":"1.0.0"}"#,
    )?;

    let image = out.join(format!("xdpdns-{VERSION}-{architecture}.oci.tar"));
    archive(&layout, ".", &image, None)?;
    Ok(image)
}

fn fill(root: &Path, installed: &Path) -> Result<()> {
    let binary = installed.join(tree::BINARY);
    tree::copy(&binary, &root.join(tree::BINARY))?;
    tree::make_executable(&root.join(tree::BINARY))?;
    let libraries = Command::new("ldd").arg(&binary).printed();
    for library in libraries.context("cannot run ldd")?.split_whitespace() {
        if let Some(within) = library.strip_prefix('/') {
            tree::copy(library, &root.join(within))?;
            tree::make_executable(&root.join(within))?;
        }
    }
    let mut roots =
        tree::files_in(Path::new(MOZILLA_ROOTS)).context("ca-certificates is not installed")?;
    roots.sort();
    let roots: Vec<_> = roots.iter().map(fs::read).collect::<Result<_, _>>()?;
    tree::write(
        &root.join("etc/ssl/certs/ca-certificates.crt"),
        roots.join(&b'\n'),
    )?;
    for file in [
        "copyright",
        "LICENSE-MIT",
        "LICENSE-APACHE",
        "third-party-licences.gz",
    ] {
        let file = Path::new(tree::DOC).join(file);
        tree::copy(installed.join(&file), &root.join(file))?;
    }
    CREDITED.iter().try_for_each(|package| {
        let file = format!("usr/share/doc/{package}/copyright");
        tree::copy(Path::new("/").join(&file), &root.join(file))
    })
}

fn digest(file: &Path) -> Result<String> {
    let printed = Command::new("sha256sum").arg(file).printed();
    let sum = printed.as_deref().and_then(|line| line.split(' ').next());
    Ok(format!("sha256:{}", sum.context("cannot run sha256sum")?))
}

/// Returns its descriptor.
fn add_blob(layout: &Path, kind: &str, content: &[u8]) -> Result<Value> {
    let unnamed = layout.join("blobs/sha256/new");
    tree::write(&unnamed, content)?;
    let digest = digest(&unnamed)?;
    fs::rename(unnamed, layout.join("blobs").join(digest.replace(':', "/")))?;
    Ok(
        json!({ "mediaType": format!("{MEDIA_TYPE}.{kind}"), "digest": digest, "size": content.len() }),
    )
}
