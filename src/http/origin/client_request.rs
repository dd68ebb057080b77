//! A client's request after routing, and the headers with which it goes on to an origin.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version, header};
use parking_lot::Mutex;

use super::fetches::Fetches;
use super::forwarded::{self, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO};
use super::price_tag;
use crate::config::{Network, Settings};
use crate::http::cache::{freshness, headers, range, stored_headers, vary};
use crate::http::routes::{self, Target};
use crate::http::transport::Peer;
use crate::object::{ByteRange, Metadata, Price};
use crate::router::Cause;

const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// This process's name in `CDN-Loop` (RFC 8586). Each has its own, so that routers can stand in a row.
pub static CDN_ID: LazyLock<String> = LazyLock::new(|| format!("forebay-{:016x}", rand::random::<u64>()));

/// Headers that claim where a request came from. Only a trusted proxy's or a member's are believed.
const CLAIMS: [&str; 7] =
    ["forwarded", "x-forwarded-", "x-real-ip", "x-client-ip", "true-client-ip", "x-host", "forebay-"];

/// Headers that would make an answer fit one viewer alone, or let that viewer choose what the others get.
/// Every header that [`is_a_range`] is left out for the same reason.
const NOT_FOR_SHARED_FETCHES: [&str; 11] = [
    "if-",
    "content-",
    "cache-control",
    "pragma",
    "a-im",
    "available-dictionary",
    "x-original-",
    "x-rewrite-",
    "x-http-method",
    "x-method-",
    "x-middleware-",
];

/// No packager pauses for as long within one segment.
const FINISHED_AFTER: Duration = Duration::from_secs(60);

/// `Range`, and the headers that some origins put before it, such as `x-ms-range` and `Request-Range`.
fn is_a_range(name: &HeaderName) -> bool {
    name.as_str().split(['-', '_']).any(|word| word == "range")
}

/// `spelled` is the name with `-` for `_`.
fn is_for_one_viewer(name: &HeaderName, spelled: &str) -> bool {
    is_a_range(name) || NOT_FOR_SHARED_FETCHES.iter().any(|prefix| spelled.starts_with(prefix))
}

pub struct ClientRequest {
    pub head: Parts,
    pub target: Target,
    /// `None` for a request that forebay makes itself, such as a push.
    pub client: Option<Client>,
    pub cause: Cause,
    /// The cookies that the origin set in a shared response. They go to this viewer alone.
    pub cookies: Mutex<Vec<HeaderValue>>,
    /// Set by the first request that goes upstream.
    pub fetches: OnceLock<Arc<Fetches>>,
}

#[derive(Clone, Copy)]
pub struct Client {
    /// The viewer's own address, as trusted proxies tell it.
    pub address: IpAddr,
    /// The address that has sent the request here.
    pub last_hop: IpAddr,
    /// Whether the viewer uses TLS, to forebay or to a trusted proxy.
    pub is_tls: bool,
    pub is_trusted_proxy: bool,
    pub is_member: bool,
    /// Whether responses to this client carry a price tag.
    pub gets_tags: bool,
}

impl Client {
    pub fn new(peer: &Peer, request: &HeaderMap, is_member: bool, settings: &Settings) -> Self {
        let is_proxy = |address| Network::any_has(&settings.http.trusted_proxies, address);
        let is_trusted_proxy = is_member || is_proxy(peer.address);
        Self {
            address: if is_trusted_proxy {
                forwarded::client(request, peer.address, is_proxy)
            } else {
                peer.address
            },
            last_hop: peer.address,
            is_tls: peer.is_tls || is_trusted_proxy && forwarded::is_https(request),
            is_trusted_proxy,
            is_member,
            gets_tags: is_member || Network::any_has(&settings.network.trusted, peer.address),
        }
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_tls { "https" } else { "http" }
    }
}

impl ClientRequest {
    pub fn new(head: Parts, target: Target, client: Option<Client>, cause: Cause) -> Self {
        Self { head, target, client, cause, cookies: Mutex::default(), fetches: OnceLock::new() }
    }

    /// The request's range, if it is a GET for exactly one.
    pub fn only_range(&self) -> Option<ByteRange> {
        match range::all_requested(&self.head.headers)?[..] {
            [only] if self.head.method == Method::GET => Some(only),
            _ => None,
        }
    }

