//! Plans the month of links that can stand in for each other: the rate at which each percentile link will be billed.
//!
//! That rate is the link's *target*. It starts at what is paid for already. Then the cheapest link's target rises,
//! until the unbilled intervals that all links have left cover every interval that is forecast to be above the sum of
//! the targets, or until a link that is billed by volume takes the rest for less. This is the method of Goldenberg, Qiu,
//! Xie, Yang and Zhang, *Optimizing Cost and Performance for Multihoming*, applied to the rest of the month.

use super::contract::{BYTES_PER_GIGABYTE, Contract};
use super::forecast::Forecast;

/// A link is filled to this share of its target, so that the responses under way do not take it over.
pub const FILLED_SHARE: f64 = 0.99;

/// An interval does not count as above a commitment until it is so many times that. Letting the bill rise by so little
/// costs less than an unbilled interval does.
const TOLERANCE: f64 = 1.02;

/// One in so many unbilled intervals is kept for when another link is down or full. That is an hour of a month.
const UNBILLED_PER_RESERVED: usize = 36;
/// Members do not always spend the same intervals, and one too many would bill a link at its peak. So they keep half
/// of them, except on the cheapest link, which carries nearly as much in its billed intervals.
const UNBILLED_PER_RESERVED_IF_SHARED: usize = 2;

/// The rate above which an interval is one of the unbilled.
pub fn ceiling(contract: &Contract, target: f64) -> f64 {
    target.max(contract.commit * TOLERANCE)
}

/// A target is searched for in so many rounds of so many steps, each round around the best of the last.
const SEARCH_ROUNDS: usize = 3;
const SEARCH_STEPS: u32 = 16;

/// A link whose target is above this share of its usable rate leaves further traffic to the next.
const NEARLY_FULL_SHARE: f64 = 0.9;

/// A percentile link's month so far.
pub struct Month {
    contract: Contract,
    /// The highest rates, in falling order: the unbilled ones, and one more.
    highest: Vec<f64>,
    unbilled: usize,
    reserved: usize,
}

impl Month {
    pub fn new(contract: Contract, mut rates: Vec<f64>, unbilled: usize, is_cheapest: bool) -> Self {
        if rates.len() > unbilled {
            rates.select_nth_unstable_by(unbilled, |a, b| b.total_cmp(a));
            rates.truncate(unbilled + 1);
        }
        rates.sort_unstable_by(|a, b| b.total_cmp(a));
        let keeps_more = contract.is_shared && !is_cheapest;
        let reserved =
            unbilled / if keeps_more { UNBILLED_PER_RESERVED_IF_SHARED } else { UNBILLED_PER_RESERVED };
        Self { contract, highest: rates, unbilled, reserved }
    }

    /// The rate that is billed even if nothing more is fetched.
    pub fn paid_rate(&self) -> f64 {
        self.paid_rate_after(0)
    }

    /// The same, after so many more `intervals` at the peak.
    pub fn paid_rate_after(&self, intervals: usize) -> f64 {
        let Some(billed) = self.unbilled.checked_sub(intervals) else { return f64::INFINITY };
        self.highest.get(billed).copied().unwrap_or(0.0).max(self.contract.commit)
    }

    /// How many more intervals may be above `target`, apart from the reserve.
    pub fn unbilled_left(&self, target: f64) -> usize {
        let spent = self.highest.partition_point(|&rate| rate > ceiling(&self.contract, target));
        self.unbilled.saturating_sub(spent + self.reserved)
    }
}

pub struct Planner<'a> {
    /// The percentile links, the cheapest first.
    pub months: &'a [Month],
    /// For each link that is billed by volume, its price for a gigabyte and its usable rate. The cheapest comes first.
    pub by_volume: &'a [(f64, f64)],
    /// Of all these links together.
    pub forecast: &'a Forecast,
    pub interval_seconds: f64,
}

impl Planner<'_> {
    /// Returns each link's target, and the position of the *marginal* link, whose target more traffic would raise.
    pub fn targets(&self) -> (Vec<f64>, usize) {
        let mut targets: Vec<_> = self.months.iter().map(Month::paid_rate).collect();
        for (at, Month { contract, .. }) in self.months.iter().enumerate() {
            let least = targets[at];
            let most =
                contract.usable_rate().min(self.forecast.highest_after(0) / FILLED_SHARE.powi(2)).max(least);
            let (mut low, mut high) = (least, most);
            for _ in 0..SEARCH_ROUNDS {
                let step = (high - low) / f64::from(SEARCH_STEPS);
                let mut best = (low, (f64::INFINITY, f64::INFINITY));
                for nth in 0..=SEARCH_STEPS {
                    targets[at] = low + step * f64::from(nth);
                    let outcome = self.outcome_of(&targets);
                    if outcome < best.1 {
                        best = (targets[at], outcome);
                    }
                }
                targets[at] = best.0;
                (low, high) = ((best.0 - step).max(least), (best.0 + step).min(most));
            }
            if targets[at] < contract.usable_rate() * NEARLY_FULL_SHARE && self.outcome_of(&targets).0 == 0.0
            {
                return (targets, at);
            }
        }
        (targets, self.months.len().saturating_sub(1))
    }

    /// The sum of the rates that no link would take within these targets, and the rest of the month's bill.
    fn outcome_of(&self, targets: &[f64]) -> (f64, f64) {
        let charges =
            self.months.iter().zip(targets).map(|(month, &target)| month.contract.rate_charge(target));
        let mut bill: f64 = charges.sum();
        let mut filled = targets.iter().sum::<f64>() * FILLED_SHARE;
        let excess_over = |rate| self.forecast.excess_over(rate, self.uncovered_intervals(targets, rate));
        let mut excess = excess_over(filled);
        for &(price, rate) in self.by_volume {
            filled += rate;
            let taken = std::mem::replace(&mut excess, excess_over(filled)) - excess;
            bill += price * taken * self.interval_seconds / BYTES_PER_GIGABYTE;
        }
        (excess, bill)
    }

    /// The intervals that are above the rate `filled`, less those that can go unbilled.
    fn uncovered_intervals(&self, targets: &[f64], filled: f64) -> usize {
        let above = |headroom: f64| self.forecast.intervals_above(filled + headroom);
        let mut links: Vec<_> = (self.months.iter().zip(targets))
            .map(|(month, &target)| (month.contract.usable_rate() - target, month.unbilled_left(target)))
            .filter(|&(headroom, left)| headroom > 0.0 && left > 0)
            .collect();
        links.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let Some((&(widest, left_on_widest), narrower)) = links.split_last() else { return above(0.0) };

        // A link with little headroom covers only the intervals that are a little too high.
        let mut covered = 0;
        for &(headroom, left) in narrower {
            covered = (covered + left).min(above(0.0) - above(headroom));
        }
        // An interval that is too high for any one link takes an unbilled interval of several.
        let (mut needed, mut joint_headroom) = (above(0.0), widest);
        for &(headroom, _) in narrower.iter().rev() {
            needed += above(joint_headroom);
            joint_headroom += headroom;
        }
        needed.saturating_sub(covered + left_on_widest)
    }
}
