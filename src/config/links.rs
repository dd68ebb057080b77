//! The settings of links, with their defaults.

use std::path::PathBuf;

use serde::{Deserialize, Deserializer, Serialize};

use super::addresses::{HttpUrl, LinkUrl};
use super::network::BillSettings;
use super::serde_text::{choice, parsed};
use super::units;
use super::values::{Amount, Bitrate, Count, LinkPrice, Secret, Switch, Wait};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct LinkSettings<Url = LinkUrl> {
    #[serde(default = "default_name")]
    pub name: String,
    pub url: Url,
    #[serde(default = "default_price")]
    pub price: LinkPrice,
    #[serde(default, deserialize_with = "choice")]
    pub billing: Billing,
    #[serde(default, deserialize_with = "link_rate")]
    pub commit: Option<Bitrate>,
    #[serde(default, deserialize_with = "link_rate")]
    pub capacity: Option<Bitrate>,
    /// For a thousand requests.
    pub request_price: Option<Amount>,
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

/// What a link's `price` is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Billing {
    /// A gigabyte.
    #[default]
    Volume,
    /// One Mb/s of the month's 95th percentile.
    P95,
}

/// The 95th percentile of video on demand is about so many times its mean rate.
const PERCENTILE_TO_MEAN: f64 = 1.7;

fn link_rate<'de, D: Deserializer<'de>>(rate: D) -> Result<Option<Bitrate>, D::Error> {
    parsed(rate, |text| units::bitrate_or_zero(text).map(|rate| Some(Bitrate(rate))))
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
            billing: Billing::Volume,
            commit: None,
            capacity: None,
            request_price: None,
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

    /// What each gigabyte is charged by itself.
    pub fn volume_price(&self) -> LinkPrice {
        if self.billing == Billing::Volume { self.price } else { LinkPrice::Fixed(Amount(0.0)) }
    }

    /// What this router pays for a gigabyte. Under percentile billing that is an estimate, which ignores the commitment.
    pub fn gigabyte_price(&self, bill: &BillSettings) -> f64 {
        match self.billing {
            Billing::Volume => self.price.paid(),
            Billing::P95 => {
                let gigabytes_per_megabit = bill.month_seconds() / 8000.0 / PERCENTILE_TO_MEAN;
                (self.price.paid() / gigabytes_per_megabit).min(Amount::MAX.0)
            }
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
            billing: link.billing,
            commit: link.commit,
            capacity: link.capacity,
            request_price: link.request_price,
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
