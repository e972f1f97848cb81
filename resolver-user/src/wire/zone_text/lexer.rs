//! Splits zone text into entries, and an entry into tokens (RFC 1035 §5.1).

use std::fmt;

use super::{TextError, refuse};
use crate::wire::{domain_name::take_escape, write_escaped};

/// Room for the largest record with each byte escaped.
const LONGEST_ENTRY: usize = 272 << 10;
const SHOWN_BYTES: usize = 30;

/// Joins the lines of an entry that parentheses hold together, and drops the comments.
#[derive(Debug, Default)]
pub struct Entries {
    text: Vec<u8>,
    open_parentheses: usize,
}

impl Entries {
    pub fn is_within_entry(&self) -> bool {
        self.open_parentheses > 0
    }

    /// The entry that `line` completes, if any. After an error, the next line starts a new entry.
    pub fn push<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<&'a [u8]>, TextError> {
        let before = std::mem::take(&mut self.open_parentheses);
        let (line, after) = scan(line, before)?;
        self.open_parentheses = after;
        if before == 0 {
            if after == 0 {
                return Ok(Some(line));
            }
            self.text.clear();
        }
        if self.text.len() < LONGEST_ENTRY {
            self.text.extend(line.iter().chain(b" "));
        }
        match after {
            0 if self.text.len() >= LONGEST_ENTRY => refuse!("the record is too long"),
            0 => Ok(Some(&self.text)),
            _ => Ok(None),
        }
    }
}

/// `line` up to its comment, and how many parentheses are open after it.
fn scan(line: &[u8], mut open: usize) -> Result<(&[u8], usize), TextError> {
    // Most lines of a large zone.
    if memchr::memchr3(b';', b'(', b')', line)
        .or_else(|| memchr::memchr2(b'"', b'\\', line))
        .is_none()
    {
        return Ok((line, open));
    }
    let (mut is_quoted, mut is_escaped) = (false, false);
    for (index, &byte) in line.iter().enumerate() {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => is_quoted = !is_quoted,
            b';' if !is_quoted => return Ok((&line[..index], open)),
            b'(' if !is_quoted => open += 1,
            b')' if !is_quoted && open == 0 => refuse!("a parenthesis closes that was not opened"),
            b')' if !is_quoted => open -= 1,
            _ => {}
        }
    }
    match () {
        () if is_quoted => refuse!("a quote is not closed on its line"),
        () if is_escaped => refuse!("the line ends in a backslash; continue it with parentheses"),
        () => Ok((line, open)),
    }
}

/// A word, or a string in quotes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Token<'a> {
    /// With its escapes, and without its quotes.
    pub text: &'a [u8],
    pub is_quoted: bool,
}

impl Token<'_> {
    /// Whether it is this word, in any letter case.
    pub fn is(&self, word: &str) -> bool {
        !self.is_quoted && self.text.eq_ignore_ascii_case(word.as_bytes())
    }

    /// The bytes that it stands for.
    pub(super) fn unescaped(&self) -> Result<Vec<u8>, TextError> {
        let (mut rest, mut bytes) = (self.text, Vec::with_capacity(self.text.len()));
        while let Some(&byte) = rest.split_off_first() {
            bytes.push(match byte {
                b'\\' => take_escape(&mut rest).or_else(|_| {
                    refuse!("a backslash takes one character, or three digits from 000 to 255")
                })?,
                _ => byte,
            });
        }
        Ok(bytes)
    }
}

/// Its start, in printable ASCII.
impl fmt::Display for Token<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shown, rest) = self.text.split_at(self.text.len().min(SHOWN_BYTES));
        f.write_str("'")?;
        write_escaped(f, shown, b"")?;
        f.write_str(if rest.is_empty() { "'" } else { "...'" })
    }
}

/// The tokens of an entry from [`Entries`].
#[derive(Debug, Clone)]
pub struct Tokens<'a>(&'a [u8]);

fn is_separator(byte: u8) -> bool {
    byte.is_ascii_whitespace() || matches!(byte, b'(' | b')')
}

impl<'a> Tokens<'a> {
    pub fn new(entry: &'a [u8]) -> Self {
        Self(entry)
    }

    pub fn peek(&self) -> Option<Token<'a>> {
        self.clone().next()
    }

    /// The next token, if it is in quotes and touches the last one, as in `key="value"`.
    pub(super) fn attached_string(&mut self) -> Option<Token<'a>> {
        self.0.starts_with(b"\"").then(|| self.next())?
    }

    /// Fails if a token is left.
    pub fn finish(&self) -> Result<(), TextError> {
        self.peek()
            .map_or(Ok(()), |extra| refuse!("{extra} is one word too many"))
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let start = self.0.iter().position(|&byte| !is_separator(byte))?;
        let is_quoted = self.0[start] == b'"';
        let rest = &self.0[start + usize::from(is_quoted)..];
        let mut end = 0;
        while let Some(&byte) = rest.get(end) {
            match byte {
                b'\\' => end += 2,
                b'"' => break,
                _ if !is_quoted && is_separator(byte) => break,
                _ => end += 1,
            }
        }
        self.0 = rest.get(end + usize::from(is_quoted)..).unwrap_or_default();
        Some(Token {
            text: rest.get(..end).unwrap_or(rest),
            is_quoted,
        })
    }
}
