//! Learns how soon runs with a given history are requested again.
//!
//! If popularity were steady, a run's request rate would be its long count, divided by the time that the count covers.
//! Runs are grouped into classes by their two counts, and into bins by their age. For each class and bin, this compares
//! the requests that came with those that steady popularity would have brought. Their ratio corrects the rate. So the
//! estimate ranks by frequency under steady popularity, and by recency where requests come in bursts.
//!
//! A run's *hit density* is its expected hits for each unit of time that it is stored, as in Beckmann, Chen and Cidon's
//! LHD. A run can be evicted at any later age, so the best of those ages counts.

use std::f32::consts::LN_2;

use super::history::{LONG_HALF_LIFE, Requests};

/// Each class spans a factor of two in each count. The first ends at two divided by the scale, so a run that has had
/// only one request of late is in a class of its own.
const LONG_CLASSES: usize = 8;
const LONG_SCALE: f32 = 1.9;
const SHORT_CLASSES: usize = 5;
const SHORT_SCALE: f32 = 1.6;
const CLASSES: usize = LONG_CLASSES * SHORT_CLASSES;

/// Each bin of ages is twice as wide as the one before.
const BINS: usize = 12;
const FIRST_BIN_WIDTH: f32 = 1.0 / 16.0;

/// With few observations, a bin's ratio stays near a share of the ratio of the bin before. That prior has the weight of
/// this many expected requests.
const PRIOR_REQUESTS: f32 = 4.0;
const PRIOR_SHARE: f32 = 0.8;

/// The time that the counts are taken to cover at the start, so that the first rates are finite.
const FIRST_COUNTED_TIME: f32 = 0.1;

#[derive(Clone, Copy, Default)]
struct Observed {
    actual_requests: f32,
    steady_requests: f32,
}

pub struct HitDensity {
    observed: Vec<[Observed; BINS]>,
    /// The hit density at the start of each bin, as a multiple of the steady rate.
    factors: Vec<[f32; BINS]>,
    /// The long count of a run that had been requested once in each unit of time.
    counted_time: f64,
}

fn log2_floor(number: f32) -> usize {
    ((number.to_bits() >> 23) as usize).saturating_sub(127)
}

fn class_of(requests: Requests) -> usize {
    let long = log2_floor(requests.long_count * LONG_SCALE).min(LONG_CLASSES - 1);
    let short = log2_floor(requests.short_count * SHORT_SCALE).min(SHORT_CLASSES - 1);
    long * SHORT_CLASSES + short
}

fn bin_of(requests: Requests) -> usize {
    log2_floor(requests.age / FIRST_BIN_WIDTH + 1.0).min(BINS - 1)
}

fn width_of(bin: usize) -> f32 {
    FIRST_BIN_WIDTH * (1 << bin) as f32
}

impl HitDensity {
    pub fn new() -> Self {
        Self::with(vec![Default::default(); CLASSES], FIRST_COUNTED_TIME)
    }

    fn with(observed: Vec<[Observed; BINS]>, counted_time: f32) -> Self {
        let factors = vec![[0.0; BINS]; CLASSES];
        let mut this = Self { observed, factors, counted_time: counted_time.into() };
        this.fit(1.0);
        this
    }

    /// All that has been learned.
    pub fn to_numbers(&self) -> Vec<f32> {
        let observed = self.observed.iter().flatten().flat_map(|it| [it.actual_requests, it.steady_requests]);
        [self.counted_time as f32].into_iter().chain(observed).collect()
    }

    /// `None` unless [`Self::to_numbers`] could have returned these.
    pub fn from_numbers(numbers: &[f32]) -> Option<Self> {
        let (&counted_time, rest) = numbers.split_first()?;
        let is_valid = (FIRST_COUNTED_TIME..2.0 * LONG_HALF_LIFE).contains(&counted_time)
            && rest.len() == 2 * CLASSES * BINS
            && rest.iter().all(|number| (0.0..1e15).contains(number));
        let class = |numbers: &[f32]| {
            std::array::from_fn(|bin| Observed {
                actual_requests: numbers[2 * bin],
                steady_requests: numbers[2 * bin + 1],
            })
        };
        is_valid.then(|| Self::with(rest.chunks(2 * BINS).map(class).collect(), counted_time))
    }

    /// In hits for each fill.
    pub fn of(&self, requests: Requests) -> f32 {
        let factors = &self.factors[class_of(requests)];
        let bin = bin_of(requests);
        let passed = ((requests.age + FIRST_BIN_WIDTH) / width_of(bin) - 1.0).min(1.0);
        let at_end = factors.get(bin + 1).copied().unwrap_or(0.0);
        (factors[bin] * (1.0 - passed) + at_end * passed) * self.steady_rate(requests)
    }

    pub fn advance(&mut self, time: f64) {
        self.counted_time += time * (1.0 - self.counted_time * f64::from(LN_2 / LONG_HALF_LIFE));
    }

