//! A stored response's headers, in the form that the store keeps for the face: `name:value` lines.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};

/// These describe one message and not the object, so each response gets its own.
const PER_MESSAGE: [HeaderName; 4] =
    [header::CONTENT_LENGTH, header::CONTENT_RANGE, header::ACCEPT_RANGES, header::AGE];

pub fn encode(headers: &HeaderMap) -> Bytes {
    let kept = headers.iter().filter(|(name, _)| !PER_MESSAGE.contains(name));
    let lines: Vec<_> =
        kept.map(|(name, value)| [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"]).collect();
    lines.as_flattened().concat().into()
}

/// The values share the memory of `attributes`.
pub fn decode(attributes: &Bytes) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(12);
    for line in attributes.split(|&byte| byte == b'\n') {
        if let Some(colon) = line.iter().position(|&byte| byte == b':')
            && let Ok(name) = HeaderName::from_bytes(&line[..colon])
            && let Ok(value) = HeaderValue::from_maybe_shared(attributes.slice_ref(&line[colon + 1..]))
        {
            headers.append(name, value);
        }
    }
    headers
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn headers_read_back_without_those_of_the_message(
            lines in prop::collection::vec(("x-[a-c]{1,2}", "[ -~é\t]{0,30}"), 0..20),
        ) {
            let value = |text: &String| HeaderValue::from_bytes(text.as_bytes()).unwrap();
            let headers: HeaderMap = lines.iter().map(|(name, text)| (name.parse().unwrap(), value(text))).collect();
            let mut received = headers.clone();
            received.insert(header::AGE, 5.into());
            prop_assert_eq!(decode(&encode(&received)), headers);
        }
    }
}
