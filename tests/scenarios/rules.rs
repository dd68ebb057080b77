//! A route's rules and its shaping of requests and responses, and the warnings about routes that open a paywall.

use std::time::{Duration, Instant};

use crate::harness::*;

fn echo() -> Origin {
    Origin::new(|request| {
        let reply = match request.second_word() {
            "/moved" => Reply::text(302, "").header("Location: /here"),
            target => Reply::text(200, target).header("Cache-Control: max-age=3600"),
        };
        reply.header("X-Amz-Id: 1").header("X-Amzn: 2").header("Server: origin")
    })
}

#[test]
fn deny_wins_over_allow_on_hits_and_in_every_spelling() {
    let origin = echo();
    let edge = Edge::with(
        origin.address,
        "route = [{}, { prefix = '/in/', allow = '127.0.0.0/30', deny = '::ffff:127.0.0.2' }]",
    );
    let status = |last, target| {
        Viewer::connect_from([127, 0, 0, last], edge.address)
            .send(&format!("GET {target}"), &[])
            .finish()
            .status
    };
    assert_eq!([1, 2, 3, 4].map(|last| status(last, "/in/a")), [200, 403, 200, 403]);
    assert_eq!(["//in/a", "/%69n/a", "/out/a"].map(|target| status(4, target)), [400, 400, 200]);
}

#[test]
fn each_client_has_its_own_rate_limit_which_a_reload_does_not_reset() {
    let origin = echo();
    let edge =
        Edge::with(origin.address, "route = [{ rate_limit = { requests = 0.01, burst = 3 }, cors = '*' }]");
    let get = |last| Viewer::connect_from([127, 0, 0, last], edge.address).send("GET /a", &[]).finish();
    assert_eq!([1, 1, 1, 1, 2].map(|last| get(last).status), [200, 200, 200, 429, 200]);
    edge.run(&format!("reload --admin {}", edge.admin)).unwrap();
    let refusal = get(1);
    assert_eq!((refusal.status, refusal.header("access-control-allow-origin")), (429, "*"));
    assert!((1..=100).contains(&refusal.header("retry-after").parse::<u32>().unwrap()));
    assert_eq!(edge.metrics().count("reasons_total rate_limited"), 2);
}

#[test]
fn a_response_is_never_faster_than_max_rate() {
    let origin = Origin::of_videos(500_000);
    let (edge, secure) = Edge::with_tls(origin.address, &["127.0.0.1"], "route = [{ max_rate = '8Mbps' }]");
    let at_least = Duration::from_millis(300);
    let began = Instant::now();
    edge.play("/a", 500_000);
    assert!(began.elapsed() >= at_least);

    let began = Instant::now();
    let mut curl = std::process::Command::new("curl");
    curl.args(["-q", "-fsS", "--noproxy", "*", "--http2", "--cacert", "ca.pem", "-o", "body"]);
    output_of(curl.arg(format!("https://{secure}/a")).current_dir(&edge.directory)).unwrap();
    assert!(began.elapsed() >= at_least);
    assert!(std::fs::read(edge.path("body")).unwrap() == Video::new("/a", 500_000).whole());
}

#[test]
fn a_takedown_hides_what_is_stored_and_a_health_check_needs_no_token_and_no_origin() {
    let origin = echo();
    let edge = Edge::with(origin.address, "route = [{ prefix = '/films/' }]");
    assert_eq!(edge.get("/films/42/a").status, 200);
    edge.edit_settings(
        "}]\nroute = [",
        "}]\ndefaults.token_keys = '0123456789abcdef'\n\
         route = [{ prefix = '/films/42/', status = 451 }, { prefix = '/health', status = 204, links = [] }, ",
    );
    edge.edit_settings("prefix = '/films/' ", "prefix = '/films/', public = true");
    edge.run(&format!("reload --admin {}", edge.admin)).unwrap();
    let statuses = ["/films/42/a", "/films/%34%32/a", "/health"].map(|target| edge.get(target).status);
    assert_eq!((statuses, origin.requests().len()), ([451, 400, 204], 1));
    assert_eq!(edge.get("/films/43/a").status, 200);
}

