//! One run: one draw of prices and topology, and one stream of requests that every policy sees.

use super::bounds::{Ideal, Oracle, Preloaded};
use super::cache::{Cache, Online, RivalCache};
use super::hash::mix;
use super::network::Network;
use super::rivals::{S3Fifo, Sieve, WTinyLfu};
use super::scenario::{PolicyUnderTest, Scenario, Source};
use super::workload::{Catalog, Workload};
use crate::object::Price;
use crate::policy::{Admission, Capacity};

/// Requests are drawn this many at a time, and then served by one policy after another.
const CHUNK: u64 = 1 << 14;

/// One policy's totals over the measured requests.
#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub requests: f64,
    pub hits: f64,
    pub bytes: f64,
    pub hit_bytes: f64,
    pub written_bytes: f64,
    pub cost: f64,
    pub cost_without_cache: f64,
}

/// Returns the stats of each policy, and calls `progress` with the number of requests served.
pub fn run(scenario: &Scenario, nth: u64, progress: impl Fn(u64)) -> Vec<Stats> {
    let seed = mix(mix(scenario.seed).wrapping_add(nth + 1));
    let catalog = Catalog::new(scenario, seed);
    let layout = scenario.topology.layout(seed);
    let network = |&policy: &PolicyUnderTest| {
        Network::new(caches_of(policy, scenario, &catalog, seed), &layout, scenario.routing)
    };
    let mut networks: Vec<_> = scenario.policies.iter().map(network).collect();
    let mut workload = Workload::new(&catalog);
    let mut all_stats = vec![Stats::default(); networks.len()];

    let mut left = scenario.longest_warm_up();
    let mut chunk = Vec::new();
    while left > 0 {
        chunk.splice(.., (0..left.min(CHUNK)).map(|_| workload.next()));
        for (network, &policy) in networks.iter_mut().zip(&scenario.policies) {
            // A policy that needs a shorter warm-up joins later.
            let own =
                chunk.get(left.saturating_sub(scenario.warm_up_of(policy)) as usize..).unwrap_or_default();
            for (request, _) in own {
                network.serve(request);
            }
            progress(own.len() as u64);
        }
        left -= chunk.len() as u64;
    }

    workload.begin_measuring();
    left = scenario.measured_requests();
    while left > 0 {
        chunk.splice(.., (0..left.min(CHUNK)).map(|_| workload.next()));
        for (network, stats) in networks.iter_mut().zip(&mut all_stats) {
            for (request, bytes) in &chunk {
                let (is_hit, written) = network.serve(request);
                let hit = f64::from(is_hit);
                let bytes = *bytes as f64;
                stats.requests += 1.0;
                stats.hits += hit;
                stats.bytes += bytes;
                stats.hit_bytes += bytes * hit;
                stats.written_bytes += written as f64;
                stats.cost += bytes * request.demand.price.0 * (1.0 - hit);
                stats.cost_without_cache += bytes * request.demand.price.0;
            }
            progress(chunk.len() as u64);
        }
        left -= chunk.len() as u64;
    }
    all_stats
}

fn caches_of<'a>(
    policy: PolicyUnderTest,
    scenario: &Scenario,
    catalog: &'a Catalog,
    seed: u64,
) -> Vec<Box<dyn Cache + 'a>> {
    let weighs_price = matches!(policy, PolicyUnderTest::IdealCoa | PolicyUnderTest::Mincost)
        && catalog.highest_price() > 0.0;
    let oracle = Oracle { catalog, weighs_price };
    if matches!(policy, PolicyUnderTest::Maxhit | PolicyUnderTest::Mincost) {
        return vec![Box::new(Preloaded::new(oracle, scenario.cache_bytes()))];
    }
    let nodes = scenario.topology.nodes() as u64;
    let objects = scenario.cached_objects();
    let prices: Vec<_> = scenario.prices.iter().copied().map(Price).collect();
    let cache = |node: u64| -> Box<dyn Cache> {
        // The first nodes get what does not divide evenly.
        let runs = objects / nodes + u64::from(node < objects % nodes);
        let bytes = (u128::from(scenario.cache_bytes()) * u128::from(runs) / u128::from(objects)) as u64;
        match (policy, policy.daemon_policy()) {
            (_, Some(policy)) => {
                // The most popular objects of a trace may be smaller than its mean.
                let runs = runs as usize * if matches!(scenario.source, Source::Trace(_)) { 2 } else { 1 };
                let admission =
                    Admission::new(&scenario.settings_of(policy), &prices, Capacity { bytes, runs });
                Box::new(Online::new(admission, bytes, mix(seed ^ node)))
            }
            (PolicyUnderTest::S3Fifo, _) => Box::new(RivalCache(S3Fifo::new(bytes), bytes)),
            (PolicyUnderTest::Sieve, _) => Box::new(RivalCache(Sieve::new(bytes), bytes)),
            (PolicyUnderTest::WTinylfu, _) => Box::new(RivalCache(WTinyLfu::new(bytes, runs), bytes)),
            _ => Box::new(Ideal::new(oracle, bytes)),
        }
    };
    (0..nodes).map(cache).collect()
}
