//! One way to an origin, with its price, its health and its limit on pending requests.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::health::Health;
use super::rendezvous;
use crate::config::{LinkPrice, LinkSettings};
use crate::metrics::Metrics;
use crate::object::Price;

/// A link's position in the settings. The other routers of a network count as one more link, after the last.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkId(pub usize);

pub struct Link {
    settings: LinkSettings,
    /// The price by volume or, on a link whose answers carry price tags, the highest tag so far.
    price: Mutex<Price>,
    /// A permit for each request that waits for its answer.
    pub pending: Semaphore,
    pub health: Arc<Health>,
}

impl Link {
    /// After a reload, the link keeps the health and the price of the `old` link with the same name and URL.
    pub fn new(settings: &LinkSettings, old: &[Self], metrics: &Metrics) -> Self {
        let old =
            old.iter().find(|old| old.settings.name == settings.name && old.settings.url == settings.url);
        let price = match old {
            Some(old) if old.settings.volume_price() == settings.volume_price() => old.price(),
            _ => Price(settings.volume_price().paid()),
        };
        let health = match old {
            Some(old) => old.health.clone(),
            None => Arc::new(Health::new(&settings.name, metrics.links.named(&settings.name).up)),
        };
        let pending = Semaphore::new(settings.max_pending.0);
        Self { settings: settings.clone(), price: Mutex::new(price), pending, health }
    }

    pub fn price(&self) -> Price {
        *self.price.lock()
    }

    pub fn is_tagged(&self) -> bool {
        self.settings.price == LinkPrice::Tagged
    }

    /// How strongly the link attracts `title`, among the links that share the load with it.
    pub fn score(&self, title: &[u8]) -> f64 {
        let weight = self.settings.weight.map_or(0, |weight| weight.0);
        rendezvous::weighted_score(&self.settings.name, weight, title)
    }

    /// Records the price of an answer that came over this link.
    pub fn record_price(&self, price: Price) {
        if self.is_tagged() {
            let mut highest = self.price.lock();
            highest.0 = highest.0.max(price.0);
        }
    }
}
