//! The links that share routes with a percentile link. They are planned together, and take turns at the peak.
//!
//! The highest intervals go to the links whose targets are fixed, and those just above the targets go to the marginal
//! link. If the forecast was too low, that link's target rises, and it gets those unbilled intervals back.

use super::contract::{BYTES_PER_GIGABYTE, Contract};
use super::forecast::{self, Forecast};
use super::offer::Allowance;
use super::plan::{FILLED_SHARE, Month, Planner};
use super::samples::{INTERVALS_PER_UNBILLED, RecentRate, Samples, percentile};

/// Content begins to carry a price once the traffic needs this share of the commitments, and carries the full price
/// when it needs all of them. So the cache works to stay under them before they are exceeded.
const PRICED_FROM_SHARE: f64 = 0.5;

/// A plan leaves out a link whose gigabyte costs more than so many times a percentile's. It could save 2% of the bill at
/// most, and a forecast that is too low would lose more, by sending it bytes that would have been free in the end.
const MAX_VOLUME_PRICE_RATIO: f64 = 20.0;

/// In the estimate of the open interval's rate, the last interval counts like so much of the open one.
const LAST_INTERVAL_WEIGHT: f64 = 0.05;

/// One link's state.
#[derive(Clone)]
pub struct Account {
    pub name: String,
    pub contract: Contract,
    pub samples: Samples,
    pub recent: RecentRate,
    pub allowance: Allowance,
}

/// Where the open interval lies.
#[derive(Clone, Copy)]
pub struct Progress {
    pub interval: u64,
    pub interval_seconds: f64,
    pub intervals_in_a_day: usize,
    /// The month's closed intervals.
    pub past: usize,
    /// The month's other intervals, with the open one.
    pub left: usize,
}

impl Progress {
    /// Plans are made, and turns change, so often.
    pub fn intervals_in_an_hour(&self) -> u64 {
        (self.intervals_in_a_day / 24).max(1) as u64
    }

    /// The unbilled intervals of a link that has so many `samples`. Those of the time before count as spent.
    pub fn unbilled(&self, samples: usize) -> usize {
        (samples.min(self.past) + self.left) / INTERVALS_PER_UNBILLED
    }
}

#[derive(Clone, Default)]
pub struct Group {
    /// The cheapest first.
    by_percentile: Vec<usize>,
    by_volume: Vec<usize>,
    /// A position in `by_percentile`.
    marginal: usize,
    /// The total rate from which an interval goes to a link other than the marginal one.
    turns_from: f64,
    last_total: f64,
    /// What a gigabyte that is fetched again, at any hour, is expected to add to the bill.
    pub refetch_price: f64,
}

impl Group {
    /// `routes` has the links of each route.
    pub fn all_of(accounts: &[Account], routes: &[Vec<usize>]) -> Vec<Self> {
        let rate_price = |link: &usize| accounts[*link].contract.rate_price;
        let alone = (0..accounts.len()).map(|link| vec![link]);
        let groups = join_routes(routes.iter().cloned().chain(alone), |link| rate_price(&link).is_some());
        let group = |links: Vec<usize>| {
            let (mut by_percentile, by_volume): (Vec<_>, _) =
                links.into_iter().partition(|link| rate_price(link).is_some());
            by_percentile
                .sort_by(|a, b| rate_price(a).unwrap_or(0.0).total_cmp(&rate_price(b).unwrap_or(0.0)));
            Self { by_percentile, by_volume, ..Self::default() }
        };
        groups.into_iter().map(group).collect()
    }

    pub fn has_percentile_link(&self, link: usize) -> bool {
        self.by_percentile.contains(&link)
    }

    pub fn links(&self) -> impl Iterator<Item = usize> + Clone {
        self.by_percentile.iter().chain(&self.by_volume).copied()
    }

