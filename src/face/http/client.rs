//! One link's pool of connections. Every wait on it ends, and every byte and failure is counted.

use std::error::Error;
use std::fmt::Display;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::Stream;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, header};
use http_body_util::{BodyExt, Either, Empty};
use hyper::body::{Body, Incoming};
use hyper_util::client::legacy;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

use super::connector::{Connector, root_cause};
use super::headers;
use crate::config::LinkSettings;
use crate::metrics::LinkMetrics;
use crate::name::Name;
use crate::router::Failure;

/// The largest response head, and the most that one connection reads at once.
const BUFFER_BYTES: usize = 128 << 10;

const MAX_IDLE_CONNECTIONS: usize = 64;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A link's failures are logged no more often than this.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

type RequestBody = Either<Empty<Bytes>, http_body_util::combinators::BoxBody<Bytes, hyper::Error>>;

struct Meter {
    link: LinkSettings,
    metrics: LinkMetrics,
    last_logged: Mutex<Option<Instant>>,
}

impl Meter {
    fn failed(&self, failure: Failure, cause: &dyn Display) -> Failure {
        self.metrics.errors.inc();
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            *last_logged = Some(Instant::now());
            tracing::warn!(link = self.link.name, url = %self.link.url, "{failure}: {cause}");
        }
        failure
    }
}

pub struct Client {
    pool: legacy::Client<Connector, RequestBody>,
    meter: Arc<Meter>,
}

impl Client {
    pub fn new(link: LinkSettings, metrics: LinkMetrics) -> Self {
        let pool = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .http1_max_buf_size(BUFFER_BYTES)
            .build(Connector::new(link.connect_timeout.0));
        Self { pool, meter: Arc::new(Meter { link, metrics, last_logged: Mutex::new(None) }) }
    }

    pub fn link(&self) -> &LinkSettings {
        &self.meter.link
    }

    /// Sends a request without a body. A pooled connection may have been closed just as it was taken, so a
    /// GET or HEAD that breaks before its answer is sent once more.
    pub async fn send(
        &self,
        method: Method,
        name: &Name,
        headers: HeaderMap,
    ) -> Result<Response<OriginBody>, Failure> {
        let may_repeat = method.is_safe();
        let attempt = || async {
            let request = self.request(method.clone(), name, headers.clone(), Either::Left(Empty::new()))?;
            let answer = tokio::time::timeout(self.link().read_timeout.0, self.pool.request(request));
            Ok::<_, Failure>(answer.await.ok())
        };
        match attempt().await? {
            Some(Err(error)) if may_repeat && failure_of(&error) == Failure::Broken => {
                self.accept(attempt().await?)
            }
            answer => self.accept(answer),
        }
    }

    /// Streams a viewer's body to the origin. The time-out starts anew with each piece of it.
    pub async fn upload(
        &self,
        method: Method,
        name: &Name,
        headers: HeaderMap,
        body: Incoming,
    ) -> Result<Response<OriginBody>, Failure> {
        let last_piece = Arc::new(Mutex::new(Instant::now()));
        let noted = last_piece.clone();
        let body = body.map_frame(move |frame| {
            *noted.lock() = Instant::now();
            frame
        });
        let mut answer =
            self.pool.request(self.request(method, name, headers, Either::Right(body.boxed()))?);
        let deadline = || *last_piece.lock() + self.link().read_timeout.0;
        while Instant::now() < deadline() {
            if let Ok(answer) = tokio::time::timeout_at(deadline(), &mut answer).await {
                return self.accept(Some(answer));
            }
        }
        self.accept(None)
    }

    /// Counts an answer that is well-formed HTTP, and still of no use.
    pub fn invalid(&self, why: &'static str, name: &Name) -> Failure {
        self.meter.failed(Failure::Invalid(why), name)
    }

    fn request(
        &self,
        method: Method,
        name: &Name,
        mut headers: HeaderMap,
        body: RequestBody,
    ) -> Result<Request<RequestBody>, Failure> {
        let url = &self.link().url;
        let target = [url.base_path.as_bytes(), name.as_bytes()].concat();
        let uri =
            Uri::builder().scheme("http").authority(url.authority.clone()).path_and_query(target).build();
        headers::remove_hop_by_hop(&mut headers);
        headers.remove(header::HOST);
        headers.remove(header::EXPECT);
        headers.append(header::VIA, HeaderValue::from_static("1.1 forebay"));
        let mut request = Request::new(body);
        *request.uri_mut() = uri.map_err(|_| Failure::NoRoute)?;
        (*request.method_mut(), *request.headers_mut()) = (method, headers);
        self.meter.metrics.requests.inc();
        Ok(request)
    }

    /// `None` stands for a time-out.
    fn accept(
        &self,
        answer: Option<Result<Response<Incoming>, legacy::Error>>,
    ) -> Result<Response<OriginBody>, Failure> {
        let mut response = answer
            .ok_or_else(|| self.meter.failed(Failure::TimedOut, &"no response"))?
            .map_err(|error| self.meter.failed(failure_of(&error), &root_cause(&error)))?;
        headers::remove_hop_by_hop(response.headers_mut());
        Ok(response.map(|body| OriginBody { body, meter: self.meter.clone(), stalled: None }))
    }
}

fn failure_of(error: &legacy::Error) -> Failure {
    let io_kind = root_cause(error).downcast_ref::<io::Error>().map(io::Error::kind);
    let cause = error.source().and_then(|cause| cause.downcast_ref::<hyper::Error>());
    if io_kind == Some(io::ErrorKind::TimedOut) || root_cause(error).is::<tokio::time::error::Elapsed>() {
        Failure::TimedOut
    } else if error.is_connect() {
        Failure::Unreachable
    } else if cause.is_some_and(hyper::Error::is_parse) {
        Failure::Invalid("it is not HTTP, or its head is too large")
    } else {
        Failure::Broken
    }
}

/// An origin's body. Only time spent waiting for the origin counts toward its time-out.
pub struct OriginBody {
    body: Incoming,
    meter: Arc<Meter>,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl OriginBody {
    /// What is left of it, if the origin gave a length.
    pub fn length(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }
}

impl Stream for OriginBody {
    type Item = Result<Bytes, Failure>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { body, meter, stalled } = self.get_mut();
        let Poll::Ready(frame) = Pin::new(body).poll_frame(context) else {
            let timer =
                stalled.get_or_insert_with(|| Box::pin(tokio::time::sleep(meter.link.read_timeout.0)));
            let timed_out = |()| Some(Err(meter.failed(Failure::TimedOut, &"its body stalled")));
            return timer.as_mut().poll(context).map(timed_out);
        };
        *stalled = None;
        Poll::Ready(match frame.map(|frame| frame.map(|frame| frame.into_data())) {
            Some(Ok(Ok(bytes))) => {
                meter.metrics.received(bytes.len(), meter.link.price.0);
                Some(Ok(bytes))
            }
            Some(Err(error)) => Some(Err(meter.failed(Failure::Broken, &root_cause(&error)))),
            // Trailers come last.
            Some(Ok(Err(_))) | None => None,
        })
    }
}
