//! One link's month in money.

use super::forecast;
use super::group::{Account, Progress};
use super::samples::{Counts, INTERVALS_PER_UNBILLED, Series, percentile};
use crate::config::BillSettings;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Statement {
    /// What the month costs if nothing more is fetched.
    pub so_far: f64,
    pub forecast: f64,
    /// How much higher `so_far` would be if the link had carried its share of all that viewers got.
    pub saved: f64,
    /// The part of `so_far` that is due to the percentile.
    rate_charge: f64,
    passed_share_of_month: f64,
    /// The 95th percentile of the last 8640 intervals, whichever month they are in.
    pub recent_percentile: f64,
    /// These two are 0 on a link that is billed by volume.
    pub target: f64,
    pub unbilled_left: usize,
}

impl Statement {
    pub(super) fn of(account: &Account, at: Progress) -> Self {
        let Account { contract, samples, allowance, .. } = account;
        let rates = |series: &Series, count| -> Vec<_> {
            series.last(count).map(|counts| counts.bytes / at.interval_seconds).collect()
        };
        let known = samples.fetched.closed.len();
        let rate_charge = |series| match contract.rate_price {
            Some(_) => contract.rate_charge(percentile(rates(series, at.past), at.unbilled(known))),
            None => 0.0,
        };
        let charge = |counts: Counts| contract.usage_charge(counts.bytes, counts.requests);
        let usage_charge =
            |series: &Series| charge(series.open) + series.last(at.past).map(charge).sum::<f64>();

        let (for_rate, for_usage) = (rate_charge(&samples.fetched), usage_charge(&samples.fetched));
        let period = samples.fetched.last(forecast::period(known, at.intervals_in_a_day));
        let usage_to_come: f64 = period.cycle().take(at.left).skip(1).map(charge).sum();
        let recent = rates(&samples.fetched, BillSettings::INTERVALS);
        let unbilled_of_recent = recent.len() / INTERVALS_PER_UNBILLED;
        Self {
            so_far: for_rate + for_usage,
            forecast: contract.rate_charge(allowance.target).max(for_rate) + for_usage + usage_to_come,
            saved: rate_charge(&samples.served) + usage_charge(&samples.served) - for_rate - for_usage,
            rate_charge: for_rate,
            passed_share_of_month: at.past as f64 / (at.past + at.left) as f64,
            recent_percentile: percentile(recent, unbilled_of_recent),
            target: allowance.target,
            unbilled_left: allowance.unbilled_left,
        }
    }

    /// Spreads the charge for the percentile over the month, so that it can be added to a counter.
    pub fn rate_charge_since(&self, old: &Self) -> f64 {
        let accrued = |it: &Self| it.rate_charge * it.passed_share_of_month;
        let is_new_month = self.passed_share_of_month < old.passed_share_of_month;
        let rest_of_old_month = if is_new_month { old.rate_charge } else { 0.0 };
        (accrued(self) + rest_of_old_month - accrued(old)).max(0.0)
    }
}
