//! nginx's `secure_link`: the MD5 of a text with a secret in it, in base64url, and then a comma and the expiry if any.
//!
//! It accepts what nginx does, including the lenient base64.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use super::carry_over::{Carrier, Shown};
use super::verdict::{self, Denial, Grant};
use crate::config::{Piece, SecureLinkSettings};
use crate::http::cache::headers;
use crate::http::origin::client_request::{Client, ClientRequest};
use crate::http::routes::{query, token};
use crate::runtime::Timestamp;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::RequireNone),
);

const MAX_HASH_CHARS: usize = 24;

/// How many directories deep `$uri_prefix` may be.
const MAX_PREFIXES: usize = 16;

pub struct SecureLink {
    link: Vec<Piece>,
    md5: Vec<Piece>,
}

impl SecureLink {
    pub fn new(settings: &SecureLinkSettings) -> Self {
        Self { link: settings.link.pieces.clone(), md5: settings.hashed() }
    }

    /// The value of `link`, unless the request has none of its variables.
    pub fn shown_in(&self, request: &ClientRequest) -> Option<Shown<'static>> {
        let is_set = |piece: &&Piece| !matches!(piece, Piece::Text(_)) && !sent_in(request, piece).is_empty();
        let mut set = self.link.iter().filter(is_set).peekable();
        set.peek()?;
        let is_in_url = set.all(|piece| matches!(piece, Piece::Parameter(_)));
        let text: Vec<u8> = self.link.iter().flat_map(|piece| sent_in(request, piece)).copied().collect();
        let carrier = if is_in_url { Carrier::Query } else { Carrier::Header };
        Some(Shown { text: String::from_utf8_lossy(&text).into_owned().into(), carrier })
    }

    pub fn verify(
        &self,
        text: &str,
        request: &ClientRequest,
        client: &Client,
        now: Timestamp,
    ) -> Result<Grant, Denial> {
        let Link { hash, expires_text, expires } = Link::parse(text).ok_or(Denial::Invalid)?;
        let path = request.target.path_and_query.path();
        let uri = normalized(path);
        let is_signed_for = |prefix: &&[u8]| {
            let mut md5 = Md5::new();
            for piece in &self.md5 {
                md5.update(match piece {
                    Piece::Uri => Cow::from(&uri),
                    Piece::UriPrefix => (*prefix).into(),
                    Piece::Expires => expires_text.as_bytes().into(),
                    Piece::ClientAddress => client.address.to_string().into_bytes().into(),
                    Piece::Host => {
                        request.host().trim_end_matches('.').to_ascii_lowercase().into_bytes().into()
                    }
                    Piece::Method => request.head.method.as_str().as_bytes().into(),
                    Piece::Scheme => client.scheme().as_bytes().into(),
                    other => sent_in(request, other).into(),
                });
            }
            md5.finalize().ct_eq(&hash[..]).into()
        };
        let directories = (0..uri.len()).filter(|&at| uri[at] == b'/').map(|slash| &uri[..=slash]);
        let tries = if self.md5.contains(&Piece::UriPrefix) { MAX_PREFIXES } else { 1 };
        let prefix = directories.take(tries).find(is_signed_for).ok_or(Denial::Invalid)?;
        if expires.is_some_and(|expires| expires < now.0 / 1000) {
            return Err(Denial::Expired);
        }
        let prefix_bytes = (!self.md5.contains(&Piece::Uri)).then(|| verdict::length_in(path, prefix));
        Ok(Grant {
            prefix_bytes,
            expires,
            depends_on_headers: self
                .md5
                .iter()
                .any(|piece| matches!(piece, Piece::Cookie(_) | Piece::Header(_))),
        })
    }
}

struct Link<'a> {
    hash: Vec<u8>,
    expires_text: &'a str,
    expires: Option<u64>,
}

impl<'a> Link<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (hash, expires_text, expires) = match text.split_once(',') {
            Some((hash, time)) => (
                hash,
                time,
                Some(headers::decimal(time).filter(|time| (1..=i64::MAX as u64).contains(time))?),
            ),
            None => (text, "", None),
        };
        let unpadded = hash.split('=').next().filter(|_| hash.len() <= MAX_HASH_CHARS)?;
        Some(Self { hash: BASE64.decode(unpadded).ok()?, expires_text, expires })
    }
}

/// A text, or a part of the request as the client sent it. What is missing is empty.
fn sent_in<'a>(request: &'a ClientRequest, piece: &'a Piece) -> &'a [u8] {
    let head = &request.head;
    let value = match piece {
        Piece::Text(text) => Some(text.as_str()),
        Piece::Parameter(name) => query::parameters(head.uri.query().unwrap_or_default())
            .find_map(|(own, value)| own.eq_ignore_ascii_case(name).then_some(value)),
        Piece::Cookie(name) => {
            token::cookie_values(&head.headers, |own| own.eq_ignore_ascii_case(name.as_bytes())).next()
        }
        Piece::Header(name) => return head.headers.get(name).map_or(&[], |value| value.as_bytes()),
        _ => None,
    };
    value.unwrap_or_default().as_bytes()
}

/// nginx's `$uri`, of a path without dot segments: decoded, and with no two slashes in a row.
fn normalized(path: &str) -> Vec<u8> {
    let mut uri = verdict::decoded(path).into_owned();
    uri.dedup_by(|a, b| *a == b'/' && *b == b'/');
    uri
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_link_reads_back_with_or_without_padding(hash: [u8; 16], expires in 1..=i64::MAX as u64, is_padded: bool) {
            let text = BASE64.encode(hash);
            let text = format!("{},{expires}", if is_padded { &text } else { text.trim_end_matches('=') });
            let link = Link::parse(&text).unwrap();
            prop_assert_eq!((&link.hash[..], link.expires), (&hash[..], Some(expires)));
        }

        #[test]
        fn an_expiry_is_only_ever_a_positive_number(text in "[A_=,0-9 +-]{0,30}") {
            if let Some(link) = Link::parse(&text) {
                prop_assert_eq!(link.expires.is_some(), text.contains(','));
                prop_assert!(link.expires != Some(0) && link.expires_text.bytes().all(|byte| byte.is_ascii_digit()));
            }
        }
    }
}
