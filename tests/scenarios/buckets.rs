//! Private buckets on MinIO. The links have the owner's credentials, so only forebay stands between a viewer and all that
//! the owner may do.

use crate::harness::peer::{NO_ROUTE, NdnEdge};
use crate::harness::*;

const LENGTH: u64 = 3 * MIB + 5;

/// The bucket `films`. Each file holds its own name, but for `public/film.mp4`.
pub fn store_with(names: &[&str]) -> Minio {
    let directory = scratch();
    for name in names {
        let path = directory.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        let bytes = if *name == "public/film.mp4" { film().whole() } else { name.as_bytes().into() };
        std::fs::write(path, bytes).unwrap();
    }
    Minio::with_bucket("films", directory.path())
}

fn film() -> Video {
    Video::new("film", LENGTH)
}

pub fn reload(edge: &Edge) -> Result<String, String> {
    edge.run(&format!("reload --admin {}", edge.admin))
}

#[test]
fn a_private_bucket_is_read_in_either_style_and_by_any_name() {
    let names = [
        ("a%20b.ts", "a b.ts"),
        ("a+b.ts", "a+b.ts"),
        ("a%2bb.ts", "a+b.ts"),
        ("100%25.ts", "100%.ts"),
        ("100%.ts", "100%.ts"),
        ("a%2520b.ts", "a%20b.ts"),
        ("Am%C3%A9lie/%E6%97%A5%F0%9F%8E%AC.ts", "Amélie/日🎬.ts"),
        ("Amélie/日🎬.ts", "Amélie/日🎬.ts"),
        ("(a)&b=c,d;e:f@g$h!i'j*k~.ts", "(a)&b=c,d;e:f@g$h!i'j*k~.ts"),
        ("what%3Facl%23.ts", "what?acl#.ts"),
    ]
    .map(|(target, name)| (format!("/{target}"), format!("public/{name}")));
    let files: Vec<_> = names.iter().map(|(_, name)| &**name).chain(["public/film.mp4", "é+/a"]).collect();
    let minio = store_with(&files);
    assert_eq!(Viewer::try_get(minio.address, "/films/public/film.mp4").unwrap().status, 403);

    let virtual_host = format!("[[route]]\nupstream_host = 'films.{}'", Minio::DOMAIN);
    for link in [minio.link("/films/public/"), minio.link("/public") + &virtual_host] {
        let edge = Edge::start(format!("[[link]]\n{link}"));
        for (target, name) in &names {
            edge.get(target).is(200, name.as_bytes());
        }
        let head = edge.viewer().send("HEAD /film.mp4", &[]).finish();
        assert_eq!((head.status, head.head.content_length()), (200, Some(LENGTH)));
        edge.get_range("/film.mp4", MIB..MIB + 9).is(206, &film().part(MIB..MIB + 9));
        edge.get("/film.mp4").is(200, &film().whole());
        assert!(edge.get("/film.mp4").is(200, &film().whole()).source().starts_with("hit"));
        assert_eq!(edge.get_range("/a+b.ts?past", MIB..2 * MIB).status, 416);
        edge.get("/missing.ts").is(404, b"404 Not Found\n");
        assert_eq!(edge.viewer().send("HEAD /gone.ts", &[]).finish().status, 404);
        assert!(!edge.process.log().contains("the bucket"));
    }

    // Each request revalidates, so it sees a new version at once.
    let edge =
        Edge::start(format!("[[link]]\n{}[[route]]\nmax_lifetime = '0s'", minio.link("/films/%c3%a9+")));
    edge.get("/a").is(200, "é+/a".as_bytes());
    assert!(edge.get("/a").is(200, "é+/a".as_bytes()).source().ends_with("detail=unchanged"));
    minio.send("PUT", "/films/%C3%A9%2B/a", &["-d", "new", "-H", "Cache-Control: max-age=60"]).unwrap();
    edge.get("/a").is(200, b"new");
}

