//! The NDN links of the settings. Each reconnects, with a backoff, until a reload removes or changes it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::face::{Face, Link};
use super::fib::{Fib, NextHop, STATIC_ORIGIN};
use super::transport::{Connection, End};
use crate::config::{LinkSettings, LinkUrl, NdnAddress, Settings};
use crate::metrics::Metrics;
use crate::packet::NameBuf;
use crate::upstream::{LinkId, Links};

const RECONNECT_BACKOFF: Duration = Duration::from_millis(250);

/// A link that is replaced stays open for so long, so that its successor can connect.
const OVERLAP: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
struct Config {
    settings: LinkSettings,
    /// Each prefix has a cost, which is the link's position in that route.
    prefixes: Vec<(NameBuf, u64)>,
}

/// The current uplinks. Dropping a receiver tells its [`Uplink`] that it was removed.
#[derive(Default)]
pub struct Uplinks(Mutex<Vec<(Config, watch::Receiver<()>)>>);

impl Uplinks {
    /// Keeps the uplinks that have not changed, removes the others, and returns the new ones for the caller to serve.
    pub fn update(&self, all: &Settings, links: &Links, metrics: &Metrics) -> Vec<Uplink> {
        let mut current = self.0.lock();
        let mut old = std::mem::take(&mut *current);
        let mut added = Vec::new();
        for (id, settings) in all.links.iter().enumerate() {
            let LinkUrl::Ndn(address) = settings.url.clone() else { continue };
            let prefixes = all.routes.iter().filter_map(|route| {
                let cost = route.link_names().iter().position(|name| *name == settings.name)?;
                Some((route.for_interests()?, cost as u64))
            });
            let config = Config { settings: settings.clone(), prefixes: prefixes.collect() };
            if let Some(position) = old.iter().position(|(old, _)| *old == config) {
                current.push(old.remove(position));
                continue;
            }
            let (removed, receiver) = watch::channel(());
            let link =
                Link::new(&settings.name, settings.price, links.health_of(LinkId(id)).cloned(), metrics);
            current.push((config.clone(), receiver));
            added.push(Uplink { link, address, config, removed, last_error: String::new() });
        }
        added
    }

    pub fn remove_all(&self) {
        self.0.lock().clear();
    }
}

pub struct Uplink {
    pub link: Arc<Link>,
    address: NdnAddress,
    config: Config,
    removed: watch::Sender<()>,
    /// An error is logged only if it differs from this one.
    last_error: String,
}

impl Uplink {
    /// Tries until there is a connection. Returns `None` once the link has been removed.
    pub async fn connect(&mut self) -> Option<Connection> {
        while !self.removed.is_closed() {
            match timeout(self.config.settings.connect_timeout.0, Connection::connect(&self.address)).await {
                Ok(Ok(connection)) => {
                    // Over UDP, only Data shows that the link is up.
                    if let Some(health) = self.link.health.as_ref().filter(|_| connection.is_stream()) {
                        health.record_success();
                    }
                    return Some(connection);
                }
                Ok(Err(error)) => self.back_off(error.into()).await,
                Err(_) => self.back_off(End::TimedOut).await,
            }
        }
        None
    }

    pub fn add_routes(&self, fib: &Fib, face: &Arc<Face>) {
        for (prefix, cost) in &self.config.prefixes {
            let next_hop = NextHop { face: face.clone(), origin: STATIC_ORIGIN, cost: *cost, expires: None };
            fib.add(prefix.as_name(), next_hop);
        }
    }

    pub async fn time_to_close(&self) {
        self.removed.closed().await;
        sleep(OVERLAP).await;
    }

    /// Marks the link as down and waits, unless it has been removed.
    pub async fn back_off(&mut self, end: End) {
        if self.removed.is_closed() {
            return;
        }
        self.link.metrics.errors.inc();
        if end.to_string() != self.last_error {
            self.last_error = end.to_string();
            tracing::warn!(link = self.link.name, url = %self.address, "{end}; connecting again");
        }
        if let Some(health) = &self.link.health {
            health.mark_down();
        }
        sleep(RECONNECT_BACKOFF).await;
    }
}
