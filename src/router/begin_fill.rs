//! Makes an object of the origin's first response, and starts the fetch that takes in its body.
//!
//! If the response varies by request headers, its name gets a *Vary marker*: an object without bytes that holds the
//! Vary list. Each variant's name includes the marker's version, so removing the marker removes all variants.

use std::sync::Arc;

use super::context::Context;
use super::fetch::{self, Fetch};
use super::found::{Found, Lookup};
use super::in_flight::{InFlight, Source};
use super::request::{Cause, Request};
use crate::object::{BatchNo, CacheStatus, Metadata, Name, Object, Offset, SequenceNo, Validator};
use crate::store::Store;
use crate::upstream::{Content, LinkId, RetryPolicy, Storability, Upstream};

/// `stored` is the version that the cache had when the request was sent.
pub fn begin_fill(
    context: &Arc<Context>,
    request: &Request,
    upstream: &Upstream,
    stored: Option<&Arc<Object>>,
    version: SequenceNo,
    (mut content, link): (Content, LinkId),
) -> Lookup {
    let store = &context.store;
    let Some(name) = name_for(store, request, stored.is_some(), version, &mut content) else {
        return Lookup::Pass(None);
    };
    let metadata = content.metadata.clone();
    let storability = content.storability;
    // A range far into an object of unknown length must not pull in all that comes before it.
    let requested = match content.validator.length {
        Validator::UNKNOWN_LENGTH => content.span,
        length => store.geometry.widen(request.range.within(length)),
    };
    let first_batch = store.geometry.batch_at(requested.start);
    let has_body = !content.span.is_empty() || content.validator.length == 0;
    let admitted = has_body && admit(store, request, upstream, &name, first_batch, &content);

    // An answer for one request may differ from the last whatever its validator says, so only a 304 confirms it.
    let confirmed = stored.filter(|stored| {
        stored.name == name
            && !stored.is_invalidated()
            && !metadata.needs_validation()
            && stored.validator().is_provably(&content.validator)
    });
    let mut found = match confirmed {
        Some(object) => Found::new(object.clone(), CacheStatus::Revalidated),
        None => {
            if let Some(outdated) = stored
                && (storability != Storability::Nowhere || content.is_gone)
            {
                store.remove(outdated);
            }
            let object = Arc::new(Object::new(name, version, content.validator.clone(), metadata.clone()));
            Found::new(object, if stored.is_some() { CacheStatus::Replaced } else { CacheStatus::Miss })
        }
    };
    let object = found.object.clone();
    object.set_sov_priority(request.sov_priority);
    if storability != Storability::Anywhere {
        found.admitted = Some(false);
    }

    // Without a validator no later range can bring the bytes, so they are taken even if this viewer wants none.
    let wants_bytes =
        requested.start < Offset(object.length()) || !object.can_fetch_parts() && object.length() > 0;
    let mut fetch = None;
    if has_body && wants_bytes && (confirmed.is_none() || !store.holds(&object, first_batch)) {
        let span = fetch::span_to_take(store.geometry, requested, &content, object.length());
        let io = InFlight::new(Source::Link { admitted }, span, requested.start);
        let (pending, subscription) = context.pit.with_io(object.id, |all| all.add(io));
        found.subscription = Some(subscription);
        let unanswered =
            Fetch::new(context.clone(), object.clone(), upstream.clone(), RetryPolicy::FAIL_OVER, pending);
        fetch = Some(unanswered.with_response(requested, content, link));
    }
    // The object enters the store only now, so that whoever finds it finds its fetch too.
    if confirmed.is_some() {
        store.update(&object, Metadata { price: object.metadata().price, validated: version, ..metadata });
    } else if storability != Storability::Nowhere {
        store.insert(&object);
    }
    if let Some(fetch) = fetch {
        tokio::spawn(fetch.run());
    } else if admitted && object.length() == 0 {
        store.write_metadata(&object);
    }
    Lookup::Found(found)
}

/// The name for `content`, which is a variant's if it has a Vary list; `None` if it has to be passed instead.
/// A variant past its marker's limit becomes unstorable.
fn name_for(
    store: &Arc<Store>,
    request: &Request,
    has_stored_version: bool,
    version: SequenceNo,
    content: &mut Content,
) -> Option<Name> {
    let name = match content.vary_list.take() {
        // An error must not put a Vary marker in the place of content.
        Some(_) if content.storability == Storability::Nowhere && has_stored_version => return None,
        Some(list) => {
            request.variant_name(&store.vary_marker(request.name.without_variant(), version, list))?
        }
        None => request.name.clone(),
    };
    if name.is_variant()
        && let Some(marker) = store.get(&name.without_variant())
        && !marker.count_variant(&name)
    {
        content.storability = Storability::Nowhere;
    }
    Some(name)
}

/// Whether the fetch writes to the SSD.
fn admit(
    store: &Store,
    request: &Request,
    upstream: &Upstream,
    name: &Name,
    first: BatchNo,
    content: &Content,
) -> bool {
    match request.cause {
        _ if content.storability != Storability::Anywhere => false,
        Cause::Push => false,
        Cause::MembersPush => true,
        Cause::Viewer | Cause::Prefetch { .. } => {
            upstream.origin.may_store(name)
                && store.admit(name, first, content.metadata.price, content.is_from_source)
        }
    }
}
