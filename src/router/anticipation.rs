//! Brings the start of a predicted object into RAM, and keeps count of how predictions turn out.
//!
//! Only a viewer's request leads to a prediction, so prefetch never chains on itself. It touches nothing, so it
//! is no popularity.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::lookup::{Found, Located, Path};
use super::supply::Supply;
use super::{Cause, REQUEST_BYTES, Reader, Request, Router, Wanted};
use crate::config::RouteSettings;
use crate::metrics::{Label, Predictor, Prefetched, Tier};
use crate::name::{BatchNo, Name, Offset, Span};
use crate::policy::{Allowance, Price};

/// A prefetch that nobody has asked for by then is wasted.
const LIFETIME: Duration = Duration::from_secs(30);
const MAX_EXPECTED: usize = 1 << 17;

/// Each predictor has an account for each directory, shared by a hash. A prefetch costs 1, and earns
/// `REWARD` if it is asked for. With an empty account, one guess in 16 is tried.
const ACCOUNTS: usize = 4096;
const OPENING_BALANCE: f64 = 16.0;
const MAX_BALANCE: f64 = 64.0;
const REWARD: f64 = 3.0;
const CONSOLATION: f64 = 1.0 / 16.0;

/// A route's budget is saved up for so long.
const SAVED_SECONDS: f64 = 5.0;

struct Expected {
    predictor: Predictor,
    account: usize,
    since: Instant,
}

struct RouteBudget {
    bytes_per_second: f64,
    max_price: Price,
    /// In bytes, and when it last earned.
    allowance: (Allowance, Instant),
    /// What the last prefetch took, and so what the next is charged until it ends.
    typical_bytes: f64,
}

struct Books {
    expected: LinkedHashMap<u64, Expected>,
    accounts: Vec<Allowance>,
}

#[derive(Clone)]
pub struct Anticipation {
    books: Arc<Mutex<Books>>,
    /// One for each route.
    budgets: Arc<[Mutex<RouteBudget>]>,
}

impl Anticipation {
    pub fn new() -> Self {
        let account = |_| {
            let mut account = Allowance::empty(MAX_BALANCE);
            account.earn(OPENING_BALANCE);
            account
        };
        let books = Books { expected: LinkedHashMap::new(), accounts: (0..ACCOUNTS).map(account).collect() };
        Self { books: Arc::new(Mutex::new(books)), budgets: Arc::default() }
    }

    pub fn with_routes(self, routes: &[RouteSettings]) -> Self {
        let budget = |route: &RouteSettings| {
            let bytes_per_second = route.prefetch_budget.0 / 8.0;
            let allowance = (Allowance::full(bytes_per_second * SAVED_SECONDS), Instant::now());
            RouteBudget {
                bytes_per_second,
                max_price: Price(route.prefetch_max_price.0),
                allowance,
                typical_bytes: 1e6,
            }
        };
        Self { budgets: routes.iter().map(budget).map(Mutex::new).collect(), ..self }
    }
}

/// A viewer's request that was prefetched.
pub struct Foreseen {
    predictor: Predictor,
    /// How long before it came.
    pub lead: Duration,
}

fn start_of(wanted: Wanted) -> Offset {
    if let Wanted::Span(span) = wanted { span.start } else { Offset(0) }
}

fn key_of(request: &Request) -> u64 {
    xxh3_64_with_seed(request.name.as_bytes(), start_of(request.wanted).0)
}

fn account_of(name: &Name, predictor: Predictor, may_fetch: bool) -> usize {
    let path = name.path();
    let directory = &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)];
    xxh3_64_with_seed(directory, (predictor.index() * 2 + usize::from(may_fetch)) as u64) as usize % ACCOUNTS
}

impl Router {
    /// Tells whether a viewer's request was prefetched, and rewards its predictor.
    pub fn foreseen(&self, request: &Request) -> Option<Foreseen> {
        let mut books = self.anticipation.books.lock();
        let Expected { predictor, account, since } = books.expected.remove(&key_of(request))?;
        books.accounts[account].earn(REWARD);
        Some(Foreseen { predictor, lead: since.elapsed() })
    }

    /// `tier` is where the viewer's first byte was.
    pub fn settle(&self, foreseen: Foreseen, tier: Option<Tier>) {
        let outcome =
            if matches!(tier, Some(Tier::Sov | Tier::Swap)) { Prefetched::Used } else { Prefetched::Late };
        self.metrics.predictions[foreseen.predictor][outcome].inc();
    }

    pub(super) fn expire_predictions(&self) {
        let expected = &mut self.anticipation.books.lock().expected;
        while expected
            .front()
            .is_some_and(|(_, oldest)| oldest.since.elapsed() > LIFETIME || expected.len() > MAX_EXPECTED)
        {
            expected
                .pop_front()
                .inspect(|(_, oldest)| self.metrics.predictions[oldest.predictor][Prefetched::Wasted].inc());
        }
    }

