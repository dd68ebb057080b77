//! Named Data Networking, toward viewers, producers and other routers. `forwarder.rs` has the way of an Interest,
//! and `answers.rs` that of what comes back.

mod answers;
mod face;
mod forwarder;
mod gateway;
mod lifecycle;
mod management;
mod pending;
mod routes;
mod uplink;
mod wire;

pub use forwarder::Forwarder;
pub use gateway::Gateway;
pub use wire::{Connection, Gate, Listeners, Outbox, Reassembly};
