//! Every Prometheus metric, declared once.
//!
//! Labels are resolved at start-up, so each series exists from the first scrape, and no label takes its
//! value from a request.

mod all;
mod bill;
mod declarations;
mod disks;
mod labels;
mod links;
mod ndn;
mod per_worker;
mod process;
mod reasons;
#[cfg(test)]
mod reference;
mod routes;

pub use all::Metrics;

pub use disks::DiskMetrics;
pub use labels::{
    Admitted, By, Cached, DiskFault, Dropped, InterestOutcome, Label, MemberState, PacketKind, Predictor,
    Prefetched, RamRegion, Reloaded, SlowRead, StatusClass, Tier, UpstreamStatus,
};
pub use links::LinkMetrics;
pub use per_worker::Counter;
pub use reasons::Reason;
pub use routes::{RouteCounts, RouteMetrics};
