//! Sends requests over one link. Every wait on it ends, and every byte and failure is counted.

use std::sync::{Arc, Once};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, header};
use tokio::time::{Instant, timeout};

use super::body::OriginBody;
use super::connection::{Connection, RequestError};
use super::connector::Connector;
use super::download::Download;
use super::head::{RequestHead, ResponseHead};
use super::idle::IdleConnections;
use super::meter::Meter;
use super::{extent, price_tag};
use crate::config::{HttpLink, HttpUrl, Invalid, LinkPrice};
use crate::http::cache::headers;
use crate::metrics::{LinkMetrics, UpstreamStatus};
use crate::object::{Failure, Name};
use crate::upstream::Body;

/// A response's head, and the connection on which its body follows.
type Answer = Result<(ResponseHead, Connection), RequestError>;

pub struct Client {
    connector: Connector,
    idle: Arc<IdleConnections>,
    pub(super) meter: Arc<Meter>,
    untagged: Once,
}

impl Client {
    pub fn new(link: HttpLink, metrics: LinkMetrics) -> Result<Self, Invalid> {
        Ok(Self {
            connector: Connector::new(&link)?,
            idle: IdleConnections::new(link.connection_lifetime.0),
            meter: Arc::new(Meter::new(link, metrics)),
            untagged: Once::new(),
        })
    }

    pub fn link(&self) -> &HttpLink {
        &self.meter.link
    }

    /// Sends a request without a body. An idle connection may have been closed just as it was taken, so a
    /// GET or HEAD that breaks before its answer is sent once more, on a new connection.
    pub async fn send(
        &self,
        method: Method,
        target: &[u8],
        mut headers: HeaderMap,
    ) -> Result<Response<OriginBody>, Failure> {
        if let Some(length) = headers.get_mut(header::CONTENT_LENGTH) {
            *length = 0.into();
        }
        let request = self.request(method, target, &headers)?;
        let began = Instant::now();
        let mut answer = self.timed_exchange(self.idle.take(), &request).await;
        if request.method.is_safe() && answer.as_ref().is_err_and(|error| error.failure == Failure::Broken) {
            answer = self.timed_exchange(None, &request).await;
        }
        let response = self.accept(answer)?;
        // An origin of low-latency HLS holds such a request on purpose.
        if memchr::memmem::find(target, b"_HLS_msn=").is_none() {
            self.meter.metrics.response_seconds.observe(began.elapsed().as_secs_f64());
        }
        let has_range = headers.contains_key(header::RANGE);
        Ok(if has_range { response } else { extent::without_range_of_whole(response) })
    }