#[test]
fn a_redirect_keeps_the_target_and_serves_a_viewer_who_is_there_already() {
    let origin = echo();
    let edge = Edge::with(
        origin.address,
        "http.trusted_proxies = '127.0.0.1'
        route = [
            { redirect = 'https://{host}{target}' },
            { prefix = '/old/', strip_prefix = true, redirect = '/new{target}', status = 301, links = [] },
        ]",
    );
    let redirect = |target| {
        let response = edge.get_with(target, &["Host: a.test:8080"]);
        format!("{} {}", response.status, response.header("location"))
    };
    assert_eq!(redirect("//b/%20?c={host}"), "308 https://a.test//b/%20?c={host}");
    assert_eq!(redirect("/old/a?b"), "301 /new/a?b");
    assert!(origin.requests().is_empty());
    edge.get_with("/a?b", &["X-Forwarded-Proto: https"]).is(200, b"/a?b");
}

#[test]
fn a_prefix_is_stripped_for_the_origin_and_put_back_in_its_redirects() {
    let origin = echo();
    let edge = Edge::with(origin.address, "route = [{ prefix = '/vod/', strip_prefix = true }]");
    assert_eq!(
        ["/vod/a.ts?v=1", "/vod/", "/vod/vod/a"].map(|it| edge.get(it).text()),
        ["/a.ts?v=1", "/", "/vod/a"]
    );
    assert_eq!(
        edge.viewer().send("POST /vod/form", &["Content-Length: 1"]).send_raw("x").finish().text(),
        "/form"
    );
    assert_eq!(edge.get("/vod/moved").header("location"), "/vod/here");
}

