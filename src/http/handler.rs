//! The way of a client's request, from top to bottom:
//!
//! - [`Server::respond`] tells other routers of the network (*members*) from clients, and has `reporting` record the request.
//! - `route_and_check` finds the route and runs its `checks`.
//! - `answer` starts the prefetch of the next segments, in `prediction`.
//! - `answer_from_cache` looks the object up in the router, which fetches it on a miss. `serve` makes the response
//!   from an object, and `pass` forwards a request that the cache cannot answer.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Method, Response, StatusCode};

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
use super::reporting::{AccessLog, Observations, Record, Recorded, Reporter, reason};
use super::request::{OriginClients, RoutedRequest};
use super::response::{Answer, error_response, reply_answer, text_response};
use super::routes::{Refusal, Routes};
use super::serve::{self, Outcome};
use super::transport::{Peer, RequestBody};
use super::{control, origin};
use crate::config::Settings;
use crate::metrics::{RamRegion, Reason};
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
    pub prefetcher: Arc<SegmentPrefetcher>,
    learner: Arc<ManifestLearner>,
    pub access_log: Option<AccessLog>,
    pub observations: Arc<Observations>,
    reporters: PerWorker<Arc<Reporter>>,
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
        let observations = old.map_or_else(Arc::default, |old| old.observations.clone());
        let reporters =
            Reporter::for_each_worker(settings, &router.metrics, &routes, access_log.as_ref(), &observations);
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
            observations,
            reporters,
        })
    }

    /// Every transport calls this for each request.
    pub async fn respond(&self, request: http::Request<RequestBody>, peer: Peer) -> Response<Recorded> {
        let (head, body) = request.into_parts();
        let sender = match &self.origin_clients.cluster {
            Some(cluster) => cluster.authenticate(&head.headers),
            None => Sender::Client,
        };
        if sender == Sender::Member && !matches!(head.method, Method::GET | Method::HEAD) {
            let response =
                control::respond(&self.router, &self.routes, &self.origin_clients, &head, body, peer.address);
            return Box::pin(response).await.map(Recorded::without_record);
        }

        let client = Client::new(&peer, &head.headers, sender == Sender::Member, &self.settings);
        let mut record = self.reporters.own().begin(&head, client.address);
        let answer = if sender == Sender::WrongSecret {
            refuse((StatusCode::FORBIDDEN, "that is not this network's secret\n"))
        } else if !memory::wait_for_room(Need::Request, MEMORY_WAIT).await {
            fail(Failure::Overloaded)
        } else {
            self.route_and_check(head, body, client, peer.write_bytes, &mut record).await
        };
        record.on_response(answer)
    }

    /// Finds the route, runs its checks, answers, and applies the route's settings to the response.
    async fn route_and_check(
        &self,
        head: Parts,
        body: RequestBody,
        client: Client,
        write_bytes: usize,
        record: &mut Record,
    ) -> Answer {
        let request = match self.route(head, client) {
            Ok(request) => request,
            Err(refusal) => return refuse(refusal),
        };
        record.on_route(&request);
        let route = &request.target.route;
        let checked = self.checks.on_request(&request).await;
        let is_refusal = checked.as_ref().is_err_and(|reply| reply.reason != Reason::FixedAnswer);
        let (mut answer, token) = match checked {
            Ok(token) => {
                let mut answer = self.answer(&request, body, write_bytes).await.unwrap_or_else(fail);
                // A member applies the route's settings itself, for its own client.
                if client.is_member {
                    return answer;
                }
                record.on_headers(answer.response.headers());
                route.rewrite_response(answer.response.headers_mut());
                (answer, token)
            }
            Err(reply) => (reply_answer(*reply), None),
        };

        checks::on_response(&request, token.as_ref(), is_refusal, answer.response.headers_mut());
        if let Some(rate) = route.settings.max_rate {
            answer.response = answer.response.map(|body| Body::Paced(Box::new((body, Pace::new(rate)))));
        }
        answer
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
            && answer.as_ref().is_ok_and(|answer| answer.response.status().is_success())
        {
            prefetch.after(None);
        }
        if let Some(prefetch_hit) = prefetch_hit {
            let tier = answer.as_ref().ok().and_then(|answer| answer.tier);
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
                    if answer.response.status().is_success()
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
    let reason = if status == StatusCode::NOT_FOUND { Reason::NoRoute } else { Reason::BadRequest };
    Answer::own(text_response(status, why), reason)
}

fn fail(failure: Failure) -> Answer {
    Answer::own(error_response(&failure), reason::of_failure(&failure))
}
