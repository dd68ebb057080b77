//! `forebay purge` and `forebay push`, and who may use them.

use crate::harness::*;

const LENGTH: u64 = 3 * MIB;

fn command(edge: &Edge, arguments: &str) -> Result<String, String> {
    edge.run(&format!("{arguments} --admin {}", edge.admin))
}

fn is_hit(edge: &Edge, target: &str, headers: &[&str]) -> bool {
    edge.get_with(target, headers).source().starts_with("hit")
}

#[test]
fn a_purge_drops_every_batch_and_variant_and_outlives_a_kill() {
    let origin = Origin::new(|request| Video::new("a", LENGTH).answer(request).header("Vary: X-Kind"));
    let parts = [
        ["X-Kind: 1", "Range: bytes=0-9"],
        ["X-Kind: 1", "Range: bytes=3000000-"],
        ["X-Kind: 2", "Range: bytes=2000000-2000009"],
    ];
    let targets = ["/live/1.ts", "/live/1.ts?v=2", "/live/2.ts", "/lively"];
    for (purge, survivors) in [
        ("purge http://edge.test/live/1.ts?CMCD=a", [false, true, true, true]),
        ("purge --prefix /live/", [false, false, false, true]),
        ("purge --all", [false; 4]),
    ] {
        for kills in [false, true] {
            let mut edge = Edge::before(&origin);
            let hits =
                |edge: &Edge| targets.map(|target| parts.map(|headers| is_hit(edge, target, &headers)));
            hits(&edge);
            edge.restart();
            assert!(is_hit(&edge, targets[0], &parts[0]));
            command(&edge, purge).unwrap();
            if kills {
                edge.kill();
                edge.start_again();
            }
            assert_eq!(hits(&edge), survivors.map(|survives| [survives; 3]), "{purge}");
            edge.restart();
            assert_eq!(hits(&edge), [[true; 3]; 4], "what is fetched after a purge stays");
        }
    }
}

#[test]
fn a_purge_reaches_fetches_that_are_under_way() {
    let [old, new] = ["old", "new"].map(|version| Video::new(version, LENGTH));
    for (purge, holds_head) in
        [("purge /a", true), ("purge /a", false), ("purge --prefix /a", true), ("purge --prefix /a", false)]
    {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::new(move |request| match request.header("x-early") {
            Some(_) if holds_head => {
                held.pass();
                old.answer(request)
            }
            Some(_) => old.answer(request).hold_after(2 * MIB, &held),
            None => new.answer(request),
        });
        let mut edge = Edge::before(&origin);
        let mut early = edge.open("/a", &["X-Early: 1"]);
        wait_until("the fetch is under way", || {
            origin.requests().len() == 1 && (holds_head || early.watch(2 * MIB).len() > 1)
        });
        command(&edge, purge).unwrap();
        let more: String = (0..5000).map(|nth| format!(" /{nth}")).collect();
        command(&edge, &format!("purge {more}")).unwrap();
        let mut late = edge.open("/a", &[]);
        gate.open();
        early.finish().is(200, &old.whole());
        late.finish().is(200, &new.whole());
        edge.restart();
        edge.get("/a").is(200, &new.whole());
    }
}

#[test]
fn a_disk_that_was_away_during_a_purge_does_not_bring_the_content_back() {
    let origin = Origin::of_videos(KIB);
    let mut edge = Edge::before(&origin);
    edge.store("/a", KIB);
    edge.stop();
    edge.edit_settings("disk = [", "disk = [{ path = 'second', size = '16MiB' }, ");
    std::fs::rename(edge.path("store"), edge.path("away")).unwrap();
    edge.start_again();
    command(&edge, "purge --prefix /a").unwrap();
    edge.stop();
    std::fs::rename(edge.path("away"), edge.path("store")).unwrap();
    edge.start_again();
    assert!(!is_hit(&edge, "/a", &[]));
}

