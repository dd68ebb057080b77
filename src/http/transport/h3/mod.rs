//! HTTP/3 (RFC 9114), on the QUIC of the `quinn` crate.
//!
//! Each UDP socket has an *endpoint* on one worker, which serves the connections that begin there. A connection has a
//! task, and so has each of its streams.

mod connection;
mod control;
mod endpoint;
mod error;
mod fields;
mod forwarding;
mod frames;
mod handshakes;
mod listener;
mod quic;
mod request;
mod response;
mod send_window;
mod socket;

pub use listener::{Bindings, Listeners};
