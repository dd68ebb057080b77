//! The heads of HTTP/1 messages toward an origin: writes a request's, and parses a response's.

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};

use crate::config::HttpUrl;
use crate::http::cache::headers;
use crate::http::transport::h1::Framing;

pub const MAX_HEAD_BYTES: usize = 256 << 10;

/// More than fit into the headers that can be stored, so that the head's size is the limit that counts.
const MAX_HEADERS: usize = 8192;

pub struct RequestHead {
    pub method: Method,
    pub bytes: Vec<u8>,
}

impl RequestHead {
    /// `None` if `target` is no path.
    pub fn new(method: Method, url: &HttpUrl, target: &[u8], headers: &HeaderMap) -> Option<Self> {
        let target = PathAndQuery::try_from([url.base_path.as_bytes(), target].concat()).ok()?;
        let mut bytes = format!("{method} {target} HTTP/1.1\r\n").into_bytes();
        let mut add = |name: &HeaderName, value: &[u8]| {
            for part in [name.as_str().as_bytes(), b": ", value, b"\r\n"] {
                bytes.extend_from_slice(part);
            }
        };
        if !headers.contains_key(header::HOST) {
            add(&header::HOST, host_of(url).as_bytes());
        }
        for (name, value) in headers {
            add(name, value.as_bytes());
        }
        bytes.extend_from_slice(b"\r\n");
        Some(Self { method, bytes })
    }
}

/// The value of the `Host` header.
pub fn host_of(url: &HttpUrl) -> &str {
    let has_default_port = url.authority.port_u16() == Some(default_port(url));
    if has_default_port { url.authority.host() } else { url.authority.as_str() }
}

pub fn default_port(url: &HttpUrl) -> u16 {
    if url.is_https { 443 } else { 80 }
}

pub struct ResponseHead {
    pub response: Response<()>,
    pub framing: Framing,
    /// Whether the connection may carry another request once the body has ended.
    pub keeps_alive: bool,
}

impl ResponseHead {
    /// Parses a whole `head` that answers a request with `method`. An error says what is wrong with it.
    pub fn parse(head: &Bytes, method: &Method) -> Result<Self, &'static str> {
        let lines = memchr::memchr_iter(b'\n', head).count();
        let mut fields = vec![httparse::EMPTY_HEADER; lines.min(MAX_HEADERS)];
        let mut parsed = httparse::Response::new(&mut fields);
        match parsed.parse(head) {
            Ok(httparse::Status::Complete(bytes)) if bytes == head.len() => {}
            Err(httparse::Error::TooManyHeaders) => return Err("it has too many headers"),
            _ => return Err("its head is malformed"),
        }
        let status =
            parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or("its status is invalid")?;
        let mut headers = header_map(head, parsed.headers).ok_or("a header is invalid")?;

        let is_http_10 = parsed.version == Some(0);
        let has_option = |option: &[u8]| {
            headers::list(&headers, header::CONNECTION).any(|member| member.eq_ignore_ascii_case(option))
        };
        let ends_http =
            status == StatusCode::SWITCHING_PROTOCOLS || method == Method::CONNECT && status.is_success();
        let mut keeps_alive =
            !ends_http && !has_option(b"close") && (!is_http_10 || has_option(b"keep-alive"));

        // RFC 9112, section 6.3.
        let mut framing = Framing::ENDED;
        if !ends_http && method != Method::HEAD && !matches!(status.as_u16(), 100..200 | 204 | 304) {
            framing = Framing::of(&headers)?.unwrap_or(Framing::UntilClosed);
            keeps_alive &= framing != Framing::UntilClosed;
            if headers.contains_key(header::TRANSFER_ENCODING) {
                if is_http_10 {
                    return Err("it is HTTP/1.0 with a Transfer-Encoding");
                }
                keeps_alive &= headers.remove(header::CONTENT_LENGTH).is_none();
            }
        }
        let mut response = Response::new(());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(Self { response, framing, keeps_alive })
    }

    /// Whether another head follows for the same request.
    pub fn is_interim(&self) -> bool {
        self.response.status().is_informational() && self.response.status() != StatusCode::SWITCHING_PROTOCOLS
    }
}

/// Whether an incomplete head may still become that of a response.
pub fn may_be_response(start: &[u8]) -> bool {
    matches!(httparse::Response::new(&mut []).parse(start), Ok(_) | Err(httparse::Error::TooManyHeaders))
}

