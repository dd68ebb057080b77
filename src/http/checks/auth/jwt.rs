//! JSON Web Tokens, signed with a shared secret or with a key of a key set. A `path` claim limits one to a prefix.
//!
//! A viewer shows the same token with each segment, so a token that has been verified is remembered for a moment.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use hashlink::DefaultHashBuilder;
use http::header;
use jsonwebtoken::{Header, Validation};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Deserializer};

use super::carry_over::{Carrier, Shown};
use super::key_set::{Key, KeySet};
use super::verdict::{self, Denial, Grant};
use crate::config::{Invalid, JwtSettings};
use crate::http::cache::headers;
use crate::http::origin::client_request::ClientRequest;
use crate::http::routes::Target;
use crate::runtime::{self, BoundedCache, Timestamp};

/// A known token's signature is verified again after this long, which is how it learns that its key is gone.
const VERIFIED_LIFETIME: Duration = Duration::from_secs(10);

/// How far the issuer's clock may be ahead, for `nbf`.
const CLOCK_SKEW_SECONDS: f64 = 5.0;

/// Known tokens take at most one of so many parts of the connections' memory.
const MEMORY_PARTS: usize = 16;

/// A claim of the wrong type fails to parse, even if it is null.
#[derive(Deserialize)]
struct Claims {
    exp: f64,
    #[serde(default)]
    nbf: f64,
    #[serde(default = "root", deserialize_with = "decoded_path")]
    path: Vec<u8>,
}

fn root() -> Vec<u8> {
    b"/".into()
}

fn decoded_path<'de, D: Deserializer<'de>>(path: D) -> Result<Vec<u8>, D::Error> {
    Ok(verdict::decoded(&String::deserialize(path)?).into())
}

impl Claims {
    fn apply_to(&self, path: &str, now: Timestamp) -> Result<Grant, Denial> {
        let now_seconds = now.0 as f64 / 1000.0;
        if now_seconds >= self.exp {
            Err(Denial::Expired)
        } else if now_seconds + CLOCK_SKEW_SECONDS < self.nbf {
            Err(Denial::Invalid)
        } else if !verdict::covers(&self.path, &verdict::decoded(path)) {
            Err(Denial::OutOfScope)
        } else {
            Ok(Grant {
                prefix_bytes: Some(verdict::length_in(path, &self.path)),
                expires: Some(self.exp as u64),
                depends_on_headers: false,
            })
        }
    }
}

struct Known {
    text: Box<str>,
    claims: Claims,
    verified_at: Timestamp,
}

/// The tokens of all routes that have been verified, by their verifier and a hash of their text.
pub struct KnownTokens {
    tokens: BoundedCache<(u64, u64), Known>,
    hasher: DefaultHashBuilder,
}

impl Default for KnownTokens {
    fn default() -> Self {
        Self { tokens: BoundedCache::with_one_of(MEMORY_PARTS), hasher: DefaultHashBuilder::default() }
    }
}

enum Keys {
    Secrets(Arc<[Key]>),
    Set(Arc<KeySet>),
}

pub struct Jwt {
    /// Tells this verifier's known tokens from those of others.
    id: u64,
    keys: Keys,
    /// Checks the audience and the issuer.
    validation: Validation,
    verified_lifetime: Duration,
    known: Arc<KnownTokens>,
}

impl Jwt {
    pub fn new(settings: &JwtSettings, known: Arc<KnownTokens>) -> Result<Self, Invalid> {
        let keys = match &settings.jwks {
            Some(source) => Keys::Set(KeySet::new(source, settings)?),
            None => Keys::Secrets(settings.secret.iter().filter_map(Key::of_secret).collect()),
        };
        let mut validation = Validation::default();
        validation.required_spec_claims.clear();
        validation.validate_exp = false;
        validation.validate_aud = !settings.audience.is_empty();
        if !settings.audience.is_empty() {
            validation.set_audience(&settings.audience);
            validation.required_spec_claims.insert("aud".into());
        }
        if !settings.issuer.is_empty() {
            validation.set_issuer(&settings.issuer);
            validation.required_spec_claims.insert("iss".into());
        }
        let verified_lifetime = VERIFIED_LIFETIME.min(settings.refresh.0);
        Ok(Self { id: runtime::random(), keys, validation, verified_lifetime, known })
    }

    pub async fn verify(&self, text: &str, target: &Target, now: Timestamp) -> Result<Grant, Denial> {
        let path = target.path_and_query.path();
        let key = (self.id, self.known.hasher.hash_one(text));
        let recall = |known: &Known| {
            let is_recent = now.since(known.verified_at) < self.verified_lifetime;
            (*known.text == *text).then(|| is_recent.then(|| known.claims.apply_to(path, now)))
        };
        let is_known = match self.known.tokens.get(&key, recall).flatten() {
            Some(Some(verdict)) => return verdict,
            known => known.is_some(),
        };
        let claims = Box::pin(self.claims_of(text, is_known)).await?;
        let grant = claims.apply_to(path, now)?;
        let heap_bytes = text.len() + claims.path.len();
        self.known.tokens.insert(key, Known { text: text.into(), claims, verified_at: now }, heap_bytes);
        Ok(grant)
    }

    async fn claims_of(&self, text: &str, is_known: bool) -> Result<Claims, Denial> {
        let text = percent_decode_str(text).decode_utf8_lossy();
        // `alg: none` fails here, since it is no algorithm that the library knows.
        let header = jsonwebtoken::decode_header(&*text).ok().filter(is_plain_jwt).ok_or(Denial::Invalid)?;
        let keys = match &self.keys {
            Keys::Secrets(keys) => keys.clone(),
            // Viewers who are watching go on while the key set cannot be read.
            Keys::Set(set) if is_known => set.last_read(),
            Keys::Set(set) => set.current(&header).await.ok_or(Denial::Unchecked)?,
        };
        let validation = Validation { algorithms: vec![header.alg], ..self.validation.clone() };
        let mut fitting = keys.iter().filter(|key| key.fits(&header));
        let token = fitting.find_map(|key| jsonwebtoken::decode(&*text, &key.material, &validation).ok());
        Ok(token.ok_or(Denial::Invalid)?.claims)
    }
}

/// The same keys may sign tokens for other purposes, such as `logout+jwt` (RFC 8725, section 3.11).
fn is_plain_jwt(header: &Header) -> bool {
    let kind = header.typ.as_deref().unwrap_or("jwt").to_ascii_lowercase();
    matches!(kind.trim_start_matches("application/"), "jwt" | "at+jwt")
}

pub fn bearer(request: &ClientRequest) -> Option<Shown<'_>> {
    let (scheme, text) = headers::text(&request.head.headers, header::AUTHORIZATION)?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then(|| Shown { text: text.trim().into(), carrier: Carrier::Header })
}
