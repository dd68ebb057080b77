//! The responses that forebay makes itself, rather than from an object or an origin.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use super::body::Body;
use super::cache::cache_status::CacheStatusHeader;
use super::checks::Reply;
use crate::metrics::{Reason, Tier};
use crate::object::Failure;

pub struct Answer {
    pub response: Response<Body>,
    /// Where its first body byte was found.
    pub tier: Option<Tier>,
    /// `None` for a hit.
    pub reason: Option<Reason>,
}

impl Answer {
    /// A response that comes neither from the cache nor from an origin.
    pub fn own(response: Response<Body>, reason: Reason) -> Self {
        Self { response, tier: None, reason: Some(reason) }
    }
}

pub fn response_of(status: StatusCode, headers: HeaderMap, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

pub fn text_response(status: StatusCode, text: impl Into<Bytes>) -> Response<Body> {
    let mut headers = HeaderMap::new();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response_of(status, headers, Body::Whole(text.into()))
}

pub fn reply_answer(Reply { status, headers, text, reason }: Reply) -> Answer {
    if text.is_empty() {
        return Answer::own(response_of(status, headers, Body::EMPTY), reason);
    }
    let mut response = text_response(status, text.into_owned());
    response.headers_mut().extend(headers);
    Answer::own(response, reason)
}

pub fn error_response(failure: &Failure) -> Response<Body> {
    let status = match failure {
        Failure::NoRoute | Failure::NoObject => StatusCode::NOT_FOUND,
        Failure::ReadOnly => StatusCode::METHOD_NOT_ALLOWED,
        Failure::ViewerFailed => StatusCode::BAD_REQUEST,
        Failure::TimedOut => StatusCode::GATEWAY_TIMEOUT,
        Failure::Overloaded | Failure::TooManyFetches | Failure::NoDescriptors => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        _ => StatusCode::BAD_GATEWAY,
    };
    let mut response = text_response(status, format!("{failure}\n"));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        response.headers_mut().insert(header::RETRY_AFTER, 1.into());
    } else if status == StatusCode::METHOD_NOT_ALLOWED {
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
    } else if status.is_server_error() {
        CacheStatusHeader::MISS.add_to(response.headers_mut(), None);
    }
    response
}
