//! The parameters of one simulation.

use std::sync::Arc;

use super::topology::{Routing, Topology};
use super::trace::Trace;
use crate::config::{AdmissionSettings, PolicyName, units};

const MAX_CACHED_OBJECTS: u64 = 10_000_000;
const MAX_PRICES: usize = 1000;

/// A policy of the daemon's, a rival, or a bound that knows more than a router can.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum PolicyUnderTest {
    #[value(alias = "lru")]
    Lce,
    Lcd,
    SecondHit,
    Uniform,
    Coa,
    Value,
    #[value(alias = "s3fifo")]
    S3Fifo,
    Sieve,
    #[value(aliases = ["wtinylfu", "tinylfu"])]
    WTinylfu,
    IdealBlind,
    IdealCoa,
    Maxhit,
    Mincost,
}

impl PolicyUnderTest {
    pub fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).map(|it| it.get_name().into()).unwrap_or_default()
    }

    pub fn daemon_policy(self) -> Option<PolicyName> {
        Some(match self {
            Self::Lce => PolicyName::Lce,
            Self::Lcd => PolicyName::Lcd,
            Self::SecondHit => PolicyName::SecondHit,
            Self::Uniform => PolicyName::Uniform,
            Self::Coa => PolicyName::Coa,
            Self::Value => PolicyName::Value,
            Self::S3Fifo | Self::Sieve | Self::WTinylfu => return None,
            Self::IdealBlind | Self::IdealCoa | Self::Maxhit | Self::Mincost => return None,
        })
    }
}

#[derive(Clone, Copy)]
pub enum CacheSize {
    Objects(u64),
    Bytes(u64),
}

impl std::str::FromStr for CacheSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = if text.trim_end().ends_with(['b', 'B']) {
            units::size(text).ok().filter(|&bytes| bytes > 0).map(Self::Bytes)
        } else {
            // This rejects `1k`, which could mean objects or bytes.
            units::catalog(text).ok().map(Self::Objects)
        };
        size.ok_or_else(|| {
            format!("expected a number of objects such as 1e3, or a size such as 10GB, found {text:?}")
        })
    }
}

#[derive(Clone)]
pub struct Zipf {
    pub catalog: u64,
    pub exponent: f64,
    pub object_bytes: u64,
    /// The mean number of requests, to any object, after which a new one of the same popularity replaces an object.
    pub lifetime: Option<f64>,
    /// The share of requests for objects that nobody asks for again.
    pub scan: f64,
}

#[derive(Clone)]
pub enum Source {
    Zipf(Zipf),
    Trace(Arc<Trace>),
}

#[derive(Clone)]
pub struct Scenario {
    pub policies: Vec<PolicyUnderTest>,
    pub source: Source,
    /// The capacity of all nodes together.
    pub cache: CacheSize,
    /// An object that has no price of its own draws one of these prices.
    pub prices: Vec<f64>,
    /// The relative chance of each price. If empty, the chances are equal.
    pub split: Vec<f64>,
    pub psi: f64,
    pub kappa: f64,
    /// Whether `coa` is told the split, as in the paper.
    pub knows_split: bool,
    pub topology: Topology,
    pub routing: Routing,
    pub warm_up: Option<u64>,
    pub requests: Option<u64>,
    pub runs: u64,
    pub seed: u64,
}

impl Scenario {
    pub fn check(&self) -> Result<(), String> {
        let prices = self.prices.len();
        let split = &self.split;
        let objects = self.cached_objects();
        let nodes = self.topology.nodes() as u64;
        let problem = if prices > MAX_PRICES {
            format!("--prices: expected at most {MAX_PRICES}, found {prices}")
        } else if !split.is_empty() && (split.len() != prices || split.iter().all(|&share| share == 0.0)) {
            format!("--split: expected a share for each of the {prices} prices, not all 0, found {split:?}")
        } else if objects > MAX_CACHED_OBJECTS {
            format!(
                "--cache: expected room for at most {MAX_CACHED_OBJECTS} objects, found room for {objects}"
            )
        } else if objects < nodes {
            format!("--cache: expected room for an object on each of {nodes} nodes, found room for {objects}")
        } else if let Source::Trace(trace) = &self.source
            && self.warm_up >= Some(trace.len())
        {
            format!("--warm-up: expected less than the trace's {} requests", trace.len())
        } else {
            return Ok(());
        };
        Err(problem)
    }

