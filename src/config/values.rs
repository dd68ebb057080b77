//! The types of settings that hold a quantity or a secret. Each is parsed alike from a file, a variable or a flag.

use std::fmt;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::serde_text::{parsed, read_from_text, text_of, write_as_text};
use super::units;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wait(pub Duration);

impl Wait {
    pub fn seconds<const SECONDS: u64>() -> Self {
        Self(Duration::from_secs(SECONDS))
    }
}

/// A rate in bits per second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bitrate(pub f64);

/// How long content is cached. Unlike a [`Wait`], a lifetime may be zero, or years.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lifetime(pub Duration);

/// Text that is hidden in all output and error messages.
#[derive(Clone, Default, PartialEq)]
pub struct Secret(pub String);

pub const MIN_KEY_BYTES: usize = 16;
pub(super) const HIDDEN: &str = "(hidden)";

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_empty() { "" } else { HIDDEN })
    }
}

pub(super) fn secret(text: &str) -> Result<Secret, String> {
    match text.trim() {
        HIDDEN => {
            Err(format!("expected the secret itself, found the {HIDDEN} that `forebay check` prints for it"))
        }
        text => Ok(Secret(text.into())),
    }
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
    /// The link leads to another router, whose responses carry a price tag.
    Tagged,
}

impl LinkPrice {
    /// The price of a link that states none, and of a response without a tag.
    pub const DEFAULT: Amount = Amount(1.0);

    /// What this router pays for the link itself.
    pub fn paid(self) -> f64 {
        if let Self::Fixed(price) = self { price.0 } else { 0.0 }
    }

    /// The price of a response from this link. Its tag is trusted only if the link is tagged.
    pub fn of_response(self, tag: Option<f64>) -> f64 {
        match self {
            Self::Fixed(price) => price.0,
            Self::Tagged => {
                tag.filter(|tag| (0.0..=Amount::MAX.0).contains(tag)).map_or(Self::DEFAULT.0, f64::abs)
            }
        }
    }
}

fn amount(text: &str) -> Result<Amount, String> {
    units::between(text, 0.0, Amount::MAX.0).map(Amount)
}

fn link_price(text: &str) -> Result<LinkPrice, String> {
    if text.trim().eq_ignore_ascii_case("tagged") {
        return Ok(LinkPrice::Tagged);
    }
    let price = amount(text).map_err(|why| why.replacen(", found", " or \"tagged\", found", 1))?;
    Ok(LinkPrice::Fixed(price))
}

/// A price and its share of the catalog, written as `10: 25%`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PriceShare {
    pub price: f64,
    pub share: f64,
}

fn price_share(text: &str) -> Result<PriceShare, String> {
    let (price, share) = text
        .split_once([':', '='])
        .ok_or_else(|| format!("expected a price and its share such as \"10: 25%\", found {text:?}"))?;
    Ok(PriceShare { price: amount(price)?.0, share: units::share(share)? })
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Count<const MIN: u64, const MAX: u64>(pub usize);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Switch(pub bool);

fn switch(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(format!("expected true or false, found {text:?}")),
    }
}

read_from_text! {
Size: |text| units::size(text).map(Size);
Wait: |text| units::wait(text).map(Wait);
Share: |text| units::share(text).map(Share);
Amount: amount;
Switch: |text| switch(text).map(Switch);
Lifetime: |text| units::lifetime(text).map(Lifetime);
Bitrate: |text| units::bitrate(text).map(Bitrate);
Secret: secret;
LinkPrice: link_price;
PriceShare: price_share;
}

write_as_text! {
    Size: |size| units::exact_size(size.0);
    Wait: |wait| humantime::format_duration(wait.0);
    Lifetime: |lifetime| humantime::format_duration(lifetime.0);
    Bitrate: |rate| format!("{}Mbps", rate.0 / 1e6);
    Secret: |secret| format!("{secret:?}");
    PriceShare: |it| format!("{}: {}", it.price, it.share);
}

impl<'de, const MIN: u64, const MAX: u64> Deserialize<'de> for Count<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer, |text| units::count(text, MIN, MAX).map(|count| Self(count as usize)))
    }
}

/// Reads a list of secrets, or a single secret, which may contain commas.
pub fn secrets<'de, D: Deserializer<'de>>(list: D) -> Result<Vec<Secret>, D::Error> {
    let items = match Value::deserialize(list)? {
        Value::Array(items) => items,
        one => vec![one],
    };
    items.into_iter().map(|item| secret(&text_of(item)).map_err(D::Error::custom)).collect()
}

impl Serialize for LinkPrice {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Fixed(price) => price.serialize(serializer),
            Self::Tagged => serializer.serialize_str("tagged"),
        }
    }
}
