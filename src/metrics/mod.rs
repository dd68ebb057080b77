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
#[cfg(test)]
mod reference;

pub use all::Metrics;

pub use disks::DiskMetrics;
pub use labels::{
    Admitted, By, Cached, DiskFault, Dropped, InterestOutcome, Label, MemberState, PacketKind, Predictor,
    Prefetched, RamRegion, Refused, Reloaded, SlowRead, StatusClass, Tier,
};
pub use links::LinkMetrics;
pub use per_worker::Counter;
