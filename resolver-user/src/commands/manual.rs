//! Man pages, made from the command line's definition and the table of settings.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_mangen::roff::{Roff, bold, roman};

use super::args::Cli;
use crate::config::{Config, SETTINGS};

/// Writes a page of section 1 for each command, and `xdpdns.toml.5`.
pub(super) fn write(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
        .and_then(|()| fs::read_to_string(folder.join("xdpdns.1")))
        .and_then(|page| {
            fs::write(
                folder.join("xdpdns.1"),
                page + &files(&mut Roff::new()).to_roff(),
            )
        })
        .and_then(|()| fs::write(folder.join("xdpdns.toml.5"), settings_page()))
        .with_context(|| format!("cannot write man pages to {}", folder.display()))
}

fn files(page: &mut Roff) -> &mut Roff {
    page.control("SH", ["FILES"]);
    for (file, purpose) in [
        (
            "/etc/xdpdns/xdpdns.toml",
            "The service's configuration. A command reads it only with --config.",
        ),
        ("/etc/resolv.conf", "The upstreams, if none are configured."),
        (
            "/run/xdpdns/control.sock",
            "The service's control socket (control.socket).",
        ),
        (
            "/var/lib/xdpdns",
            "The service's folder for a cache snapshot (cache.snapshot) and copies of lists (filter.state-dir).",
        ),
        (
            "/sys/fs/bpf/xdpdns",
            "The pinned program and table (xdp.pin-dir).",
        ),
    ] {
        page.control("TP", [])
            .text([bold(file)])
            .text([roman(purpose)]);
    }
    page
}

fn settings_page() -> String {
    let mut defaults = Config::default();
    // Root's default, whoever makes the page.
    defaults.control.socket = "/run/xdpdns/control.sock".into();
    let mut page = Roff::new();
    page.control("TH", ["XDPDNS.TOML", "5"])
        .control("SH", ["NAME"])
        .text([roman("xdpdns.toml - the configuration of xdpdns")])
        .control("SH", ["DESCRIPTION"])
        .text([roman(
            "A TOML file, which the service reads from /etc/xdpdns/xdpdns.toml. \
             cache.size is the key size under [cache]. Sizes are written like \"64MiB\", and \
             durations like \"30s\". An unknown key or a wrong value is an error.",
        )])
        .control("SH", ["SETTINGS"]);
    for setting in SETTINGS {
        let default = setting
            .to_toml(&defaults)
            .map_or(" (not set)".into(), |value| format!(" = {value}"));
        let restart = if setting.needs_restart() {
            " A change needs a restart."
        } else {
            ""
        };
        page.control("TP", [])
            .text([bold(setting.key), roman(default)])
            .text([roman(format!(
                "{}. Takes {}.{restart}",
                setting.description,
                setting.allowed()
            ))]);
    }
    files(&mut page)
        .control("SH", ["SEE ALSO"])
        .text([
            bold("xdpdns"),
            roman("(1), /usr/share/doc/xdpdns/docs/configuration.md"),
        ])
        .render()
}

#[cfg(test)]
mod tests {
    use clap::Command;

    use super::*;

    const MANUAL: &str = include_str!("../../../docs/commands.md");

    /// The commands and flags at and below `command` that the manual does not name.
    fn unnamed(command: &Command, path: &str) -> Vec<String> {
        let is_named = |words: &String| {
            let goes_on = |next: char| next.is_alphanumeric() || next == '-';
            let mut places = MANUAL.match_indices(words.as_str());
            places.any(|(at, _)| !MANUAL[at + words.len()..].starts_with(goes_on))
        };
        let flags = command.get_arguments().filter_map(|flag| flag.get_long());
        let mut missing: Vec<_> = flags.map(|flag| format!("--{flag}")).collect();
        missing.push(path.to_owned());
        missing.retain(|words| !is_named(words));
        // A row may leave out the program's name before a command of two words.
        let parent = path.strip_prefix("xdpdns ").unwrap_or(path);
        for below in command.get_subcommands().filter(|c| !c.is_hide_set()) {
            missing.extend(unnamed(below, &format!("{parent} {}", below.get_name())));
        }
        missing
    }

    #[test]
    fn every_command_flag_and_argument_has_help() {
        let mut commands = vec![Cli::command()];
        while let Some(command) = commands.pop() {
            assert!(command.get_about().is_some(), "{command}");
            for argument in command.get_arguments() {
                assert!(
                    argument.get_help().is_some(),
                    "{command} {}",
                    argument.get_id()
                );
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }

    #[test]
    fn the_page_of_settings_gives_allowed_values_and_files() {
        let page = settings_page();
        for words in [
            "one of \"auto\", \"native\"",
            "a whole number from 1 to 1024",
            ".SH FILES",
        ] {
            assert!(page.contains(words), "{words}");
        }
    }

    #[test]
    fn the_manual_names_every_command_and_flag() {
        assert_eq!(unnamed(&Cli::command(), "xdpdns"), [""; 0]);
        let grown = Cli::command().subcommand(Command::new("stat").arg(clap::arg!(--lim)));
        assert_eq!(unnamed(&grown, "xdpdns"), ["--lim", "xdpdns stat"]);
    }
}
