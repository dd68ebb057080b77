//! Turns the bytes of a log's requests into rates, over intervals as a transit provider measures them.

use std::ops::Range;

use super::inputs::Inputs;
use crate::lab::plan::size::drive::SECONDS_PER_DAY;

const INTERVAL_SECONDS: u32 = 300;
/// A short log gets shorter intervals, so that it has a 95th percentile.
const MIN_INTERVALS: u32 = 20;
const MAX_DAYS: f64 = 400.0;

/// For each second.
#[derive(Clone, Copy)]
pub struct Rates {
    pub peak: f64,
    pub p95: f64,
    pub mean: f64,
}

/// Adds up an amount for some of the requests. A log without times is a single interval at the peak.
#[derive(Clone)]
pub struct Meter<'a> {
    times: &'a [u32],
    first_time: u32,
    interval_seconds: u32,
    sums: Vec<f64>,
    /// What turns an interval's sum into its rate, and the sum of all into the mean rate.
    interval_scale: f64,
    mean_scale: f64,
}

impl<'a> Meter<'a> {
    /// Meters for all requests, and for those from `first_measured` on.
    pub fn for_log(inputs: &'a Inputs, first_measured: u64) -> Result<[Self; 2], String> {
        let (trace, times) = (&inputs.trace, &inputs.logged.times[..]);
        let days = f64::from(span_of(times).1) / SECONDS_PER_DAY;
        if days > MAX_DAYS {
            return Err(format!(
                "expected a log of at most {MAX_DAYS} days, found times that span {days:.0}"
            ));
        }
        let bytes_of = |requests: Range<u64>| requests.map(|nth| (nth, trace.request(nth).1 as f64));
        let of_all = Self::new(times, 0, None);
        let mut meters = [of_all.clone(), Self::new(times, first_measured, Some(of_all.interval_seconds))];
        match (times.is_empty(), inputs.peak_bits_per_second) {
            (true, None) => {
                return Err("the trace does not give each request's time in a known form, so give its peak with --traffic".into());
            }
            (true, Some(peak)) => {
                for (meter, first) in meters.iter_mut().zip([0, first_measured]) {
                    let scale = peak / 8.0 / meter.rates_of(bytes_of(first..trace.len())).peak;
                    meter.interval_scale *= scale;
                    meter.mean_scale *= scale * inputs.mean_load;
                }
            }
            (false, Some(peak)) => {
                let scale = peak / 8.0 / of_all.rates_of(bytes_of(0..trace.len())).peak;
                for meter in &mut meters {
                    meter.interval_scale *= scale;
                    meter.mean_scale *= scale;
                }
            }
            (false, None) => {}
        }
        Ok(meters)
    }

    fn new(times: &'a [u32], first: u64, interval_seconds: Option<u32>) -> Self {
        let (first_time, seconds) = span_of(times.get(first as usize..).unwrap_or_default());
        let interval_seconds = interval_seconds.unwrap_or(seconds / MIN_INTERVALS).clamp(1, INTERVAL_SECONDS);
        Self {
            times,
            first_time,
            interval_seconds,
            sums: vec![0.0; seconds.div_ceil(interval_seconds) as usize],
            interval_scale: 1.0 / f64::from(interval_seconds),
            mean_scale: 1.0 / f64::from(seconds),
        }
    }

    pub fn add(&mut self, nth: u64, amount: f64) {
        let time = self.times.get(nth as usize).map_or(0, |time| time - self.first_time);
        self.sums[(time / self.interval_seconds) as usize] += amount;
    }

    pub fn interval_rates(&self) -> Vec<f64> {
        self.sums.iter().map(|sum| sum * self.interval_scale).collect()
    }

    pub fn rates(mut self) -> Rates {
        self.sums.sort_by(|a, b| b.total_cmp(a));
        Rates {
            peak: self.sums[0] * self.interval_scale,
            p95: self.sums[self.sums.len() / 20] * self.interval_scale,
            mean: self.sums.iter().sum::<f64>() * self.mean_scale,
        }
    }

    /// The rates of these amounts, each with the number of its request.
    pub fn rates_of(&self, amounts: impl Iterator<Item = (u64, f64)>) -> Rates {
        let mut meter = self.clone();
        for (nth, amount) in amounts {
            meter.add(nth, amount);
        }
        meter.rates()
    }
}

/// The earliest time, and the number of seconds up to and including the latest.
pub fn span_of(times: &[u32]) -> (u32, u32) {
    let [first, last] = [times.iter().min(), times.iter().max()].map(|time| time.copied().unwrap_or(0));
    (first, (last - first).saturating_add(1))
}
