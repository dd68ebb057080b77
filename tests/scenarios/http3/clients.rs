//! Real clients: aioquic, ngtcp2's example client, and Chromium.

use std::process::Command;

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::PublicKeyData;

use crate::browser::{plays_in_chromium_with, site_with_the_player};
use crate::harness::*;
use crate::players::package;

const LENGTH: u64 = 3 * MIB + 5;

#[test]
fn aioquic_gets_files_and_ranges_cold_and_warm_and_no_early_data() {
    let origin = Origin::of_videos(LENGTH);
    let edge = Edge::with_http3(&origin, Edge::SMALL);
    let root = env!("CARGO_MANIFEST_DIR");
    let mut aioquic = Command::new(format!("{root}/target/site-tools/bin/python"));
    aioquic.arg(format!("{root}/tests/clients/fetch_http3.py")).arg(edge.http3_address().port().to_string());
    aioquic
        .args(["/a", "/a", "/b 1000-1999999", "/b 1000-1999999", "/a 3000000-"])
        .current_dir(&edge.directory);
    let report = output_of(&mut aioquic).unwrap();
    assert_eq!(report, "200 miss\n200 hit\n206 miss\n206 hit\n206 hit\nearly data: None\n");

    let [a, b] = ["/a", "/b"].map(|target| Video::new(target, LENGTH));
    let expected =
        [a.whole(), a.whole(), b.part(1000..2_000_000), b.part(1000..2_000_000), a.part(3_000_000..LENGTH)];
    for (nth, bytes) in expected.iter().enumerate() {
        assert!(std::fs::read(edge.path(&format!("body-{nth}"))).unwrap() == *bytes, "response {nth}");
    }
}

#[test]
fn ngtcp2_gets_files_cold_and_warm_across_a_key_update_and_a_new_address() {
    let origin = Origin::of_videos(LENGTH);
    let edge = Edge::with_http3(&origin, Edge::SMALL);
    let port = edge.http3_address().port();
    for options in ["", "--key-update=5ms --change-local-addr=10ms"] {
        let arguments = format!(
            "--quiet --exit-on-all-streams-close --download=. {options} 127.0.0.1 {port} https://a.test/a https://a.test/b"
        );
        output_of(Command::new("gtlsclient").args(arguments.split_whitespace()).current_dir(&edge.directory))
            .unwrap();
        for file in ["a", "b"] {
            let video = Video::new(format!("/{file}").as_str(), LENGTH);
            assert!(std::fs::read(edge.path(file)).unwrap() == video.whole(), "{file} with {options:?}");
            std::fs::remove_file(edge.path(file)).unwrap();
        }
    }
    assert_eq!(origin.body_bytes(), 2 * LENGTH);
}

#[test]
fn chromium_finds_http3_by_alt_svc_and_plays_over_it() {
    let (films, site) = (scratch(), site_with_the_player());
    package(films.path(), "", "film.mp4");
    package(films.path(), "-hls_time 2 -hls_playlist_type vod", "film.m3u8");
    let nginx = Nginx::serving(films.path());
    let settings =
        format!("{WITH_HTTP3}route = [{{ cors = 'http://{}' }}]\naccess_log.path = 'log'", site.address);
    let (mut edge, secure) = Edge::with_tls(nginx.address, &["127.0.0.1"], settings);
    let key =
        rcgen::KeyPair::from_pem(&std::fs::read_to_string(edge.path("127.0.0.1.key")).unwrap()).unwrap();
    let hash = BASE64_STANDARD.encode(digest(&SHA256, &key.subject_public_key_info()));
    // Chromium ignores Alt-Svc from a certificate with errors. It uses QUIC with a private authority only for hosts
    // that the last flag names, and port 1 forces nothing.
    let trust = format!("--ignore-certificate-errors-spki-list={hash}");
    let flags = [&trust, "--enable-quic", "--origin-to-force-quic-on=127.0.0.1:1"];
    let [mp4, hls] = ["mp4", "m3u8"].map(|kind| format!("https://{secure}/film.{kind}"));
    plays_in_chromium_with(&flags, &site, &mp4, &hls);
    edge.stop();
    let log = std::fs::read_to_string(edge.path("log")).unwrap();
    let segments: Vec<_> = log.lines().filter(|line| line.contains(".ts")).collect();
    assert!(log.contains("HTTP/2.0") && log.contains("film4.ts"), "{log}");
    assert!(segments.iter().all(|line| line.contains("HTTP/3.0")), "{log}");
}
