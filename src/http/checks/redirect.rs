//! A route's `redirect`. A request that is at that URL already goes on, so one route can both send its viewers to
//! HTTPS and serve them there.

use http::{HeaderValue, StatusCode, header};

use super::fixed_status;
use super::reply::Reply;
use crate::http::origin::client_request::{Client, ClientRequest};
use crate::http::routes;

pub fn check(request: &ClientRequest, client: &Client) -> Result<(), Box<Reply>> {
    let route = &request.target.route;
    let Some(template) = &route.settings.redirect else { return Ok(()) };
    // The target keeps its token, which the client will need at the new URL.
    let token = request.target.path_token.as_ref().map_or(String::new(), |token| format!("/token={token}"));
    let query = request.head.uri.query().map_or(String::new(), |query| format!("?{query}"));
    let path = request.target.path_and_query.path();
    // With a URL's site directly before it, the target stays whole: the route strips the prefix for its origin.
    let has_new_prefix = route.settings.redirects_to_other_path();
    let new_path =
        if has_new_prefix { String::from_utf8_lossy(route.at_origin(path.as_bytes())) } else { path.into() };
    let location =
        template.replace("{host}", request.host()).replace("{target}", &format!("{token}{new_path}{query}"));

    let own_target = format!("{token}{path}{query}");
    if location.strip_suffix(&own_target).is_some_and(|site| is_own_site(site, request, client)) {
        return Ok(());
    }
    let status = fixed_status::status_of(&route.settings).unwrap_or(StatusCode::PERMANENT_REDIRECT);
    match HeaderValue::from_bytes(location.as_bytes()) {
        Ok(location) => Err(Reply::new(status, "").with(header::LOCATION, location)),
        Err(_) => Err(Reply::new(StatusCode::BAD_REQUEST, "the target is invalid\n")),
    }
}

/// A `site` without a port stands for any, since the client may have reached forebay through another.
fn is_own_site(site: &str, request: &ClientRequest, client: &Client) -> bool {
    let Some((scheme, authority)) = site.split_once("://") else { return site.is_empty() };
    let default_port = if client.is_tls { ":443" } else { ":80" };
    let authority = authority.strip_suffix(default_port).unwrap_or(authority);
    let own = [request.host(), routes::host_of(&request.head).unwrap_or_default()];
    scheme == client.scheme() && own.iter().any(|own| own.eq_ignore_ascii_case(authority))
}
