//! Request collapsing: all who miss at once share one lookup, and this file decides who may have its result.
//!
//! An answer that may be stored and reused goes to every waiter. An answer for a single request goes only to waiters
//! with the same fingerprint. The others start over, and then share a lookup only with their equals.

use std::cell::LazyCell;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::context::Context;
use super::found::{Found, Lookup, LookupWaiter, WaitOutcome};
use super::lookup::look_up;
use super::pit::PendingLookup;
use super::request::Request;
use crate::object::Failure;
use crate::runtime::Timestamp;

/// Joins the lookup of the request's name, or starts it. If `by_fingerprint`, only equal requests share it.
pub async fn await_lookup(context: &Arc<Context>, request: &Request, by_fingerprint: bool) -> WaitOutcome {
    if !by_fingerprint && context.hit_for_miss.contains(&request.name, request.upstream.as_ref()) {
        return WaitOutcome::Done(Box::pin(look_up(context, request, true)).await);
    }
    let (sender, outcome) = oneshot::channel();
    let key = (request.name.clone(), by_fingerprint.then(|| request.fingerprint()));
    let waiter = LookupWaiter { request: request.clone(), outcome: sender };
    if let Some(pending) = context.pit.join_lookup(key, waiter) {
        // The lookup has a task of its own, so that it goes on for the others if the first viewer leaves.
        tokio::spawn(look_up_for_all(context.clone(), request.clone(), pending));
    }
    outcome.await.unwrap_or(WaitOutcome::Done(Err(Failure::Overloaded)))
}

/// Looks up the first waiter's `request`, and tells every waiter the outcome.
pub async fn look_up_for_all(
    context: Arc<Context>,
    request: Request,
    mut pending: PendingLookup<LookupWaiter>,
) {
    let result = look_up(&context, &request, false).await;
    let mut waiters = pending.finish().into_iter();
    let first = waiters.next();
    let fingerprint = LazyCell::new(|| request.fingerprint());
    for waiter in waiters {
        let is_equal = || *fingerprint == waiter.request.fingerprint();
        let outcome = outcome_for(&context, &waiter.request, &request, &result, is_equal);
        let _ = waiter.outcome.send(outcome);
    }
    if let Some(first) = first {
        let _ = first.outcome.send(WaitOutcome::Done(result));
    }
}

/// What a `waiter` gets of the `result` for the `first` request. `is_equal` compares the two fingerprints.
fn outcome_for(
    context: &Context,
    waiter: &Request,
    first: &Request,
    result: &Result<Lookup, Failure>,
    is_equal: impl Fn() -> bool,
) -> WaitOutcome {
    let found = match result {
        Ok(Lookup::Found(found)) => found,
        _ if first.cause.is_prefetch() => return WaitOutcome::StartOver,
        Err(failure) => return WaitOutcome::Done(Err(failure.clone())),
        Ok(Lookup::Pass(_)) if is_equal() => return WaitOutcome::Done(Ok(Lookup::Pass(None))),
        Ok(Lookup::Pass(_)) => return WaitOutcome::StartOverByFingerprint,
    };
    let object = &found.object;
    let is_other_variant = object.name != waiter.name;
    let is_unconfirmed_guess =
        first.guessed_after_bytes.is_some() && object.staleness(Timestamp::now(), None).is_some();
    // The waiter may have come after a purge, and the origin was asked before it.
    let is_purged = object.is_invalidated() || found.is_from_origin() && context.store.is_soft_purged(object);
    if is_other_variant || is_purged || is_unconfirmed_guess {
        return WaitOutcome::StartOver;
    }
    if found.is_for_one_request() && !is_equal() || !context.can_complete(object, waiter.range) {
        return WaitOutcome::StartOverByFingerprint;
    }
    WaitOutcome::Done(Ok(Lookup::Found(Found { collapsed: true, ..found.clone() })))
}
