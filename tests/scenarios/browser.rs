//! Chromium plays from another site, over TLS and HTTP/2, with a token in the path.

use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::harness::*;
use crate::players::package;

const PAGE: &str =
    "<!doctype html><body><script src=/hls.js></script><script type=module src=/player.js></script>";

pub fn site_with_the_player() -> Origin {
    Origin::new(|request| {
        let script = |file: &str| {
            let text = std::fs::read(format!("{}/tests/web/{file}", env!("CARGO_MANIFEST_DIR")))
                .expect("use tools/test");
            Reply::text(200, text).header("Content-Type: text/javascript")
        };
        match request.second_word() {
            "/hls.js" => script("node_modules/hls.js/dist/hls.min.js"),
            "/player.js" => script("player.js"),
            _ => Reply::text(200, PAGE).header("Content-Type: text/html"),
        }
    })
}

fn chromium(flags: &[&str], url: &str, profile: &std::path::Path) -> Process {
    let mut command = Command::new("chromium");
    command.args(
        "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update \
         --disable-sync --no-proxy-server --ignore-certificate-errors --autoplay-policy=no-user-gesture-required"
            .split_whitespace(),
    );
    command
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .arg(format!("--user-data-dir={}", profile.display()));
    command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox")).args(flags).arg(url);
    Process::start(&mut command)
}

/// Plays and seeks the two URLs on a page of `site`.
pub fn plays_in_chromium(site: &Origin, mp4: &str, hls: &str) {
    plays_in_chromium_with(&["--disable-quic"], site, mp4, hls);
}

pub fn plays_in_chromium_with(flags: &[&str], site: &Origin, mp4: &str, hls: &str) {
    let profile = scratch();
    let [mp4, hls] = [mp4, hls].map(|url| utf8_percent_encode(url.trim(), NON_ALPHANUMERIC));
    let mut browser =
        chromium(flags, &format!("http://{}/?mp4={mp4}&hls={hls}", site.address), profile.path());
    wait_until("the page reports", || site.upload_to("/report").is_some() || browser.has_ended());
    browser.signal(rustix::process::Signal::TERM);
    browser.wait();
    let report: Value = serde_json::from_slice(&site.upload_to("/report").unwrap()).unwrap();
    for player in [&report["plain"], &report["hls"]] {
        let number = |key: &str| player[key].as_f64().unwrap_or_else(|| panic!("{report}"));
        assert!(
            (3.5..9.0).contains(&number("seconds")) && number("frames") > 10.0 && number("colours") > 20.0,
            "{report}"
        );
    }
}

#[test]
fn hls_js_and_a_plain_video_element_play_and_seek() {
    let (films, site) = (scratch(), site_with_the_player());
    package(films.path(), "", "film.mp4");
    package(films.path(), "-hls_time 2 -hls_playlist_type vod", "film.m3u8");
    let nginx = Nginx::serving(films.path());
    let route = format!("route = [{{ cors = 'http://{}', token_keys = '0123456789abcdef' }}]", site.address);
    let (mut edge, secure) =
        Edge::with_tls(nginx.address, &["127.0.0.1"], format!("{route}\naccess_log.path = 'log'"));
    let [mp4, hls] = ["mp4", "m3u8"]
        .map(|kind| edge.run(&format!("token -c settings.toml https://{secure}/film.{kind}")).unwrap());
    plays_in_chromium(&site, &mp4, &hls);
    edge.stop();
    let log = std::fs::read_to_string(edge.path("log")).unwrap();
    assert!(
        log.lines().all(|line| line.contains("HTTP/2.0"))
            && log.contains("film4.ts")
            && log.contains(":206,"),
        "{log}"
    );
}