    /// Sets the targets. Requests are priced as if each brought `response_bytes`.
    pub fn plan(&mut self, accounts: &mut [Account], at: Progress, response_bytes: f64) {
        let known = self.links().map(|link| accounts[link].samples.fetched.closed.len()).max().unwrap_or(0);
        let period = forecast::period(known, at.intervals_in_a_day);
        let forecast = Forecast::new(&total_rates(accounts, self.links(), period, at), at.left);
        let months = self.months(accounts, at);
        let by_volume = self.links_by_volume(accounts, response_bytes);
        let interval_seconds = at.interval_seconds;
        let planner =
            Planner { months: &months, by_volume: &by_volume, forecast: &forecast, interval_seconds };
        let (targets, marginal) = planner.targets();
        self.marginal = marginal;

        let estimate = self.marginal_contract(accounts).rate_price_per_gigabyte;
        let unlimited = by_volume.iter().find(|(_, rate)| rate.is_infinite());
        self.refetch_price = unlimited.map_or(estimate, |&(price, _)| price.min(estimate))
            * self.priced_share(accounts, period, at);

        let usable_unbilled = self.set_allowances(accounts, &planner, &targets, at);
        let on_marginal = months[marginal].unbilled_left(targets[marginal]);
        // Before a whole day is known, each morning's interval would look like the peak.
        self.turns_from = if known < at.intervals_in_a_day {
            f64::INFINITY
        } else {
            forecast.highest_after(usable_unbilled.saturating_sub(on_marginal / 2))
        };
    }

    fn marginal_contract(&self, accounts: &[Account]) -> Contract {
        accounts[self.by_percentile[self.marginal]].contract
    }

    /// Each percentile link's month so far.
    fn months(&self, accounts: &[Account], at: Progress) -> Vec<Month> {
        let month = |&link: &usize| {
            let Account { contract, samples, .. } = &accounts[link];
            let rates = samples.fetched.last(at.past).map(|counts| counts.bytes / at.interval_seconds);
            let unbilled = at.unbilled(samples.fetched.closed.len());
            Month::new(*contract, rates.collect(), unbilled, link == self.by_percentile[0])
        };
        self.by_percentile.iter().map(month).collect()
    }

    /// The price and the usable rate of each link by volume that is worth planning with, the cheapest first.
    fn links_by_volume(&self, accounts: &[Account], response_bytes: f64) -> Vec<(f64, f64)> {
        let max_price = MAX_VOLUME_PRICE_RATIO * self.marginal_contract(accounts).rate_price_per_gigabyte;
        let contracts = self.by_volume.iter().map(|&link| &accounts[link].contract);
        let mut links: Vec<_> =
            contracts.map(|it| (it.price_per_gigabyte(response_bytes), it.usable_rate())).collect();
        links.retain(|&(price, _)| price <= max_price);
        links.sort_by(|a, b| a.0.total_cmp(&b.0));
        links
    }

    /// Returns how many unbilled intervals are left on the links that have room above their targets.
    fn set_allowances(
        &self,
        accounts: &mut [Account],
        planner: &Planner,
        targets: &[f64],
        at: Progress,
    ) -> usize {
        let Planner { months, by_volume, forecast, .. } = *planner;
        let unbilled_left = |nth: usize| months[nth].unbilled_left(targets[nth]);
        let has_room = |&nth: &usize| targets[nth] < accounts[self.by_percentile[nth]].contract.usable_rate();
        let usable_unbilled = (0..targets.len()).filter(has_room).map(unbilled_left).sum();
        let volume_price = by_volume.iter().map(|&(price, _)| price).find(|&price| price > 0.0);
        let free_rate: f64 = by_volume.iter().filter(|(price, _)| *price == 0.0).map(|(_, rate)| rate).sum();
        let excess_from = targets.iter().sum::<f64>() * FILLED_SHARE + free_rate;

        // The marginal link usually has many intervals just above its target, and then an hour more raises its bill little.
        let (hour, marginal) = (at.intervals_in_an_hour() as usize, self.marginal_contract(accounts));
        let rise = marginal.rate_charge(months[self.marginal].paid_rate_after(hour))
            - marginal.rate_charge(targets[self.marginal]);
        let excess_bytes =
            (forecast.highest_after(0) - excess_from).max(0.0) * hour as f64 * at.interval_seconds;
        let may_overspend =
            volume_price.is_none_or(|price| rise <= price * excess_bytes / BYTES_PER_GIGABYTE);

        for (nth, &link) in self.by_percentile.iter().enumerate() {
            accounts[link].allowance = Allowance {
                paid_rate: months[nth].paid_rate(),
                target: targets[nth],
                unbilled_left: unbilled_left(nth),
                turn: accounts[link].allowance.turn,
                may_overspend: may_overspend && nth == self.marginal,
                excess_from,
                peak_from: volume_price.map_or(0.0, |_| forecast.highest_after(usable_unbilled)),
            };
        }
        usable_unbilled
    }

