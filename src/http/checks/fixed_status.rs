//! A route's `status`, for a takedown or a health check.

use http::StatusCode;

use super::reply::Reply;
use crate::config::RouteSettings;

pub fn check(route: &RouteSettings) -> Result<(), Box<Reply>> {
    match status_of(route) {
        Some(status) if route.has_fixed_status() => Err(Reply::new(status, format!("{status}\n"))),
        _ => Ok(()),
    }
}

pub fn status_of(route: &RouteSettings) -> Option<StatusCode> {
    StatusCode::from_u16(route.status?.0 as u16).ok()
}
