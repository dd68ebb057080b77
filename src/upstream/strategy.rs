//! The forwarding strategy: a request goes over the cheapest healthy link of its route, and over the next if that fails.
//! Among links of equal price that have a weight, the title decides which comes first. Where a contract makes prices
//! change with the traffic, [`Accounting`] orders the links for each request.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::accounting::Accounting;
use super::billing::Contract;
use super::fib::RouteId;
use super::health::Health;
use super::link::{Link, LinkId};
use super::origin::{FetchRequest, Reply, Upstream};
use super::rendezvous;
use crate::config::{Amount, RouteSettings, Settings};
use crate::metrics::Metrics;
use crate::object::{Failure, Name, Price, Validator};

/// The most links that one request tries.
const MAX_ATTEMPTS: usize = 3;

/// The pauses before each retry for a response that is under way. Together they outlast an outage of 3 s.
const BACKOFF_MILLISECONDS: [u64; 5] = [100, 200, 400, 800, 1600];

/// How long a route is distrusted after it has failed to resume a download.
const FAILED_RESUME_MEMORY: Duration = Duration::from_secs(3600);

struct Route {
    /// The route's HTTP links, the cheapest first. Links with price tags count as free, and equals stay in order.
    links: Vec<LinkId>,
    /// The parts of `links` that share the load by weight. Each lies where its first link would.
    weighted: Vec<Range<usize>>,
    title_depth: Option<usize>,
    /// Whether each link always costs the same, and has no limit.
    has_fixed_prices: bool,
    /// When a request for more of a known version last failed to bring that version.
    failed_to_resume: Mutex<Option<Instant>>,
}

impl Route {
    fn new(route: &RouteSettings, settings: &Settings, contracts: &[(String, Contract)]) -> Self {
        let all = &settings.links;
        let price = |link: &LinkId| all[link.0].gigabyte_price(&settings.bill);
        let named =
            route.link_names().iter().filter_map(|name| all.iter().position(|link| link.name == *name));
        let mut links: Vec<_> = named.filter(|&at| !all[at].is_ndn()).map(LinkId).collect();
        links.sort_by(|a, b| price(a).total_cmp(&price(b)));
        let (mut weighted, mut start) = (Vec::new(), 0);
        let has_weight = |link: &LinkId| all[link.0].weight.is_some();
        for equals in links.chunk_by_mut(|a, b| price(a) == price(b)) {
            if let Some(first) = equals.iter().position(has_weight) {
                equals[first..].sort_by_key(|link| !has_weight(link));
                let count = equals.iter().filter(|link| has_weight(link)).count();
                weighted.push(start + first..start + first + count);
            }
            start += equals.len();
        }
        let title_depth = route.title_depth.map(|depth| depth.0);
        let has_fixed_prices = links.iter().all(|link| contracts[link.0].1.has_fixed_price());
        Self { links, weighted, title_depth, has_fixed_prices, failed_to_resume: Mutex::default() }
    }

    /// The order in which the links are tried for `name` while all are up.
    fn order_for(&self, name: &Name, all: &[Link]) -> Vec<LinkId> {
        let mut order = self.links.clone();
        for part in &self.weighted {
            let title = rendezvous::title_of(name.base(), self.title_depth);
            order[part.clone()].sort_by(|a, b| all[b.0].score(title).total_cmp(&all[a.0].score(title)));
        }
        order
    }
}

#[derive(Clone, Copy)]
pub struct RetryPolicy {
    /// Whether the request may be sent over a second link.
    pub may_fail_over: bool,
    /// A link that has just failed this request, and so is tried last.
    pub avoid: Option<LinkId>,
}

impl RetryPolicy {
    pub const FAIL_OVER: Self = Self { may_fail_over: true, avoid: None };

    /// For an unsafe method, and for a hedge or a prefetch, which only the first link's price has allowed.
    pub const ONE_LINK: Self = Self { may_fail_over: false, avoid: None };
}

/// The links and routes of the settings in force.
pub struct Links {
    links: Vec<Link>,
    routes: Vec<Route>,
    pub accounting: Accounting,
}

