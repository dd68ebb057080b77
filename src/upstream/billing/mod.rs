//! Billing: what each link has carried this month, what that costs, and what one more byte would cost now.
//!
//! Nothing here reads a clock or opens a socket, so `forebay sim --month` runs the same code as a router. Times are
//! since 1970, and rates are in bytes per second. [`Ledger`] is the way in.

mod calendar;
mod contract;
mod forecast;
mod group;
mod ledger;
mod offer;
mod plan;
mod samples;
mod saved;
mod statement;
#[cfg(test)]
mod tests;

pub use calendar::Calendar;
pub use contract::Contract;
pub use group::join_routes;
pub use ledger::Ledger;
pub use offer::Offer;
pub use samples::{Counts, percentile};
pub use saved::Saved;
pub use statement::Statement;
