//! A route's `auth`: the kinds of token that sites already make, and their settings.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::addresses::HttpUrl;
use super::serde_text::{choice, one_or_many, read_from_text, write_as_text};
use super::template::{Piece, SecretTemplate, Template};
use super::values::{Lifetime, Secret, Wait, secrets};

const DEFAULT_PARAMETER: &str = "token";

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum AuthSettings {
    SecureLink(SecureLinkSettings),
    Jwt(JwtSettings),
    Akamai(AkamaiSettings),
    Request(AuthRequestSettings),
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    #[serde(alias = "secure_link")]
    SecureLink,
    Jwt,
    Akamai,
    Request,
}

/// serde's own code for a tagged enum would lose an error's key, and would quote a secret that stands in the wrong place.
impl<'de> Deserialize<'de> for AuthSettings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        fn read<T: DeserializeOwned, E: Error>(keys: Value) -> Result<T, E> {
            serde_path_to_error::deserialize(keys).map_err(E::custom)
        }
        let mut keys = Value::deserialize(deserializer)?;
        let Some(kind) = keys.as_object_mut().and_then(|keys| keys.remove("type")) else {
            return Err(D::Error::custom(
                r#"expected a table with a type, such as { type = "jwt", secret = "…" }"#,
            ));
        };
        match choice(kind).map_err(|error| D::Error::custom(format_args!("type: {error}")))? {
            Kind::SecureLink => read(keys).map(Self::SecureLink),
            Kind::Jwt => read(keys).map(Self::Jwt),
            Kind::Akamai => read(keys).map(Self::Akamai),
            Kind::Request => read(keys).map(Self::Request),
        }
    }
}

/// nginx's `secure_link` and `secure_link_md5`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct SecureLinkSettings {
    pub link: Template,
    pub md5: SecretTemplate,
}

impl SecureLinkSettings {
    /// What is hashed. The variable from which `link` takes the expiry becomes the expiry itself, since a token that is
    /// carried over has only that.
    pub fn hashed(&self) -> Vec<Piece> {
        let pieces = self.md5.0.iter();
        pieces
            .map(|piece| if Some(piece) == self.expiry() { Piece::Expires } else { piece.clone() })
            .collect()
    }

    pub fn has_unsigned_expiry(&self) -> bool {
        self.expiry().is_some() && !self.hashed().contains(&Piece::Expires)
    }

    fn expiry(&self) -> Option<&Piece> {
        match &self.link.pieces[..] {
            [_, Piece::Text(comma), last] if comma == "," => Some(last),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct JwtSettings {
    #[serde(deserialize_with = "secrets", skip_serializing_if = "Vec::is_empty")]
    pub secret: Vec<Secret>,
    pub jwks: Option<KeySetSource>,
    /// How long a key set is used before it is read again.
    pub refresh: Wait,
    pub ca: Option<PathBuf>,
    #[serde(deserialize_with = "one_or_many", skip_serializing_if = "Vec::is_empty")]
    pub audience: Vec<String>,
    #[serde(deserialize_with = "one_or_many", skip_serializing_if = "Vec::is_empty")]
    pub issuer: Vec<String>,
    pub parameter: String,
    pub cookie: String,
}

impl Default for JwtSettings {
    fn default() -> Self {
        Self {
            secret: Vec::new(),
            jwks: None,
            refresh: Wait::seconds::<300>(),
            ca: None,
            audience: Vec::new(),
            issuer: Vec::new(),
            parameter: DEFAULT_PARAMETER.into(),
            cookie: DEFAULT_PARAMETER.into(),
        }
    }
}

/// Akamai's Auth Token 2.0.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct AkamaiSettings {
    /// In hex.
    #[serde(deserialize_with = "secrets")]
    pub key: Vec<Secret>,
    pub salt: Option<Secret>,
    pub parameter: String,
}

impl Default for AkamaiSettings {
    fn default() -> Self {
        Self { key: Vec::new(), salt: None, parameter: "hdnts".into() }
    }
}

/// Like nginx's `auth_request`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct AuthRequestSettings {
    pub url: ServiceUrl,
    pub ca: Option<PathBuf>,
    #[serde(default = "Wait::seconds::<5>")]
    pub timeout: Wait,
    /// How long an answer is kept.
    #[serde(default = "no_time")]
    pub cache: Lifetime,
    #[serde(default = "default_parameter")]
    pub parameter: String,
}

fn no_time() -> Lifetime {
    Lifetime(Duration::ZERO)
}

fn default_parameter() -> String {
    DEFAULT_PARAMETER.into()
}

/// The whole URL of a service. Unlike a link's, it may have a query.
#[derive(Clone, Debug, PartialEq)]
pub struct ServiceUrl {
    /// Has no base path.
    pub server: HttpUrl,
    pub target: String,
}

fn service_url(text: &str) -> Result<ServiceUrl, String> {
    let text = text.trim();
    // The query may hold a secret, so no message repeats it.
    let (before_query, query) = text.split_at(text.find('?').unwrap_or(text.len()));
    let url: HttpUrl = before_query.parse()?;
    let last_slash = if before_query.ends_with('/') || url.base_path.is_empty() { "/" } else { "" };
    let target = format!("{}{last_slash}{query}", url.base_path);
    if query.contains('#') || target.parse::<http::uri::PathAndQuery>().is_err() {
        return Err(format!("expected a percent-encoded query without # after {before_query}"));
    }
    Ok(ServiceUrl { server: HttpUrl { base_path: String::new(), ..url }, target })
}

impl fmt::Display for ServiceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, query) =
            self.target.split_once('?').map_or((&*self.target, ""), |(path, _)| (path, "?(hidden)"));
        write!(f, "{}://{}{path}{query}", self.server.scheme(), self.server.authority)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum KeySetSource {
    File(PathBuf),
    Url(ServiceUrl),
}

fn key_set_source(text: &str) -> Result<KeySetSource, String> {
    if text.trim_start().starts_with('{') {
        Err("expected the path or the URL of a key set, and not the key set itself".into())
    } else if text.contains("://") {
        service_url(text).map(KeySetSource::Url)
    } else {
        Ok(KeySetSource::File(text.into()))
    }
}

impl fmt::Display for KeySetSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(url) => url.fmt(f),
        }
    }
}

read_from_text! {
    ServiceUrl: service_url;
    KeySetSource: key_set_source;
}

write_as_text! {
    ServiceUrl: |url| url;
    KeySetSource: |source| source;
}
