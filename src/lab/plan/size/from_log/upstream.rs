//! What a cache leaves to the origin, and what that costs: for today's cache, and for a new one of any size.

use serde::Serialize;

use super::contracts::Contracts;
use super::inputs::Inputs;
use super::meter::Meter;
use crate::config::{AdmissionSettings, PolicyName};
use crate::lab::plan::size::drive::SECONDS_PER_DAY;
use crate::lab::plan::size::results::WRITE_AMPLIFICATION;
use crate::lab::sim::replay::{Missed, Sample};

/// A longer trace is sampled, so that a plan takes seconds.
const REPLAYED_REQUESTS: u64 = 2_000_000;

/// The share of a store that is left for content, after its records' overhead and its free region.
pub const USABLE_SHARE: f64 = 0.95;

const SECONDS_PER_MONTH: f64 = 30.0 * SECONDS_PER_DAY;

#[derive(Clone, Copy, Serialize)]
pub struct Upstream {
    pub byte_hit_ratio: f64,
    /// In the busiest interval.
    pub upstream_bits_per_second: f64,
    pub upstream_p95_bits_per_second: f64,
    /// For a month.
    pub bandwidth_cost: f64,
    /// What the cache writes, over what it serves.
    #[serde(skip)]
    pub written_share: f64,
}

/// Measures the requests after the warm-up, which is the log's first quarter.
pub struct Bench<'a> {
    inputs: &'a Inputs,
    pub sample: Sample<'a>,
    first_measured: u64,
    meter: Meter<'a>,
    pub contracts: Contracts<'a>,
    measured_bytes: f64,
    /// The mean of the whole log, which the warm-up's time of day does not skew.
    mean_bytes_per_second: f64,
    has_prices: bool,
}

impl<'a> Bench<'a> {
    /// Also returns the meter for all requests.
    pub fn new(inputs: &'a Inputs) -> Result<(Self, Meter<'a>), String> {
        let trace = &inputs.trace;
        let first_measured = trace.len() / 4;
        let [of_all, meter] = Meter::for_log(inputs, first_measured)?;
        let bytes_of = |nth| trace.request(nth).1 as f64;
        let bench = Self {
            inputs,
            sample: Sample::of(trace, REPLAYED_REQUESTS),
            first_measured,
            contracts: Contracts::new(&inputs.settings, &meter),
            meter,
            measured_bytes: (first_measured..trace.len()).map(bytes_of).sum(),
            mean_bytes_per_second: of_all.rates_of((0..trace.len()).map(|nth| (nth, bytes_of(nth)))).mean,
            has_prices: trace.has_prices(),
        };
        Ok((bench, of_all))
    }

    pub fn without_cache(&self) -> Upstream {
        self.unless_served(|_| false)
    }

    /// `None` if the log has no cache status.
    pub fn as_logged(&self) -> Option<Upstream> {
        let hits = &self.inputs.logged.hits;
        (!hits.is_empty()).then(|| self.unless_served(|nth| hits[nth as usize]))
    }

    pub fn with_lru(&self, bytes: f64) -> Upstream {
        let settings = AdmissionSettings { policy: PolicyName::Lce, ..AdmissionSettings::default() };
        self.measure(|missed| self.sample.replay(&settings, bytes, missed))
    }

    pub fn with_ssd(&self, bytes: f64) -> Upstream {
        let settings = &self.inputs.settings.admission;
        let mut upstream = self.measure(|missed| self.sample.replay(settings, bytes * USABLE_SHARE, missed));
        // The simulator has the log's reinsertions only under `value`.
        if settings.policy != PolicyName::Value {
            upstream.written_share *= WRITE_AMPLIFICATION;
        }
        upstream
    }

    fn unless_served(&self, is_served: impl Fn(u64) -> bool) -> Upstream {
        let trace = &self.inputs.trace;
        self.measure(|missed| {
            for nth in (0..trace.len()).filter(|&nth| !is_served(nth)) {
                let (rank, bytes) = trace.request(nth);
                missed(Missed { nth, bytes: bytes as f64, price: trace.price_of(rank), written_bytes: 0.0 });
            }
        })
    }

    fn measure(&self, run: impl FnOnce(&mut dyn FnMut(Missed))) -> Upstream {
        let (trace, mut meter, mut contracts) =
            (&self.inputs.trace, self.meter.clone(), self.contracts.clone());
        let (mut bytes, mut cost, mut written_bytes) = (0.0, 0.0, 0.0);
        run(&mut |missed| {
            if missed.nth >= self.first_measured {
                meter.add(missed.nth, 8.0 * missed.bytes);
                bytes += missed.bytes;
                let (rank, response_bytes) = trace.request(missed.nth);
                let route = trace.objects[rank as usize].priced_by;
                if !route.is_some_and(|route| {
                    contracts.add(route, missed.nth, missed.bytes, response_bytes as f64)
                }) {
                    cost += missed.bytes / 1e9 * missed.price;
                }
                written_bytes += missed.written_bytes;
            }
        });
        let rates = meter.rates();
        let month_scale = self.mean_bytes_per_second * SECONDS_PER_MONTH / self.measured_bytes;
        Upstream {
            byte_hit_ratio: (1.0 - bytes / self.measured_bytes).max(0.0),
            upstream_bits_per_second: rates.peak,
            upstream_p95_bits_per_second: rates.p95,
            bandwidth_cost: if self.has_prices {
                cost * month_scale + contracts.bill(month_scale)
            } else {
                rates.p95 * self.inputs.price_per_bit_per_second
            },
            written_share: written_bytes / self.measured_bytes,
        }
    }
}
