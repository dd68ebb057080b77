//! What the admin listener serves: metrics and health, and the commands purge and push.

mod guard;
mod purge;
mod push;

use std::sync::Arc;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;

pub use push::Event;

use crate::config::{AdminSettings, text};
use crate::face::http::{Body, Server, text_response};

const INDEX: &str = concat!(
    "forebay ",
    env!("CARGO_PKG_VERSION"),
    "

GET  /metrics  Prometheus metrics
GET  /healthz  200 while the process serves
GET  /readyz   200 once the store is loaded
POST /purge    with url=URL, prefix=URL or all=true
POST /push     with a URL on each line, and ?rate=100Mbps
"
);

pub const MAX_BODY_BYTES: usize = 16 << 20;
const BODY_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

type Refusal = (StatusCode, String);

fn bad_request(why: impl Into<String>) -> Refusal {
    (StatusCode::BAD_REQUEST, why.into())
}

pub struct Admin {
    pub server: Arc<Server>,
    pub settings: AdminSettings,
}

impl Admin {
    pub async fn respond(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let is_command = matches!(request.uri().path(), "/purge" | "/push");
        match (is_command, request.method()) {
            (true, &Method::POST) => self.command(request).await.unwrap_or_else(|(status, why)| {
                let mut response = text_response(status, why + "\n");
                if status == StatusCode::UNAUTHORIZED {
                    response
                        .headers_mut()
                        .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
                }
                response
            }),
            (false, &Method::GET | &Method::HEAD) => self.report(request.uri().path()),
            _ => {
                let allowed = if is_command { "POST" } else { "GET, HEAD" };
                let mut response = text_response(StatusCode::METHOD_NOT_ALLOWED, format!("use {allowed}\n"));
                response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
                response
            }
        }
    }

    fn report(&self, path: &str) -> Response<Body> {
        let router = &self.server.router;
        match path {
            "/" => text_response(StatusCode::OK, INDEX),
            "/healthz" => text_response(StatusCode::OK, "ok\n"),
            "/readyz" if router.store.is_loaded() => text_response(StatusCode::OK, "ready\n"),
            "/readyz" => text_response(StatusCode::SERVICE_UNAVAILABLE, "the store is loading\n"),
            "/metrics" => {
                self.server.measure();
                match router.metrics.render() {
                    Ok(text) => typed(prometheus::TEXT_FORMAT, Body::Whole(text.into())),
                    Err(error) => text_response(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
                }
            }
            _ => text_response(StatusCode::NOT_FOUND, INDEX),
        }
    }

    async fn command(&self, request: Request<Incoming>) -> Result<Response<Body>, Refusal> {
        guard::check(&self.settings, request.headers())?;
        let (request, body) = request.into_parts();
        let body = tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await;
        let body =
            body.map_err(|_| (StatusCode::REQUEST_TIMEOUT, "the body took more than a minute".into()))?;
        let body = body
            .map_err(|_| (StatusCode::PAYLOAD_TOO_LARGE, "the body is over 16 MiB, or broke off".into()))?;
        let body =
            text::decode(&body.to_bytes()).map_err(|error| bad_request(format!("the body: {error}")))?;
        let query = request.uri.query().unwrap_or_default();
        match request.uri.path() {
            "/purge" => purge::run(&self.server, &format!("{query}&{}", body.trim())).await,
            _ => push::start(self.server.clone(), query, &body),
        }
    }
}

fn typed(content_type: &'static str, body: Body) -> Response<Body> {
    let mut response = text_response(StatusCode::OK, "").map(|_| body);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
