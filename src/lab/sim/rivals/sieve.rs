//! SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi): a hand moves from the oldest object to the newest, and evicts the
//! first that has had no hit since the hand last passed it. The others keep their places.

use super::Rival;
use super::queue::Queue;

pub struct Sieve {
    /// The objects that the hand has passed, and the newer ones that it has yet to reach.
    passed: Queue,
    ahead: Queue,
    all_bytes: u64,
}

impl Sieve {
    pub fn new(bytes: u64) -> Self {
        Self { passed: Queue::default(), ahead: Queue::default(), all_bytes: bytes }
    }
}

impl Rival for Sieve {
    fn contains(&self, key: u64) -> bool {
        self.passed.contains(key) || self.ahead.contains(key)
    }

    fn get(&mut self, key: u64) -> bool {
        self.passed.count_hit(key, 1) || self.ahead.count_hit(key, 1)
    }

    fn insert(&mut self, key: u64, bytes: u64) {
        while self.passed.bytes() + self.ahead.bytes() + bytes > self.all_bytes
            && let Some((key, object)) = self.ahead.pop()
        {
            if object.hits > 0 {
                self.passed.push(key, object.bytes, 0);
            }
            if self.ahead.oldest().is_none() {
                std::mem::swap(&mut self.passed, &mut self.ahead);
            }
        }
        self.ahead.push(key, bytes, 0);
    }
}
