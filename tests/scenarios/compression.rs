//! A route's `compress`.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::harness::*;

const GZIP: &str = "Accept-Encoding: br, gzip";

fn playlist(version: u64) -> String {
    (0..20_000).map(|nth| format!("#EXTINF:4,\nv{version}-{nth}.ts\n")).collect()
}

fn unzipped(response: &Response) -> String {
    assert_eq!((response.status, response.header("content-encoding")), (200, "gzip"));
    let mut text = String::new();
    flate2::read::GzDecoder::new(&response.body[..]).read_to_string(&mut text).unwrap();
    text
}

#[test]
fn a_playlist_is_fetched_and_compressed_once_for_each_version() {
    let version = Arc::new(AtomicU64::new(0));
    let origin = Origin::new({
        let version = version.clone();
        move |_| {
            let version = version.load(SeqCst);
            Reply::text(200, playlist(version))
                .header(format!("ETag: \"{version}\""))
                .header("Cache-Control: max-age=3600")
        }
    });
    let mut edge = Edge::with(origin.address, format!("{}\nroute = [{{ compress = true }}]", Edge::SMALL));
    let mut viewers: Vec<_> = (0..20).map(|_| edge.open("/a.m3u8", &[GZIP])).collect();
    for response in viewers.iter_mut().map(Viewer::finish) {
        assert!(unzipped(&response) == playlist(0) && response.body.len() < playlist(0).len() / 4);
        assert_eq!(response.head.header("accept-ranges"), None);
        assert_eq!([response.header("etag"), response.header("vary")], ["W/\"0\"", "Accept-Encoding"]);
    }
    let plain = edge.get_with("/a.m3u8", &["Accept-Encoding: gzip;q=0"]);
    assert_eq!(plain.is(200, playlist(0).as_bytes()).header("vary"), "Accept-Encoding");
    edge.get_with("/a.m3u8", &[GZIP, "Range: bytes=1-6"]).is(206, b"EXTINF");
    assert_eq!(edge.get_with("/a.m3u8", &[GZIP, "If-None-Match: W/\"0\""]).status, 304);
    assert_eq!((edge.metrics().count("compressions_total"), origin.requests().len()), (1, 1));
    assert_eq!(origin.requests()[0].header("accept-encoding"), Some("identity"));

    edge.restart();
    assert!(unzipped(&edge.get_with("/a.m3u8", &[GZIP])) == playlist(0) && origin.requests().len() == 1);
    version.store(1, SeqCst);
    edge.run(&format!("purge --admin {} /a.m3u8", edge.admin)).unwrap();
    assert!(unzipped(&edge.get_with("/a.m3u8", &[GZIP])) == playlist(1));
}

#[test]
fn only_text_that_may_be_changed_is_compressed() {
    let origin = Origin::new(|request| {
        let text = Reply::text(200, "text ".repeat(200)).header("Cache-Control: max-age=3600");
        match request.second_word() {
            "/page" | "/a.ts" => text.header("Content-Type: text/plain"),
            "/chunked.vtt" => text.chunked(),
            "/signed.vtt" => text.header("Cache-Control: max-age=3600, no-transform"),
            "/small.vtt" => Reply::text(200, "WEBVTT").header("Cache-Control: max-age=3600"),
            "/random.vtt" => Video::new("", 1000).answer_whole(),
            _ => text.header("Content-Type: image/png"),
        }
    });
    let edge = Edge::with(origin.address, "route = [{ compress = true }]");
    for target in ["/page", "/chunked.vtt"] {
        edge.get(target);
        assert_eq!(unzipped(&edge.get_with(target, &[GZIP])), "text ".repeat(200));
    }
    for target in ["/a.ts", "/signed.vtt", "/small.vtt", "/random.vtt", "/picture"] {
        let response = edge.get_with(target, &[GZIP]);
        assert_eq!(
            response.is(200, &edge.get(target).body).head.header("content-encoding"),
            None,
            "{target}"
        );
    }
}