#[test]
fn a_viewer_can_only_read_objects_under_the_links_path() {
    let minio = store_with(&["public/a", "public/d/b", "private", "public-not"]);
    let edge = Edge::start(format!("[[link]]\n{}", minio.link("/films/public")));
    for target in [
        "/",
        "/?list-type=2",
        "/d/",
        "/d/?prefix=",
        "//",
        "/.",
        "/../private",
        "/%2e%2e/private",
        "/..%2fprivate",
        "/d/%2e%2e%2f%2e%2e%2fprivate",
        "/..%5cprivate",
        "/%252e%252e/private",
        "/%20../private",
        "/d%2fb",
        "/d//b",
        "/a%3Facl",
        "/a%00",
        "/%ff",
        "-not",
    ] {
        let response = edge.get(target);
        assert!(matches!(response.status, 400 | 404) && !response.text().contains('<'), "{target}");
    }
    for query in
        ["acl", "tagging", "versionId=7", "partNumber=2", "response-content-type=text/html", "X-Amz-Date=1"]
    {
        let response = edge.get(&format!("/a?{query}"));
        assert_eq!(response.is(200, b"public/a").header("content-type"), "application/octet-stream");
    }
    for request in
        ["PUT /a", "PUT /new", "DELETE /a", "POST /?delete", "POST /a?uploads", "PATCH /a", "OPTIONS /a"]
    {
        let without_body = edge.viewer().send(request, &["x-amz-copy-source: /films/private"]).finish();
        let with_body = edge.viewer().send(request, &["Content-Length: 1"]).send_raw("x").finish();
        for response in [without_body, with_body] {
            assert_eq!((response.status, response.header("allow")), (405, "GET, HEAD"), "{request}");
        }
    }
    assert_eq!(minio.send("GET", "/films/public/a", &[]).unwrap(), "public/a");
    assert!(minio.send("GET", "/films/public/new", &[]).is_err());
    let metrics = edge.metrics();
    assert_eq!((metrics.count("upstream_up origin"), metrics.count("upstream_errors_total origin")), (1, 0));

    let router =
        NdnEdge::start(format!("[[link]]\n{}[[route]]\nndn_prefix = '/site'", minio.link("/films/public")));
    let mut consumer = router.peer();
    for (object, nack) in
        [("a", None), ("../private", Some(NO_ROUTE)), ("d%2Fb", Some(NO_ROUTE)), ("a%3Facl", Some(NO_ROUTE))]
    {
        assert_eq!(consumer.ask(&format!("/site/{object}/32=metadata prefix")).nack(), nack, "{object}");
    }

    // Here the viewer names the bucket, so a request for a listing looks like one for an object.
    let edge = Edge::start(format!("[[link]]\n{}", minio.link("")));
    edge.get("/films/public/a").is(200, b"public/a");
    edge.get("/films").is(404, b"404 Not Found\n");
    assert_eq!(edge.viewer().send("HEAD /films?a", &[]).finish().status, 404);
    wait_until("it is logged", || edge.process.log().contains("does the link's url name a bucket?"));
}

#[test]
fn the_bucket_gets_the_routes_headers_and_none_of_the_viewers_own() {
    let store = Origin::new(|request| {
        let is_stored = request.second_word().ends_with("stored");
        let lifetime = if is_stored { "Cache-Control: max-age=60" } else { "Cache-Control: no-store" };
        Reply::text(200, "a").header("ETag: \"1\"").header(lifetime)
    });
    let edge = Edge::start(format!(
        "link = [{{ url = 'http://{}/b', s3 = {{ region = 'r', access_key = 'key', secret_key = 'hush' }} }}]
        route = [{{ request_headers = {{ x-amz-request-payer = 'requester' }} }}]",
        store.address
    ));
    let headers = [
        "Authorization: Basic viewer",
        "Cookie: a=viewer",
        "X-Amz-Security-Token: viewer",
        "x-amz-request-payer: viewer",
        "x-minio-extract: viewer",
        "Referer: viewer",
    ];
    for target in ["/stored", "/passed?viewer", "/passed?viewer"] {
        edge.get_with(target, &headers).is(200, b"a");
    }
    assert!(edge.get("/stored").source().starts_with("hit"), "a viewer's Authorization changes nothing");
    assert_eq!(store.requests().len(), 3);
    for request in store.requests() {
        assert!(!format!("{request:?}").contains("viewer") && request.header("x-forwarded-for").is_none());
        let signed = "SignedHeaders=host;x-amz-content-sha256;x-amz-date;x-amz-request-payer,";
        assert!(request.header("authorization").unwrap().contains(signed), "{request:?}");
    }
}

