//! Whether a shared cache may keep a response, for how long, and by what it knows its bytes again (RFC 9111).

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::directives::{self, CDN_CACHE_CONTROL, Directives};
use super::headers;
use crate::config::RouteSettings;
use crate::object::StaleLimits;
use crate::runtime::Timestamp;

/// Without a stated lifetime, a response is fresh for a tenth of the time since it changed, up to this.
const MAX_HEURISTIC_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// RFC 9110, section 15.1.
const HEURISTICALLY_CACHEABLE: [u16; 11] = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];

/// When a request went out, and when its answer came.
#[derive(Clone, Copy)]
pub struct Exchange {
    pub sent: Timestamp,
    pub received: Timestamp,
}

#[derive(Debug, PartialEq)]
pub struct Freshness {
    pub generated_at: Timestamp,
    pub expires: Timestamp,
    pub stale_limits: StaleLimits,
}

impl Freshness {
    pub fn none(now: Timestamp) -> Self {
        Self { generated_at: now, expires: now, stale_limits: StaleLimits::default() }
    }
}

/// Why a response goes to one viewer only.
#[derive(Debug, PartialEq)]
pub enum Unshareable {
    Forbidden,
    /// It answers credentials, and does not say that it is for others too.
    Credentials,
    /// It sets a cookie, and does not say that it is for others too.
    SetsCookie,
    VariesOnAnything,
    /// It has no lifetime, and nothing to revalidate it by.
    NeverReusable,
    TooLarge,
}

pub fn of(
    status: StatusCode,
    response: &HeaderMap,
    exchange: Exchange,
    route: &RouteSettings,
    has_credentials: bool,
) -> Result<Freshness, Unshareable> {
    let directives = Directives::of(response);
    check_shareable(status, response, &directives, has_credentials)?;
    let date = headers::date(response, header::DATE).unwrap_or(exchange.received);
    let is_ok = status == StatusCode::OK;
    let lifetime =
        stated_lifetime(response, &directives, date).unwrap_or_else(|| match route.default_lifetime {
            Some(default) if is_ok => default.0,
            _ if status == StatusCode::NOT_FOUND => MAX_HEURISTIC_LIFETIME.max(route.not_found_lifetime.0),
            _ if HEURISTICALLY_CACHEABLE.contains(&status.as_u16()) || directives.has("public") => {
                let unchanged_for =
                    headers::date(response, header::LAST_MODIFIED).map(|modified| date.since(modified));
                (unchanged_for.unwrap_or_default() / 10).min(MAX_HEURISTIC_LIFETIME)
            }
            _ => Duration::ZERO,
        });

    let mut generated_at = exchange.received.minus(initial_age(response, date, exchange));
    let least =
        route.min_lifetime.filter(|_| is_ok).map_or(Timestamp(0), |least| exchange.received.plus(least.0));
    let (mut expires, mut stale_limits) =
        (generated_at.plus(lifetime).max(least), stale_limits(&directives, route, is_ok));
    // The cap counts from now: what an earlier cache has held for long must still be of some use.
    if let Some(cap) = route.max_lifetime.map(|cap| cap.0).filter(|&cap| expires.since(generated_at) > cap) {
        (generated_at, expires) = (exchange.received, expires.min(exchange.received.plus(cap)));
        stale_limits.while_revalidate = stale_limits.while_revalidate.min(cap);
    }
    // A live segment that is missing now may be there in a moment.
    if status == StatusCode::NOT_FOUND {
        (expires, stale_limits) =
            (expires.min(exchange.received.plus(route.not_found_lifetime.0)), StaleLimits::default());
    }
    let can_revalidate =
        is_ok && (response.contains_key(header::ETAG) || response.contains_key(header::LAST_MODIFIED));
    if expires <= exchange.received && stale_limits == StaleLimits::default() && !can_revalidate {
        return Err(Unshareable::NeverReusable);
    }
    Ok(Freshness { generated_at, expires, stale_limits })
}

fn check_shareable(
    status: StatusCode,
    response: &HeaderMap,
    directives: &Directives,
    has_credentials: bool,
) -> Result<(), Unshareable> {
    let may_store = match directives.has("must-understand") {
        true => status.canonical_reason().is_some(),
        false => !directives.has("no-store"),
    };
    let sets_cookie = response.contains_key(header::SET_COOKIE) || response.contains_key("set-cookie2");
    let is_for_all = directives.has("public") || directives.has("s-maxage") || directives.is_targeted;
    let is_about_the_request = status.is_informational() || matches!(status.as_u16(), 412 | 416);
    if has_credentials && !directives.allow_sharing_despite_credentials() {
        Err(Unshareable::Credentials)
    } else if sets_cookie && !is_for_all {
        Err(Unshareable::SetsCookie)
    } else if !may_store || directives.has("private") || is_about_the_request {
        Err(Unshareable::Forbidden)
    } else if headers::list(response, header::VARY).any(|name| name == b"*") {
        Err(Unshareable::VariesOnAnything)
    } else {
        Ok(())
    }
}

