//! The types of settings. Each reads the same text from a file, a variable or a flag.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use http::Uri;
use http::uri::Authority;
use ipnet::IpNet;
use serde::de::{DeserializeOwned, Error, IntoDeserializer};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::ndn::{LinkUrl, NdnAddress};
use super::units;
use crate::packet::NameBuf;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wait(pub Duration);

impl Wait {
    pub fn seconds<const SECONDS: u64>() -> Self {
        Self(Duration::from_secs(SECONDS))
    }
}

/// In bits per second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bitrate(pub f64);

/// Unlike a wait, it may be zero, or years.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lifetime(pub Duration);

/// Text that no report and no error repeats.
#[derive(Clone, Default, PartialEq)]
pub struct Secret(pub String);

const HIDDEN: &str = "(hidden)";

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_empty() { "" } else { HIDDEN })
    }
}

fn secret(text: &str) -> Result<Secret, String> {
    match text.trim() {
        HIDDEN => {
            Err(format!("expected the secret itself, found the {HIDDEN} that `forebay check` prints for it"))
        }
        text => Ok(Secret(text.into())),
    }
}

/// `10.0.0.0/8`, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Network(pub IpNet);

impl Network {
    pub fn any_has(networks: &[Self], address: IpAddr) -> bool {
        networks.iter().any(|network| network.0.contains(&address))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct NdnPrefix(pub NameBuf);

fn network(text: &str) -> Result<Network, String> {
    let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    network
        .map(Network)
        .map_err(|_| format!("expected an address or a network such as 10.0.0.0/8, found {text:?}"))
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Share(pub f64);

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Amount(pub f64);

impl Amount {
    pub const MAX: Self = Self(1e9);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LinkPrice {
    Fixed(Amount),
    /// It leads to another router, whose answers carry their price.
    Tagged,
}

impl LinkPrice {
    /// Of a link that states none, and of an answer without a tag.
    pub const USUAL: Amount = Amount(1.0);

    /// What this router pays for the link itself.
    pub fn paid(self) -> f64 {
        if let Self::Fixed(price) = self { price.0 } else { 0.0 }
    }

    /// The price of an answer that came over the link. Its tag is believed only if the link is tagged.
    pub fn of_answer(self, tag: Option<f64>) -> f64 {
        match self {
            Self::Fixed(price) => price.0,
            Self::Tagged => {
                tag.filter(|tag| (0.0..=Amount::MAX.0).contains(tag)).map_or(Self::USUAL.0, f64::abs)
            }
        }
    }
}

fn link_price(text: &str) -> Result<LinkPrice, String> {
    match units::between(text, 0.0, Amount::MAX.0) {
        _ if text.trim().eq_ignore_ascii_case("tagged") => Ok(LinkPrice::Tagged),
        price => price
            .map(Amount)
            .map(LinkPrice::Fixed)
            .map_err(|why| why.replacen(", found", " or \"tagged\", found", 1)),
    }
}

/// `10: 25%`
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PriceShare {
    pub price: f64,
    pub share: f64,
}

fn price_share(text: &str) -> Result<PriceShare, String> {
    let (price, share) = text
        .split_once([':', '='])
        .ok_or_else(|| format!("expected a price and its share such as \"10: 25%\", found {text:?}"))?;
    Ok(PriceShare { price: units::between(price, 0.0, Amount::MAX.0)?, share: units::share(share)? })
}

/// A host and its port, in lower case, to be resolved when it is used.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Endpoint(pub String);

fn endpoint(text: &str) -> Result<Endpoint, String> {
    let bare = text.trim().trim_start_matches("http://").trim_end_matches('/');
    let url: HttpUrl = format!("http://{bare}").parse()?;
    match url.authority.port().is_some() && url.base_path.is_empty() {
        true => Ok(Endpoint(bare.to_ascii_lowercase())),
        false => {
            Err(format!("expected a host and its port for plain HTTP, such as edge-1:8080, found {text:?}"))
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Count<const MIN: u64, const MAX: u64>(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Switch(pub bool);

/// Where to listen: `127.0.0.1:8080`, `[::]:8080`, `localhost:8080`, or a bare port on loopback.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        match text.parse::<u16>() {
            Ok(port) => Some(SocketAddr::from((Ipv4Addr::LOCALHOST, port))),
            Err(_) => text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6)),
        }
        .map(Self)
        .ok_or_else(|| format!("expected an address and a port such as 127.0.0.1:8080, found {text:?}"))
    }
}

/// An HTTP server, and a path that goes before every name that is asked of it.
#[derive(Clone, Debug, PartialEq)]
pub struct HttpUrl {
    pub is_https: bool,
    pub authority: Authority,
    /// Empty, or with a slash at its start and none at its end.
    pub base_path: String,
}

impl FromStr for HttpUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Checked first, so that no message repeats a password.
        if text.contains('@') {
            return Err("expected a URL without a user name or password".into());
        }
        let expected = |what: &str| format!("expected {what}, found {text:?}");
        let example = || expected("a URL such as http://origin.example:8000");
        let uri: Uri = text.trim().parse().map_err(|_| example())?;
        let authority =
            uri.authority().filter(|authority| !authority.host().is_empty()).ok_or_else(example)?;
        let has_port = authority.as_str().len() > authority.host().len();
        match uri.scheme_str() {
            Some("http" | "https") if has_port && matches!(authority.port_u16(), None | Some(0)) => {
                Err(expected("a port from 1 to 65535"))
            }
            Some("http" | "https") if text.contains(['?', '#']) => Err(expected("a URL without ? or #")),
            Some(scheme @ ("http" | "https")) => Ok(Self {
                is_https: scheme == "https",
                authority: authority.clone(),
                base_path: uri.path().trim_end_matches('/').into(),
            }),
            _ => Err(example()),
        }
    }
}

impl HttpUrl {
    pub fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }
}

