//! Published eviction algorithms that the daemon's policies are compared with. They ignore prices, and may evict any
//! object at any time, which a log on an SSD cannot.
//!
//! Their queues have the sizes that libCacheSim gives them by default, and a test compares each with that library.

mod queue;
mod s3_fifo;
mod sieve;
mod w_tiny_lfu;

pub use s3_fifo::S3Fifo;
pub use sieve::Sieve;
pub use w_tiny_lfu::WTinyLfu;

pub trait Rival {
    fn contains(&self, key: u64) -> bool;

    /// Records a request, and returns whether it is a hit.
    fn get(&mut self, key: u64) -> bool;

    /// Stores an object that has missed, and that is no larger than the cache.
    fn insert(&mut self, key: u64, bytes: u64);
}