    /// Sends a control request to another router, which counts as no traffic. The caller bounds the wait.
    pub async fn send_control(
        &self,
        method: Method,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<()>, String> {
        if !body.is_empty() {
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        let request = self.request(method, b"/", &headers).map_err(|failure| failure.to_string())?;
        // Control requests are safe to repeat, and an idle connection may have been closed.
        let (head, connection) = match self.exchange(self.idle.take(), &request, &body).await {
            Ok(answer) => answer,
            Err(_) => self.exchange(None, &request, &body).await.map_err(|error| error.cause)?,
        };
        drop(Download::new(connection, &head, &self.idle, self.meter.clone()));
        Ok(head.response)
    }

    /// Streams a viewer's body to the origin. The time-out starts anew with each frame of it.
    pub async fn upload(
        &self,
        method: Method,
        target: &[u8],
        mut headers: HeaderMap,
        body: impl hyper::body::Body<Data = Bytes> + Send + Unpin,
    ) -> Result<Response<OriginBody>, Failure> {
        // HTTP/2 frames a body by itself, so the origin is told how this one is framed.
        let length = body.size_hint().exact();
        headers.remove(header::CONTENT_LENGTH);
        match length {
            Some(length) => headers.insert(header::CONTENT_LENGTH, length.into()),
            None => headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        };
        let request = self.request(method, target, &headers)?;
        self.meter.requested();
        let max_wait = self.link().read_timeout.0;
        let uploading = async {
            let connection = timeout(max_wait, self.or_new(self.idle.take())).await;
            let mut connection = connection.map_err(|_| RequestError::no_response())??;
            let head = connection.upload(&request, body, length, max_wait).await;
            self.answer(head, connection)
        };
        match uploading.await {
            Err(error) if error.failure == Failure::ViewerFailed => Err(error.failure),
            answer => self.accept(answer),
        }
    }

    /// Counts an answer that is well-formed HTTP, and still of no use.
    pub fn invalid(&self, why: &'static str, name: &Name) -> Failure {
        self.meter.failed(Failure::Invalid(why), name)
    }

    fn request(&self, method: Method, target: &[u8], headers: &HeaderMap) -> Result<RequestHead, Failure> {
        RequestHead::new(method, &self.link().url, target, headers).ok_or(Failure::NoRoute)
    }

    /// An exchange that is counted, and limited by the link's read timeout.
    async fn timed_exchange(&self, idle: Option<Connection>, request: &RequestHead) -> Answer {
        self.meter.requested();
        let answer = timeout(self.link().read_timeout.0, self.exchange(idle, request, &[])).await;
        answer.map_err(|_| RequestError::no_response())?
    }

    async fn exchange(&self, idle: Option<Connection>, request: &RequestHead, body: &[u8]) -> Answer {
        let mut connection = self.or_new(idle).await?;
        let head = connection.exchange(request, body).await;
        self.answer(head, connection)
    }

    async fn or_new(&self, idle: Option<Connection>) -> Result<Connection, RequestError> {
        match idle {
            Some(connection) => Ok(connection),
            None => Box::pin(self.connector.open()).await,
        }
    }

    fn answer(&self, head: Result<ResponseHead, RequestError>, connection: Connection) -> Answer {
        if head.as_ref().is_err_and(|error| error.failure == Failure::Broken) {
            self.idle.record_dead(&connection);
        }
        Ok((head?, connection))
    }

    /// Counts a failure, or makes the response ready for a cache and its viewers.
    fn accept(&self, answer: Answer) -> Result<Response<OriginBody>, Failure> {
        let (head, connection) = answer.map_err(|error| {
            self.meter.metrics.responses[UpstreamStatus::NoAnswer]
                .inc_by(error.failure.is_link_fault().into());
            self.meter.failed(error.failure, &error.cause)
        })?;
        self.meter.answered(head.response.status());
        let body = Body::new(Download::new(connection, &head, &self.idle, self.meter.clone()));
        let (mut response, length) = (head.response, head.framing.length());
        let is_content = matches!(response.status().as_u16(), 200 | 206);
        let headers = response.headers_mut();
        let compresses = |coding: &[u8]| {
            ["gzip", "x-gzip", "deflate", "compress"]
                .iter()
                .any(|it| coding.eq_ignore_ascii_case(it.as_bytes()))
        };
        if headers::list(headers, header::TRANSFER_ENCODING).any(compresses) {
            return Err(self
                .meter
                .failed(Failure::Invalid("it is compressed for the transfer"), &"nobody asked for that"));
        }
        let is_untagged = self.link().price == LinkPrice::Tagged && !headers.contains_key(price_tag::HEADER);
        if is_untagged && is_content {
            self.untagged.call_once(|| {
                tracing::warn!(link = self.link().name, "an answer has no price tag, and counts as 1; is this router in the other's network.trusted?");
            });
        }
        let price = price_tag::take(headers, self.link().volume_price());
        headers::remove_hop_by_hop(headers);
        headers.insert(header::VIA, headers::extended(Some(headers), header::VIA, "1.1 forebay"));
        // A reference to the origin's own address would lead viewers past the cache, or nowhere.
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            if let Some(path) =
                headers::text(headers, &name).and_then(|it| as_viewers_see_it(it, &self.link().url))
            {
                headers.insert(name, headers::value(format_args!("{path}")));
            }
        }
        Ok(response.map(|()| OriginBody::new(body, length, price)))
    }
}

/// The path by which viewers reach `reference`, if that lies under the link's URL.
fn as_viewers_see_it(reference: &str, link: &HttpUrl) -> Option<String> {
    let server = format!("{}://{}", link.scheme(), link.authority);
    let is_on_server = reference.get(..server.len()).is_some_and(|start| start.eq_ignore_ascii_case(&server));
    let path = if is_on_server { &reference[server.len()..] } else { reference };
    let rest = path.strip_prefix(&link.base_path).filter(|_| is_on_server || !link.base_path.is_empty())?;
    match rest.as_bytes() {
        [] | [b'?' | b'#', ..] => Some(format!("/{rest}")),
        // A browser would take what follows for a host.
        [b'/', b'/' | b'\\', ..] => None,
        [b'/', ..] => Some(rest.into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_under_the_links_url_become_the_viewers_paths() {
        for (link, reference, expected) in [
            ("http://o:81/base", "/base/a/?b", Some("/a/?b")),
            ("http://o:81/base", "HTTP://O:81/base", Some("/")),
            ("http://o:81/base", "/basement", None),
            ("http://o:81/base", "/base//other", None),
            ("http://o:81/base", "http://other/base/a", None),
            ("http://o:81", "http://o:81/a", Some("/a")),
            ("http://o:81", "http://o:8100/a", None),
            ("http://o:81", "?a", None),
        ] {
            assert_eq!(
                as_viewers_see_it(reference, &link.parse().unwrap()).as_deref(),
                expected,
                "{reference}"
            );
        }
    }
}
