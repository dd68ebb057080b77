//! Works out the [`Reason`] of a response that is not a hit.

use http::{HeaderMap, Method, StatusCode};

use crate::http::cache::freshness::{self, Exchange, Unshareable};
use crate::http::origin::client_request::ClientRequest;
use crate::http::origin::is_failure;
use crate::metrics::{Reason, Tier};
use crate::object::{CacheStatus, Failure, Object};
use crate::runtime::Timestamp;

pub fn of_failure(failure: &Failure) -> Reason {
    match failure {
        Failure::NoRoute | Failure::NoObject => Reason::NoRoute,
        Failure::Unreachable => Reason::OriginUnreachable,
        Failure::TimedOut => Reason::OriginTimeout,
        Failure::Broken => Reason::OriginBrokeOff,
        Failure::Invalid(_) | Failure::Misdirected => Reason::OriginInvalid,
        Failure::Refused | Failure::Changed | Failure::Lost => Reason::ObjectChanged,
        Failure::NoCredentials => Reason::NoCredentials,
        Failure::Overloaded | Failure::NoDescriptors | Failure::TooManyFetches => Reason::Overloaded,
        Failure::ReadOnly | Failure::ViewerFailed => Reason::BadRequest,
    }
}

/// An object that is being served, and how the lookup came by it.
pub struct Served<'a> {
    pub object: &'a Object,
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub cache_status: CacheStatus,
    /// Where its first byte was.
    pub tier: Option<Tier>,
    /// Whether admission has kept it off a store that could have taken it.
    pub is_rejected: bool,
}

/// `None` for a hit.
pub fn of_object(served: Served, request: &ClientRequest) -> Option<Reason> {
    let Served { object, status, headers, .. } = served;
    Some(match served.cache_status {
        CacheStatus::Ram | CacheStatus::Disk if served.tier == Some(Tier::Upstream) => Reason::Partial,
        CacheStatus::Ram | CacheStatus::Disk => return None,
        CacheStatus::Stale => Reason::OriginError,
        _ if has_failed(status) => Reason::OriginError,
        _ if object.metadata().needs_validation() => {
            why_not_stored(status, headers, request).unwrap_or(Reason::NoLifetime)
        }
        CacheStatus::Revalidated | CacheStatus::Replaced => Reason::Expired,
        CacheStatus::Miss if served.is_rejected && status == StatusCode::OK => Reason::NotAdmitted,
        CacheStatus::Miss if object.name.is_variant() => Reason::NewVariant,
        CacheStatus::Miss => Reason::NotInCache,
    })
}

/// Of an origin's response that goes to this client alone.
pub fn of_pass(status: StatusCode, headers: &HeaderMap, request: &ClientRequest) -> Reason {
    if has_failed(status) {
        Reason::OriginError
    } else if !matches!(request.head.method, Method::GET | Method::HEAD) {
        Reason::Method
    } else {
        let otherwise = if is_content(status) { Reason::Unusable } else { Reason::UncacheableStatus };
        why_not_stored(status, headers, request).unwrap_or(otherwise)
    }
}

fn has_failed(status: StatusCode) -> bool {
    is_failure(status) || status.is_server_error()
}

fn is_content(status: StatusCode) -> bool {
    matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED)
}

fn why_not_stored(status: StatusCode, headers: &HeaderMap, request: &ClientRequest) -> Option<Reason> {
    let now = Timestamp::now();
    let stored_status = if is_content(status) { StatusCode::OK } else { status };
    let exchange = Exchange { sent: now, received: now };
    let route = &request.target.route.settings;
    Some(match freshness::of(stored_status, headers, exchange, route, request.has_credentials()).err()? {
        Unshareable::Credentials => Reason::Authorization,
        Unshareable::SetsCookie => Reason::SetCookie,
        Unshareable::VariesOnAnything => Reason::VaryStar,
        Unshareable::TooLarge => Reason::Unusable,
        _ if !is_content(status) => Reason::UncacheableStatus,
        Unshareable::Forbidden => Reason::NoStore,
        Unshareable::NeverReusable => Reason::NoLifetime,
    })
}
