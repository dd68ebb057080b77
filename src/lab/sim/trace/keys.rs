//! Tells which downloads are of one object. With settings, that is the router's own cache key.

use std::borrow::Cow;
use std::collections::HashSet;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::download::Record;
use crate::config::{LinkPrice, RouteSettings, Settings};
use crate::http::{Routes, UrlArgument};
use crate::lab::sim::hash::Prehashed;
use crate::upstream::billing::Contract;

/// A parameter whose name has one of these words, or is one of the short names, usually signs a URL.
const SIGNING_WORDS: [&str; 8] =
    ["token", "signature", "expires", "hmac", "hdnt", "hdnea", "jwt", "key-pair-id"];
const SIGNING_NAMES: [&str; 6] = ["md5", "st", "sig", "exp", "auth", "auth_key"];

#[derive(Default)]
pub struct KeyNotes {
    /// How many objects have a name that looks signed, and the first such parameter.
    pub signed: Option<(u64, String)>,
    /// Objects that differ from an earlier one only in their query.
    pub other_queries: u64,
    /// How many downloads match no route, and the path of the first.
    pub unrouted: Option<(u64, String)>,
}

pub struct Key<'a> {
    pub hash: u64,
    /// The route's position, if the settings state prices and it has links.
    pub route: Option<u32>,
    name: Cow<'a, str>,
    seed: u64,
}

pub struct Keys {
    routes: Option<Routes>,
    /// Each route's links, with their prices for a gigabyte. Empty if no link states a price.
    links: Vec<Vec<(f64, Contract)>>,
    paths_with_a_query: HashSet<u64, Prehashed>,
    pub notes: KeyNotes,
}

impl Keys {
    pub fn new(settings: Option<&Settings>) -> Self {
        Self {
            routes: settings.map(|settings| Routes::new(&settings.routes)),
            links: settings.map(links_of_routes).unwrap_or_default(),
            paths_with_a_query: HashSet::default(),
            notes: KeyNotes::default(),
        }
    }

    pub fn of<'a>(&mut self, record: &'a Record) -> Key<'a> {
        let (name, host, route) = match self.routed(record) {
            Some((name, route)) => (name.into(), "", route),
            None => (Cow::Borrowed(&*record.name), &*record.host, None),
        };
        let seed = record.part ^ xxh3_64(host.as_bytes());
        Key { hash: xxh3_64_with_seed(name.as_bytes(), seed), route, name, seed }
    }

    /// The cache key, which has the route's host in it, and [`Key::route`].
    fn routed(&mut self, record: &Record) -> Option<(String, Option<u32>)> {
        let routes = self.routes.as_ref()?;
        let has_own_host = record.host.is_empty() || !record.name.starts_with('/');
        let url = if has_own_host {
            record.name.clone()
        } else {
            format!("http://{}{}", record.host, record.name).into()
        };
        let targets = url.parse::<UrlArgument>().and_then(|url| routes.targets_of(&url));
        let Some(target) = targets.ok().and_then(|targets| targets.into_iter().next()) else {
            let path = record.name.split('?').next().unwrap_or_default();
            self.notes.unrouted.get_or_insert_with(|| (0, routes.scrub(path))).0 += 1;
            return None;
        };
        let route = target.route.id.0;
        let has_links = self.links.get(route).is_some_and(|links| !links.is_empty());
        Some((String::from_utf8_lossy(target.name.as_bytes()).into(), has_links.then_some(route as u32)))
    }

    /// What a gigabyte of an object of so many `bytes` costs over the cheapest link of a [`Key::route`].
    pub fn price_over(&self, route: u32, bytes: u64) -> Option<f64> {
        let links = self.links[route as usize].iter();
        links
            .map(|(price, contract)| price + contract.request_price_per_gigabyte(bytes as f64))
            .reduce(f64::min)
    }

    /// Looks for signs that a new object is an earlier one under another URL.
    pub fn note_new(&mut self, key: &Key) {
        if let Some(parameter) = signing_parameter(&key.name) {
            self.notes.signed.get_or_insert_with(|| (0, parameter.into())).0 += 1;
        }
        if let Some((path, _)) = key.name.split_once('?') {
            let is_new = self.paths_with_a_query.insert(xxh3_64_with_seed(path.as_bytes(), key.seed));
            self.notes.other_queries += u64::from(!is_new);
        }
    }
}

fn links_of_routes(settings: &Settings) -> Vec<Vec<(f64, Contract)>> {
    let contracts = Contract::all_of(settings);
    let has_contract = contracts.iter().any(|(_, contract)| !contract.has_fixed_price());
    if !has_contract && settings.links.iter().all(|link| link.price == LinkPrice::Fixed(LinkPrice::DEFAULT)) {
        return Vec::new();
    }
    let prices = settings.link_prices();
    let links_of = |route: &RouteSettings| {
        let own = contracts.iter().zip(&prices).filter(|((name, _), _)| route.link_names().contains(name));
        own.map(|((_, contract), (_, price))| (*price, *contract)).collect()
    };
    settings.routes.iter().map(links_of).collect()
}

/// In the path or in the query. forebay's own log has a dash in the place of each token.
fn signing_parameter(name: &str) -> Option<&str> {
    let parameters = name.split(['/', '?', '&']).filter_map(|part| part.split_once('='));
    parameters.filter(|&(_, value)| value != "-").map(|(name, _)| name).find(|name| {
        let name = name.to_ascii_lowercase();
        SIGNING_NAMES.contains(&&*name) || SIGNING_WORDS.iter().any(|word| name.contains(word))
    })
}
