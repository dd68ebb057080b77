//! The forecast for the rest of the month: the last week repeats, or else all whole days, or all that there is.

/// How many of the `known` last intervals repeat.
pub fn period(known: usize, intervals_in_a_day: usize) -> usize {
    match known / intervals_in_a_day {
        0 => known,
        days => days.min(7) * intervals_in_a_day,
    }
}

/// The rates of the intervals to come.
pub struct Forecast {
    /// The highest first.
    rates: Vec<f64>,
    /// For each position in `rates`, and for its end, the sum of the rates before.
    sums: Vec<f64>,
}

impl Forecast {
    /// `period` has the rates that repeat, the oldest first.
    pub fn new(period: &[f64], intervals: usize) -> Self {
        let mut sorted: Vec<_> = period.iter().copied().zip(0..intervals).collect();
        sorted.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let (mut rates, mut sums) = (Vec::with_capacity(intervals), vec![0.0]);
        for (rate, at) in sorted {
            for _ in (at..intervals).step_by(period.len()) {
                sums.push(sums[rates.len()] + rate);
                rates.push(rate);
            }
        }
        Self { rates, sums }
    }

    pub fn intervals_above(&self, rate: f64) -> usize {
        self.rates.partition_point(|&it| it > rate)
    }

    /// The sum of what exceeds `rate`, in the lowest so many `intervals` of those that are above it.
    pub fn excess_over(&self, rate: f64, intervals: usize) -> f64 {
        let end = self.intervals_above(rate);
        match intervals.min(end) {
            0 => 0.0,
            count => (self.sums[end] - self.sums[end - count] - rate * count as f64).max(0.0),
        }
    }

    /// The highest rate that is left when so many intervals are dropped.
    pub fn highest_after(&self, intervals: usize) -> f64 {
        self.rates.get(intervals).copied().unwrap_or(0.0)
    }
}
