//! The routes of one version of the settings.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{StatusCode, Version, header};

use super::exposure::Exposures;
use super::host::{bare_host, host_of, under_host};
use super::route::{Route, RouteRef, Target};
use super::token::{self, TokenFields};
use super::url_argument::UrlArgument;
use super::{path, query};
use crate::config::{LinkSettings, RouteSettings};
use crate::object::Name;
use crate::packet::NameRef;
use crate::runtime::{LocalArc, PerWorker};
use crate::store::ANY_HOST;
use crate::upstream::{Fib, RouteId};

/// The status and the body of the response to a request that is refused.
pub type Refusal = (StatusCode, &'static str);

pub struct Routes {
    routes: PerWorker<LocalArc<[Route]>>,
    hosts: BTreeSet<String>,
    fib: Fib<RouteId>,
    /// The same routes by their normalized paths; `None` unless a route has restrictions.
    normalized_fib: Option<Fib<RouteId>>,
    has_token_keys: bool,
    has_auth: bool,
    /// The query parameters in which any route has a token.
    token_parameters: Vec<String>,
}

impl Routes {
    pub fn new(settings: &[RouteSettings]) -> Self {
        let fib_of = |spell: fn(&str) -> Vec<u8>| {
            let mut fib = Fib::default();
            for (at, route) in settings.iter().enumerate().filter(|(_, route)| !route.is_ndn_only) {
                for host in route.all_hosts() {
                    let prefix = [host.as_bytes(), &spell(&route.prefix)].concat();
                    for suffix in route.suffixes() {
                        fib.add(prefix.clone(), spell(suffix), RouteId(at));
                    }
                }
            }
            fib
        };
        let routes: Arc<[_]> =
            settings.iter().enumerate().map(|(at, route)| Route::new(RouteId(at), route)).collect();
        let token_parameters: BTreeSet<_> =
            routes.iter().flat_map(|route| &route.carriers.parameters).collect();
        Self {
            hosts: settings.iter().flat_map(RouteSettings::all_hosts).map(String::from).collect(),
            fib: fib_of(|text| text.into()),
            normalized_fib: routes.iter().any(Route::has_restrictions).then(|| fib_of(path::normalized)),
            has_token_keys: settings.iter().any(|route| !route.token_keys.is_empty()),
            has_auth: settings.iter().any(|route| route.auth.is_some()),
            token_parameters: token_parameters.into_iter().cloned().collect(),
            routes: PerWorker::new(|| LocalArc::new(&routes)),
        }
    }

    /// Validates the request's host, and resolves its target.
    pub fn target_of(&self, request: &Parts) -> Result<Target, Refusal> {
        let bad = |why| Err((StatusCode::BAD_REQUEST, why));
        let hosts = request.headers.get_all(header::HOST).iter().count();
        if hosts > 1 || hosts == 0 && request.version == Version::HTTP_11 {
            return bad("a request needs exactly one Host header\n");
        }
        let Some(host) = host_of(request).map_or(Some(""), bare_host) else {
            return bad("the Host is invalid\n");
        };
        match request.uri.path_and_query() {
            Some(target) => self.resolve(host, target),
            None => bad("the target must be a path that starts with /\n"),
        }
    }

    /// Finds the route and makes the cache key. `host` has no port.
    pub fn resolve(&self, host: &str, target: &PathAndQuery) -> Result<Target, Refusal> {
        let bad = |why| Err((StatusCode::BAD_REQUEST, why));
        if !target.as_str().starts_with('/') {
            return bad("the target must be a path that starts with /\n");
        }
        let Some(resolved) = path::without_dot_segments(target.path()) else {
            return bad("the path leads out of the root\n");
        };
        if path::has_parent_segment(&resolved) {
            return bad("the path has two dots that only some origins read as a segment\n");
        }
        let in_path = token::split_path(&resolved).filter(|&(token, rest)| self.is_token(token, host, rest));
        let path = in_path.map_or(&*resolved, |(_, rest)| rest);
        let (route, matched_host) = self
            .route_in(&self.fib, host, path.as_bytes())
            .ok_or((StatusCode::NOT_FOUND, "no route matches this host and path\n"))?;
        if self.may_be_read_as_restricted(host, path, route) {
            return bad("the path is another spelling of one that needs a token or has other rules\n");
        }

        let is_token = |name: &str| route.carriers.has_parameter(name);
        let mut path_and_query = target.clone();
        if path != target.path() || route.settings.needs_token() && target.query().is_some() {
            let rest = query::without(path, target.query(), is_token);
            path_and_query =
                rest.parse().map_err(|_| (StatusCode::BAD_REQUEST, "the target is invalid\n"))?;
        }
        let key = query::without(path, path_and_query.query(), |name| {
            query::is_left_out(name, &route.settings.ignore_query)
        });
        let name = Name::new(&under_host(self.host_of_key(route, matched_host, path), key.as_bytes()))
            .ok_or((StatusCode::URI_TOO_LONG, "the target is longer than 8192 bytes\n"))?;
        let route = RouteRef { all: self.routes.own().clone(), id: route.id };
        Ok(Target { route, name, path_and_query, path_token: in_path.map(|(token, _)| token.into()) })
    }

    /// Whether `/token=TEXT`, followed by `rest`, carries a token. A playlist may lead from there to an open route.
    fn is_token(&self, text: &str, host: &str, rest: &str) -> bool {
        let needs_token = |(route, _): (&Route, _)| route.settings.needs_token();
        self.has_auth
            || self.has_token_keys
                && (TokenFields::parse(text).is_some()
                    || self.route_in(&self.fib, host, rest.as_bytes()).is_some_and(needs_token))
    }

    /// A route's hosts share the objects of its first host, except on paths for which that host has another route.
    fn host_of_key<'a>(&self, route: &'a Route, matched_host: &'a str, path: &str) -> &'a str {
        let first = route.settings.first_host();
        let is_shared = matched_host == first
            || self.fib.route_for(&under_host(first, path.as_bytes())) == Some(route.id);
        if is_shared { first } else { matched_host }
    }

    /// Makes a URL safe to log.
    pub fn scrub(&self, url: &str) -> String {
        token::scrub_with(url, &self.token_parameters)
    }

    /// A warning for each route that serves what another one protects.
    pub fn exposures(&self, links: &[LinkSettings]) -> Vec<String> {
        let route_for = |host: &str, path: &str| Some(self.route_in(&self.fib, host, path.as_bytes())?.0.id);
        Exposures { routes: self.routes.own(), links, route_for }.warnings()
    }

    /// The URL's target on each host on which it has a route. Fails if there is none.
    pub fn targets_of(&self, url: &UrlArgument) -> Result<Vec<Target>, String> {
        let hosts: Vec<_> =
            url.host.as_deref().map_or_else(|| self.hosts_for(None).collect(), |host| vec![host]);
        let mut targets = Vec::new();
        let mut refusal = "no route matches this host and path";
        let mut names = HashSet::new();
        for host in hosts {
            match self.resolve(host, &url.target) {
                Ok(target) if names.insert(target.name.clone()) => targets.push(target),
                Ok(_) => {}
                Err((_, why)) => refusal = why,
            }
        }
        if targets.is_empty() {
            return Err(format!("{}{}: {}", url.site, self.scrub(url.target.as_str()), refusal.trim_end()));
        }
        Ok(targets)
    }

    /// What the names under a URL start with. A bare path gets an `ANY_HOST` prefix, which covers all hosts. It also
    /// gets a prefix for each host, for members of an older release that does not know `ANY_HOST`.
    pub fn prefixes_of(&self, url: &UrlArgument) -> Vec<Vec<u8>> {
        let target = url.target.as_str().trim_end_matches('*');
        // What follows the last slash may be the start of a name, such as `.hidden`.
        let (directory, rest) = target.split_at(url.target.path().rfind('/').map_or(0, |slash| slash + 1));
        let path = [&path::without_dot_segments(directory).unwrap_or(directory.into()), rest].concat();
        let path = token::split_path(&path).map_or(&*path, |(_, rest)| rest).as_bytes();
        let mut hosts: BTreeSet<_> = self.hosts_for(url.host.as_deref()).collect();
        let overlaps = |prefix: &[u8]| prefix.starts_with(path) || path.starts_with(prefix);
        let routes = self.routes.own().iter().map(|route| &route.settings);
        let sharing =
            routes.filter(|it| overlaps(it.prefix.as_bytes()) && it.all_hosts().any(|it| hosts.contains(it)));
        let first_hosts: Vec<_> = sharing.map(RouteSettings::first_host).collect();
        hosts.extend(first_hosts);
        let mut prefixes: Vec<Vec<u8>> =
            hosts.into_iter().map(|host| under_host(host, path).into()).collect();
        if url.host.is_none() && !prefixes.is_empty() {
            prefixes.push([ANY_HOST, path].concat());
        }
        prefixes
    }

    /// The route that has `name` under its `ndn_prefix`.
    pub fn publishing(&self, name: NameRef) -> Option<&RouteSettings> {
        self.routes.own().iter().map(|route| &route.settings).find(|route| route.publishes(name))
    }

    /// The routes' hosts that `host` matches, the most specific first; without `host`, all of them.
    fn hosts_for<'a>(&'a self, host: Option<&'a str>) -> impl Iterator<Item = &'a str> {
        let all = host.is_none().then_some(&self.hosts).into_iter().flatten();
        let has_hosts = self.hosts.last().is_some_and(|last| !last.is_empty());
        let own = host.filter(|_| has_hosts).into_iter().flat_map(|host| {
            let host = host.trim_end_matches('.').to_ascii_lowercase();
            let wildcards: Vec<_> =
                host.match_indices('.').map(|(dot, _)| format!("*{}", &host[dot..])).collect();
            [host]
                .into_iter()
                .chain(wildcards)
                .filter(|host| !host.is_empty())
                .filter_map(|host| self.hosts.get(&host))
        });
        all.chain(own).chain(host.and(self.hosts.get(""))).map(String::as_str)
    }

    /// Whether some origin would take `path` for one that lies on another route, which has restrictions.
    fn may_be_read_as_restricted(&self, host: &str, path: &str, own: &Route) -> bool {
        let Some(fib) = &self.normalized_fib else { return false };
        let normalized = path::normalized(path);
        let other = |path: &[u8]| {
            let (other, _) = self.route_in(fib, host, path)?;
            (other.has_restrictions() && other.id != own.id).then_some(other)
        };
        // An origin may also serve `/a.mp4` for `/a.mp4/.` or `/a.mp4/b`.
        let mut shorter = (1..normalized.len())
            .filter(|&end| normalized[end] == b'/')
            .filter_map(|end| other(&normalized[..end]));
        other(&normalized).is_some() || shorter.any(|other| !other.settings.suffix.is_empty())
    }

    /// The route, and the one of its hosts that has matched.
    fn route_in<'a>(
        &'a self,
        fib: &Fib<RouteId>,
        host: &'a str,
        path: &[u8],
    ) -> Option<(&'a Route, &'a str)> {
        let mut hosts = self.hosts_for(Some(host));
        hosts.find_map(|host| Some((&self.routes.own()[fib.route_for(&under_host(host, path))?.0], host)))
    }
}