    /// From 0 while the commitments are ample, to 1 once the traffic exceeds them.
    fn priced_share(&self, accounts: &[Account], period: usize, at: Progress) -> f64 {
        let links = self.by_percentile.iter().copied();
        let committed: f64 = links.clone().map(|link| accounts[link].contract.commit).sum();
        if committed == 0.0 {
            return 1.0;
        }
        let unbilled = period * links.len() / INTERVALS_PER_UNBILLED;
        let needed = percentile(total_rates(accounts, links, period, at), unbilled);
        ((needed / committed - PRICED_FROM_SHARE) / (1.0 - PRICED_FROM_SHARE)).clamp(0.0, 1.0)
    }

    /// Decides whose turn it is in the open interval, which is expected to be like the last.
    pub fn take_turns(&mut self, accounts: &mut [Account], at: Progress) {
        self.last_total = total_rates(accounts, self.links(), 1, at)[0];
        let mut order = self.by_percentile.clone();
        let marginal = order.remove(self.marginal);
        // The clock decides among the others, so that routers which share the links agree.
        let shift = (at.interval / at.intervals_in_an_hour()).checked_rem(order.len() as u64);
        order.rotate_left(shift.unwrap_or(0) as usize);
        order.insert(if self.last_total >= self.turns_from { order.len() } else { 0 }, marginal);
        order.sort_by_key(|&link| accounts[link].allowance.unbilled_left == 0);
        for (turn, link) in order.into_iter().enumerate() {
            accounts[link].allowance.turn = turn;
        }
    }

    /// The total rate of the open interval, judged by its `seconds` so far and, at first, by the last interval.
    pub fn expected_total(&self, accounts: &[Account], seconds: f64, interval_seconds: f64) -> f64 {
        let bytes: f64 = self.links().map(|link| accounts[link].samples.fetched.open.bytes).sum();
        let seconds_of_last = LAST_INTERVAL_WEIGHT * interval_seconds;
        (bytes + self.last_total * seconds_of_last) / (seconds + seconds_of_last)
    }
}

/// Groups the routes that share a link which `is_joining`, and returns each group's links in order. A route without
/// such a link is in no group.
pub fn join_routes(
    routes: impl Iterator<Item = Vec<usize>>,
    is_joining: impl Fn(usize) -> bool,
) -> Vec<Vec<usize>> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for route in routes.filter(|route| route.iter().any(|&link| is_joining(link))) {
        let joins = |link: &usize| is_joining(*link) && route.contains(link);
        let joined = groups.extract_if(.., |group| group.iter().any(joins)).flatten();
        let mut links: Vec<_> = joined.chain(route.iter().copied()).collect();
        links.sort_unstable();
        links.dedup();
        groups.push(links);
    }
    groups
}

/// The rates of the `links` together in the last so many `intervals`, the oldest first.
fn total_rates(
    accounts: &[Account],
    links: impl Iterator<Item = usize>,
    intervals: usize,
    at: Progress,
) -> Vec<f64> {
    let mut totals = vec![0.0; intervals];
    for link in links {
        for (total, counts) in
            totals.iter_mut().rev().zip(accounts[link].samples.fetched.last(intervals).rev())
        {
            *total += counts.bytes / at.interval_seconds;
        }
    }
    totals
}