pub fn states_lifetime(response: &HeaderMap) -> bool {
    stated_lifetime(response, &Directives::of(response), Timestamp(0)).is_some()
}

/// How long the object had gone unchanged when the origin answered.
pub fn unchanged_for(response: &HeaderMap) -> Option<Duration> {
    Some(headers::date(response, header::DATE)?.since(headers::date(response, header::LAST_MODIFIED)?))
}

/// A lifetime that is stated and cannot be parsed is zero.
fn stated_lifetime(response: &HeaderMap, directives: &Directives, date: Timestamp) -> Option<Duration> {
    let until_expires =
        || headers::date(response, header::EXPIRES).map_or(Duration::ZERO, |it| it.since(date));
    (directives.has("no-cache").then_some(Duration::ZERO))
        .or_else(|| directives.duration("s-maxage"))
        .or_else(|| directives.duration("max-age"))
        .or_else(|| (response.contains_key(header::EXPIRES) && !directives.is_targeted).then(until_expires))
}

/// RFC 9111, section 4.2.3. An `Age` that cannot be read makes the response stale.
fn initial_age(response: &HeaderMap, date: Timestamp, exchange: Exchange) -> Duration {
    // `Date` is cut to whole seconds, so up to a second of the difference is no age.
    let apparent_age = Duration::from_secs(exchange.received.since(date).as_secs().saturating_sub(1));
    let stated_age = headers::list(response, header::AGE).next().map(directives::seconds);
    let stated_age =
        stated_age.map_or(Duration::ZERO, |age| age.unwrap_or(exchange.received.since(Timestamp(0))));
    // A live origin holds a request until it has the answer, which is then new.
    let delay = if stated_age.is_zero() { Duration::ZERO } else { exchange.received.since(exchange.sent) };
    apparent_age.max(stated_age + delay)
}

/// How long a stale response may be served (RFC 5861).
fn stale_limits(directives: &Directives, route: &RouteSettings, is_ok: bool) -> StaleLimits {
    let forbids_stale =
        ["must-revalidate", "proxy-revalidate", "no-cache"].iter().any(|name| directives.has(name));
    let by_route =
        route.stale_if_error.filter(|_| is_ok && !directives.has("s-maxage")).map(|lifetime| lifetime.0);
    match forbids_stale {
        true => StaleLimits::default(),
        false => StaleLimits {
            while_revalidate: directives.duration("stale-while-revalidate").unwrap_or_default(),
            if_error: directives.duration("stale-if-error").or(by_route).unwrap_or_default(),
        },
    }
}

/// Lowers each lifetime that a response tells to `cap`. Headers know only whole seconds, so less is told as 0.
pub fn cap_in_headers(response: &mut HeaderMap, cap: Duration) {
    let cdn = response.remove(CDN_CACHE_CONTROL);
    let (directives, now) = (Directives::of(response), Timestamp::now());
    let until_expires = headers::date(response, header::EXPIRES).map(|expires| expires.since(now));
    // Without a stated lifetime, caches guess one from the last change.
    let guessed = response.contains_key(header::LAST_MODIFIED).then_some(Duration::MAX);
    let lifetimes = [
        ("max-age", directives.duration("max-age").or(until_expires).or(guessed)),
        ("s-maxage", directives.duration("s-maxage")),
        ("stale-while-revalidate", directives.duration("stale-while-revalidate")),
    ];
    for (name, _) in lifetimes.into_iter().filter(|(_, lifetime)| *lifetime > Some(cap)) {
        replace_directives(response, &[name, "immutable"], &format!("{name}={}", cap.as_secs()));
        response.remove(header::EXPIRES);
    }
    // A `CDN-Cache-Control` that forbids storing is kept. Any other is dropped, so that `Cache-Control` applies.
    let forbids = |cdn: &HeaderValue| {
        cdn.to_str().is_ok_and(|cdn| ["no-", "private"].iter().any(|word| cdn.contains(word)))
    };
    response.extend(cdn.filter(forbids).map(|cdn| (CDN_CACHE_CONTROL, cdn)));
}

/// Keeps every cache further on from storing the response.
pub fn forbid_storing(response: &mut HeaderMap) {
    response.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.remove(CDN_CACHE_CONTROL);
}

/// Keeps shared caches further on from storing the response.
pub fn make_private(response: &mut HeaderMap) {
    replace_directives(response, &["public", "private", "s-maxage"], "private");
}

fn replace_directives(response: &mut HeaderMap, names: &[&str], with: &str) {
    let goes = |member: &&[u8]| {
        names.iter().any(|name| directives::split(member).0.eq_ignore_ascii_case(name.as_bytes()))
    };
    let kept = headers::list(response, header::CACHE_CONTROL).filter(|member| !goes(member));
    let line = HeaderValue::from_bytes(&kept.chain([with.as_bytes()]).collect::<Vec<_>>().join(&b", "[..]));
    response.insert(header::CACHE_CONTROL, line.unwrap_or(HeaderValue::from_static("no-store")));
    response.remove(CDN_CACHE_CONTROL);
}

