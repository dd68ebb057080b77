//! Sockets, TLS and connections: everything below a request.
//!
//! A transport takes bytes from a response's body only when the socket has room for them, so a viewer who has paused
//! holds no buffer in the process.

mod acceptor;
mod alt_svc;
mod bind;
mod connection;
pub mod descriptors;
pub mod h1;
mod h2;
pub mod h3;
mod handler;
mod listener;
mod multiplexed;
mod proxy_protocol;
mod request_body;
mod response_body;
mod slices;
mod socket;
mod stream;
pub mod tls;
mod verifier;
mod write_size;

pub use handler::{Handler, Peer, client_network};
pub use listener::{Bindings, Listeners};
pub use request_body::RequestBody;
pub use response_body::ResponseBody;
pub use slices::Slices;
