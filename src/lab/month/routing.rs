//! The ways to divide a month's traffic among the links. Each returns every link's rate in every interval.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Gamma;

use super::scenario::Scenario;
use crate::upstream::billing::{Calendar, Contract, Counts, Ledger};

/// Requests are routed in batches, of which an interval at the mean rate has from so many to so many.
const BATCHES: [f64; 2] = [300.0, 2000.0];
/// An interval far above the mean has at most so many.
const MAX_BATCHES: f64 = 1e5;
/// Within those limits, a batch is what the smallest link carries in this time.
const BATCH_SECONDS: f64 = 0.2;
/// Batches come more evenly than single requests. This limit lets the rate of five seconds still vary by a tenth.
const MAX_GAP_SHAPE: f64 = 10.0;

/// A router's own routing, from its first start. It learns of each request only when that arrives, at a random time.
pub fn as_a_router(scenario: &Scenario) -> Vec<Vec<f64>> {
    let Scenario { links, interval, rates, response_bytes, seed } = scenario;
    let seconds = interval.as_secs_f64();
    let calendar = Calendar::of_intervals(*interval, rates.len());
    let mean_bytes = rates.iter().sum::<f64>() * seconds / rates.len() as f64;
    let least_capacity = scenario.contracts().map(|contract| contract.capacity).fold(f64::INFINITY, f64::min);
    let batch_bytes =
        (least_capacity * BATCH_SECONDS).clamp(mean_bytes / BATCHES[1], mean_bytes / BATCHES[0]);
    let batch_bytes = batch_bytes.max(*response_bytes);
    // The ledger takes each batch for one request.
    let mut links = links.clone();
    for (_, contract) in &mut links {
        contract.request_price *= batch_bytes / response_bytes;
    }
    let mut ledger = Ledger::new(calendar, links.clone(), &[(0..links.len()).collect()], Duration::ZERO);
    let order = by_price(scenario);
    let mut random = StdRng::seed_from_u64(*seed);
    let Ok(gap) = Gamma::new((batch_bytes / response_bytes).min(MAX_GAP_SHAPE), 1.0) else {
        return Vec::new();
    };
    let mut carried = vec![vec![0.0; rates.len()]; links.len()];
    for (number, rate) in rates.iter().enumerate() {
        let start = calendar.start_of(number as u64);
        ledger.advance(start);
        let batches = (rate * seconds / batch_bytes).round().clamp(1.0, MAX_BATCHES);
        let bytes = rate * seconds / batches;
        let gaps: Vec<f64> = (0..=batches as usize).map(|_| random.sample(gap)).collect();
        let (all_gaps, mut passed) = (gaps.iter().sum::<f64>(), 0.0);
        for gap in &gaps[1..] {
            passed += gap;
            let now = start + interval.mul_f64(passed / all_gaps);
            for link in 0..links.len() {
                ledger.record(link, Counts::default(), now);
            }
            let (link, _) = ledger.offers(order.iter().copied(), now)[0];
            ledger.record(link, Counts { bytes, requests: 1.0 }, now);
            carried[link][number] += bytes / seconds;
        }
    }
    carried
}

/// Fills the cheapest link to its capacity, and then the next.
pub fn cheapest_first(scenario: &Scenario) -> Vec<Vec<f64>> {
    in_order(scenario, &by_price(scenario), |rest, _| rest)
}

/// Gives each link the same, as far as its capacity allows.
pub fn evenly(scenario: &Scenario) -> Vec<Vec<f64>> {
    in_order(scenario, &sorted_by(scenario, |contract| contract.capacity), |rest, links| rest / links as f64)
}

/// Each link takes its `share` of the rate that is left for so many links. The last takes what exceeds all capacities.
fn in_order(scenario: &Scenario, order: &[usize], share: impl Fn(f64, usize) -> f64) -> Vec<Vec<f64>> {
    let mut rest = scenario.rates.clone();
    let mut carried = vec![Vec::new(); order.len()];
    for (&link, links_left) in order.iter().zip((1..=order.len()).rev()) {
        let capacity = if links_left > 1 { scenario.links[link].1.capacity } else { f64::INFINITY };
        for rest in &mut rest {
            let rate = share(*rest, links_left).min(capacity);
            carried[link].push(rate);
            *rest -= rate;
        }
    }
    carried
}

fn by_price(scenario: &Scenario) -> Vec<usize> {
    sorted_by(scenario, |it| it.price_per_gigabyte(scenario.response_bytes) + it.rate_price_per_gigabyte)
}

fn sorted_by(scenario: &Scenario, key: impl Fn(&Contract) -> f64) -> Vec<usize> {
    let mut order: Vec<_> = (0..scenario.links.len()).collect();
    order.sort_by(|&a, &b| key(&scenario.links[a].1).total_cmp(&key(&scenario.links[b].1)));
    order
}
