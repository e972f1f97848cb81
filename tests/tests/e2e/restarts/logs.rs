//! The log's formats.

use std::fs;

use anyhow::Result;
use lab::Signal;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::stop;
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
