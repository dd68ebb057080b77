//! The payload of a HEADERS frame, to a request's head and from a response's.
//!
//! QPACK's dynamic table is off in both directions, so no stream ever waits for another.

use bytes::Bytes;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderName, HeaderValue, Method, Uri, Version, header, request, response};
use qpack::{DecoderError, HeaderField};

use super::error::{Code, Error};
use crate::http::transport::handler::MAX_HEAD_BYTES;
use crate::http::transport::multiplexed::NOT_ON_STREAMS;

#[derive(Default)]
struct PseudoHeaders {
    method: Option<Bytes>,
    scheme: Option<Bytes>,
    authority: Option<Bytes>,
    path: Option<Bytes>,
}

/// Checks the rules of RFC 9114, sections 4.2 and 4.3.
pub fn decode_request(mut payload: &[u8]) -> Result<request::Parts, Error> {
    const INVALID: Error = Error::Connection(Code::QpackDecompression, "a request's head is not valid QPACK");
    // The crate does not check that the prefix requires no insertion, and has no negative base.
    if !matches!(payload, [0, 0..0x80, ..]) {
        return Err(INVALID);
    }
    let decoded =
        qpack::decode_stateless(&mut payload, MAX_HEAD_BYTES as u64).map_err(|error| match error {
            DecoderError::HeaderTooLong(_) => Error::HeadTooLarge,
            _ => INVALID,
        })?;
    let (mut head, ()) = http::Request::new(()).into_parts();
    let mut pseudo = PseudoHeaders::default();
    for HeaderField { name, value } in decoded.fields {
        let value = Bytes::from(value.into_owned());
        let slot = match &*name {
            b":method" => &mut pseudo.method,
            b":scheme" => &mut pseudo.scheme,
            b":authority" => &mut pseudo.authority,
            b":path" => &mut pseudo.path,
            _ => {
                let (name, value) =
                    header_of(&name, value).ok_or(Error::malformed("a header is not allowed"))?;
                head.headers.append(name, value);
                continue;
            }
        };
        if slot.replace(value).is_some() || !head.headers.is_empty() {
            return Err(Error::malformed("a pseudo-header is repeated, or follows a header"));
        }
    }
    let host = head.headers.get(header::HOST);
    (head.method, head.uri) =
        pseudo.into_target(host).ok_or(Error::malformed("the pseudo-headers do not name one target"))?;
    head.version = Version::HTTP_3;
    Ok(head)
}

fn header_of(name: &[u8], value: Bytes) -> Option<(HeaderName, HeaderValue)> {
    let name = HeaderName::from_lowercase(name).ok()?;
    let is_allowed = !NOT_ON_STREAMS.contains(&name.as_str()) || name == header::TE && value == "trailers";
    Some(name).filter(|_| is_allowed).zip(HeaderValue::from_maybe_shared(value).ok())
}

impl PseudoHeaders {
    fn into_target(self, host: Option<&HeaderValue>) -> Option<(Method, Uri)> {
        let method = Method::from_bytes(&self.method?).ok()?;
        let authority = self.authority.or_else(|| Some(Bytes::copy_from_slice(host?.as_bytes())))?;
        if host.is_some_and(|host| !host.as_bytes().eq_ignore_ascii_case(&authority)) {
            return None;
        }
        let mut uri = Uri::builder().authority(Authority::from_maybe_shared(authority).ok()?);
        if method != Method::CONNECT {
            let path = PathAndQuery::from_maybe_shared(self.path.filter(|path| !path.is_empty())?).ok()?;
            uri = uri.scheme(Scheme::try_from(&*self.scheme?).ok()?).path_and_query(path);
        }
        Some((method, uri.build().ok()?))
    }
}

pub fn encode_response(head: &response::Parts) -> Result<Vec<u8>, Error> {
    let status = HeaderField::new(":status", head.status.as_str());
    let headers = head.headers.iter().map(|(name, value)| HeaderField::new(name.as_str(), value.as_bytes()));
    let mut payload = Vec::with_capacity(256);
    qpack::encode_stateless(&mut payload, [status].into_iter().chain(headers))
        .map_err(|_| Error::Stream(Code::Internal, "a response's head cannot be encoded"))?;
    Ok(payload)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const GET: &str = ":method GET\n:scheme https\n:authority a.test\n:path /a?b";

    fn encoded(lines: &str) -> Vec<u8> {
        let fields = lines.lines().filter_map(|line| line.split_once(' '));
        let mut payload = Vec::new();
        qpack::encode_stateless(&mut payload, fields.map(|(name, value)| HeaderField::new(name, value)))
            .unwrap();
        payload
    }

    #[test]
    fn a_request_needs_one_target_and_no_header_of_a_connection() {
        let head = decode_request(&encoded(&format!("{GET}\nte trailers\nhost A.test"))).unwrap();
        assert_eq!((head.uri.to_string().as_str(), head.headers.len()), ("https://a.test/a?b", 2));
        let by_host = decode_request(&encoded(":method GET\n:scheme https\n:path /\nhost b.test")).unwrap();
        assert_eq!(by_host.uri.host(), Some("b.test"));

        let extras = [
            "host b.test",
            "te gzip",
            "transfer-encoding chunked",
            "Range x",
            ":path /b",
            ":status 200",
            "a \0",
        ];
        let missing = GET.lines().map(|line| GET.replace(line, ""));
        let others = [format!("a b\n{GET}"), GET.replace("/a?b", ""), GET.replace("/a?b", "/a b")];
        for lines in extras.map(|extra| format!("{GET}\n{extra}")).into_iter().chain(missing).chain(others) {
            let outcome = decode_request(&encoded(&lines));
            assert!(matches!(outcome, Err(Error::Stream(Code::Message, _))), "{lines:?}");
        }
        let long = format!("{GET}\na {}", "b".repeat(MAX_HEAD_BYTES));
        assert_eq!(decode_request(&encoded(&long)).unwrap_err(), Error::HeadTooLarge);
    }

    proptest! {
        #![proptest_config(crate::seeded(4096))]

        #[test]
        fn a_damaged_head_is_refused_or_has_a_whole_target(
            changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4),
            rest in prop::collection::vec(any::<u8>(), 0..12),
        ) {
            let mut payload = [encoded(&format!("{GET}\nx-name some-value")), rest].concat();
            for (at, byte) in changes {
                *at.get_mut(&mut payload) = byte;
            }
            if let Ok(head) = decode_request(&payload) {
                prop_assert!(head.uri.authority().is_some());
                prop_assert!(head.uri.path_and_query().is_some() || head.method == Method::CONNECT);
            }
        }

        #[test]
        fn any_value_of_a_header_is_read_back(value in prop::collection::vec(prop_oneof![0x20u8..0x7f, 0x80u8..], 0..40)) {
            let response = http::Response::builder().header("x-name", &value[..]).body(()).unwrap();
            let payload = encode_response(&response.into_parts().0).unwrap();
            let fields = qpack::decode_stateless(&mut &payload[..], u64::MAX).unwrap().fields;
            prop_assert_eq!(fields, [HeaderField::new(":status", "200"), HeaderField::new("x-name", value)]);
        }
    }
}
