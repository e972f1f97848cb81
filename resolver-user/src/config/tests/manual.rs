//! The manual agrees with the table of settings.

use super::{assert_says, load};
use crate::config::{Config, SETTINGS};

const MANUAL: &str = include_str!("../../../../docs/configuration.md");

#[test]
fn the_manual_lists_exactly_the_settings_with_their_defaults() {
    let mut defaults = Config::default();
    // The manual gives root's default, whoever runs the test.
    if !nix::unistd::Uid::effective().is_root() {
        defaults.control.socket = "/run/xdpdns/control.sock".into();
    }
    let table = MANUAL
        .lines()
        .skip_while(|line| !line.starts_with("| Key |"));
    let rows: Vec<_> = table.skip(2).take_while(|line| !line.is_empty()).collect();
    for (setting, row) in SETTINGS.iter().zip(&rows) {
        let default = setting
            .to_toml(&defaults)
            .map_or("not set".into(), |value| format!("`{value}`"));
        assert_says(
            row,
            &format!("| `{}` | {default} | {}", setting.key, setting.description),
        );
    }
    assert_eq!(rows.len(), SETTINGS.len());
}

#[test]
fn the_examples_in_the_manual_load() {
    let examples: Vec<_> = MANUAL
        .split("```")
        .filter_map(|block| block.strip_prefix("toml\n"))
        .collect();
    assert!(!examples.is_empty());
    for example in examples {
        load(example).unwrap();
    }
}

#[test]
fn the_error_in_the_manual_is_the_real_one() {
    assert_says(MANUAL, &load("[cache]\nsize = \"64MB\"").unwrap_err());
}
