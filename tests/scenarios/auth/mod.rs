//! The tokens that sites already have, each from its maker's own tool.

mod akamai;
mod jwt;
mod secure_link;
mod service;

use crate::harness::*;

/// Ways to write `/paid/1/a.ts` that some origin accepts.
const SPELLINGS: [&str; 12] = [
    "/paid/1/a.ts",
    "//paid/1/a.ts",
    "/paid//1/a.ts",
    "/%70aid/1/a.ts",
    "/paid%2F1/a.ts",
    "/PAID/1/a.ts",
    "/paid;x/1/a.ts",
    "/free/../paid/1/a.ts",
    "/paid/2/../1/a.ts",
    "/paid/2/%2e%2e/1/a.ts",
    "/paid/2/..%2f1/a.ts",
    "/paid/2/..;/1/a.ts",
];

/// `/paid/` needs `auth`, and all else is open.
fn edge_with(origin: &Origin, auth: &str) -> Edge {
    edge_in(scratch(), origin, auth)
}

fn edge_in(directory: tempfile::TempDir, origin: &Origin, auth: &str) -> Edge {
    let settings = format!(
        "link = [{{ url = 'http://{}' }}]
        access_log.path = 'log'
        route = [{{ prefix = '/' }}, {{ prefix = '/paid/', auth = {{ {auth} }} }}]",
        origin.address
    );
    Edge::start_as(directory, settings, &mut Edge::command())
}

/// No spelling of `/paid/1/a.ts` is served with this query or this token before the path.
#[track_caller]
fn is_refused_in_every_spelling(edge: &Edge, query: &str, in_path: &str) {
    let encoded = percent_encoding::utf8_percent_encode(in_path, percent_encoding::NON_ALPHANUMERIC);
    for path in SPELLINGS {
        for target in [format!("{path}?{query}"), format!("/token={encoded}{path}")] {
            let status = edge.get(&target).status;
            assert!([400, 401, 403, 410].contains(&status), "{target}: {status}");
        }
    }
}

/// The cookie that a playlist's response sets, and the path that it is for.
#[track_caller]
fn cookie_from(edge: &Edge, playlist: &str) -> (String, String) {
    let response = edge.get(playlist);
    let mut parts = response.header("set-cookie").split("; ");
    (format!("Cookie: {}", parts.next().unwrap()), parts.next().unwrap().replace("Path=", ""))
}

/// Neither the origin nor a log has seen any of the `secrets`, and the origin has been asked once for each path.
#[track_caller]
fn nothing_has_leaked(mut edge: Edge, origin: &Origin, secrets: &[&str]) {
    let status_page = edge.admin_get("/status").text();
    edge.stop();
    let log = std::fs::read_to_string(edge.path("log")).unwrap();
    assert!(log.contains("/paid/1/a.ts"));
    let check = edge.run("check -c settings.toml").unwrap();
    let seen = format!("{:?}\n{log}\n{}\n{check}\n{status_page}", origin.requests(), edge.process.log());
    for secret in secrets {
        assert_eq!(seen.lines().find(|line| line.contains(secret)), None, "{secret}");
    }
    let mut targets: Vec<_> = origin.requests().iter().map(|it| it.second_word().to_owned()).collect();
    targets.sort();
    assert!(targets.windows(2).all(|pair| pair[0] != pair[1]), "{targets:?}");
}
