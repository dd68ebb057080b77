//! TLS and HTTP/2 toward viewers, HTTPS and IPv6 toward origins.

use std::net::SocketAddr;
use std::process::Command;

use crate::harness::*;

const LENGTH: u64 = 5 * MIB + 3;

/// curl's report on `target`, whose body it leaves in the file `body`.
fn curl(edge: &Edge, secure: SocketAddr, host: &str, options: &str, target: &str) -> Result<String, String> {
    let port = secure.port();
    let arguments = format!(
        "-sS --noproxy * --cacert ca.pem --resolve {host}:{port}:127.0.0.1 -o body -w %{{http_version}},%{{http_code}} \
         {options} https://{host}:{port}{target}"
    );
    output_of(Command::new("curl").args(arguments.split_whitespace()).current_dir(&edge.directory))
}

#[test]
fn each_name_gets_its_certificate_and_both_protocols_the_same_bytes() {
    let origin = Origin::of_videos(LENGTH);
    let (edge, secure) = Edge::with_tls(origin.address, &["a.test", "*.b.test"], Edge::SMALL);
    let (body, video) = (|| std::fs::read(edge.path("body")).unwrap(), Video::new("/a", LENGTH));
    for (host, options, report) in
        [("a.test", "--http2", "2,200"), ("x.b.test", "--http1.1 --tls-max 1.2", "1.1,200")]
    {
        assert_eq!(curl(&edge, secure, host, options, "/a").unwrap(), report);
        assert!(body() == video.whole());
    }
    assert_eq!(curl(&edge, secure, "x.b.test", "-r 1000-3999999", "/a").unwrap(), "2,206");
    assert!(body() == video.part(1000..4_000_000));
    assert!(curl(&edge, secure, "c.test", "", "/a").unwrap_err().contains("subject name"));
    assert_eq!(origin.body_bytes(), LENGTH);

    assert_eq!(curl(&edge, secure, "a.test", "-T a.test.pem", "/up").unwrap(), "2,200");
    assert_eq!(origin.upload_to("/up"), std::fs::read(edge.path("a.test.pem")).ok());
}

#[test]
fn a_body_that_breaks_off_resets_its_stream() {
    let origin = Origin::new(|_| Video::new("a", LENGTH).answer_whole().chunked().cut_after(200_000));
    let (edge, secure) = Edge::with_tls(origin.address, &["a.test"], "");
    assert!(curl(&edge, secure, "a.test", "--http2", "/a").unwrap_err().contains("not closed cleanly"));
}

#[test]
fn a_handshake_that_never_comes_and_a_stream_that_never_moves_are_closed() {
    let origin = Origin::of_videos(LENGTH);
    let (edge, secure) =
        Edge::with_tls(origin.address, &["a.test"], "http = { idle_timeout = '2s', send_timeout = '1s' }");
    assert!(Viewer::connect(secure).is_closed());

    // The preface, empty settings, and a GET of `/`. The stream's window is never opened again.
    let request = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\x06\x01\x05\0\0\0\x01\x82\x87\x84\x01\x01a";
    std::fs::write(edge.path("request"), request).unwrap();
    let mut client = Command::new("openssl");
    client.args(["s_client", "-quiet", "-alpn", "h2", "-connect", &secure.to_string()]);
    let received = client.stdin(std::fs::File::open(edge.path("request")).unwrap()).output().unwrap().stdout;
    assert!((65_535..70_000).contains(&received.len()), "{}", received.len());
    edge.wait_until_idle();
}

#[test]
fn an_https_origin_is_verified_by_its_name_and_the_links_authority() {
    let origin = Origin::of_videos(LENGTH);
    let (parent, secure) = Edge::with_tls(origin.address, &["origin.test"], "");
    let (ca, stranger) = (parent.path("ca.pem"), scratch());
    certify(stranger.path(), &[]);
    let edge_with = |keys: String| Edge::start(format!("link = [{{ url = 'https://{secure}', {keys} }}]"));
    edge_with(format!("ca = {ca:?}, server_name = 'origin.test'")).play("/a", LENGTH);
    for keys in [
        format!("ca = {ca:?}"),
        format!("ca = {:?}, server_name = 'origin.test'", stranger.path().join("ca.pem")),
    ] {
        let edge = edge_with(keys);
        assert_eq!(edge.get("/a").status, 502);
        wait_until("the log names the cause", || edge.process.log().contains("invalid peer certificate"));
    }
}

#[test]
fn a_key_that_is_not_the_certificates_stops_the_start() {
    let origin = Origin::of_videos(0);
    let (edge, _) = Edge::with_tls(origin.address, &["a.test", "b.test"], "");
    edge.edit_settings("b.test.key", "a.test.key");
    for error in [edge.refusal(), edge.run("check -c settings.toml").unwrap_err()] {
        assert!(error.contains("certificate[1].key: expected the key of"), "{error}");
    }
}

#[test]
fn ipv6_on_both_sides_and_origins_by_name() {
    let origin = Origin::of_videos(LENGTH);
    let settings = format!("link = [{{ url = 'http://localhost:{}' }}]", origin.address.port());
    let parent = Edge::start_as(
        scratch(),
        settings,
        &mut forebay("serve -c settings.toml --listen [::1]:0 --admin [::1]:0"),
    );
    Edge::with(parent.address, "").play("/a", LENGTH);
    assert_eq!(origin.requests()[0].header("forwarded"), Some("for=\"[::1]\""));
}
