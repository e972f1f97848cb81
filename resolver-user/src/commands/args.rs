//! Commands and flags. The doc comments are the text of `--help`.

use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    path::PathBuf,
};

use clap::{ArgGroup, Args, Parser, Subcommand};
use clap_complete::Shell;

use crate::{
    config::{Assignment, InterfaceName, ListenAddress, Server, Sources, parse_duration},
    control::{FlushScope, Limit, TypeLabel, Watch},
    root_files,
    wire::DomainName,
};

/// A caching DNS front end that answers from XDP
#[derive(Debug, Parser)]
#[command(
    name = "xdpdns",
    version,
    after_help = "Example:\n  sudo xdpdns run --interface eth0 --upstream 192.0.2.53"
)]
pub(super) struct Cli {
    /// The daemon's control socket
    #[arg(
        long,
        global = true,
        value_name = "PATH",
        help_heading = "Global options"
    )]
    pub control: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Serve DNS until SIGTERM or SIGINT
    Run(SourceArgs),
    /// Validate a configuration, and exit
    // No file is read by default, so a bare `check` would approve of one that it never saw.
    #[command(mut_group("sources", |group| group.required(true)))]
    Check(SourceArgs),
    /// Check whether XDP will work on this host, and say what to change
    Doctor(SourceArgs),
    /// Give this host the addresses in `listen`, and keep their DNS traffic out of conntrack
    NodeSetup {
        #[command(flatten)]
        sources: SourceArgs,
        /// Remove those addresses from lo, and the rules
        #[arg(long)]
        undo: bool,
    },
    /// Show the daemon's state, addresses, interfaces and warnings
    Status,
    /// Show the daemon's counters
    Stats,
    /// Show a live dashboard in the terminal
    Top,
    /// Show each upstream's state, round trip and errors
    Upstreams,
    /// List the fetches in flight, oldest first
    Fetches {
        /// The most fetches to list
        #[arg(long, value_name = "N", default_value_t)]
        limit: Limit,
    },
    /// Show or remove cached answers
    #[command(subcommand)]
    Cache(CacheCommand),
    /// Show each list's format, rules, skipped lines, age, last error and blocked queries
    Lists {
        #[command(subcommand)]
        command: Option<ListsCommand>,
    },
    /// Say what a query would get, and why
    Explain {
        /// The name that is asked for, or a URL with that host
        #[arg(value_parser = super::explain::name_or_host)]
        name: DomainName,
        /// The record type [default: A]
        #[arg(long = "type", value_name = "TYPE")]
        record_type: Option<TypeLabel>,
        /// Who asks; without it, only the lists for all clients apply
        #[arg(long, value_name = "ADDR")]
        client: Option<IpAddr>,
    },
    /// Pause or resume all blocking
    #[command(subcommand)]
    Filter(FilterCommand),
    /// List or close connections
    #[command(subcommand)]
    Client(ClientCommand),
    /// Show, change or save the running configuration
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Read the configuration file and certificates again, and undo a detach
    Reload,
    /// Stream queries as they end, those that XDP answers or drops included
    Monitor(Watch),
    /// Take the XDP program off its interfaces and remove its pins, with or without a daemon
    Detach {
        /// The daemon's TOML file, if it sets xdp.pin-dir or control.socket
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Set any key of the file, such as xdp.pin-dir=DIR (repeatable)
        #[arg(long, value_name = "KEY=VALUE")]
        set: Vec<Assignment>,
    },
    /// Print a completion script for a shell
    Completions {
        /// The shell that will read the script
        shell: Shell,
    },
    /// Write the man pages into a folder, for packaging
    #[command(hide = true)]
    ManPages {
        /// Created if it is missing
        folder: PathBuf,
    },
    /// Open files for a daemon that has left root; only the daemon runs this
    #[command(hide = true, name = root_files::COMMAND)]
    RootFiles {
        /// The configuration file that the daemon may read and rewrite
        #[arg(long)]
        config: Option<PathBuf>,
        /// The certificates and keys that the daemon may read
        pem: Vec<PathBuf>,
    },
}

#[derive(Debug, Subcommand)]
pub(super) enum ListsCommand {
    /// Load lists from their sources, and return once the new rules are in force
    Refresh {
        /// The list's name; all by default
        name: Option<String>,
    },
}

#[derive(Debug, Subcommand)]
pub(super) enum FilterCommand {
    /// Block nothing for a while
    Pause {
        /// Such as 30s or 5m, and at most 7d
        #[arg(value_name = "DURATION", value_parser = whole_seconds)]
        seconds: NonZeroU32,
    },
    /// End a pause now
    Resume,
}

fn whole_seconds(text: &str) -> Result<NonZeroU32, String> {
    let millis = parse_duration(text)
        .map_err(|why| why.to_string())?
        .as_millis();
    let seconds = u32::try_from(millis.div_ceil(1000)).unwrap_or(u32::MAX);
    NonZeroU32::new(seconds)
        .ok_or_else(|| "a pause needs a length; `filter resume` ends one".to_owned())
}

