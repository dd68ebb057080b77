//! Each routing's bill, as a provider would work it out from the links' rates.

use std::fmt;

use serde::Serialize;

use super::scenario::Scenario;
use super::{bound, routing};
use crate::lab::table;
use crate::upstream::billing::percentile;

#[derive(Serialize)]
pub struct Report {
    pub intervals: usize,
    /// The least that any routing can pay.
    pub bound: f64,
    /// The router's own comes first.
    pub routings: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub routing: &'static str,
    pub bill: f64,
    pub links: Vec<LinkBill>,
}

#[derive(Serialize)]
pub struct LinkBill {
    pub link: String,
    pub bill: f64,
    pub bytes: f64,
    pub p95_bytes_per_second: f64,
    pub peak_bytes_per_second: f64,
}

impl Report {
    pub fn of(scenario: &Scenario) -> Self {
        let routings = [
            ("forebay", routing::as_a_router(scenario)),
            ("cheapest-first", routing::cheapest_first(scenario)),
            ("even", routing::evenly(scenario)),
        ];
        Self {
            intervals: scenario.rates.len(),
            bound: bound::lowest_bill(scenario),
            routings: routings.map(|(name, carried)| Outcome::of(scenario, name, carried)).into(),
        }
    }
}

impl Outcome {
    pub fn of(scenario: &Scenario, routing: &'static str, carried: Vec<Vec<f64>>) -> Self {
        let links = scenario.links.iter().zip(carried).map(|((name, contract), rates)| {
            let (sum, peak) = (rates.iter().sum(), rates.iter().copied().fold(0.0, f64::max));
            let p95 = percentile(rates, scenario.unbilled());
            LinkBill {
                link: name.clone(),
                bill: contract.rate_charge(p95) + scenario.usage_charge(contract, sum),
                bytes: sum * scenario.interval.as_secs_f64(),
                p95_bytes_per_second: p95,
                peak_bytes_per_second: peak,
            }
        });
        let links: Vec<_> = links.collect();
        Self { routing, bill: links.iter().map(|link| link.bill).sum(), links }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |cells: &[&str]| cells.iter().map(|cell| cell.to_string()).collect::<Vec<_>>();
        let money = |amount: f64| format!("{amount:.2}");
        let megabits = |rate: f64| format!("{:.1}", rate / 125_000.0);
        let mut totals = vec![row(&["routing", "bill", "above the bound"])];
        let mut links = vec![row(&["routing", "link", "p95, Mb/s", "peak, Mb/s", "GB", "bill"])];
        for Outcome { routing, bill, links: own } in &self.routings {
            let excess =
                (self.bound > 0.0).then(|| format!("{:.1}%", 100.0 * (bill / self.bound - 1.0).max(0.0)));
            totals.push(row(&[routing, &money(*bill), &excess.unwrap_or_default()]));
            for link in own {
                let [p95, peak] = [link.p95_bytes_per_second, link.peak_bytes_per_second].map(megabits);
                let gigabytes = format!("{:.1}", link.bytes / 1e9);
                links.push(row(&[routing, &link.link, &p95, &peak, &gigabytes, &money(link.bill)]));
            }
        }
        totals.push(row(&["bound", &money(self.bound)]));
        write!(f, "{}\n\n{}", table::aligned(&totals, 1), table::aligned(&links, 2))
    }
}