#[test]
fn a_refusal_is_explained_to_the_operator_alone_and_a_reload_mends_it() {
    let minio = store_with(&["a"]);
    let right = format!("[[link]]\n{}", minio.link("/films"));
    for (from, to, expected) in [
        (Minio::SECRET_KEY, "wrong-secret-key", "403 SignatureDoesNotMatch: check the secret key"),
        (Minio::ACCESS_KEY, "wrong-access-key", "403 InvalidAccessKeyId: check the access key"),
        (Minio::REGION, "eu-west-9", "check s3.region and the link's url; the bucket is in us-east-1"),
        ("/films", "/flims", "404 NoSuchBucket: check the bucket"),
    ] {
        let edge =
            Edge::start_as(scratch(), right.replace(from, to), Edge::command().env("FOREBAY_LOG", "trace"));
        let began = std::time::Instant::now();
        for nth in 0..20 {
            let response = edge.get(&format!("/a?{nth}"));
            let head = format!("{:?}", response.is(502, b"502 Bad Gateway\n").head).to_lowercase();
            assert!(!head.contains("amz") && !head.contains("minio"), "{head}");
        }
        wait_until(expected, || edge.process.log().contains(expected));
        assert!(edge.process.log().matches(expected).count() as u64 <= 1 + began.elapsed().as_secs());
        assert_eq!(edge.metrics().count("upstream_errors_total origin"), 20);

        edge.edit_settings(to, from);
        reload(&edge).unwrap();
        edge.get("/a").is(200, b"a");
        let shown = [
            edge.process.log(),
            edge.run("check --config settings.toml").unwrap(),
            edge.run("check --config settings.toml --json").unwrap(),
            edge.admin_get("/status/names.json").text(),
        ];
        for text in shown {
            assert!(text.contains("/films") || text.contains(to), "{text}");
            assert!(!text.contains("-secret-key") && !text.contains("-access-key"), "{text}");
        }
    }

    let wrong = minio.link("/films").replace(Minio::SECRET_KEY, "wrong");
    Edge::start(format!("[[link]]\nname = 'wrong'\nprice = 0\n{wrong}{right}")).get("/a").is(200, b"a");
}

#[test]
fn a_wrong_setting_is_named_and_no_secret_is() {
    let keys = "region = 'r', access_key = 'hush', secret_key = 'hush'";
    let s3 = |keys: &str| format!("url = 'http://127.0.0.1:9/b'\ns3 = {{ {keys} }}");
    for (link, expected) in [
        (s3(""), "link[0].s3.region: expected a region such as \"us-east-1\", here or in AWS_REGION"),
        (s3("region = 'US East'"), "found \"US East\""),
        (s3("region = 'r'"), "link[0].s3: expected credentials"),
        (s3("region = 'r', secret_key = 'hush'"), "link[0].s3: expected a value for access_key"),
        (s3("region = 'r', access_key = 'a', secret_key = 'hush hush'"), "expected secret_key to be ASCII"),
        (s3("region = 'r', secret = 'hush'"), "unknown key `secret`"),
        (s3(&format!("{keys}, profile = 'a'")), "one source of credentials, found keys and a profile"),
        (s3("region = 'r', credentials_file = 'none'"), "cannot read the profile \"default\" in none"),
        (s3("region = 'r', metadata_endpoint = 'http://127.0.0.1:9'"), "expected instance_metadata = true"),
        (
            s3("region = 'r', instance_metadata = true, metadata_endpoint = 'there'"),
            "link[0].s3.metadata_endpoint: expected a URL",
        ),
        (s3(keys).replace("/b", "/b/../c"), "link[0].url: expected a path such as /bucket"),
        ("url = 'http://a'\ns3 = 'hush'".into(), "link[0].s3: expected a table such as"),
        ("url = 'tcp://a'\nweight = 1".into(), "link[0].url: expected an http:// or https:// URL"),
        ("url = 'http://a'\nweight = 0".into(), "link[0].weight: expected a whole number from 1"),
    ] {
        let directory = scratch();
        let settings = format!("ndn.listen = 'tcp://127.0.0.1'\n[[link]]\n{link}");
        std::fs::write(directory.path().join("edge.toml"), settings).unwrap();
        let error = output_of(forebay("check --config edge.toml").current_dir(&directory)).unwrap_err();
        assert!(error.contains(expected) && !error.contains("hush"), "{link}: {error}");
    }
}