impl Links {
    /// `old` has the links from before a reload.
    pub fn new(settings: &Settings, old: Option<&Self>, metrics: &Metrics) -> Self {
        let contracts = Contract::all_of(settings);
        let routes: Vec<_> =
            settings.routes.iter().map(|route| Route::new(route, settings, &contracts)).collect();
        let links_by_route =
            routes.iter().map(|route| route.links.iter().map(|link| link.0).collect()).collect();
        let old_links = old.map_or(&[][..], |old| &old.links);
        Self {
            links: settings.links.iter().map(|link| Link::new(link, old_links, metrics)).collect(),
            routes,
            accounting: Accounting::new(
                settings,
                contracts,
                links_by_route,
                old.map(|old| &old.accounting),
                metrics,
            ),
        }
    }

    /// Asks the name's owner if that is another router. Otherwise, or if that fails, asks the route's links.
    pub async fn fetch(
        &self,
        upstream: &Upstream,
        retry: RetryPolicy,
        request: FetchRequest<'_>,
    ) -> Result<(Reply, LinkId), Failure> {
        let is_error = |reply: &Reply| matches!(reply, Reply::Error(_));
        let other_routers = LinkId(self.links.len());
        if retry.avoid != Some(other_routers)
            && let Some(fetching) = upstream.origin.fetch_from_owner(request)
            && let Ok(reply) = fetching.await
            && !is_error(&reply)
        {
            return Ok((reply, other_routers));
        }
        let send = |link| upstream.origin.fetch(link, request);
        let (mut reply, link) =
            self.try_in_order(upstream.route, request.name, retry, send, is_error).await?;
        if let Reply::Content(content) = &mut reply {
            let price = &mut content.metadata.price;
            self.links[link.0].record_price(*price);
            let route = &self.routes[upstream.route.0];
            if !route.has_fixed_prices {
                let is_sized = content.validator.length != Validator::UNKNOWN_LENGTH;
                // The answer to a HEAD prices the bytes that will follow.
                let bytes =
                    if content.span.is_empty() { content.validator.length } else { content.span.bytes() };
                let own = self.accounting.refetch_price(&route.links, link, is_sized.then_some(bytes));
                let tag = if self.links[link.0].is_tagged() { price.0 } else { 0.0 };
                price.0 = (tag + own).min(Amount::MAX.0);
            }
        }
        Ok((reply, link))
    }

    /// Like [`Self::fetch`], but retries through a short outage for as long as `is_wanted` says so.
    pub async fn fetch_with_backoff(
        &self,
        upstream: &Upstream,
        retry: RetryPolicy,
        request: FetchRequest<'_>,
        is_wanted: impl Fn() -> bool,
    ) -> Result<(Reply, LinkId), Failure> {
        for backoff in BACKOFF_MILLISECONDS {
            let outcome = self.fetch(upstream, retry, request).await;
            let is_outage = match &outcome {
                Ok((reply, _)) => matches!(reply, Reply::Error(_)),
                Err(failure) => !failure.is_due_to_range() && *failure != Failure::TimedOut,
            };
            if !is_outage || !is_wanted() {
                return outcome;
            }
            drop(outcome);
            sleep(Duration::from_millis(backoff)).await;
        }
        self.fetch(upstream, retry, request).await
    }

    /// Calls `send` for one link after another, until an answer is no error. Returns the last outcome.
    pub async fn try_in_order<T, Sending: Future<Output = Result<T, Failure>>>(
        &self,
        route: RouteId,
        name: &Name,
        retry: RetryPolicy,
        mut send: impl FnMut(LinkId) -> Sending,
        is_error: impl Fn(&T) -> bool,
    ) -> Result<(T, LinkId), Failure> {
        let mut order = self.routes[route.0].order_for(name, &self.links);
        if !self.routes[route.0].has_fixed_prices {
            order = self.accounting.offers(&order).into_iter().map(|(link, _)| link).collect();
        }
        order.sort_by_cached_key(|&id| (!self.links[id.0].health.is_worth_trying(), Some(id) == retry.avoid));
        order.truncate(if retry.may_fail_over { MAX_ATTEMPTS } else { 1 });

        let mut last = Err(Failure::NoRoute);
        let mut answered_with_errors = Vec::new();
        for id in order {
            let link = &self.links[id.0];
            // A link that is merely busy sends nothing on to a more expensive one.
            let Ok(_permit) = link.pending.try_acquire() else {
                return last.or(Err(Failure::TooManyFetches));
            };
            link.health.record_attempt();
            match send(id).await {
                // One broken URL says nothing about a link, unless another link can serve it.
                Ok(answer) if is_error(&answer) => {
                    answered_with_errors.push(link);
                    last = Ok((answer, id));
                }
                Ok(answer) => {
                    link.health.record_success();
                    for other in answered_with_errors {
                        other.health.record_failure();
                    }
                    return Ok((answer, id));
                }
                Err(failure) => {
                    if failure.is_link_fault() {
                        link.health.record_failure();
                    }
                    // An origin's own error response tells the viewer more than ours would.
                    if last.is_err() {
                        last = Err(failure);
                    }
                }
            }
        }
        last
    }

