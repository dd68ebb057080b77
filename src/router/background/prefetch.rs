//! Acts on predictions: brings the start of each predicted object into RAM, from an SSD or from the origin.
//!
//! Only a viewer's request leads to a prediction, so one prefetch never causes another. A prefetch adds nothing to an
//! object's popularity. An origin gets one request at a time and in order, as it would from the viewer, because a
//! transcoder may drop a segment when it is asked for a later one.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::config::RouteSettings;
use crate::metrics::{Predictor, Prefetched, Tier};
use crate::object::{BatchNo, ByteRange, CacheStatus, Object, Span};
use crate::prefetch::{Accuracy, PrefetchHit, PrefetchKey, RouteBudget};
use crate::router::reader::Scheduler;
use crate::router::{Cause, Found, Lookup, Request, Router, unknown_length};
use crate::runtime::Timestamp;

/// The most that a prefetch takes of one segment from an origin.
const MAX_FETCHED_BYTES: u64 = 16 << 20;

/// A request that a viewer is expected to make.
pub struct Prediction {
    pub request: Request,
    pub predictor: Predictor,
    /// Whether the origin may be asked for what is not stored.
    pub may_fetch: bool,
    /// Whether a manifest says that the object exists.
    pub is_listed: bool,
}

/// Holds back prefetches from the origin until the viewer's own request has its answer. Dropping it cancels them.
pub struct PrefetchStart(oneshot::Sender<Option<Arc<Object>>>);

impl PrefetchStart {
    /// `previous` is the object that has answered the viewer, if it is in the cache.
    pub fn after(self, previous: Option<Arc<Object>>) {
        let _ = self.0.send(previous);
    }
}

pub struct Prefetcher {
    router: Arc<Router>,
    accuracy: Arc<Accuracy>,
    /// One for each route.
    budgets: Vec<Mutex<RouteBudget>>,
}

impl Prefetcher {
    /// After a reload, the pending prefetches and the predictors' credit of the `old` one carry over.
    pub fn new(router: Arc<Router>, routes: &[RouteSettings], old: Option<&Self>) -> Arc<Self> {
        let accuracy = match old {
            Some(old) => old.accuracy.clone(),
            None => Arc::new(Accuracy::new(router.metrics.predictions.clone())),
        };
        let budgets =
            routes.iter().map(|route| Mutex::new(RouteBudget::new(route, Instant::now()))).collect();
        Arc::new(Self { router, accuracy, budgets })
    }

    /// Records a viewer's request, and tells whether it was prefetched.
    pub fn record_request(&self, request: &Request) -> Option<PrefetchHit> {
        self.accuracy.record_request(key_of(request), Instant::now)
    }

    /// Counts a prefetch as used or late, by the `tier` that had the viewer's first byte.
    pub fn record_outcome(&self, hit: PrefetchHit, tier: Option<Tier>) {
        let outcome =
            if matches!(tier, Some(Tier::Sov | Tier::Swap)) { Prefetched::Used } else { Prefetched::Late };
        self.router.metrics.predictions[hit.predictor][outcome].inc();
    }

    /// Counts the prefetches that nobody has asked for in time as wasted.
    pub fn expire(&self) {
        self.accuracy.expire(Instant::now());
    }

    /// Returns at once. What is stored is read now. The rest is fetched in order, once the result allows that.
    pub fn prefetch(self: &Arc<Self>, predictions: Vec<Prediction>) -> Option<PrefetchStart> {
        let mut to_fetch = Vec::new();
        for mut prediction in predictions {
            prediction.request.cause = Cause::Prefetch { may_fetch: false };
            let Prediction { request, predictor, .. } = &prediction;
            let mut reading = None;
            if !self.is_pending(request) && self.needs_read(request) {
                reading = Some(tokio::spawn(self.clone().read_stored(request.clone(), *predictor)));
            }
            // A name's owner sees the viewer's requests too, and fetches ahead itself.
            let is_own =
                || request.upstream.as_ref().is_some_and(|it| !it.origin.has_other_owner(&request.name));
            if prediction.may_fetch && is_own() {
                to_fetch.push((prediction, reading));
            }
        }
        if to_fetch.is_empty() {
            return None;
        }
        let (start, started) = oneshot::channel::<Option<Arc<Object>>>();
        let prefetcher = self.clone();
        tokio::spawn(async move {
            let Ok(mut previous) = started.await else { return };
            for (prediction, reading) in to_fetch {
                if let Some(reading) = reading {
                    let _ = reading.await;
                }
                // An origin that gives no length is still making the previous segment.
                if let Some(previous) = &previous {
                    unknown_length::await_end(&prefetcher.router.context().pit, previous).await;
                }
                previous = prefetcher.fetch(prediction, previous.map_or(0, |it| it.length())).await;
                if previous.is_none() {
                    return;
                }
            }
        });
        Some(PrefetchStart(start))
    }

