//! One lookup that RAM could not answer at once: the object's metadata comes from an SSD, or else from the origin.

use std::sync::Arc;

use super::begin_fill::begin_fill;
use super::context::Context;
use super::found::{Found, Lookup};
use super::hedge;
use super::request::{Cause, Refresh, Request};
use crate::object::{ByteRange, CacheStatus, Failure, Geometry, Metadata, Object};
use crate::runtime::Timestamp;
use crate::upstream::{FetchRequest, Purpose, Reply, RetryPolicy, Storability, Upstream};

/// `is_hit_for_miss` tells that the last answer for the name was uncacheable.
pub async fn look_up(
    context: &Arc<Context>,
    request: &Request,
    is_hit_for_miss: bool,
) -> Result<Lookup, Failure> {
    let stored = match context.store.get(&request.name) {
        Some(object) => Some(Found::new(object, CacheStatus::Ram)),
        None if context.store.has_metadata(&request.name).await => {
            hedge::load_metadata(context, request).await?
        }
        None => None,
    };
    let purpose = match &stored {
        Some(found) => match reason_to_fetch(context, request, found) {
            Some(purpose) => purpose,
            None => return Ok(Lookup::Found(found.clone())),
        },
        None => Purpose::Discover,
    };
    let Some(upstream) = &request.upstream else { return Ok(Lookup::Pass(None)) };
    // A widened or unconditional request would be wasted on an answer that is likely to be uncacheable again.
    let is_plain_get = request.range == ByteRange::WHOLE && !upstream.origin.has_conditions();
    if request.cause == (Cause::Prefetch { may_fetch: false })
        || is_hit_for_miss && (request.cause.is_prefetch() || stored.is_none() && !is_plain_get)
    {
        return Ok(Lookup::Pass(None));
    }
    fetch(context, request, upstream, purpose, stored.as_ref().map(|found| &found.object)).await
}

/// Why the origin has to be asked although an object was found; `None` if the object can be served.
fn reason_to_fetch<'a>(context: &Context, request: &Request, found: &'a Found) -> Option<Purpose<'a>> {
    let object = &*found.object;
    let is_from_hedge = found.status == CacheStatus::Miss;
    if is_from_hedge || object.is_vary_marker() {
        return None;
    }
    if !context.can_complete(object, request.range) {
        return Some(Purpose::Discover);
    }
    match request.refresh {
        Some(Refresh::Headers) => return Some(Purpose::Refetch(object)),
        Some(Refresh::Bytes) => return Some(Purpose::Revalidate(object)),
        None => {}
    }
    let staleness = object.staleness(Timestamp::now(), request.max_age)?;
    // The waiters will find the object in RAM, serve it stale, and start its background update.
    let may_serve_stale =
        found.status == CacheStatus::Disk && staleness < object.metadata().stale_limits.while_revalidate;
    (!may_serve_stale).then_some(Purpose::Revalidate(object))
}

/// Asks the origin, and updates the store by its answer.
async fn fetch(
    context: &Arc<Context>,
    request: &Request,
    upstream: &Upstream,
    purpose: Purpose<'_>,
    stored: Option<&Arc<Object>>,
) -> Result<Lookup, Failure> {
    let Context { store, links, .. } = &**context;
    let stale_copy = || {
        let object = stored
            .filter(|object| !matches!(purpose, Purpose::Discover) && may_serve_on_error(request, object))?;
        Some(Lookup::Found(Found::new(object.clone(), CacheStatus::Stale)))
    };
    if let Some(stale) = stale_copy()
        && links.price_if_up(upstream.route).is_none()
    {
        return Ok(stale);
    }

    // The version is taken before the request is sent, so that a purge in the meantime covers the answer.
    let version = store.next_version();
    let range = widened(store.geometry, request.range);
    let retry = if request.cause.is_prefetch() { RetryPolicy::ONE_LINK } else { RetryPolicy::FAIL_OVER };
    let outcome = links.fetch(upstream, retry, FetchRequest { name: &request.name, range, purpose }).await;
    if matches!(outcome, Err(_) | Ok((Reply::Error(_), _)))
        && let Some(stale) = stale_copy()
    {
        return Ok(stale);
    }

    let (mut reply, link) = outcome?;
    if let Reply::Error(error) = reply {
        reply = *error;
        // An error does not replace stored content.
        if let (Reply::Content(content), Some(_)) = (&mut reply, stored) {
            content.storability = Storability::Nowhere;
        }
    }
    let is_uncacheable = matches!(reply, Reply::Uncacheable { is_lasting: true, .. });
    context.hit_for_miss.record(&request.name, upstream, is_uncacheable);
    match (reply, stored) {
        (Reply::Content(mut content), _) => {
            expire_if_unfinished(request, upstream, content.validator.length, &mut content.metadata);
            Ok(begin_fill(context, request, upstream, stored, version, (content, link)))
        }
        (Reply::Unchanged(mut metadata), Some(object)) => {
            expire_if_unfinished(request, upstream, object.length(), &mut metadata);
            // The object keeps the price of the link that brought its bytes.
            store.update(object, Metadata { price: object.metadata().price, validated: version, ..metadata });
            Ok(Lookup::Found(Found::new(object.clone(), CacheStatus::Revalidated)))
        }
        (Reply::Uncacheable { supersedes, response, .. }, _) => {
            if supersedes && let Some(outdated) = stored {
                store.remove(outdated);
            }
            Ok(Lookup::Pass(response))
        }
        _ => Err(Failure::Invalid("it answers another request")),
    }
}

/// Whether `stale-if-error` covers the object. It never covers a range past the end: only the origin can tell
/// that the file has not grown so far.
fn may_serve_on_error(request: &Request, object: &Object) -> bool {
    object.staleness(Timestamp::now(), request.max_age) < Some(object.metadata().stale_limits.if_error)
        && request.range.start().0 < object.length().max(1)
}

/// The viewer's range, with the rest of the batches that it touches.
fn widened(geometry: Geometry, range: ByteRange) -> ByteRange {
    match range {
        ByteRange::Span(span) => ByteRange::Span(geometry.widen(span)),
        ByteRange::Last(bytes) => ByteRange::Last(bytes.saturating_add(geometry.batch_bytes - 1)),
        ByteRange::MetadataOnly => ByteRange::MetadataOnly,
    }
}

/// A packager may write a segment in place, while its web server hands out what is there so far. A segment whose
/// name was guessed is therefore revalidated for its first viewer, unless it is sure to be complete.
fn expire_if_unfinished(request: &Request, upstream: &Upstream, length: u64, metadata: &mut Metadata) {
    let Some(previous_bytes) = request.guessed_after_bytes else { return };
    let is_as_long_as_the_last = length > 0 && length == previous_bytes;
    if !is_as_long_as_the_last && !upstream.origin.is_finished(metadata) {
        metadata.expire();
    }
}
