//! The times in access logs.

use std::time::UNIX_EPOCH;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// Seconds since 1970, from seconds, milliseconds, ISO 8601 or the combined log's `21/Dec/2026:10:00:00 +0100`.
pub fn seconds_of(text: &str) -> Option<u32> {
    if let Ok(number) = text.parse::<f64>() {
        // A smaller number is a spreadsheet's count of days, or a duration.
        let is_in_range = |seconds: &f64| (1e8..u32::MAX.into()).contains(seconds);
        return [number, number / 1000.0].into_iter().find(is_in_range).map(|seconds| seconds as u32);
    }
    let (local, rest) = match MONTHS.iter().position(|&month| text.get(3..6) == Some(month)) {
        Some(month) => {
            let (day, year, clock) = (text.get(..2)?, text.get(7..11)?, text.get(12..20)?);
            (format!("{year}-{:02}-{day} {clock}", month + 1), text.get(20..)?)
        }
        None => (text.get(..19)?.into(), text.get(19..)?),
    };
    let local = humantime::parse_rfc3339_weak(&local).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs();
    let offset = match rest.find(['+', '-']) {
        Some(sign) => {
            let zone: i16 = format!("{:0<5}", rest[sign..].replace(':', "")).parse().ok()?;
            i64::from(zone / 100) * 3600 + i64::from(zone % 100) * 60
        }
        None => 0,
    };
    (local as i64 - offset).try_into().ok()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_count_of_days_is_no_time() {
        assert_eq!(seconds_of("46377.25"), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn each_spelling_gives_the_same_time(seconds in 100_000_000u32..4_000_000_000, minutes in -720i64..840) {
            let local = UNIX_EPOCH + Duration::from_secs((i64::from(seconds) + 60 * minutes) as u64);
            let iso = humantime::format_rfc3339_seconds(local).to_string();
            let zone = format!("{}{:02}:{:02}", if minutes < 0 { '-' } else { '+' }, minutes.abs() / 60, minutes.abs() % 60);
            let month = MONTHS[iso[5..7].parse::<usize>().unwrap() - 1];
            for text in [
                format!("{seconds}.999"),
                format!("{seconds}123"),
                format!("{}.5{zone}", &iso[..19]),
                format!("{}/{month}/{}:{} {}", &iso[8..10], &iso[..4], &iso[11..19], zone.replace(':', "")),
            ] {
                prop_assert_eq!(seconds_of(&text), Some(seconds), "{}", text);
            }
        }

        #[test]
        fn text_without_a_whole_time_gives_none(text in "[0-9é]{0,2}[/-](Dec|é|12)[/-][0-9é:T+]{0,9}") {
            prop_assert_eq!(seconds_of(&text), None);
        }
    }
}
