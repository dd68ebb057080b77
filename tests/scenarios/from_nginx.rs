//! Runs the configurations and the commands in `docs/from-nginx.md`, with loopback addresses and paths of the test's own.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::harness::tokens::{in_seconds, md5_of};
use crate::harness::*;

const PAGE: &str = include_str!("../../docs/from-nginx.md");

/// The page's `nth` block in that language, after the replacements.
fn block(language: &str, nth: usize, replacements: &[(&str, &str)]) -> String {
    let start = PAGE.split(&format!("```{language}\n")).nth(nth + 1).unwrap();
    replacements.iter().fold(start.split("```").next().unwrap().into(), |text: String, (from, to)| {
        assert!(text.contains(from), "{from}");
        text.replace(from, to)
    })
}

fn origin() -> Origin {
    Origin::new(|request| {
        let path = request.second_word().split('?').next().unwrap();
        let reply = match path.rsplit('.').next().unwrap() {
            "m3u8" => Reply::text(200, format!("#EXTM3U\n#{path}\n").repeat(50))
                .header("Content-Type: application/vnd.apple.mpegurl"),
            "ts" => Video::new(path, 3000).answer(request).header("Content-Type: video/mp2t"),
            _ => Reply::text(404, "no such film"),
        };
        reply.header("X-Amz-Request-Id: 1")
    })
}

/// A server's plain and TLS listeners, each behind HAProxy.
struct Site([Haproxy; 2]);

impl Site {
    fn before(listeners: [SocketAddr; 2]) -> Self {
        Self(listeners.map(|listener| Haproxy::start("tcp", [listener].into_iter(), "send-proxy")))
    }

    /// The status, the headers that matter and, of a success, the decoded body's checksum.
    fn answer(&self, client: &str, url: &str, options: &[&str]) -> String {
        let (listener, body) = (self.0[usize::from(url.starts_with("https"))].address, scratch());
        let headers = [
            "location",
            "content-encoding",
            "content-range",
            "access-control-allow-origin",
            "x-amz-request-id",
        ];
        let format =
            format!("%{{http_code}} {}", headers.map(|name| format!("{name}=%header{{{name}}}")).join(" "));
        let mut curl = Command::new("curl");
        curl.args([
            "-q",
            "-sSk",
            "--noproxy",
            "*",
            "--path-as-is",
            "--interface",
            client,
            "-o",
            "body",
            "-w",
            &format,
        ]);
        curl.args(["--connect-to", &format!("::{listener}")]).args(options).arg(url).current_dir(&body);
        let head = output_of(&mut curl).unwrap();
        let has_content = head.starts_with("20") && !url.contains("/health");
        let content = has_content
            .then(|| xxhash_rust::xxh3::xxh3_64(&std::fs::read(body.path().join("body")).unwrap()));
        format!("{head} {content:?}")
    }
}

