//! Datagrams that are not QUIC, handshakes that never finish, and the limits on connections.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::{ClientConfig, DatagramEvent, Endpoint};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;

const HANDSHAKES: usize = 10_000;

/// `--ram 64MiB` has this bound.
const BOUND_BYTES: u64 = 272 * MIB;

/// Begins a handshake from `socket`, and goes no further than to answer a Retry. Returns the first datagram, and
/// whether a Retry came.
fn begin_handshake(
    socket: &UdpSocket,
    server: SocketAddr,
    config: &ClientConfig,
    answers: bool,
) -> (Vec<u8>, bool) {
    let mut endpoint = Endpoint::new(Arc::default(), None, false, None);
    let (_, mut connection) = endpoint.connect(Instant::now(), config.clone(), server, "a.test").unwrap();
    let (mut first, mut buffer) = (Vec::new(), [0; 2048]);
    assert!(connection.poll_transmit(Instant::now(), 1, &mut first).is_some());
    socket.send_to(&first, server).unwrap();
    // Each first datagram gets a reply, so the server's socket never overflows.
    while let Ok(bytes) = socket.recv(&mut buffer) {
        let event =
            endpoint.handle(Instant::now(), server, None, None, buffer[..bytes].into(), &mut Vec::new());
        if let Some(DatagramEvent::ConnectionEvent(_, event)) = event {
            let is_retry = buffer[0] & 0xb0 == 0xb0;
            if is_retry && answers {
                let mut second = Vec::new();
                connection.handle_event(event);
                assert!(connection.poll_transmit(Instant::now(), 1, &mut second).is_some());
                socket.send_to(&second, server).unwrap();
            }
            return (first, is_retry);
        }
    }
    (first, false)
}

#[test]
fn junk_and_unfinished_handshakes_stay_within_the_bound_while_viewers_go_on() {
    let origin = Origin::of_videos(MIB);
    let edge = Edge::with_http3(&origin, "ram.size = '64MiB'");
    let (server, config) = (edge.http3_address(), quic_client(&edge.path("ca.pem")));
    let sockets = [2, 3].map(|host| UdpSocket::bind(SocketAddr::from(([127, 0, 0, host], 0))).unwrap());
    for socket in &sockets {
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    }
    let (mut random, mut watching) = (StdRng::seed_from_u64(1), edge.http3());
    let (mut retries, mut most_charged) = (0, 0);
    for nth in 0..HANDSHAKES {
        let socket = &sockets[nth % 2];
        let (first, is_retry) = begin_handshake(socket, server, &config, nth % 2 == 1);
        retries += usize::from(is_retry);
        let junk: Vec<u8> = (0..random.random_range(0..1500)).map(|_| random.random()).collect();
        for datagram in [&junk, &first[..random.random_range(0..first.len())]] {
            socket.send_to(datagram, server).unwrap();
        }
        if nth % 1000 == 999 {
            for client in [&mut watching, &mut edge.http3()] {
                assert!(client.get("/a").whole().unwrap() == Video::new("/a", MIB).whole());
            }
            edge.play("/a", MIB);
            most_charged = most_charged.max(edge.metrics().count("connection_memory_bytes"));
        }
    }
    assert!(retries > HANDSHAKES / 2, "only {retries} addresses were validated");
    assert!((8 * MIB..60 * MIB).contains(&most_charged), "{most_charged}");
    assert!(edge.process.peak_resident_bytes() < BOUND_BYTES / 2, "{}", edge.process.peak_resident_bytes());
    assert!(!edge.process.log().contains("panic"));
}

#[test]
fn connections_are_charged_for_what_they_take_and_refused_at_the_budget() {
    let origin = Origin::of_videos(100 * KIB);
    let edge = Edge::with_http3(&origin, "ram.size = '8MiB'\nram.connections = '24MiB'");
    edge.http3().get("/a").whole().unwrap();
    let (before, config) =
        (edge.process.kernel_count("status", "RssAnon") * KIB, quic_client(&edge.path("ca.pem")));
    let mut clients = Vec::new();
    let refusal = loop {
        match Quic::connect(edge.http3_address(), config.clone()) {
            Ok(quic) => clients.push(StreamClient::on(quic)),
            Err(error) => break error.to_string(),
        }
        clients.last_mut().unwrap().get("/a").whole().unwrap();
        assert!(clients.len() < 400);
    };
    assert!(refusal.contains("refused") && clients.len() > 200, "{refusal} after {}", clients.len());
    let grown = edge.process.kernel_count("status", "RssAnon") * KIB - before;
    assert!(grown < edge.metrics().count("connection_memory_bytes"), "{grown} for {}", clients.len());
    assert_eq!(clients[0].get("/a").whole().unwrap().len() as u64, 100 * KIB);
    drop(clients);
    wait_until("the memory is free", || edge.metrics().count("connection_memory_bytes") < 2 * MIB);
}

#[test]
fn stalled_streams_are_charged_for_what_they_take() {
    let origin = Origin::of_videos(MIB);
    let edge = Edge::with_http3(&origin, "ram.size = '64MiB'");
    edge.play("/a", MIB);
    let before = edge.process.kernel_count("status", "RssAnon") * KIB;
    let (mut config, mut transport) = (quic_client(&edge.path("ca.pem")), quinn::TransportConfig::default());
    transport.stream_receive_window(1000u32.into());
    config.transport_config(transport.into());
    let stall = |_| {
        let mut client = StreamClient::on(Quic::connect(edge.http3_address(), config.clone()).unwrap());
        ((0..100).map(|_| client.get("/a")).collect::<Vec<_>>(), client)
    };
    let _stalled: Vec<_> = (0..30).map(stall).collect();
    edge.wait_for("requests_total hit", 3000);
    assert!(edge.http3().get("/a").whole().unwrap() == Video::new("/a", MIB).whole());
    let (metrics, grown) = (edge.metrics(), edge.process.kernel_count("status", "RssAnon") * KIB - before);
    assert!(
        grown < metrics.count("connection_memory_bytes"),
        "{grown} of {}",
        metrics.count("connection_memory_bytes")
    );
    assert!(metrics.count("served_bytes_total") <= 2 * MIB + 3000 * 8 * KIB);
}

#[test]
fn max_connections_counts_both_kinds() {
    let edge = Edge::with_http3(&Origin::of_videos(0), "http.max_connections = 2");
    let connect = || Quic::connect(edge.http3_address(), quic_client(&edge.path("ca.pem")));
    let open = (edge.viewer(), connect().unwrap());
    edge.wait_for("connections", 2);
    assert!(connect().is_err());
    assert_eq!(edge.get("/a").status, 503);
    drop(open);
    wait_until("there is room again", || connect().is_ok());
}
