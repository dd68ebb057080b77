//! Sockets, TLS and connections: everything below a request.

mod connection;
mod cork;
mod listener;
mod pace;
mod pieces;
mod socket;
pub mod tls;
mod watchdog;

pub use connection::Peer;
pub use listener::Listeners;
pub use pace::Pace;
pub use pieces::Pieces;
pub use socket::{Socket, Valve};
