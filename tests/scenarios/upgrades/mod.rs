//! Upgrades: a new process takes over the listeners and the stores.

mod bill;
mod failures;
mod handover;
mod http2;
mod http3;
pub mod router;
mod under_load;
