//! The settings of routes, with their defaults.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::addresses::NdnPrefix;
use super::serde_text::one_or_many;
use super::values::{Amount, Bitrate, Count, Lifetime, Secret};
use crate::packet::{NameBuf, NameRef};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouteSettings {
    /// Empty means every host.
    pub host: String,
    pub prefix: String,
    #[serde(deserialize_with = "one_or_many")]
    pub suffix: Vec<String>,
    /// Empty means every link.
    #[serde(deserialize_with = "one_or_many")]
    pub links: Vec<String>,
    /// Whether none of the links speaks HTTP. Validation sets this.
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
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub request_headers: BTreeMap<String, Secret>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub response_headers: BTreeMap<String, String>,
}

impl Default for RouteSettings {
    fn default() -> Self {
        Self {
            host: String::new(),
            prefix: "/".into(),
            suffix: Vec::new(),
            links: Vec::new(),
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
            request_headers: BTreeMap::new(),
            response_headers: BTreeMap::new(),
        }
    }
}

impl RouteSettings {
    /// The prefix of the Interests that take this route. `None` if the route has rules that apply only to HTTP.
    pub fn for_interests(&self) -> Option<NameBuf> {
        let is_plain = self.host.is_empty() && self.suffix.is_empty() && self.token_keys.is_empty();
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
