use super::*;
use crate::harness::tokens::{in_seconds, md5_of};

const AUTH: &str = "type = 'secure-link', link = '$arg_h,$arg_e', md5 = '$secure_link_expires$uri$remote_addr$arg_user hunter2'";

#[test]
fn each_link_gets_the_verdict_that_nginx_gives() {
    let (origin, nothing) = (Origin::of_videos(100), scratch());
    let edge = edge_with(&origin, AUTH);
    let nginx = Nginx::serving_with(
        nothing.path(),
        r#"location /paid/ {
            secure_link $arg_h,$arg_e;
            secure_link_md5 "$secure_link_expires$uri$remote_addr$arg_user hunter2";
            if ($secure_link = "") { return 403; }
            if ($secure_link = "0") { return 410; }
            return 200;
        }"#,
    );
    let (later, earlier) = (in_seconds(3600).to_string(), in_seconds(-5).to_string());
    let hash = |expires: &str, uri: &str| md5_of(&format!("{expires}{uri}127.0.0.1 hunter2"));
    let good = hash(&later, "/paid/1/a.ts");
    let mut queries = vec![
        String::new(),
        format!("h={good}"),
        format!("e={later}"),
        format!("H={good}&E={later}"),
        format!("h={good}&e={later}1"),
        format!("h=x&h={good}&e={later}"),
        format!("h={good}&e={later}&h=x&e=1"),
        format!("h={good},{later}"),
        format!("h={good}&e={later}&user=ann"),
        format!("h={}&e={later}&user=a%6en", md5_of(&format!("{later}/paid/1/a.ts127.0.0.1a%6en hunter2"))),
        format!("h={}&e={later}", md5_of(&format!("{later}/paid/1/a.ts127.0.0.2 hunter2"))),
    ];
    let with_last = ('A'..='Z').chain('a'..='z').map(|last| format!("{}{last}", &good[..21]));
    let endings = ["", "=", "==", "===", "=x", "%3D%3D", "A", "AA"].map(|end| format!("{good}{end}"));
    queries
        .extend(with_last.chain(endings).chain([good[1..].into()]).map(|hash| format!("h={hash}&e={later}")));
    for expires in [
        &earlier,
        "0",
        "",
        "-1",
        "+9999999999",
        "09999999999",
        "9223372036854775807",
        "9223372036854775808",
        "1e12",
    ] {
        queries.push(format!("h={}&e={expires}", hash(expires, "/paid/1/a.ts")));
    }
    let mut targets: Vec<_> = queries.iter().map(|query| format!("/paid/1/a.ts?{query}")).collect();
    for path in [
        "/paid//1/a.ts",
        "/paid/1/%61.ts",
        "/paid/2/../1/a.ts",
        "/paid/1%2Fa.ts",
        "/paid/1/b.ts",
        "/paid/1/a.ts/",
    ] {
        targets.push(format!("{path}?h={good}&e={later}"));
    }
    for (path, uri) in [
        ("/paid/caf%C3%A9%20+.ts", "/paid/café +.ts"),
        ("/paid/%2541", "/paid/%41"),
        ("/paid/%41", "/paid/%41"),
    ] {
        targets.push(format!("{path}?h={}&e={later}", hash(&later, uri)));
    }

    let mut verdicts = std::collections::BTreeSet::new();
    for target in targets {
        let expected = Viewer::connect(nginx.address).send(&format!("GET {target}"), &[]).finish().status;
        assert_eq!(edge.get(&target).status, expected, "{target}");
        verdicts.insert(expected);
    }
    assert_eq!(Vec::from_iter(verdicts), [200, 403, 410]);
}

#[test]
fn viewers_share_one_copy_and_each_hit_is_checked() {
    let origin = Origin::of_videos(100);
    let edge = edge_with(&origin, AUTH);
    let link = |uri: &str, seconds| {
        let expires = in_seconds(seconds);
        (md5_of(&format!("{expires}{uri}127.0.0.1 hunter2")), expires)
    };
    let links = [link("/paid/1/a.ts", 100), link("/paid/1/a.ts", 200)];
    for (hash, expires) in &links {
        edge.get(&format!("/paid/1/a.ts?h={hash}&e={expires}"))
            .is(200, &Video::new("/paid/1/a.ts", 100).whole());
    }
    for (hash, expires) in
        [link("/paid/1/a.ts", -5), link("/paid/2/a.ts", 100), (links[0].0.clone(), links[1].1)]
    {
        is_refused_in_every_spelling(&edge, &format!("h={hash}&e={expires}"), &format!("{hash},{expires}"));
    }
    nothing_has_leaked(edge, &origin, &["hunter2", &links[0].0, &links[1].0]);
}

#[test]
fn a_link_for_a_directory_carries_over_to_what_a_playlist_names() {
    let origin = Origin::of_videos(100);
    let edge =
        edge_with(&origin, "type = 'secure-link', link = '$arg_h,$arg_e', md5 = '$arg_e$uri_prefix hunter2'");
    let expires = in_seconds(100);
    let hash = md5_of(&format!("{expires}/paid/1/ hunter2"));
    let (cookie, path) = cookie_from(&edge, &format!("/paid/1/hd/a.m3u8?h={hash}&e={expires}"));
    assert_eq!(path, "/paid/1/");
    for (path, status) in [("/paid/1/a.ts", 200), ("/paid/1/hd/b.ts", 200), ("/paid/10/a.ts", 403)] {
        assert_eq!(edge.get_with(path, &[&cookie]).status, status);
        assert_eq!(edge.get(&format!("/token={hash},{expires}{path}")).status, status);
    }
    nothing_has_leaked(edge, &origin, &[&hash]);
}
