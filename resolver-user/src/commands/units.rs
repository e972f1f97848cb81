//! Quantities rounded for reading. `--json` has the exact ones.

pub(super) fn bytes(count: u64) -> String {
    let scaled = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)]
        .into_iter()
        .find(|(_, shift)| count >> shift > 0);
    match scaled {
        Some((unit, shift)) => format!("{:.1} {unit}", count as f64 / (1u64 << shift) as f64),
        None => format!("{count} B"),
    }
}

/// In its two largest units.
pub(super) fn uptime(seconds: u64) -> String {
    match (
        seconds / 86_400,
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60,
    ) {
        (0, 0, 0, seconds) => format!("{seconds}s"),
        (0, 0, minutes, seconds) => format!("{minutes}m {seconds}s"),
        (0, hours, minutes, _) => format!("{hours}h {minutes}m"),
        (days, hours, ..) => format!("{days}d {hours}h"),
    }
}

pub(super) fn milliseconds(seconds: f64) -> String {
    format!("{} ms", (seconds * 1e6).round() / 1e3)
}

pub(super) fn entries(count: u64) -> String {
    format!("{count} {}", if count == 1 { "entry" } else { "entries" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_quantity_takes_the_unit_that_suits_it() {
        assert_eq!(
            [0, 1023, 1024, 3 << 29].map(bytes),
            ["0 B", "1023 B", "1.0 KiB", "1.5 GiB"]
        );
        assert_eq!(
            [59, 60, 3661, 90_000].map(uptime),
            ["59s", "1m 0s", "1h 1m", "1d 1h"]
        );
        assert_eq!([0.000_25, 5.0].map(milliseconds), ["0.25 ms", "5000 ms"]);
    }
}
