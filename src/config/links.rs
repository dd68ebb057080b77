//! The settings of links, with their defaults.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::addresses::{HttpUrl, LinkUrl};
use super::values::{Count, LinkPrice, Secret, Switch, Wait};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct LinkSettings<Url = LinkUrl> {
    #[serde(default = "default_name")]
    pub name: String,
    pub url: Url,
    #[serde(default = "default_price")]
    pub price: LinkPrice,
    pub weight: Option<Count<1, 1_000_000>>,
    #[serde(default = "Wait::seconds::<5>")]
    pub connect_timeout: Wait,
    #[serde(default = "Wait::seconds::<60>")]
    pub read_timeout: Wait,
    #[serde(default = "Wait::seconds::<30>")]
    pub connection_lifetime: Wait,
    #[serde(default = "default_max_pending")]
    pub max_pending: Count<1, 1_000_000>,
    pub ca: Option<PathBuf>,
    pub server_name: Option<String>,
    pub s3: Option<S3Settings>,
    /// Set on the link to a member whose listener requires the PROXY protocol.
    #[serde(skip)]
    pub sends_proxy_header: bool,
}

/// Makes a link sign its requests for a private bucket. What is left out comes from the `AWS_*` variables.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table such as { region = \"us-east-1\" }")]
pub struct S3Settings {
    pub region: Option<String>,
    pub access_key: Option<Secret>,
    pub secret_key: Option<Secret>,
    pub session_token: Option<Secret>,
    pub profile: Option<String>,
    pub credentials_file: Option<PathBuf>,
    pub instance_metadata: Option<Switch>,
    pub metadata_endpoint: Option<String>,
}

impl S3Settings {
    pub fn has_keys(&self) -> bool {
        self.access_key.is_some() || self.secret_key.is_some() || self.session_token.is_some()
    }

    pub fn has_profile(&self) -> bool {
        self.profile.is_some() || self.credentials_file.is_some()
    }

    pub fn uses_instance_metadata(&self) -> bool {
        self.instance_metadata == Some(Switch(true))
    }
}

pub type HttpLink = LinkSettings<HttpUrl>;

impl<Url> LinkSettings<Url> {
    /// The link that `--origin` configures.
    pub fn origin(url: Url) -> Self {
        Self {
            name: default_name(),
            url,
            price: default_price(),
            weight: None,
            connect_timeout: Wait::seconds::<5>(),
            read_timeout: Wait::seconds::<60>(),
            connection_lifetime: Wait::seconds::<30>(),
            max_pending: default_max_pending(),
            ca: None,
            server_name: None,
            s3: None,
            sends_proxy_header: false,
        }
    }
}

impl LinkSettings {
    pub fn is_ndn(&self) -> bool {
        matches!(self.url, LinkUrl::Ndn(_))
    }

    pub fn as_http(&self) -> Option<HttpLink> {
        let LinkUrl::Http(url) = self.url.clone() else { return None };
        let link = self.clone();
        Some(HttpLink {
            url,
            name: link.name,
            price: link.price,
            weight: link.weight,
            connect_timeout: link.connect_timeout,
            read_timeout: link.read_timeout,
            connection_lifetime: link.connection_lifetime,
            max_pending: link.max_pending,
            ca: link.ca,
            server_name: link.server_name,
            s3: link.s3,
            sends_proxy_header: link.sends_proxy_header,
        })
    }
}

fn default_name() -> String {
    "origin".into()
}

fn default_price() -> LinkPrice {
    LinkPrice::Fixed(LinkPrice::DEFAULT)
}

fn default_max_pending() -> Count<1, 1_000_000> {
    Count(10_000)
}
