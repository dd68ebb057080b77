//! Every setting but those of links, routes, networks and NDN, with its default.
//! `config/forebay.toml` explains each to operators.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::addresses::{Address, Network};
use super::links::LinkSettings;
use super::ndn::NdnSettings;
use super::network::{BillSettings, NetworkSettings};
use super::routes::RouteSettings;
use super::serde_text::{choice, one_or_many};
use super::units::MAX_WORKERS;
use super::values::{Amount, Count, PriceShare, Secret, Share, Size, Switch, Wait};
use crate::object::Geometry;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub workers: Workers,
    pub http: HttpSettings,
    pub tls: TlsSettings,
    pub http3: Http3Settings,
    pub ndn: NdnSettings,
    pub admin: AdminSettings,
    pub access_log: AccessLogSettings,
    pub ram: RamSettings,
    pub geometry: GeometrySettings,
    pub io: IoSettings,
    pub admission: AdmissionSettings,
    pub bill: BillSettings,
    pub network: NetworkSettings,
    pub hedge: HedgeSettings,
    pub prefetch: PrefetchSettings,
    /// Always empty, since [`super::defaults`] has moved it into the routes. It makes errors know the section's name.
    #[serde(skip_serializing)]
    pub defaults: (),
    #[serde(rename = "certificate", skip_serializing_if = "Vec::is_empty")]
    pub certificates: Vec<CertificateSettings>,
    #[serde(rename = "disk", skip_serializing_if = "Vec::is_empty")]
    pub disks: Vec<DiskSettings>,
    #[serde(rename = "link", skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<LinkSettings>,
    #[serde(rename = "route", skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<RouteSettings>,
}

impl Settings {
    /// Each link's name and price for a gigabyte, including the implicit links for NDN producers and cluster members.
    pub fn link_prices(&self) -> Vec<(&str, f64)> {
        let producers = self.ndn.is_on().then_some((NdnSettings::LINK, self.ndn.producer_price.0));
        let members = self.network.has_members().then_some((NetworkSettings::LINK, 0.0));
        self.links
            .iter()
            .map(|link| (link.name.as_str(), link.gigabyte_price(&self.bill)))
            .chain(producers)
            .chain(members)
            .collect()
    }

