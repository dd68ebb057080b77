//! `forebay tail` and `forebay top`, and who may see them.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use serde_json::{Value, json};

use crate::harness::*;

/// A C1 control sequence that would clear the screen, and a turn of the text's direction.
const ESCAPES: &str = "\u{9b}2J\u{202e}";

struct Tail(Child);

impl Tail {
    fn open(edge: &Edge, flags: &str) -> Self {
        let mut command = forebay(&format!("tail --admin {} {flags}", edge.admin));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut first = String::new();
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut first).unwrap();
        assert!(first.contains("showing each request"), "{first}");
        Self(child)
    }

    fn first_line(&mut self) -> String {
        BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap()
    }
}

impl Drop for Tail {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn each_tail_shows_what_its_filters_pass_and_escapes_stay_text() {
    let origin = Origin::new(|request| {
        Reply::text(if request.second_word().contains("bad") { 502 } else { 200 }, "ok")
    });
    let edge = Edge::with(origin.address, "route = [{}, { name = 'films', prefix = '/films/' }]");
    let filters = [
        "--status 5xx",
        "--route films --status 200,404",
        "--client 127.0.0.2/31",
        "--path .vtt",
        "--path .vtt --json",
    ];
    let mut tails = filters.map(|flags| Tail::open(&edge, flags));
    for target in ["/other?a.vtt", "/films/bad", "/films/a?token=secret"] {
        edge.get(target);
    }
    Viewer::connect_from([127, 0, 0, 3], edge.address).send("GET /far", &[]).finish();
    edge.get_with(&format!("/{ESCAPES}.vtt"), &[&format!("User-Agent: {ESCAPES}")]);

    let lines = tails.each_mut().map(Tail::first_line);
    let expected = [
        " 502 GET edge.test/films/bad ",
        "/films/a?token=- ",
        " 127.0.0.3 200 ",
        r"/\u009b2J\u202e.vtt",
        ".vtt",
    ];
    for (line, expected) in lines.iter().zip(expected) {
        assert!(line.contains(expected) && line.is_ascii(), "{line}");
    }
    assert!(lines[0].contains("origin_error  (origin: 502 after "), "{}", lines[0]);
    assert_eq!(serde_json::from_str::<Value>(&lines[4]).unwrap()["user_agent"], ESCAPES);
    let refusal = edge.run(&format!("tail --admin {} --route flims", edge.admin)).unwrap_err();
    assert!(refusal.contains(r#"route: expected one of ["/", "films"], found "flims""#), "{refusal}");
}

#[test]
fn a_tail_that_nobody_reads_loses_lines_says_so_and_holds_up_no_viewer() {
    let origin = Origin::of_videos(10);
    let edge = Edge::with(origin.address, "");
    let mut tail = Viewer::connect(edge.admin);
    tail.send("GET /tail", &["Host: localhost"]).head();
    let (mut viewer, agent) = (edge.viewer(), format!("User-Agent: {}", "a".repeat(500)));
    (0..6000).for_each(|_| assert_eq!(viewer.send("GET /a", &[&agent]).finish().status, 200));
    assert!(String::from_utf8_lossy(tail.watch(1200 * 800)).contains(r#"{"dropped":"#));
}

#[test]
fn top_ranks_titles_by_bytes_and_by_misses_and_escapes_stay_text() {
    let origin = Origin::new(|request| match request.second_word() {
        target if target.starts_with("/large/") => Video::new(target, MIB).answer(request),
        _ => Reply::text(200, "never stored"),
    });
    let edge = Edge::with(origin.address, "");
    for nth in 0..6 {
        edge.get(&format!("/large/{}.ts", nth % 2));
        edge.get(&format!("/{ESCAPES}.mp4?token=secret{nth}"));
    }
    edge.wait_until_idle();
    let top = |flags| edge.run(&format!("top --admin {} {flags}", edge.admin)).unwrap();
    let summary: Value = serde_json::from_str(&top("--json")).unwrap();
    assert_eq!(
        summary["titles_by_bytes"][0],
        json!({ "title": "/large", "requests": 6, "bytes": 6 * MIB, "misses": 2 })
    );
    assert_eq!(summary["titles_by_misses"][0]["title"], format!("/{ESCAPES}.mp4"));
    assert_eq!(
        json!([summary["requests"], summary["routes"][0]["route"], summary["links"][0]["requests"]]),
        json!([12, "/", 8])
    );
    let text = top("--once");
    assert!(
        text.contains(r"/\u009b2J\u202e.mp4")
            && text.contains("no_lifetime")
            && text.is_ascii()
            && !text.contains("secret"),
        "{text}"
    );
}

#[test]
fn the_views_are_guarded_as_purge_is() {
    let origin = Origin::of_videos(10);
    let (open, guarded) =
        (Edge::with(origin.address, ""), Edge::with(origin.address, "admin.token = 'sesame'"));
    for target in ["/inspect?url=/a", "/tail", "/top"] {
        let status = |edge: &Edge, headers: &[&str]| {
            Viewer::connect(edge.admin)
                .send(&format!("GET {target}"), headers)
                .head()
                .second_word()
                .to_owned()
        };
        assert_eq!(status(&open, &["Host: 127.0.0.1:1"]), "200");
        assert_eq!(status(&open, &["Host: pointed-at-loopback.test"]), "403");
        assert_eq!(status(&open, &["Host: 127.0.0.1:1", "Sec-Fetch-Site: cross-site"]), "403");
        assert_eq!(
            [status(&guarded, &[]), status(&guarded, &["Authorization: Bearer sesame"])],
            ["401", "200"]
        );
    }
}

#[test]
fn the_page_shows_paths_only_to_whoever_may_use_top_and_never_their_tokens() {
    let origin = Origin::of_videos(10);
    let edge = Edge::with(origin.address, "admin.token = 'sesame'");
    edge.get("/hmac=SECRET/film/1.ts");
    for file in ["names.json", "summary.json"] {
        let text = |headers: &[&str]| {
            Viewer::connect(edge.admin).send(&format!("GET /status/{file}"), headers).finish().text()
        };
        wait_until("the path is shown", || text(&["Authorization: Bearer sesame"]).contains("/-/film"));
        assert!(text(&[]).contains("links") && !text(&[]).contains("film"));
    }
}
