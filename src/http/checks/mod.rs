//! The checks that a request passes after it has a route and before the cache sees it, one file each.
//!
//! To add a check, give it a file and a place in [`Checks::on_request`]. If it restricts who may have an object, also add it
//! to [`allows_prefetch`] and to `RouteSettings::is_protected`. A check returns at once on a route that does not use it.

mod addresses;
mod auth;
mod cdn_loop;
mod cors;
mod fixed_status;
mod rate_limit;
mod redirect;
mod reply;

use std::sync::Arc;

use http::HeaderMap;

pub use auth::Token;
pub use reply::Reply;

use self::auth::{Auth, Verified};
use self::rate_limit::RateLimiter;
use super::cache::freshness;
use super::origin::client_request::ClientRequest;
use super::routes::Target;
use crate::config::{Invalid, RouteSettings};

/// The checks of all routes, under one version of the settings.
pub struct Checks {
    auth: Auth,
    rate_limiter: Arc<RateLimiter>,
}

impl Checks {
    /// After a reload, the `old` checks' counts of requests, key sets and known tokens carry over.
    pub fn new(routes: &[RouteSettings], old: Option<&Self>) -> Result<Self, Invalid> {
        Ok(Self {
            auth: Auth::new(routes, old.map(|old| &old.auth))?,
            rate_limiter: old.map_or_else(Arc::default, |old| old.rate_limiter.clone()),
        })
    }

    /// An error is the response of the first check that has stopped the request.
    pub async fn on_request(&self, request: &ClientRequest) -> Result<Option<Verified>, Box<Reply>> {
        cdn_loop::check(request)?;
        // A member has checked its own client.
        let Some(client) = request.client.filter(|client| !client.is_member) else { return Ok(None) };
        let route = &request.target.route.settings;
        addresses::check(route, client.address)?;
        self.rate_limiter.check(route, client.address)?;
        fixed_status::check(route)?;
        redirect::check(request, &client)?;
        // A browser sends no credentials with a preflight.
        cors::answer_preflight(request)?;
        self.auth.check(request, &client).await
    }
}

/// Adds the checks' and the route's headers to any response. The route's override CORS, but can make neither a refusal
/// nor a response to one viewer's token cacheable for all.
pub fn on_response(
    request: &ClientRequest,
    token: Option<&Verified>,
    is_refusal: bool,
    response: &mut HeaderMap,
) {
    cors::add_headers(request, response);
    request.target.route.add_response_headers(response);
    if is_refusal {
        freshness::forbid_storing(response);
    }
    if let Some(token) = token {
        token.pass_on(request, response);
    }
}

/// Whether the client that sent `request` is likely to be allowed to have `predicted` too.
pub fn allows_prefetch(request: &ClientRequest, predicted: &Target) -> bool {
    let route = &predicted.route.settings;
    !route.has_fixed_status()
        && route.redirect == request.target.route.settings.redirect
        && request.client.is_none_or(|client| client.is_member || addresses::allows(route, client.address))
        && auth::allows_prefetch(request, predicted)
}

/// Whether a client that has no address and no credentials, such as one of the NDN gateway, may have `target`.
pub fn allows_anybody(target: &Target) -> bool {
    !target.route.settings.is_protected()
}
