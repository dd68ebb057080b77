//! The router's own routing, against the bound.

use std::time::Duration;

use super::report::Outcome;
use super::{Report, Scenario, bound, routing, traffic};
use crate::config::Settings;
use crate::upstream::billing::Contract;

const GIGABIT: f64 = 125e6;

/// Each link is its price, its commitment and its capacity in Gb/s. The peak of a weekday is 10 Gb/s.
const BY_PERCENTILE: [&[(f64, f64, f64)]; 4] = [
    &[(0.3, 0.0, 40.0), (0.3, 0.0, 40.0)],
    &[(0.3, 2.0, 40.0), (0.5, 3.0, 40.0)],
    &[(0.3, 1.0, 20.0), (0.4, 2.0, 20.0), (0.6, 2.0, 20.0)],
    &[(0.3, 1.0, 10.0), (0.4, 1.0, 10.0), (0.5, 2.0, 10.0), (0.8, 1.0, 10.0)],
];

fn keys_of(links: &[(f64, f64, f64)]) -> Vec<String> {
    let keys = |&(price, commit, capacity)| {
        format!("billing = 'p95', price = {price}, commit = '{commit}Gbps', capacity = '{capacity}Gbps'")
    };
    links.iter().map(keys).collect()
}

fn scenario(links: &[String], rates: Vec<f64>, seed: u64) -> Scenario {
    let link = |(at, keys)| format!("{{ name = '{at}', url = 'http://o', {keys} }},");
    let links: String = links.iter().enumerate().map(link).collect();
    let settings: Settings = toml::from_str(&format!("link = [{links}]")).unwrap();
    let interval = Duration::from_secs(300);
    Scenario { links: Contract::all_of(&settings), interval, rates, response_bytes: 1e6, seed }
}

fn month(links: &[String], seed: u64) -> Scenario {
    scenario(links, traffic::synthetic(10.0 * GIGABIT, 8640, seed), seed)
}

/// `MONTHS=10` runs so many months for each set of links, and prints the mean and the worst of each routing.
#[test]
fn a_routers_first_month_is_within_5_percent_of_the_bound() {
    let months = std::env::var("MONTHS").map_or(1, |months| months.parse().unwrap());
    let mut sets = Vec::from(BY_PERCENTILE.map(keys_of));
    for by_volume in ["price = 0, capacity = '2Gbps'", "price = 0.004, request_price = 0.0004"] {
        sets.push([keys_of(&[(0.3, 1.0, 20.0), (0.5, 2.0, 20.0)]), vec![by_volume.into()]].concat());
    }
    // A link by volume that is hardly worth using, and one that carries most bytes.
    let with_bucket =
        [keys_of(&[(0.3, 2.0, 40.0)]), vec!["price = 0.05, request_price = 0.0004".into()]].concat();
    sets.push(with_bucket.clone());
    sets.push([keys_of(&[(2.0, 1.0, 40.0)]), vec!["price = 0.005".into()]].concat());
    let mut failures = Vec::new();
    for (number, links) in (0..).zip(sets) {
        let mut excess = [const { Vec::new() }; 3];
        for seed in (1..=months).map(|nth| 100 * number + nth) {
            let scenario = month(&links, seed);
            let Report { bound, routings, .. } = Report::of(&scenario);
            for (all, outcome) in excess.iter_mut().zip(&routings) {
                all.push(100.0 * (outcome.bill / bound - 1.0));
            }
            for (link, contract) in routings[0].links.iter().zip(scenario.contracts()) {
                assert!(link.peak_bytes_per_second < 1.02 * contract.capacity, "{links:?}, seed {seed}");
            }
        }
        let worst = excess.each_ref().map(|all| all.iter().copied().fold(f64::MIN, f64::max));
        let mean = excess.each_ref().map(|all| all.iter().sum::<f64>() / months as f64);
        println!("{links:?}\n  forebay, cheapest-first, even: mean {mean:.1?}, worst {worst:.1?}");
        assert!(excess.iter().flatten().all(|&excess| excess >= 0.0), "a bill is below the bound");
        // Beside the bucket, cheapest-first is all that there is to do, so forebay can only tie with it.
        let margin = if links == with_bucket { 0.1 } else { 0.0 };
        if !(worst[0] < 5.0 && mean[0] < mean[1].min(mean[2]) + margin) {
            failures.push(links);
        }
    }
    assert!(failures.is_empty(), "{failures:?}");
}

#[test]
fn a_flash_crowd_after_the_last_unbilled_interval_goes_by_volume() {
    let links = [keys_of(&[(2.0, 1.0, 40.0)]), vec!["price = 0.005".into()]].concat();
    let Report { bound, routings, .. } = Report::of(&month(&links, 2));
    assert!(routings[0].links[0].p95_bytes_per_second < 1.02 * GIGABIT && routings[0].bill < 1.05 * bound);
}

#[test]
fn two_members_that_divide_the_contracts_keep_the_costlier_links_at_their_commitments() {
    let links = BY_PERCENTILE[2];
    let halves: Vec<_> =
        links.iter().map(|&(price, commit, capacity)| (price, commit / 2.0, capacity / 2.0)).collect();
    let whole = month(&keys_of(links), 1);
    // A member's share of the traffic wanders between 47% and 53%.
    let [one, other] = [(1, 0.03), (2, -0.03)].map(|(seed, swing)| {
        let own = |(at, rate): (usize, &f64)| rate * (0.5 + swing * (at as f64 / 7.0).sin());
        let mut member = scenario(&keys_of(&halves), whole.rates.iter().enumerate().map(own).collect(), seed);
        for (_, contract) in &mut member.links {
            contract.is_shared = true;
        }
        routing::as_a_router(&member)
    });
    let sum = |(one, other): (&Vec<f64>, &Vec<f64>)| one.iter().zip(other).map(|(a, b)| a + b).collect();
    let outcome = Outcome::of(&whole, "members", one.iter().zip(&other).map(sum).collect());
    let excess = 100.0 * (outcome.bill / bound::lowest_bill(&whole) - 1.0);
    println!("two members: {excess:.1}% above the bound");
    assert!(
        outcome.links[1..].iter().all(|link| link.p95_bytes_per_second <= 2.0 * GIGABIT) && excess < 10.0
    );
}

#[test]
fn the_bound_is_the_cheapest_division_of_the_rate_that_turns_cannot_hide() {
    let bound_of = |links: &[String]| {
        let rates = (1..=100).map(|nth| f64::from(nth) * GIGABIT / 10.0).collect();
        bound::lowest_bill(&scenario(links, rates, 0))
    };
    // The 90th percentile is 9 Gb/s: 3 are committed on the second link, 5 fit on the first, and 1 is left.
    assert!((bound_of(&keys_of(&[(0.3, 1.0, 5.0), (0.5, 3.0, 40.0)])) - 3500.0).abs() < 1e-3);
    let with_peering = [keys_of(&[(0.3, 0.0, 40.0)]), vec!["price = 0, capacity = '2Gbps'".into()]].concat();
    assert!((bound_of(&with_peering) - 0.3 * 7500.0).abs() < 1e-3);
    // 505 Gb/s for 300 s are 18,937.5 GB, in as many thousand requests.
    assert!((bound_of(&["price = 1, request_price = 0.5".into()]) - 1.5 * 18_937.5).abs() < 1e-3);
}
