//! Puts one URL into the store, as a client without headers would request it.

use std::sync::Arc;

use http::StatusCode;

use super::cache::{cache_status, stored_headers};
use super::origin::client_request::ClientRequest;
use super::request::{OriginClients, RoutedRequest};
use super::routes::Target;
use super::{cluster, origin};
use crate::manifest::MAX_BYTES;
use crate::object::CacheStatus;
use crate::router::{Cause, Found, Lookup, Router, preload};

pub struct Pushed {
    pub length: u64,
    /// The object's content, if it is a manifest.
    pub manifest: Option<Vec<u8>>,
}

/// `throttle` is awaited with the size of each slice that the store lacked. With `is_refresh`, even a fresh copy is
/// revalidated.
pub async fn push<Throttled: Future<Output = ()>>(
    router: &Router,
    origin_clients: &Arc<OriginClients>,
    target: Target,
    is_refresh: bool,
    throttle: impl FnMut(usize) -> Throttled,
) -> Result<Pushed, String> {
    let (mut head, ()) = http::Request::new(()).into_parts();
    if is_refresh {
        cluster::ask_for_refresh(&mut head.headers);
    }
    let request = origin_clients.attach(ClientRequest::new(head, target, None, Cause::Push));
    let push_to_owner = origin_clients.cluster.as_ref().and_then(|cluster| cluster.push_to_owner(&request));
    let found = store_whole(router, &request, throttle).await?;
    if let Some(push_to_owner) = push_to_owner {
        push_to_owner.await?;
    }

    let object = found.object.clone();
    let (_, headers) = stored_headers::decode(&object.metadata().raw_headers);
    let mut manifest = None;
    if request.target.is_manifest(&headers) {
        let content = router.read_whole(found, request.upstream(), MAX_BYTES).await;
        manifest = Some(content.ok_or("it is a manifest of more than 8 MiB")?);
    }
    Ok(Pushed { length: object.length(), manifest })
}

pub async fn store_whole<Throttled: Future<Output = ()>>(
    router: &Router,
    request: &Arc<RoutedRequest>,
    throttle: impl FnMut(usize) -> Throttled,
) -> Result<Found, String> {
    let router_request = request.router_request();
    let (status, found) = match router.lookup(&router_request).await.map_err(|failure| failure.to_string())? {
        Lookup::Found(found) => (stored_headers::decode(&found.object.metadata().raw_headers).0, Some(found)),
        Lookup::Pass(Some(response)) => (origin::from_pass_response(response).status(), None),
        Lookup::Pass(None) => (StatusCode::OK, None),
    };
    if status != StatusCode::OK {
        return Err(format!("the origin answered {status}"));
    }
    let found = found.ok_or("the origin's headers do not let a shared cache keep it")?;
    if router_request.refresh.is_some() && is_stand_in(&found) {
        return Err("the origin failed, so the stored copy is not revalidated".into());
    }
    preload(router, found.clone(), &router_request, throttle).await.map_err(|error| error.to_string())?;
    Ok(found)
}

/// Whether a stored copy, here or at the router that was asked, has stood in for a failing origin.
fn is_stand_in(found: &Found) -> bool {
    let (_, headers) = stored_headers::decode(&found.object.metadata().raw_headers);
    found.status == CacheStatus::Stale || cache_status::says_origin_failed(&headers)
}
