//! Fetches over one link: sends a request, classifies the response, and sends a plainer request if that is needed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, Method, Response};
use tokio::sync::Semaphore;

use super::attempt::{Attempt, Sent};
use super::body::OriginBody;
use super::classify::{Classifier, Next};
use super::client::Client;
use super::client_request::ClientRequest;
use super::extent::{self, Extent};
use super::fetches::LastFetch;
use super::s3::Bucket;
use super::signer::{Outgoing, Signer};
use crate::config::{HttpLink, Invalid};
use crate::http::cache::freshness::Exchange;
use crate::http::routes;
use crate::http::transport::RequestBody;
use crate::metrics::LinkMetrics;
use crate::object::{ByteRange, Failure, Span, Validator};
use crate::runtime::Timestamp;
use crate::runtime::memory::{self, Need};
use crate::upstream::{FetchRequest, Purpose, Ranges, Reply};

/// Enough for each kind of [`Attempt`], a smaller range, and a request without the headers that the origin varies by.
const MAX_ATTEMPTS: usize = 5;

/// A part without a `Content-Length` is read into memory before any of it is trusted. These limit its size, the
/// number of such parts that one link reads at once, and how long another part waits for them or for memory.
const MAX_BUFFERED_BYTES: u64 = 2 << 20;
const MAX_BUFFERED_PARTS: usize = 32;
const BUFFERING_TIMEOUT: Duration = Duration::from_secs(10);

pub struct OriginClient {
    pub client: Client,
    /// Set on a link to a bucket, or to another router of the network.
    signer: Option<Arc<dyn Signer>>,
    leads_to_member: bool,
    buffered_parts: Semaphore,
}

impl OriginClient {
    /// The key in an error is relative to the link's section of the settings.
    pub fn new(mut link: HttpLink, metrics: LinkMetrics) -> Result<Self, Invalid> {
        if link.s3.is_some() {
            Bucket::make_path_canonical(&mut link)?;
        }
        let client = Client::new(link, metrics)?;
        let signer: Option<Arc<dyn Signer>> = match &client.link().s3 {
            Some(s3) => Some(Arc::new(Bucket::new(s3, client.meter.clone())?)),
            None => None,
        };
        Ok(Self {
            client,
            signer,
            leads_to_member: false,
            buffered_parts: Semaphore::new(MAX_BUFFERED_PARTS),
        })
    }

    pub fn of_member(link: HttpLink, metrics: LinkMetrics, signer: Arc<dyn Signer>) -> Result<Self, Invalid> {
        Ok(Self { signer: Some(signer), leads_to_member: true, ..Self::new(link, metrics)? })
    }

    /// See [`Signer::start`].
    pub fn start(&self) {
        if let Some(signer) = &self.signer {
            signer.start();
        }
    }

    /// Sends one request without a body, with the link's credentials.
    pub async fn send(
        &self,
        request: &ClientRequest,
        method: Method,
        target: &[u8],
        headers: HeaderMap,
    ) -> Result<Response<OriginBody>, Failure> {
        let outgoing = self.outgoing(request, method, target, headers).await?;
        let sending = self.client.send(outgoing.method.clone(), &outgoing.target, outgoing.headers);
        self.filtered(outgoing.method, self.recorded(request, sending).await?).await
    }

    /// Like [`Self::send`], and streams the viewer's body.
    pub async fn upload(
        &self,
        request: &ClientRequest,
        method: Method,
        target: &[u8],
        headers: HeaderMap,
        body: RequestBody,
    ) -> Result<Response<OriginBody>, Failure> {
        let outgoing = self.outgoing(request, method, target, headers).await?;
        let sending = self.client.upload(outgoing.method.clone(), &outgoing.target, outgoing.headers, body);
        self.filtered(outgoing.method, self.recorded(request, sending).await?).await
    }

    /// Records the exchange with the request that has caused it.
    async fn recorded(
        &self,
        request: &ClientRequest,
        sending: impl Future<Output = Result<Response<OriginBody>, Failure>>,
    ) -> Result<Response<OriginBody>, Failure> {
        let began = Instant::now();
        let response = sending.await;
        let status = response.as_ref().ok().map(Response::status);
        let fetches = request.fetches.get_or_init(Arc::default);
        *fetches.last.lock() =
            LastFetch { link: self.client.link().name.clone(), status, wait: began.elapsed() };
        Ok(response?.map(|body| {
            let (length, price) = (body.length(), body.price);
            OriginBody::new(fetches.count(body.into_bytes()), length, price)
        }))
    }

