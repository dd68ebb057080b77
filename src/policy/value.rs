//! The default policy, `value`: keeps the runs that save the most money for each byte of the SSD.
//!
//! A run's *score* is its price times its hit density, which is learned from the requests. Stored runs below the
//! eviction *threshold*, a percentile of the stored scores, are evicted. A miss is admitted if its score beats that.
//!
//! One unit of time is a *fill*: a store's worth of misses. The constants were chosen by simulation, over steady and
//! changing popularity.

use super::capacity::{Capacity, HISTORY_BYTES_PER_RUN};
use super::history::{History, Requests};
use super::hit_density::HitDensity;
use super::interface::{Demand, Miss, Policy, RunSampler};
use crate::object::Price;

/// Free content counts as this share of the lowest price, so that popularity decides among it.
const FREE_PRICE_SHARE: f64 = 0.001;

/// A miss must exceed this multiple of the threshold, when no miss is admitted and when every miss is. A steady catalog
/// can afford to wait for the next request, and bursts cannot.
const MARGINS: [f32; 2] = [1.6, 0.85];

/// The least and the most of the stored bytes that are below the threshold. The log must reinsert the rest.
const EVICTABLE_SHARES: [f32; 2] = [0.15, 0.6];
/// Between those, the threshold is where a reinsertion gains this share of a hit.
const WRITE_COST_IN_HITS: f32 = 0.03;
/// `admitted_share` is a moving average over about this many decisions.
const DECISION_WINDOW: f32 = 1000.0;

/// The store is sampled after this much time or this many misses, whichever comes first. A store of few runs takes a
/// smaller sample at the longer interval, or sampling would cost more than everything else.
const SAMPLE_RUNS: [usize; 2] = [16, 128];
const SAMPLE_INTERVALS: [f64; 2] = [0.125, 0.25];
const SAMPLE_INTERVAL_MISSES: u32 = 1024;

/// The hit densities are fitted after this many misses. Their observations have a half-life of one fill, or of enough
/// misses to keep the noise low in a small store.
const FIT_INTERVAL_MISSES: u32 = 256;
const MIN_HALF_LIFE_MISSES: f64 = 8000.0;

pub struct Value {
    capacity: Capacity,
    history: History,
    hit_density: HitDensity,
    threshold: f32,
    admitted_share: f32,
    time_since_sample: f64,
    misses_since_sample: u32,
    time_since_fit: f64,
    misses_since_fit: u32,
    counted_requests: u64,
    /// The lowest price above zero that has been seen.
    lowest_price: f64,
    /// The price of a stored run whose history is lost.
    assumed_price: f32,
}

impl Value {
    /// The log may reinsert up to this share of the bytes that it reclaims.
    pub const MAX_REINSERTED_SHARE: f64 = 0.875;

    pub fn new(capacity: Capacity, link_prices: &[Price]) -> Self {
        let paid = || link_prices.iter().filter(|price| !price.is_free()).map(|price| price.0);
        Self {
            capacity,
            history: History::new(capacity.runs * HISTORY_BYTES_PER_RUN),
            hit_density: HitDensity::new(),
            threshold: 0.0,
            admitted_share: 0.0,
            time_since_sample: 0.0,
            misses_since_sample: SAMPLE_INTERVAL_MISSES,
            time_since_fit: 0.0,
            misses_since_fit: 0,
            counted_requests: 0,
            lowest_price: paid().fold(f64::INFINITY, f64::min),
            assumed_price: paid().reduce(f64::max).unwrap_or(1.0) as f32,
        }
    }

    /// A stored run's score, or `None` if the run should be evicted.
    pub fn score_if_kept(&self, key: u64) -> Option<f32> {
        let score = self.score(self.history.get(key)?);
        (score > self.threshold).then_some(score)
    }

    pub fn is_sample_due(&self) -> bool {
        self.time_since_sample >= SAMPLE_INTERVALS[usize::from(self.capacity.runs < SAMPLE_RUNS[1])]
            || self.misses_since_sample >= SAMPLE_INTERVAL_MISSES
    }

