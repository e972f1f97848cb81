//! The log's formats, and a reader that stalls.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::Result;
use lab::{Query, Request, ResponseCode, Signal, wait_until};
use nix::sys::stat::Mode;
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

use super::stop;
use crate::operator::Operator;
use crate::site::{Site, answering, native};

#[test]
fn each_json_line_is_one_object() -> Result<()> {
    let mut site = Site::new(answering, |launch, link| {
        native(launch, link).set("log.format", "json")
    })?;
    stop(&mut site.daemon, Signal::SIGTERM)?;
    let log = site.daemon.process.log();
    assert!(log.contains(r#""message":"ready"#), "{log}");
    for line in log.lines() {
        let line: Value = serde_json::from_str(line)?;
        assert!(
            ["timestamp", "level", "message"]
                .iter()
                .all(|key| line[key].is_string()),
            "{line}"
        );
    }
    Ok(())
}

#[test]
fn lines_have_a_priority_only_if_they_go_to_the_journal() -> Result<()> {
    let script = NamedTempFile::new()?;
    for (stream, is_journal) in [("/proc/$$/fd/2", true), ("/", false)] {
        fs::write(
            &script,
            format!("export JOURNAL_STREAM=$(stat -Lc %d:%i {stream}); exec \"$@\""),
        )?;
        let mut site = Site::new(answering, |launch, link| {
            native(launch, link).through(&format!("sh {}", script.path().display()))
        })?;
        stop(&mut site.daemon, Signal::SIGTERM)?;
        let log = site.daemon.process.log();
        assert_eq!(log.contains("<6>ready"), is_journal, "{log}");
        assert!(
            log.lines().all(|line| line.starts_with('<') == is_journal),
            "{log}"
        );
        assert!(!log.contains('\x1b'), "{log}");
    }
    Ok(())
}

/// A daemon whose standard error is a pipe that is full from the start, and the pipe.
fn site_with_a_full_pipe() -> Result<(Site, File)> {
    let folder = TempDir::new()?;
    let (path, script) = (folder.path().join("pipe"), folder.path().join("script"));
    nix::unistd::mkfifo(&path, Mode::S_IRWXU)?;
    let mut options = File::options();
    let mut pipe = (options
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK))
    .open(&path)?;
    while pipe.write(b"\n").is_ok() {}
    fs::write(&script, format!("exec \"$@\" 2>{}", path.display()))?;
    let upstream = |request: &Request| {
        if request.name().starts_with("alive") {
            answering(request);
        }
    };
    let site = Site::new(upstream, |launch, link| {
        (native(launch, link).set("upstream.total-timeout", "1s"))
            .through(&format!("sh {}", script.display()))
    })?;
    Ok((site, pipe))
}

#[test]
fn a_log_that_nobody_reads_stops_neither_the_start_nor_queries_nor_the_end() -> Result<()> {
    let (mut site, _pipe) = site_with_a_full_pipe()?;
    assert_eq!(
        site.ask(&Query::a("dead.test"))?.code(),
        ResponseCode::ServFail
    );
    assert_eq!(site.ask(&Query::a("alive.test"))?.ttls(), [300]);
    stop(&mut site.daemon, Signal::SIGTERM)
}

#[test]
fn lost_lines_are_counted_and_told_of_once_the_log_is_read_again() -> Result<()> {
    let (site, mut pipe) = site_with_a_full_pipe()?;
    let lost = || {
        anyhow::Ok(
            site.daemon
                .metrics()?
                .sum("xdpdns_log_lines_lost_total", &[]),
        )
    };
    let mut operator = Operator::connect(&site)?;
    wait_until("the queue to overflow", || {
        // Each of these logs a line.
        operator.send(&"{\"command\":\"filter_resume\"}\n".repeat(1000))?;
        (0..1000).try_for_each(|_| operator.line().map(drop))?;
        Ok(lost()? > 0)
    })?;
    site.daemon
        .expect_warning("log", "lines of the log are lost")?;

    let (told, mut log) = (format!("lost {} lines of the log", lost()?), Vec::new());
    wait_until("the log to tell", || {
        // It ends with an error once the pipe is empty.
        drop(pipe.read_to_end(&mut log));
        Ok(String::from_utf8_lossy(&log).contains(&told))
    })?;
    assert!(String::from_utf8(log)?.contains("ready; forwarding"));
    site.daemon.expect_no_warning("log")
}
