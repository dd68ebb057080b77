//! The way of a viewer's request, from top to bottom.

use std::sync::Arc;
use std::time::Instant;

use http::request::Parts;
use http::{Method, Response, StatusCode, header};
use hyper::body::{Body as _, Incoming};

use super::body::{Body, text_response};
use super::cache_status::CacheStatus;
use super::client::OriginBody;
use super::pace::Pace;
use super::upstream::HttpUpstream;
use super::{attributes, range, selection, target};
use crate::metrics::{StatusClass, Tier};
use crate::name::Name;
use crate::router::{Failure, Found, LinkId, Located, Path, Reader, Request, Router, Wanted};
use crate::store::Timestamp;

/// How often a request starts over because its object changed before the first byte was sent.
const MAX_RESTARTS: usize = 2;

pub struct Server {
    router: Arc<Router>,
    /// By [`LinkId`].
    upstreams: Vec<Arc<HttpUpstream>>,
}

/// A response, and where its first body byte was.
type Answer = (Response<Body>, Option<Tier>);

impl Server {
    pub fn new(router: Arc<Router>, upstreams: Vec<Arc<HttpUpstream>>) -> Arc<Self> {
        Arc::new(Self { router, upstreams })
    }

    pub async fn respond(self: Arc<Self>, request: http::Request<Incoming>, pace: Pace) -> Response<Body> {
        let began = Instant::now();
        let (viewer, body) = request.into_parts();
        let (response, tier) = match target::name_of(&viewer) {
            Ok(name) => {
                self.route(name, viewer, body, pace).await.unwrap_or_else(|failure| (apology(&failure), None))
            }
            Err((status, why)) => (text_response(status, why), None),
        };
        let metrics = &self.router.metrics;
        if let Some(tier) = tier {
            metrics.first_byte_seconds[tier].observe(began.elapsed().as_secs_f64());
        }
        metrics.responses[class_of(response.status())].inc();
        response
    }

    async fn route(
        &self,
        name: Name,
        mut viewer: Parts,
        body: Incoming,
        pace: Pace,
    ) -> Result<Answer, Failure> {
        match viewer.method {
            Method::CONNECT | Method::TRACE => Ok((
                text_response(StatusCode::NOT_IMPLEMENTED, "forebay does not pass on this method\n"),
                None,
            )),
            Method::GET | Method::HEAD => {
                // A body means nothing here, and is not passed on.
                viewer.headers.remove(header::CONTENT_LENGTH);
                if viewer.headers.contains_key(header::AUTHORIZATION) {
                    return self
                        .relay(self.router.link_for(&name)?, &name, &viewer, CacheStatus::BYPASS)
                        .await;
                }
                self.answer_from_cache(name, Arc::new(viewer), pace).await
            }
            _ => Box::pin(self.pass_method(name, viewer, body)).await,
        }
    }

    async fn answer_from_cache(&self, name: Name, viewer: Arc<Parts>, pace: Pace) -> Result<Answer, Failure> {
        let wanted = match viewer.method {
            Method::HEAD => Wanted::Description,
            _ => range::wanted(&viewer.headers).unwrap_or(Wanted::WHOLE),
        };
        let mut request = Request { name, wanted, native: viewer.clone() };
        for _ in 0..=MAX_RESTARTS {
            let located = match self.router.find(&request).await? {
                Found::Object(located) => located,
                Found::Private { link, answer } => {
                    return match answer.and_then(|answer| answer.downcast().ok()) {
                        Some(answer) => Ok(self.relayed(*answer, CacheStatus::MISS)),
                        None => self.relay(link, &request.name, &viewer, CacheStatus::MISS).await,
                    };
                }
            };
            match self.answer_with(located, &mut request, &viewer, &pace).await {
                Err(Failure::Changed | Failure::Lost) => {}
                // Let the viewer hear the origin's own reason.
                Err(Failure::Refused) => break,
                answer => return answer,
            }
        }
        self.relay(self.router.link_for(&request.name)?, &request.name, &viewer, CacheStatus::MISS).await
    }

