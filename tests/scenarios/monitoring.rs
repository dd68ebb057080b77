//! A real Prometheus with the rules and dashboards of `deploy/`, and the status page in Chromium.

use std::process::Command;

use serde_json::Value;

use crate::harness::*;

/// The router has less RAM than its viewers' videos take.
fn edge_under_load() -> (Edge, [Process; 2]) {
    let (origin, address) = synthetic_origin("--size 2MB");
    let (edge, _) = Edge::with_tls(address, &["a.test"], Edge::SMALL);
    let flags = "--catalog 100 --arrivals 15 --bitrate 40Mbps --duration 10min";
    let viewers = Process::start(&mut forebay(&format!("load http://{} {flags}", edge.address)));
    (edge, [viewers, origin])
}

fn queries() -> Vec<String> {
    let files = std::fs::read_dir(format!("{DEPLOY}/grafana/dashboards")).unwrap();
    let boards = files
        .map(|file| serde_json::from_slice::<Value>(&std::fs::read(file.unwrap().path()).unwrap()).unwrap());
    let panels = boards.flat_map(|board| board["panels"].as_array().unwrap().clone());
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap().clone());
    let filled = |query: &str| {
        query.replace("$instance", ".*").replace("$__rate_interval", "1m").replace("$__range", "1h")
    };
    targets.map(|target| filled(target["expr"].as_str().unwrap())).collect()
}

#[test]
fn prometheus_scrapes_it_and_every_dashboard_query_has_data() {
    let (edge, _load) = edge_under_load();
    let prometheus = Prometheus::scraping(&edge);
    assert!(queries().len() > 40);
    for query in queries() {
        let target =
            format!("query?query={}", form_urlencoded::byte_serialize(query.as_bytes()).collect::<String>());
        wait_until(&format!("{query} has a number"), || {
            edge.get("/a?CMCD=bl%3D4000%2Cbr%3D800");
            let series = prometheus.ask(&target)["result"].as_array().cloned().unwrap_or_default();
            series.iter().any(|it| it["value"][1].as_str().unwrap().parse::<f64>().is_ok_and(f64::is_finite))
        });
    }
    let rules = || prometheus.ask("rules")["groups"][0]["rules"].as_array().unwrap().clone();
    wait_until("every rule is evaluated", || rules().iter().all(|rule| rule["health"] == "ok"));

    let metrics = edge.metrics().0;
    let alerts = std::fs::read_to_string(format!("{DEPLOY}/prometheus/alerts.yml")).unwrap();
    let words = alerts.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words
        .filter(|word| word.starts_with("forebay_") || word.starts_with("process_"))
        .for_each(|name| assert!(metrics.contains(name), "{name}"));
    std::fs::write(edge.path("metrics"), metrics).unwrap();
    let lint = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(edge.path("metrics")).unwrap())
        .output()
        .unwrap();
    assert!(lint.status.success() && lint.stderr.is_empty(), "{lint:?}");
}

#[test]
fn the_alerts_pass_their_tests() {
    output_of(
        Command::new("promtool")
            .args(["test", "rules", "alerts_test.yml"])
            .current_dir(format!("{DEPLOY}/prometheus")),
    )
    .unwrap();
}

#[test]
fn the_status_page_shows_live_figures_fits_a_phone_and_keeps_markup_as_text() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>\"{a}";
    let origin = Origin::of_videos(100 * KIB);
    let link = format!("link = [{{ name = '{MARKUP}', url = 'http://{}' }}]", origin.address);
    let edge = Edge::start(format!("{}\n{link}\nroute = [{{ name = '{MARKUP} route' }}]", Edge::SMALL));
    let target = format!("/{}%3Cimg%20src=x%20onerror=alert(2)%3E'.mp4?token=secret", "long".repeat(50));
    let page = std::thread::scope(|scope| {
        let mut browser = Command::new("node");
        browser
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/web/status.js"))
            .arg(format!("http://{}/", edge.admin));
        let browser = scope.spawn(move || output_of(&mut browser).unwrap());
        while !browser.is_finished() {
            edge.play(&target, 100 * KIB);
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        serde_json::from_str::<Value>(&browser.join().unwrap()).unwrap()
    });
    let faults = serde_json::json!([page["errors"], page["elsewhere"], page["injected"], page["widths"]]);
    assert_eq!(faults, serde_json::json!([[], [], 0, [1132, 360]]));
    let text = page["text"].as_str().unwrap();
    for expected in [
        MARKUP,
        &format!("{MARKUP} route"),
        "long<img src=x onerror=alert(2)>'.mp4",
        "serving",
        "100.0%",
        "of 64 MiB",
        &origin.address.to_string(),
    ] {
        assert!(
            text.contains(expected) && !text.contains("secret") && !text.contains("NaN"),
            "{expected}: {text}"
        );
    }
}
