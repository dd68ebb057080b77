//! The way of a client's request, from top to bottom:
//!
//! - [`Server::respond`] tells other routers of the network (*members*) from clients, and keeps the access log and the counters.
//! - `route_and_check` finds the route and runs its `checks`.
//! - `answer` starts the prefetch of the next segments, in `prediction`.
//! - `answer_from_cache` looks the object up in the router, which fetches it on a miss. `serve` makes the response
//!   from an object, and `pass` forwards a request that the cache cannot answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Method, Response, StatusCode};

use super::access_log::{AccessLog, Entry, Logged};
use super::body::Body;
use super::cache::cache_status::CacheStatusHeader;
use super::checks::{self, Checks};
use super::cluster::{self, Sender};
use super::compress::Compressor;
use super::origin::client_request::{Client, ClientRequest};
use super::pace::Pace;
use super::pass::Pass;
use super::prediction::{ManifestLearner, SegmentPrefetcher};
use super::publishing::Published;
use super::request::{OriginClients, RoutedRequest};
use super::response::{Answer, error_response, reply_response, text_response};
use super::routes::{Refusal, Routes};
use super::serve::{self, Outcome};
use super::transport::{Peer, RequestBody};
use super::{control, origin};
use crate::config::Settings;
use crate::metrics::{RamRegion, StatusClass};
use crate::object::{ByteRange, Failure, Object, Span};
use crate::router::{Cause, Lookup, PrefetchStart, Request, Router};
use crate::runtime::PerWorker;
use crate::runtime::memory::{self, Need};

/// How often a request starts over before its first byte is sent, because its object changed or needs a refresh.
const MAX_RESTARTS: usize = 3;

/// How long a request waits for room in the connections' memory before it gets 503.
const MEMORY_WAIT: Duration = Duration::from_secs(10);

/// The HTTP face, under one version of the settings.
pub struct Server {
    pub settings: Settings,
    pub router: Arc<Router>,
    pub routes: Arc<Routes>,
    pub origin_clients: Arc<OriginClients>,
    /// Each request holds a reference to its worker's copy.
    workers_origin_clients: PerWorker<Arc<OriginClients>>,
    pub checks: Checks,
    compressor: Arc<Compressor>,
    prefetcher: Arc<SegmentPrefetcher>,
    learner: Arc<ManifestLearner>,
    pub access_log: Option<AccessLog>,
}

impl Server {
    /// After a reload, what the `old` server has learned and compressed carries over.
    pub fn new(
        settings: &Settings,
        router: Arc<Router>,
        origin_clients: OriginClients,
        checks: Checks,
        access_log: Option<AccessLog>,
        old: Option<&Self>,
    ) -> Arc<Self> {
        let routes = Arc::new(Routes::new(&settings.routes));
        let prefetcher = SegmentPrefetcher::new(settings, &router, &routes, old.map(|old| &*old.prefetcher));
        let learner = ManifestLearner::new(&router, &routes, &prefetcher, old.map(|old| &*old.learner));
        Arc::new(Self {
            settings: settings.clone(),
            router,
            routes,
            workers_origin_clients: PerWorker::new(|| Arc::new(origin_clients.clone())),
            origin_clients: Arc::new(origin_clients),
            checks,
            compressor: old.map_or_else(Arc::default, |old| old.compressor.clone()),
            prefetcher,
            learner,
            access_log,
        })
    }