#[test]
fn headers_are_removed_from_misses_and_hits_and_the_log_still_has_the_cache_status() {
    let origin = echo();
    let route =
        "remove_response_headers = ['X-Amz-*', 'server', 'c*'], response_headers.Cache-Control = 'no-cache'";
    let mut edge = Edge::with(origin.address, format!("access_log.path = 'log'\nroute = [{{ {route} }}]"));
    for _then_a_hit in 0..2 {
        let response = edge.get("/a");
        let names = ["x-amz-id", "server", "cache-status", "x-amzn", "content-length", "cache-control"];
        assert_eq!(
            names.map(|name| response.head.header(name)),
            [None, None, None, Some("2"), Some("2"), Some("no-cache")]
        );
    }
    edge.stop();
    assert!(std::fs::read_to_string(edge.path("log")).unwrap().contains(r#""cache":"hit"#));
}

#[test]
fn a_routes_hosts_share_objects_and_purges_but_never_another_routes() {
    let origin = Origin::new(|request| {
        Reply::text(200, request.header("host").unwrap()).header("Cache-Control: max-age=3600")
    });
    let edge = Edge::with(
        origin.address,
        "route = [
            { host = ['a.test', 'B.test'], upstream_host = 'both' },
            { host = 'a.test', prefix = '/own/', upstream_host = 'own' },
        ]",
    );
    let get = |host: &str, target| edge.get_with(target, &[&format!("Host: {host}.test")]);
    assert_eq!([get("a", "/1").text(), get("b", "/1").text()], ["both", "both"]);
    assert_eq!((origin.requests().len(), get("c", "/1").status), (1, 404));
    assert_eq!([get("a", "/own/1").text(), get("b", "/own/1").text()], ["own", "both"]);
    for purge in ["http://b.test/1", "--prefix http://b.test/"] {
        edge.run(&format!("purge --admin {} {purge}", edge.admin)).unwrap();
        assert_eq!(get("a", "/1").source(), "fwd=uri-miss");
    }
}

/// What `forebay check` warns of.
fn warnings(routes: &str) -> String {
    let directory = scratch();
    let links = "link = [{ url = 'http://a.invalid' }, { name = 'b', url = 'http://b.invalid' }, \
        { name = 'deep', url = 'http://b.invalid/paid' }]";
    std::fs::write(directory.path().join("edge.toml"), format!("{links}\n{routes}")).unwrap();
    let output = forebay("check -q -c edge.toml").current_dir(&directory).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn check_warns_of_a_route_that_opens_what_another_protects() {
    let paid = "prefix = '/paid/', token_keys = '0123456789abcdef', links = 'origin'";
    for (closed, open, expected) in [
        (paid, "prefix = '/paid/', suffix = '.m3u8'", Some("/paid/….m3u8 without the token_keys")),
        (paid, "prefix = '/paid/trailers/', links = 'b'", Some("/paid/trailers/…")),
        (paid, "host = 'a.test'", Some("a.test/paid/…")),
        (paid, "prefix = '/free/', strip_prefix = true", Some("/free/paid/…")),
        (&format!("host = 'a.test', {paid}"), "", Some("/paid/…")),
        ("allow = '10.0.0.0/8'", "prefix = '/a/'", Some("/a/… without the allow")),
        ("prefix = '/gone/', status = 451", "host = 'a.test'", Some("a.test/gone/… without the status")),
        (
            "prefix = '/gone/', status = 451",
            "prefix = '/gone/', suffix = '.ts'",
            Some("/gone/….ts without the status"),
        ),
        (
            "host = 'a.test', prefix = '/gone/', status = 451",
            "host = ['a.test', 'b.test']",
            Some("b.test/gone/…"),
        ),
        (
            "prefix = '/a/', strip_prefix = true, links = 'deep', allow = '::1'",
            "links = 'b'",
            Some("/paid/…"),
        ),
        ("allow = '10.0.0.0/8'", "suffix = '.ts', allow = '0.0.0.0/0'", Some("/….ts without the allow")),
        ("deny = '10.0.0.0/8'", "suffix = '.ts', deny = '10.0.0.1'", Some("/….ts without the deny")),
        ("deny = '10.0.0.0/8'", "suffix = '.ts', allow = '192.0.2.0/24'", None),
        (paid, "prefix = '/paid/old/', redirect = '/new{target}'", None),
        (paid, "prefix = '/paid/trailers/', public = true", None),
        (paid, "prefix = '/paid/health', status = 200", None),
        (paid, "suffix = '.m3u8'", None),
        (paid, "prefix = '/free/'", None),
        (&format!("host = 'a.test', {paid}"), "host = 'b.test', links = 'b'", None),
        ("status = 404", "prefix = '/a/'", None),
    ] {
        let warnings = warnings(&format!("route = [{{ {closed} }}, {{ {open} }}]"));
        match expected {
            Some(text) => {
                assert!(warnings.contains(&format!("route[1] serves {text}")), "{open}: {warnings}")
            }
            None => assert_eq!(warnings, "", "{open}"),
        }
    }
}

#[test]
fn defaults_protect_every_route_but_a_public_one_and_a_start_and_a_reload_warn() {
    let origin = echo();
    let edge = Edge::with(
        origin.address,
        "defaults = { auth = { type = 'jwt', secret = 'hunter2' }, cors = '*' }
        route = [
            {},
            { suffix = '.m3u8', public = false, token_keys = [] },
            { prefix = '/free/', public = true },
            { prefix = '/own/', token_keys = '0123456789abcdef', cors = [] },
        ]",
    );
    let answers = ["/a", "/a.m3u8", "/free/a", "/own/a"].map(|target| edge.get(target));
    assert_eq!(answers.each_ref().map(|it| it.status), [401, 401, 200, 403]);
    assert_eq!(
        answers.map(|it| it.head.header("access-control-allow-origin").is_some()),
        [true, true, true, false]
    );
    assert!(!edge.process.log().contains(" serves "));

    let mut edge = edge;
    edge.edit_settings("defaults = { auth = { type = 'jwt', secret = 'hunter2' }, cors = '*' }", "");
    edge.edit_settings("{},", "{ allow = '10.0.0.0/8' },");
    assert!(edge.run(&format!("reload --json --admin {}", edge.admin)).unwrap().contains("route[1] serves"));
    wait_until("the reload warns", || edge.process.log().contains("route[1] serves"));
    edge.restart();
    assert!(edge.process.log().contains("route[1] serves"));
}

#[test]
fn check_warns_of_a_link_whose_expiry_is_not_signed() {
    let route = |md5| {
        format!("route = [{{ auth = {{ type = 'secure-link', link = '$arg_h,$arg_e', md5 = '{md5}' }} }}]")
    };
    assert!(warnings(&route("$uri s")).contains("route[0].auth.md5 lacks $secure_link_expires"));
    assert_eq!(warnings(&route("$arg_e$uri s")), "");
}
