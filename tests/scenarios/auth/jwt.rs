use std::sync::{Arc, Mutex};

use super::*;
use crate::harness::tokens::python;

const SECRET: &str = "a secret of the site, long enough";

fn tokens<const COUNT: usize>(calls: [&str; COUNT]) -> [String; COUNT] {
    let maker = format!(
        "make = lambda key='{SECRET}', alg='HS256', headers=None, **own: \
         jwt.api_jws.encode(json.dumps({{'exp': now + 100, 'iss': 'site', **own}}).encode(), key, alg, headers)\n"
    );
    python(scratch().path(), &(maker + &calls.map(|call| format!("print({call})\n")).concat()))
}

fn edge_before(origin: &Origin) -> Edge {
    edge_with(origin, &format!("type = 'jwt', secret = ['the next secret', '{SECRET}'], issuer = 'site'"))
}

fn status(edge: &Edge, token: &str) -> u16 {
    edge.get_with("/paid/1/a.ts", &[&format!("Authorization: Bearer {token}")]).status
}

#[test]
fn a_token_passes_wherever_it_is_carried_and_all_viewers_share_one_copy() {
    let origin = Origin::of_videos(100);
    let edge = edge_before(&origin);
    let good =
        tokens(["make(path='/paid/1/')", "make(path='/paid/1', alg='HS512')", "make(nbf=now, aud='any')"]);
    for token in &good {
        for (target, header) in [
            (format!("/paid/1/a.ts?token={token}"), format!("Referer: https://site/?t={token}")),
            (format!("/token={token}/paid/1/a.ts"), "Accept: */*".into()),
            ("/paid/1/a.ts".into(), format!("Authorization: bearer {token}")),
            ("/paid/1/a.ts".into(), format!("Cookie: a=b; token={token}")),
        ] {
            let response = edge.get_with(&target, &[&header]);
            response.is(200, &Video::new("/paid/1/a.ts", 100).whole());
            assert_eq!(response.header("cache-control").contains("private"), !target.contains("token"));
        }
    }
    let token = &good[0];
    edge.get_with(
        "/paid/1/b.ts",
        &[&format!("Authorization: Bearer {token}"), &format!("Cookie: token={token}")],
    );
    let (cookie, path) = cookie_from(&edge, &format!("/paid/1/a.m3u8?token={token}"));
    assert_eq!(path, "/paid/1/");
    assert_eq!(
        ["/paid/1/c.ts", "/paid/10/c.ts"].map(|path| edge.get_with(path, &[&cookie]).status),
        [200, 403]
    );
    assert_eq!(edge.get(&format!("/token={token}/paid/1/../../ad.ts")).status, 200);
    let signatures = good.each_ref().map(|token| token.rsplit('.').next().unwrap());
    nothing_has_leaked(edge, &origin, &[&signatures[..], &[SECRET]].concat());
}

#[test]
fn bad_tokens_are_refused_on_a_hit() {
    let origin = Origin::of_videos(100);
    let edge = edge_before(&origin);
    let [good, bad @ ..] = tokens([
        "make()",
        "make(exp=now - 1)",
        "make(nbf=now + 50)",
        "make(key='another secret, and long enough too')",
        "make(key=None, alg='none')",
        "make(key=None, alg='none') + make().split('.')[2]",
        "make().rsplit('.', 1)[0] + '.'",
        "'.'.join(make().split('.')[:2] + make(exp=now - 1).split('.')[2:])",
        "make(headers={'typ': 'logout+jwt'})",
        "make(headers={'crit': ['x'], 'x': 1})",
        "make(exp=str(now + 100))",
        "make(exp=None)",
        "make(nbf='soon')",
        "make(path=None)",
        "make(path=['/'])",
        "make(path='')",
        "make(path='/paid/2/')",
        "make(path='/paid/1/a')",
        "make(iss='another')",
        &format!("jwt.encode({{'iss': 'site'}}, '{SECRET}')"),
        "EdgeAuth(key='00', end_time=now + 100).generate_acl_token('*')",
    ]);
    assert_eq!(status(&edge, &good), 200);
    for token in &bad {
        is_refused_in_every_spelling(&edge, &format!("token={token}"), token);
    }
    assert_eq!(edge.get("/paid/1/a.ts").header("www-authenticate"), "Bearer");
    assert!(edge.metrics().count("reasons_total bad_token") > bad.len() as u64);
}

#[test]
fn a_known_token_expires_on_time() {
    let origin = Origin::of_videos(100);
    let edge = edge_before(&origin);
    let [token, expires] = tokens(["make(exp=now + 3)", "now + 3"]);
    let has_expired = || tokens::in_seconds(0) >= expires.parse().unwrap();
    assert!(status(&edge, &token) == 200 || has_expired());
    wait_until("it has expired", has_expired);
    assert_eq!(status(&edge, &token), 401);
}

