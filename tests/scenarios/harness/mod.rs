//! What a scenario is made of: an [`Origin`] that does as it is told, an [`Edge`] before it, and viewers.

mod certificates;
mod edge;
mod haproxy;
mod kernel;
mod message;
mod minio;
mod multiplexed;
mod nginx;
mod origin;
pub mod peer;
mod process;
mod prometheus;
mod relay;
pub mod tokens;
mod translation;
mod video;
mod viewer;

use std::time::{Duration, Instant};

pub use self::prometheus::{DEPLOY, Prometheus};
pub use certificates::{certify, connect_with_tls, tls_client};
pub use edge::{Edge, Metrics, WITH_HTTP3};
pub use haproxy::Haproxy;
pub use kernel::refusing;
pub use message::Head;
pub use minio::Minio;
pub use multiplexed::{Quic, STREAM_WINDOW_BYTES, StreamClient, block_on, quic_client};
pub use nginx::Nginx;
pub use origin::{Gate, Origin, Reply};
pub use process::{Process, daemon, forebay, load, output_of, scratch, synthetic_origin};
pub use relay::Relay;
pub use video::Video;
pub use viewer::{Response, Viewer};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const BATCH: u64 = 128 * KIB;

/// No wait in a scenario is longer. It bounds a failure, and measures nothing.
pub const TIMEOUT: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < TIMEOUT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A loopback address at which nothing listens, and which no other test can take while the socket lives.
pub fn dead_address() -> (socket2::Socket, std::net::SocketAddr) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}