    /// Whether an SSD may have the request's first batch, and RAM lacks it. If Swap has it, it stays there.
    fn needs_read(&self, request: &Request) -> bool {
        let store = &self.router.store;
        let Some(object) = store.get(&request.name) else { return store.has_metadata_now(&request.name) };
        if object.is_vary_marker() || is_stale(request, &object) {
            return true;
        }
        let batch = store.geometry.batch_at(request.range.start());
        let is_in_sov = batch == BatchNo(0) && store.start_of(&object).is_some();
        !store.swap.protect(object.id, batch) && !is_in_sov && store.locate(&object, batch).is_some()
    }

    /// Reads the request's first batch from an SSD.
    async fn read_stored(self: Arc<Self>, request: Request, predictor: Predictor) {
        let store = &self.router.store;
        let start = request.range.start();
        let batch = store.geometry.batch_at(start);
        // The predictor is charged first, since even the metadata costs a read.
        if !self.begin(&request, predictor, false) {
            return;
        }
        let first_byte = Span { start, end: start + 1 };
        let for_first_byte = Request { range: ByteRange::Span(first_byte), ..request.clone() };
        let found = match self.router.lookup(&for_first_byte).await {
            Ok(Lookup::Found(found)) if store.holds(&found.object, batch) => found,
            _ => return self.accuracy.cancel(key_of(&request)),
        };
        found.object.set_sov_priority(request.sov_priority);
        Scheduler::new(self.router.context().clone(), found, request.upstream, first_byte)
            .prefetch_first_batch();
    }

    /// Returns the object once the origin has answered for it, whoever asked; `None` if the origin has not.
    async fn fetch(&self, prediction: Prediction, previous_bytes: u64) -> Option<Arc<Object>> {
        let Prediction { mut request, predictor, is_listed, .. } = prediction;
        let router = &self.router;
        // This lookup fetches nothing, but waits for another prefetch of the same name.
        if let Ok(Lookup::Found(Found { object, subscription, .. })) = router.lookup(&request).await
            && (subscription.is_some() || self.has_all(&object, span_to_fetch(&request, &object)))
        {
            return Some(object);
        }
        let stored = router.store.get(&request.name);
        if self.is_pending(&request) && stored.as_ref().is_none_or(|object| is_stale(&request, object)) {
            return stored;
        }

        request.cause = Cause::Prefetch { may_fetch: true };
        request.guessed_after_bytes = (!is_listed).then_some(previous_bytes);
        let route = request.upstream.as_ref()?.route;
        let budget = &self.budgets[route.0];
        let price = router.links.price_if_up(route)?;
        let charged_bytes = budget.lock().charge(price, Instant::now())?;
        if !self.is_pending(&request) && !self.begin(&request, predictor, true) {
            budget.lock().correct(charged_bytes, 0);
            return None;
        }
        let Ok(Lookup::Found(found)) = router.lookup(&request).await else {
            // The origin may have sent a whole segment that cannot be stored, so the charge stands.
            self.accuracy.record_waste(key_of(&request));
            return None;
        };
        let object = found.object.clone();
        let fetched_bytes = self.take_body(found, &request).await;
        budget.lock().correct(charged_bytes, fetched_bytes);
        Some(object)
    }

    /// Reads as much of the object as a prefetch takes, and returns how many bytes that was.
    async fn take_body(&self, found: Found, request: &Request) -> u64 {
        let object = found.object.clone();
        let span = span_to_fetch(request, &object);
        if found.status == CacheStatus::Revalidated
            && found.subscription.is_none()
            && self.has_all(&object, span)
        {
            return 0;
        }
        let bytes = self.router.read(found, request.upstream.clone(), span).discard().await;
        let store = &self.router.store;
        store.swap.protect(object.id, store.geometry.batch_at(span.start));
        bytes
    }

    /// Whether every batch of `span` is stored or on its way.
    fn has_all(&self, object: &Object, span: Span) -> bool {
        let (store, context) = (&self.router.store, self.router.context());
        store.geometry.batch_at(span.start).until(store.geometry.batch_after(span.end)).all(|batch| {
            let offset = store.geometry.start_of(batch);
            context.pit.with_io(object.id, |all| all.bringing(offset).is_some()) || store.holds(object, batch)
        })
    }

    fn is_pending(&self, request: &Request) -> bool {
        self.accuracy.is_pending(key_of(request))
    }

    fn begin(&self, request: &Request, predictor: Predictor, is_fetch: bool) -> bool {
        self.accuracy.begin(key_of(request), &request.name, predictor, is_fetch, Instant::now())
    }
}

fn key_of(request: &Request) -> PrefetchKey {
    PrefetchKey::new(&request.name, request.range.start())
}

fn is_stale(request: &Request, object: &Object) -> bool {
    object.staleness(Timestamp::now(), request.max_age).is_some()
}

fn span_to_fetch(request: &Request, object: &Object) -> Span {
    let span = request.range.within(object.length());
    Span { end: span.end.min(span.start + MAX_FETCHED_BYTES), ..span }
}
