//! All links' samples and plans, as time goes by.

use std::ops::Range;
use std::time::Duration;

use super::calendar::Calendar;
use super::contract::{Contract, MIN_RESPONSE_BYTES};
use super::group::{Account, Group, Progress};
use super::offer::{Load, Offer};
use super::plan::ceiling;
use super::samples::Counts;
use super::saved::Saved;
use super::statement::Statement;

/// A link's recent rate is an average over a tenth of an interval, and at most over so long.
const MAX_RATE_WINDOW: Duration = Duration::from_secs(5);

/// The size of a response until one has been seen.
const FIRST_RESPONSE_BYTES: f64 = 1e6;

/// Links are known by their position in the list that [`Ledger::new`] gets.
pub struct Ledger {
    calendar: Calendar,
    /// The interval with which the first month began.
    first: u64,
    open: u64,
    month: Range<u64>,
    accounts: Vec<Account>,
    groups: Vec<Group>,
}

impl Ledger {
    /// `routes` has the links of each route.
    pub fn new(
        calendar: Calendar,
        links: Vec<(String, Contract)>,
        routes: &[Vec<usize>],
        now: Duration,
    ) -> Self {
        let account = |(name, contract)| Account {
            name,
            contract,
            samples: Default::default(),
            recent: Default::default(),
            allowance: Default::default(),
        };
        let accounts: Vec<_> = links.into_iter().map(account).collect();
        let groups = Group::all_of(&accounts, routes);
        let open = calendar.interval_at(now);
        let mut ledger = Self { calendar, first: open, open, month: 0..0, accounts, groups };
        ledger.begin_interval(true);
        ledger
    }

    pub fn save(&self) -> Saved {
        let links = self.accounts.iter().map(|account| (account.name.clone(), account.samples.clone()));
        Saved { interval: self.calendar.interval, first: self.first, open: self.open, links: links.collect() }
    }

    /// Takes over the samples of the links that have the same names. The time since they were saved counts as idle.
    pub fn restore(&mut self, mut saved: Saved, now: Duration) -> Result<(), String> {
        if saved.interval != self.calendar.interval {
            let [then, now] = [saved.interval, self.calendar.interval].map(humantime::format_duration);
            return Err(format!("they are for a bill.interval of {then}, and it is now {now}"));
        }
        if saved.open > self.calendar.interval_at(now) + self.calendar.intervals_in_a_day() as u64 {
            return Err("they are from the future, so the clock is wrong or was wrong".into());
        }
        for account in &mut self.accounts {
            account.samples = saved.links.remove(&account.name).unwrap_or_default();
        }
        (self.first, self.open, self.month) = (saved.first, saved.open, 0..0);
        self.begin_interval(true);
        self.advance(now);
        Ok(())
    }

    /// Goes on from the ledger of the settings before a reload, which has the same calendar.
    pub fn continue_from(&mut self, old: &Self) {
        for account in &mut self.accounts {
            if let Some(old) = old.accounts.iter().find(|old| old.name == account.name) {
                (account.samples, account.recent) = (old.samples.clone(), old.recent);
            }
        }
        (self.first, self.open, self.month) = (old.first, old.open, 0..0);
        self.begin_interval(true);
    }

    pub fn open_interval(&self) -> u64 {
        self.open
    }

    pub fn end_of_interval(&self) -> Duration {
        self.calendar.start_of(self.open + 1)
    }

    pub fn month(&self) -> Range<Duration> {
        self.calendar.start_of(self.month.start)..self.calendar.start_of(self.month.end)
    }

    /// Adds what has come over `link` since the last call for it.
    pub fn record(&mut self, link: usize, counts: Counts, now: Duration) {
        let window = self.rate_window();
        let account = &mut self.accounts[link];
        account.samples.fetched.add(0, counts);
        account.recent.update(counts.bytes, now, window);
    }

    fn rate_window(&self) -> Duration {
        MAX_RATE_WINDOW.min(self.calendar.interval / 10)
    }

    /// Divides what viewers got from a route during `interval` among its `links`, as they have divided its misses.
    pub fn record_served(&mut self, links: &[usize], served: Counts, interval: u64) {
        let ago = self.open.saturating_sub(interval) as usize;
        let fetched = |&link: &usize| {
            let series = &self.accounts[link].samples.fetched;
            series.last(ago).next().unwrap_or(series.open).bytes
        };
        let mut shares: Vec<_> = links.iter().map(fetched).collect();
        if let [first, others @ ..] = &mut shares[..]
            && others.iter().all(|&bytes| bytes == 0.0)
        {
            *first = 1.0;
        }
        let all: f64 = shares.iter().sum();
        for (&link, share) in links.iter().zip(shares) {
            self.accounts[link].samples.served.add(ago, served.times(share / all));
        }
    }

