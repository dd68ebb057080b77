//! Carries a token of any kind over to the requests that follow a playlist.
//!
//! Relative URLs keep a token in the first path segment by themselves. They lose the query, so a token that came there
//! is given back as a cookie.

use std::borrow::Cow;

use http::{HeaderMap, header};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::verdict::Grant;
use crate::http::cache::{freshness, headers};
use crate::http::origin::client_request::ClientRequest;
use crate::http::routes::token::{self, COOKIE, PARAMETER};
use crate::runtime::Timestamp;

/// What neither a cookie's value nor a path segment may hold.
const ENCODED: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b',').add(b';').add(b'\\').add(b'%').add(b'/').add(b'?').add(b'#');

#[derive(Clone, Copy, PartialEq)]
pub enum Carrier {
    Path,
    Query,
    /// A cookie too.
    Header,
}

/// A token that a request shows, and that is yet to be verified.
pub struct Shown<'a> {
    pub text: Cow<'a, str>,
    pub carrier: Carrier,
}

pub fn in_query(request: &ClientRequest) -> Option<Shown<'_>> {
    let text = request.target.route.carriers.in_query(request.head.uri.query()?)?;
    Some(Shown { text: text.into(), carrier: Carrier::Query })
}

/// The token in the path, the one that is in its kind's `own` place, and those in cookies.
pub fn all_shown<'a>(request: &'a ClientRequest, own: Option<Shown<'a>>) -> impl Iterator<Item = Shown<'a>> {
    let decoded = |carrier| move |text| Shown { text: percent_decode_str(text).decode_utf8_lossy(), carrier };
    let headers = &request.head.headers;
    let in_path = request.target.path_token.as_deref().map(decoded(Carrier::Path));
    let in_cookies = token::cookie_values(headers, |name| name == COOKIE.as_bytes());
    let in_cookies = request.target.route.carriers.in_cookies(headers).chain(in_cookies);
    in_path.into_iter().chain(own).chain(in_cookies.map(decoded(Carrier::Header)))
}

/// A token that is valid for its request.
pub struct Verified {
    /// Empty if it came in a header, and so is never given back.
    text: String,
    carrier: Carrier,
    is_private: bool,
    prefix_bytes: Option<usize>,
    seconds_left: Option<u64>,
}

impl Verified {
    pub(super) fn new(text: &str, carrier: Carrier, grant: Grant, now: Timestamp) -> Self {
        Self {
            text: if carrier == Carrier::Header { String::new() } else { text.into() },
            carrier,
            is_private: carrier == Carrier::Header || grant.depends_on_headers,
            prefix_bytes: grant.prefix_bytes,
            seconds_left: grant.expires.map(|expires| expires.saturating_sub(now.0 / 1000)),
        }
    }

    /// Makes the client's next requests carry the token, and keeps other caches from serving the response without one.
    pub fn pass_on(&self, request: &ClientRequest, response: &mut HeaderMap) {
        if self.is_private {
            freshness::make_private(response);
        }
        let text = utf8_percent_encode(&self.text, ENCODED);
        match self.carrier {
            Carrier::Path => {
                if let Some(location) = headers::own_path(response, header::LOCATION) {
                    let location = headers::value(format_args!("/{PARAMETER}={text}{location}"));
                    response.insert(header::LOCATION, location);
                }
            }
            Carrier::Query => {
                let Some(path) = self.cookie_path(request, response) else { return };
                let lifetime =
                    self.seconds_left.map_or(String::new(), |seconds| format!("; Max-Age={seconds}"));
                let is_tls = request.client.is_some_and(|client| client.is_tls);
                let across_sites = if is_tls { "; Secure; SameSite=None; Partitioned" } else { "" };
                let cookie = headers::value(format_args!(
                    "{COOKIE}={text}; Path={path}{lifetime}; HttpOnly{across_sites}"
                ));
                response.append(header::SET_COOKIE, cookie);
            }
            Carrier::Header => {}
        }
    }

    /// `None` if no cookie is needed. forebay's own token gets one with every response, and a site's only with a
    /// manifest or a redirect.
    fn cookie_path<'a>(&self, request: &'a ClientRequest, response: &HeaderMap) -> Option<&'a str> {
        let target = &request.target;
        let leads_on = || target.is_manifest(response) || response.contains_key(header::LOCATION);
        let prefix_bytes =
            self.prefix_bytes.filter(|_| target.route.settings.auth.is_none() || leads_on())?;
        target.path_and_query.path().get(..prefix_bytes)?.split(';').next()
    }
}
