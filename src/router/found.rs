//! The results of a lookup.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::in_flight::{Source, Subscription};
use super::request::Request;
use crate::object::{CacheStatus, Failure, Object};
use crate::upstream::PassResponse;

pub enum Lookup {
    Found(Found),
    /// The cache cannot answer. If the lookup has not brought the origin's response, the face fetches it itself.
    Pass(Option<PassResponse>),
}

/// An object that may be served, and how the lookup came by it.
#[derive(Clone)]
pub struct Found {
    pub object: Arc<Object>,
    pub status: CacheStatus,
    /// Whether another viewer's request did the work.
    pub collapsed: bool,
    /// Keeps the fetch that brought the object going until a reader takes over.
    pub(super) subscription: Option<Subscription>,
    /// Whether bytes fetched for this viewer go to the SSD; `None` if admission has yet to decide.
    pub(super) admitted: Option<bool>,
}

impl Found {
    pub fn new(object: Arc<Object>, status: CacheStatus) -> Self {
        Self { object, status, collapsed: false, subscription: None, admitted: None }
    }

    /// Whether the origin has sent or confirmed the object during the lookup.
    pub fn is_from_origin(&self) -> bool {
        matches!(self.status, CacheStatus::Miss | CacheStatus::Revalidated | CacheStatus::Replaced)
    }

    /// Whether the lookup has started a fetch that admission keeps off the SSD.
    pub fn is_rejected(&self) -> bool {
        let source = self.subscription.as_ref().map(Subscription::source);
        self.admitted.is_none() && source == Some(Source::Link { admitted: false })
    }

    /// Whether the origin's answer holds for one request only, and for others with the same fingerprint.
    pub fn is_for_one_request(&self) -> bool {
        self.is_from_origin() && self.object.metadata().needs_validation()
    }
}

/// A request that waits in the PIT for a lookup.
pub struct LookupWaiter {
    pub request: Request,
    pub outcome: oneshot::Sender<WaitOutcome>,
}

/// Every way in which that wait can end.
pub enum WaitOutcome {
    Done(Result<Lookup, Failure>),
    /// The result is of no use to this waiter, which has to look again.
    StartOver,
    /// The result was for one request. The waiter looks again, and shares that lookup only with equal requests.
    StartOverByFingerprint,
}