    /// Sets the threshold from a random sample of the stored runs.
    pub fn sample_store(&mut self, random_run: RunSampler) {
        self.time_since_sample = 0.0;
        self.misses_since_sample = 0;
        let runs = self.capacity.runs.clamp(SAMPLE_RUNS[0], SAMPLE_RUNS[1]);
        let mut sample = Vec::with_capacity(runs);
        let (mut all_bytes, mut all_cost) = (0.0, 0.0);
        for (key, bytes) in std::iter::from_fn(random_run).take(runs) {
            let requests = self.history.get(key).unwrap_or(Requests::NONE);
            sample.push((self.score(requests), bytes as f32));
            all_bytes += bytes as f32;
            all_cost += bytes as f32 * requests.price;
        }
        sample.sort_unstable_by_key(|(score, _)| score.to_bits());

        // A run that is reinserted stays for one pass of the log, which takes `share / admitted_share` fills. For that
        // time it takes the place of runs that have the mean score of those below it.
        let write_cost = WRITE_COST_IN_HITS * all_cost / all_bytes;
        let (mut share, mut summed_scores) = (0.0, 0.0);
        self.threshold = 0.0;
        for (score, bytes) in sample {
            // The score from which a run repays its write.
            let break_even = (summed_scores + write_cost * self.admitted_share) / share;
            if share > EVICTABLE_SHARES[0] && score >= break_even {
                self.threshold = self.threshold.max(break_even);
                break;
            }
            if share > EVICTABLE_SHARES[1] {
                break;
            }
            share += bytes / all_bytes;
            summed_scores += score * bytes / all_bytes;
            self.threshold = score;
        }
    }

    fn score(&self, requests: Requests) -> f32 {
        requests.price * self.hit_density.of(requests)
    }

    /// Also records the lowest price.
    fn price_of(&mut self, Demand { price, .. }: Demand) -> f32 {
        if price.is_free() {
            return (self.lowest_price * FREE_PRICE_SHARE) as f32;
        }
        self.lowest_price = self.lowest_price.min(price.0);
        price.0 as f32
    }

    fn advance(&mut self, time: f64) {
        self.history.advance(time);
        self.hit_density.advance(time);
        // Each run in the history is visited once in each fill, and stands for that much time at its age.
        self.history.scan(time, |requests| self.hit_density.record_time(requests, 1.0));
        self.time_since_sample += time;
        self.time_since_fit += time;
        self.misses_since_fit += 1;
        if self.misses_since_fit == FIT_INTERVAL_MISSES {
            let half_lives = self.time_since_fit.min(f64::from(FIT_INTERVAL_MISSES) / MIN_HALF_LIFE_MISSES);
            self.hit_density.fit((-half_lives).exp2() as f32);
            self.time_since_fit = 0.0;
            self.misses_since_fit = 0;
        }
    }
}

// Saving and restoring.
impl Value {
    pub fn counted_requests(&self) -> u64 {
        self.counted_requests
    }

    pub fn history_of(&self, key: u64) -> Option<u64> {
        self.history.get(key).map(Requests::to_bits)
    }

    /// Does nothing if the run has a history.
    pub fn restore_history(&mut self, key: u64, bits: u64) {
        if self.history.get(key).is_none() {
            self.history.set(key, Requests::from_bits(bits));
        }
    }

    /// Gives a stored run that has no history the benefit of the doubt: it counts as requested just now.
    pub fn assume_requests(&mut self, key: u64, count: u8) {
        let once = Requests::NONE.and_one_at(self.assumed_price);
        self.restore_history(key, Requests { long_count: count.into(), ..once }.to_bits());
    }

    /// What has been learned about all runs together.
    pub fn statistics(&self) -> Vec<f32> {
        [vec![self.admitted_share], self.hit_density.to_numbers()].concat()
    }

    /// `None` if they are invalid.
    pub fn restore_statistics(&mut self, numbers: &[f32]) -> Option<()> {
        let (&admitted_share, rest) =
            numbers.split_first().filter(|(share, _)| (0.0..=1.0).contains(*share))?;
        self.hit_density = HitDensity::from_numbers(rest)?;
        self.admitted_share = admitted_share;
        Some(())
    }
}

