//! The bill for a log's misses on the routes whose links have contracts: the least that routing can pay for them.

use std::time::Duration;

use super::meter::Meter;
use crate::config::{RouteSettings, Settings};
use crate::lab::month::{Scenario, lowest_bill};
use crate::upstream::billing::{Contract, join_routes};

/// Routes that share a link with a contract, and so a bill.
#[derive(Clone)]
struct Group<'a> {
    routes: Vec<u32>,
    links: Vec<(String, Contract)>,
    meter: Meter<'a>,
    bytes: f64,
    requests: f64,
}

#[derive(Clone)]
pub struct Contracts<'a>(Vec<Group<'a>>);

impl<'a> Contracts<'a> {
    /// `meter` is empty.
    pub fn new(settings: &Settings, meter: &Meter<'a>) -> Self {
        let all = Contract::all_of(settings);
        let has_contract = |link: usize| !all[link].1.has_fixed_price();
        let links_of = |route: &RouteSettings| -> Vec<_> {
            (0..all.len()).filter(|&link| route.link_names().contains(&all[link].0)).collect()
        };
        let routes: Vec<_> = settings.routes.iter().map(links_of).collect();
        let group = |links: Vec<usize>| {
            let is_in_group =
                |own: &[usize]| own.iter().any(|link| has_contract(*link) && links.contains(link));
            Group {
                routes: (0..)
                    .zip(&routes)
                    .filter(|(_, own)| is_in_group(own))
                    .map(|(route, _)| route)
                    .collect(),
                links: links.iter().map(|&link| all[link].clone()).collect(),
                meter: meter.clone(),
                bytes: 0.0,
                requests: 0.0,
            }
        };
        Self(join_routes(routes.iter().cloned(), has_contract).into_iter().map(group).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Counts `bytes` that came in responses like the log's `nth`. Returns false if the route has no contract.
    pub fn add(&mut self, route: u32, nth: u64, bytes: f64, response_bytes: f64) -> bool {
        let Some(group) = self.0.iter_mut().find(|group| group.routes.contains(&route)) else { return false };
        group.meter.add(nth, bytes);
        group.bytes += bytes;
        group.requests += bytes / response_bytes.max(1.0);
        true
    }

    /// For a month in which `month_scale` times the counted bytes are fetched, at the counted rates.
    pub fn bill(self, month_scale: f64) -> f64 {
        let bill = |Group { links, meter, bytes, requests, .. }: Group| {
            let rates = meter.interval_rates();
            let seconds = bytes * month_scale / rates.iter().sum::<f64>();
            let interval = Duration::try_from_secs_f64(seconds).unwrap_or_default();
            lowest_bill(&Scenario {
                links,
                interval,
                rates,
                response_bytes: (bytes / requests).max(1.0),
                seed: 0,
            })
        };
        self.0.into_iter().map(bill).sum()
    }
}
