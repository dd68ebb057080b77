//! What the admin listener serves: metrics and health.

use std::sync::Arc;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;

use crate::face::http::{Body, text_response};
use crate::router::Router;

const INDEX: &str = concat!(
    "forebay ",
    env!("CARGO_PKG_VERSION"),
    "\n\n/metrics  Prometheus metrics\n/healthz  200 while the process serves\n/readyz   200 once the store is loaded\n"
);

pub async fn respond(router: Arc<Router>, request: Request<Incoming>) -> Response<Body> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        let mut response = text_response(StatusCode::METHOD_NOT_ALLOWED, "use GET\n");
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    match request.uri().path() {
        "/" => text_response(StatusCode::OK, INDEX),
        "/healthz" => text_response(StatusCode::OK, "ok\n"),
        "/readyz" if router.store.is_loaded() => text_response(StatusCode::OK, "ready\n"),
        "/readyz" => text_response(StatusCode::SERVICE_UNAVAILABLE, "the store is loading\n"),
        "/metrics" => metrics(&router),
        _ => text_response(StatusCode::NOT_FOUND, INDEX),
    }
}

fn metrics(router: &Router) -> Response<Body> {
    router.measure();
    match router.metrics.render() {
        Ok(text) => {
            let mut response = text_response(StatusCode::OK, text);
            response
                .headers_mut()
                .insert(header::CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
            response
        }
        Err(error) => text_response(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
    }
}
