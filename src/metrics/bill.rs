//! Each link's bytes, cost and month, and the money that caching saves.

use parking_lot::Mutex;
use prometheus::{Counter, Gauge, IntCounter};

use super::per_worker::FloatCounter;

/// Prices are per gigabyte.
const BYTES_PER_PRICE_UNIT: f64 = 1e9;

fn cost_of(bytes: usize, price: f64) -> f64 {
    bytes as f64 * price / BYTES_PER_PRICE_UNIT
}

/// The money saved: bytes served from the store or from a shared fetch, less bytes fetched, each times its price.
pub struct Savings {
    served: FloatCounter,
    fetched: Counter,
    /// The highest value that `served - fetched` has reached, since a counter cannot fall.
    avoided: Mutex<Counter>,
}

impl Savings {
    pub(super) fn new(avoided: Counter) -> prometheus::Result<Self> {
        let served = FloatCounter::new("served", "Not exported.")?;
        Ok(Self { served, fetched: Counter::new("fetched", "Not exported.")?, avoided: Mutex::new(avoided) })
    }

    pub fn served(&self, bytes: usize, price: f64) {
        self.served.inc_by(cost_of(bytes, price));
    }

    pub fn fetched(&self, bytes: usize, price: f64) {
        self.fetched.inc_by(cost_of(bytes, price));
    }

    pub(super) fn measure(&self) {
        let avoided = self.avoided.lock();
        avoided.inc_by((self.served.get() - self.fetched.get() - avoided.get()).max(0.0));
    }
}

#[derive(Clone)]
pub struct Bill {
    pub bytes: IntCounter,
    pub(super) cost: Counter,
    pub p95: Gauge,
    pub month_cost: Gauge,
    pub month_forecast: Gauge,
    pub month_saved: Gauge,
    pub target: Gauge,
    pub unbilled_intervals: Gauge,
}

impl Bill {
    pub fn received(&self, bytes: usize, price: f64) {
        self.bytes.inc_by(bytes as u64);
        self.charge(cost_of(bytes, price));
    }

    pub fn charge(&self, money: f64) {
        self.cost.inc_by(money);
    }
}
