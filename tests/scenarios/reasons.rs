//! Each outcome's reason, and the rest of what the access log and the metrics say by route and by link.

use serde_json::{Value, json};

use crate::harness::*;

/// The path says how it answers.
pub fn origin_of_each_kind() -> Origin {
    Origin::new(|request| {
        let video = Video::new("", 300 * KIB).answer(request).header("X-Request-Id: 7");
        match request.second_word() {
            "/no-store" => video.header("Cache-Control: no-store"),
            "/no-cache" => video.header("Cache-Control: no-cache"),
            "/short" => video.header("Cache-Control: max-age=1").header("Age: 1"),
            "/cookie" => video.header("Set-Cookie: a=b"),
            "/star" => video.header("Vary: *"),
            "/vary" => video.header("Vary: Accept-Language"),
            "/bare" => Reply::text(200, "no lifetime"),
            "/moved" => Reply::text(302, "").header("Location: /"),
            "/forbidden" => Reply::text(403, ""),
            "/error" => Reply::text(503, ""),
            "/cut" => Reply::text(200, vec![0; 1000]).header("Cache-Control: no-store").cut_after(500),
            _ => video,
        }
    })
}

fn lines_of(mut edge: Edge) -> Vec<Value> {
    edge.stop();
    std::fs::read_to_string(edge.path("log"))
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn the_log_and_the_metrics_give_each_outcome_its_reason() {
    let (origin, (_reserved, dead)) = (origin_of_each_kind(), dead_address());
    let edge = Edge::start(format!(
        "access_log.path = 'log'
        link = [{{ url = 'http://{}' }}, {{ name = 'dead', url = 'http://{dead}' }}]
        defaults.links = 'origin'
        route = [
            {{ host = 'edge.test' }},
            {{ host = 'edge.test', prefix = '/dead', links = 'dead' }},
            {{ host = 'edge.test', prefix = '/denied', deny = '127.0.0.1' }},
            {{ host = 'edge.test', prefix = '/gone', status = 451 }},
        ]",
        origin.address
    ));
    let cases = [
        ("GET /a", "", "not_in_cache"),
        ("GET /a", "", ""),
        ("GET /a?v=2", "", "new_query"),
        ("GET /a", "Authorization: a", "authorization"),
        ("GET /part", "Range: bytes=0-9", "not_in_cache"),
        ("GET /part", "Range: bytes=299000-299009", "partial"),
        ("GET /no-store", "", "no_store"),
        ("GET /no-cache", "", "no_lifetime"),
        ("GET /short", "", "not_in_cache"),
        ("GET /short", "", "expired"),
        ("GET /cookie", "", "set_cookie"),
        ("GET /cookie", "Range: bytes=0-9", "set_cookie"),
        ("GET /star", "", "vary_star"),
        ("GET /vary", "Accept-Language: de", "new_variant"),
        ("GET /bare", "", "no_lifetime"),
        ("GET /moved", "", "uncacheable_status"),
        ("GET /forbidden", "", "uncacheable_status"),
        ("DELETE /b", "", "method"),
        ("GET /error", "", "origin_error"),
        ("GET /cut", "", "origin_broke_off"),
        ("GET /dead", "", "origin_unreachable"),
        ("GET /denied", "", "address_denied"),
        ("GET /gone", "", "fixed_answer"),
        ("GET /../a", "", "bad_request"),
        ("GET /a", "Host: other.test", "no_route"),
    ];
    for (nth, (request, header, _)) in cases.iter().enumerate() {
        let agent = format!("User-Agent: {nth}");
        edge.viewer()
            .send(request, &[&agent, if header.is_empty() { "Accept: */*" } else { header }])
            .try_finish();
    }
    let (metrics, lines) = (edge.metrics(), lines_of(edge));
    for (nth, (request, header, reason)) in cases.iter().enumerate() {
        let line = lines.iter().find(|line| line["user_agent"] == nth.to_string().as_str()).unwrap();
        assert_eq!(line["reason"], *reason, "{request} {header}");
        assert!(reason.is_empty() || metrics.count(&format!("reasons_total {reason}")) > 0, "{reason}");
    }
    assert_eq!(metrics.count("upstream_responses_total dead error"), 1);
}

#[test]
fn a_line_has_the_route_the_upstreams_part_and_the_chosen_headers() {
    let origin = origin_of_each_kind();
    let edge = Edge::with(
        origin.address,
        "access_log = { path = 'log', request_headers = ['X-Player', 'X-Page'], response_headers = 'X-Request-Id' }
        route = [{ name = 'films', remove_response_headers = 'x-*' }, { prefix = '/b/' }]",
    );
    edge.get_with("/a", &["X-Player: \"hls\"", "X-Page: /watch?token=secret"]);
    wait_until("the miss is logged", || std::fs::read_to_string(edge.path("log")).unwrap().ends_with('\n'));
    edge.get("/a");
    let metrics = edge.metrics();
    let series =
        ["route_requests_total films 2xx", "route_served_bytes_total films", "route_requests_total /b/"];
    assert_eq!(series.map(|series| metrics.count(series)), [2, 600 * KIB, 0]);

    edge.edit_settings("{ prefix = '/b/' }", "");
    edge.run(&format!("reload --admin {}", edge.admin)).unwrap();
    assert!(edge.metrics().count("route_requests_total films") == 2 && !edge.metrics().0.contains("/b/"));
    let lines = lines_of(edge);
    let fields =
        |line: &Value| json!(["route", "link", "upstream_status", "upstream_bytes"].map(|key| &line[key]));
    assert_eq!(
        [fields(&lines[0]), fields(&lines[1])],
        [json!(["films", "origin", 200, 300 * KIB]), json!(["films", "", null, 0])]
    );
    assert!(lines[0]["upstream_seconds"].as_f64() > Some(0.0));
    assert_eq!(lines[0]["request_headers"], json!({ "X-Player": "\"hls\"", "X-Page": "/watch?token=-" }));
    assert_eq!(lines[1]["response_headers"], json!({ "X-Request-Id": "7" }));
}

#[test]
fn players_reports_are_counted_from_queries_and_headers() {
    let origin = Origin::of_videos(10);
    let edge = Edge::with(origin.address, "");
    edge.get("/a?CMCD=bl%3D1500%2Cbr%3D3200%2Cbs%2Csid%3D%22a%22");
    edge.get_with("/a", &["CMCD-Request: bl=21300", "CMCD-Object: br=800", "CMCD-Status: rtp=12000"]);
    edge.get_with("/a", &["CMCD-Status: bs"]);
    edge.get("/a");
    let metrics = edge.metrics();
    let series = ["reports_total", "starvations_total", "buffer_seconds_sum", "bitrate_bytes_per_second_sum"];
    assert_eq!(series.map(|name| metrics.sum(&format!("cmcd_{name} /"))), [3.0, 2.0, 22.8, 500e3]);
}

#[test]
fn a_miss_that_admission_keeps_off_the_disk_says_so() {
    let origin = Origin::of_videos(1000);
    let edge = Edge::start(format!(
        "{}
        admission.policy = 'coa'
        link = [{{ name = 'free', url = 'http://{1}', price = 0 }}, {{ name = 'paid', url = 'http://{1}' }}]
        route = [{{ prefix = '/free', links = 'free' }}, {{ links = 'paid' }}]",
        Edge::SMALL,
        origin.address
    ));
    edge.play("/paid", 1000);
    edge.play("/free", 1000);
    assert_eq!(edge.metrics().count("reasons_total not_admitted"), 1);
}