    /// Records that a run with this history has been requested again.
    pub fn record_request(&mut self, before: Requests) {
        self.observed[class_of(before)][bin_of(before)].actual_requests += 1.0;
    }

    /// Records that a run has spent `time` with this history.
    pub fn record_time(&mut self, requests: Requests, time: f32) {
        let steady_requests = time * self.steady_rate(requests);
        self.observed[class_of(requests)][bin_of(requests)].steady_requests += steady_requests;
    }

    /// Brings the estimates up to date, and then multiplies the observations by `decay`.
    pub fn fit(&mut self, decay: f32) {
        for (class, (observed, factors)) in self.observed.iter_mut().zip(&mut self.factors).enumerate() {
            let mut prior = 1.0;
            let ratios = observed.map(|Observed { actual_requests, steady_requests }| {
                let ratio = (actual_requests + PRIOR_REQUESTS * prior) / (steady_requests + PRIOR_REQUESTS);
                prior = ratio * PRIOR_SHARE;
                ratio
            });
            let typical_rate = (1 << (class / SHORT_CLASSES)) as f32 / self.counted_time as f32;
            *factors = best_factors(ratios, typical_rate);
            for bin in observed {
                bin.actual_requests *= decay;
                bin.steady_requests *= decay;
            }
        }
    }

    fn steady_rate(&self, requests: Requests) -> f32 {
        requests.long_count / self.counted_time as f32
    }
}

/// For each bin, the highest mean of the `ratios` from there up to any later bin. Each is weighted by the time that a
/// run spends in its bin before the next request.
fn best_factors(ratios: [f32; BINS], steady_rate: f32) -> [f32; BINS] {
    // For a run that enters a bin: the mean time that it spends there, and the chance that it reaches the next.
    let stays: [_; BINS] = std::array::from_fn(|bin| {
        let requests = (ratios[bin] * steady_rate * width_of(bin)).max(1e-9);
        let is_requested = -(-requests).exp_m1();
        (width_of(bin) * is_requested / requests, 1.0 - is_requested)
    });
    std::array::from_fn(|first| {
        let (mut best, mut sum, mut all_time, mut reaches) = (0f32, 0.0, 0.0, 1.0);
        for (ratio, (time, reaches_next)) in ratios.into_iter().zip(stays).skip(first) {
            sum += reaches * time * ratio;
            all_time += reaches * time;
            best = best.max(sum / all_time);
            reaches *= reaches_next;
        }
        best
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FIRST_REQUEST: Requests = Requests { age: 0.0, long_count: 1.0, short_count: 1.0, price: 1.0 };

    /// After many runs have had one request, and then `rate_at(age)` requests in each fill.
    fn densities_at(ages: [f32; 2], rate_at: impl Fn(f32) -> f32) -> [f32; 2] {
        let mut density = HitDensity::new();
        for age in (0..8000).map(|step| step as f32 / 1000.0) {
            density.record_time(Requests { age, ..FIRST_REQUEST }, 10.0);
            for _ in 0..(rate_at(age) * 10.0) as u32 {
                density.record_request(Requests { age, ..FIRST_REQUEST });
            }
        }
        density.fit(1.0);
        ages.map(|age| density.of(Requests { age, ..FIRST_REQUEST }))
    }

    #[test]
    fn it_learns_a_steady_rate_a_burst_and_a_return_after_a_pause() {
        let steady = densities_at([0.0, 2.0], |_| 0.5);
        assert!(steady.iter().all(|density| (density - 0.5).abs() < 0.02), "{steady:?}");
        let [early, late] = densities_at([0.0, 2.0], |age| if age < 0.1 { 5.0 } else { 0.0 });
        assert!(early > 4.9 && late < 0.01, "{early} {late}");
        let [early, late] = densities_at([0.0, 0.9], |age| if age < 1.0 { 0.0 } else { 5.0 });
        assert!((0.7..1.0).contains(&early) && late > 4.0, "{early} {late}");
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn saved_numbers_are_refused_or_give_finite_densities(
            changes in prop::collection::vec((0..=2 * CLASSES * BINS, prop_oneof![9 => 0f32..1e15, 1 => prop::num::f32::ANY]), 0..9),
            histories in prop::collection::vec(any::<u64>(), 100),
        ) {
            let mut numbers = HitDensity::new().to_numbers();
            prop_assert!(HitDensity::from_numbers(&numbers[1..]).is_none());
            for (at, number) in changes {
                numbers[at] = number;
            }
            if let Some(density) = HitDensity::from_numbers(&numbers) {
                prop_assert_eq!(density.to_numbers(), numbers);
                for bits in histories {
                    prop_assert!((0.0..f32::INFINITY).contains(&density.of(Requests::from_bits(bits))));
                }
            }
        }
    }
}
