//! Paths that lose and delay packets, and addresses that change.

use std::time::Duration;

use crate::harness::*;

#[test]
fn a_viewer_whose_address_changes_keeps_its_connection_among_eight_workers() {
    const LENGTH: u64 = 12 * MIB;
    let (origin, directory) = (Origin::of_videos(LENGTH), scratch());
    let settings = format!(
        "{}{WITH_HTTP3}link = [{{ url = 'http://{}' }}]\nroute = [{{ allow = '127.0.0.1' }}]",
        certify(directory.path(), &["a.test"]),
        origin.address
    );
    let edge = Edge::start_as(
        directory,
        settings,
        &mut forebay("serve -c settings.toml --listen 0 --admin 0 --workers 8"),
    );
    let (mut client, mut body) = (edge.http3(), Vec::new());
    let mut stream = client.get("/a");
    stream.head().unwrap();
    for host in 1..=12 {
        client.quic().move_to([127, 0, 0, host]);
        stream.read_up_to(&mut body, u64::from(host) * MIB).unwrap();
    }
    assert!(body == Video::new("/a", LENGTH).whole());
    assert_eq!(client.get("/a").head().unwrap().status, 200, "rules go by the address of the handshake");
    assert_eq!(edge.metrics().count("connections"), 1);
}

/// `SEGMENTS=60` plays for a minute.
#[test]
fn paced_viewers_get_every_byte_with_2_percent_loss_and_80_ms_of_delay() {
    const SEGMENT_BYTES: u64 = 100_000;
    let segments = std::env::var("SEGMENTS").map_or(4, |count| count.parse().unwrap());
    let origin = Origin::of_videos(SEGMENT_BYTES);
    let edge = Edge::with_http3(&origin, Edge::SMALL);
    let relay = Relay::to(edge.http3_address(), 0.02, Duration::from_millis(40));
    let authority = edge.path("ca.pem");
    let play = |title: usize| {
        let (mut client, began) = (StreamClient::http3(relay.address, &authority), std::time::Instant::now());
        for segment in 0..segments {
            // Each segment plays for a second.
            std::thread::sleep(Duration::from_secs(segment).saturating_sub(began.elapsed()));
            let target = format!("/{title}/{segment}.ts");
            assert!(
                client.get(&target).whole().unwrap() == Video::new(target.as_str(), SEGMENT_BYTES).whole()
            );
        }
        assert!(client.quic().connection.rtt() >= Duration::from_millis(80));
    };
    std::thread::scope(|threads| {
        for viewer in 0..16 {
            threads.spawn(move || play(viewer / 2));
        }
    });
    assert!(relay.lost_datagrams() > 50);
}
