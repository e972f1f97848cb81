//! The log, on standard error.

mod queue;
mod throttle;

use std::{
    io::{self, IsTerminal},
    sync::OnceLock,
    time::Duration,
};

use anyhow::Context;
use tracing::{Event, Level, Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{
    Registry,
    filter::Targets,
    fmt::{self, FmtContext, FormatEvent, FormatFields, format::Writer},
    prelude::*,
    registry::LookupSpan,
    reload,
};

pub use self::{
    queue::{flush, is_losing_lines, lost_lines, start_writing},
    throttle::Throttle,
};
use crate::config::{LogConfig, LogFormat, LogLevel};

/// How long a process that ends waits for standard error to take its last lines.
pub const LAST_LINES_PATIENCE: Duration = Duration::from_secs(3);

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

/// Starts the log. Records of the `log` crate, which carry the XDP program's lines, go there too.
/// Lines wait in a queue until [`start_writing`] or [`flush`] is called.
pub fn init(config: &LogConfig) -> anyhow::Result<()> {
    let colour = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let lines = fmt::layer()
        .with_writer(|| queue::Enqueue)
        .with_ansi(colour)
        .with_target(false)
        // It would print them to standard error itself, which can block or panic.
        .log_internal_errors(false);
    let (filter, handle) = reload::Layer::new(filter(config.level));
    let lines = match config.format {
        LogFormat::Json => lines.with_ansi(false).json().flatten_event(true).boxed(),
        LogFormat::Text if is_journal() => lines.event_format(Journal).boxed(),
        LogFormat::Text => lines.boxed(),
    };
    FILTER.get_or_init(|| handle);
    tracing_subscriber::registry()
        .with(filter)
        .with(lines)
        .try_init()
        .context("cannot start the log")
}

/// Whether stderr is the journal. `JOURNAL_STREAM` may be inherited after a redirect, so compare inodes.
fn is_journal() -> bool {
    let stream =
        nix::sys::stat::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// The journal adds the time itself, and reads a line's priority from its start (sd-daemon(3)).
struct Journal;

impl<S: Subscriber + for<'a> LookupSpan<'a>, F: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, F> for Journal
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, F>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        write!(line, "<{priority}>")?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

pub fn set_level(level: LogLevel) {
    // Reloading fails only if the subscriber has been dropped.
    let _ = FILTER.get().map(|handle| handle.reload(filter(level)));
}

/// Logs our own lines at `level`, and only errors from dependencies. Their warnings are either noise,
/// such as unknown netlink attributes, or triggered by packets and so unbounded.
fn filter(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    Targets::new()
        .with_default(LevelFilter::ERROR)
        .with_target("xdpdns", level)
        .with_target("resolver_ebpf", level)
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn debug_level_shows_the_daemon_and_the_program_but_not_dependencies() {
        let filter = filter(LogLevel::Debug);
        assert!(filter.would_enable("xdpdns::daemon", &Level::DEBUG));
        assert!(filter.would_enable("resolver_ebpf::reply", &Level::DEBUG));
        assert!(!filter.would_enable("xdpdns::daemon", &Level::TRACE));
        assert!(!filter.would_enable("netlink_packet_route", &Level::WARN));
        assert!(filter.would_enable("aya", &Level::ERROR));
    }
}
