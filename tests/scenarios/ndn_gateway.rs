//! What NDN viewers get of an HTTP origin, and what they and producers cannot do to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::harness::peer::*;
use crate::harness::*;

fn gateway(origin: &Origin) -> NdnEdge {
    NdnEdge::start(format!(
        "link = [{{ url = 'http://{}' }}]
        route = [{{ prefix = '/films/', ndn_prefix = '/site' }}, {{ prefix = '/films/paid/', token_keys = '0123456789abcdef' }}]",
        origin.address
    ))
}

/// The components of the versioned name.
fn discover(viewer: &mut Peer, object: &str) -> Vec<u8> {
    viewer.ask(&format!("{object}/32=metadata prefix fresh")).field(21).unwrap()[2..].into()
}

fn segment(viewer: &mut Peer, version: &[u8], number: u64) -> Received {
    viewer.send(interest_for(&[version, &name(&format!("/seg={number}"))].concat(), "")).receive()
}

#[test]
fn any_segment_has_its_bytes_and_a_version_never_has_anothers() {
    let edition = Arc::new(AtomicU64::new(0));
    let current = edition.clone();
    let origin =
        Origin::new(move |request| Video::new(current.load(SeqCst), 8192 * 2000 + 5).answer(request));
    let (router, video) = (gateway(&origin), Video::new(0u64, 8192 * 2000 + 5));
    let mut viewer = router.peer();
    let old = discover(&mut viewer, "/site/a.mp4");
    for number in [0, 1, 1, 1500, 1501, 1502, 15, 16, 2000, 2] {
        let expected = video.part(number * 8192..video.length.min((number + 1) * 8192));
        assert!(segment(&mut viewer, &old, number).field(21) == Some(expected), "segment {number}");
    }
    assert_eq!(segment(&mut viewer, &old, 2001).nack(), Some(NO_ROUTE));

    edition.store(1, SeqCst);
    router.edge.run(&format!("purge --admin {} /films/a.mp4", router.edge.admin)).unwrap();
    assert_eq!(segment(&mut viewer, &old, 700).nack(), Some(NO_ROUTE));
    let new = discover(&mut viewer, "/site/a.mp4");
    assert!(
        segment(&mut viewer, &new, 700).field(21) == Some(Video::new(1u64, 0).part(700 * 8192..701 * 8192))
    );
}

#[test]
fn only_what_anybody_may_have_is_published() {
    let origin = Origin::new(|request| match request.second_word().rsplit('/').next().unwrap() {
        "missing" => Reply::text(404, "no"),
        "private" => Reply::text(200, "mine").header("Cache-Control: private"),
        "empty" => Reply::text(200, "").header("Cache-Control: max-age=60"),
        _ => Reply::text(200, "secret").header("Cache-Control: max-age=60"),
    });
    let router = gateway(&origin);
    let mut viewer = router.peer();
    for object in ["missing", "private", "paid/a", "../a", "PAID/a"] {
        assert_eq!(
            viewer.ask(&format!("/site/{object}/32=metadata prefix")).nack(),
            Some(NO_ROUTE),
            "{object}"
        );
    }
    let empty = discover(&mut viewer, "/site/empty");
    assert_eq!(segment(&mut viewer, &empty, 0).field(21), Some(Vec::new()));
}

#[test]
fn no_producer_changes_what_an_http_viewer_or_the_gateways_viewer_gets() {
    let origin = Origin::new(|request| Video::new("real", 100).answer(request));
    let router = gateway(&origin);
    let (mut producer, mut viewer) = (router.producer("/"), router.peer());
    assert_eq!(producer.command("rib/register", "/site/a", &[]), 403);
    viewer.send(interest("/films/a"));
    producer.is_asked("/films/a");
    producer.send(data("/films/a", 60_000, "forged")).send(data(
        "/site/a/32=metadata/v=1/seg=0",
        60_000,
        "forged",
    ));
    viewer.receive();
    router.edge.get("/films/a").is(200, &Video::new("real", 100).whole());
    let version = discover(&mut viewer, "/site/a");
    assert_eq!(segment(&mut viewer, &version, 0).field(21), Some(Video::new("real", 100).whole()));
    producer.has_nothing();
}

#[test]
fn a_version_that_has_expired_is_still_served_to_all_who_began_it() {
    let video = Video::new(1, 30_000);
    let origin =
        Origin::new(move |_| video.answer_whole().without("ETag").header("Cache-Control: max-age=1"));
    let router = gateway(&origin);
    let version = discover(&mut router.peer(), "/site/a");
    router.edge.get("/films/a").is(200, &video.whole());
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let requests = origin.requests().len();
    assert!(segment(&mut router.peer(), &version, 2).field(21) == Some(video.part(16_384..24_576)));
    assert_eq!(origin.requests().len(), requests);
    let refusal = router.edge.run(&format!("purge --admin {} ndn:/site/a", router.edge.admin)).unwrap_err();
    assert!(refusal.contains("under /films/"), "{refusal}");
}
