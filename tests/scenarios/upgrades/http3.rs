//! QUIC connections stay with their process, although the new one receives their packets.

use super::router::{Router, has_ended};
use crate::harness::*;

const LENGTH: u64 = 6 * MIB;

#[test]
fn downloads_over_http3_outlive_upgrades_and_changes_of_address() {
    let origin = Origin::of_videos(LENGTH);
    let mut router = Router::start(&origin, &format!("{WITH_HTTP3}{}", Edge::SMALL));
    let (mut downloads, mut old_processes) = (Vec::new(), Vec::new());
    for (workers, next) in [(2, 4), (4, 1), (1, 2)] {
        let mut client = router.edge.http3();
        let mut stream = client.get("/a");
        stream.head().unwrap();
        router.edge.edit_settings(&format!("workers = {workers}"), &format!("workers = {next}"));
        old_processes.push(router.upgrade());
        wait_until("GOAWAY has come", || client.try_get("/a").is_err());
        downloads.push((client, stream, Vec::new()));
        for (client, stream, body) in &mut downloads {
            client.quic().move_to([127, 0, 0, 1]);
            stream.read_up_to(body, body.len() as u64 + MIB).unwrap();
        }
    }
    assert!(!old_processes.iter().any(|&pid| has_ended(pid)));
    for (_client, mut stream, mut body) in downloads {
        stream.read_up_to(&mut body, u64::MAX).unwrap();
        assert!(body == Video::new("/a", LENGTH).whole());
    }
    wait_until("the old processes end", || old_processes.iter().all(|&pid| has_ended(pid)));
    router.upgrade();
    assert!(router.edge.http3().get("/a").whole().unwrap() == Video::new("/a", LENGTH).whole());
}

#[test]
fn an_ipv6_wildcard_takes_over_the_sockets_of_ipv4() {
    let origin = Origin::of_videos(LENGTH);
    let mut router = Router::start(&origin, WITH_HTTP3);
    let mut client = router.edge.http3();
    let (mut stream, mut body) = (client.get("/a"), Vec::new());
    stream.head().unwrap();
    let port = router.edge.http3_address().port();
    router.edge.edit_settings(WITH_HTTP3, &format!("http3.listen = '[::]:{port}'\n"));
    router.upgrade();
    assert!(router.edge.http3().get("/a").whole().unwrap() == Video::new("/a", LENGTH).whole());
    stream.read_up_to(&mut body, u64::MAX).unwrap();
    assert!(body == Video::new("/a", LENGTH).whole());
}
