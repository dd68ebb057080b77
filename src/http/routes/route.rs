//! One route, and the result of routing a request.

use std::ops::Deref;

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::carriers::Carriers;
use super::query;
use crate::config::{FRAMING_HEADERS, RouteSettings};
use crate::http::cache::{freshness, headers};
use crate::manifest::Manifest;
use crate::object::Name;
use crate::runtime::LocalArc;
use crate::upstream::RouteId;

/// A route's settings, in the form in which requests use them.
pub struct Route {
    pub id: RouteId,
    pub settings: RouteSettings,
    /// The headers that the route sets on requests to its origin, `Host` among them.
    pub request_headers: HeaderMap,
    pub response_headers: HeaderMap,
    pub carriers: Carriers,
}

impl Route {
    pub fn new(id: RouteId, settings: &RouteSettings) -> Self {
        let host = settings.upstream_host.iter().map(|host| ("host", host));
        let request_headers = settings.request_headers.iter().map(|(name, value)| (name.as_str(), &value.0));
        let response_headers = settings.response_headers.iter().map(|(name, value)| (name.as_str(), value));
        Self {
            id,
            settings: settings.clone(),
            request_headers: header_map(host.chain(request_headers)),
            response_headers: header_map(response_headers),
            carriers: Carriers::of(settings),
        }
    }

    /// Whether a client would gain by reaching this route's paths through another route.
    pub fn has_restrictions(&self) -> bool {
        self.settings.is_protected() || self.settings.rate_limit.is_some() || self.settings.max_rate.is_some()
    }

    /// What the origin is asked for, if a client asks for `target`.
    pub fn at_origin<'a>(&self, target: &'a [u8]) -> &'a [u8] {
        let RouteSettings { prefix, strip_prefix, .. } = &self.settings;
        if strip_prefix.0 && target.starts_with(prefix.as_bytes()) {
            &target[prefix.len() - 1..]
        } else {
            target
        }
    }

    /// Makes the paths that an origin's response points to into those that clients use.
    pub fn restore_prefix(&self, response: &mut HeaderMap) {
        if !self.settings.strip_prefix.0 {
            return;
        }
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            if let Some(path) = headers::own_path(response, &name) {
                response.insert(name, headers::value(format_args!("{}{}", self.settings.prefix, &path[1..])));
            }
        }
    }

    /// Each replaces the response's header of that name, but for the `Vary` that compression depends on.
    pub fn add_response_headers(&self, response: &mut HeaderMap) {
        for (name, value) in &self.response_headers {
            if name == header::VARY && self.settings.compress.0 {
                response.append(name, value.clone());
            } else {
                response.insert(name, value.clone());
            }
        }
    }

    /// Applies the route's settings to the headers that have come from its origin.
    pub fn rewrite_response(&self, response: &mut HeaderMap) {
        let RouteSettings { max_lifetime, remove_response_headers: patterns, .. } = &self.settings;
        if let Some(max_lifetime) = max_lifetime {
            freshness::cap_in_headers(response, max_lifetime.0);
        }
        self.restore_prefix(response);
        let is_removed = |name: &&HeaderName| {
            patterns.iter().any(|pattern| query::matches(pattern, name.as_str()))
                && !FRAMING_HEADERS.contains(&name.as_str())
        };
        while !patterns.is_empty()
            && let Some(name) = response.keys().find(is_removed).cloned()
        {
            response.remove(name);
        }
    }
}

/// One of the routes of a version of the settings, which it keeps alive.
#[derive(Clone)]
pub struct RouteRef {
    pub(super) all: LocalArc<[Route]>,
    pub(super) id: RouteId,
}

impl Deref for RouteRef {
    type Target = Route;

    fn deref(&self) -> &Route {
        &self.all[self.id.0]
    }
}

/// Where a request goes.
pub struct Target {
    pub route: RouteRef,
    /// The cache key.
    pub name: Name,
    /// As the client sent them, but without a token and without dot segments.
    pub path_and_query: PathAndQuery,
    /// The token that the first path segment had.
    pub path_token: Option<String>,
}

impl Target {
    /// Whether the path, or the `Content-Type` of `response`, is that of an HLS or DASH manifest.
    pub fn is_manifest(&self, response: &HeaderMap) -> bool {
        let content_type = headers::text(response, header::CONTENT_TYPE).unwrap_or_default();
        Manifest::is_named(self.path_and_query.path(), content_type)
    }

    /// The URL that a manifest's references are resolved against. A playlist may pass its token on to its segments
    /// as a variable, so the token's parameters are there, but not their values.
    pub fn manifest_url(&self) -> String {
        let mut url = self.path_and_query.to_string();
        for parameter in &self.route.carriers.parameters {
            url = format!("{url}{}{parameter}=-", if url.contains('?') { '&' } else { '?' });
        }
        url
    }
}

/// Validation of the settings has made sure that every line is a valid header.
fn header_map<'a>(lines: impl Iterator<Item = (&'a str, &'a String)>) -> HeaderMap {
    lines
        .filter_map(|(name, value)| HeaderName::try_from(name).ok().zip(HeaderValue::from_str(value).ok()))
        .collect()
}
