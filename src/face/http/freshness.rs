//! Whether a shared cache may keep a response, for how long, and by what it knows its bytes again (RFC 9111).

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};

use super::headers::{self, decimal};
use crate::store::Timestamp;

/// Without a stated lifetime, a response is fresh for a tenth of the time since it changed, up to this.
const MAX_HEURISTIC_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// RFC 9111, section 1.2.2.
const MAX_SECONDS: u64 = 1 << 31;

/// When a request went out, and when its answer came.
#[derive(Clone, Copy)]
pub struct Exchange {
    pub sent: Timestamp,
    pub received: Timestamp,
}

#[derive(Debug, PartialEq)]
pub struct Life {
    pub born: Timestamp,
    pub expires: Timestamp,
}

/// Why a response goes to one viewer only.
#[derive(Debug, PartialEq)]
pub enum Unshareable {
    Forbidden,
    SetsCookie,
    /// On more than the encoding, which forebay always asks for in the same way.
    Varies,
    /// It has no lifetime, and nothing to revalidate it by.
    NeverReusable,
}

pub fn life(response: &HeaderMap, exchange: Exchange) -> Result<Life, Unshareable> {
    if directive(response, "no-store").is_some() || directive(response, "private").is_some() {
        return Err(Unshareable::Forbidden);
    }
    if response.contains_key(header::SET_COOKIE) {
        return Err(Unshareable::SetsCookie);
    }
    if headers::list(response, header::VARY).any(|name| !name.eq_ignore_ascii_case(b"accept-encoding")) {
        return Err(Unshareable::Varies);
    }
    let date = headers::date(response, header::DATE).unwrap_or(exchange.received);
    let lifetime = lifetime(response, date);
    if lifetime.is_zero()
        && !response.contains_key(header::ETAG)
        && !response.contains_key(header::LAST_MODIFIED)
    {
        return Err(Unshareable::NeverReusable);
    }
    // `Date` is cut to whole seconds, so only whole seconds of the difference are age.
    let apparent_age = Duration::from_secs(exchange.received.since(date).as_secs());
    let stated_age = headers::list(response, header::AGE).next().and_then(seconds).unwrap_or_default();
    let born = exchange.received.minus(apparent_age.max(stated_age + exchange.received.since(exchange.sent)));
    Ok(Life { born, expires: born.plus(lifetime) })
}

/// What proves that two responses hold the same bytes, if anything does (RFC 9110, section 8.8).
pub fn validator(response: &HeaderMap) -> Option<Bytes> {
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

/// A lifetime that is stated and cannot be read is zero.
fn lifetime(response: &HeaderMap, date: Timestamp) -> Duration {
    if directive(response, "no-cache").is_some() {
        Duration::ZERO
    } else if let Some(stated) = directive(response, "s-maxage").or_else(|| directive(response, "max-age")) {
        seconds(stated).unwrap_or_default()
    } else if response.contains_key(header::EXPIRES) {
        headers::date(response, header::EXPIRES).map_or(Duration::ZERO, |expires| expires.since(date))
    } else {
        let unchanged_for =
            headers::date(response, header::LAST_MODIFIED).map(|modified| date.since(modified));
        (unchanged_for.unwrap_or_default() / 10).min(MAX_HEURISTIC_LIFETIME)
    }
}

/// The argument of a `Cache-Control` directive; empty if it has none.
fn directive<'a>(response: &'a HeaderMap, wanted: &str) -> Option<&'a [u8]> {
    headers::list(response, header::CACHE_CONTROL).find_map(|member| {
        let mut parts = member.splitn(2, |&byte| byte == b'=');
        let is_it = parts.next()?.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes());
        is_it.then(|| parts.next().unwrap_or_default())
    })
}

fn seconds(text: &[u8]) -> Option<Duration> {
    let seconds = decimal(str::from_utf8(text).ok()?.trim_matches('"'))?;
    Some(Duration::from_secs(seconds.min(MAX_SECONDS)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::face::http::headers::parsed;

    const DATE: &str = "date: Sun, 06 Nov 1994 08:49:37 GMT";
    const NOW: Timestamp = Timestamp(784_111_777_500);

    fn seconds_left(lines: &str) -> Result<u64, Unshareable> {
        let life = life(&parsed(&format!("{lines}\n{DATE}")), Exchange { sent: NOW, received: NOW })?;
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
            ("cache-control: max-age=60\ndate: Sun, 06 Nov 1994 08:49:07 GMT", Ok(30)),
            ("expires: Sun, 06 Nov 1994 08:50:37 GMT", Ok(60)),
            ("last-modified: Sun, 06 Nov 1994 08:39:37 GMT", Ok(60)),
            ("last-modified: Thu, 01 Jan 1970 00:00:00 GMT", Ok(24 * 3600)),
            ("expires: 0\nlast-modified: Thu, 01 Jan 1970 00:00:00 GMT", Ok(0)),
            ("cache-control: no-cache, max-age=60\netag: \"a\"", Ok(0)),
            ("cache-control: max-age=-1", Err(Unshareable::NeverReusable)),
            ("cache-control: max-age=60, No-Store", Err(Unshareable::Forbidden)),
            ("cache-control: max-age=60, private=\"x\"", Err(Unshareable::Forbidden)),
            ("cache-control: max-age=60\nset-cookie: a=b", Err(Unshareable::SetsCookie)),
            ("cache-control: max-age=60\nvary: accept-encoding, origin", Err(Unshareable::Varies)),
        ] {
            assert_eq!(seconds_left(lines), expected, "{lines}");
        }
    }

    #[test]
    fn only_a_strong_validator_joins_parts() {
        let has_validator = |lines: &str| validator(&parsed(&format!("{lines}\n{DATE}"))).is_some();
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
            place: prop::sample::Index,
        ) {
            let mut members = others;
            members.insert(place.index(members.len() + 1), "no-store".into());
            prop_assert_eq!(seconds_left(&format!("cache-control: {}", members.join(", "))), Err(Unshareable::Forbidden));
        }
    }
}
