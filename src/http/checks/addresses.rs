//! A route's `allow` and `deny`.

use std::net::IpAddr;

use http::StatusCode;

use super::reply::Reply;
use crate::config::{Network, RouteSettings};
use crate::metrics::Reason;

pub fn check(route: &RouteSettings, client: IpAddr) -> Result<(), Box<Reply>> {
    if !allows(route, client) {
        return Err(Reply::refusal(
            Reason::AddressDenied,
            StatusCode::FORBIDDEN,
            "this address may not have this path\n",
        ));
    }
    Ok(())
}

pub fn allows(route: &RouteSettings, client: IpAddr) -> bool {
    !Network::any_has(&route.deny, client)
        && (route.allow.is_empty() || Network::any_has(&route.allow, client))
}
