//! forebay's own kind of token, which a route's `token_keys` sign. It expires, and covers a path prefix.
//!
//! `routes/token.rs` has its syntax.

use std::fmt;

use aws_lc_rs::hmac;

use super::verdict::{self, Denial, Grant};
use crate::config::Secret;
use crate::http::routes::Target;
use crate::http::routes::token::{PARAMETER, TokenFields};
use crate::runtime::Timestamp;

pub struct Token(TokenFields);

impl Token {
    /// `expires` is in seconds since 1970.
    pub fn new(key: &Secret, prefix: &str, expires: u64) -> Self {
        let signature = hmac::sign(&key_of(key), signed_text(expires, prefix).as_bytes()).as_ref().into();
        Self(TokenFields { expires, prefix_bytes: prefix.len(), signature })
    }

    pub fn would_cover(prefix: &str, path: &str) -> bool {
        verdict::covers(prefix.as_bytes(), path.as_bytes())
    }

    /// The path segment that carries this token before a path.
    pub fn segment(&self) -> String {
        format!("/{PARAMETER}={self}")
    }

    fn covers(&self, keys: &[Secret], path: &str) -> bool {
        let Some(prefix) = path.get(..self.0.prefix_bytes) else { return false };
        let text = signed_text(self.0.expires, prefix);
        Self::would_cover(prefix, path)
            && keys.iter().any(|key| hmac::verify(&key_of(key), text.as_bytes(), &self.0.signature).is_ok())
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.0.expires, self.0.prefix_bytes, hex::encode(&self.0.signature))
    }
}

fn signed_text(expires: u64, prefix: &str) -> String {
    format!("{expires}:{prefix}")
}

fn key_of(secret: &Secret) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.0.as_bytes())
}

pub fn verify(text: &str, target: &Target, now: Timestamp) -> Result<Grant, Denial> {
    verify_with(&target.route.settings.token_keys, text, target.path_and_query.path(), now.0 / 1000)
}

fn verify_with(keys: &[Secret], text: &str, path: &str, now_seconds: u64) -> Result<Grant, Denial> {
    let token = TokenFields::parse(text).map(Token).filter(|token| token.covers(keys, path));
    let TokenFields { expires, prefix_bytes, .. } = token.ok_or(Denial::Invalid)?.0;
    if now_seconds >= expires {
        return Err(Denial::Expired);
    }
    Ok(Grant { prefix_bytes: Some(prefix_bytes), expires: Some(expires), depends_on_headers: false })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn keys() -> [Secret; 2] {
        ["the new key, 16+", "0123456789abcdef"].map(|key| Secret(key.into()))
    }

    fn passes(token: &str, path: &str, now: u64) -> bool {
        verify_with(&keys(), token, path, now).is_ok()
    }

    #[test]
    fn a_token_covers_whole_segments_until_it_expires() {
        let token = Token::new(&keys()[1], "/film/1", 100).to_string();
        // From `printf 100:/film/1 | openssl dgst -sha256 -hmac 0123456789abcdef`.
        assert_eq!(token, "100-7-ea0cd855bc751e79da628fd89b4543e95fb353b000e0cf74e2c698a2080bfe49");
        assert!(passes(&token, "/film/1", 99) && passes(&token, "/film/1/a.ts", 99));
        assert!(
            !passes(&token, "/film/1", 100)
                && !passes(&token, "/film/10", 99)
                && !passes(&token, "/film/", 99)
        );
    }

    #[test]
    fn scrubbing_leaves_the_name_and_no_token() {
        let token = Token::new(&keys()[0], "/", 100);
        let url = format!("/token={token}/a.ts?v=1&token={token}&next=%2F{token}&X-Amz-Signature=abc");
        assert_eq!(crate::http::routes::token::scrub(&url), "/token=-/a.ts?v=1&token=-&-&X-Amz-Signature=-");
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn no_changed_token_passes(at: prop::sample::Index, other in "[0-9a-f-]", path in "/film/.{0,5}") {
            let token = Token::new(&keys()[0], "/film/", 100).to_string();
            let (mut changed, at) = (token.clone(), at.index(token.len()));
            changed.replace_range(at..=at, &other);
            prop_assert_eq!(passes(&changed, &path, 0), changed == token);
        }
    }
}