    /// What a gigabyte costs now over the link that would be asked first; `None` while all of the route's links are down.
    pub fn price_if_up(&self, route: RouteId) -> Option<Price> {
        self.first_price(route, |link| link.health.is_worth_trying())
    }

    /// Like [`Self::price_if_up`], even if all are down.
    pub fn likely_price(&self, route: RouteId) -> Price {
        self.price_if_up(route).or_else(|| self.first_price(route, |_| true)).unwrap_or(Price(0.0))
    }

    fn first_price(&self, route: RouteId, may_be_asked: impl Fn(&Link) -> bool) -> Option<Price> {
        let Route { links, has_fixed_prices, .. } = &self.routes[route.0];
        if *has_fixed_prices {
            return links.iter().map(|id| &self.links[id.0]).find(|link| may_be_asked(link)).map(Link::price);
        }
        let (id, offer) =
            self.accounting.offers(links).into_iter().find(|(id, _)| may_be_asked(&self.links[id.0]))?;
        // A full link is above every limit on prices, so that it carries only what viewers wait for.
        let price = (self.links[id.0].price().0 + offer.surcharge).min(Amount::MAX.0);
        Some(Price(if offer.is_full() { f64::MAX } else { price }))
    }

    /// `None` for the link that stands for other routers.
    pub fn health_of(&self, link: LinkId) -> Option<&Arc<Health>> {
        self.links.get(link.0).map(|link| &link.health)
    }

    /// Whether a range can be expected to resume a download on this route.
    pub fn resumes(&self, route: RouteId) -> bool {
        let failed = *self.routes[route.0].failed_to_resume.lock();
        failed.is_none_or(|when| when.elapsed() > FAILED_RESUME_MEMORY)
    }

    pub fn record_failed_resume(&self, route: RouteId) {
        *self.routes[route.0].failed_to_resume.lock() = Some(Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each of 6,000 titles, the order of links that are named `a`, `b` and so on, and have these keys.
    fn orders(keys: &[&str]) -> Vec<String> {
        let names = || (b'a'..).map(char::from).take(keys.len());
        let link =
            |(name, keys)| toml::from_str(&format!("name = '{name}'\nurl = 'http://o'\n{keys}")).unwrap();
        let settings = Settings {
            links: names().zip(keys).map(link).collect(),
            routes: vec![RouteSettings {
                links: Some(names().map(String::from).collect()),
                ..Default::default()
            }],
            ..Default::default()
        };
        let Links { links, routes, .. } = Links::new(&settings, None, &Metrics::new(&[]).unwrap());
        let order =
            |title| routes[0].order_for(&Name::new(format!("/{title}/1.ts").as_bytes()).unwrap(), &links);
        (0..6000).map(|title| order(title).iter().map(|id| char::from(b'a' + id.0 as u8)).collect()).collect()
    }

    #[test]
    fn titles_go_by_weight_and_so_do_those_of_a_link_that_fails() {
        let orders = orders(&["weight = 3", "weight = 2", "weight = 1"]);
        for (start, expected) in
            [("a", 3000), ("b", 2000), ("c", 1000), ("ab", 2000), ("ac", 1000), ("ba", 1500)]
        {
            let titles = orders.iter().filter(|order| order.starts_with(start)).count();
            assert!(titles.abs_diff(expected) < 120, "{start}: {titles}");
        }
    }

    #[test]
    fn weights_reorder_only_the_links_of_one_price_that_have_one() {
        let mut orders = orders(&["price = 2\nweight = 99", "", "weight = 1", "", "weight = 1", "price = 0"]);
        orders.sort();
        orders.dedup();
        assert_eq!(orders, ["fbceda", "fbecda"]);
    }
}
