//! Validates routes.

use std::collections::HashSet;

use http::uri::Authority;
use http::{HeaderName, HeaderValue};

use super::invalid::{Invalid, require};
use super::routes::{FRAMING_HEADERS, RouteSettings};
use super::settings::Settings;
use super::{spelling, validate_auth};
use crate::packet::NameBuf;

const REDIRECT_STATUSES: [usize; 5] = [301, 302, 303, 307, 308];

/// Fills in the default route and each route's links, then checks all routes.
pub fn complete_and_check(settings: &mut Settings) -> Result<(), Invalid> {
    if settings.routes.is_empty() && !settings.links.is_empty() {
        settings.routes.push(RouteSettings::default());
    }
    for route in &mut settings.routes {
        if route.has_fixed_status() {
            route.links = Some(Vec::new());
        } else if route.links.is_none() {
            let usable =
                settings.links.iter().filter(|link| !link.is_ndn() || route.for_interests().is_some());
            route.links = Some(usable.map(|link| link.name.clone()).collect());
        }
        let links = route.link_names();
        route.is_ndn_only = !links.is_empty()
            && settings.links.iter().all(|link| link.is_ndn() || !links.contains(&link.name));
        for name in route.hosts.iter_mut().chain(&mut route.remove_response_headers) {
            name.make_ascii_lowercase();
        }
        for site in &mut route.cors {
            *site = site.trim_end_matches('/').to_ascii_lowercase();
        }
    }
    let mut taken = HashSet::new();
    for (at, route) in settings.routes.iter().enumerate() {
        let key = |key: &str| format!("route[{at}].{key}");
        check_matching(route, &key)?;
        let is_new = route.is_ndn_only
            || route
                .all_hosts()
                .all(|host| route.suffixes().all(|suffix| taken.insert((host, &route.prefix, suffix))));
        require!(is_new, key("prefix"), "a prefix of its own, found {:?} twice", route.prefix);
        check_links(settings, route, &key)?;
        check_rules(route, &key)?;
        check_reply(route, &key)?;
        check_headers(route, &key)?;
        validate_auth::check(route, &key)?;
        check_ndn(settings, at, &key)?;
    }
    Ok(())
}

fn check_links(
    settings: &Settings,
    route: &RouteSettings,
    key: &dyn Fn(&str) -> String,
) -> Result<(), Invalid> {
    if route.link_names().is_empty() && route.status.is_none() && route.redirect.is_none() {
        let hint =
            if settings.links.is_empty() { "" } else { "; leave `links` out for all links, or set a status" };
        return Err(Invalid::new(key("links"), format!("expected a [[link]] to fetch from{hint}")));
    }
    let names: Vec<&str> = settings.links.iter().map(|link| link.name.as_str()).collect();
    for name in route.link_names() {
        require!(
            names.contains(&name.as_str()),
            key("links"),
            "one of the links {names:?}, found {name:?}{}",
            spelling::hint(name, names.iter().copied())
        );
    }
    Ok(())
}

