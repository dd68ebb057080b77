//! Connects the [`Ledger`] to the clock and the metrics.
//!
//! Downloads and hits only add to their counters. This reads those counters when a miss needs a link, and at each
//! [`Accounting::sample`]. Each version of the settings has its own copy of the ledger, and all see the same counters.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;

use super::billing::{Calendar, Contract, Counts, Ledger, Offer, Saved, Statement};
use super::link::LinkId;
use crate::config::{NetworkSettings, Settings};
use crate::metrics::{Label, LinkMetrics, Metrics, StatusClass};
use crate::runtime::micros_since_epoch;

/// What has been taken from a link's counters, and put into its metrics.
#[derive(Clone, Copy, Default)]
struct Seen {
    counts: Counts,
    /// `None` until the first sample.
    statement: Option<Statement>,
}

/// The counters of served bytes at the last sample.
#[derive(Clone, Default)]
struct Served {
    by_route: BTreeMap<String, Counts>,
    from_members_bytes: f64,
    interval: Option<u64>,
}

struct State {
    ledger: Ledger,
    seen: Vec<Seen>,
    served: Served,
}

pub struct Accounting {
    /// In the order of [`Settings::link_prices`].
    links: Vec<(String, LinkMetrics)>,
    /// The links of the routes that have each name.
    routes: BTreeMap<String, Vec<usize>>,
    state: Mutex<State>,
}

impl Accounting {
    /// After a reload, the links that keep their names keep the samples that `old` has.
    pub(super) fn new(
        settings: &Settings,
        contracts: Vec<(String, Contract)>,
        links_by_route: Vec<Vec<usize>>,
        old: Option<&Self>,
        metrics: &Metrics,
    ) -> Self {
        let links: Vec<_> =
            contracts.iter().map(|(name, _)| (name.clone(), metrics.links.named(name))).collect();
        let ledger = Ledger::new(Calendar::new(&settings.bill), contracts, &links_by_route, now());
        let seen = links.iter().map(|(_, link)| Seen { counts: counts_of(link), statement: None });
        let mut state = State { ledger, seen: seen.collect(), served: Served::default() };
        if let Some(old) = old {
            let old_state = old.state.lock();
            state.ledger.continue_from(&old_state.ledger);
            state.served = old_state.served.clone();
            for ((name, _), seen) in links.iter().zip(&mut state.seen) {
                *seen = old.position_of(name).map_or(*seen, |at| old_state.seen[at]);
            }
        }
        let mut routes = BTreeMap::<_, Vec<_>>::new();
        let all_routes = settings.routes.iter().zip(links_by_route);
        for (route, own) in all_routes.filter(|(route, _)| !route.has_fixed_status()) {
            let all = routes.entry(route.label()).or_default();
            all.extend(own.into_iter().filter(|link| !all.contains(link)).collect::<Vec<_>>());
        }
        Self { links, routes, state: Mutex::new(state) }
    }

    /// The links with what they offer now, the best first. Equals stay in order.
    pub(super) fn offers(&self, links: &[LinkId]) -> Vec<(LinkId, Offer)> {
        let links = links.iter().map(|link| link.0);
        let mut state = self.state.lock();
        let now = now();
        if now < state.ledger.end_of_interval() {
            self.read_counters(&mut state, links.clone(), now);
        } else {
            self.advance(&mut state, now);
        }
        state.ledger.offers(links, now).into_iter().map(|(link, offer)| (LinkId(link), offer)).collect()
    }

    /// See [`Ledger::refetch_price`].
    pub(super) fn refetch_price(&self, links: &[LinkId], link: LinkId, bytes: Option<u64>) -> f64 {
        self.state.lock().ledger.refetch_price(links.iter().map(|link| link.0), link.0, bytes)
    }

