//! What the process provides to every layer: the workers and their own state, the budget for connections' memory, and the wall clock
//! and random numbers, which the core takes only from here so that a simulation can replace them.

mod bounded_cache;
mod clock;
mod log_limit;
pub mod memory;
mod per_worker;
mod random;
#[cfg(test)]
pub mod simulated;
mod sockets;
mod token_bucket;
mod workers;

pub use bounded_cache::BoundedCache;
pub use clock::{Timestamp, micros_since_epoch};
pub use log_limit::LogLimit;
pub use per_worker::{LocalArc, Padded, PerWorker, become_worker, set_worker_count};
pub use random::{random, random_in};
pub use sockets::{InheritedSockets, ListeningSocket};
pub use token_bucket::TokenBucket;
pub use workers::{BLOCKING_KEEP_ALIVE, Workers};
