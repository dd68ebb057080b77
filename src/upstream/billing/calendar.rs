//! Numbers the intervals from 1970 on, and tells which of them make up a month.
//!
//! Intervals follow the clock, so all routers agree on them, and so does a provider who samples at whole five minutes.

use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

use crate::config::BillSettings;

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Months {
    /// Each begins on this day of a calendar month, at midnight UTC.
    FromDay(usize),
    /// Each has so many intervals, and counts as 30 days.
    OfIntervals(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Calendar {
    pub interval: Duration,
    months: Months,
}

impl Calendar {
    pub fn new(settings: &BillSettings) -> Self {
        let months = match settings.fixed_intervals() {
            Some(intervals) => Months::OfIntervals(intervals as u64),
            None => Months::FromDay(settings.first_day.0),
        };
        Self { interval: settings.interval.0, months }
    }

    /// Months of so many intervals.
    pub fn of_intervals(interval: Duration, intervals: usize) -> Self {
        Self { interval, months: Months::OfIntervals(intervals as u64) }
    }

    pub fn interval_at(&self, time: Duration) -> u64 {
        (time.as_nanos() / self.interval.as_nanos()) as u64
    }

    pub fn start_of(&self, interval: u64) -> Duration {
        Duration::from_nanos((u128::from(interval) * self.interval.as_nanos()) as u64)
    }

    pub fn intervals_in_a_day(&self) -> usize {
        let intervals = match self.months {
            Months::FromDay(_) => self.interval_at(DAY),
            Months::OfIntervals(intervals) => intervals / 30,
        };
        intervals.max(1) as usize
    }

    /// How many samples are kept: those of the longest month, and at least those of the metric of the percentile.
    pub fn max_samples(&self) -> usize {
        let longest = match self.months {
            Months::FromDay(_) => self.interval_at(31 * DAY) + 1,
            Months::OfIntervals(intervals) => intervals,
        };
        (longest as usize).max(BillSettings::INTERVALS)
    }

    /// The month that has `interval`. Months of a fixed length count from the interval `first`.
    pub fn month_of(&self, interval: u64, first: u64) -> Range<u64> {
        match self.months {
            Months::OfIntervals(intervals) => {
                let start = interval - interval.saturating_sub(first) % intervals;
                start..start + intervals
            }
            Months::FromDay(day) => {
                let today = DAY * (self.start_of(interval).as_secs() / DAY.as_secs()) as u32;
                let begins_month = |midnight: &Duration| day_of_month(*midnight) == Some(day);
                let start = (0..31).filter_map(|days| today.checked_sub(DAY * days)).find(begins_month);
                let end = (1..=31).map(|days| today + DAY * days).find(begins_month);
                let first_from = |time: Duration| time.as_nanos().div_ceil(self.interval.as_nanos()) as u64;
                start.map_or(interval, first_from)..end.map_or(interval + 1, first_from)
            }
        }
    }
}

fn day_of_month(time: Duration) -> Option<usize> {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + time).to_string().get(8..10)?.parse().ok()
}
