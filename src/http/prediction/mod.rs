//! Segment prediction for HTTP. `segments` predicts a client's next requests, from its CMCD hint, or else from a
//! manifest, or else from the numbers in the name. `learning` reads the manifests that pass through.
//!
//! The predictors themselves are in `crate::prefetch`, and the router's `Prefetcher` moves the bytes.

pub mod cmcd;
mod learning;
mod segments;

pub use learning::{ManifestCopy, ManifestLearner};
pub use segments::SegmentPrefetcher;
