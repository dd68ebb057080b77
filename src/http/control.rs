//! Answers the control requests of other members: probes (OPTIONS), purges (DELETE or POST) and pushes (PUT).

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use http_body_util::{BodyExt, Limited};

use super::body::Body;
use super::cluster::{ID, PurgeMessage, ROUTE};
use super::origin::client_request::{CDN_ID, ClientRequest};
use super::push;
use super::request::OriginClients;
use super::response::text_response;
use super::routes::Routes;
use super::transport::RequestBody;
use crate::router::{Cause, Router};
use crate::store::Store;

/// More than the admin listener takes, since one URL may be a name on several hosts.
const MAX_PURGE_BYTES: usize = 128 << 20;
const PURGE_TIMEOUT: Duration = Duration::from_secs(60);

/// The caller has authenticated the member.
pub async fn respond(
    router: &Router,
    routes: &Routes,
    origin_clients: &Arc<OriginClients>,
    head: &Parts,
    body: RequestBody,
    member: IpAddr,
) -> Response<Body> {
    let status = match head.method {
        Method::OPTIONS if router.store.is_loaded() => StatusCode::NO_CONTENT,
        Method::OPTIONS => StatusCode::SERVICE_UNAVAILABLE,
        Method::DELETE | Method::POST => {
            match tokio::time::timeout(PURGE_TIMEOUT, purge(&router.store, body, member)).await {
                Ok(true) => StatusCode::NO_CONTENT,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            }
        }
        Method::PUT => match store_as_owner(router, routes, origin_clients, head, member).await {
            Ok(()) => StatusCode::NO_CONTENT,
            Err(why) => return text_response(StatusCode::INSUFFICIENT_STORAGE, why),
        },
        _ => StatusCode::NOT_IMPLEMENTED,
    };
    let mut response = text_response(status, "");
    response.headers_mut().insert(ID, HeaderValue::from_static(&CDN_ID));
    response
}

/// Returns whether the purge has succeeded.
async fn purge(store: &Arc<Store>, body: RequestBody, member: IpAddr) -> bool {
    let Ok(body) = Limited::new(body, MAX_PURGE_BYTES).collect().await else { return false };
    let body = body.to_bytes();
    let purge = PurgeMessage::decode(&body);
    if !PurgeMessage::is_invalidation(&body) {
        tracing::info!("purge requested by the member {member}: {purge}");
        return store.purge(&purge).await.is_ok();
    }
    for name in &purge.names {
        store.invalidate(name).await;
    }
    true
}

async fn store_as_owner(
    router: &Router,
    routes: &Routes,
    origin_clients: &Arc<OriginClients>,
    head: &Parts,
    member: IpAddr,
) -> Result<(), String> {
    let target = routes.target_of(head).map_err(|(_, why)| why.trim_end())?;
    tracing::info!("push requested by the member {member}: {}", target.name);
    let (mut bare, ()) = http::Request::new(()).into_parts();
    if let Some(route) = head.headers.get(ROUTE) {
        bare.headers.insert(ROUTE, route.clone());
    }
    let request = origin_clients.attach(ClientRequest::new(bare, target, None, Cause::Push));
    if request.is_misdirected() {
        return Err("it has other members or other routes".into());
    }
    push::store_whole(router, &request, |_| async {}).await?;
    Ok(())
}
