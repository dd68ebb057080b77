//! The terms on which a link is paid for.

use crate::config::{Billing, LinkSettings, Settings};

pub const BYTES_PER_GIGABYTE: f64 = 1e9;
const BYTES_PER_MEGABIT: f64 = 125_000.0;

/// A response without a body is priced as if it had so many bytes.
pub const MIN_RESPONSE_BYTES: f64 = 1024.0;

/// A link counts as full at this share of its capacity, since its measured rate can never exceed the whole.
const USABLE_SHARE: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Contract {
    /// For a gigabyte. It is 0 on a link that is billed by percentile.
    pub volume_price: f64,
    /// For one byte per second of the month's 95th percentile; `None` on a link that is billed by volume.
    pub rate_price: Option<f64>,
    /// What `rate_price` comes to for a gigabyte of typical video traffic.
    pub rate_price_per_gigabyte: f64,
    /// For one request.
    pub request_price: f64,
    pub commit: f64,
    pub capacity: f64,
    /// Whether other members of a network are taken to use the link too.
    pub is_shared: bool,
}

impl Contract {
    /// Each link's name and contract, in the order of [`Settings::link_prices`].
    pub fn all_of(settings: &Settings) -> Vec<(String, Self)> {
        let links = settings.link_prices().into_iter().enumerate();
        let contract = |at, price| match settings.links.get(at) {
            Some(link) => Self::of(link, price, settings.network.has_members()),
            None => Self::by_volume(price),
        };
        links.map(|(at, (name, price))| (name.into(), contract(at, price))).collect()
    }

    fn of(link: &LinkSettings, gigabyte_price: f64, is_shared: bool) -> Self {
        let is_percentile = link.billing == Billing::P95;
        Self {
            volume_price: link.volume_price().paid(),
            rate_price: is_percentile.then(|| link.price.paid() / BYTES_PER_MEGABIT),
            rate_price_per_gigabyte: if is_percentile { gigabyte_price } else { 0.0 },
            request_price: link.request_price.map_or(0.0, |price| price.0 / 1000.0),
            commit: link.commit.map_or(0.0, |rate| rate.0 / 8.0),
            capacity: link.capacity.map_or(f64::INFINITY, |rate| rate.0 / 8.0),
            is_shared,
        }
    }

    fn by_volume(volume_price: f64) -> Self {
        Self {
            volume_price,
            rate_price: None,
            rate_price_per_gigabyte: 0.0,
            request_price: 0.0,
            commit: 0.0,
            capacity: f64::INFINITY,
            is_shared: false,
        }
    }

    /// Whether a byte costs the same whatever the traffic.
    pub fn has_fixed_price(&self) -> bool {
        self.rate_price.is_none() && self.request_price == 0.0 && self.capacity.is_infinite()
    }

    pub fn usable_rate(&self) -> f64 {
        self.capacity * USABLE_SHARE
    }

    /// What the requests for a gigabyte cost, if each brings `response_bytes`.
    pub fn request_price_per_gigabyte(&self, response_bytes: f64) -> f64 {
        self.request_price * BYTES_PER_GIGABYTE / response_bytes.max(MIN_RESPONSE_BYTES)
    }

    /// What a gigabyte costs, apart from its effect on a percentile.
    pub fn price_per_gigabyte(&self, response_bytes: f64) -> f64 {
        self.volume_price + self.request_price_per_gigabyte(response_bytes)
    }

    /// The part of a month's bill that its 95th percentile decides.
    pub fn rate_charge(&self, percentile: f64) -> f64 {
        self.rate_price.unwrap_or(0.0) * percentile.max(self.commit)
    }

    /// The rest of the bill.
    pub fn usage_charge(&self, bytes: f64, requests: f64) -> f64 {
        self.volume_price * bytes / BYTES_PER_GIGABYTE + self.request_price * requests
    }
}
