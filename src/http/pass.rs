//! Forwards a request that the cache cannot answer. The origin's response goes to that one client, and is not stored.

use std::sync::Arc;

use http::{HeaderMap, Method, Response, StatusCode, header};
use hyper::body::Body as _;

use super::body::Body;
use super::cache::cache_status::CacheStatusHeader;
use super::cache::headers;
use super::origin::{self, OriginBody, is_failure};
use super::prediction::ManifestLearner;
use super::reporting::reason;
use super::request::RoutedRequest;
use super::response::{Answer, response_of};
use super::routes::{self, Routes};
use super::transport::RequestBody;
use crate::metrics::{Cached, Tier};
use crate::object::{Failure, Name};
use crate::router::Router;
use crate::upstream::{LinkId, RetryPolicy};

#[derive(Clone, Copy)]
pub struct Pass<'a> {
    pub router: &'a Router,
    pub learner: &'a Arc<ManifestLearner>,
    pub request: &'a Arc<RoutedRequest>,
}

impl Pass<'_> {
    /// Passes a request that has no body. `response` is the origin's, if a lookup has brought it already.
    pub async fn without_body(
        self,
        response: Option<Response<OriginBody>>,
        cache_status: CacheStatusHeader,
    ) -> Result<Answer, Failure> {
        let head = &self.request.head;
        let response = match response {
            Some(response) => Ok(response),
            None => self.send(self.request.own_headers()).await,
        };
        let response = match response.and_then(|response| origin::fitted(response, head)) {
            // The whole object answers any range.
            Err(Failure::Invalid(_))
                if head.method == Method::GET && head.headers.contains_key(header::RANGE) =>
            {
                let mut headers = self.request.own_headers();
                headers.remove(header::RANGE);
                headers.remove(header::IF_RANGE);
                origin::fitted(self.send(headers).await?, head)?
            }
            response => response?,
        };
        Ok(self.answer(response, cache_status))
    }

    /// Passes a request whose method is neither GET nor HEAD, and invalidates what it has changed.
    pub async fn other_method(self, body: RequestBody, routes: &Routes) -> Result<Answer, Failure> {
        let answer = if body.is_end_stream() {
            self.without_body(None, CacheStatusHeader::METHOD).await?
        } else {
            self.answer(self.upload(body).await?, CacheStatusHeader::METHOD)
        };
        let response = &answer.response;
        if !self.request.head.method.is_safe() && response.status() < StatusCode::BAD_REQUEST {
            let changed = self.changed_names(response.headers(), routes);
            for name in &changed {
                self.router.store.invalidate(name).await;
            }
            if let Some(cluster) = &self.request.origin_clients.cluster {
                cluster.invalidate(self.request, &changed).await;
            }
        }
        Ok(answer)
    }

    async fn send(self, mut headers: HeaderMap) -> Result<Response<OriginBody>, Failure> {
        let Self { router, request, .. } = self;
        let method = &request.head.method;
        let target = request.target.path_and_query.as_str().as_bytes();
        if method.is_safe() {
            headers.remove(header::CONTENT_LENGTH);
        }
        let send = |link: LinkId| {
            let upstream = request.origin_clients.link(link);
            async { upstream?.send(request, method.clone(), target, headers.clone()).await }
        };
        let (route, name) = (request.target.route.id, &request.target.name);
        let retry = if method.is_safe() { RetryPolicy::FAIL_OVER } else { RetryPolicy::ONE_LINK };
        let (response, link) = router.links.try_in_order(route, name, retry, send, has_failed).await?;
        if method == Method::GET {
            request.origin_clients.link(link)?.measure(response).await
        } else {
            Ok(response)
        }
    }

    /// A body can be sent only once, so there is no second attempt.
    async fn upload(self, body: RequestBody) -> Result<Response<OriginBody>, Failure> {
        let Self { router, request, .. } = self;
        let target = request.target.path_and_query.as_str().as_bytes();
        let mut body = Some(body);
        let send = |link: LinkId| {
            let upload = body.take().zip(request.origin_clients.link(link).ok()).map(|(body, upstream)| {
                upstream.upload(request, request.head.method.clone(), target, request.own_headers(), body)
            });
            async { upload.ok_or(Failure::Broken)?.await }
        };
        let (route, name) = (request.target.route.id, &request.target.name);
        let (response, _) =
            router.links.try_in_order(route, name, RetryPolicy::ONE_LINK, send, has_failed).await?;
        Ok(response)
    }

    /// Turns the origin's response into the client's.
    fn answer(self, response: Response<OriginBody>, cache_status: CacheStatusHeader) -> Answer {
        let (mut head, body) = response.into_parts();
        let manifest = self.learner.on_pass(self.request, head.status, &head.headers);
        let reason = Some(reason::of_pass(head.status, &head.headers, self.request));
        cache_status.add_to(&mut head.headers, None);
        self.request.tag(&mut head.headers, body.price);
        self.router.metrics.requests[Cached::Pass].inc();
        let served_bytes = self.router.metrics.served_bytes[Tier::Upstream].clone();
        let body = Body::passed(body, served_bytes, manifest);
        Answer { response: response_of(head.status, head.headers, body), tier: Some(Tier::Upstream), reason }
    }

    /// RFC 9111, section 4.4: the request's target, and what the response points to on the same host.
    fn changed_names(self, response: &HeaderMap, routes: &Routes) -> Vec<Name> {
        let target = &self.request.target;
        let host = routes::host_of(&self.request.head).and_then(routes::bare_host).unwrap_or_default();
        let mut names = vec![target.name.clone()];
        let mut response = response.clone();
        target.route.restore_prefix(&mut response);
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            if let Some(reference) = headers::text(&response, name)
                && let Some(path) = routes::on_the_same_host(reference, host, target.path_and_query.path())
                && let Ok(other) = routes.resolve(host, &path)
            {
                names.push(other.name);
            }
        }
        names
    }
}

fn has_failed(response: &Response<OriginBody>) -> bool {
    is_failure(response.status())
}