#[test]
fn a_push_stores_past_admission_at_its_rate_and_names_what_it_could_not() {
    let origin = Origin::new(|request| match request.second_word() {
        "/missing" => Reply::text(404, ""),
        "/private" => Reply::text(200, "a").header("Cache-Control: private"),
        target @ "/live%20part" => Video::new(target, LENGTH).answer_whole().chunked(),
        target => Video::new(target, LENGTH).answer(request),
    });
    // coa never admits what is free.
    let links = format!(
        "{{ url = 'http://{0}', price = 0 }}, {{ name = 'costly', url = 'http://{0}' }}",
        origin.address
    );
    let mut edge = Edge::start(format!("{}\nadmission.policy = 'coa'\nlink = [{links}]", Edge::SMALL));
    edge.play("/seen", LENGTH);
    let list = "\u{feff}# tonight\r\n/a\r\nhttps://edge.test/seen\r\n/missing\r\n/live part\r\n/private\r\n";
    std::fs::write(edge.path("list"), list).unwrap();

    let began = std::time::Instant::now();
    let pushed = forebay(&format!("push list --rate 50Mbps --admin {}", edge.admin))
        .current_dir(&edge.directory)
        .output()
        .unwrap();
    assert!(began.elapsed().as_secs_f64() > 0.9 * (3 * LENGTH * 8) as f64 / 50e6 && !pushed.status.success());
    let report = String::from_utf8_lossy(&pushed.stdout);
    assert!(
        report.contains("line 4: the origin answered 404") && report.contains("line 6: the origin's headers"),
        "{report}"
    );
    assert!(report.contains("stored 3 of 5"), "{report}");

    edge.kill();
    edge.start_again();
    std::fs::write(edge.path("list"), "/a\n").unwrap();
    assert!(command(&edge, "push list").unwrap().contains("fetched 0 B"));
    ["/a", "/seen", "/live%20part"].iter().for_each(|target| drop(edge.play(target, LENGTH)));
    assert_eq!(edge.metrics().count("upstream_requests_total"), 0);
    std::fs::write(edge.path("list"), "/a\nfilm.mp4\n").unwrap();
    assert!(command(&edge, "push list").unwrap_err().contains("line 2: expected a URL"));
}

#[test]
fn a_url_that_ends_in_a_star_is_purged_as_it_is_and_gets_a_hint() {
    let origin = Origin::of_videos(KIB);
    let edge = Edge::before(&origin);
    let hits = || ["/live/*", "/live/1.ts"].map(|target| is_hit(&edge, target, &[]));
    hits();
    let purge = |what: &str| forebay(&format!("purge {what} --admin {}", edge.admin)).output().unwrap();
    let output = purge("/live/*");
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("use --prefix"));
    assert_eq!(output.stdout, b"purged 1 URLs and 0 prefixes\n");
    assert_eq!(hits(), [false, true]);
    assert!(command(&edge, "purge /live/* --json").unwrap().contains("\"hint\":"));
    assert_eq!(purge("/live/*.ts --prefix /live/*").stderr, b"");
    assert_eq!(hits(), [false; 2]);
}

#[test]
fn a_push_takes_a_bare_path_and_stores_it_for_every_host() {
    let origin = Origin::new(|request| match request.second_word() {
        "/no/such/list.txt" => Reply::text(404, ""),
        target => Video::new(target, KIB).answer(request),
    });
    let edge = Edge::with(
        origin.address,
        format!("{}\nroute = [{{ host = 'a.test' }}, {{ host = '*.b.test' }}]", Edge::SMALL),
    );
    // There is a directory called /tmp.
    for path in ["/films/a.mp4?v=2", "/tmp"] {
        assert!(command(&edge, &format!("push {path}")).unwrap().contains("stored 1 of 1"));
        assert!(is_hit(&edge, path, &["Host: a.test"]) && is_hit(&edge, path, &["Host: www.b.test"]));
    }
    assert!(command(&edge, "push /no/such/list.txt").unwrap_err().contains("no file has that name"));
    assert!(command(&edge, "push list.txt").unwrap_err().contains("cannot read the list"));
}