#[derive(Debug, Args)]
#[group(id = "sources")]
pub(super) struct SourceArgs {
    /// The TOML file to read; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Answer cache hits in the kernel on this interface, or on all that match a pattern such as 'cali*' (repeatable)
    #[arg(long, value_name = "NAME")]
    interface: Vec<InterfaceName>,
    /// Serve UDP and TCP on this address (repeatable)
    #[arg(long, value_name = "ADDR[:PORT]")]
    listen: Vec<ListenAddress>,
    /// Fetch answers from this resolver: HOST[:PORT], or a tcp://, tls:// or https:// URL (repeatable)
    #[arg(long, value_name = "SERVER")]
    upstream: Vec<Server>,
    /// Set any key of the file, such as cache.size=1GiB (repeatable)
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Assignment>,
}

impl SourceArgs {
    pub fn into_sources(self, control: Option<PathBuf>) -> Sources {
        Sources {
            file: self.config,
            interfaces: self.interface,
            listen: self.listen,
            upstreams: self.upstream,
            set: self.set,
            control,
        }
    }
}

#[derive(Debug, Subcommand)]
pub(super) enum ClientCommand {
    /// List the connections of clients, and control connections
    List,
    /// Close a connection
    #[command(group = ArgGroup::new("which").required(true))]
    Kill {
        /// The client's address and port
        #[arg(value_name = "ADDR:PORT", group = "which")]
        addr: Option<SocketAddr>,
        /// Its ID in `client list`
        #[arg(long, value_name = "N", group = "which")]
        id: Option<u64>,
    },
}

#[derive(Debug, Subcommand)]
pub(super) enum ConfigCommand {
    /// Show the settings in force
    Get {
        /// Only this key or section
        key: Option<String>,
    },
    /// Change settings, all of them or none
    Set {
        /// A key of xdpdns.toml(5) and its new value, such as cache.max-ttl=1h
        #[arg(value_name = "KEY=VALUE", required = true)]
        set: Vec<String>,
    },
    /// Save what `config set` changed to the file, keeping its comments
    Rewrite,
}

#[derive(Debug, Subcommand)]
pub(super) enum CacheCommand {
    /// List cached answers
    Show {
        /// Only this name's answers, with their records
        name: Option<DomainName>,
        /// The most answers to list
        #[arg(long, value_name = "N", default_value_t)]
        limit: Limit,
    },
    /// Remove answers from the cache and the kernel's table
    Flush(FlushArgs),
}

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("scope").args(["name", "all"]).required(true))]
pub(super) struct FlushArgs {
    /// Remove this name's answers, of every type
    name: Option<DomainName>,
    /// Also those of every name below it
    #[arg(long, conflicts_with = "all")]
    subtree: bool,
    /// Remove every answer
    #[arg(long)]
    all: bool,
}

impl From<FlushArgs> for FlushScope {
    fn from(args: FlushArgs) -> Self {
        match args.name {
            Some(name) if args.subtree => Self::Subtree(name),
            Some(name) => Self::Name(name),
            None => Self::All,
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn parse(line: &str) -> Result<Cli, clap::Error> {
        Cli::try_parse_from(["xdpdns"].into_iter().chain(line.split_whitespace()))
    }

    #[test]
    fn the_definition_is_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn global_flags_go_before_or_after_the_command() {
        for line in [
            "--json --control c cache show",
            "cache show --control c --json",
        ] {
            let cli = parse(line).unwrap();
            assert_eq!((cli.json, cli.control), (true, Some("c".into())));
        }
    }

    #[test]
    fn every_flag_of_run_reaches_the_configuration() {
        let line = "run --config f --interface a --interface b --listen 127.0.0.1:5300 --upstream 192.0.2.53 --set cache.size=1GiB --control c";
        let cli = parse(line).unwrap();
        let Command::Run(args) = cli.command else {
            panic!("not run")
        };
        let expected = Sources {
            file: Some("f".into()),
            interfaces: vec!["a".parse().unwrap(), "b".parse().unwrap()],
            listen: vec!["127.0.0.1:5300".parse().unwrap()],
            upstreams: vec!["192.0.2.53".parse().unwrap()],
            set: vec!["cache.size=1GiB".parse().unwrap()],
            control: Some("c".into()),
        };
        assert_eq!(args.into_sources(cli.control), expected);
    }

    #[test]
    fn flush_takes_a_name_a_subtree_or_all() {
        let name = || "example".parse().unwrap();
        for (line, scope) in [
            ("cache flush example", FlushScope::Name(name())),
            ("cache flush example --subtree", FlushScope::Subtree(name())),
            ("cache flush --all", FlushScope::All),
        ] {
            let Command::Cache(CacheCommand::Flush(args)) = parse(line).unwrap().command else {
                panic!("not flush")
            };
            assert_eq!(FlushScope::from(args), scope);
        }
    }

    #[test]
    fn wrong_usage_exits_with_2() {
        for line in [
            "",
            "check",
            "cache",
            "cache flush",
            "cache flush --subtree",
            "cache flush --all --subtree",
            "cache flush example --all",
            "cache flush a..b",
            "cache show --limit 100001",
            "run --listen nowhere",
            "run --set cache.sise=1GiB",
            "completions cmd",
        ] {
            assert_eq!(parse(line).unwrap_err().exit_code(), 2, "{line}");
        }
    }
}
