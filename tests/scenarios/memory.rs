//! The bound on memory that `forebay check` prints, and what happens when connections have used up their part.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::harness::*;

/// What `forebay check` prints about memory, and what it logs.
fn check(flags: &str) -> (String, String) {
    let output = forebay(&format!("check {flags}")).output().unwrap();
    let [printed, logged] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (printed.lines().find(|line| line.starts_with("# Memory")).unwrap().into(), logged)
}

#[test]
fn check_prints_the_bound_and_warns_if_the_machine_has_less() {
    let (printed, logged) = check("--ram 64MiB --workers 32");
    assert_eq!(printed, "# Memory: at most 272 MiB (ram.size 64, ram.connections 160, the program 48).");
    assert_eq!(logged, "");
    assert!(check("--ram 512MiB --workers 1").0.contains("at most 832 MiB"));
    assert!(check("--ndn tcp://127.0.0.1:6363").0.ends_with("NDN's faces and PIT are extra."));
    assert!(check("--ram 8TiB").1.contains("TiB of memory, but "));
}

#[test]
fn without_memory_viewers_wait_and_only_then_get_503_while_responses_go_on() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        if request.second_word() != "/film" {
            held.pass();
        }
        Video::new("a", if request.second_word() == "/film" { 4 * MIB } else { KIB }).answer(request)
    });
    let edge = Edge::with(origin.address, "ram.connections = '4MiB'");
    let mut watching = edge.open("/film", &[]);
    watching.watch(1);
    let mut viewers: Vec<_> = (0..100).map(|_| edge.viewer()).collect();
    edge.wait_for("connections", 101);
    let long_header = format!("X: {}", "x".repeat(25_000));
    for (nth, viewer) in viewers.iter_mut().enumerate() {
        viewer.send(&format!("GET /{nth}"), &[&long_header]);
    }
    wait_until("the memory is used up", || {
        edge.metrics().count("connection_memory_bytes") >= 4 * MIB / 8 * 7
    });

    watching.finish().is(200, &Video::new("a", 4 * MIB).whole());
    assert!(edge.metrics().count("connection_memory_bytes") <= 4 * MIB + MIB / 4);
    let began = Instant::now();
    assert_eq!(edge.get("/film").is(503, b"too many connections\n").header("retry-after"), "1");
    assert!(began.elapsed() >= Duration::from_secs(9), "it has waited first");
    wait_until("the refusal is logged", || edge.process.log().contains("raise ram.connections"));

    gate.open();
    let statuses: BTreeSet<_> = viewers.iter_mut().map(|viewer| viewer.finish().status).collect();
    assert_eq!(statuses, [200, 503].into());
    drop((viewers, watching));
    edge.wait_until_idle();
    assert_eq!(edge.get("/film").status, 200);
    wait_until("the memory is free", || edge.metrics().count("connection_memory_bytes") < MIB / 2);
}

#[test]
fn while_memory_is_tight_tls_viewers_get_every_byte_and_hold_little_when_they_pause() {
    const LENGTH: u64 = 6 * MIB;
    let origin = Origin::of_videos(LENGTH);
    let (edge, _) = Edge::with_tls(origin.address, &["a.test"], "ram.connections = '4MiB'");
    let used = || edge.metrics().count("connection_memory_bytes");
    let mut heads: Vec<_> = (0..50).map(|_| edge.viewer()).collect();
    for viewer in &mut heads {
        viewer.send_raw(format!("GET /a HTTP/1.1\r\nX: {}", "x".repeat(30_000)));
    }
    wait_until("the heads have come", || used() > 50 * 30_000);
    edge.play("/film", LENGTH);

    let mut viewers: Vec<_> = (0..10).map(|_| Viewer::over(edge.http2())).collect();
    for viewer in &mut viewers {
        viewer.send("GET /film", &[]).watch(MIB);
    }
    assert!(used() < 3 * MIB, "{}", used());
    for viewer in &mut viewers {
        viewer.finish().is(200, &Video::new("/film", LENGTH).whole());
    }
}

#[test]
fn unfinished_heads_cannot_take_more_than_the_budget() {
    let edge = Edge::with(Origin::of_videos(0).address, "ram.connections = '4MiB'");
    let mut viewers: Vec<_> = (0..300).map(|_| edge.viewer()).collect();
    edge.wait_for("connections", 300);
    for viewer in &mut viewers {
        viewer.send_raw(format!("GET /a HTTP/1.1\r\nX: {}", "x".repeat(30_000)));
    }
    wait_until("most are refused", || edge.metrics().count("connections") < 150);
    assert!(edge.metrics().count("connection_memory_bytes") <= 4 * MIB + MIB / 4);
}

#[test]
fn the_uploads_of_an_http2_connection_are_charged_for_one_window() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |_| {
        held.pass();
        Reply::text(200, "a")
    });
    let (edge, secure) = Edge::with_tls(origin.address, &["a.test"], "");
    let mut curl = Command::new("curl");
    curl.args([
        "-ksSf",
        "--noproxy",
        "*",
        "--http2",
        "--parallel",
        "-d",
        "body",
        &format!("https://{secure}/[1-40]"),
    ]);
    let uploading = std::thread::spawn(move || output_of(&mut curl));
    wait_until("all have reached the origin", || origin.requests().len() == 40);
    assert!(edge.metrics().count("connection_memory_bytes") < 2 * MIB);
    gate.open();
    assert_eq!(uploading.join().unwrap().unwrap(), "a".repeat(40));
}
