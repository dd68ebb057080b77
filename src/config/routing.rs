//! The settings of links and routes, with their defaults.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::values::{Amount, Bitrate, Count, HttpUrl, Lifetime, LinkPrice, Secret, Wait, one_or_many};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct LinkSettings {
    #[serde(default = "LinkSettings::default_name")]
    pub name: String,
    pub url: HttpUrl,
    #[serde(default = "LinkSettings::default_price")]
    pub price: LinkPrice,
    #[serde(default = "Wait::seconds::<5>")]
    pub connect_timeout: Wait,
    #[serde(default = "Wait::seconds::<20>")]
    pub read_timeout: Wait,
    #[serde(default = "Wait::seconds::<30>")]
    pub connection_lifetime: Wait,
    #[serde(default = "LinkSettings::default_max_pending")]
    pub max_pending: Count<1, 1_000_000>,
    pub ca: Option<PathBuf>,
    pub server_name: Option<String>,
}

impl LinkSettings {
    /// The link that `--origin` stands for.
    pub fn origin(url: HttpUrl) -> Self {
        Self {
            name: Self::default_name(),
            url,
            price: Self::default_price(),
            connect_timeout: Wait::seconds::<5>(),
            read_timeout: Wait::seconds::<20>(),
            connection_lifetime: Wait::seconds::<30>(),
            max_pending: Self::default_max_pending(),
            ca: None,
            server_name: None,
        }
    }

    fn default_name() -> String {
        "origin".into()
    }

    fn default_price() -> LinkPrice {
        LinkPrice::Fixed(LinkPrice::USUAL)
    }

    fn default_max_pending() -> Count<1, 1_000_000> {
        Count(10_000)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouteSettings {
    /// Empty stands for every host.
    pub host: String,
    pub prefix: String,
    #[serde(deserialize_with = "one_or_many")]
    pub suffix: Vec<String>,
    /// Empty stands for every link.
    #[serde(deserialize_with = "one_or_many")]
    pub links: Vec<String>,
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
    /// Never empty: a route without a suffix has the empty one.
    pub fn suffixes(&self) -> impl Iterator<Item = &str> {
        self.suffix.iter().map(String::as_str).chain(self.suffix.is_empty().then_some(""))
    }
}
