//! Soft purges, which make content stale instead of removing it.

use crate::harness::*;

const LENGTH: u64 = 3 * BATCH;
const UNCHANGED: &str = "fwd=stale; detail=unchanged";

fn soft_purge(edge: &Edge, what: &str) -> String {
    edge.run(&format!("purge --soft {what} --admin {}", edge.admin)).unwrap()
}

#[test]
fn a_304_keeps_the_bytes_and_makes_them_fresh_again_across_a_kill_and_a_restart() {
    let video = Video::new("a", LENGTH);
    let requests = [("/film/a", "X-Kind: 1"), ("/film/a", "X-Kind: 2"), ("/other", "X-Kind: 1")];
    for (what, other) in
        [("/film/a", "hit"), ("--prefix /film/", "hit"), ("--tag film", "hit"), ("--all", UNCHANGED)]
    {
        for kills in [false, true] {
            let origin = Origin::new(move |request| match request.second_word() {
                "/film/a" => video.answer(request).header("Vary: X-Kind").header("Cache-Tag: film"),
                _ => video.answer(request),
            });
            let mut edge = Edge::before(&origin);
            let sources = |edge: &Edge| {
                requests.map(|(target, kind)| {
                    let source = edge.get_with(target, &[kind]).is(200, &video.whole()).source().to_owned();
                    if source.starts_with("hit") && !source.contains("ttl=-") { "hit".into() } else { source }
                })
            };
            sources(&edge);
            edge.restart();
            assert_eq!(sources(&edge), ["hit"; 3]);
            assert!(soft_purge(&edge, what).starts_with("soft-purged "));
            if kills {
                edge.kill();
                edge.start_again();
            }
            assert_eq!(sources(&edge), [UNCHANGED, UNCHANGED, other], "{what}");
            assert_eq!(sources(&edge), ["hit"; 3], "{what}");
            edge.restart();
            assert_eq!(sources(&edge), ["hit"; 3], "{what}");
            assert_eq!(origin.body_bytes(), 3 * LENGTH);
        }
    }
}

#[test]
fn the_stale_copy_stands_in_for_a_failing_origin_until_that_has_a_new_version() {
    let [old, new] = ["old", "new"].map(|version| Video::new(version, LENGTH));
    let [failed, recovered] = [Gate::default(), Gate::default()];
    let gates = [failed.clone(), recovered.clone()];
    let origin = Origin::new(move |request| match gates.each_ref().map(Gate::is_open) {
        [false, _] => old.answer(request),
        [true, false] => Reply::text(503, ""),
        [true, true] => new.answer(request),
    });
    let mut edge = Edge::before(&origin);
    edge.get("/a");
    edge.restart();
    soft_purge(&edge, "/a");
    failed.open();
    for _ in 0..2 {
        let response = edge.get("/a");
        assert!(
            response.is(200, &old.whole()).source().starts_with("fwd=stale; detail=origin-failed; ttl=-")
        );
        assert!(response.header("age").parse::<u64>().unwrap() >= 3600, "other caches see that it is stale");
        edge.restart();
    }
    recovered.open();
    assert_eq!(edge.get("/a").is(200, &new.whole()).source(), "fwd=stale");
    assert!(edge.get("/a").is(200, &new.whole()).source().starts_with("hit"));
}

#[test]
fn stale_while_revalidate_counts_from_the_purge() {
    let [old, new] = ["old", "new"].map(|version| Video::new(version, LENGTH));
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        if request.header("if-none-match").is_some() {
            held.pass();
        }
        let video = if held.is_open() { new } else { old };
        video.answer(request).header("Cache-Control: max-age=3600, stale-while-revalidate=600")
    });
    let edge = Edge::before(&origin);
    edge.get("/a");
    soft_purge(&edge, "/a");
    let response = edge.get("/a");
    assert!(
        response.is(200, &old.whole()).source().starts_with("hit") && response.source().contains("ttl=-")
    );
    gate.open();
    wait_until("the new version is served", || edge.get("/a").body == new.whole());
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn a_304_to_a_request_from_before_the_purge_does_not_undo_it() {
    let [old, new] = ["old", "new"].map(|version| Video::new(version, LENGTH));
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        let video = if held.is_open() { new } else { old };
        if request.header("if-none-match").is_some() {
            held.pass();
        }
        video.answer(request)
    });
    let edge = Edge::before(&origin);
    edge.get("/a");
    soft_purge(&edge, "/a");
    let mut early = edge.open("/a", &[]);
    wait_until("the revalidation is under way", || origin.requests().len() == 2);
    soft_purge(&edge, "/a");
    gate.open();
    early.finish().is(200, &old.whole());
    edge.get("/a").is(200, &new.whole());
}

#[test]
fn more_urls_than_the_store_remembers_are_all_stale_and_nothing_is_dropped() {
    let origin = Origin::of_videos(10);
    let mut edge = Edge::before(&origin);
    let sources =
        |edge: &Edge| ["/a/0", "/a/9999", "/b"].map(|target| edge.play(target, 10).source().to_owned());
    sources(&edge);
    edge.restart();
    let urls: String = (0..10_000).map(|nth| format!(" /a/{nth}")).collect();
    assert!(soft_purge(&edge, &format!("--json {urls}")).contains("\"widened\":true"));
    edge.kill();
    edge.start_again();
    let [first, last, other] = sources(&edge);
    assert!(first == UNCHANGED && last == UNCHANGED && other.starts_with("hit"), "{first}, {last}, {other}");
}