#[test]
fn both_configurations_give_the_same_answers() {
    let (origins, directory) = ([origin(), origin()], scratch());
    let auth = Origin::new(|request| {
        let is_known = request.header("cookie") == Some("session=ann");
        Reply::text(
            if is_known && request.header("x-original-uri").unwrap().starts_with("/live/1/") {
                200
            } else {
                403
            },
            "",
        )
    });
    certify(directory.path(), &["cdn.example"]);
    let [chain, key] =
        ["pem", "key"].map(|kind| format!("{}/cdn.example.{kind}", directory.path().display()));
    let [first, second, service] = [&origins[0], &origins[1], &auth].map(|it| it.address.to_string());
    let addresses = [
        ("origin-1.internal:8000", &*first),
        ("origin-2.internal:8000", &second),
        ("auth.internal:9000", &service),
        ("10.0.0.0/8", "127.0.0.1"),
        ("203.0.113.0/24", "127.0.0.9"),
    ];

    let (reserved, nginx_secure) = dead_address();
    let nginx = Nginx::start(|address, own| {
        drop(reserved);
        let own = [
            ("0.0.0.0:80", &*address.to_string()),
            ("0.0.0.0:443", &nginx_secure.to_string()),
            ("/var/cache/nginx", &format!("{own}/cache")),
            ("/etc/letsencrypt/live/cdn.example/fullchain.pem", &chain),
            ("/etc/letsencrypt/live/cdn.example/privkey.pem", &key),
        ];
        format!("access_log off;\n{}", block("nginx", 0, &[&addresses[..], &own].concat()))
    });
    let own = [
        ("0.0.0.0:443", "127.0.0.1:0"),
        ("\"/etc/forebay/cdn.example.pem\"", &format!("{chain:?}\nkey = {key:?}")),
        ("/var/cache/forebay/", ""),
        ("500GiB", "64MiB"),
        ("4GiB", "64MiB"),
    ];
    let mut edge = Edge::start(block("toml", 0, &[&addresses[..], &own].concat()));
    let edge_secure = edge.process.address_after("serving viewers on https://");
    let sites = [Site::before([nginx.address, nginx_secure]), Site::before([edge.address, edge_secure])];

    let link = |path: &str, seconds| {
        let expires = in_seconds(seconds);
        format!("{path}?md5={}&expires={expires}", md5_of(&format!("{expires}{path}127.0.0.2 s3cret")))
    };
    let (film, etag) = (link("/films/7/a.ts", 600), Video::new("/paid/7/a.ts", 3000).etag());
    let (viewer, other, banned) = ("127.0.0.2", "127.0.0.3", "127.0.0.9");
    let secure = |target: &str| format!("https://cdn.example{target}");
    let mut requests: Vec<(u16, &str, String, &[&str])> = vec![
        (200, viewer, "http://lb.internal/health".into(), &[]),
        (404, viewer, secure("/paid/7/a.ts"), &[]),
        (308, viewer, format!("http://video.example{film}"), &[]),
        (200, viewer, secure(&film), &[]),
        (200, viewer, format!("https://video.example{film}&session=1"), &["--http1.1"]),
        (206, viewer, secure(&film), &["--range", "100-199"]),
        (403, other, secure(&film), &[]),
        (403, viewer, secure("/films/7/a.ts"), &[]),
        (403, viewer, secure("/trailers/../films/7/a.ts"), &[]),
        (410, viewer, secure(&link("/films/7/a.ts", -5)), &[]),
        (404, viewer, secure(&link("/films/7/missing", 600)), &[]),
        (451, viewer, secure(&link("/films/42/a.ts", 600)), &[]),
        (200, viewer, secure(&link("/films/7/a.m3u8", 600)), &["--compressed"]),
        (200, viewer, secure(&link("/films/7/a.m3u8", 600)), &[]),
        (403, banned, secure("/trailers/a.ts"), &[]),
        (200, viewer, secure("/live/1/a.m3u8"), &["--cookie", "session=ann"]),
        (403, viewer, secure("/live/1/a.m3u8"), &["--cookie", "session=bob"]),
        (403, viewer, secure("/live/2/a.m3u8"), &["--cookie", "session=ann"]),
    ];
    let condition = ["--header", &format!("If-None-Match: {etag}")];
    requests.push((304, viewer, secure(&film), &condition));
    for (status, client, url, options) in requests {
        let [expected, found] = sites.each_ref().map(|site| site.answer(client, &url, options));
        assert_eq!(found, expected, "{url} {options:?}");
        assert!(found.starts_with(&status.to_string()), "{url} {options:?}: {found}");
    }
    for site in &sites {
        let get = || {
            Viewer::connect_from([127, 0, 0, 4], site.0[0].address).send("GET /trailers/a.ts", &[]).finish()
        };
        let admitted = (0..30).map(|_| get()).filter(|response| response.status != 429).count();
        // One more is earned in each 10 s.
        assert!((21..=23).contains(&admitted), "{admitted}");
    }
    assert!(!edge.process.log().contains("WARN"), "{}", edge.process.log());
}

