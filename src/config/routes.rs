//! The settings of routes, with their defaults.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::addresses::{NdnPrefix, Network};
use super::auth::AuthSettings;
use super::serde_text::{one_or_many, parsed};
use super::units;
use super::values::{Amount, Bitrate, Count, Lifetime, Secret, Switch};
use crate::packet::{NameBuf, NameRef};

/// Routes may neither set nor remove these headers, which decide how a message is framed or which bytes it holds.
pub const FRAMING_HEADERS: [&str; 9] = [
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

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouteSettings {
    pub name: Option<String>,
    /// Empty means every host.
    #[serde(rename = "host", deserialize_with = "one_or_many", serialize_with = "one_as_text")]
    pub hosts: Vec<String>,
    pub prefix: String,
    #[serde(deserialize_with = "one_or_many")]
    pub suffix: Vec<String>,
    /// `None` means every link, and validation fills those in.
    #[serde(deserialize_with = "stated_list")]
    pub links: Option<Vec<String>>,
    /// Whether the route has links, none of which speaks HTTP. Validation sets this.
    #[serde(skip)]
    pub is_ndn_only: bool,
    /// Whether all of the HTTP links lead to private buckets. Validation sets this.
    #[serde(skip)]
    pub has_only_buckets: bool,
    /// The NDN prefix under which this route's HTTP content is published.
    pub ndn_prefix: Option<NdnPrefix>,
    pub default_lifetime: Option<Lifetime>,
    pub min_lifetime: Option<Lifetime>,
    pub max_lifetime: Option<Lifetime>,
    pub not_found_lifetime: Lifetime,
    pub stale_if_error: Option<Lifetime>,
    #[serde(deserialize_with = "one_or_many")]
    pub ignore_query: Vec<String>,
    pub upstream_host: Option<String>,
    pub title_depth: Option<Count<1, 64>>,
    pub prefetch_depth: Count<0, 16>,
    pub prefetch_budget: Bitrate,
    pub prefetch_max_price: Amount,
    #[serde(deserialize_with = "one_or_many")]
    pub cors: Vec<String>,
    #[serde(deserialize_with = "super::values::secrets")]
    pub token_keys: Vec<Secret>,
    pub public: Switch,
    #[serde(deserialize_with = "one_or_many")]
    pub allow: Vec<Network>,
    #[serde(deserialize_with = "one_or_many")]
    pub deny: Vec<Network>,
    #[serde(deserialize_with = "rate_with_unit")]
    pub max_rate: Option<Bitrate>,
    pub status: Option<Count<200, 599>>,
    pub redirect: Option<String>,
    pub strip_prefix: Switch,
    pub compress: Switch,
    #[serde(deserialize_with = "one_or_many")]
    pub remove_response_headers: Vec<String>,
    pub auth: Option<AuthSettings>,
    pub rate_limit: Option<RateLimit>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub request_headers: BTreeMap<String, Secret>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub response_headers: BTreeMap<String, String>,
}

/// How many requests each client may make.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { requests = 100, burst = 200 }")]
pub struct RateLimit {
    /// In a second.
    pub requests: Amount,
    /// At once. By default, as many as in a second.
    pub burst: Option<Count<1, 1_000_000_000>>,
}

/// nginx's `limit_rate 1m` is in bytes, so a rate without its unit would be read as an eighth of what was meant.
fn rate_with_unit<'de, D: Deserializer<'de>>(rate: D) -> Result<Option<Bitrate>, D::Error> {
    parsed(rate, |text| units::bitrate_with_unit(text).map(|rate| Some(Bitrate(rate))))
}

fn stated_list<'de, D: Deserializer<'de>>(list: D) -> Result<Option<Vec<String>>, D::Error> {
    one_or_many(list).map(Some)
}

/// Programs that read `forebay check --json` know a route's host as text.
fn one_as_text<S: Serializer>(hosts: &[String], serializer: S) -> Result<S::Ok, S::Error> {
    if hosts.len() > 1 { hosts.serialize(serializer) } else { hosts.concat().serialize(serializer) }
}

impl Default for RouteSettings {
    fn default() -> Self {
        Self {
            name: None,
            hosts: Vec::new(),
            prefix: "/".into(),
            suffix: Vec::new(),
            links: None,
            is_ndn_only: false,
            has_only_buckets: false,
            ndn_prefix: None,
            default_lifetime: None,
            min_lifetime: None,
            max_lifetime: None,
            not_found_lifetime: Lifetime(Duration::from_secs(1)),
            stale_if_error: None,
            ignore_query: Vec::new(),
            upstream_host: None,
            title_depth: None,
            prefetch_depth: Count(0),
            prefetch_budget: Bitrate(100e6),
            prefetch_max_price: Amount::MAX,
            cors: Vec::new(),
            token_keys: Vec::new(),
            public: Switch(false),
            allow: Vec::new(),
            deny: Vec::new(),
            max_rate: None,
            status: None,
            redirect: None,
            strip_prefix: Switch(false),
            compress: Switch(false),
            remove_response_headers: Vec::new(),
            auth: None,
            rate_limit: None,
            request_headers: BTreeMap::new(),
            response_headers: BTreeMap::new(),
        }
    }
}

impl RouteSettings {
    /// What metrics and logs call the route.
    pub fn label(&self) -> String {
        self.name.clone().unwrap_or_else(|| format!("{}{}", self.first_host(), self.prefix))
    }

    /// The host under which the route's objects are stored; empty for a route of every host.
    pub fn first_host(&self) -> &str {
        self.hosts.first().map_or("", String::as_str)
    }

    /// Never empty: a route of every host has the empty one.
    pub fn all_hosts(&self) -> impl Iterator<Item = &str> {
        self.hosts.iter().map(String::as_str).chain(self.hosts.is_empty().then_some(""))
    }

    pub fn link_names(&self) -> &[String] {
        self.links.as_deref().unwrap_or_default()
    }

    pub fn needs_token(&self) -> bool {
        !self.token_keys.is_empty() || self.auth.is_some()
    }

    pub fn has_address_rules(&self) -> bool {
        !self.allow.is_empty() || !self.deny.is_empty()
    }

    /// Whether the route answers every request with its `status`, and so fetches nothing.
    pub fn has_fixed_status(&self) -> bool {
        self.status.is_some() && self.redirect.is_none()
    }

    /// Whether `redirect` has a path of its own, before or in place of the request's.
    pub fn redirects_to_other_path(&self) -> bool {
        let after_scheme = self.redirect.as_deref().and_then(|url| url.split("://").last());
        after_scheme.is_some_and(|rest| rest.contains('/'))
    }

    /// Whether the route keeps its content from some clients, or from all.
    pub fn is_protected(&self) -> bool {
        self.needs_token() || self.has_address_rules() || self.has_fixed_status()
    }

    /// The prefix of the Interests that take this route. `None` if the route has rules that apply only to HTTP.
    pub fn for_interests(&self) -> Option<NameBuf> {
        let is_plain = self.hosts.is_empty() && self.suffix.is_empty() && !self.is_protected();
        self.prefix.parse().ok().filter(|_| is_plain)
    }

    pub fn publishes(&self, name: NameRef) -> bool {
        self.ndn_prefix.as_ref().is_some_and(|prefix| name.after(prefix.0.as_name()).is_some())
    }

    /// Never empty: a route without a suffix has the empty one.
    pub fn suffixes(&self) -> impl Iterator<Item = &str> {
        self.suffix.iter().map(String::as_str).chain(self.suffix.is_empty().then_some(""))
    }
}
