//! Results and errors on their way out.

use std::io::{ErrorKind, Write};

use anyhow::Context;
use serde::Serialize;

/// A reader that has seen enough, such as `head`, is no failure.
pub(super) fn print(out: &mut impl Write, text: &str) -> anyhow::Result<()> {
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the result"),
    }
}

pub(super) fn json(result: &impl Serialize) -> anyhow::Result<String> {
    Ok(serde_json::to_string_pretty(result)? + "\n")
}

/// The word that JSON has for a plain enum's value.
pub(super) fn word(value: &impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|value| Some(value.as_str()?.to_owned()))
        .unwrap_or_default()
}

pub(super) fn failure(error: &anyhow::Error) -> String {
    format!("xdpdns: {error:#}")
        .lines()
        .map(|line| printable(line) + "\n")
        .collect()
}

/// Spells out the characters that would drive a terminal.
pub(super) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_closed_pipe_is_no_failure_but_a_full_device_is() {
        let (reader, mut writer) = std::io::pipe().unwrap();
        drop(reader);
        assert!(print(&mut writer, "text").is_ok());
        assert!(print(&mut &mut [0; 1][..], "text").is_err());
    }

    #[test]
    fn a_failure_shows_its_causes_as_plain_text() {
        let error = anyhow::anyhow!("bad \x1b[2J").context("cannot start");
        assert_eq!(failure(&error), "xdpdns: cannot start: bad \\u{1b}[2J\n");
    }
}
