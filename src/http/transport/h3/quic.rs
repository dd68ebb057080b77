//! QUIC's settings and limits.

use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicServerConfig;
use quinn::{EndpointConfig, ServerConfig, TransportConfig, VarInt};

use super::forwarding::EndpointId;
use super::send_window::MAX_WINDOW_BYTES;
use crate::http::transport::multiplexed::{MAX_STREAMS, UPLOAD_WINDOW_BYTES};
use crate::http::transport::tls;

/// The control stream, the two of QPACK, and room for extensions.
const MAX_UNIDIRECTIONAL_STREAMS: u32 = 8;

/// How much a viewer may send ahead until its first upload.
const FIRST_RECEIVE_WINDOW_BYTES: u32 = 16 << 10;

/// Less than the connection's, so that an upload which its origin holds up leaves room for other requests' heads.
const STREAM_RECEIVE_WINDOW_BYTES: u32 = UPLOAD_WINDOW_BYTES / 4;

/// A viewer that has acknowledged nothing for this long is gone.
const SILENCE_TIMEOUT_MILLIS: u32 = 60_000;

/// Keeps a connection, and a NAT's entry for it, while a response waits for its origin. Both may end after 30 s.
const PING_INTERVAL: Duration = Duration::from_secs(20);

/// The most connections that wait at an endpoint to be accepted, and what each and all of them may send meanwhile.
const MAX_WAITING: usize = 128;
const WAITING_BYTES: u64 = 8 << 10;
const ALL_WAITING_BYTES: u64 = 64 << 10;

pub fn server_config(acceptor: &tls::Acceptor) -> anyhow::Result<ServerConfig> {
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(MAX_UNIDIRECTIONAL_STREAMS.into())
        .receive_window(FIRST_RECEIVE_WINDOW_BYTES.into())
        .stream_receive_window(STREAM_RECEIVE_WINDOW_BYTES.into())
        .send_window(2 * MAX_WINDOW_BYTES as u64)
        .max_idle_timeout(Some(VarInt::from_u32(SILENCE_TIMEOUT_MILLIS).into()))
        .keep_alive_interval(Some(PING_INTERVAL))
        .datagram_receive_buffer_size(None);
    let mut config = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(acceptor.for_quic())?));
    config
        .transport_config(transport.into())
        .max_incoming(MAX_WAITING)
        .incoming_buffer_size(WAITING_BYTES)
        .incoming_buffer_size_total(ALL_WAITING_BYTES);
    Ok(config)
}

pub fn endpoint_config(id: EndpointId) -> EndpointConfig {
    let mut config = EndpointConfig::default();
    config.cid_generator(move || Box::new(id)).supported_versions(vec![1]);
    config
}
