//! Five things go wrong. Each time the status page names the cause in Chromium, and a shipped alert fires in Prometheus.

use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::harness::*;

/// Makes one `request` after another, until the page has the `cause` and the `alerts` fire with those words.
#[track_caller]
fn drill(edge: &Edge, request: impl Fn(u64) + Sync, cause: &str, alerts: &[(&str, &str)]) {
    let (prometheus, count) = (Prometheus::scraping(edge), AtomicU64::new(0));
    let go_on = || {
        request(count.fetch_add(1, Relaxed));
        std::thread::sleep(Duration::from_millis(50));
    };
    let mut browser = Command::new("node");
    browser.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/web/problems.js"));
    browser.args([&format!("http://{}/", edge.admin), cause]);
    let page = std::thread::scope(|scope| {
        let browser = scope.spawn(move || output_of(&mut browser).unwrap());
        while !browser.is_finished() {
            go_on();
        }
        browser.join().unwrap()
    });
    let [state, problems, peak]: [String; 3] = serde_json::from_str(&page).unwrap();
    assert!(state == "degraded" && problems.contains(cause) && peak != "peak 0 a second", "{page}");
    for (alert, words) in alerts {
        wait_until(&format!("{alert} fires"), || {
            go_on();
            prometheus.firing(alert).iter().any(|summary| summary.contains(words))
        });
    }
}

#[test]
fn a_failing_origin() {
    let origin = Origin::new(|_| Reply::text(502, ""));
    let edge = Edge::with(origin.address, "");
    let began = std::time::Instant::now();
    edge.get("/first");
    wait_until("it is logged at once", || edge.process.log().contains("the origin answers 502"));
    let cause = "The link origin is failing: its origin answers with 5xx to 100% of requests";
    drill(&edge, |nth| _ = edge.get(&format!("/{nth}")), cause, &[("ForebayOriginFails", "the link origin")]);
    assert!(edge.process.log().matches("the origin answers").count() as u64 <= began.elapsed().as_secs() + 1);
    assert_eq!(edge.metrics().count("upstream_responses_total origin 5xx"), origin.requests().len() as u64);
}

#[test]
fn a_slow_origin() {
    let origin = Origin::new(|request| {
        std::thread::sleep(Duration::from_millis(1200));
        Video::new("", 10).answer(request)
    });
    let edge = Edge::with(origin.address, "");
    let alert = ("ForebayOriginSlow", "the link origin");
    drill(&edge, |nth| _ = edge.get(&format!("/{nth}")), "The link origin is slow", &[alert]);
}

#[test]
fn a_cookie_and_a_changing_query_that_ruin_the_hit_ratio() {
    let origin = Origin::new(|request| match request.second_word() {
        "/cookie" => Video::new("", 10).answer(request).header("Set-Cookie: a=b"),
        _ => Video::new("", 10).answer(request),
    });
    let edge = Edge::with(origin.address, "");
    let request = |nth| _ = [edge.get("/cookie"), edge.get(&format!("/a?session={nth}"))];
    let alerts = ["set_cookie", "new_query"].map(|reason| ("ForebayMissesNeedlessly", reason));
    drill(&edge, request, "have the reason set_cookie. The origin sent Set-Cookie", &alerts);
    assert!(edge.admin_get("/status/summary.json").text().contains("in the route's `ignore_query`"));
}

#[test]
fn a_failing_disk() {
    let origin = Origin::of_videos(MIB);
    let edge = Edge::before(&origin);
    (0..30).for_each(|nth| edge.store(&format!("/{nth}"), MIB));
    output_of(Command::new("prlimit").args(["--fsize=0", "--pid", &edge.process.id().to_string()])).unwrap();
    std::fs::File::options().write(true).open(edge.path("store")).unwrap().set_len(0).unwrap();
    let request = |nth| _ = edge.play(&format!("/{nth}"), MIB);
    drill(&edge, request, "The disk store has failed", &[("ForebayDiskOut", "does not use store")]);
}

#[test]
fn a_certificate_that_is_about_to_expire() {
    let (origin, directory) = (Origin::of_videos(10), scratch());
    let issue = |directory: &std::path::Path, days: i64| {
        let flags = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a -keyout a.pem -out a.pem -days";
        output_of(
            Command::new("openssl").args(flags.split(' ')).arg(days.to_string()).current_dir(directory),
        )
        .unwrap();
        tokens::in_seconds(days * 86_400) as u64
    };
    let expires = issue(directory.path(), 3);
    let tls = "tls.listen = '127.0.0.1:0'\ncertificate = [{ chain = 'a.pem' }]";
    let settings = format!("{tls}\nlink = [{{ url = 'http://{}' }}]", origin.address);
    let edge = Edge::start_as(directory, settings, &mut Edge::command());
    let expiry = || edge.metrics().count("certificate_expiry_timestamp_seconds a.pem");
    assert!(expiry().abs_diff(expires) < 60);
    let alert = ("ForebayCertificateExpires", "a.pem");
    drill(&edge, |_| _ = edge.get("/a"), "The certificate a.pem expires in 3.0 days", &[alert]);

    let expires = issue(edge.directory.path(), 90);
    edge.run(&format!("reload --admin {}", edge.admin)).unwrap();
    assert!(
        expiry().abs_diff(expires) < 60
            && edge.admin_get("/status/summary.json").text().contains(r#""problems":[]"#)
    );
}
