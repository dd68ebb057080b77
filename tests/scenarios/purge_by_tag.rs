//! Purges by the tags in `Surrogate-Key` and `Cache-Tag`.

use crate::harness::*;

const LENGTH: u64 = 3 * BATCH;

fn purge(edge: &Edge, arguments: &str) -> Result<String, String> {
    edge.run(&format!("purge {arguments} --admin {}", edge.admin))
}

fn is_hit(edge: &Edge, target: &str, headers: &[&str]) -> bool {
    edge.get_with(target, headers).source().starts_with("hit")
}

/// Each target is its own tag.
fn origin_with_tags() -> Origin {
    Origin::new(|request| {
        Video::new("a", 10).answer(request).header(format!("Cache-Tag: {}", &request.second_word()[1..]))
    })
}

#[test]
fn it_drops_what_has_the_tag_from_both_tiers_and_outlives_a_kill() {
    let origin = Origin::new(|request| {
        let reply = Video::new("a", LENGTH).answer(request);
        match (request.second_word(), request.header("x-kind")) {
            ("/key", _) => reply.header("Surrogate-Key: all  film-1"),
            ("/tag", _) => reply.header("Cache-Tag: all, Film-1,hd"),
            ("/varies", Some(kind)) => reply.header(format!("Cache-Tag: film-{kind}")).header("Vary: X-Kind"),
            ("/other", _) => reply.header("Surrogate-Key: all film-10 a,film-1"),
            _ => reply.header("X-Surrogate-Key: film-1"),
        }
    });
    let requests = [("/key", 1), ("/tag", 1), ("/varies", 1), ("/varies", 2), ("/other", 1), ("/plain", 1)];
    let hits =
        |edge: &Edge| requests.map(|(target, kind)| is_hit(edge, target, &[&format!("X-Kind: {kind}")]));
    for (has_sov, kills) in [(true, false), (true, true), (false, false)] {
        // Without SoV, a start brings no object into RAM.
        let settings = format!("{}\n{}", Edge::SMALL, if has_sov { "" } else { "ram.sov_share = 0" });
        let mut edge = Edge::with(origin.address, settings);
        hits(&edge);
        edge.restart();
        if has_sov {
            assert_eq!(hits(&edge), [true; 6]);
        }
        assert_eq!(
            purge(&edge, "--tag film-1 --tag unused").unwrap(),
            "purged 0 URLs, 0 prefixes and 2 tags\n"
        );
        if kills {
            edge.kill();
            edge.start_again();
        }
        assert_eq!(hits(&edge), [false, false, false, true, true, true]);
        assert!(origin.requests().iter().all(|request| request.header("if-none-match").is_none()));
        edge.restart();
        assert_eq!(hits(&edge), [true; 6], "what is fetched after a purge stays");
    }
}

#[test]
fn it_reaches_a_fetch_even_before_the_origin_has_named_its_tags() {
    let [old, new] = ["old", "new"].map(|version| Video::new(version, LENGTH));
    for (flags, holds_head) in [("", true), ("", false), ("--soft", true), ("--soft", false)] {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::new(move |request| {
            let reply = match request.header("x-early") {
                Some(_) if holds_head => {
                    held.pass();
                    old.answer(request)
                }
                Some(_) => old.answer(request).hold_after(2 * BATCH, &held),
                None => new.answer(request),
            };
            reply.header("Surrogate-Key: film")
        });
        let mut edge = Edge::before(&origin);
        let mut early = edge.open("/a", &["X-Early: 1"]);
        wait_until("the fetch is under way", || {
            origin.requests().len() == 1 && (holds_head || early.watch(2 * BATCH).len() > 1)
        });
        purge(&edge, &format!("--tag film {flags}")).unwrap();
        let mut late = edge.open("/a", &[]);
        edge.wait_for("connections", 2);
        gate.open();
        early.finish().is(200, &old.whole());
        late.finish().is(200, &new.whole());
        drop((early, late));
        edge.restart();
        edge.get("/a").is(200, &new.whole());
    }
}

#[test]
fn a_304_can_change_the_tags() {
    let origin = Origin::new(|request| {
        let tag = if request.header("if-none-match").is_some() { "new" } else { "old" };
        Video::new("a", 10).answer(request).header(format!("Surrogate-Key: {tag}"))
    });
    let mut edge = Edge::before(&origin);
    edge.get("/a");
    edge.restart();
    purge(&edge, "--soft /a").unwrap();
    assert_eq!(edge.get("/a").header("surrogate-key"), "new");
    edge.restart();
    purge(&edge, "--tag old").unwrap();
    assert!(is_hit(&edge, "/a", &[]));
    purge(&edge, "--tag new").unwrap();
    assert_eq!(edge.get("/a").source(), "fwd=uri-miss");
}

#[test]
fn a_router_behind_another_gets_the_tags() {
    let origin = origin_with_tags();
    let parent = Edge::before(&origin);
    parent.get("/film");
    let child = Edge::with(parent.address, Edge::SMALL);
    assert_eq!(child.get("/film").header("cache-tag"), "film");
    for edge in [&parent, &child] {
        purge(edge, "--tag film").unwrap();
    }
    assert!(!is_hit(&child, "/film", &[]) && origin.requests().len() == 2);
}

#[test]
fn more_tags_than_the_store_remembers_stay_purged_and_spare_other_content() {
    let origin = origin_with_tags();
    let mut edge = Edge::before(&origin);
    let hits =
        |edge: &Edge| ["/film-0", "/film-4249", "/series-1", "/"].map(|target| is_hit(edge, target, &[]));
    hits(&edge);
    edge.restart();
    let is_widened = |first: &u64| {
        let tags: String = (*first..first + 250).map(|nth| format!(" --tag film-{nth}")).collect();
        purge(&edge, &format!("--json {tags}")).unwrap().contains("\"widened\":true")
    };
    assert_eq!((0..4250).step_by(250).filter(is_widened).collect::<Vec<_>>(), [4000]);
    wait_until("the log names the wider tag", || {
        edge.process.log().contains("a tag that starts with \"film-")
    });
    edge.kill();
    edge.start_again();
    assert_eq!(hits(&edge), [false, false, true, true]);
}

#[test]
fn a_bad_tag_is_refused_with_the_cause_and_nothing_is_purged() {
    let origin = origin_with_tags();
    let edge = Edge::before(&origin);
    edge.get("/film");
    let post = |query: &str| Viewer::connect(edge.admin).send(&format!("POST /purge?{query}"), &[]).finish();
    for (query, cause) in [
        ("tag=".into(), "expected a tag"),
        ("tag=a+b".into(), "no spaces"),
        ("tag=a%0A%5E/".into(), r#"control characters, found "a\n^/""#),
        (format!("tag={}", "a".repeat(1025)), "at most 1024 bytes"),
        ("tag=a&".repeat(256), "256 tags"),
        ("soft=yes".into(), r#"soft: expected true or false, found "yes""#),
        ("soft=true&prefix=ndn:/film".into(), "NDN packets cannot be revalidated"),
    ] {
        let answer = post(&format!("tag=film&{query}"));
        assert!(answer.status == 400 && answer.text().contains(cause), "{}", answer.text());
    }
    assert!(post("tag=film,series").text().contains("repeat --tag"));
    assert_eq!(post(&format!("tag={}", "a".repeat(1024))).status, 200);
    assert!(is_hit(&edge, "/film", &[]));
}