    /// Brings the ledger and the metrics up to date. Returns the time that is left of the open interval.
    pub fn sample(&self, metrics: &Metrics) -> Duration {
        let end = {
            let mut state = self.state.lock();
            self.advance(&mut state, now());
            self.read_served(&mut state, metrics);
            state.ledger.end_of_interval()
        };
        for (link, (_, LinkMetrics { bill, .. })) in self.links.iter().enumerate() {
            // Misses may take the lock between two links.
            let mut state = self.state.lock();
            let new = state.ledger.statement(link);
            if let Some(old) = state.seen[link].statement.replace(new) {
                bill.charge(new.rate_charge_since(&old));
            }
            bill.p95.set(new.recent_percentile);
            bill.month_cost.set(new.so_far);
            bill.month_forecast.set(new.forecast);
            bill.month_saved.set(new.saved);
            bill.target.set(new.target);
            bill.unbilled_intervals.set(new.unbilled_left as f64);
        }
        end.saturating_sub(now())
    }

    /// The start and the end of the month, and each link's name and statement as of the last sample.
    pub fn month(&self) -> (Range<Duration>, Vec<(&str, Statement)>) {
        let state = self.state.lock();
        let links = self.links.iter().zip(&state.seen);
        let statements = links.map(|((name, _), seen)| (name.as_str(), seen.statement.unwrap_or_default()));
        (state.ledger.month(), statements.collect())
    }

    pub fn save(&self) -> Saved {
        self.state.lock().ledger.save()
    }

    /// Call this before the first sample. The error says why the samples cannot be used.
    pub fn restore(&self, saved: Saved) -> Result<(), String> {
        self.state.lock().ledger.restore(saved, now())
    }

    fn position_of(&self, name: &str) -> Option<usize> {
        self.links.iter().position(|(own, _)| own == name)
    }

    fn advance(&self, state: &mut State, now: Duration) {
        self.read_counters(state, 0..self.links.len(), now);
        state.ledger.advance(now);
    }

    fn read_counters(&self, state: &mut State, links: impl Iterator<Item = usize>, now: Duration) {
        for link in links {
            let counts = counts_of(&self.links[link].1);
            let before = std::mem::replace(&mut state.seen[link].counts, counts);
            state.ledger.record(link, counts.since(before), now);
        }
    }

    fn read_served(&self, state: &mut State, metrics: &Metrics) {
        let totals = metrics.routes.totals().into_iter().map(|(name, total)| {
            // A refusal or a redirect would not have reached the origin without the cache either.
            let requests = total.responses[StatusClass::of(200).index()] as f64;
            (name, Counts { bytes: total.served_bytes as f64, requests })
        });
        let members = self.position_of(NetworkSettings::LINK);
        let open = state.ledger.open_interval();
        let served = Served {
            by_route: totals.collect(),
            from_members_bytes: members.map_or(0.0, |link| state.seen[link].counts.bytes),
            interval: Some(open),
        };
        let before = std::mem::replace(&mut state.served, served);
        let added = |(name, links)| {
            let [now, before] = [&state.served, &before].map(|it| it.by_route.get(name).copied());
            (links, now.unwrap_or_default().since(before.unwrap_or_default()))
        };
        let added: Vec<(&Vec<_>, _)> = self.routes.iter().map(added).collect();
        // What came from another member is part of what that member has served.
        let from_members = (state.served.from_members_bytes - before.from_members_bytes).max(0.0);
        let all_bytes: f64 = added.iter().map(|(_, counts)| counts.bytes).sum();
        let own_share = 1.0 - (from_members / all_bytes.max(1.0)).min(1.0);
        for (links, counts) in added {
            state.ledger.record_served(links, counts.times(own_share), before.interval.unwrap_or(open));
        }
    }
}

fn counts_of(link: &LinkMetrics) -> Counts {
    Counts { bytes: link.bill.bytes.get() as f64, requests: link.requests.get() as f64 }
}

fn now() -> Duration {
    Duration::from_micros(micros_since_epoch())
}
