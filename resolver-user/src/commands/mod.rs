//! The command line.

mod args;
mod cache;
mod clients;
mod detach;
mod doctor;
mod explain;
mod fetches;
mod lists;
mod manual;
mod monitor;
mod node_setup;
mod output;
mod remote;
mod settings;
mod stats;
mod status;
mod table;
mod top;
mod units;
mod upstreams;

use std::{io, process::ExitCode};

use clap::{CommandFactory, Parser, error::ContextValue};

use self::{
    args::{CacheCommand, Cli, ClientCommand, Command, ConfigCommand, FilterCommand, ListsCommand},
    remote::Remote,
};
use crate::{
    config::{LiveConfig, Sources, hide_passwords},
    control::Request,
    daemon, logging,
    report::ClientId,
    root_files,
};

/// Exits with 0 on success and 1 on failure; clap exits with 2 on wrong usage.
pub fn main() -> ExitCode {
    let result = execute(parse_arguments());
    let is_log_read = logging::flush(logging::LAST_LINES_PATIENCE);
    match result.and_then(|text| output::print(&mut io::stdout(), &text)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error gone or stalled, the exit code is all that is left to tell.
            if is_log_read {
                let _ = output::print(&mut io::stderr(), &output::failure(&error));
            }
            ExitCode::FAILURE
        }
    }
}

/// Exits on wrong usage, with a message that quotes the argument at fault but not a password in it.
fn parse_arguments() -> Cli {
    Cli::try_parse().unwrap_or_else(|mut error| {
        let hidden = Vec::from_iter(error.context().filter_map(|(kind, value)| match value {
            ContextValue::String(text) => Some((kind, ContextValue::String(hide_passwords(text)))),
            _ => None,
        }));
        for (kind, value) in hidden {
            error.insert(kind, value);
        }
        error.exit()
    })
}

/// Returns what goes to standard output.
fn execute(
    Cli {
        control,
        json,
        command,
    }: Cli,
) -> anyhow::Result<String> {
    let remote = Remote::new(control.clone(), json);
    match command {
        Command::Run(args) => {
            let live = LiveConfig::load(args.into_sources(control))?;
            logging::init(&live.config().log)?;
            daemon::run(live)?;
            Ok(String::new())
        }
        Command::Check(args) => {
            let config = args.into_sources(control).load()?;
            logging::init(&config.log)?;
            daemon::check(&config)?;
            if json {
                output::json(&serde_json::json!({ "valid": true }))
            } else {
                Ok("the configuration is valid\n".to_owned())
            }
        }
        Command::Doctor(args) => {
            let config = args.into_sources(control).load()?;
            doctor::run(&config, json).map(|()| String::new())
        }
        Command::NodeSetup { sources, undo } => {
            node_setup::run(&sources.into_sources(control).load()?, undo, json)
        }
        Command::Status => remote.show(&Request::Status, status::render),
        Command::Stats => remote.show(&Request::Stats, stats::render),
        Command::Top => top::run(remote, json).map(|()| String::new()),
        Command::Upstreams => remote.show(&Request::Upstreams, upstreams::render),
        Command::Fetches { limit } => remote.show(&Request::Fetches { limit }, fetches::render),
        Command::Cache(CacheCommand::Show { name, limit }) => {
            let render = if name.is_some() {
                cache::render_with_records
            } else {
                cache::render
            };
            remote.show(&Request::CacheShow { name, limit }, render)
        }
        Command::Cache(CacheCommand::Flush(args)) => {
            remote.show(&Request::CacheFlush(args.into()), cache::render_flushed)
        }
        Command::Lists { command: None } => remote.show(&Request::Lists, lists::render),
        Command::Lists {
            command: Some(ListsCommand::Refresh { name }),
        } => remote.show(&Request::ListsRefresh { name }, lists::render),
        Command::Explain {
            name,
            record_type,
            client,
        } => remote.show(
            &Request::Explain {
                name,
                record_type,
                client,
            },
            explain::render,
        ),
        Command::Filter(FilterCommand::Pause { seconds }) => {
            remote.show(&Request::FilterPause { seconds }, lists::render_pause)
        }
        Command::Filter(FilterCommand::Resume) => {
            remote.show(&Request::FilterResume, lists::render_pause)
        }
        Command::Client(ClientCommand::List) => remote.show(&Request::ClientList, clients::render),
        Command::Client(ClientCommand::Kill { addr, id }) => remote.show(
            &Request::ClientKill {
                id: id.map(ClientId),
                addr,
            },
            clients::render_killed,
        ),
        Command::Config(ConfigCommand::Get { key }) => {
            remote.show(&Request::ConfigGet { key }, settings::render)
        }
        Command::Config(ConfigCommand::Set { set }) => {
            remote.show(&Request::ConfigSet { set }, settings::render_changes)
        }
        Command::Config(ConfigCommand::Rewrite) => {
            remote.show(&Request::ConfigRewrite, settings::render_rewritten)
        }
        Command::Reload => remote.show(&Request::Reload, settings::render_changes),
        Command::Monitor(watch) => monitor::run(&remote, watch, json).map(|()| String::new()),
        Command::Detach { config, set } => {
            let sources = Sources {
                file: config,
                set,
                control,
                ..Sources::default()
            };
            let config = sources.load()?;
            let named = sources.file.is_some() || sources.control.is_some();
            detach::run(
                &Remote::new(named.then(|| config.control.socket.clone()), json),
                &config,
                json,
            )
        }
        Command::ManPages { folder } => manual::write(&folder).map(|()| String::new()),
        Command::RootFiles { config, pem } => {
            root_files::serve(config.as_deref(), &pem).map(|()| String::new())
        }
        Command::Completions { shell } => {
            // Into memory, because the generator panics when a write fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "xdpdns", &mut script);
            Ok(String::from_utf8(script)?)
        }
    }
}