const KEYS: &str = "
    from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
    keys = {'RS256': rsa.generate_private_key(65537, 2048), 'ES256': ec.generate_private_key(ec.SECP256R1())}
    keys['EdDSA'] = ed25519.Ed25519PrivateKey.generate()
    public = lambda alg: {**jwt.get_algorithm_by_name(alg).to_jwk(keys[alg].public_key(), as_dict=True), 'kid': alg}
    make = lambda alg, **own: jwt.encode({'exp': now + 100, 'aud': 'cdn', **own}, keys[alg], alg, {'kid': alg})
";

#[test]
fn a_key_set_in_a_file_verifies_each_kind_of_key_and_never_serves_as_a_secret() {
    let (origin, directory) = (Origin::of_videos(100), scratch());
    let script = "
        others = [{'kty': 'AKP', 'alg': 'ML-DSA-44'}, {**public('RS256'), 'kid': 'enc', 'use': 'enc'}]
        open('keys.json', 'w', encoding='utf-16').write(json.dumps({'keys': others + [public(alg) for alg in keys]}))
        for alg in keys: print(make(alg))
        print(make('RS256', aud='another'))
        print(jwt.encode({'exp': now + 100}, keys['RS256'], 'RS256'))
        print(jwt.encode({'exp': now + 100, 'aud': 'cdn'}, keys['RS256'], 'RS256', {'kid': 'enc'}))
        secret = keys['EdDSA'].public_key().public_bytes_raw()
        print(jwt.encode({'exp': now + 100, 'aud': 'cdn'}, secret, 'HS256', {'kid': 'EdDSA'}))";
    let tokens: [_; 7] = python(directory.path(), &format!("{KEYS}{script}"));
    let edge = edge_in(directory, &origin, "type = 'jwt', jwks = 'keys.json', audience = 'cdn'");
    assert_eq!(tokens.map(|token| status(&edge, &token)), [200, 200, 200, 401, 401, 401, 401]);
}

#[test]
fn keys_rotate_and_while_their_server_fails_only_known_tokens_pass() {
    let script = "
        for alg in ['ES256', 'EdDSA']: print(json.dumps({'keys': [public(alg)]}), make(alg), sep='\\n')
        print(make('EdDSA', sub='new'))";
    let [old_set, old, new_set, new, newcomer] = python(scratch().path(), &format!("{KEYS}{script}"));
    let served = Arc::new(Mutex::new(None::<String>));
    let keys = Origin::new({
        let served = served.clone();
        move |_| served.lock().unwrap().clone().map_or(Reply::text(500, ""), |set| Reply::text(200, set))
    });
    let serve = |set: Option<&String>| *served.lock().unwrap() = set.cloned();
    let origin = Origin::of_videos(100);
    let edge = edge_with(
        &origin,
        &format!("type = 'jwt', jwks = 'http://{}/keys?v=1', refresh = '50ms'", keys.address),
    );
    assert_eq!(status(&edge, &old), 503);
    serve(Some(&old_set));
    assert_eq!((status(&edge, &old), keys.requests()[0].second_word()), (200, "/keys?v=1"));
    serve(Some(&new_set));
    assert_eq!(status(&edge, &new), 200);
    wait_until("the old key's token is refused", || status(&edge, &old) == 401);

    serve(None);
    let asked = keys.requests().len();
    wait_until("the server has failed", || status(&edge, &new) == 200 && keys.requests().len() > asked);
    assert_eq!([&newcomer, &new].map(|token| status(&edge, token)), [503, 200]);
    assert!(edge.process.log().contains("cannot read the key set"));
    serve(Some(&r#"{"keys": []}"#.into()));
    wait_until("an empty set has revoked it", || status(&edge, &new) == 401);
}

#[test]
fn a_routes_headers_make_neither_a_refusal_nor_one_viewers_response_cacheable() {
    let origin = Origin::of_videos(100);
    let headers = "response_headers.Cache-Control = 'public, max-age=9'";
    let edge = Edge::with(
        origin.address,
        format!("route = [{{ {headers}, auth = {{ type = 'jwt', secret = '{SECRET}' }} }}]"),
    );
    let [token] = tokens(["make()"]);
    let responses = [
        edge.get(&format!("/a?token={token}")),
        edge.get_with("/a?token=", &[&format!("Authorization: Bearer {token}")]),
        edge.get("/a"),
    ];
    assert_eq!(
        responses.each_ref().map(|it| it.header("cache-control")),
        ["public, max-age=9", "max-age=9, private", "no-store"]
    );
}
