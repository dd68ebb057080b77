use super::*;

/// Lets in the token `good-token` under `/paid/1/`, and the session `ann`.
fn service() -> Origin {
    Origin::new(|request| {
        let uri = request.header("x-original-uri").unwrap();
        let has_token = uri.starts_with("/paid/1/") && uri.ends_with("token=good-token");
        match request.header("cookie") {
            _ if has_token => Reply::text(204, ""),
            Some("session=ann") => Reply::text(200, "welcome"),
            Some("session=lost") => Reply::text(302, "").header("Location: /login"),
            Some(_) => Reply::text(403, "a page that viewers do not see"),
            None => Reply::text(401, "").header("WWW-Authenticate: Basic"),
        }
    })
}

#[test]
fn the_service_decides_on_each_hit_and_only_it_sees_the_credentials() {
    let (origin, service) = (Origin::of_videos(100), service());
    let edge = edge_with(&origin, &format!("type = 'request', url = 'http://{}/check'", service.address));
    let video = Video::new("/paid/1/a.ts", 100);
    let claims =
        ["X-Original-URI: /free", "X-Real-IP: 192.0.2.1", "Range: bytes=0-9", "Authorization: hunter2"];
    edge.get_with("/paid/1/a.ts", &[&["Cookie: session=ann"], &claims[..]].concat())
        .is(206, &video.part(0..10));
    let asked = &service.requests()[0];
    assert_eq!(
        ["x-original-uri", "x-original-method", "x-real-ip", "authorization", "range"]
            .map(|it| asked.header(it)),
        [Some("/paid/1/a.ts"), Some("GET"), Some("127.0.0.1"), Some("hunter2"), None]
    );
    for target in ["/paid/1/a.ts?token=good-token", "/token=good-token/paid/1/a.ts"] {
        edge.get(target).is(200, &video.whole());
    }
    assert!(
        edge.get_with("/paid/1/a.ts?token=x", &["Cookie: session=ann"])
            .header("cache-control")
            .contains("private")
    );
    let (cookie, path) = cookie_from(&edge, "/paid/1/a.m3u8?token=good-token");
    assert_eq!((edge.get_with("/paid/1/b.ts", &[&cookie]).status, &*path), (200, "/paid/1/"));

    let statuses =
        ["bob", "lost"].map(|who| edge.get_with("/paid/1/a.ts", &[&format!("Cookie: session={who}")]).status);
    assert_eq!(statuses, [403, 503]);
    assert_eq!(edge.get("/paid/1/a.ts").header("www-authenticate"), "Basic");
    assert_eq!(edge.get("/paid/1/../2/a.ts?token=good-token").status, 401);
    is_refused_in_every_spelling(&edge, "token=bad", "bad&token=good-token");
    nothing_has_leaked(edge, &origin, &["good-token", "session=", "hunter2"]);
}

#[test]
fn an_answer_is_kept_for_the_same_viewer_and_path_and_without_the_service_nobody_new_gets_in() {
    let (origin, service) = (Origin::of_videos(100), service());
    let edge =
        edge_with(&origin, &format!("type = 'request', url = 'http://{}', cache = '1h'", service.address));
    let status = |path: &str, who: &str| edge.get_with(path, &[&format!("Cookie: session={who}")]).status;
    for _then_from_what_is_kept in 0..2 {
        assert_eq!([status("/paid/1/a.ts", "ann"), status("/paid/1/a.ts", "bob")], [200, 403]);
    }
    assert_eq!(service.requests().len(), 2);
    drop(service);
    let statuses = [("/paid/1/a.ts", "ann"), ("/paid/1/b.ts", "ann"), ("/paid/1/a.ts", "eve")];
    assert_eq!(statuses.map(|(path, who)| status(path, who)), [200, 503, 503]);
    assert_eq!(edge.metrics().count("reasons_total token_unchecked"), 2);
}

#[test]
fn a_service_that_hangs_lets_nobody_in() {
    let (origin, silent) = (Origin::of_videos(100), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let address = silent.local_addr().unwrap();
    let edge = edge_with(&origin, &format!("type = 'request', url = 'http://{address}', timeout = '100ms'"));
    assert_eq!((edge.get("/paid/1/a.ts").status, origin.requests().len()), (503, 0));
    wait_until("it is logged", || edge.process.log().contains("no answer within 100ms"));
}
