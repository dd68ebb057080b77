//! A whole site from real parts: HAProxy with the PROXY protocol, forebay, and a private bucket on MinIO. ffmpeg and
//! hls.js play from it through signed links.

use crate::browser::{plays_in_chromium, site_with_the_player};
use crate::harness::tokens::{in_seconds, md5_of, python};
use crate::harness::*;
use crate::players::{ffmpeg, package};

const SECRET: &str = "a secret of the site, long enough";

fn frames(input: &str) -> Result<String, String> {
    output_of(ffmpeg("-i").arg(input).args(["-f", "framemd5", "-"]))
}

#[test]
fn viewers_play_a_private_bucket_through_a_load_balancer_with_signed_links() {
    let (films, directory, site) = (scratch(), scratch(), site_with_the_player());
    let film = films.path().join("42 é");
    std::fs::create_dir(&film).unwrap();
    package(&film, "", "film.mp4");
    package(&film, "-hls_time 2 -hls_playlist_type vod", "film.m3u8");
    let minio = Minio::with_bucket("films", films.path());
    let settings = format!(
        "{tls}tls.proxy_protocol = true
        http = {{ proxy_protocol = true, trusted_proxies = '127.0.0.1' }}
        access_log.path = 'log'
        disk = [{{ path = 'store', size = '64MiB' }}]

        [[link]]
        {bucket}

        [defaults]
        strip_prefix = true
        compress = true
        cors = 'http://{site}'
        rate_limit = {{ requests = 1000 }}
        remove_response_headers = 'x-amz-*'

        [[route]]
        prefix = '/vod/'
        auth = {{ type = 'jwt', secret = '{SECRET}' }}

        [[route]]
        prefix = '/download/'
        auth = {{ type = 'secure-link', link = '$arg_md5,$arg_expires', md5 = '$secure_link_expires$uri$remote_addr {SECRET}' }}",
        tls = certify(directory.path(), &["127.0.0.1"]),
        bucket = minio.link("/films"),
        site = site.address,
    );
    let mut edge = Edge::start_as(directory, settings, &mut Edge::command());
    let secure = edge.process.address_after("serving viewers on https://");
    let plain = Haproxy::start("tcp", [edge.address].into_iter(), "send-proxy");
    let secure = Haproxy::start("tcp", [secure].into_iter(), "send-proxy-v2");

    let [token] = python(
        films.path(),
        &format!("print(jwt.encode({{'exp': now + 600, 'path': '/vod/42 é/'}}, '{SECRET}'))"),
    );
    let (playlist, expires) = ("/vod/42%20%C3%A9/film.m3u8", in_seconds(600));
    let download_for = |client| {
        let hash = md5_of(&format!("{expires}/download/42 é/film.mp4{client} {SECRET}"));
        format!("/download/42%20%C3%A9/film.mp4?md5={hash}&expires={expires}")
    };

    // ffmpeg keeps the cookie that carries the query's token over to the segments.
    let expected = frames(film.join("film.m3u8").to_str().unwrap()).unwrap();
    assert!(expected.lines().count() > 300);
    assert!(frames(&format!("http://{}{playlist}?token={token}", plain.address)).unwrap() == expected);
    assert!(frames(&format!("http://{}{playlist}", plain.address)).unwrap_err().contains("401"));
    let https = format!("https://{}", secure.address);
    plays_in_chromium(
        &site,
        &format!("{https}{}", download_for("127.0.0.1")),
        &format!("{https}/token={token}{playlist}"),
    );

    let from = |last, target: &str| {
        Viewer::connect_from([127, 0, 0, last], plain.address).send(&format!("GET {target}"), &[]).finish()
    };
    let download = from(2, &download_for("127.0.0.2"));
    download.is(200, &std::fs::read(film.join("film.mp4")).unwrap());
    assert!(download.head.lines.iter().all(|line| !line.starts_with("x-amz")));
    assert_eq!(from(3, &download_for("127.0.0.2")).status, 403);
    assert_eq!(
        Viewer::connect(minio.address).send("GET /films/42%20%C3%A9/film.mp4", &[]).finish().status,
        403
    );
    assert_eq!(edge.metrics().count("compressions_total"), 1);

    edge.stop();
    let log = std::fs::read_to_string(edge.path("log")).unwrap();
    let segments: Vec<_> =
        log.lines().filter(|line| line.contains(".ts") && line.contains("HTTP/2.0")).collect();
    assert!(!segments.is_empty() && segments.iter().all(|line| line.contains(r#""cache":"hit"#)), "{log}");
    assert!(log.contains("127.0.0.3") && !log.contains(&token) && !edge.process.log().contains("WARN"));
}
