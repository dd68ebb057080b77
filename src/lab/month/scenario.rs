//! One route's links and one month's traffic.

use std::time::Duration;

use crate::upstream::billing::Contract;

pub struct Scenario {
    pub links: Vec<(String, Contract)>,
    pub interval: Duration,
    /// The rate of each interval, in bytes per second.
    pub rates: Vec<f64>,
    pub response_bytes: f64,
    pub seed: u64,
}

impl Scenario {
    pub fn contracts(&self) -> impl Iterator<Item = &Contract> + Clone {
        self.links.iter().map(|(_, contract)| contract)
    }

    /// How many of each link's intervals are not billed.
    pub fn unbilled(&self) -> usize {
        self.rates.len() / 20
    }

    /// What the bytes and the requests of one interval at `rate` cost.
    pub fn usage_charge(&self, contract: &Contract, rate: f64) -> f64 {
        let bytes = rate * self.interval.as_secs_f64();
        contract.usage_charge(bytes, bytes / self.response_bytes)
    }
}
