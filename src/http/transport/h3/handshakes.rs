//! Limits the handshakes that are under way, on all endpoints together.
//!
//! Anybody can begin one from a forged address. Those get a quarter of the limit. Beyond it, a viewer first has to
//! answer a Retry, which costs no memory and proves its address. One proven address gets a quarter too.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::http::transport::handler::client_network;

#[derive(Default)]
struct Counts {
    total: usize,
    /// `None` stands for all addresses that are not proven.
    by_client: HashMap<Option<IpAddr>, usize>,
}

pub struct Handshakes {
    limit: usize,
    counts: Mutex<Counts>,
}

impl Handshakes {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, counts: Mutex::default() })
    }

    pub fn begin(self: &Arc<Self>, proven_address: Option<IpAddr>) -> Option<Handshake> {
        let client = proven_address.map(client_network);
        let mut counts = self.counts.lock();
        if counts.total >= self.limit
            || counts.by_client.get(&client).is_some_and(|&own| own >= self.limit / 4)
        {
            return None;
        }
        counts.total += 1;
        *counts.by_client.entry(client).or_default() += 1;
        Some(Handshake { all: self.clone(), client })
    }
}

/// Counts against the limits until it is dropped.
pub struct Handshake {
    all: Arc<Handshakes>,
    client: Option<IpAddr>,
}

impl Drop for Handshake {
    fn drop(&mut self) {
        let mut counts = self.all.counts.lock();
        counts.total -= 1;
        if let Some(own) = counts.by_client.remove(&self.client).filter(|&own| own > 1) {
            counts.by_client.insert(self.client, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forged_addresses_and_each_network_get_a_quarter() {
        let handshakes = Handshakes::new(8);
        let all_from = |address: &str| -> Vec<_> {
            std::iter::from_fn(|| handshakes.begin(address.parse().ok())).collect()
        };
        let begun =
            ["forged", "2001:db8::1", "2001:db8::2", "10.0.0.1", "10.0.0.2", "10.0.0.3"].map(all_from);
        assert_eq!(begun.each_ref().map(Vec::len), [2, 2, 0, 2, 2, 0]);
        drop(begun);
        let counts = handshakes.counts.lock();
        assert_eq!((counts.total, counts.by_client.len()), (0, 0));
    }
}
