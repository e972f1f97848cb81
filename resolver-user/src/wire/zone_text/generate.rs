//! BIND's `$GENERATE`, which stands for a run of records that differ by a number.

use super::{TextError, Token, Tokens, reader::decimal, refuse};

/// As long as a name can be.
const WIDEST: usize = 255;

enum Part {
    Byte(u8),
    /// `$`, or `${OFFSET,WIDTH,BASE}`.
    Number {
        offset: i32,
        width: usize,
        base: u8,
    },
}

/// Gives the entry for each number of its range.
pub struct Generator {
    first: u32,
    step: u32,
    count: u32,
    parts: Vec<Part>,
}

/// `START-STOP[/STEP]`, as the first number, the step and the count.
fn range(token: Token<'_>) -> Option<(u32, u32, u32)> {
    let text = str::from_utf8(token.text).ok()?;
    let (bounds, step) = text.split_once('/').unwrap_or((text, "1"));
    let (start, stop) = bounds.split_once('-')?;
    let [start, stop, step] =
        [start, stop, step].map(|part| decimal::<i32>(part.as_bytes()).map(i32::cast_unsigned));
    Some((
        start?,
        step?,
        stop?.checked_sub(start?)?.checked_div(step?)? + 1,
    ))
}

/// Takes what follows a `$`.
fn take_number(rest: &mut &[u8]) -> Option<Part> {
    let mut modifiers = "0";
    if rest.starts_with(b"{") {
        let braces = rest.split_off(..=memchr::memchr(b'}', rest)?)?;
        modifiers = str::from_utf8(&braces[1..braces.len() - 1]).ok()?;
    }
    let mut modifiers = modifiers.splitn(3, ',');
    Some(Part::Number {
        offset: modifiers.next()?.parse().ok()?,
        width: decimal(modifiers.next().unwrap_or("0").as_bytes())
            .filter(|&width| width <= WIDEST)?,
        base: match modifiers.next().unwrap_or("d").as_bytes() {
            &[base] if b"doxXnN".contains(&base) => base,
            _ => return None,
        },
    })
}

/// The hex digits from the lowest, with dots between them. The dots count towards `width`.
fn nibbles(number: i64, width: usize) -> String {
    let digits = format!("{number:x}");
    let all = digits.chars().rev().chain(std::iter::repeat('0'));
    let len = width.max(2 * digits.len() - 1);
    all.flat_map(|digit| [digit, '.']).take(len).collect()
}

impl Generator {
    /// `tokens` follow the word `$GENERATE`.
    pub fn new(mut tokens: Tokens<'_>) -> Result<Self, TextError> {
        let Some((first, step, count)) = tokens.next().and_then(range) else {
            refuse!("$GENERATE takes a range such as 1-100 or 0-254/2");
        };
        let mut parts = Vec::new();
        while let Some(token) = tokens.next() {
            // Data of several words is put in quotes, and its own quotes are then escaped.
            let is_wrapped = token.is_quoted && tokens.peek().is_none();
            let quote = || (token.is_quoted && !is_wrapped).then_some(Part::Byte(b'"'));
            parts.extend(quote());
            let mut rest = token.text;
            while let Some(&byte) = rest.split_off_first() {
                match (byte, rest) {
                    (b'\\', [b'"', ..]) if is_wrapped => {}
                    (b'\\', [next, after @ ..]) | (b'$', [next @ b'$', after @ ..]) => {
                        parts.extend([b'\\', *next].map(Part::Byte));
                        rest = after;
                    }
                    (b'$', _) => match take_number(&mut rest) {
                        Some(Part::Number { offset, .. })
                            if first.checked_add_signed(offset).is_none() =>
                        {
                            refuse!("the offset in {token} gives a number below zero")
                        }
                        Some(number) => parts.push(number),
                        None => refuse!("{token} needs a modifier such as ${{0,3,d}}"),
                    },
                    _ => parts.push(Part::Byte(byte)),
                }
            }
            parts.extend(quote().into_iter().chain([Part::Byte(b' ')]));
        }
        Ok(Self {
            first,
            step,
            count,
            parts,
        })
    }

    /// The most bytes that its entries have together.
    pub fn size(&self) -> u64 {
        let last = self.first + (self.count - 1) * self.step;
        let lengths = self
            .parts
            .chunks(1)
            .map(|part| write(part, last).len() as u64);
        lengths.sum::<u64>().saturating_mul(self.count.into())
    }

    pub fn entries(&self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.count).map(|index| write(&self.parts, self.first + index * self.step))
    }
}

fn write(parts: &[Part], counter: u32) -> Vec<u8> {
    let mut text = Vec::new();
    for part in parts {
        match *part {
            Part::Byte(byte) => text.push(byte),
            Part::Number {
                offset,
                width,
                base,
            } => {
                let number = i64::from(counter) + i64::from(offset);
                let mut digits = match base.to_ascii_lowercase() {
                    b'o' => format!("{number:0width$o}"),
                    b'x' => format!("{number:0width$x}"),
                    b'n' => nibbles(number, width),
                    _ => format!("{number:0width$}"),
                };
                if base.is_ascii_uppercase() {
                    digits.make_ascii_uppercase();
                }
                text.extend(digits.bytes());
            }
        }
    }
    text
}