    async fn outgoing<'a>(
        &self,
        request: &ClientRequest,
        method: Method,
        target: &'a [u8],
        headers: HeaderMap,
    ) -> Result<Outgoing<'a>, Failure> {
        // A member finds the route by the whole path, and strips the prefix itself.
        let target = if self.leads_to_member { target } else { request.target.route.at_origin(target) };
        let mut outgoing = Outgoing { method, target: target.into(), headers };
        if let Some(signer) = &self.signer {
            signer.sign(&mut outgoing, request).await?;
        }
        Ok(outgoing)
    }

    async fn filtered(
        &self,
        method: Method,
        response: Response<OriginBody>,
    ) -> Result<Response<OriginBody>, Failure> {
        match &self.signer {
            Some(signer) => signer.filter(method, response).await,
            None => Ok(response),
        }
    }

    pub async fn fetch(&self, client: &ClientRequest, fetch: FetchRequest<'_>) -> Result<Reply, Failure> {
        let mut attempt = Attempt::first(fetch, client);
        let mut left_out = None;
        let mut why = "it never answers what is asked";
        for _ in 0..MAX_ATTEMPTS {
            let sent = attempt.request(fetch, client, left_out.as_deref().unwrap_or_default());
            match self.exchange(fetch, client, sent).await? {
                // Some origins vary only once a request has the header. The stored version was fetched without it.
                Next::Reply(Reply::Content(content))
                    if fetch.purpose.continues() && content.vary_list.is_some() && left_out.is_none() =>
                {
                    left_out = content.vary_list;
                }
                Next::Reply(reply) => return Ok(reply),
                Next::Retry { why: last, .. } if matches!(attempt, Attempt::Whole(_)) => {
                    return Err(self.client.invalid(last, fetch.name));
                }
                Next::Retry { attempt: next, why: last } => (attempt, why) = (next, last),
            }
        }
        Err(self.client.invalid(why, fetch.name))
    }

    async fn exchange(
        &self,
        fetch: FetchRequest<'_>,
        client: &ClientRequest,
        sent: Sent,
    ) -> Result<Next, Failure> {
        let began = Timestamp::now();
        let mut response = self
            .send(client, sent.method.clone(), routes::target_in(fetch.name), sent.headers.clone())
            .await?;
        let exchange = Exchange { sent: began, received: Timestamp::now() };
        if sent.method == Method::GET {
            if let Some(retry) = retry_if_unmeasurable(&response, fetch, &sent) {
                return Ok(retry);
            }
            response = match self.measure(response).await {
                Err(Failure::Invalid(why)) => return Ok(retry_without_range(why)),
                measured => measured?,
            };
        }
        let price = response.body().price;
        Ok(Classifier { fetch, client, sent, exchange, price }.classify(response))
    }

    /// Learns the length of a small part that comes without one. Only that shows whether it is the part that it
    /// claims to be: an origin may compress it, or send the whole file. `response` answers a GET.
    pub async fn measure(&self, response: Response<OriginBody>) -> Result<Response<OriginBody>, Failure> {
        let part = unmeasured_part(&response).filter(|part| part.span.bytes() <= MAX_BUFFERED_BYTES);
        let Some(part) = part else { return Ok(response) };
        let room = async {
            let permit = self.buffered_parts.acquire().await;
            memory::wait_for_room(Need::Request, Duration::MAX).await;
            permit
        };
        let permit = tokio::time::timeout(BUFFERING_TIMEOUT, room).await;
        let _permit = permit.map_err(|_| Failure::TooManyFetches)?;
        let (head, body) = response.into_parts();
        match body.buffered(part.span.bytes()).await {
            Ok(Some(body)) => Ok(Response::from_parts(head, body)),
            Ok(None) => Err(Failure::Invalid("its Content-Range does not match its length")),
            Err(Failure::Broken) => Err(Failure::Invalid("a part that broke off")),
            Err(failure) => Err(failure),
        }
    }
}

/// What a part without a `Content-Length` claims to hold, unless its object's length is unknown too.
fn unmeasured_part(response: &Response<OriginBody>) -> Option<Extent> {
    let has_no_length = response.status().is_success() && response.body().length().is_none();
    extent::of_part(response.headers())
        .filter(|part| has_no_length && part.length != Validator::UNKNOWN_LENGTH)
}

/// What to request instead, if the response is a part that would be stored and whose length cannot be checked first.
fn retry_if_unmeasurable(
    response: &Response<OriginBody>,
    fetch: FetchRequest<'_>,
    sent: &Sent,
) -> Option<Next> {
    let part = unmeasured_part(response).filter(|_| sent.attempt != Attempt::ViewersOwn)?;
    if extent::is_encoded(response.headers()) {
        return Some(retry_without_range("a part that was compressed on its way"));
    }
    if part.span.bytes() <= MAX_BUFFERED_BYTES {
        return None;
    }
    let why = "a large part without a Content-Length";
    let start = fetch.range.within(part.length).start;
    let smaller = ByteRange::Span(Span { start, end: start + MAX_BUFFERED_BYTES });
    if sent.range == smaller || matches!(fetch.purpose, Purpose::Repeat) {
        return Some(retry_without_range(why));
    }
    Some(Next::Retry { attempt: Attempt::Range(smaller), why })
}

fn retry_without_range(why: &'static str) -> Next {
    Next::Retry { attempt: Attempt::Whole(Ranges::Ignored), why }
}
