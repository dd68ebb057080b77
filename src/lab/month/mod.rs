//! A simulated month of one route's links: what a router's own routing pays, beside simpler routings and the bound.

mod bound;
#[cfg(test)]
mod off_peak;
mod report;
mod routing;
mod scenario;
#[cfg(test)]
mod tests;
pub mod traffic;

pub use bound::lowest_bill;
pub use report::Report;
pub use scenario::Scenario;
