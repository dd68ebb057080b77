//! Makes a response from an object that a lookup has found: a hit, or a miss whose fetch has begun.
//!
//! The response is returned only once its first body byte is in RAM, so that a failure up to then can still be
//! reported by a status.

use std::sync::Arc;

use http::{StatusCode, header};

use super::body::Body;
use super::cache::cache_status::CacheStatusHeader;
use super::cache::directives::Directives;
use super::cache::selection::{self, Selection};
use super::cache::stored_headers;
use super::compress::Compressor;
use super::multipart;
use super::origin::client_request::ClientRequest;
use super::prediction::ManifestLearner;
use super::refresh::Candidate;
use super::reporting::reason::{self, Served};
use super::request::RoutedRequest;
use super::response::{Answer, response_of};
use crate::metrics::Tier;
use crate::object::{BatchNo, ByteRange, CacheStatus, Failure, Offset, Span};
use crate::router::{Found, Request, Router};
use crate::runtime::Timestamp;

pub enum Outcome {
    Served(Answer),
    /// The lookup has been changed, and has to be repeated.
    StartOver,
    /// The object cannot answer this request.
    Bypass,
}

/// Answers `request` with `found`, which is the result of `lookup`.
pub async fn object(
    router: &Arc<Router>,
    learner: &Arc<ManifestLearner>,
    compressor: &Compressor,
    request: &Arc<RoutedRequest>,
    router_request: &mut Request,
    found: Found,
    write_bytes: usize,
) -> Result<Outcome, Failure> {
    // Decide whether this object may answer this request.
    let object = found.object.clone();
    let metadata = object.metadata();
    let (status, mut headers) = stored_headers::decode(&metadata.raw_headers);
    if request.has_credentials()
        && !found.is_for_one_request()
        && !Directives::of(&headers).allow_sharing_despite_credentials()
    {
        return Ok(Outcome::Bypass);
    }
    let now = Timestamp::now();
    let candidate = Candidate { request, found: &found, metadata: &metadata, status, headers: &headers };
    if let Some(refresh) = candidate.refresh(router_request.range, router_request.refresh, now) {
        router_request.refresh = Some(refresh);
        return Ok(Outcome::StartOver);
    }
    object.set_sov_priority(router_request.sov_priority);
    learner.on_object(request, &found, status, &headers);

    // Select the bytes, by the request's encodings, conditions and ranges. A member compresses for its own client.
    let head = &request.head;
    let mut gzipped = None;
    if request.target.route.settings.compress.0 && status == StatusCode::OK && !request.is_member() {
        gzipped = Box::pin(compressor.gzip(router, request, &found, &mut headers)).await;
    }
    let mut arrived_bytes = None;
    if object.has_unknown_length() && status == StatusCode::OK && head.headers.contains_key(header::RANGE) {
        arrived_bytes = await_range(router, request, &found).await;
        // The whole object answers only a range from 0 on.
        if object.has_unknown_length() && arrived_bytes.is_none() && router_request.range != ByteRange::WHOLE
        {
            return Ok(Outcome::Bypass);
        }
    }
    let plain_length = (!object.has_unknown_length()).then(|| object.length());
    let length = gzipped.as_ref().map(|bytes| bytes.len() as u64).or(plain_length);
    let selection = match status {
        StatusCode::OK => selection::select_within(head, &mut headers, length, length.or(arrived_bytes)),
        other => selection::whole(head, other, &mut headers, length),
    };
    // A range counts the plain bytes, so it could not continue these.
    if gzipped.is_some() {
        headers.remove(header::ACCEPT_RANGES);
    }
    headers.insert(header::AGE, now.since(metadata.generated_at).as_secs().into());
    request.tag(&mut headers, metadata.price);

    // Start to read them.
    let Found { status: cache_status, collapsed, .. } = found;
    let is_rejected = found.is_rejected() && router.store.has_disks();
    let stored_status = status;
    let upstream = router_request.upstream.clone();
    let mut waited_for = None;
    let (status, body, tier) = match (selection, gzipped) {
        (Selection::One(status, span), _) if span.is_empty() => {
            (status, Body::EMPTY, router.tier_of_start(&object))
        }
        (Selection::One(status, _), Some(bytes)) => {
            let tier = slowest_tier(cache_status, Tier::Sov);
            router.metrics.served_bytes[tier].inc_by(bytes.len() as u64);
            router.store.record_request(&object, BatchNo(0), metadata.price, tier == Tier::Upstream);
            waited_for = Some(tier);
            (status, Body::Whole(bytes), Some(tier))
        }
        (Selection::One(status, span), None) => {
            if status != StatusCode::PARTIAL_CONTENT {
                require_whole(router, router_request, &found)?;
            }
            let mut reader = Box::new(router.read(found, upstream, span));
            reader.expect_bursts(write_bytes as u64);
            let tier = reader.begin().await?;
            waited_for = Some(slowest_tier(cache_status, tier));
            (status, Body::Object(reader), Some(tier))
        }
        (Selection::Several(spans), _) => {
            require_whole(router, router_request, &found)?;
            let mut first = router.read(found.clone(), upstream.clone(), spans[0]);
            waited_for = Some(first.begin().await?);
            let mut first = Some(first);
            let router = router.clone();
            let reader_for = move |span| {
                first.take().unwrap_or_else(|| router.read(found.clone(), upstream.clone(), span))
            };
            let body = multipart::body(&mut headers, spans, object.length(), reader_for);
            (StatusCode::PARTIAL_CONTENT, Body::stream(body, None), waited_for)
        }
    };

    let served =
        Served { object: &object, status: stored_status, headers: &headers, cache_status, tier, is_rejected };
    let reason = reason::of_object(served, request);
    let cache_status = CacheStatusHeader::of(cache_status, collapsed, tier);
    cache_status.add_to(&mut headers, object.staleness(now, router_request.max_age));
    router.metrics.requests[cache_status.1].inc();
    for cookie in request.cookies.lock().drain(..) {
        headers.append(header::SET_COOKIE, cookie);
    }
    Ok(Outcome::Served(Answer { response: response_of(status, headers, body), tier: waited_for, reason }))
}

