//! Routers that work together: each name has one owner, which the other members ask before the origin.
//!
//! A member's request is never forwarded to another member. A router refuses a member's request for a name that it does
//! not own, and the sender then goes to the origin. So routers that disagree neither loop nor wait for each other.

mod client;
mod membership;
mod protocol;

pub use client::Cluster;
pub use protocol::{ID, PurgeMessage, ROUTE, Sender, ask_for_refresh, asks_for_refresh, cause_of, route_of};
