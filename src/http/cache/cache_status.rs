//! `Cache-Status` (RFC 9211): how forebay came by a response.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::headers;
use crate::metrics::{Cached, Label, Tier};
use crate::object::CacheStatus;

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

#[derive(Clone, Copy)]
pub struct CacheStatusHeader(&'static str, pub Cached);

impl CacheStatusHeader {
    pub const MISS: Self = Self("forebay; fwd=uri-miss", Cached::Miss);
    pub const METHOD: Self = Self("forebay; fwd=method", Cached::Pass);
    pub const BYPASS: Self = Self("forebay; fwd=bypass", Cached::Pass);

    /// `tier` is where the first byte was, if the object has one.
    pub fn of(status: CacheStatus, collapsed: bool, tier: Option<Tier>) -> Self {
        let cached = match (status, tier) {
            (CacheStatus::Revalidated, _) => Cached::Revalidated,
            (CacheStatus::Stale, _) => Cached::Stale,
            (CacheStatus::Miss | CacheStatus::Replaced, _) | (_, Some(Tier::Upstream)) => Cached::Miss,
            (CacheStatus::Ram | CacheStatus::Disk, _) => Cached::Hit,
        };
        let words = match (status, collapsed, tier) {
            (CacheStatus::Miss, false, _) => return Self::MISS,
            (CacheStatus::Miss, true, _) => "forebay; fwd=uri-miss; collapsed",
            (CacheStatus::Revalidated, false, _) => "forebay; fwd=stale; detail=unchanged",
            (CacheStatus::Revalidated, true, _) => "forebay; fwd=stale; collapsed; detail=unchanged",
            (CacheStatus::Replaced, false, _) => "forebay; fwd=stale",
            (CacheStatus::Replaced, true, _) => "forebay; fwd=stale; collapsed",
            (CacheStatus::Stale, _, _) => "forebay; fwd=stale; detail=origin-failed",
            (_, _, Some(Tier::Upstream)) => "forebay; fwd=partial",
            (CacheStatus::Disk, _, _) | (_, _, Some(Tier::Disk)) => "forebay; hit; detail=disk",
            (_, _, Some(Tier::Swap)) => "forebay; hit; detail=swap",
            (_, _, Some(Tier::Sov)) => "forebay; hit; detail=sov",
            (_, _, None) => "forebay; hit",
        };
        Self(words, cached)
    }

    /// Goes after the entries of caches nearer the origin, on one line with them. `staleness` is how long ago
    /// the response expired, if it has.
    pub fn add_to(self, headers: &mut HeaderMap, staleness: Option<Duration>) {
        let value = match staleness.filter(|_| self.0.contains("hit") || self.0.ends_with("failed")) {
            Some(staleness) => headers::extended(
                Some(headers),
                CACHE_STATUS,
                &format!("{}; ttl=-{}", self.0, staleness.as_secs() + 1),
            ),
            None if headers.contains_key(CACHE_STATUS) => {
                headers::extended(Some(headers), CACHE_STATUS, self.0)
            }
            None => HeaderValue::from_static(self.0),
        };
        headers.insert(CACHE_STATUS, value);
    }
}

/// Whether the last cache on a response's way, of whatever make, says that it had to ask further.
pub fn was_forwarded(response: &HeaderMap) -> bool {
    let last = headers::list(response, CACHE_STATUS).last().unwrap_or_default();
    last.split(|&byte| byte == b';').any(|it| it.trim_ascii().starts_with(b"fwd=") && !it.ends_with(b"stale"))
}

/// Whether the last cache on a response's way is a forebay whose copy has stood in for a failing origin.
pub fn says_origin_failed(response: &HeaderMap) -> bool {
    let last = headers::list(response, CACHE_STATUS).last().unwrap_or_default();
    last.starts_with(CacheStatusHeader::of(CacheStatus::Stale, false, None).0.as_bytes())
}

/// The tier that the last cache on a response's way names, if that is a forebay.
pub fn tier_named_in(response: &HeaderMap) -> Option<Tier> {
    let ours = headers::list(response, CACHE_STATUS).last()?.strip_prefix(b"forebay; ")?;
    match ours.strip_prefix(b"hit; detail=") {
        Some(detail) => Tier::ALL.iter().copied().find(|tier| detail.starts_with(tier.name().as_bytes())),
        None => ours.starts_with(b"fwd=").then_some(Tier::Upstream),
    }
}
