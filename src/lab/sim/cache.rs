//! One node's store, under one of the daemon's policies or a rival.

use std::collections::{HashSet, VecDeque};

use hashlink::LinkedHashMap;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::hash::Prehashed;
use super::rivals::Rival;
use super::workload::Request;
use crate::metrics::Admitted;
use crate::policy::{Admission, Demand, Miss, Value};
use crate::runtime::TokenBucket;

pub trait Cache {
    fn holds(&self, request: &Request) -> bool;

    /// Serves the request if the cache holds its object, and returns whether it did.
    fn hits(&mut self, request: &Request) -> bool;

    /// Offers a fetched object to the cache, and returns the bytes that the cache writes.
    fn offer(&mut self, request: &Request, is_from_source: bool) -> u64;
}

/// Evicts what was used least recently, as the papers do. The daemon's log comes close to that.
pub struct Lru<T> {
    /// Each object's size and note, the least recently used first.
    pub objects: LinkedHashMap<u64, (u64, T), Prehashed>,
    pub free_bytes: u64,
    pub all_bytes: u64,
}

impl<T> Lru<T> {
    pub fn new(bytes: u64) -> Self {
        Self { objects: LinkedHashMap::default(), free_bytes: bytes, all_bytes: bytes }
    }

    /// Returns the bytes written.
    pub fn store(&mut self, key: u64, bytes: u64, note: T) -> u64 {
        if bytes > self.all_bytes {
            return 0;
        }
        while self.free_bytes < bytes {
            self.free_bytes += self.objects.pop_front().map_or(bytes, |(_, (bytes, _))| bytes);
        }
        self.free_bytes -= bytes;
        self.free_bytes += self.objects.insert(key, (bytes, note)).map_or(0, |(replaced, _)| replaced);
        bytes
    }
}

/// A rival, and its size in bytes. It writes each miss once, even if it soon evicts that again.
pub struct RivalCache<R>(pub R, pub u64);

impl<R: Rival> Cache for RivalCache<R> {
    fn holds(&self, request: &Request) -> bool {
        self.0.contains(request.demand.key)
    }

    fn hits(&mut self, request: &Request) -> bool {
        self.0.get(request.demand.key)
    }

    fn offer(&mut self, &Request { demand, .. }: &Request, _is_from_source: bool) -> u64 {
        if demand.bytes > self.1 {
            return 0;
        }
        self.0.insert(demand.key, demand.bytes);
        demand.bytes
    }
}

/// Evicts as the daemon does under `value`: the oldest first, but reinserts objects above the threshold.
struct Log {
    keys: HashSet<u64, Prehashed>,
    /// Keys and sizes, the oldest first.
    order: VecDeque<(u64, u64)>,
    free_bytes: u64,
    all_bytes: u64,
    reinsert_budget: TokenBucket,
}

impl Log {
    fn store(&mut self, Demand { key, bytes, .. }: Demand, value: &Value) -> u64 {
        if bytes > self.all_bytes {
            return 0;
        }
        let mut written = bytes;
        while self.free_bytes < bytes
            && let Some((oldest, size)) = self.order.pop_front()
        {
            self.reinsert_budget.earn(size as f64 * Value::MAX_REINSERTED_SHARE);
            if value.score_if_kept(oldest).is_some() && self.reinsert_budget.try_spend(size as f64) {
                self.order.push_back((oldest, size));
                written += size;
            } else {
                self.keys.remove(&oldest);
                self.free_bytes += size;
            }
        }
        self.keys.insert(key);
        self.order.push_back((key, bytes));
        self.free_bytes -= bytes;
        written
    }
}

enum Storage {
    Lru(Lru<()>),
    Log(Log),
}

pub struct Online {
    admission: Admission,
    storage: Storage,
    is_full: bool,
    random: SmallRng,
}

impl Online {
    pub fn new(mut admission: Admission, bytes: u64, seed: u64) -> Self {
        let storage = match admission.evictor() {
            None => Storage::Lru(Lru::new(bytes)),
            Some(_) => Storage::Log(Log {
                keys: HashSet::default(),
                order: VecDeque::new(),
                free_bytes: bytes,
                all_bytes: bytes,
                reinsert_budget: TokenBucket::full(bytes as f64 / 4.0),
            }),
        };
        Self { admission, storage, is_full: false, random: SmallRng::seed_from_u64(seed) }
    }
}

impl Cache for Online {
    fn holds(&self, request: &Request) -> bool {
        match &self.storage {
            Storage::Lru(lru) => lru.objects.contains_key(&request.demand.key),
            Storage::Log(log) => log.keys.contains(&request.demand.key),
        }
    }

    fn hits(&mut self, request: &Request) -> bool {
        let is_hit = match &mut self.storage {
            Storage::Lru(lru) => lru.objects.to_back(&request.demand.key).is_some(),
            Storage::Log(log) => log.keys.contains(&request.demand.key),
        };
        if is_hit {
            self.admission.count(request.demand, true);
        }
        is_hit
    }

    fn offer(&mut self, &Request { demand, .. }: &Request, is_from_source: bool) -> u64 {
        let Self { admission, storage, is_full, random } = self;
        let (free_bytes, all_bytes, order) = match &*storage {
            Storage::Lru(lru) => (lru.free_bytes, lru.all_bytes, &VecDeque::new()),
            Storage::Log(log) => (log.free_bytes, log.all_bytes, &log.order),
        };
        *is_full |= (free_bytes + 1..=all_bytes).contains(&demand.bytes);
        let miss = Miss { demand, is_from_source, draw: random.random() };
        let mut random_run = || order.get(random.random_range(0..order.len().max(1))).copied();
        let decision = admission.decide(miss, !*is_full, &mut random_run);
        admission.count(demand, false);
        if decision == Admitted::Declined {
            return 0;
        }
        match (storage, admission.evictor()) {
            (Storage::Lru(lru), _) => lru.store(demand.key, demand.bytes, ()),
            (Storage::Log(log), value) => value.map_or(0, |value| log.store(demand, value)),
        }
    }
}