fn header_map(head: &Bytes, fields: &[httparse::Header<'_>]) -> Option<HeaderMap> {
    let mut headers = HeaderMap::try_with_capacity(fields.len()).ok()?;
    for field in fields {
        let name = HeaderName::from_bytes(field.name.as_bytes()).ok()?;
        let value = match field.value {
            [] => HeaderValue::from_static(""),
            value => HeaderValue::from_maybe_shared(head.slice_ref(value)).ok()?,
        };
        headers.try_append(name, value).ok()?;
    }
    Some(headers)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(head: &str, method: Method) -> Result<(Framing, bool), &'static str> {
        let head = Bytes::from(format!("HTTP/{}\r\n\r\n", head.replace('|', "\r\n")));
        ResponseHead::parse(&head, &method).map(|head| (head.framing, head.keeps_alive))
    }

    #[test]
    fn the_head_tells_where_the_body_ends_and_whether_the_connection_lasts() {
        for (head, expected) in [
            ("1.1 200 OK|Content-Length: 5", Some((Framing::Length(5), true))),
            ("1.1 200|Content-Length: 5|Connection: a, Close", Some((Framing::Length(5), false))),
            ("1.0 200 OK|Content-Length: 5", Some((Framing::Length(5), false))),
            ("1.0 200 OK|Content-Length: 5|Connection: Keep-Alive", Some((Framing::Length(5), true))),
            ("1.1 200 OK", Some((Framing::UntilClosed, false))),
            ("1.1 200 OK|Transfer-Encoding: chunked", Some((Framing::CHUNKED, true))),
            ("1.1 200 OK|Transfer-Encoding: chunked|Content-Length: 5", Some((Framing::CHUNKED, false))),
            ("1.1 204 OK|Content-Length: 5", Some((Framing::ENDED, true))),
            ("1.1 304 OK|Transfer-Encoding: chunked", Some((Framing::ENDED, true))),
            ("1.1 101 OK", Some((Framing::ENDED, false))),
            ("1.0 200 OK|Transfer-Encoding: chunked", None),
            ("1.1 200 OK|Content-Length: 5|Content-Length: 6", None),
            ("1.1 200 OK|Content-Length : 5", None),
            ("1.1 099 OK", None),
        ] {
            assert_eq!(parse(head, Method::GET).ok(), expected, "{head}");
        }
        assert_eq!(parse("1.1 200 OK|Content-Length: a", Method::HEAD), Ok((Framing::ENDED, true)));
        let with_headers =
            |count| parse(&format!("1.1 200 OK{}", "|a: b".repeat(count)), Method::GET).is_ok();
        assert_eq!([MAX_HEADERS, MAX_HEADERS + 1].map(with_headers), [true, false]);
    }

    #[test]
    fn a_request_names_the_links_host_and_path() {
        for (url, target, expected) in [
            ("http://o:80/base", "/a?b", Some("GET /base/a?b HTTP/1.1\r\nhost: o\r\n\r\n")),
            ("https://[::1]:80", "/", Some("GET / HTTP/1.1\r\nhost: [::1]:80\r\n\r\n")),
            ("http://o", "/a\r\nb: c", None),
        ] {
            let head =
                RequestHead::new(Method::GET, &url.parse().unwrap(), target.as_bytes(), &HeaderMap::new());
            assert_eq!(head.map(|head| head.bytes), expected.map(Into::into));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn a_head_is_read_as_it_was_written_and_damage_never_panics(
            status in 200..600u16,
            fields in prop::collection::vec(("x[a-c]{0,2}", "([!-~]([ -~]{0,9}[!-~])?)?"), 0..8),
            length: u64,
            line_end in "\r?\n",
            (at, byte) in any::<(prop::sample::Index, u8)>(),
        ) {
            let lines: String = fields.iter().map(|(name, value)| format!("{name}: {value}{line_end}")).collect();
            let text = format!("HTTP/1.1 {status} A{line_end}{lines}Content-Length:{length}{line_end}{line_end}");
            let head = ResponseHead::parse(&text.clone().into(), &Method::GET).unwrap();
            let mut expected: HeaderMap =
                fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            expected.insert(header::CONTENT_LENGTH, length.into());
            prop_assert_eq!((head.response.status().as_u16(), head.response.headers()), (status, &expected));
            prop_assert_eq!(head.framing.length(), Some(if matches!(status, 204 | 304) { 0 } else { length }));

            let (mut bytes, at) = (text.clone().into_bytes(), at.index(text.len()));
            prop_assert!(may_be_response(&bytes[..at]));
            prop_assert!(ResponseHead::parse(&bytes[..at].to_vec().into(), &Method::GET).is_err());
            bytes[at] = byte;
            if let Ok(damaged) = ResponseHead::parse(&bytes.into(), &Method::GET) {
                prop_assert!(damaged.framing != Framing::UntilClosed || !damaged.keeps_alive);
                let mut values = damaged.response.headers().values().flat_map(HeaderValue::as_bytes);
                prop_assert!(!values.any(|byte| matches!(byte, b'\r' | b'\n' | 0)));
            }
        }
    }
}
