//! What a route matches, and what it changes.

use crate::harness::*;

/// Answers with the target and the `Host` that it was asked for, and with no lifetime.
fn echo() -> Origin {
    Origin::new(|request| {
        Reply::text(200, format!("{} {}", request.header("host").unwrap(), request.second_word()))
    })
}

#[test]
fn hosts_choose_routes_and_keep_their_objects_apart() {
    let origin = echo();
    let route = |host: &str, prefix: &str, name: &str| {
        format!(
            "{{ host = '{host}', prefix = '{prefix}', upstream_host = '{name}', default_lifetime = '1h' }},"
        )
    };
    let routes =
        [route("A.test", "/", "a"), route("*.test", "/w/", "wild"), route("", "/any/", "any")].concat();
    let edge = Edge::with(origin.address, format!("route = [{routes}]"));
    for _then_from_the_cache in 0..2 {
        for (host, target, expected) in [
            ("a.TEST.:8080", "/w/1", "a /w/1"),
            ("b.c.test", "/w/1", "wild /w/1"),
            ("b.test", "/any/1", "any /any/1"),
            ("[::1]:80", "/any/1", "any /any/1"),
            ("test", "/w/1", "no route matches this host and path\n"),
            ("a.test/w", "/1", "the Host is invalid\n"),
        ] {
            assert_eq!(edge.get_with(target, &[&format!("Host: {host}")]).text(), expected);
        }
    }
    assert_eq!(origin.requests().len(), 3);
}

#[test]
fn cmcd_and_listed_parameters_stay_out_of_the_key_and_those_of_low_latency_hls_stay_in() {
    let origin = echo();
    let edge = Edge::with(
        origin.address,
        "route = [{ ignore_query = ['utm_*', '_*'], min_lifetime = '1h', upstream_host = 'o' }]",
    );
    for (query, key) in [
        ("?CMCD=br%3D1", ""),
        ("?utm_a=1&CMCD=br%3D2", ""),
        ("?_HLS_msn=1&_HLS_part=2&CMCD=x&_=1", "?_HLS_msn=1&_HLS_part=2"),
        ("?_HLS_msn=1&_HLS_part=3", "?_HLS_msn=1&_HLS_part=3"),
    ] {
        assert_eq!(edge.get(&format!("/a{query}")).text(), format!("o /a{key}"));
    }
    assert_eq!(origin.requests().len(), 3);
}

#[test]
fn added_headers_go_both_ways_and_cors_needs_one_copy() {
    let origin = Origin::new(|request| match request.header("authorization") {
        Some("Bearer edge") => Video::new("a", 100)
            .answer(request)
            .header("Access-Control-Allow-Origin: *")
            .header("Vary: Origin"),
        _ => Reply::text(401, ""),
    });
    let route = "cors = ['https://a', 'https://b'], request_headers.Authorization = 'Bearer edge', response_headers.X-Edge = 'one'";
    let edge = Edge::with(origin.address, format!("route = [{{ {route} }}]"));
    for (site, allowed) in [("https://a", true), ("https://b", true), ("https://a.evil", false)] {
        let response = edge.get_with("/a", &[&format!("Origin: {site}"), "Authorization: viewer"]);
        assert_eq!((response.status, response.header("x-edge")), (200, "one"));
        assert_eq!(response.head.header("access-control-allow-origin"), allowed.then_some(site));
    }
    let asks =
        ["Origin: https://b", "Access-Control-Request-Method: GET", "Access-Control-Request-Headers: range"];
    let preflight = edge.viewer().send("OPTIONS /a", &asks).finish();
    assert_eq!(preflight.is(204, b"").header("access-control-allow-headers"), "range");
    assert_eq!(origin.requests().len(), 1);
    assert!(!edge.run("check -c settings.toml").unwrap().contains("Bearer"));
}

const PAID: &str = "route = [{}, { prefix = '/paid/', token_keys = ['0123456789abcdef'] }]
    access_log = { path = 'log', format = 'combined' }";

fn token(edge: &Edge, arguments: &str) -> String {
    let made = edge.run(&format!("token -c settings.toml --json {arguments}")).unwrap();
    serde_json::from_str::<serde_json::Value>(&made).unwrap()["token"].as_str().unwrap().into()
}

