//! What is kept, for how long, and what is for one viewer alone.

use crate::harness::*;

const LENGTH: u64 = 300_000;

fn origin_that_adds(header: &'static str) -> Origin {
    Origin::new(move |request| Video::new(request.second_word(), LENGTH).answer(request).header(header))
}

#[test]
fn what_has_expired_unchanged_is_revalidated_and_not_downloaded_again() {
    let origin = origin_that_adds("Cache-Control: max-age=1");
    let edge = Edge::before(&origin);
    assert_eq!(edge.play("/a", LENGTH).source(), "fwd=uri-miss");
    wait_until("it expires", || edge.play("/a", LENGTH).source().starts_with("fwd=stale"));
    assert_eq!(origin.body_bytes(), LENGTH);
    assert!(edge.metrics().count("disk_written_bytes_total") < 2 * LENGTH);
}

#[test]
fn what_has_expired_and_changed_is_replaced_in_both_tiers() {
    let [old, new] = [("old", LENGTH), ("new", LENGTH / 2)].map(|(seed, length)| Video::new(seed, length));
    let changed = Gate::default();
    let has_changed = changed.clone();
    let origin = Origin::new(move |request| match has_changed.is_open() {
        false => old.answer(request).header("Cache-Control: no-cache"),
        true => new.answer(request),
    });
    let mut edge = Edge::before(&origin);
    edge.get("/a").is(200, &old.whole());
    changed.open();
    edge.get("/a").is(200, &new.whole());
    edge.restart();
    assert!(edge.get("/a").is(200, &new.whole()).source().starts_with("hit"));
}

#[test]
fn a_viewer_who_has_it_gets_304() {
    let origin = origin_that_adds("Age: 100");
    let edge = Edge::before(&origin);
    let etag = edge.play("/a", LENGTH).header("etag").to_owned();
    let response = edge.get_with("/a", &[&format!("If-None-Match: {etag}")]);
    assert!(response.is(304, b"").header("age").parse::<u64>().unwrap() >= 100);
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn answers_for_one_viewer_are_passed_on_and_never_kept() {
    for header in
        ["Cache-Control: no-store", "Cache-Control: private, max-age=60", "Set-Cookie: id=1", "Vary: *"]
    {
        let origin = origin_that_adds(header);
        let edge = Edge::before(&origin);
        edge.play("/a", LENGTH);
        assert!(edge.play("/a", LENGTH).source().starts_with("fwd="), "{header}");
        edge.get_range("/a", 10..20).is(206, &Video::new("/a", LENGTH).part(10..20));
    }
}

#[test]
fn an_answer_to_credentials_is_not_shared() {
    let origin = Origin::new(|request| match request.header("authorization") {
        Some(_) => Video::new("secret", LENGTH).answer(request),
        None => Reply::text(401, "who are you?"),
    });
    let edge = Edge::before(&origin);
    assert_eq!(edge.get_with("/a", &["Authorization: Bearer 1"]).status, 200);
    edge.get("/a").is(401, b"who are you?");
}

#[test]
fn an_upload_streams_through_and_drops_what_was_stored() {
    let origin = Origin::of_videos(LENGTH);
    let edge = Edge::before(&origin);
    edge.play("/a", LENGTH);
    let upload = Video::new("upload", 20 * MIB).whole();
    let mut viewer = edge.viewer();
    viewer.send("PUT /a", &[&format!("Content-Length: {}", upload.len())]).send_raw(&upload);
    assert_eq!(viewer.finish().source(), "fwd=method");
    assert!(origin.upload_to("/a") == Some(upload));
    assert_eq!(edge.play("/a", LENGTH).source(), "fwd=uri-miss");
}
