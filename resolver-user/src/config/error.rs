//! What is wrong with the configuration, and where.

use std::fmt::{self, Display, Write as _};
use std::path::{Path, PathBuf};

use super::server::hide_passwords;

/// Where a setting was given.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Origin {
    File(PathBuf),
    Line(PathBuf, usize),
    Flag(&'static str),
}

impl Origin {
    /// The line of a file that holds the byte at `offset`.
    pub(super) fn at(path: &Path, content: &[u8], offset: usize) -> Self {
        let breaks = content.iter().take(offset).filter(|&&byte| byte == b'\n');
        Self::Line(path.to_owned(), breaks.count() + 1)
    }
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => write!(f, "{}", path.display()),
            Self::Line(path, line) => write!(f, "{}:{line}", path.display()),
            Self::Flag(flag) => f.write_str(flag),
        }
    }
}

/// A configuration that cannot be used. It prints as one line: the place, the cause and the fix.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{}", Escaped(.0))]
pub struct ConfigError(String);

impl ConfigError {
    pub(super) fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }

    pub(super) fn at(origin: &Origin, message: impl Display) -> Self {
        Self(format!("{origin}: {message}"))
    }
}

/// Why one key or value is refused, and the likely fix.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{}", Escaped(.message))]
pub struct InvalidValue {
    message: String,
    /// Where in its file the list item at fault begins.
    pub(super) offset: Option<usize>,
}

impl InvalidValue {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            offset: None,
        }
    }
}

/// Returns an [`InvalidValue`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)+) => {
        return Err($crate::config::InvalidValue::new(format!($($message)+)))
    };
}
pub(super) use refuse;

/// The user's text without its passwords, cut so that a message stays readable.
pub(super) fn excerpt(text: &str) -> String {
    // Room for the longest scoped IPv6 address with its port.
    const LONGEST: usize = 80;
    let text = hide_passwords(text);
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

/// Escapes control and invisible characters, which could control a terminal or hide the mistake.
struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '"' | '\'' | '\\' => f.write_char(character),
            _ => write!(f, "{}", character.escape_debug()),
        })
    }
}