fn check_ndn(settings: &Settings, at: usize, key: &dyn Fn(&str) -> String) -> Result<(), Invalid> {
    let route = &settings.routes[at];
    let has_ndn_link =
        settings.links.iter().any(|link| link.is_ndn() && route.link_names().contains(&link.name));
    require!(
        !has_ndn_link || route.for_interests().is_some(),
        key("links"),
        "no NDN link on a route with host, suffix or token_keys, with auth, allow, deny or status, or whose prefix is no NDN name"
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
    require!(
        !route.needs_token(),
        key,
        "no token_keys beside it and no auth, since Interests carry no token"
    );
    require!(!route.is_protected(), key, "no allow, deny or status beside it, which apply only to HTTP");
    require!(route.prefix.ends_with('/'), key, "a prefix that ends in / to go with it");
    Ok(())
}

fn check_matching(route: &RouteSettings, key: &dyn Fn(&str) -> String) -> Result<(), Invalid> {
    let RouteSettings { name, hosts, prefix, .. } = route;
    if let Some(name) = name {
        let is_plain = (1..=128).contains(&name.len()) && !name.contains(char::is_control);
        require!(is_plain, key("name"), "one line of 1 to 128 bytes, found {name:?}");
    }
    for host in hosts {
        let bare = host.strip_prefix("*.").unwrap_or(host);
        require!(
            bare.parse::<Authority>().is_ok_and(|authority| authority.host() == bare) && !bare.contains('*'),
            key("host"),
            "a host such as \"cdn.example\" or \"*.example\", without a port, found {host:?}"
        );
    }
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
    let prefix = &route.prefix;
    require!(
        !route.strip_prefix.0 || prefix.ends_with('/'),
        key("strip_prefix"),
        "a prefix that ends in / to go with it, found {prefix:?}"
    );
    if let Some(requests) = route.rate_limit.map(|limit| limit.requests.0) {
        require!(requests >= 0.001, key("rate_limit.requests"), "at least 0.001 a second, found {requests}");
    }
    Ok(())
}

fn check_reply(route: &RouteSettings, key: &dyn Fn(&str) -> String) -> Result<(), Invalid> {
    if let Some(status) = route.status.map(|status| status.0) {
        let is_redirect = REDIRECT_STATUSES.contains(&status);
        require!(!is_redirect || route.redirect.is_some(), key("status"), "a redirect to go with {status}");
        require!(
            is_redirect || route.redirect.is_none(),
            key("status"),
            "one of {REDIRECT_STATUSES:?} beside a redirect, found {status}"
        );
    }
    let Some(redirect) = &route.redirect else { return Ok(()) };
    let example = redirect.replace("{host}", "host").replace("{target}", "/target");
    if let Some(name) = example.split('{').nth(1).and_then(|rest| rest.split('}').next()) {
        let hint = spelling::hint(name, ["host", "target"]);
        return Err(Invalid::new(
            key("redirect"),
            format!("expected {{host}} or {{target}}, found {{{name}}}{hint}"),
        ));
    }
    // A client must not be able to choose the host, as with `{target}` for `//other.example/`.
    let after_scheme = example.strip_prefix("https://").or(example.strip_prefix("http://"));
    let is_url = after_scheme.is_some_and(|rest| !rest.is_empty() && !rest.starts_with('/'));
    let is_path = redirect.starts_with('/') && !example.starts_with("//");
    require!(
        (is_url || is_path) && example.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'$'),
        key("redirect"),
        "a URL or a path such as \"https://{{host}}{{target}}\", percent-encoded and without $, found {redirect:?}"
    );
    Ok(())
}

fn check_headers(route: &RouteSettings, key: &dyn Fn(&str) -> String) -> Result<(), Invalid> {
    for pattern in &route.remove_response_headers {
        let start = pattern.strip_suffix('*').unwrap_or(pattern);
        require!(
            start.parse::<HeaderName>().is_ok()
                && !start.contains('*')
                && !FRAMING_HEADERS.contains(&&**pattern),
            key("remove_response_headers"),
            "a header's name or its start and a *, other than {FRAMING_HEADERS:?}, found {pattern:?}"
        );
    }
    let requests = route.request_headers.iter().map(|(name, value)| ("request_headers", name, &value.0));
    let responses = route.response_headers.iter().map(|(name, value)| ("response_headers", name, value));
    for (table, name, value) in requests.chain(responses) {
        let is_free = name.parse::<HeaderName>().is_ok_and(|name| !FRAMING_HEADERS.contains(&name.as_str()));
        require!(is_free, key(table), "a header's name other than {FRAMING_HEADERS:?}, found {name:?}");
        require!(HeaderValue::from_str(value).is_ok(), key(table), "one line of text for {name}");
    }
    Ok(())
}
