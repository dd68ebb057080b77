//! `forebay inspect`

use serde_json::{Value, json};

use crate::harness::*;
use crate::reasons::origin_of_each_kind;

fn inspect(edge: &Edge, url: &str) -> Value {
    serde_json::from_str(&edge.run(&format!("inspect --json --admin {} {url}", edge.admin)).unwrap()).unwrap()
}

#[test]
fn it_tells_which_bytes_each_tier_has_and_changes_nothing() {
    let origin = Origin::of_videos(4 * MIB);
    let mut edge = Edge::before(&origin);
    edge.store("/whole", 4 * MIB);
    edge.get_range("/part", MIB..2 * MIB);
    wait_until("the part is on the disk", || inspect(&edge, "/part")["disk"] == json!([[MIB, 2 * MIB - 1]]));
    let whole = inspect(&edge, "http://edge.test/whole?CMCD=bs");
    assert_eq!(
        json!([whole["route"], whole["key"], whole["sov"], whole["reason"]]),
        json!(["/", "/whole", [[0, 16 * KIB - 1]], null])
    );
    assert!((3500.0..=3600.0).contains(&whole["ttl"].as_f64().unwrap()));

    edge.restart();
    let (before, requests) = (edge.metrics(), origin.requests().len());
    for _ in 0..2 {
        let part = inspect(&edge, "/part");
        let facts = ["stored", "length", "stored_bytes", "swap", "price", "reason"].map(|key| &part[key]);
        assert_eq!(json!(facts), json!([true, 4 * MIB, MIB, [], 1.0, "partial"]));
    }
    assert_eq!(inspect(&edge, "/never")["stored"], false);
    assert_eq!(
        (origin.requests().len(), edge.metrics().count("requests_total")),
        (requests, before.count("requests_total"))
    );
    let names =
        Viewer::connect(edge.admin).send("GET /status/names.json", &["Host: localhost"]).finish().text();
    assert!(names.contains(r#""recent":["#) && !names.contains("/part"));
    let text = edge.run(&format!("inspect --admin {} /part", edge.admin)).unwrap();
    assert!(text.contains("on disk   bytes 1048576-2097151"), "{text}");
}

#[test]
fn it_tells_why_nothing_is_stored_and_what_would_change_that() {
    let origin = origin_of_each_kind();
    let edge = Edge::with(origin.address, "route = [{ host = 'edge.test' }]");
    for target in ["/cookie", "/bare", "/error", "/a?session=1"] {
        edge.get(target);
    }
    for (url, reason, remedy) in [
        ("/cookie", "set_cookie", "Cache-Control: public"),
        ("/bare", "no_lifetime", "default_lifetime"),
        ("/error", "origin_error", "stale_if_error"),
        ("/a?session=2", "new_query", "ignore_query"),
        ("/never", "not_in_cache", "push"),
        ("http://other.test/a", "no_route", "[[route]]"),
    ] {
        let found = inspect(&edge, url);
        assert_eq!((&found["stored"], &found["reason"]), (&json!(false), &json!(reason)), "{url}");
        assert!(found["remedy"].as_str().unwrap().contains(remedy), "{url}");
    }
}

#[test]
fn it_lists_variants_and_the_next_name() {
    let origin = origin_of_each_kind();
    let edge = Edge::with(origin.address, "");
    for language in ["de", "fr"] {
        edge.get_with("/vary", &[&format!("Accept-Language: {language}")]);
    }
    let found = inspect(&edge, "/vary");
    let variants: Vec<_> = found["variants"].as_array().unwrap().iter().map(|it| &it["variant"]).collect();
    assert_eq!(
        json!([found["vary"], variants]),
        json!([["accept-language"], ["accept-language:de", "accept-language:fr"]])
    );
    (1..5).for_each(|nth| _ = edge.get(&format!("/film/{nth:03}.ts")));
    assert_eq!(inspect(&edge, "/film/004.ts")["next"], "/film/005.ts");
}

#[test]
fn it_shows_no_other_viewers_secret() {
    let origin = Origin::new(|request| {
        match request.second_word() {
            "/v/a.m3u8" => {
                Reply::text(200, "#EXTM3U\n#EXTINF:2,\na.ts\n#EXTINF:2,\nb.ts?sig=SECRET\n#EXT-X-ENDLIST\n")
            }
            _ => Reply::text(200, "a").header("Vary: X-Api-Key"),
        }
        .header("Cache-Control: max-age=600")
    });
    let edge = Edge::with(origin.address, "");
    edge.get("/v/a.m3u8");
    edge.get_with("/b", &["X-Api-Key: SECRET"]);
    wait_until("the playlist is read", || inspect(&edge, "/v/a.ts")["next"] == "/v/b.ts?sig=-");
    assert_eq!(inspect(&edge, "/b")["variant"], "x-api-key:-");
}