    /// Closes the intervals that have ended. If the clock has gone back, this drops the samples that lie ahead of it.
    pub fn advance(&mut self, now: Duration) {
        let interval = self.calendar.interval_at(now);
        // A clock that is set back a little only makes the open interval longer.
        if interval == self.open || interval + 1 == self.open {
            return;
        }
        let Progress { interval_seconds, .. } = self.progress();
        for Account { contract, samples, allowance, .. } in &mut self.accounts {
            if samples.fetched.open.bytes > ceiling(contract, allowance.target) * interval_seconds {
                allowance.unbilled_left = allowance.unbilled_left.saturating_sub(1);
            }
            for series in [&mut samples.fetched, &mut samples.served] {
                match interval.checked_sub(self.open) {
                    Some(passed) => series.advance(passed, self.calendar.max_samples()),
                    None => {
                        let kept = series.closed.len().saturating_sub((self.open - interval) as usize);
                        series.closed.truncate(kept);
                    }
                }
            }
        }
        let hour = self.progress().intervals_in_an_hour();
        let is_new_hour = interval / hour != self.open / hour;
        (self.open, self.first) = (interval, self.first.min(interval));
        // Each of the first samples changes the forecast much.
        self.begin_interval(is_new_hour || interval - self.first < hour);
    }

    fn begin_interval(&mut self, mut needs_plan: bool) {
        if !self.month.contains(&self.open) {
            self.month = self.calendar.month_of(self.open, self.first);
            needs_plan = true;
        }
        let at = self.progress();
        for group in &mut self.groups {
            if needs_plan {
                let response_bytes = response_bytes(&self.accounts, group.links());
                group.plan(&mut self.accounts, at, response_bytes);
            }
            group.take_turns(&mut self.accounts, at);
        }
    }

    fn progress(&self) -> Progress {
        Progress {
            interval: self.open,
            interval_seconds: self.calendar.interval.as_secs_f64(),
            intervals_in_a_day: self.calendar.intervals_in_a_day(),
            past: (self.open - self.month.start) as usize,
            left: (self.month.end - self.open) as usize,
        }
    }

    /// A route's `links` with their offers, the best first. Equals stay in order.
    pub fn offers(&self, links: impl Iterator<Item = usize> + Clone, now: Duration) -> Vec<(usize, Offer)> {
        let response_bytes = response_bytes(&self.accounts, links.clone());
        let interval_seconds = self.calendar.interval.as_secs_f64();
        let seconds_left = self.end_of_interval().saturating_sub(now).as_secs_f64().min(interval_seconds);
        let group = self.group_of(links.clone());
        let seconds = interval_seconds - seconds_left;
        let expected_total =
            group.map_or(0.0, |it| it.expected_total(&self.accounts, seconds, interval_seconds));
        let rate_of_response = response_bytes / self.rate_window().as_secs_f64();
        let offer = |link: usize| {
            let Account { contract, samples, recent, allowance, .. } = &self.accounts[link];
            let (bytes, recent_rate) = (samples.fetched.open.bytes, recent.bytes_per_second);
            let load = Load {
                bytes,
                recent_rate,
                rate_of_response,
                expected_total,
                seconds_left,
                interval_seconds,
                response_bytes,
            };
            (link, Offer::new(contract, allowance, &load))
        };
        let mut offers: Vec<_> = links.map(offer).collect();
        offers.sort_by(|a, b| a.1.compare(&b.1));
        offers
    }

    fn group_of(&self, links: impl Iterator<Item = usize> + Clone) -> Option<&Group> {
        self.groups.iter().find(|group| links.clone().any(|link| group.has_percentile_link(link)))
    }

    /// What a gigabyte of a response of so many `bytes` is expected to cost again. It came over `link`, which is one of
    /// its route's `links`. Where one of those is billed by percentile, the hour has chosen it, so all have one price.
    pub fn refetch_price(
        &self,
        links: impl Iterator<Item = usize> + Clone,
        link: usize,
        bytes: Option<u64>,
    ) -> f64 {
        let bytes = bytes.map_or(FIRST_RESPONSE_BYTES, |bytes| bytes as f64);
        let price_over = |link: usize| self.accounts[link].contract.price_per_gigabyte(bytes);
        let Some(group) = self.group_of(links.clone()) else { return price_over(link) };
        let by_percentile = links.filter(|&link| group.has_percentile_link(link));
        group.refetch_price + by_percentile.map(price_over).fold(f64::INFINITY, f64::min)
    }

    pub fn statement(&self, link: usize) -> Statement {
        Statement::of(&self.accounts[link], self.progress())
    }
}

/// The mean size of the responses over `links`, in the last interval and the open one.
fn response_bytes(accounts: &[Account], links: impl Iterator<Item = usize>) -> f64 {
    let mut all = Counts::default();
    for link in links {
        let series = &accounts[link].samples.fetched;
        all = all + series.open + series.last(1).next().unwrap_or_default();
    }
    if all.requests > 0.0 { (all.bytes / all.requests).max(MIN_RESPONSE_BYTES) } else { FIRST_RESPONSE_BYTES }
}
