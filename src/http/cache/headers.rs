//! Reads and writes header values, and knows which headers may cross a proxy.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::runtime::Timestamp;

/// RFC 9110, section 7.6.1, and the credentials that are meant for a proxy.
const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok().map(str::trim)
}

/// A reference that is a path on the response's own host.
pub fn own_path(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    text(headers, name).filter(|reference| reference.starts_with('/') && !reference.starts_with("//"))
}

pub fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<Timestamp> {
    httpdate::parse_http_date(text(headers, name)?).ok().map(Timestamp::from)
}

/// The members of a list, over all its lines. A comma between quotes does not split.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| {
        let mut is_quoted = false;
        let members = line.as_bytes().split(move |&byte| {
            is_quoted ^= byte == b'"';
            byte == b',' && !is_quoted
        });
        members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
    })
}

/// Digits and nothing else. A number too large for 64 bits counts as the largest.
pub fn decimal(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}

/// For text of our own making, which is always a valid value.
pub fn value(text: fmt::Arguments<'_>) -> HeaderValue {
    HeaderValue::try_from(text.to_string()).unwrap_or(HeaderValue::from_static(""))
}

pub fn date_value(time: Timestamp) -> HeaderValue {
    value(format_args!("{}", httpdate::HttpDate::from(UNIX_EPOCH + Duration::from_millis(time.0))))
}

/// The list that `headers` has under `name`, with one more member, on one line.
pub fn extended(headers: Option<&HeaderMap>, name: HeaderName, member: &str) -> HeaderValue {
    let earlier = headers.into_iter().flat_map(|headers| headers.get_all(&name)).map(HeaderValue::as_bytes);
    let line = earlier.chain([member.as_bytes()]).collect::<Vec<_>>().join(&b", "[..]);
    HeaderValue::from_bytes(&line).unwrap_or(HeaderValue::from_static(""))
}

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named: Vec<_> = list(headers, header::CONNECTION).flat_map(HeaderName::from_bytes).collect();
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    for name in HOP_BY_HOP.into_iter().chain(named.iter().map(HeaderName::as_str)) {
        headers.remove(name);
    }
}

#[cfg(test)]
pub fn parsed(lines: &str) -> HeaderMap {
    let pairs = lines.lines().filter_map(|line| line.trim().split_once(": "));
    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}
