//! Validates routes.

use std::collections::HashSet;

use http::uri::Authority;
use http::{HeaderName, HeaderValue};

use super::invalid::{Invalid, require};
use super::routes::RouteSettings;
use super::settings::Settings;
use super::values::MIN_KEY_BYTES;
use crate::packet::NameBuf;

/// Routes may not set these headers, which decide how a message is framed or which bytes it holds.
const RESERVED_HEADERS: [&str; 9] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-range",
    "host",
    "range",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Fills in the default route and each route's links, then checks all routes.
pub fn complete_and_check(settings: &mut Settings) -> Result<(), Invalid> {
    if settings.routes.is_empty() && !settings.links.is_empty() {
        settings.routes.push(RouteSettings::default());
    }
    for route in &mut settings.routes {
        if route.links.is_empty() {
            let usable =
                settings.links.iter().filter(|link| !link.is_ndn() || route.for_interests().is_some());
            route.links = usable.map(|link| link.name.clone()).collect();
        }
        route.is_ndn_only =
            settings.links.iter().all(|link| link.is_ndn() || !route.links.contains(&link.name));
        route.host.make_ascii_lowercase();
        for site in &mut route.cors {
            *site = site.trim_end_matches('/').to_ascii_lowercase();
        }
    }
    let mut taken = HashSet::new();
    for (at, route) in settings.routes.iter().enumerate() {
        let key = |key: &str| format!("route[{at}].{key}");
        check_matching(route, &key)?;
        let is_new = route.is_ndn_only
            || route.suffixes().all(|suffix| taken.insert((&route.host, &route.prefix, suffix)));
        require!(is_new, key("prefix"), "a prefix of its own, found {:?} twice", route.prefix);

        let names: Vec<&str> = settings.links.iter().map(|link| link.name.as_str()).collect();
        require!(!route.links.is_empty(), key("links"), "a [[link]] to fetch from");
        for name in &route.links {
            let is_known = names.contains(&name.as_str());
            require!(is_known, key("links"), "one of the links {names:?}, found {name:?}");
        }
        check_rules(route, &key)?;
        check_ndn(settings, at, &key)?;
    }
    Ok(())
}

fn check_ndn(settings: &Settings, at: usize, key: &dyn Fn(&str) -> String) -> Result<(), Invalid> {
    let route = &settings.routes[at];
    let has_ndn_link = settings.links.iter().any(|link| link.is_ndn() && route.links.contains(&link.name));
    require!(
        !has_ndn_link || route.for_interests().is_some(),
        key("links"),
        "no NDN link on a route with host, suffix or token_keys, or whose prefix is no NDN name"
    );
    let is_published = |own: NameBuf| settings.routes.iter().any(|other| other.publishes(own.as_name()));
    require!(
        !has_ndn_link || !route.for_interests().is_some_and(is_published),
        key("prefix"),
        "one that is not under a route's ndn_prefix, where no Interest reaches an NDN link"
    );
    let Some(prefix) = &route.ndn_prefix else { return Ok(()) };
    let is_new = settings.routes[..at].iter().all(|earlier| earlier.ndn_prefix != route.ndn_prefix);
    require!(is_new, key("ndn_prefix"), "a prefix of its own, found {} twice", prefix.0);
    let key = &key("ndn_prefix");
    require!(settings.ndn.is_on(), key, "an address in ndn.listen to go with it");
    require!(
        !route.is_ndn_only,
        key,
        "an HTTP link to publish; to forward Interests over NDN links, use prefix"
    );
    require!(route.token_keys.is_empty(), key, "no token_keys beside it, since Interests carry no token");
    require!(route.prefix.ends_with('/'), key, "a prefix that ends in / to go with it");
    Ok(())
}

fn check_matching(route: &RouteSettings, key: &dyn Fn(&str) -> String) -> Result<(), Invalid> {
    let RouteSettings { host, prefix, .. } = route;
    let bare = host.strip_prefix("*.").unwrap_or(host);
    let is_host =
        bare.parse::<Authority>().is_ok_and(|authority| authority.host() == bare) && !bare.contains('*');
    require!(
        host.is_empty() || is_host,
        key("host"),
        "a host such as \"cdn.example\" or \"*.example\", without a port, found {host:?}"
    );
    require!(prefix.starts_with('/'), key("prefix"), "a path that starts with /, found {prefix:?}");
    for (name, part) in
        [("prefix", prefix)].into_iter().chain(route.suffix.iter().map(|suffix| ("suffix", suffix)))
    {
        require!(
            part.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#*".contains(&byte)),
            key(name),
            "a path as in a URL, percent-encoded and without ?, # or *, found {part:?}"
        );
    }
    Ok(())
}

fn check_rules(route: &RouteSettings, key: &dyn Fn(&str) -> String) -> Result<(), Invalid> {
    let is_in_order = route.min_lifetime.zip(route.max_lifetime).is_none_or(|(min, max)| min.0 <= max.0);
    require!(is_in_order, key("min_lifetime"), "no more than max_lifetime");
    if let Some(host) = &route.upstream_host {
        let is_host = host.parse::<Authority>().is_ok() && !host.contains('@');
        require!(is_host, key("upstream_host"), "a host such as \"origin.example\", found {host:?}");
    }
    for site in &route.cors {
        let is_site = site
            .split_once("://")
            .is_some_and(|(_, host)| host.parse::<Authority>().is_ok() && !host.contains('*'));
        require!(
            site == "*" || is_site,
            key("cors"),
            "\"*\" or a site such as \"https://www.example\", found {site:?}"
        );
    }
    let are_long = route.token_keys.iter().all(|secret| secret.0.len() >= MIN_KEY_BYTES);
    require!(
        are_long,
        key("token_keys"),
        "keys of at least {MIN_KEY_BYTES} characters, as from `openssl rand -hex 32`"
    );

    let requests = route.request_headers.iter().map(|(name, value)| ("request_headers", name, &value.0));
    let responses = route.response_headers.iter().map(|(name, value)| ("response_headers", name, value));
    for (table, name, value) in requests.chain(responses) {
        let is_free = name.parse::<HeaderName>().is_ok_and(|name| !RESERVED_HEADERS.contains(&name.as_str()));
        require!(is_free, key(table), "a header's name other than {RESERVED_HEADERS:?}, found {name:?}");
        require!(HeaderValue::from_str(value).is_ok(), key(table), "one line of text for {name}");
    }
    Ok(())
}