    fn mean_object_bytes(&self) -> u64 {
        match &self.source {
            Source::Zipf(zipf) => zipf.object_bytes,
            Source::Trace(trace) => trace.mean_object_bytes(),
        }
    }

    pub fn cache_bytes(&self) -> u64 {
        match self.cache {
            CacheSize::Objects(objects) => objects.saturating_mul(self.mean_object_bytes()),
            CacheSize::Bytes(bytes) => bytes,
        }
    }

    pub fn cached_objects(&self) -> u64 {
        match self.cache {
            CacheSize::Objects(objects) => objects,
            CacheSize::Bytes(bytes) => bytes / self.mean_object_bytes(),
        }
    }

    /// Each price's share of the catalog. The shares add up to 1.
    pub fn shares(&self) -> Vec<f64> {
        let split = if self.split.is_empty() { &vec![1.0; self.prices.len()] } else { &self.split };
        split.iter().map(|share| share / split.iter().sum::<f64>()).collect()
    }

    pub fn settings_of(&self, policy: PolicyName) -> AdmissionSettings {
        use crate::config::{Amount, PriceShare, Share};
        let has_own_prices = matches!(&self.source, Source::Trace(trace) if trace.has_prices());
        let shares = self.prices.iter().zip(self.shares()).map(|(&price, share)| PriceShare { price, share });
        let price_shares = shares.filter(|_| self.knows_split && !has_own_prices).collect();
        AdmissionSettings { policy, psi: Share(self.psi), kappa: Amount(self.kappa), price_shares }
    }

    /// How many requests a policy sees before measuring begins. The default is enough for a steady state.
    pub fn warm_up_of(&self, policy: PolicyUnderTest) -> u64 {
        let fills = match policy {
            PolicyUnderTest::Uniform | PolicyUnderTest::Coa => 60.0 / self.psi.clamp(0.001, 0.2),
            PolicyUnderTest::IdealBlind | PolicyUnderTest::IdealCoa => 6000.0,
            PolicyUnderTest::Value | PolicyUnderTest::Sieve => 1000.0,
            PolicyUnderTest::S3Fifo | PolicyUnderTest::WTinylfu => 300.0,
            PolicyUnderTest::Lce | PolicyUnderTest::Lcd | PolicyUnderTest::SecondHit => 300.0,
            PolicyUnderTest::Maxhit | PolicyUnderTest::Mincost => 0.0,
        };
        self.warm_up.unwrap_or(match &self.source {
            Source::Zipf(zipf) => (fills * self.cached_objects().min(zipf.catalog) as f64) as u64,
            Source::Trace(trace) => trace.len() / 4,
        })
    }

    pub fn longest_warm_up(&self) -> u64 {
        self.policies.iter().map(|&policy| self.warm_up_of(policy)).max().unwrap_or(0)
    }

    pub fn measured_requests(&self) -> u64 {
        match &self.source {
            Source::Zipf(_) => self.requests.unwrap_or(2_000_000),
            Source::Trace(trace) => {
                (trace.len() - self.longest_warm_up()).min(self.requests.unwrap_or(u64::MAX))
            }
        }
    }

    /// The number of requests to simulate, over all policies and runs.
    pub fn work(&self) -> u64 {
        let one_run = self.policies.iter().map(|&it| self.warm_up_of(it) + self.measured_requests());
        one_run.sum::<u64>() * self.runs
    }
}
