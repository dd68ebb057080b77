//! Counts what players report on themselves in CMCD (CTA-5004), in the query or in headers.

use std::sync::atomic::Ordering::Relaxed;

use http::request::Parts;

use crate::http::prediction::cmcd;
use crate::metrics::RouteMetrics;

/// No player's figure is larger. It would only spoil a histogram's sum.
const MAX_VALUE: u64 = 10_000_000;

pub fn count_report(request: &Parts, route: &RouteMetrics) {
    let mut has_report = false;
    let mut report = Report::default();
    for data in cmcd::all_in(request) {
        has_report = true;
        report.add(&data);
    }
    if !has_report {
        return;
    }
    route.counts.reports.fetch_add(1, Relaxed);
    route.counts.starvations.fetch_add(report.has_starved.into(), Relaxed);
    if let Some(milliseconds) = report.buffer_milliseconds {
        route.buffer_seconds.observe(milliseconds as f64 / 1000.0);
    }
    if let Some(kilobits) = report.kilobits_per_second {
        route.bitrate.observe(kilobits as f64 * 1000.0 / 8.0);
    }
}

#[derive(Debug, Default, PartialEq)]
struct Report {
    has_starved: bool,
    buffer_milliseconds: Option<u64>,
    kilobits_per_second: Option<u64>,
}

impl Report {
    fn add(&mut self, data: &str) {
        for member in cmcd::split(data, ',') {
            match member.split_once('=').unwrap_or((member, "?1")) {
                ("bs", value) => self.has_starved = matches!(value, "?1" | "true"),
                ("bl", value) => self.buffer_milliseconds = first_number(value),
                ("br", value) => self.kilobits_per_second = first_number(value),
                _ => {}
            }
        }
    }
}

/// Version 2 has a list, such as `(3200;v 128;a)`.
fn first_number(value: &str) -> Option<u64> {
    let first = value.trim_start_matches('(').split([';', ' ', '+', ')']).next()?;
    first.parse().ok().filter(|number| *number <= MAX_VALUE)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(data: &str) -> Report {
        let mut report = Report::default();
        report.add(data);
        report
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn both_versions_read_back_whatever_a_quoted_value_holds(
            has_starved: bool, buffer in 0..=MAX_VALUE, rate in 0..=MAX_VALUE, id in "(,bs|,bl=1|[a=é ]){0,4}",
        ) {
            let expected = Report { has_starved, buffer_milliseconds: Some(buffer), kilobits_per_second: Some(rate) };
            let starved = if has_starved { "bs" } else { "bs=?0" };
            prop_assert_eq!(&parse(&format!("bl={buffer},br={rate},{starved},cid=\"{id}\"")), &expected);
            prop_assert_eq!(&parse(&format!("bl=({buffer};v 1;a), br=({rate}),{starved},v=2")), &expected);
        }
    }
}
