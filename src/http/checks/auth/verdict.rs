//! What verifying a token comes to, whatever its kind.

use std::borrow::Cow;

use http::{HeaderValue, StatusCode, header};
use percent_encoding::percent_decode_str;

use crate::config::AuthSettings;
use crate::http::checks::reply::Reply;
use crate::metrics::Reason;

/// The token is valid for the request.
pub struct Grant {
    /// How much of the request's path all paths share that the token may cover. `None` if it covers no other.
    pub prefix_bytes: Option<usize>,
    /// In seconds since 1970.
    pub expires: Option<u64>,
    /// Whether headers other than the token may have decided, so that the URL alone does not.
    pub depends_on_headers: bool,
}

#[derive(Clone)]
pub enum Denial {
    Missing,
    Invalid,
    Expired,
    /// The token is genuine, but for another path or another client.
    OutOfScope,
    /// The key set or the site's service cannot be reached.
    Unchecked,
    /// With the service's status and its `WWW-Authenticate`.
    ByService(StatusCode, Option<HeaderValue>),
}

impl Denial {
    /// Each kind of token has the statuses that its sites and players know.
    pub fn reply(self, kind: Option<&AuthSettings>) -> Box<Reply> {
        let why = match self {
            Self::Missing => "this path needs a token\n",
            Self::Invalid | Self::OutOfScope => "the token is not valid for this path\n",
            Self::Expired => "the token has expired\n",
            Self::Unchecked => "the token cannot be checked now\n",
            Self::ByService(..) => "the site has refused this request\n",
        };
        let refusal = |status| Reply::refusal(Reason::BadToken, status, why);
        match (self, kind) {
            (Self::Unchecked, _) => {
                Reply::refusal(Reason::TokenUnchecked, StatusCode::SERVICE_UNAVAILABLE, why)
                    .with(header::RETRY_AFTER, 1.into())
            }
            (Self::ByService(status, Some(challenge)), _) => {
                refusal(status).with(header::WWW_AUTHENTICATE, challenge)
            }
            (Self::ByService(status, None), _) => refusal(status),
            (Self::Expired, Some(AuthSettings::SecureLink(_))) => refusal(StatusCode::GONE),
            (Self::Missing | Self::Invalid | Self::Expired, Some(AuthSettings::Jwt(_))) => {
                refusal(StatusCode::UNAUTHORIZED)
                    .with(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
            }
            _ => refusal(StatusCode::FORBIDDEN),
        }
    }
}

pub fn decoded(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}

/// A prefix ends at a segment's end: `/film/1` does not cover `/film/10`.
pub fn covers(prefix: &[u8], path: &[u8]) -> bool {
    let ends_there = |rest: &[u8]| prefix.ends_with(b"/") || rest.is_empty() || rest.starts_with(b"/");
    prefix.starts_with(b"/") && path.strip_prefix(prefix).is_some_and(ends_there)
}

/// The length of as many segments of `path` as `prefix` has. The two may be spelled differently.
pub fn length_in(path: &str, prefix: &[u8]) -> usize {
    let segments = prefix.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty()).count();
    path.match_indices('/').nth(segments).map_or(path.len(), |(slash, _)| slash + 1)
}