#[test]
fn a_token_covers_a_prefix_in_a_path_or_a_cookie_is_checked_on_hits_and_goes_nowhere() {
    let origin = Origin::of_videos(1000);
    let mut edge = Edge::with(origin.address, PAID);
    let tokens = ["1h", "2h"].map(|time| token(&edge, &format!("/paid/1/a.m3u8 --valid {time}")));
    let segment = Video::new("/paid/1/0.ts", 1000).whole();
    for token in &tokens {
        let referer = format!("Referer: https://a/token={token}/paid/1/a.m3u8");
        edge.get_with(&format!("/token={token}/paid/1/0.ts"), &[&referer]).is(200, &segment);
        let playlist = edge.get(&format!("/paid/1/a.m3u8?token={token}"));
        let (cookie, attributes) = playlist.header("set-cookie").split_once(';').unwrap();
        assert!(attributes.starts_with(" Path=/paid/1/;"));
        let by_cookie = edge.get_with("/paid/1/0.ts", &[&format!("Cookie: a=b; {cookie}")]);
        assert!(by_cookie.is(200, &segment).header("cache-control").contains("private"));
        assert_eq!(edge.get_with("/paid/1/1.ts", &[&format!("Cookie: {cookie}")]).status, 200);
    }
    let expired = token(&edge, "/paid/1/a.m3u8 --valid 0s");
    wait_until("it expires", || {
        edge.get(&format!("/token={expired}/paid/1/0.ts")).text().contains("expired")
    });
    for (target, status) in [
        ("/paid/1/0.ts".into(), 403),
        (format!("/token={}/paid/2/0.ts", tokens[0]), 403),
        (format!("/token={}/paid/1/../2/0.ts", tokens[0]), 403),
        (format!("/token={}/paid/1/%2e%2E/2/0.ts", tokens[0]), 403),
        (format!("/token={}/../paid/1/0.ts", tokens[0]), 403),
        (format!("/token={}/paid/1/..%2f2/0.ts", tokens[0]), 400),
        (format!("/token={}/paid/1/..;/2/0.ts", tokens[0]), 400),
        ("/free/../paid/1/0.ts".into(), 403),
        ("/free/..//paid/1/0.ts".into(), 400),
        (format!("/token={}/paid/2/../1/0.ts", tokens[0]), 200),
        (format!("/token=9{}/paid/1/0.ts", tokens[0]), 403),
        ("//paid/1/0.ts".into(), 400),
        ("/%70aid/1/0.ts".into(), 400),
        ("/./paid%2f1/0.ts".into(), 400),
    ] {
        assert_eq!(edge.get(&target).status, status, "{target}");
    }
    assert_eq!(origin.requests().len(), 3);
    edge.stop();
    let elsewhere = format!(
        "{:?}{}{}",
        origin.requests(),
        std::fs::read_to_string(edge.path("log")).unwrap(),
        edge.process.log()
    );
    assert!(
        elsewhere
            .lines()
            .any(|line| line.contains("\"GET /token=-/paid/1/0.ts HTTP/") && line.contains("\" 200 1000 ")),
        "{elsewhere}"
    );
    assert!(tokens.iter().all(|token| !elsewhere.contains(&token[30..])), "{elsewhere}");
}

#[test]
fn routes_by_suffix_neither_open_a_way_around_a_token_nor_pass_one_on() {
    let origin = Origin::of_videos(10);
    let edge =
        Edge::with(origin.address, "route = [{}, { suffix = '.mp4', token_keys = '0123456789abcdef' }]");
    for target in ["/a.mp4/.", "/a.mp4/%2e", "/a.mp4/b", "/a.MP4", "/a.mp4;b"] {
        assert_eq!(edge.get(target).status, 400, "{target}");
    }
    edge.get(&format!("/token={}/a.vtt", token(&edge, "/a.mp4"))).is(200, &Video::new("/a.vtt", 10).whole());
}

#[test]
fn a_cap_lowers_every_lifetime_that_viewers_are_told_and_raises_none() {
    let origin = Origin::new(|request| {
        let said = request.lines.iter().filter_map(|line| line.strip_prefix("x-say: "));
        said.fold(Reply::text(if request.second_word() == "/0" { 404 } else { 200 }, "a"), Reply::header)
    });
    let edge = Edge::with(origin.address, "route = [{ max_lifetime = '2s' }]");
    let cases: [(&[&str], _); 5] = [
        (&[], None),
        (&["X-Say: Cache-Control: s-maxage=1, max-age=86400"], Some("s-maxage=1, max-age=2")),
        (&["X-Say: Cache-Control: max-age=86400", "X-Say: CDN-Cache-Control: max-age=1"], Some("max-age=2")),
        (&["X-Say: Cache-Control: max-age=86400", "X-Say: Set-Cookie: a=b"], Some("max-age=2")),
        (&["X-Say: Expires: Fri, 01 Jan 2100 00:00:00 GMT"], Some("max-age=2")),
    ];
    for (nth, (said, told)) in cases.into_iter().enumerate() {
        assert_eq!(edge.get_with(&format!("/{nth}"), said).head.header("cache-control"), told, "{said:?}");
    }
}
