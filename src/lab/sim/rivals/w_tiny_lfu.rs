//! W-TinyLFU (Einziger, Friedman and Manes): new objects enter a small LRU window. One that leaves the window enters
//! the main cache, a segmented LRU, only if it has been requested more often than the object that it would evict.
//!
//! The counts are exact, which a sketch could only approach.

use std::collections::HashMap;

use super::Rival;
use super::queue::Queue;
use crate::lab::sim::hash::Prehashed;

const WINDOW_SHARE: f64 = 0.01;
/// The share of the main cache for objects that have had a hit there.
const PROTECTED_SHARE: f64 = 0.8;
/// All counts are halved after this many requests for each object that the cache holds, which also limits their RAM.
const REQUESTS_PER_HALVING: u64 = 16;

pub struct WTinyLfu {
    window: Queue,
    probation: Queue,
    protected: Queue,
    all_bytes: u64,
    main_bytes: u64,
    objects: u64,
    counts: HashMap<u64, u32, Prehashed>,
    requests_since_halving: u64,
}

impl WTinyLfu {
    /// `objects` is how many fit into `bytes`, on average.
    pub fn new(bytes: u64, objects: u64) -> Self {
        let [window, probation, protected] = Default::default();
        let main_bytes = bytes - (bytes as f64 * WINDOW_SHARE) as u64;
        let counts = HashMap::default();
        Self {
            window,
            probation,
            protected,
            all_bytes: bytes,
            main_bytes,
            objects,
            counts,
            requests_since_halving: 0,
        }
    }

    fn count_of(&self, key: u64) -> u32 {
        self.counts.get(&key).copied().unwrap_or(0)
    }

    fn count(&mut self, key: u64) {
        *self.counts.entry(key).or_default() += 1;
        self.requests_since_halving += 1;
        if self.requests_since_halving >= REQUESTS_PER_HALVING * self.objects {
            self.requests_since_halving = 0;
            self.counts.retain(|_, count| {
                *count /= 2;
                *count > 0
            });
        }
    }

    fn used_main_bytes(&self) -> u64 {
        self.probation.bytes() + self.protected.bytes()
    }

    fn promote(&mut self, key: u64) -> bool {
        let Some(object) = self.probation.remove(key) else { return false };
        self.protected.push(key, object.bytes, 0);
        while self.protected.bytes() as f64 > self.main_bytes as f64 * PROTECTED_SHARE
            && let Some((key, object)) = self.protected.pop()
        {
            self.probation.push(key, object.bytes, 0);
        }
        true
    }

    fn evict_from_main(&mut self) {
        self.probation.pop().or_else(|| self.protected.pop());
    }

    /// Moves the window's oldest object to the main cache, or evicts it.
    fn evict(&mut self) {
        let Some((candidate, object)) = self.window.pop() else { return self.evict_from_main() };
        if self.used_main_bytes() + object.bytes > self.main_bytes {
            let victim = self.probation.oldest().or(self.protected.oldest());
            if victim.is_some_and(|victim| self.count_of(candidate) <= self.count_of(victim)) {
                return;
            }
            while self.used_main_bytes() > self.main_bytes.saturating_sub(object.bytes) {
                self.evict_from_main();
            }
        }
        self.probation.push(candidate, object.bytes, 0);
    }
}

impl Rival for WTinyLfu {
    fn contains(&self, key: u64) -> bool {
        [&self.window, &self.probation, &self.protected].iter().any(|queue| queue.contains(key))
    }

    fn get(&mut self, key: u64) -> bool {
        self.count(key);
        self.protected.move_to_back(key) || self.promote(key) || self.window.move_to_back(key)
    }

    fn insert(&mut self, key: u64, bytes: u64) {
        while self.window.bytes() + self.used_main_bytes() + bytes > self.all_bytes {
            self.evict();
        }
        self.window.push(key, bytes, 0);
    }
}