    async fn answer_with(
        &self,
        located: Located,
        request: &mut Request,
        viewer: &Parts,
        pace: &Pace,
    ) -> Result<Answer, Failure> {
        let (description, length) = (located.object.description(), located.object.length());
        let mut headers = attributes::decode(&description.attributes);
        let (status, span) = selection::select(viewer, &mut headers, length);
        headers.insert(header::AGE, Timestamp::now().since(description.born).as_secs().into());

        let (path, collapsed) = (located.path, located.collapsed);
        let mut response = Response::new(Body::EMPTY);
        let mut waited_for = None;
        let tier = if span.is_empty() {
            self.router.tier_of_start(&located.object)
        } else {
            if status == StatusCode::OK {
                request.wanted = Wanted::WHOLE;
            }
            let mut reader =
                Box::new(Reader::new(self.router.clone(), located, request.native.clone(), span));
            reader.expect_bursts(pace.helping_bytes(Instant::now()));
            let tier = reader.begin().await?;
            *response.body_mut() = Body::Object { reader, pace: pace.clone() };
            waited_for = Some(match path {
                Path::Disk if tier != Tier::Upstream => Tier::Disk,
                Path::Ram | Path::Disk => tier,
                Path::Miss | Path::Revalidated | Path::Replaced => Tier::Upstream,
            });
            Some(tier)
        };
        CacheStatus::of(path, collapsed, tier).add_to(&mut headers);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok((response, waited_for))
    }

    /// Asks the origin exactly what the viewer asked, for that viewer alone.
    async fn relay(
        &self,
        link: LinkId,
        name: &Name,
        viewer: &Parts,
        status: CacheStatus,
    ) -> Result<Answer, Failure> {
        let sending = self.upstreams[link.0].client.send(viewer.method.clone(), name, viewer.headers.clone());
        Ok(self.relayed(Box::pin(sending).await?, status))
    }

    async fn pass_method(&self, name: Name, viewer: Parts, body: Incoming) -> Result<Answer, Failure> {
        let link = self.router.link_for(&name)?;
        let answer = match body.is_end_stream() {
            true => self.relay(link, &name, &viewer, CacheStatus::METHOD).await?,
            false => {
                let client = &self.upstreams[link.0].client;
                self.relayed(
                    client.upload(viewer.method.clone(), &name, viewer.headers, body).await?,
                    CacheStatus::METHOD,
                )
            }
        };
        // RFC 9111, section 4.4.
        if !viewer.method.is_safe() && answer.0.status() < StatusCode::BAD_REQUEST {
            self.router.store.forget_name(&name);
        }
        Ok(answer)
    }

    fn relayed(&self, answer: Response<OriginBody>, status: CacheStatus) -> Answer {
        let (origin, body) = answer.into_parts();
        let served = self.router.metrics.served_bytes[Tier::Upstream].clone();
        let mut response = Response::new(Body::Relayed { body: Box::new(body), served });
        (*response.status_mut(), *response.headers_mut()) = (origin.status, origin.headers);
        status.add_to(response.headers_mut());
        (response, Some(Tier::Upstream))
    }
}

fn apology(failure: &Failure) -> Response<Body> {
    let status = match failure {
        Failure::NoRoute => StatusCode::NOT_FOUND,
        Failure::TimedOut => StatusCode::GATEWAY_TIMEOUT,
        Failure::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_GATEWAY,
    };
    let mut response = text_response(status, format!("{failure}\n"));
    if matches!(status, StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT) {
        CacheStatus::MISS.add_to(response.headers_mut());
    }
    response
}

fn class_of(status: StatusCode) -> StatusClass {
    match status.as_u16() {
        ..300 => StatusClass::Success,
        300..400 => StatusClass::Redirection,
        400..500 => StatusClass::ClientError,
        500.. => StatusClass::ServerError,
    }
}
