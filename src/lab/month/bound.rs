//! The least that any routing can pay, even one that knows the month in advance.
//!
//! Of k percentile links, at least one is over its billed rate in at most 5k% of the intervals. In all others, the
//! traffic fits into the billed rates and the links that are billed by volume (Goldenberg, Qiu, Xie, Yang and Zhang,
//! *Optimizing Cost and Performance for Multihoming*). This file shares no code with the routing that it judges.

use super::scenario::Scenario;

/// Each step of the search leaves two thirds of the range.
const SEARCH_STEPS: usize = 60;

pub fn lowest_bill(scenario: &Scenario) -> f64 {
    let mut by_percentile: Vec<_> =
        scenario.contracts().filter_map(|contract| Some((contract.rate_price?, contract))).collect();
    by_percentile.sort_by(|a, b| a.0.total_cmp(&b.0));
    // Every byte costs at least this, for each byte per second of one interval. Only requests can make it more than 0.
    let least = scenario.contracts().map(|it| scenario.usage_charge(it, 1.0)).fold(f64::INFINITY, f64::min);
    let by_volume = scenario.contracts().filter(|contract| contract.rate_price.is_none());
    let mut by_volume: Vec<_> =
        by_volume.map(|contract| (scenario.usage_charge(contract, 1.0) - least, contract.capacity)).collect();
    by_volume.sort_by(|a, b| a.0.total_cmp(&b.0));

    let mut rates = scenario.rates.clone();
    rates.sort_by(|a, b| b.total_cmp(a));
    let billed = &rates[(scenario.unbilled() * by_percentile.len()).min(rates.len())..];
    let committed: f64 = by_percentile.iter().map(|(_, contract)| contract.commit).sum();
    let above_commits: Vec<_> =
        by_percentile.iter().map(|(price, contract)| (*price, contract.capacity - contract.commit)).collect();
    let bill_at = |billed_rate: f64| {
        let overflow: f64 = billed.iter().map(|rate| cheapest_division(rate - billed_rate, &by_volume)).sum();
        cheapest_division(billed_rate - committed, &above_commits) + overflow
    };

    let highest = billed.first().copied().unwrap_or(0.0);
    let mut high = highest.min(by_percentile.iter().map(|(_, contract)| contract.capacity).sum());
    let mut low = (highest - by_volume.iter().map(|(_, capacity)| capacity).sum::<f64>()).max(0.0).min(high);
    for _ in 0..SEARCH_STEPS {
        let third = (high - low) / 3.0;
        if bill_at(low + third) <= bill_at(high - third) { high -= third } else { low += third }
    }
    let fixed: f64 = scenario.contracts().map(|contract| contract.rate_charge(0.0)).sum();
    fixed + least * rates.iter().sum::<f64>() + bill_at(high)
}

/// The cost of `rate` over `links`, each with a price and a capacity. The cheapest comes first.
fn cheapest_division(mut rate: f64, links: &[(f64, f64)]) -> f64 {
    let mut cost = 0.0;
    for &(price, capacity) in links {
        cost += price * rate.clamp(0.0, capacity);
        rate -= capacity;
    }
    cost
}
