//! Quantities as people type them: `512MiB`, `10 GB`, `500kbps`, `1e6`, `25%`, `250ms`.
//!
//! Each parser's error says what was expected; the caller adds where the text came from.

use std::time::Duration;

const BINARY: [(&str, u64); 5] =
    [("PiB", 1 << 50), ("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];

pub const MAX_WORKERS: u64 = 1024;

const LONGEST_WAIT: Duration = Duration::from_secs(7 * 24 * 3600);
const LONGEST_LIFETIME: Duration = Duration::from_secs(50 * 366 * 24 * 3600);

/// Takes the marks between thousands out of a number, if all its groups have three digits. `is_whole` says that the
/// number has no fraction. Without that, a single comma could be a decimal mark, so it stays.
fn without_groups(number: &str, is_whole: bool) -> String {
    let (whole, fraction) = number.split_at(number.find('.').unwrap_or(number.len()));
    let groups: Vec<_> = whole.split([',', '\'', '’', ' ', '\u{a0}', '\u{202f}']).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3)
        && (is_whole || groups.len() > 2 || !fraction.is_empty() || !whole.contains(','));
    if is_grouped { groups.concat() + fraction } else { number.into() }
}

/// Splits `1.5e3 MB` into a finite number that is not negative, and its unit in lower case.
fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == '/' || c == '%');
    let value: f64 = without_groups(number.trim_end(), false).replace('_', "").parse().ok()?;
    (value.is_finite() && value >= 0.0).then(|| (value.abs(), text[number.len()..].to_ascii_lowercase()))
}

/// 1 for `k`, 2 for `m` and so on, with the rest of the unit.
fn power_and_rest(unit: &str) -> (i32, &str) {
    match unit.chars().next().and_then(|prefix| "kmgtp".find(prefix)) {
        Some(position) => (position as i32 + 1, &unit[1..]),
        None => (0, unit),
    }
}

/// Parses a size in bytes. `MB` is 1000², while `MiB` and a bare `M`, as in nginx, are 1024².
pub fn size(text: &str) -> Result<u64, String> {
    let parse = || {
        let (value, unit) = number_and_unit(text)?;
        let bytes = match power_and_rest(&unit) {
            (power, "b") => value * 1000f64.powi(power),
            (power @ 1.., "" | "i" | "ib") => value * 1024f64.powi(power),
            // In some countries, 2.000 is two thousand.
            (0, "") if value.fract() == 0.0 && !text.trim().ends_with(".000") => value,
            _ => return None,
        };
        (bytes <= (1u64 << 60) as f64).then(|| bytes.round() as u64)
    };
    parse().ok_or_else(|| format!("expected a size such as 512MiB or 10GB, found {text:?}"))
}

/// Bits per second, at least 1000.
pub fn bitrate(text: &str) -> Result<f64, String> {
    let parse = || {
        let (value, unit) = number_and_unit(text)?;
        let (power, rest) = power_and_rest(&unit);
        // A capital B would mean bytes.
        let is_bits = matches!(rest, "" | "bps" | "b/s" | "bit" | "bit/s") && !text.contains('B');
        Some(value * 1000f64.powi(power)).filter(|rate| is_bits && (1e3..1e15).contains(rate))
    };
    parse().ok_or_else(|| format!("expected bits per second such as 500kbps or 5Mbps, found {text:?}"))
}

/// A link's rate. The unit is required, since a contract's bare number would be megabits.
pub fn bitrate_or_zero(text: &str) -> Result<f64, String> {
    if number_and_unit(text).is_some_and(|(value, _)| value == 0.0) {
        return Ok(0.0);
    }
    bitrate_with_unit(text)
}

pub fn bitrate_with_unit(text: &str) -> Result<f64, String> {
    match bitrate(text)? {
        rate if text.contains('b') => Ok(rate),
        _ => Err(format!("expected bits per second with their unit, such as 8Mbps, found {text:?}")),
    }
}

/// A whole number from `min` to `max`.
pub fn count(text: &str, min: u64, max: u64) -> Result<u64, String> {
    number_and_unit(&without_groups(text.trim(), true))
        .filter(|(value, unit)| unit.is_empty() && value.fract() == 0.0)
        .map(|(value, _)| value as u64)
        .filter(|value| (min..=max).contains(value))
        .ok_or_else(|| format!("expected a whole number from {min} to {max}, found {text:?}"))
}

/// The number of objects in a catalog.
pub fn catalog(text: &str) -> Result<u64, String> {
    count(text, 1, 10u64.pow(15))
}

/// The number of a process's threads.
pub fn workers(text: &str) -> Result<usize, String> {
    count(text, 1, MAX_WORKERS).map(|workers| workers as usize)
}

