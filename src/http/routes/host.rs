//! The host of a request, and the host within a cache key.

use std::borrow::Cow;

use http::header;
use http::request::Parts;
use http::uri::Authority;

use crate::object::Name;

/// The request's host and port. An absolute target, which is all that HTTP/2 has, takes precedence over `Host`.
pub fn host_of(request: &Parts) -> Option<&str> {
    let in_header = || request.headers.get(header::HOST).map(|host| host.to_str().unwrap_or("?"));
    request.uri.authority().map(Authority::as_str).or_else(in_header)
}

/// The host without its port; `None` if `authority` is invalid.
pub fn bare_host(authority: &str) -> Option<&str> {
    let is_valid = authority.len() <= 261
        && authority.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte));
    let without_port = authority.rsplit_once(':').filter(|(_, port)| !port.contains(']'));
    is_valid.then(|| without_port.map_or(authority, |(host, _)| host))
}

/// A name is its route's host, if that has one, and then the path and the query.
pub fn under_host<'a>(host: &str, path: &'a [u8]) -> Cow<'a, [u8]> {
    if host.is_empty() { path.into() } else { [host.as_bytes(), path].concat().into() }
}

/// The host under which a name is stored; empty for a route of every host.
pub fn host_in(name: &Name) -> &str {
    let name_bytes = name.base();
    str::from_utf8(&name_bytes[..name_bytes.len() - target_in(name).len()]).unwrap_or_default()
}

/// The path and the query of a name, which is what an origin is asked for.
pub fn target_in(name: &Name) -> &[u8] {
    let name = name.base();
    &name[name.iter().position(|&byte| byte == b'/').unwrap_or(0)..]
}
