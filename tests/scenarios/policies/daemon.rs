//! Replays a trace through the real binary, and counts what the origin sends.

use super::simulator::{LINKS, link_of, target_of};
use crate::harness::*;

/// An object is one batch. Its metadata and that batch take 17 blocks.
const LENGTH: u64 = 63 * KIB;
const STORED_LENGTH: u64 = 68 * KIB;

pub struct Daemon {
    pub edge: Edge,
    origin: Origin,
}

/// Each figure is in percent of the same for all requests.
#[derive(Debug)]
pub struct Measured {
    pub hit_bytes: f64,
    pub cost: f64,
    pub written_bytes: f64,
}

impl Daemon {
    /// A router with room for about so many objects, and with next to no Swap, so that its policy decides the hits.
    pub fn start(objects: u64, has_prices: bool) -> Self {
        let origin = Origin::of_videos(LENGTH);
        let links = LINKS.map(|(name, price)| {
            format!(
                "[[link]]\nname = '{name}'\nurl = 'http://{}'\nprice = {}\n[[route]]\nprefix = '/{name}/'\nlinks = ['{name}']\n",
                origin.address,
                if has_prices { price } else { 1 }
            )
        });
        let edge = Edge::start(format!(
            "ram = {{ size = '32MiB', sov_share = 0.94, object_size = '64KiB' }}\n\
             geometry = {{ chunk_size = '16KiB', batch_chunks = 4, sov_chunks = 1 }}\n\
             prefetch.segments = false\nadmission.policy = 'value'\n\
             disk = [{{ path = 'store', size = {} }}]\n{}",
            (objects * (STORED_LENGTH + 6 * KIB) + 2 * MIB).next_multiple_of(MIB).max(16 * MIB),
            links.concat()
        ));
        Self { edge, origin }
    }

    /// How many objects the SSD and Swap hold together.
    pub fn objects(&self) -> u64 {
        let metrics = self.edge.metrics();
        metrics.count("disk_stored_bytes") / STORED_LENGTH
            + metrics.count("ram_limit_bytes swap") / (64 * KIB)
    }

    pub fn replay(&self, trace: &[u64]) -> Measured {
        let written = || self.edge.metrics().sum("disk_written_bytes_total");
        let (fetched_before, written_before) = (self.origin.body_bytes(), written());
        let (mut cost, mut uncached_cost) = (0, 0);
        let mut viewer = self.edge.viewer();
        for &object in trace {
            let before = self.origin.body_bytes();
            let response = viewer.send(&format!("GET {}", target_of(object)), &[]).finish();
            assert_eq!((response.status, response.body.len() as u64), (200, LENGTH));
            let price = LINKS[link_of(object)].1;
            cost += price * (self.origin.body_bytes() - before);
            uncached_cost += price * LENGTH;
        }
        let requested = (trace.len() as u64 * LENGTH) as f64;
        Measured {
            hit_bytes: 100.0 * (1.0 - (self.origin.body_bytes() - fetched_before) as f64 / requested),
            cost: 100.0 * cost as f64 / uncached_cost as f64,
            written_bytes: 100.0 * (written() - written_before) / requested,
        }
    }
}
