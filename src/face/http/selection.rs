//! Which part of an object a request gets, and under which status.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::{conditions, range};
use crate::name::Span;

/// Fits an object's `headers` to this request, and returns the status and the bytes to send.
pub fn select(request: &Parts, headers: &mut HeaderMap, length: u64) -> (StatusCode, Span) {
    const NOTHING: Span = Span { start: crate::name::Offset(0), end: crate::name::Offset(0) };
    let is_get = request.method == Method::GET;
    // An empty object has no range to give, and players treat a 416 for it as a failure.
    let range = range::wanted(&request.headers)
        .filter(|_| is_get && length > 0 && conditions::range_applies(&request.headers, headers))
        .map(|wanted| wanted.within(length));
    let (status, span) = match (conditions::verdict(&request.headers, headers), range) {
        (Some(status), _) => (status, NOTHING),
        (None, None) => (StatusCode::OK, Span::new(0, length)),
        (None, Some(span)) if span.is_empty() => (StatusCode::RANGE_NOT_SATISFIABLE, NOTHING),
        (None, Some(span)) => (StatusCode::PARTIAL_CONTENT, span),
    };

    if status.is_client_error() {
        // The object's lifetime is not the error's.
        for name in [header::CACHE_CONTROL, header::EXPIRES, header::CONTENT_ENCODING] {
            headers.remove(name);
        }
    }
    if matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE) {
        headers.insert(header::CONTENT_RANGE, range::content_range(span, length));
    }
    if status != StatusCode::NOT_MODIFIED {
        headers.insert(header::CONTENT_LENGTH, span.bytes().into());
    }
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    (status, if is_get { span } else { NOTHING })
}
