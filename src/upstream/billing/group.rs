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
        let mut groups: Vec<Vec<usize>> = Vec::new();
        let alone: Vec<_> = (0..accounts.len()).map(|link| vec![link]).collect();
        for route in
            routes.iter().chain(&alone).filter(|route| route.iter().any(|it| rate_price(it).is_some()))
        {
            let is_joined = |link: &usize| rate_price(link).is_some() && route.contains(link);
            let joined = groups.extract_if(.., |group| group.iter().any(is_joined)).flatten();
            let mut links: Vec<_> = joined.chain(route.iter().copied()).collect();
            links.sort_unstable();
            links.dedup();
            groups.push(links);
        }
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
        let month = |&link: &usize| {
            let Account { contract, samples, .. } = &accounts[link];
            let rates = samples.fetched.last(at.past).map(|counts| counts.bytes / at.interval_seconds);
            Month::new(
                *contract,
                rates.collect(),
                at.unbilled(samples.fetched.closed.len()),
                link == self.by_percentile[0],
            )
        };
        let months: Vec<_> = self.by_percentile.iter().map(month).collect();
        let by_volume = self.by_volume.iter().map(|&link| &accounts[link].contract);
        let mut by_volume: Vec<_> =
            by_volume.map(|it| (it.price_per_gigabyte(response_bytes), it.usable_rate())).collect();
        by_volume.sort_by(|a, b| a.0.total_cmp(&b.0));
        let estimate = |at: usize| accounts[self.by_percentile[at]].contract.rate_price_per_gigabyte;
        by_volume.retain(|&(price, _)| price <= MAX_VOLUME_PRICE_RATIO * estimate(self.marginal));
        let volume_price = by_volume.iter().map(|&(price, _)| price).find(|&price| price > 0.0);
        let interval_seconds = at.interval_seconds;
        let planner =
            Planner { months: &months, by_volume: &by_volume, forecast: &forecast, interval_seconds };
        let (targets, marginal) = planner.targets();

        let estimate = estimate(marginal);
        let unlimited = by_volume.iter().find(|(_, rate)| rate.is_infinite());
        self.refetch_price = unlimited.map_or(estimate, |&(price, _)| price.min(estimate))
            * self.priced_share(accounts, period, at);
        let mut usable_unbilled = 0;
        for ((&link, month), &target) in self.by_percentile.iter().zip(&months).zip(&targets) {
            let account = &mut accounts[link];
            let unbilled_left = month.unbilled_left(target);
            account.allowance =
                Allowance { paid_rate: month.paid_rate(), target, unbilled_left, ..account.allowance };
            usable_unbilled += if target < account.contract.usable_rate() { unbilled_left } else { 0 };
        }
        let on_marginal = months[marginal].unbilled_left(targets[marginal]);
        let free_rate: f64 = by_volume.iter().filter(|(price, _)| *price == 0.0).map(|(_, rate)| rate).sum();
        self.marginal = marginal;
        let excess_from = targets.iter().sum::<f64>() * FILLED_SHARE + free_rate;
        // The marginal link usually has many intervals just above its target, and then an hour more raises its bill little.
        let hour = at.intervals_in_an_hour() as usize;
        let charge = |rate| accounts[self.by_percentile[marginal]].contract.rate_charge(rate);
        let rise = charge(months[marginal].paid_rate_after(hour)) - charge(targets[marginal]);
        let excess_bytes =
            (forecast.highest_after(0) - excess_from).max(0.0) * hour as f64 * interval_seconds;
        let may_overspend =
            volume_price.is_none_or(|price| rise <= price * excess_bytes / BYTES_PER_GIGABYTE);
        for &link in &self.by_percentile {
            let allowance = &mut accounts[link].allowance;
            allowance.may_overspend = may_overspend && link == self.by_percentile[marginal];
            allowance.excess_from = excess_from;
            allowance.peak_from = volume_price.map_or(0.0, |_| forecast.highest_after(usable_unbilled));
        }
        // Before a whole day is known, each morning's interval would look like the peak.
        self.turns_from = if known < at.intervals_in_a_day {
            f64::INFINITY
        } else {
            forecast.highest_after(usable_unbilled.saturating_sub(on_marginal / 2))
        };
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
