//! Finds routes that serve what another route protects, most often because routes inherit nothing from each other.
//!
//! For each pair of routes, this makes up a path that both would fetch, and asks which route a request for it takes.

use super::route::Route;
use crate::config::{AuthSettings, HttpUrl, LinkSettings, LinkUrl, Network, RouteSettings};
use crate::upstream::RouteId;

pub struct Exposures<'a, F> {
    pub routes: &'a [Route],
    pub links: &'a [LinkSettings],
    /// Takes a host and a path.
    pub route_for: F,
}

/// Paths that start with `prefix` on the server of a link's `url`.
struct AtOrigin<'a> {
    url: &'a HttpUrl,
    upstream_host: &'a Option<String>,
    prefix: String,
}

impl<'a, F: Fn(&str, &str) -> Option<RouteId>> Exposures<'a, F> {
    pub fn warnings(&self) -> Vec<String> {
        let protected = self.routes.iter().filter(|route| route.settings.is_protected());
        let protected: Vec<_> = protected.map(|route| (route, self.protected_at_origins(route))).collect();
        let exposure_by =
            |open: &Route| protected.iter().find_map(|(closed, files)| self.exposure(open, closed, files));
        let open = self.routes.iter().filter(|route| !route.settings.public.0 && may_fetch(&route.settings));
        open.filter_map(exposure_by).chain(self.routes.iter().filter_map(unsigned_expiry)).collect()
    }

    fn exposure(&self, open: &'a Route, closed: &Route, files: &[AtOrigin]) -> Option<String> {
        let lacking = protection_lacking(&open.settings, &closed.settings)?;
        let suffixes = open
            .settings
            .suffixes()
            .flat_map(|own| closed.settings.suffixes().map(move |other| (own, other)));
        let suffix = suffixes.filter_map(|(own, other)| longer(own, other, |a, b| a.ends_with(b))).next()?;
        let prefixes = self.prefixes_for_both(open, &closed.settings, files);
        let mut requests = prefixes.into_iter().map(|(host, prefix)| (host, format!("{prefix}…{suffix}")));
        let (host, path) = requests.find(|(host, path)| (self.route_for)(host, path) == Some(open.id))?;
        Some(format!(
            "route[{}] serves {host}{path} without the {lacking} of route[{}]; give it the same, put that in \
             [defaults], or say `public = true`",
            open.id.0, closed.id.0
        ))
    }

    /// Hosts and prefixes that match `open`, and ask for something that `closed` protects.
    fn prefixes_for_both(
        &self,
        open: &'a Route,
        closed: &RouteSettings,
        files: &[AtOrigin],
    ) -> Vec<(&'a str, String)> {
        let own = &open.settings;
        let mut found = Vec::new();
        // The same URL matches both routes.
        if let Some(prefix) = longer(&own.prefix, &closed.prefix, |a, b| a.starts_with(b)) {
            let hosts = own.all_hosts().filter(|host| closed.all_hosts().any(|other| covers(other, host)));
            found.extend(hosts.map(|host| (host, prefix.into())));
        }
        // Another URL leads to the same file of the same origin.
        let stripped = if own.strip_prefix.0 { own.prefix.trim_end_matches('/') } else { "" };
        for reached in self.at_origins(open, &own.prefix) {
            let is_same_server = |it: &&AtOrigin| {
                it.url.authority == reached.url.authority && it.upstream_host == reached.upstream_host
            };
            for file in files.iter().filter(is_same_server) {
                if let Some(prefix) = longer(&reached.prefix, &file.prefix, |a, b| a.starts_with(b)) {
                    let prefix = format!("{stripped}{}", &prefix[reached.url.base_path.len()..]);
                    found.extend(own.all_hosts().map(|host| (host, prefix.clone())));
                }
            }
        }
        found
    }

    /// A takedown has no links, and protects what the routes that it overrides would fetch.
    fn protected_at_origins(&self, closed: &'a Route) -> Vec<AtOrigin<'a>> {
        let RouteSettings { prefix, .. } = &closed.settings;
        if !closed.settings.has_fixed_status() {
            return self.at_origins(closed, prefix);
        }
        let shares_host = |other: &RouteSettings| {
            other.all_hosts().any(|a| closed.settings.all_hosts().any(|b| covers(a, b) || covers(b, a)))
        };
        let overridden = self
            .routes
            .iter()
            .filter(|it| prefix.starts_with(&it.settings.prefix) && shares_host(&it.settings));
        overridden.flat_map(|route| self.at_origins(route, prefix)).collect()
    }

    /// Where `route` fetches the paths that start with `prefix`.
    fn at_origins(&self, route: &'a Route, prefix: &str) -> Vec<AtOrigin<'a>> {
        let path = String::from_utf8_lossy(route.at_origin(prefix.as_bytes()));
        let own = self.links.iter().filter(|link| route.settings.link_names().contains(&link.name));
        let urls = own.filter_map(|link| if let LinkUrl::Http(url) = &link.url { Some(url) } else { None });
        let upstream_host = &route.settings.upstream_host;
        urls.map(|url| AtOrigin { url, upstream_host, prefix: format!("{}{path}", url.base_path) }).collect()
    }
}

/// A redirect that keeps the target serves a request that is at its URL already.
fn may_fetch(route: &RouteSettings) -> bool {
    !route.link_names().is_empty() && !route.redirects_to_other_path()
}

fn protection_lacking(open: &RouteSettings, closed: &RouteSettings) -> Option<&'static str> {
    let lies_in = |all: &[Network], part: &Network| all.iter().any(|network| network.0.contains(&part.0));
    let is_allowed = |denied: &Network| {
        open.allow.is_empty()
            || lies_in(&open.allow, denied)
            || open.allow.iter().any(|it| denied.0.contains(&it.0))
    };
    if closed.has_fixed_status() {
        // A 404, or a status for all paths, is the usual way to refuse what no other route takes.
        let is_takedown =
            closed.status.is_some_and(|status| status.0 >= 400 && status.0 != 404) && closed.prefix != "/";
        is_takedown.then_some("status")
    } else if closed.needs_token() && !open.needs_token() {
        Some(if closed.auth.is_some() { "auth" } else { "token_keys" })
    } else if !closed.allow.is_empty()
        && (open.allow.is_empty() || !open.allow.iter().all(|it| lies_in(&closed.allow, it)))
    {
        Some("allow")
    } else {
        closed.deny.iter().any(|denied| is_allowed(denied) && !lies_in(&open.deny, denied)).then_some("deny")
    }
}

fn unsigned_expiry(route: &Route) -> Option<String> {
    let Some(AuthSettings::SecureLink(settings)) = &route.settings.auth else { return None };
    settings.has_unsigned_expiry().then(|| {
        format!(
            "route[{}].auth.md5 lacks $secure_link_expires, so a viewer can change a link's expiry",
            route.id.0
        )
    })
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