    /// Every transport calls this for each request.
    pub async fn respond(&self, request: http::Request<RequestBody>, peer: Peer) -> Response<Logged> {
        let began = Instant::now();
        let (head, body) = request.into_parts();
        let sender = match &self.origin_clients.cluster {
            Some(cluster) => cluster.authenticate(&head.headers),
            None => Sender::Client,
        };
        if sender == Sender::Member && !matches!(head.method, Method::GET | Method::HEAD) {
            let response =
                control::respond(&self.router, &self.routes, &self.origin_clients, &head, body, peer.address);
            return Logged::new(Box::pin(response).await, None);
        }

        let client = Client::new(&peer, &head.headers, sender == Sender::Member, &self.settings);
        let mut log_entry =
            self.access_log.as_ref().map(|log| log.begin(&head, client.address, &self.routes));
        let (response, tier) = if sender == Sender::WrongSecret {
            refuse((StatusCode::FORBIDDEN, "that is not this network's secret\n"))
        } else if !memory::wait_for_room(Need::Request, MEMORY_WAIT).await {
            (error_response(&Failure::Overloaded), None)
        } else {
            self.route_and_check(head, body, client, peer.write_bytes, log_entry.as_deref_mut()).await
        };
        let metrics = &self.router.metrics;
        if let Some(tier) = tier {
            metrics.first_byte_seconds[tier].observe(began.elapsed().as_secs_f64());
        }
        metrics.responses[class_of(response.status())].inc();
        Logged::new(response, log_entry)
    }

    /// Finds the route, runs its checks, answers, and applies the route's settings to the response.
    async fn route_and_check(
        &self,
        head: Parts,
        body: RequestBody,
        client: Client,
        write_bytes: usize,
        log_entry: Option<&mut Entry>,
    ) -> Answer {
        let request = match self.route(head, client) {
            Ok(request) => request,
            Err(refusal) => return refuse(refusal),
        };
        let route = &request.target.route;
        let checked = self.checks.on_request(&request).await;
        let is_refusal = checked.as_ref().is_err_and(|reply| reply.refused_by.is_some());
        let (mut response, tier, token) = match checked {
            Ok(token) => {
                let answer = self.answer(&request, body, write_bytes).await;
                let (mut response, tier) = answer.unwrap_or_else(|failure| (error_response(&failure), None));
                if let Some(entry) = log_entry {
                    entry.record_cache_status(response.headers());
                }
                // A member applies the route's settings itself, for its own client.
                if client.is_member {
                    return (response, tier);
                }
                route.rewrite_response(response.headers_mut());
                (response, tier, token)
            }
            Err(reply) => (reply_response(*reply), None, None),
        };

        checks::on_response(&request, token.as_ref(), is_refusal, response.headers_mut());
        if let Some(rate) = route.settings.max_rate {
            response = response.map(|body| Body::Paced(Box::new((body, Pace::new(rate)))));
        }
        (response, tier)
    }

    /// Finds the request's route and cache key.
    fn route(&self, head: Parts, client: Client) -> Result<Arc<RoutedRequest>, Refusal> {
        let is_member = client.is_member;
        if matches!(head.method, Method::CONNECT | Method::TRACE) {
            return Err((StatusCode::NOT_IMPLEMENTED, "forebay does not pass on this method\n"));
        }
        let target = match self.routes.target_of(&head) {
            Err((_, why)) if is_member => return Err((StatusCode::MISDIRECTED_REQUEST, why)),
            target => target?,
        };
        let cause = if is_member { cluster::cause_of(&head.headers) } else { Cause::Viewer };
        let request =
            self.workers_origin_clients.own().attach(ClientRequest::new(head, target, Some(client), cause));
        if is_member && request.is_misdirected() {
            return Err((StatusCode::MISDIRECTED_REQUEST, "this member has other members or other routes\n"));
        }
        Ok(request)
    }

    /// Answers a request that has passed the checks, and prefetches what its client will ask for next.
    async fn answer(
        &self,
        request: &Arc<RoutedRequest>,
        body: RequestBody,
        write_bytes: usize,
    ) -> Result<Answer, Failure> {
        if !matches!(request.head.method, Method::GET | Method::HEAD) {
            return Box::pin(self.pass(request).other_method(body, &self.routes)).await;
        }
        let mut router_request = request.router_request();
        let (prefetch_hit, mut prefetch) = self.prefetcher.on_request(request, &mut router_request);
        let answer = self.answer_from_cache(request, router_request, &mut prefetch, write_bytes).await;

        // A prefetch that is still held back follows a response that was passed.
        if let Some(prefetch) = prefetch
            && answer.as_ref().is_ok_and(|(response, _)| response.status().is_success())
        {
            prefetch.after(None);
        }
        if let Some(prefetch_hit) = prefetch_hit {
            let tier = answer.as_ref().ok().and_then(|(_, tier)| *tier);
            self.prefetcher.background.record_outcome(prefetch_hit, tier);
        }
        answer
    }

