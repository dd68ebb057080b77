//! What one link has carried in each interval, and how fast it is going now.

use std::collections::VecDeque;
use std::ops::Add;
use std::time::Duration;

/// One interval in so many is not billed.
pub const INTERVALS_PER_UNBILLED: usize = 20;

/// The highest value that is left when the `unbilled` highest are dropped, or 0 if none is left.
pub fn percentile(mut values: Vec<f64>, unbilled: usize) -> f64 {
    if unbilled >= values.len() {
        return 0.0;
    }
    *values.select_nth_unstable_by(unbilled, |a, b| b.total_cmp(a)).1
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub bytes: f64,
    pub requests: f64,
}

impl Counts {
    /// What a counter has gained. One that has fallen has gained nothing.
    pub fn since(self, before: Self) -> Self {
        Self {
            bytes: (self.bytes - before.bytes).max(0.0),
            requests: (self.requests - before.requests).max(0.0),
        }
    }

    pub fn times(self, share: f64) -> Self {
        Self { bytes: self.bytes * share, requests: self.requests * share }
    }
}

impl Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, requests: self.requests + other.requests }
    }
}

/// The counts of consecutive intervals, up to the one that is open.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Series {
    /// Bytes and requests, the oldest first.
    pub closed: VecDeque<[f32; 2]>,
    pub open: Counts,
}

impl Series {
    /// The last `count` closed intervals, or as many as there are, the oldest first.
    pub fn last(&self, count: usize) -> impl DoubleEndedIterator<Item = Counts> + ExactSizeIterator + Clone {
        let samples = self.closed.range(self.closed.len().saturating_sub(count)..);
        samples.map(|&[bytes, requests]| Counts { bytes: bytes.into(), requests: requests.into() })
    }

    /// Moves on by `intervals`, which is at least 1. Those after the open one were idle.
    pub fn advance(&mut self, intervals: u64, max_samples: usize) {
        let Counts { bytes, requests } = std::mem::take(&mut self.open);
        if intervals > max_samples as u64 {
            return self.closed.clear();
        }
        let kept = max_samples - intervals as usize;
        self.closed.drain(..self.closed.len().saturating_sub(kept));
        self.closed.push_back([bytes as f32, requests as f32]);
        self.closed.extend((1..intervals).map(|_| [0.0; 2]));
    }

    /// Adds to the interval that came so many before the open one.
    pub fn add(&mut self, intervals_ago: usize, counts: Counts) {
        let at = self.closed.len().checked_sub(intervals_ago);
        match at.and_then(|at| self.closed.get_mut(at)) {
            Some([bytes, requests]) => {
                *bytes += counts.bytes as f32;
                *requests += counts.requests as f32;
            }
            None => self.open = self.open + counts,
        }
    }
}

/// All that is remembered of one link.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Samples {
    pub fetched: Series,
    /// The link's share of what viewers got, which it would have carried without a cache.
    pub served: Series,
}

/// An exponentially weighted moving average of a rate.
#[derive(Clone, Copy, Debug, Default)]
pub struct RecentRate {
    pub bytes_per_second: f64,
    updated: Duration,
}

impl RecentRate {
    /// Takes `bytes` to have come evenly since the last call.
    pub fn update(&mut self, bytes: f64, now: Duration, window: Duration) {
        let windows = now.saturating_sub(self.updated).div_duration_f64(window);
        let lost_share = -(-windows).exp_m1();
        let weight = if windows > 0.0 { lost_share / windows } else { 1.0 };
        self.bytes_per_second += bytes * weight / window.as_secs_f64() - self.bytes_per_second * lost_share;
        self.updated = now;
    }
}
