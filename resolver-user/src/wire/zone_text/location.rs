//! The data of LOC records (RFC 1876).

use super::{
    TextError,
    reader::{DataReader, decimal},
    refuse,
};

/// Angles are in thousandths of a second of arc, from this value at the equator and the prime meridian.
const ZERO_ANGLE: u32 = 1 << 31;
const DEGREE: u32 = 3_600_000;
/// Altitudes are in centimetres, from this far below the reference spheroid.
const ZERO_ALTITUDE: i64 = 10_000_000;
/// 1 m for the size, and 10 km and 10 m for the horizontal and vertical precision.
const DEFAULT_EXTENTS: [u8; 3] = [0x12, 0x16, 0x13];

/// A number with up to `places` decimal places, in units of the last.
fn fixed_point(text: &[u8], places: usize) -> Option<i64> {
    let text = str::from_utf8(text)
        .ok()
        .filter(|text| !matches!(*text, "" | "."))?;
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    decimal(format!("{whole}{fraction:0<places$}").as_bytes()).filter(|_| fraction.len() <= places)
}

fn centimetres(text: &[u8]) -> Option<i64> {
    fixed_point(text.strip_suffix(b"m").unwrap_or(text), 2)
}

fn altitude(text: &[u8]) -> Option<u32> {
    let height = match text {
        [b'-', depth @ ..] => -centimetres(depth)?,
        [b'+', height @ ..] | height => centimetres(height)?,
    };
    height.checked_add(ZERO_ALTITUDE)?.try_into().ok()
}

/// As its first digit and a power of ten.
fn extent(text: &[u8]) -> Option<u8> {
    let length = centimetres(text).filter(|&length| length <= 9_000_000_000)?;
    let power = length.checked_ilog10().unwrap_or(0);
    Some(((length / 10_i64.pow(power)) as u8) << 4 | power as u8)
}

impl DataReader<'_> {
    pub(super) fn location(&mut self) -> Result<(), TextError> {
        let (latitude, longitude) = (self.angle(90, ["N", "S"])?, self.angle(180, ["E", "W"])?);
        let altitude = self.word("an altitude in metres", altitude)?;
        let mut extents = DEFAULT_EXTENTS;
        for slot in &mut extents {
            if self.has_more() {
                *slot = self.word("a length in metres", extent)?;
            }
        }
        self.data.extend([0].iter().chain(&extents));
        self.data.extend(
            [latitude, longitude, altitude]
                .map(u32::to_be_bytes)
                .as_flattened(),
        );
        Ok(())
    }

    /// Degrees, perhaps minutes and then seconds, and one of the two sides.
    fn angle(&mut self, most: u32, [plus, minus]: [&str; 2]) -> Result<u32, TextError> {
        let is_at_side = |reader: &Self| {
            (reader.tokens.peek()).is_some_and(|token| token.is(plus) || token.is(minus))
        };
        let mut angle = u32::from(self.word("a number of degrees", decimal::<u8>)?) * DEGREE;
        if !is_at_side(self) {
            let minutes = |text| decimal::<u32>(text).filter(|&minutes| minutes < 60);
            angle += self.word("a number of minutes", minutes)? * 60_000;
        }
        if !is_at_side(self) {
            let seconds = |text| fixed_point(text, 3).filter(|&thousandths| thousandths < 60_000);
            angle += self.word("a number of seconds", seconds)? as u32;
        }
        match self.tokens.next() {
            _ if angle > most * DEGREE => refuse!("an angle is over {most} degrees"),
            Some(side) if side.is(plus) => Ok(ZERO_ANGLE + angle),
            Some(side) if side.is(minus) => Ok(ZERO_ANGLE - angle),
            _ => refuse!("{plus} or {minus} is missing"),
        }
    }
}

pub(super) fn is_valid(data: &[u8]) -> bool {
    match data {
        [0, rest @ ..] if rest.len() == 15 => {
            let (extents, numbers) = rest.split_at(3);
            let is_extent =
                |&byte: &u8| byte == 0 || matches!((byte >> 4, byte & 15), (1..=9, ..=9));
            let mut angles = numbers.as_chunks().0.iter().zip([90, 180]);
            extents.iter().all(is_extent)
                && angles.all(|(&angle, most)| {
                    u32::from_be_bytes(angle).abs_diff(ZERO_ANGLE) <= most * DEGREE
                })
        }
        // The form of other versions is not known.
        [version, ..] => *version != 0,
        [] => false,
    }
}