    /// The RAM for predicting segments from manifests and names.
    pub fn prediction_bytes(&self) -> u64 {
        if self.prefetch.segments.0 { self.ram.size.0 / 24 } else { 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct PrefetchSettings {
    pub segments: Switch,
}

impl Default for PrefetchSettings {
    fn default() -> Self {
        Self { segments: Switch(true) }
    }
}

/// The number of worker threads. By default, one for each core that the process may use.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Workers(pub Count<1, MAX_WORKERS>);

impl Default for Workers {
    fn default() -> Self {
        Self(Count(
            std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_WORKERS as usize)),
        ))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    #[serde(deserialize_with = "one_or_many")]
    pub listen: Vec<Address>,
    pub max_connections: Count<1, 10_000_000>,
    pub idle_timeout: Wait,
    pub send_timeout: Wait,
    pub drain_timeout: Wait,
    pub upgrade_drain_timeout: Wait,
    #[serde(deserialize_with = "one_or_many")]
    pub trusted_proxies: Vec<Network>,
    pub proxy_protocol: Switch,
}

impl HttpSettings {
    /// Settings for a listener whose clients need not delay a shutdown.
    pub fn without_drain() -> Self {
        let wait = Wait::seconds::<1>();
        Self { drain_timeout: wait, upgrade_drain_timeout: wait, ..Self::default() }
    }
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            listen: loopback(8080),
            max_connections: Count(50_000),
            idle_timeout: Wait::seconds::<60>(),
            send_timeout: Wait::seconds::<120>(),
            drain_timeout: Wait::seconds::<20>(),
            upgrade_drain_timeout: Wait::seconds::<1800>(),
            trusted_proxies: Vec::new(),
            proxy_protocol: Switch(false),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminSettings {
    #[serde(deserialize_with = "one_or_many")]
    pub listen: Vec<Address>,
    /// Empty means that no token is needed.
    pub token: Secret,
}

impl Default for AdminSettings {
    fn default() -> Self {
        Self { listen: loopback(8081), token: Secret(String::new()) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct TlsSettings {
    #[serde(deserialize_with = "one_or_many")]
    pub listen: Vec<Address>,
    pub proxy_protocol: Switch,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http3Settings {
    #[serde(deserialize_with = "one_or_many")]
    pub listen: Vec<Address>,
    /// The port in `Alt-Svc`. By default, those of `listen`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advertised_port: Option<Count<1, 65_535>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct CertificateSettings {
    pub chain: PathBuf,
    /// If absent, the key is in the chain's file.
    pub key: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessLogSettings {
    /// Empty means no log, and `-` means standard output.
    pub path: PathBuf,
    #[serde(deserialize_with = "choice")]
    pub format: LogFormat,
    #[serde(deserialize_with = "one_or_many")]
    pub request_headers: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub response_headers: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Json,
    Combined,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct RamSettings {
    pub size: Size,
    pub sov_share: Share,
    /// The mean object size that the index is sized for.
    pub object_size: Size,
    /// The budget for connections and requests, on top of `size`. See [`MemoryBound`](super::MemoryBound).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connections: Option<Size>,
}

impl Default for RamSettings {
    fn default() -> Self {
        Self {
            size: Size(512 << 20),
            sov_share: Share(0.25),
            object_size: Size(128 << 10),
            connections: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct GeometrySettings {
    pub chunk_size: Size,
    pub batch_chunks: Count<1, 1024>,
    pub sov_chunks: Count<1, 1024>,
}

impl Default for GeometrySettings {
    fn default() -> Self {
        Self { chunk_size: Size(8 << 10), batch_chunks: Count(16), sov_chunks: Count(2) }
    }
}

impl GeometrySettings {
    pub fn sizes(&self) -> Geometry {
        let chunk_bytes = self.chunk_size.0;
        Geometry {
            chunk_bytes,
            batch_bytes: chunk_bytes.saturating_mul(self.batch_chunks.0 as u64),
            start_bytes: chunk_bytes.saturating_mul(self.sov_chunks.0 as u64),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct IoSettings {
    #[serde(deserialize_with = "choice")]
    pub engine: EngineChoice,
    pub direct: Switch,
}

impl Default for IoSettings {
    fn default() -> Self {
        Self { engine: EngineChoice::Auto, direct: Switch(true) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum EngineChoice {
    Auto,
    IoUring,
    Pread,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdmissionSettings {
    #[serde(deserialize_with = "choice")]
    pub policy: PolicyName,
    pub psi: Share,
    pub kappa: Amount,
    /// Each price's share of the catalog. If empty, CoA estimates the shares.
    #[serde(deserialize_with = "one_or_many")]
    pub price_shares: Vec<PriceShare>,
}

impl Default for AdmissionSettings {
    fn default() -> Self {
        Self { policy: PolicyName::Value, psi: Share(0.01), kappa: Amount(1.0), price_shares: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyName {
    Value,
    Coa,
    #[serde(alias = "second_hit")]
    SecondHit,
    Uniform,
    Lcd,
    Lce,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct HedgeSettings {
    pub deadline: Wait,
    pub share: Share,
    pub max_price: Amount,
    #[serde(deserialize_with = "choice")]
    pub first_chunk: FirstChunk,
}

impl Default for HedgeSettings {
    fn default() -> Self {
        Self {
            deadline: Wait(Duration::from_millis(250)),
            share: Share(0.05),
            max_price: Amount::MAX,
            first_chunk: FirstChunk::Sequential,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FirstChunk {
    Sequential,
    Parallel,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct DiskSettings {
    pub path: PathBuf,
    /// If absent, an existing store keeps its size, a block device is used whole, and a new file gets 10 GiB.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<Size>,
    /// The write budget, in multiples of the size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub writes_per_day: Option<Amount>,
}

impl DiskSettings {
    pub const MIN_BYTES: u64 = 16 << 20;
    pub const MAX_BYTES: u64 = 1 << 50;
    pub const MAX_COUNT: usize = 64;
}

impl Default for DiskSettings {
    fn default() -> Self {
        Self { path: "/var/cache/forebay/store".into(), size: None, writes_per_day: None }
    }
}

fn loopback(port: u16) -> Vec<Address> {
    vec![Address(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))]
}