/// What proves that two responses hold the same bytes, if anything does (RFC 9110, section 8.8).
pub fn strong_validator(response: &HeaderMap) -> Option<Bytes> {
    let parts = [header::ETAG, header::LAST_MODIFIED, header::CONTENT_ENCODING];
    let [etag, modified, encoding] =
        parts.map(|name| response.get(name).map_or(&[][..], HeaderValue::as_bytes));
    let has_strong_etag = !etag.is_empty() && !etag.starts_with(b"W/");
    (has_strong_etag || has_strong_date(response)).then(|| [etag, modified, encoding].join(&b'\n').into())
}

/// A file may change twice within the second that `Last-Modified` names, but not once that second is over.
pub fn has_strong_date(response: &HeaderMap) -> bool {
    let dates = headers::date(response, header::LAST_MODIFIED).zip(headers::date(response, header::DATE));
    dates.is_some_and(|(modified, date)| date > modified)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::cache::headers::parsed;

    const DATE: &str = "date: Sun, 06 Nov 1994 08:49:37 GMT";
    const NOW: Timestamp = Timestamp(784_111_777_500);

    fn seconds_left(lines: &str) -> Result<u64, Unshareable> {
        let (response, exchange) =
            (parsed(&format!("{lines}\n{DATE}")), Exchange { sent: NOW, received: NOW });
        let life = of(StatusCode::OK, &response, exchange, &RouteSettings::default(), false)?;
        Ok(life.expires.since(NOW).as_secs())
    }

    #[test]
    fn lifetimes() {
        for (lines, expected) in [
            ("cache-control: max-age=60", Ok(60)),
            ("cache-control: MAX-AGE=\"60\"\nage: 20", Ok(40)),
            ("cache-control: max-age=60\ncache-control: s-maxage=5", Ok(5)),
            ("cache-control: note=\"a, no-store\", max-age=60", Ok(60)),
            ("cache-control: max-age=99999999999999999999999", Ok(1 << 31)),
            ("cache-control: max-age=60\nvary: Accept-Encoding", Ok(60)),
            ("cache-control: max-age=60\ndate: Sun, 06 Nov 1994 08:49:07 GMT", Ok(31)),
            ("expires: Sun, 06 Nov 1994 08:50:37 GMT", Ok(60)),
            ("last-modified: Sun, 06 Nov 1994 08:39:37 GMT", Ok(60)),
            ("last-modified: Thu, 01 Jan 1970 00:00:00 GMT", Ok(24 * 3600)),
            ("expires: 0\nlast-modified: Thu, 01 Jan 1970 00:00:00 GMT", Ok(0)),
            ("cache-control: no-cache, max-age=60\netag: \"a\"", Ok(0)),
            ("cache-control: max-age=-1", Err(Unshareable::NeverReusable)),
            ("cache-control: max-age=60, No-Store", Err(Unshareable::Forbidden)),
            ("cache-control: max-age=60, private=\"x\"", Err(Unshareable::Forbidden)),
            ("cache-control: max-age=60\nset-cookie: a=b", Err(Unshareable::SetsCookie)),
            ("cache-control: max-age=60\nvary: origin, *", Err(Unshareable::VariesOnAnything)),
            ("cache-control: max-age=60, public\nset-cookie: a=b", Ok(60)),
            ("cache-control: no-store\ncdn-cache-control: max-age=5", Ok(5)),
            ("cache-control: max-age=60\ncdn-cache-control: max-age=\"5\"", Ok(60)),
            ("cache-control: max-age=60\ncdn-cache-control: private", Err(Unshareable::Forbidden)),
            ("cache-control: max-age=60\nage: 20, 50", Ok(40)),
            ("cache-control: max-age=60\nage: -1", Err(Unshareable::NeverReusable)),
        ] {
            assert_eq!(seconds_left(lines), expected, "{lines}");
        }
    }

    #[test]
    fn only_a_strong_validator_joins_parts() {
        let has_validator = |lines: &str| strong_validator(&parsed(&format!("{lines}\n{DATE}"))).is_some();
        assert!(has_validator("etag: \"a\""));
        assert!(has_validator("last-modified: Sun, 06 Nov 1994 08:49:36 GMT"));
        assert!(!has_validator("last-modified: Sun, 06 Nov 1994 08:49:37 GMT"));
        assert!(!has_validator("etag: W/\"a\""));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn no_store_holds_among_any_other_directives(
            others in prop::collection::vec("[a-z-]{1,9}(=[0-9]{0,22}|=\"[a-z, =]{0,9}\")?", 0..6),
            permit: prop::sample::Index,
        ) {
            let mut members = others;
            members.insert(permit.index(members.len() + 1), "no-store".into());
            prop_assert_eq!(seconds_left(&format!("cache-control: {}", members.join(", "))), Err(Unshareable::Forbidden));
        }
    }
}
