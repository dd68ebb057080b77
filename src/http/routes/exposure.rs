//! Finds routes that serve what another route protects, most often because routes inherit nothing from each other.
//!
//! For each pair of routes, this makes up a path that both would fetch, and asks which route a request for it takes.

use super::route::Route;
use crate::config::RouteSettings;
use crate::upstream::RouteId;

/// At most one warning for each route. `route_for` takes a host and a path.
pub fn find(routes: &[Route], route_for: impl Fn(&str, &str) -> Option<RouteId>) -> Vec<String> {
    let protected: Vec<_> = routes.iter().filter(|route| route.settings.is_protected()).collect();
    let exposure_by = |open: &Route| {
        protected.iter().find_map(|closed| {
            let lacking = protection_lacking(&open.settings, &closed.settings)?;
            let takes_it = |(host, path): &(&str, String)| route_for(host, path) == Some(open.id);
            let (host, path) = requests_for_both(&open.settings, &closed.settings).into_iter().find(takes_it)?;
            Some(format!(
                "route[{}] serves {host}{path} without the {lacking} of route[{}]; give it the same, put that \
                 in [defaults], or say `public = true`",
                open.id.0, closed.id.0
            ))
        })
    };
    let may_expose = |route: &&Route| !route.settings.public.0 && !route.settings.link_names().is_empty();
    routes
        .iter()
        .filter(may_expose)
        .filter(|route| !route.settings.has_fixed_status())
        .filter_map(exposure_by)
        .collect()
}

fn protection_lacking(open: &RouteSettings, closed: &RouteSettings) -> Option<&'static str> {
    // A wide route with a status is the usual way to refuse all that no other route takes.
    let is_takedown = closed.has_fixed_status()
        && closed.status.is_some_and(|status| status.0 >= 400)
        && closed.prefix.len() > open.prefix.len();
    if closed.has_fixed_status() {
        is_takedown.then_some("status")
    } else if closed.needs_token() && !open.needs_token() {
        Some(if closed.auth.is_some() { "auth" } else { "token_keys" })
    } else if !closed.allow.is_empty() && open.allow.is_empty() {
        Some("allow")
    } else if !closed.deny.is_empty() && !open.has_address_rules() {
        Some("deny")
    } else {
        None
    }
}

/// Hosts and paths that match `open`, and ask for something that `closed` would serve too.
fn requests_for_both<'a>(open: &'a RouteSettings, closed: &'a RouteSettings) -> Vec<(&'a str, String)> {
    let mut requests = Vec::new();
    let suffixes = open.suffixes().flat_map(|own| closed.suffixes().map(move |other| (own, other)));
    let Some(suffix) = suffixes.filter_map(|(own, other)| longer(own, other, |a, b| a.ends_with(b))).next()
    else {
        return requests;
    };
    // The same URL matches both routes.
    if let Some(prefix) = longer(&open.prefix, &closed.prefix, |a, b| a.starts_with(b)) {
        let hosts = open.all_hosts().filter(|host| closed.all_hosts().any(|other| covers(other, host)));
        requests.extend(hosts.map(|host| (host, format!("{prefix}…{suffix}"))));
    }
    // Another URL leads to the same file of the same origin.
    let has_same_origin = open.upstream_host == closed.upstream_host
        && open.link_names().iter().any(|link| closed.link_names().contains(link));
    let at_origin = |route: &'a RouteSettings| if route.strip_prefix.0 { "/" } else { route.prefix.as_str() };
    if has_same_origin
        && let Some(prefix) = longer(at_origin(open), at_origin(closed), |a, b| a.starts_with(b))
    {
        let stripped = if open.strip_prefix.0 { open.prefix.trim_end_matches('/') } else { "" };
        requests.extend(open.all_hosts().map(|host| (host, format!("{stripped}{prefix}…{suffix}"))));
    }
    requests
}

/// The one of two texts that `extends` the other.
fn longer<'a>(a: &'a str, b: &'a str, extends: fn(&str, &str) -> bool) -> Option<&'a str> {
    [(a, b), (b, a)].into_iter().find(|(long, short)| extends(long, short)).map(|(long, _)| long)
}

fn covers(pattern: &str, host: &str) -> bool {
    pattern.is_empty()
        || pattern == host
        || pattern.strip_prefix('*').is_some_and(|domain| host.ends_with(domain))
}
