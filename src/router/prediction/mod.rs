//! Which name a viewer will ask for next. There is no socket and no clock here.

mod listed;
mod numbers;

pub use listed::{Listed, Listings, Successors};
pub use numbers::Numbers;
