//! The simulator: runs the daemon's own policies, their rivals and upper bounds against one stream of requests.
//!
//! All random numbers come from the seed, so a result does not depend on the number of threads.

mod bounds;
mod cache;
mod hash;
mod network;
pub mod paper;
mod parallel;
pub mod plot;
pub mod replay;
mod report;
mod rivals;
mod run;
mod scenario;
pub mod sweep;
mod topology;
pub mod trace;
mod workload;

pub use parallel::simulate;
pub use report::{Outcome, Table};
pub use scenario::{CacheSize, PolicyUnderTest, Scenario, Source, Zipf};
pub use topology::{Routing, Topology};
