//! `xdpdns monitor`.

use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};

use super::{
    output::{printable, word},
    remote::Remote,
};
use crate::{
    control::{MonitorLine, Watch},
    report::QueryEvent,
};

/// Runs until it is interrupted, its reader has seen enough, or the daemon ends it.
pub(super) fn run(remote: &Remote, watch: Watch, json: bool) -> Result<()> {
    let mut lines = remote.connect()?.subscribe(watch)?;
    loop {
        let line = match lines.receive()? {
            MonitorLine::Event(event) if json => serde_json::to_string(&event)?,
            MonitorLine::Event(event) => printable(&describe(&event)),
            MonitorLine::Lost(lost) if json => serde_json::json!({ "lost": lost }).to_string(),
            MonitorLine::Lost(lost) => format!("-- lost {lost} events; see fewer with --sample"),
        };
        match writeln!(io::stdout(), "{line}") {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            written => written.context("cannot write the events")?,
        }
    }
}

fn describe(event: &QueryEvent) -> String {
    let millis = (event.time_seconds * 1000.0) as u64;
    let time = [
        millis / 3_600_000 % 24,
        millis / 60_000 % 60,
        millis / 1000 % 60,
    ]
    .map(|part| format!("{part:02}"));
    let question = (event.question.as_ref()).map_or("-".into(), |question| {
        format!("{} {}", question.name, question.record_type)
    });
    format!(
        "{}.{:03}Z {:<21} {} {:<6} {:<12} {:<8} {question}",
        time.join(":"),
        millis % 1000,
        event.client,
        word(&event.transport),
        word(&event.path),
        event.outcome,
        event.rcode.as_deref().unwrap_or("-"),
    )
}