#[test]
fn a_push_with_refresh_revalidates_what_is_fresh_and_fails_if_the_origin_does() {
    let [changed, failing] = [Gate::default(), Gate::default()];
    let gates = [changed.clone(), failing.clone()];
    let origin = Origin::new(move |request| match gates.each_ref().map(Gate::is_open) {
        [_, true] => Reply::text(503, ""),
        [is_new, _] => Video::new(is_new, LENGTH)
            .answer(request)
            .header("Cache-Control: max-age=3600, stale-if-error=3600")
            .header("Vary: X-Kind"),
    });
    let mut edge = Edge::before(&origin);
    command(&edge, "push /film --rate 10Gbps").unwrap();
    edge.restart();
    assert!(command(&edge, "push /film --refresh").unwrap().contains("fetched 0 B"));
    let requests = origin.requests();
    assert_eq!(requests.len(), 2);
    assert!(requests[1].header("if-none-match").is_some() && requests[1].header("forebay-push").is_none());

    changed.open();
    command(&edge, "push /film").unwrap();
    edge.get("/film").is(200, &Video::new(false, LENGTH).whole());
    command(&edge, "push /film --refresh --rate 10Gbps").unwrap();
    failing.open();
    assert!(command(&edge, "push /film --refresh").unwrap_err().contains("1 URLs were not stored"));
    edge.kill();
    edge.start_again();
    edge.get("/film").is(200, &Video::new(true, LENGTH).whole());
}

#[test]
fn each_command_is_logged_with_who_asked_and_without_secrets_or_control_characters() {
    let origin = Origin::of_videos(KIB);
    let edge = Edge::with(origin.address, "admin.token = 'admin-secret'");
    for words in [
        "purge /a?sig=url-secret --prefix /b/\u{1b}[2J?sig=url-secret --tag é\u{9b} --soft",
        "push /c?sig=url-secret --refresh",
        "reload",
    ] {
        command(&edge, &format!("{words} -c settings.toml")).unwrap();
    }
    command(&edge, "purge --all --token wrong-secret").unwrap_err();
    command(&edge, "purge d?x=url-secret -c settings.toml").unwrap_err();
    edge.process.signal(rustix::process::Signal::HUP);
    for words in [
        ["purge requested by 127.0.0.1", r#"soft=true urls=["/a"] prefixes=["/b/%1B[2J""#],
        ["purge requested by 127.0.0.1", r#"tags=["é\u{9b}"]"#],
        ["push requested by 127.0.0.1", "refresh=true urls=1 first=/c"],
        ["push requested by 127.0.0.1", "is done stored=1 failed=0"],
        ["reload requested by 127.0.0.1", ""],
        ["purge requested by 127.0.0.1", "failed with 401"],
        ["purge requested by 127.0.0.1", "failed with 400"],
        ["reload requested by SIGHUP", ""],
    ] {
        let is_logged = || edge.process.log().lines().any(|line| words.iter().all(|it| line.contains(it)));
        wait_until(&format!("the log says {words:?}"), is_logged);
    }
    let log = edge.process.log();
    assert!(!log.contains("-secret") && !log.contains(|it: char| it.is_control() && it != '\n'), "{log}");
}

#[test]
fn commands_need_the_token_and_never_come_from_a_web_page() {
    let origin = Origin::of_videos(KIB);
    let edge = Edge::with(origin.address, "admin.token = 'let me in'");
    edge.play("/a", KIB);
    let status =
        |request: &str, headers: &[&str]| Viewer::connect(edge.admin).send(request, headers).finish().status;
    for route in ["/purge?all=true", "/push"] {
        assert_eq!(status(&format!("POST {route}"), &[]), 401);
        assert_eq!(status(&format!("POST {route}"), &["Authorization: Bearer let me"]), 401);
        assert_eq!(
            status(&format!("POST {route}"), &["Authorization: Bearer let me in", "Origin: null"]),
            403
        );
        assert_eq!(status(&format!("GET {route}"), &["Authorization: Bearer let me in"]), 405);
    }
    assert_eq!(status("POST /purge?prefix=", &["Authorization: Bearer let me in"]), 400);
    assert!(
        command(&edge, "purge --all").unwrap_err().contains("needs admin.token") && is_hit(&edge, "/a", &[])
    );
    command(&edge, "purge --all -c settings.toml").unwrap();
    assert!(!is_hit(&edge, "/a", &[]));
}