/// The slower of the tier that had the metadata and the tier that had the first byte.
fn slowest_tier(status: CacheStatus, first_byte: Tier) -> Tier {
    match status {
        CacheStatus::Disk if first_byte != Tier::Upstream => Tier::Disk,
        CacheStatus::Ram | CacheStatus::Disk | CacheStatus::Stale => first_byte,
        CacheStatus::Miss | CacheStatus::Revalidated | CacheStatus::Replaced => Tier::Upstream,
    }
}

/// Waits a moment for the requested range of an object of unknown length. Returns the range's end if it has arrived.
async fn await_range(router: &Router, request: &ClientRequest, found: &Found) -> Option<u64> {
    let end = match request.only_range() {
        Some(ByteRange::Span(span)) if span.end != Span::ALL.end => Some(span.end.0),
        _ => None,
    };
    // An origin that ignores ranges and gives no length is seldom live, and players want the length.
    let has_ignored_range = !found.collapsed && found.status != CacheStatus::Ram;
    if end.is_none() || has_ignored_range {
        router.await_length(&found.object).await;
    }
    let end = end?;
    router.await_byte(&found.object, Offset(end - 1)).await.then_some(end)
}

/// Widens `router_request` to the whole object. Fails with `Lost`, which repeats the lookup, if `found` cannot provide it.
fn require_whole(router: &Router, router_request: &mut Request, found: &Found) -> Result<(), Failure> {
    let was_whole = router_request.range == ByteRange::WHOLE;
    router_request.range = ByteRange::WHOLE;
    if was_whole || router.can_complete(&found.object, ByteRange::WHOLE) {
        Ok(())
    } else {
        Err(Failure::Lost)
    }
}
