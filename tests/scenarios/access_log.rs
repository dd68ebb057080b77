//! The access log.

use crate::harness::*;

#[test]
fn a_line_stays_one_line_and_a_rotated_file_is_opened_anew() {
    let origin = Origin::of_videos(1000);
    let edge = Edge::with(origin.address, "access_log.path = 'log'");
    let lines = || std::fs::read_to_string(edge.path("log")).unwrap_or_default();
    edge.get_with("/a?v=1&hdnts=secret", &["User-Agent: \"a\"\t\\n", "Range: bytes=0-9"]);
    wait_until("it is logged", || lines().ends_with('\n'));
    let line: serde_json::Value = serde_json::from_str(&lines()).unwrap();
    let fields = ["target", "user_agent", "status", "bytes", "cache"].map(|key| line[key].to_string());
    assert_eq!(fields, [r#""/a?v=1&hdnts=-""#, r#""\"a\"\t\\n""#, "206", "10", r#""fwd=uri-miss""#]);

    std::fs::rename(edge.path("log"), edge.path("log.1")).unwrap();
    wait_until("a new file is written", || edge.get("/b").status == 200 && lines().contains("/b"));
}

#[test]
fn a_log_that_nobody_reads_drops_lines_and_holds_up_no_viewer() {
    let (origin, directory) = (Origin::of_videos(10), scratch());
    let pipe = directory.path().join("pipe");
    output_of(std::process::Command::new("mkfifo").arg(&pipe)).unwrap();
    let _never_read = std::fs::File::options().read(true).write(true).open(&pipe).unwrap();
    let mut edge = Edge::with(origin.address, format!("access_log.path = {pipe:?}"));
    let mut viewer = edge.viewer();
    (0..18_000).for_each(|_| assert_eq!(viewer.send("GET /a", &[]).finish().status, 200));
    assert!(edge.metrics().count("access_log_dropped_total") > 0);
    edge.stop();
}

#[test]
fn a_response_that_a_stop_cuts_off_has_its_line() {
    let origin = Origin::of_videos(100 * MIB);
    let mut edge = Edge::with(origin.address, "access_log.path = 'log'\nhttp.drain_timeout = '100ms'");
    let mut viewer = edge.open("/film", &[]);
    viewer.watch(1000);
    edge.stop();
    let line: serde_json::Value = serde_json::from_slice(&std::fs::read(edge.path("log")).unwrap()).unwrap();
    assert_eq!((line["target"].as_str(), line["status"].as_u64()), (Some("/film"), Some(200)));
    assert!((1000..100 * MIB).contains(&line["bytes"].as_u64().unwrap()), "{line}");
}
