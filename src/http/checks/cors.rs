//! A route's own CORS, which takes the place of the origin's. One stored copy then serves every site.

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::reply::Reply;
use crate::http::origin::client_request::ClientRequest;

const EXPOSED: &str = "Accept-Ranges, Age, Cache-Status, Content-Length, Content-Range, Date, ETag";

/// Lets any other request go on, and all on a route without CORS.
pub fn answer_preflight(request: &ClientRequest) -> Result<(), Box<Reply>> {
    let head = &request.head;
    let is_preflight =
        head.method == Method::OPTIONS && head.headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD);
    if !is_preflight || request.target.route.settings.cors.is_empty() {
        return Ok(());
    }
    let mut reply = Reply::new(StatusCode::NO_CONTENT, "")
        .with(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, HEAD"))
        .with(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("86400"));
    for requested in head.headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        reply = reply.with(header::ACCESS_CONTROL_ALLOW_HEADERS, requested.clone());
    }
    Err(reply)
}

/// Replaces the origin's CORS headers with the route's. Only a site that is listed by name may send cookies.
pub fn add_headers(request: &ClientRequest, response: &mut HeaderMap) {
    let sites = &request.target.route.settings.cors[..];
    if sites.is_empty() {
        return;
    }
    response.remove(header::ACCESS_CONTROL_ALLOW_ORIGIN);
    response.remove(header::ACCESS_CONTROL_ALLOW_CREDENTIALS);
    if sites != ["*"] {
        response.append(header::VARY, HeaderValue::from_static("Origin"));
    }
    if let Some(site) = request.head.headers.get(header::ORIGIN)
        && sites.iter().any(|listed| listed != "*" && site.as_bytes() == listed.as_bytes())
    {
        response.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, site.clone());
    } else if sites.iter().any(|listed| listed == "*") {
        response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    } else {
        return;
    }
    response.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
}
