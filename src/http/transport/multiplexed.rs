//! What HTTP/2 and HTTP/3 have in common.

use std::time::Duration;

use http::response::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, Uri, header};

use super::handler::{self, Limits, Phase};
use super::response_body::{Announced, ResponseBody, add_date};

/// The most requests under way on one connection.
pub const MAX_STREAMS: u32 = 100;

/// How much of its uploads a viewer may send ahead.
pub const UPLOAD_WINDOW_BYTES: u32 = 256 << 10;

/// RFC 9113, section 8.2.2, and RFC 9114, section 4.2.
pub const NOT_ON_STREAMS: [&str; 6] =
    ["connection", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade"];

/// How long an idle viewer has to act on a GOAWAY.
pub fn goaway_timeout(limits: &Limits) -> Duration {
    // After an upgrade, a viewer who has yet to read the GOAWAY may still send a request.
    let may_linger = limits.has_reached(Phase::HandedOver) && !limits.has_reached(Phase::Stopping);
    if may_linger { limits.idle_timeout } else { limits.idle_timeout.min(Duration::from_secs(5)) }
}

/// Browsers send each cookie on a line of its own, and an origin that speaks HTTP/1.1 expects one line.
pub fn join_cookies(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::COOKIE);
    if lines.iter().nth(1).is_some() {
        let joined = lines.iter().map(HeaderValue::as_bytes).collect::<Vec<_>>().join(&b"; "[..]);
        if let Ok(joined) = HeaderValue::try_from(joined) {
            headers.insert(header::COOKIE, joined);
        }
    }
}

pub fn request_heap_bytes(uri: &Uri, headers: &HeaderMap) -> usize {
    let field_bytes: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    let target_bytes = uri.path_and_query().map_or(0, |target| target.as_str().len());
    handler::request_heap_bytes(field_bytes + target_bytes, headers.len())
}

/// Returns the head as it is to be sent, and the body.
pub fn split_response<B: ResponseBody>(method: &Method, response: Response<B>) -> (Parts, Announced<B>) {
    let (mut head, body) = response.into_parts();
    add_date(&mut head);
    let body = Announced::new(method, &head, body);
    for name in NOT_ON_STREAMS {
        head.headers.remove(name);
    }
    match body.content_length {
        Some(length) => head.headers.insert(header::CONTENT_LENGTH, length.into()),
        None => head.headers.remove(header::CONTENT_LENGTH),
    };
    (head, body)
}
