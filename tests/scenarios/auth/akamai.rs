use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::*;
use crate::harness::tokens::python;

const KEY: &str = "52a152a152a152a152a152a152a1";

fn tokens<const COUNT: usize>(calls: [&str; COUNT]) -> [String; COUNT] {
    let maker = format!(
        "make = lambda **own: EdgeAuth(**{{'key': '{KEY}', 'salt': 'pepper', 'end_time': now + 100, **own}})\n"
    );
    python(scratch().path(), &(maker + &calls.map(|call| format!("print({call})\n")).concat()))
}

fn edge_before(origin: &Origin) -> Edge {
    edge_with(origin, &format!("type = 'akamai', key = ['00ff', '{KEY}'], salt = 'pepper'"))
}

#[test]
fn tokens_for_a_url_and_for_patterns_pass_and_carry_over() {
    let origin = Origin::of_videos(100);
    let edge = edge_before(&origin);
    let good = tokens([
        "make().generate_acl_token('/paid/1/*')",
        "make().generate_acl_token(['/paid/0/*', '/paid/?/*.ts'])",
        "make().generate_url_token('/paid/1/a.ts')",
        "make(escape_early=True, payload='a b/c').generate_url_token('/paid/1/a.ts')",
        "make(ip='127.0.0.1', start_time=now - 1, session_id='s', payload='p').generate_acl_token('*')",
    ]);
    for token in &good {
        let encoded = utf8_percent_encode(token, NON_ALPHANUMERIC);
        for target in [
            format!("/paid/1/a.ts?hdnts={token}"),
            format!("/paid/1/a.ts?hdnts={encoded}"),
            format!("/token={encoded}/paid/1/a.ts"),
        ] {
            edge.get(&target).is(200, &Video::new("/paid/1/a.ts", 100).whole());
        }
    }
    let (cookie, path) = cookie_from(&edge, &format!("/paid/1/hd/a.m3u8?hdnts={}", good[0]));
    assert_eq!(path, "/paid/1/");
    assert_eq!(
        ["/paid/1/hd/b.ts", "/paid/2/b.ts"].map(|path| edge.get_with(path, &[&cookie]).status),
        [200, 403]
    );
    assert_eq!(edge.get_with("/paid/1/c.ts", &[&format!("Cookie: hdnts={}", good[0])]).status, 200);
    let signatures = good.each_ref().map(|token| token.rsplit('=').next().unwrap());
    nothing_has_leaked(edge, &origin, &[&signatures[..], &[KEY, "pepper"]].concat());
}

#[test]
fn bad_tokens_are_refused_on_a_hit() {
    let origin = Origin::of_videos(100);
    let edge = edge_before(&origin);
    let [good, bad @ ..] = tokens([
        "make().generate_acl_token('/paid/1/*')",
        "make(end_time=now - 1).generate_acl_token('/*')",
        "make(start_time=now + 50).generate_acl_token('/*')",
        "make(ip='127.0.0.2').generate_acl_token('/*')",
        "make(key='0011').generate_acl_token('/*')",
        "make(salt=None).generate_acl_token('/*')",
        "make(algorithm='md5').generate_acl_token('/*')",
        "make().generate_acl_token('/paid/2/*')",
        "make().generate_acl_token('/paid/2/*').replace('/2/', '/1/')",
        "make().generate_acl_token('/*').replace('exp=', 'exp=1')",
        "make().generate_acl_token('/*').split('~hmac')[0] + '~hmac='",
        "make().generate_url_token('/paid/2/a.ts')",
        "make().generate_url_token('/x~acl=*').replace('~hmac', '~url=/x~acl=*~hmac')",
        "jwt.encode({'exp': now + 100}, 'k' * 32)",
    ]);
    assert_eq!(edge.get(&format!("/paid/1/a.ts?hdnts={good}")).status, 200);
    for token in bad {
        is_refused_in_every_spelling(&edge, &format!("hdnts={token}"), &token);
    }
}