    /// Returns at once. `may_fetch` allows asking the origin for what is not stored.
    pub fn prefetch(self: &Arc<Self>, mut request: Request, predictor: Predictor, may_fetch: bool) {
        request.cause = Cause::Prefetch { may_fetch: false };
        // The owner sees the viewer's requests too, and fetches ahead itself.
        let may_fetch = may_fetch && !self.is_anothers(&request.name, &request.native);
        let is_stored = self.store.object(&request.name).is_some() || self.store.knows(&request.name);
        if (is_stored || may_fetch)
            && !self.anticipation.books.lock().expected.contains_key(&key_of(&request))
        {
            let router = self.clone();
            tokio::spawn(async move {
                if !(is_stored && router.prefetch_stored(&request, predictor).await) && may_fetch {
                    router.prefetch_upstream(request, predictor).await;
                }
            });
        }
    }

    /// Tells whether the start is stored.
    async fn prefetch_stored(self: &Arc<Self>, request: &Request, predictor: Predictor) -> bool {
        let (store, start) = (&self.store, start_of(request.wanted));
        let batch = store.geometry.batch_at(start);
        if let Some(object) = store.object(&request.name).filter(|it| !it.is_fork())
            && object.overdue(crate::store::Timestamp::now(), request.max_age).is_none()
        {
            let is_in_sov = batch == BatchNo(0) && store.start_of(&object).is_some();
            match (store.swap.protect(object.id, batch), store.locate(&object, batch)) {
                (true, _) => return true,
                (false, Some(_)) if is_in_sov => return true,
                (false, Some(_)) => {}
                (false, None) => return false,
            }
        }
        // The account is charged first, since even the head costs a read.
        if !self.book(request, predictor, false) {
            return true;
        }
        let located = match self.find(request).await {
            Ok(Found::Object(located)) if store.holds(&located.object, batch) => located,
            _ => {
                self.withdraw(request, None);
                return false;
            }
        };
        located.object.set_role(request.role);
        let span = Span { start, end: start + 1 };
        Supply::new(self.clone(), located, request.native.clone(), span).read_first();
        true
    }

    async fn prefetch_upstream(self: &Arc<Self>, mut request: Request, predictor: Predictor) {
        request.cause = Cause::Prefetch { may_fetch: true };
        let Some(charged) = self.charge(&request) else { return };
        let mut fetched_bytes = 0;
        if self.book(&request, predictor, true) {
            match self.find(&request).await {
                Ok(Found::Object(located)) => fetched_bytes = self.take_start(located, &request).await,
                // The origin may have sent a whole segment that cannot be kept, so the charge stands.
                _ => return self.withdraw(&request, Some(Prefetched::Wasted)),
            }
        }
        let budget = &mut *self.anticipation.budgets[request.route.0].lock();
        budget.allowance.0.spend(fetched_bytes as f64 - charged);
        budget.typical_bytes = if fetched_bytes > 0 { fetched_bytes as f64 } else { budget.typical_bytes };
    }

    /// Reads what one request to the origin brings, and returns its size.
    async fn take_start(self: &Arc<Self>, located: Located, request: &Request) -> u64 {
        let (object, mut span) = (located.object.clone(), request.wanted.within(located.object.length()));
        if located.path == Path::Revalidated
            && self.store.holds(&object, self.store.geometry.batch_at(span.start))
        {
            return 0;
        }
        // What cannot be fetched in parts is dropped unless it is read to its end.
        let most = if object.can_fetch_parts() {
            self.first_span(request.wanted).end
        } else {
            span.start + 4 * REQUEST_BYTES
        };
        span.end = span.end.min(most);
        let (mut reader, mut bytes) =
            (Reader::new(self.clone(), located, request.native.clone(), span).uncounted(), 0);
        while let Some(Ok(piece)) = reader.next_piece().await {
            bytes += piece.len() as u64;
        }
        self.store.swap.protect(object.id, self.store.geometry.batch_at(span.start));
        bytes
    }

    /// Takes the likely size out of the route's budget, if that and the link's price allow a fetch.
    fn charge(&self, request: &Request) -> Option<f64> {
        let price = self.price_of(request.route)?;
        let budget = &mut *self.anticipation.budgets[request.route.0].lock();
        let ((allowance, earned), now) = (&mut budget.allowance, Instant::now());
        allowance.earn((now - std::mem::replace(earned, now)).as_secs_f64() * budget.bytes_per_second);
        (price <= budget.max_price && allowance.covers(1.0))
            .then(|| allowance.spend(budget.typical_bytes))?;
        Some(budget.typical_bytes)
    }

    /// Books a prefetch, unless it is booked already or its predictor has been missing.
    fn book(&self, request: &Request, predictor: Predictor, may_fetch: bool) -> bool {
        self.expire_predictions();
        let (key, account) = (key_of(request), account_of(&request.name, predictor, may_fetch));
        let mut books = self.anticipation.books.lock();
        if books.expected.contains_key(&key) {
            return false;
        }
        if !books.accounts[account].try_spend(1.0) {
            books.accounts[account].earn(CONSOLATION);
            return false;
        }
        books.expected.insert(key, Expected { predictor, account, since: Instant::now() });
        true
    }

    /// A prefetch has come to nothing. Without an `outcome` it was not the predictor's fault.
    fn withdraw(&self, request: &Request, outcome: Option<Prefetched>) {
        let mut books = self.anticipation.books.lock();
        match (books.expected.remove(&key_of(request)), outcome) {
            (Some(expected), Some(outcome)) => self.metrics.predictions[expected.predictor][outcome].inc(),
            (Some(expected), None) => books.accounts[expected.account].earn(1.0),
            (None, _) => {}
        }
    }
}