impl fmt::Display for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority, self.base_path)
    }
}

fn switch(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(format!("expected true or false, found {text:?}")),
    }
}

/// Any value as text, so that one parser serves `price = 10` and `FOREBAY_…=10`, and words its own errors.
fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        // How infinities and NaN arrive.
        Value::Null => "not a finite number".into(),
        other => other.to_string(),
    }
}

fn parsed<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    parse(&text_of(Value::deserialize(deserializer)?)).map_err(D::Error::custom)
}

macro_rules! read_from_text {
    ($($value:ty: $parse:expr;)+) => {$(
        impl<'de> Deserialize<'de> for $value {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                parsed(deserializer, $parse)
            }
        }
    )+};
}

read_from_text! {
    Size: |text| units::size(text).map(Size);
    Wait: |text| units::wait(text).map(Wait);
    Share: |text| units::share(text).map(Share);
    Amount: |text| units::between(text, 0.0, Amount::MAX.0).map(Amount);
    Switch: |text| switch(text).map(Switch);
    Lifetime: |text| units::lifetime(text).map(Lifetime);
    Bitrate: |text| units::bitrate(text).map(Bitrate);
    Secret: secret;
    Network: network;
    LinkPrice: link_price;
    PriceShare: price_share;
    Endpoint: endpoint;
    Address: str::parse;
    LinkUrl: str::parse;
    NdnAddress: str::parse;
    NdnPrefix: |text| text.parse().map(NdnPrefix);
}

impl<'de, const MIN: u64, const MAX: u64> Deserialize<'de> for Count<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer, |text| units::count(text, MIN, MAX).map(|count| Self(count as usize)))
    }
}

fn from_text<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    T::deserialize(text.trim().into_deserializer())
        .map_err(|error: serde::de::value::Error| error.to_string())
}

/// One of an enum's names, in either case. The error lists them.
pub fn choice<'de, D: Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<T, D::Error> {
    parsed(deserializer, |text| from_text(&text.to_ascii_lowercase()))
}

/// A list, or one text with commas between its items.
pub fn one_or_many<'de, D: Deserializer<'de>, T: DeserializeOwned>(list: D) -> Result<Vec<T>, D::Error> {
    match Value::deserialize(list)? {
        Value::Array(items) => items.into_iter().map(|item| from_text(&text_of(item))).collect(),
        one => text_of(one)
            .split(',')
            .filter(|item| !item.trim().is_empty())
            .map(from_text)
            .collect::<Result<_, _>>(),
    }
    .map_err(D::Error::custom)
}

/// A list, or one secret, which may have commas in it.
pub fn secrets<'de, D: Deserializer<'de>>(list: D) -> Result<Vec<Secret>, D::Error> {
    let items = match Value::deserialize(list)? {
        Value::Array(items) => items,
        one => vec![one],
    };
    items.into_iter().map(|item| secret(&text_of(item)).map_err(D::Error::custom)).collect()
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{self:?}"))
    }
}

impl Serialize for LinkPrice {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Fixed(price) => price.serialize(serializer),
            Self::Tagged => serializer.serialize_str("tagged"),
        }
    }
}

impl Serialize for PriceShare {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}: {}", self.price, self.share))
    }
}

impl Serialize for Bitrate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}Mbps", self.0 / 1e6))
    }
}

impl Serialize for Lifetime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Wait(self.0).serialize(serializer)
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&units::exact_size(self.0))
    }
}

impl Serialize for Wait {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_duration(self.0))
    }
}

impl Serialize for LinkUrl {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Serialize for NdnAddress {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Serialize for NdnPrefix {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