pub fn between(text: &str, min: f64, max: f64) -> Result<f64, String> {
    match number_and_unit(text) {
        Some((value, unit)) if unit.is_empty() && (min..=max).contains(&value) => Ok(value),
        _ => Err(format!("expected a number from {min} to {max}, found {text:?}")),
    }
}

/// A part of a whole, as `0.25` or `25%`.
pub fn share(text: &str) -> Result<f64, String> {
    match number_and_unit(text) {
        Some((value, unit)) if unit.is_empty() && value <= 1.0 => Ok(value),
        Some((value, unit)) if unit == "%" && value <= 100.0 => Ok(value / 100.0),
        _ => Err(format!("expected a share from 0 to 1, such as 0.25 or 25%, found {text:?}")),
    }
}

/// Parses a duration. A bare number is seconds.
fn duration(text: &str) -> Option<Duration> {
    match number_and_unit(text) {
        Some((seconds, unit)) if unit.is_empty() => Duration::try_from_secs_f64(seconds).ok(),
        _ => humantime::parse_duration(text.trim()).ok(),
    }
}

pub fn wait(text: &str) -> Result<Duration, String> {
    duration(text)
        .filter(|wait| (Duration::from_millis(1)..=LONGEST_WAIT).contains(wait))
        .ok_or_else(|| format!("expected a time from 1ms to 7days, such as 250ms or 30s, found {text:?}"))
}

pub fn lifetime(text: &str) -> Result<Duration, String> {
    duration(text)
        .filter(|lifetime| *lifetime <= LONGEST_LIFETIME)
        .ok_or_else(|| format!("expected a time from 0 to 50years, such as 500ms or 30days, found {text:?}"))
}

/// The shortest text that [`size`] reads back exactly.
pub fn exact_size(bytes: u64) -> String {
    let decimal = [("TB", 10u64.pow(12)), ("GB", 10u64.pow(9)), ("MB", 1_000_000), ("KB", 1000), ("B", 1)];
    let exact = BINARY.iter().chain(&decimal).filter(|(_, unit)| bytes.is_multiple_of(*unit));
    exact.map(|(name, unit)| format!("{}{name}", bytes / unit)).min_by_key(String::len).unwrap_or_default()
}

/// A size for reading, such as `1.5 GiB`.
pub fn rounded_size(bytes: u64) -> String {
    match BINARY.iter().find(|(_, unit)| bytes >= *unit) {
        Some((name, unit)) if bytes.is_multiple_of(*unit) => format!("{} {name}", bytes / unit),
        Some((name, unit)) => format!("{:.1} {name}", bytes as f64 / *unit as f64),
        None => format!("{bytes} B"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in [
            ("512MiB", 512 << 20),
            (" 1.5 gib ", 3 << 29),
            ("512m", 512 << 20),
            ("2Gi", 2 << 30),
            ("10KB", 10_000),
            ("1e3MB", 1_000_000_000),
            ("4096", 4096),
            ("1,048,576", 1 << 20),
            ("1 024.5 KB", 1_024_500),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "MiB", "-1GiB", "1,5GiB", "12 apples", "0.5", "2.000", "inf", "NaN", "9999PiB", "5%"]
        {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn other_quantities() {
        assert_eq!(bitrate("500kbps"), Ok(500e3));
        assert_eq!(bitrate("2 Gb/s"), Ok(2e9));
        assert!(bitrate("5MB/s").is_err());
        assert_eq!(count("5e8", 1, u64::MAX), Ok(500_000_000));
        assert!(count("1.5", 1, 9).is_err() && count("0", 1, 9).is_err());
        assert_eq!(
            ["4,000", "4 000", "4'000"].map(|text| count(text, 1, 9999)),
            [Ok(4000), Ok(4000), Ok(4000)]
        );
        assert!(count("4,00", 1, 9999).is_err() && size("1,500GB").is_err());
        assert_eq!(share("25%"), Ok(0.25));
        assert!(share("25").is_err());
        assert_eq!(wait("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(wait("2m 5s"), Ok(Duration::from_secs(125)));
        assert!(wait("0").is_err() && wait("1e30").is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn a_printed_size_reads_back(count in 0u64..1 << 22, unit in prop::sample::select(vec![1, 1000, 1 << 10, 1 << 30])) {
            prop_assert_eq!(size(&exact_size(count * unit)), Ok(count * unit));
        }

        #[test]
        fn any_text_gives_a_value_in_range_or_an_error(text in "[0-9.e_+-]{0,8} ?[kMGiBbps/%éİ]{0,4}") {
            prop_assert!(size(&text).unwrap_or(0) <= 1 << 60);
            prop_assert!((0.0..=1.0).contains(&share(&text).unwrap_or(0.0)));
            prop_assert!(bitrate(&text).unwrap_or(1.0) > 0.0);
            prop_assert!(wait(&text).unwrap_or_default() <= LONGEST_WAIT);
        }
    }
}
