//! Replays a trace through one cache, and reports each miss.
//!
//! Of a long trace, only the requests for a random sample of the objects are replayed, through a cache that is smaller
//! in proportion (Waldspurger, Park, Garthwaite and Ahmad's spatial sampling).

use super::cache::{Cache, Online};
use super::hash::mix;
use super::trace::Trace;
use super::workload::Request;
use crate::config::AdmissionSettings;
use crate::object::Price;
use crate::policy::{Admission, Capacity, Demand};

pub struct Sample<'a> {
    trace: &'a Trace,
    /// The numbers of the sampled requests.
    requests: Vec<u32>,
    /// The share of the objects that is sampled.
    share: f64,
}

/// A miss. Its bytes also stand for those of the objects that are not sampled.
pub struct Missed {
    pub nth: u64,
    pub bytes: f64,
    pub price: f64,
    pub written_bytes: f64,
}

impl<'a> Sample<'a> {
    /// The sample has about `most` requests, or all.
    pub fn of(trace: &'a Trace, most: u64) -> Self {
        let share = (most as f64 / trace.len() as f64).min(1.0);
        let is_sampled = |&nth: &u32| mix(!trace.request(nth.into()).0) as f64 <= share * u64::MAX as f64;
        Self { trace, requests: (0..trace.len() as u32).filter(is_sampled).collect(), share }
    }

    pub fn is_whole(&self) -> bool {
        self.share == 1.0
    }

    pub fn replay(&self, settings: &AdmissionSettings, cache_bytes: f64, mut missed: impl FnMut(Missed)) {
        let trace = self.trace;
        let bytes = (cache_bytes * self.share) as u64;
        let objects = (trace.objects.len() as f64 * self.share) as u64;
        let runs = (2 * bytes / trace.mean_object_bytes()).min(objects) as usize;
        let mut cache = Online::new(Admission::new(settings, &[], Capacity { bytes, runs }), bytes, 1);
        for nth in self.requests.iter().copied().map(u64::from) {
            let (rank, taken_bytes) = trace.request(nth);
            let price = trace.price_of(rank);
            let demand =
                Demand { key: mix(rank + 1), bytes: trace.objects[rank as usize].bytes, price: Price(price) };
            let request = Request { demand, rank: Some(rank), link: 0, entrance_draw: 0 };
            if !cache.hits(&request) {
                let written_bytes = cache.offer(&request, true) as f64 / self.share;
                missed(Missed { nth, bytes: taken_bytes as f64 / self.share, price, written_bytes });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::lab::sim::trace::Options;

    #[test]
    fn a_sample_misses_about_as_much_as_the_whole() {
        let (mut random, ranks) =
            (rand::rngs::SmallRng::seed_from_u64(1), rand_distr::Zipf::new(1e5, 0.9).unwrap());
        let text: String = (0..200_000).map(|_| format!("{}\n", random.sample(ranks))).collect();
        let options = Options {
            object_bytes: 1,
            prices: &[],
            skips_bad_lines: false,
            settings: None,
            keeps_logged: false,
        };
        let (trace, _) = Trace::read(text.as_bytes(), &options).unwrap();
        let [whole, part] = [200_000, 40_000].map(|most| {
            let mut bytes = 0.0;
            Sample::of(&trace, most)
                .replay(&AdmissionSettings::default(), 5000.0, |missed| bytes += missed.bytes);
            bytes
        });
        assert!(part != whole && (part / whole - 1.0).abs() < 0.04, "{part} {whole}");
    }
}