    /// Whether `sent` names the same ranges as this request, by the same headers.
    pub fn has_the_ranges_of(&self, sent: &HeaderMap) -> bool {
        let names = self.head.headers.keys().chain(sent.keys());
        let mut ranges = names.filter(|name| is_a_range(name) && *name != header::IF_RANGE);
        ranges.all(|name| self.head.headers.get(name) == sent.get(name))
    }

    /// Whether the request waits for a live playlist's next version. Nobody asks for that URL again.
    pub fn is_blocking_reload(&self) -> bool {
        self.target.path_and_query.query().is_some_and(|query| query.contains("_HLS_msn="))
    }

    /// The request's `Origin` header, unless the route handles CORS in the origin's place.
    pub fn site_for_origin(&self) -> Option<&HeaderValue> {
        let (site, route) = (self.head.headers.get(header::ORIGIN)?, &self.target.route);
        let is_up_to_the_route = !route.settings.cors.is_empty()
            || route.request_headers.contains_key(header::ORIGIN)
            || route.response_headers.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN);
        (!is_up_to_the_route).then_some(site)
    }

    /// Whether a 304 would show that `response` suits this viewer. A page that depends on a cookie often has one
    /// date or one weak ETag for everybody.
    pub fn can_validate_by(&self, response: &HeaderMap) -> bool {
        !self.head.headers.contains_key(header::COOKIE)
            || response.get(header::ETAG).is_some_and(|etag| !etag.as_bytes().starts_with(b"W/"))
    }

    /// A request with a range does not ask for gzip, so that the range counts the plain bytes. Nor does a route that
    /// compresses by itself, and so stores one copy.
    pub fn asks_origin_for_gzip(&self) -> bool {
        self.accepts_gzip()
            && !self.target.route.settings.compress.0
            && !self.head.headers.contains_key(header::RANGE)
            && !self.target.route.request_headers.contains_key(header::ACCEPT_ENCODING)
    }

    /// Adds the route's `request_headers`. They override all others, so this comes last.
    pub fn add_routes_headers(&self, headers: &mut HeaderMap) {
        headers.extend(self.target.route.request_headers.clone());
    }

    /// Whether the client is another router of the same network.
    pub fn is_member(&self) -> bool {
        self.client.is_some_and(|client| client.is_member)
    }

    /// Adds the price tag to `response`, if the client is a trusted router.
    pub fn tag(&self, response: &mut HeaderMap, price: Price) {
        if self.client.is_some_and(|client| client.gets_tags) {
            price_tag::add(response, price);
        }
    }

    pub fn host(&self) -> &str {
        routes::host_of(&self.head)
            .and_then(routes::bare_host)
            .unwrap_or_else(|| routes::host_in(&self.target.name))
    }

    /// Whether the request has come through this process before.
    pub fn is_looping(&self) -> bool {
        headers::list(&self.head.headers, CDN_LOOP).any(|member| member.starts_with(CDN_ID.as_bytes()))
    }

    /// The headers to send upstream if only this viewer gets the response.
    pub fn own_headers(&self) -> HeaderMap {
        let mut headers = self.forwarded_headers(|_, _| false);
        self.remove_tokens(&mut headers);
        self.add_routes_headers(&mut headers);
        headers
    }

    /// The headers that tell the site's own service who asks, with any token among them.
    pub fn headers_for_auth(&self) -> HeaderMap {
        self.forwarded_headers(|name, spelled| {
            is_for_one_viewer(name, spelled) || spelled.starts_with("cmcd-")
        })
    }

    fn forwarded_headers(&self, is_left_out: impl Fn(&HeaderName, &str) -> bool) -> HeaderMap {
        let mut headers = self.headers_without(is_left_out);
        if let Some(client) = self.client {
            let scheme = HeaderValue::from_static(client.scheme());
            let host = routes::host_of(&self.head).and_then(|host| HeaderValue::from_str(host).ok());
            for (name, seen) in [(X_FORWARDED_PROTO, Some(scheme)), (X_FORWARDED_HOST, host)] {
                let told = self.head.headers.get(&name).filter(|_| client.is_trusted_proxy).cloned();
                headers.extend(told.or(seen).map(|value| (name, value)));
            }
        }
        headers
    }

    /// The headers to send upstream if others may get the response. The viewer's host and scheme are not in the key, so the
    /// origin is not told of them. The route's own headers are yet to be added.
    pub fn shared_headers(&self) -> HeaderMap {
        let mut headers = self.headers_without(is_for_one_viewer);
        self.remove_tokens(&mut headers);
        if !self.target.route.settings.cors.is_empty() {
            headers.remove(header::ORIGIN);
        }
        // Two spellings keep the variants few.
        let takes_gzip = self.asks_origin_for_gzip();
        headers.insert(
            header::ACCEPT_ENCODING,
            HeaderValue::from_static(if takes_gzip { "gzip" } else { "identity" }),
        );
        headers
    }

    pub fn accepts_gzip(&self) -> bool {
        headers::list(&self.head.headers, header::ACCEPT_ENCODING).any(|member| {
            let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
            parts.next().is_some_and(|coding| coding.eq_ignore_ascii_case(b"gzip"))
                && parts.next().is_none_or(|weight| weight.iter().any(|digit| (b'1'..=b'9').contains(digit)))
        })
    }

    fn headers_without(&self, is_left_out: impl Fn(&HeaderName, &str) -> bool) -> HeaderMap {
        // Some origins read `_` as `-`.
        let goes = |name: &HeaderName| {
            let spelled = name.as_str().replace('_', "-");
            is_left_out(name, &spelled) || CLAIMS.iter().any(|prefix| spelled.starts_with(prefix))
        };
        let kept = self.head.headers.iter().filter(|(name, _)| !goes(name));
        let mut headers: HeaderMap = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
        // This comes before our own headers are added, since the viewer's `Connection` could name those too.
        headers::remove_hop_by_hop(&mut headers);
        headers.remove(header::HOST);
        headers.remove(header::EXPECT);
        self.add_trace(&mut headers);
        headers
    }

    fn remove_tokens(&self, headers: &mut HeaderMap) {
        self.target.route.carriers.remove_from(headers);
        // The page's or the playlist's URL may have the token.
        let has_token = |referer: &str| referer.contains("/token=");
        if self.target.route.settings.needs_token()
            || headers::text(headers, header::REFERER).is_some_and(has_token)
        {
            headers.remove(header::REFERER);
        }
    }

    fn add_trace(&self, headers: &mut HeaderMap) {
        let (own, version) = (&self.head.headers, self.head.version);
        let version = match version {
            Version::HTTP_3 => "3",
            Version::HTTP_2 => "2",
            Version::HTTP_10 => "1.0",
            _ => "1.1",
        };
        headers.insert(header::VIA, headers::extended(Some(own), header::VIA, &format!("{version} forebay")));
        headers.insert(CDN_LOOP, headers::extended(Some(own), CDN_LOOP, &CDN_ID));
        if let Some(Client { last_hop: address, is_trusted_proxy, .. }) = self.client {
            let told = is_trusted_proxy.then_some(own);
            let node =
                if address.is_ipv6() { format!("for=\"[{address}]\"") } else { format!("for={address}") };
            headers.insert(X_FORWARDED_FOR, headers::extended(told, X_FORWARDED_FOR, &address.to_string()));
            headers.insert(header::FORWARDED, headers::extended(told, header::FORWARDED, &node));
        }
    }

    pub fn variant_key(&self, vary_list: &[u8]) -> Vec<u8> {
        let mut headers = self.shared_headers();
        // The route's own headers are the same for all viewers, and may be secret.
        for name in self.target.route.request_headers.keys() {
            headers.remove(name);
        }
        headers.remove(CDN_LOOP);
        vary::variant_key(vary_list, &headers)
    }

    pub fn has_conditions(&self) -> bool {
        [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE]
            .iter()
            .any(|name| self.head.headers.contains_key(name))
    }

    pub fn fingerprint(&self) -> Bytes {
        let headers = self.own_headers();
        let mut fields: Vec<_> =
            headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        fields.sort_by_key(|(name, _)| *name);
        let lines = fields.into_iter().flat_map(|(name, value)| [b"\n", name.as_bytes(), b":", value]);
        std::iter::once(self.head.method.as_str().as_bytes()).chain(lines).collect::<Vec<_>>().concat().into()
    }

    pub fn is_finished(&self, metadata: &Metadata) -> bool {
        freshness::unchanged_for(&stored_headers::decode(&metadata.raw_headers).1) >= Some(FINISHED_AFTER)
    }

    /// A route that sends credentials of its own shares what they bring. So does one that checks them by itself.
    pub fn has_credentials(&self) -> bool {
        self.head.headers.contains_key(header::AUTHORIZATION)
            && !self.target.route.request_headers.contains_key(header::AUTHORIZATION)
            && !self.target.route.settings.has_only_buckets
            && !self.target.route.carriers.has_header(header::AUTHORIZATION.as_str())
    }
}