impl Policy for Value {
    fn admits(&mut self, Miss { demand, .. }: Miss) -> bool {
        let price = self.price_of(demand);
        let requests = self.history.get(demand.key).unwrap_or(Requests::NONE).and_one_at(price);
        let margin = MARGINS[0] + (MARGINS[1] - MARGINS[0]) * self.admitted_share;
        let admits = self.score(requests) > self.threshold * margin;
        // The threshold is 0 until the store is full, and decisions until then do not count.
        self.admitted_share +=
            (f32::from(admits && self.threshold > 0.0) - self.admitted_share) / DECISION_WINDOW;
        self.misses_since_sample = self.misses_since_sample.saturating_add(1);
        admits
    }

    fn count(&mut self, demand: Demand, is_stored: bool) {
        let price = self.price_of(demand);
        if let Some(before) = self.history.count(demand.key, price) {
            self.hit_density.record_request(before);
        }
        self.counted_requests += 1;
        if !is_stored {
            self.advance(self.capacity.share_of(demand));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::interface::miss;

    fn empty(runs: usize) -> Value {
        Value::new(Capacity { bytes: 100, runs }, &[Price(0.0), Price(1.0)])
    }

    fn stored_keys() -> impl Iterator<Item = u64> + Clone {
        (0..100).map(|key| miss(key, 1.0, 0.0).demand.key)
    }

    fn sample(value: &mut Value) {
        let mut keys = stored_keys().cycle().map(|key| (key, 1));
        value.sample_store(&mut || keys.next());
    }

    /// A store of 100 runs at price 1, each of which has been requested three times.
    fn full() -> Value {
        let mut value = empty(1000);
        for nth in 0..300 {
            value.count(miss(nth % 100, 1.0, 0.0).demand, nth >= 100);
        }
        sample(&mut value);
        value
    }

    fn requests_until_admitted(mut value: Value, price: f64) -> Option<usize> {
        (1..100).find(|_| {
            let admits = value.admits(miss(1000, price, 0.0));
            value.count(miss(1000, price, 0.0).demand, false);
            admits
        })
    }

    #[test]
    fn a_more_expensive_run_is_admitted_after_fewer_requests() {
        let requests = [10.0, 1.0, 0.0].map(|price| requests_until_admitted(full(), price));
        assert_eq!(requests, [Some(1), Some(5), None]);
    }

    #[test]
    fn eviction_takes_what_is_free_however_popular_and_what_nobody_wants() {
        let mut value = full();
        let [free, expensive, unwanted] =
            [(1000, 0.0), (1001, 10.0), (1002, 10.0)].map(|(key, price)| miss(key, price, 0.0).demand);
        for _ in 0..50 {
            value.count(free, true);
        }
        value.count(expensive, true);
        assert_eq!(
            [free, expensive, unwanted].map(|run| value.score_if_kept(run.key).is_some()),
            [false, true, false]
        );
    }

    #[test]
    fn the_threshold_rises_over_what_does_not_repay_its_write_and_no_further() {
        let mut value = empty(1000);
        for nth in 0..100 {
            value.count(miss(nth, if nth < 50 { 0.0 } else { 10.0 }, 0.0).demand, true);
        }
        value.admitted_share = 1.0;
        sample(&mut value);
        let kept: Vec<_> = stored_keys().map(|key| value.score_if_kept(key).is_some()).collect();
        assert_eq!(kept, [[false; 50], [true; 50]].concat());
    }

    #[test]
    fn a_policy_with_other_ram_decides_alike_once_it_is_restored() {
        let (mut old, mut new) = (full(), empty(300));
        old.hit_density.fit(1.0);
        sample(&mut old);
        new.restore_statistics(&old.statistics()).unwrap();
        for key in stored_keys() {
            new.restore_history(key, old.history_of(key).unwrap());
            new.assume_requests(key, 1);
        }
        assert!(stored_keys().all(|key| new.history_of(key) == old.history_of(key)));
        sample(&mut new);
        assert_eq!(requests_until_admitted(new, 1.0), requests_until_admitted(old, 1.0));
    }
}
