//! Traffic to try a router with: a synthetic origin, and viewers who check every byte.

mod content;
pub mod load;
pub mod origin;
mod progress;

pub use progress::Progress;
