//! `forebay plan size --trace`: what to buy for the traffic in an access log, by replaying it through the router's policy.

mod contracts;
mod inputs;
mod meter;
mod plan;
mod upstream;

pub use inputs::Inputs;
pub use plan::Plan;
