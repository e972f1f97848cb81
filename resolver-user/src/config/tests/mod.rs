mod flags;
mod manual;
mod mistakes;
mod reading;
mod resolv_conf;

use std::path::Path;

use super::{Config, ConfigError, Sources};

/// Runs `read` on a file with this content. An error shows the file as `name` alone.
fn with_file<T>(
    name: &str,
    content: &[u8],
    read: impl FnOnce(&Path) -> Result<T, ConfigError>,
) -> Result<T, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, content).unwrap();
    read(&path).map_err(|error| error.to_string().replace(path.to_str().unwrap(), name))
}

fn load_with(content: impl AsRef<[u8]>, flags: Sources) -> Result<Config, String> {
    with_file("xdpdns.toml", content.as_ref(), |path| {
        Sources {
            file: Some(path.into()),
            ..flags
        }
        .load()
    })
}

fn load(content: impl AsRef<[u8]>) -> Result<Config, String> {
    load_with(content, Sources::default())
}

fn parsed<T: std::str::FromStr<Err: std::fmt::Debug>>(items: &[&str]) -> Vec<T> {
    items.iter().map(|item| item.parse().unwrap()).collect()
}

#[track_caller]
fn assert_says(message: &str, part: &str) {
    assert!(message.contains(part), "expected `{part}` in: {message}");
}