    /// Looks the object up and serves it, or else passes the request. Serving an object releases `prefetch`.
    async fn answer_from_cache(
        &self,
        request: &Arc<RoutedRequest>,
        mut router_request: Request,
        prefetch: &mut Option<PrefetchStart>,
        write_bytes: usize,
    ) -> Result<Answer, Failure> {
        let mut pass_status = CacheStatusHeader::MISS;
        for _ in 0..=MAX_RESTARTS {
            let found = match self.router.lookup(&router_request).await? {
                Lookup::Found(found) => found,
                Lookup::Pass(response) => {
                    let response = response.map(origin::from_pass_response);
                    return Box::pin(self.pass(request).without_body(response, pass_status)).await;
                }
            };
            let object = prefetch.is_some().then(|| found.object.clone());
            let Self { router, learner, compressor, .. } = self;
            match serve::object(router, learner, compressor, request, &mut router_request, found, write_bytes)
                .await
            {
                Ok(Outcome::Served(answer)) => {
                    if answer.0.status().is_success()
                        && let Some(prefetch) = prefetch.take()
                    {
                        prefetch.after(object);
                    }
                    return Ok(answer);
                }
                Ok(Outcome::StartOver) | Err(Failure::Changed | Failure::Lost) => continue,
                Ok(Outcome::Bypass) => pass_status = CacheStatusHeader::BYPASS,
                // The origin may well answer the client's own request.
                Err(Failure::Refused | Failure::Invalid(_)) => {}
                Err(failure) => return Err(failure),
            }
            break;
        }
        Box::pin(self.pass(request).without_body(None, pass_status)).await
    }

    fn pass<'a>(&'a self, request: &'a Arc<RoutedRequest>) -> Pass<'a> {
        Pass { router: &self.router, learner: &self.learner, request }
    }

    /// Looks up an object for a client of another protocol. Returns `None` unless it is a whole, unencoded object
    /// that anybody may have. A version for which `is_asked_for` holds is served even if it has expired.
    pub async fn publish(
        &self,
        host: &str,
        path: &PathAndQuery,
        span: Span,
        is_asked_for: impl Fn(&Object) -> bool,
    ) -> Result<Option<Published>, Failure> {
        let Some(target) = self.routes.resolve(host, path).ok().filter(checks::allows_anybody) else {
            return Ok(None);
        };
        let request = self.origin_clients.internal_request(target, Cause::Viewer);
        let router_request = Request { range: ByteRange::Span(span), ..request.router_request() };
        Published::find(&self.router, router_request, is_asked_for).await
    }

    /// Reads the stored manifests again after a restart.
    pub async fn learn_stored_manifests(self: Arc<Self>) {
        self.learner.learn_stored(&self.origin_clients).await;
    }

    pub fn update_gauges(&self) {
        self.router.store.measure();
        self.router.metrics.connection_memory_bytes.set(memory::used_bytes() as i64);
        self.prefetcher.background.expire();
        let bytes = self.prefetcher.predictors.used_bytes();
        self.router.metrics.ram_used_bytes[RamRegion::Prediction].set(bytes as i64);
    }
}

fn refuse((status, why): Refusal) -> Answer {
    (text_response(status, why), None)
}

fn class_of(status: StatusCode) -> StatusClass {
    match status.as_u16() {
        ..300 => StatusClass::Success,
        300..400 => StatusClass::Redirection,
        400..500 => StatusClass::ClientError,
        500.. => StatusClass::ServerError,
    }
}