/// Pebble, the test version of Let's Encrypt's server. It looks for the answers to its challenges at `challenges`.
fn pebble(directory: &std::path::Path, challenges: SocketAddr) -> (Process, SocketAddr) {
    let (reserved, address) = dead_address();
    let settings = serde_json::json!({ "pebble": {
        "listenAddress": address,
        "certificate": "127.0.0.1.pem",
        "privateKey": "127.0.0.1.key",
        "httpPort": challenges.port(),
    } });
    std::fs::write(directory.join("pebble.json"), settings.to_string()).unwrap();
    let mut pebble = Command::new("pebble");
    pebble.args(["-config", "pebble.json"]).current_dir(directory).env_clear();
    pebble.envs([
        ("PATH", "/usr/bin"),
        ("PEBBLE_VA_NOSLEEP", "1"),
        ("PEBBLE_WFE_NONCEREJECT", "0"),
        ("PEBBLE_AUTHZREUSE", "0"),
    ]);
    drop(reserved);
    (Process::listening(&mut pebble, address), address)
}

#[test]
fn certbot_gets_and_renews_a_certificate_through_forebay_while_a_download_goes_on() {
    let (origin, (reserved, answers)) = (Origin::of_videos(4 * MIB), dead_address());
    let directory = scratch();
    let own = directory.path().display().to_string();
    certify(directory.path(), &["127.0.0.1"]);
    let both = ["key", "pem"].map(|kind| std::fs::read(format!("{own}/127.0.0.1.{kind}")).unwrap()).concat();
    std::fs::write(format!("{own}/cdn.example.pem"), both).unwrap();
    let port = answers.port().to_string();
    let settings = format!(
        "tls.listen = '127.0.0.1:0'\ncertificate = [{{ chain = 'cdn.example.pem' }}]\ndefaults.links = 'origin'
        [[link]]\nurl = 'http://{}'\n[[route]]\n{}",
        origin.address,
        block("toml", 1, &[("8402", &port)])
    );
    let mut edge = Edge::start_as(directory, settings, &mut Edge::command());
    let secure = edge.process.address_after("serving viewers on https://");
    let (_pebble, authority) = pebble(edge.directory.path(), edge.address);

    let reload = format!("{} reload --admin {}", env!("CARGO_BIN_EXE_forebay"), edge.admin);
    let hook = [
        ("/etc/forebay", &*own),
        ("chown forebay", "chown \"$(id -u)\""),
        ("systemctl reload forebay", &reload),
    ];
    std::fs::write(edge.path("certbot-hook"), block("sh", 0, &hook)).unwrap();
    std::fs::set_permissions(edge.path("certbot-hook"), std::fs::Permissions::from_mode(0o755)).unwrap();
    let certbot = |line: &str| {
        let mut certbot = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/site-tools/bin/certbot"));
        certbot.args(line.split_whitespace().skip(1)).args(["--server", &format!("https://{authority}/dir")]);
        certbot.args(
            "-n --agree-tos --register-unsafely-without-email --config-dir le --work-dir le --logs-dir le"
                .split(' '),
        );
        certbot.env_clear().env("PATH", "/usr/bin:/bin").env("REQUESTS_CA_BUNDLE", edge.path("ca.pem"));
        output_of(certbot.current_dir(&edge.directory)).unwrap();
        std::fs::read_to_string(edge.path("le/live/localhost/cert.pem")).unwrap()
    };
    let served =
        || output_of(Command::new("openssl").args(["s_client", "-connect", &secure.to_string()])).unwrap();

    let mut download = edge.open("/a", &[]);
    download.watch(1);
    drop(reserved);
    let issued =
        certbot(&block("sh", 1, &[("8402", &port), ("/etc/forebay", &own), ("cdn.example", "localhost")]));
    assert!(served().contains(&issued));
    let renewed = certbot("certbot renew --force-renewal --no-random-sleep-on-renew");
    assert!(renewed != issued && served().contains(&renewed));
    download.finish().is(200, &Video::new("/a", 4 * MIB).whole());
}
