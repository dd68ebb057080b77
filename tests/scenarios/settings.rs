//! The settings file, variables and flags, through `forebay check`.

use serde_json::{Value, json};

use crate::harness::*;

fn check(file: impl AsRef<[u8]>, variables: &[(&str, &str)], flags: &str) -> Result<String, String> {
    let directory = scratch();
    std::fs::write(directory.path().join("edge.toml"), file).unwrap();
    let mut command = forebay(&format!("check --config edge.toml {flags}"));
    let outcome = output_of(command.envs(variables.iter().copied()).current_dir(&directory));
    assert_eq!(directory.path().read_dir().unwrap().count(), 1, "a check creates nothing");
    outcome
}

fn effective(file: impl AsRef<[u8]>, variables: &[(&str, &str)], flags: &str) -> Value {
    serde_json::from_str(&check(file, variables, &format!("--json {flags}")).unwrap()).unwrap()
}

const SAMPLE: &str = include_str!("../../config/forebay.toml");

#[test]
fn flags_override_variables_which_override_the_file() {
    let (file, variable) = ("[ram]\nsize = '100MiB'\nsov_share = 0.5", [("FOREBAY_RAM_SIZE", "200MiB")]);
    let ram = |size| json!({ "size": size, "sov_share": 0.5, "object_size": "128KiB" });
    assert_eq!(effective(file, &[], "")["ram"], ram("100MiB"));
    assert_eq!(effective(file, &variable, "")["ram"], ram("200MiB"));
    assert_eq!(effective(file, &variable, "--ram 300MiB")["ram"], ram("300MiB"));
}

#[test]
fn origin_stands_for_one_link_at_price_1_and_the_route_of_everything() {
    let settings = effective(SAMPLE, &[], "--origin http://127.0.0.1:9000");
    assert_eq!((&settings["link"][0]["price"], &settings["link"][1]), (&json!(1.0), &Value::Null));
    assert_eq!(settings["route"][0]["prefix"], "/");
}

#[test]
fn what_check_prints_reads_back_as_the_same_settings() {
    assert_eq!(effective(check(SAMPLE, &[], "").unwrap(), &[], ""), effective(SAMPLE, &[], ""));
}

#[test]
fn the_sample_explains_every_key() {
    for line in check(SAMPLE, &[], "").unwrap().lines().filter(|line| !line.starts_with('#')) {
        let key = line.split_inclusive('=').next().unwrap_or_default();
        assert!(SAMPLE.lines().any(|line| line.trim_start_matches("# ").starts_with(key)), "{key}");
    }
}

#[test]
fn a_file_as_windows_saves_it_reads_like_a_clean_one() {
    let with_mark = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let utf16: Vec<u8> = with_mark.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [with_mark.into_bytes(), utf16] {
        assert_eq!(effective(file, &[], ""), effective(SAMPLE, &[], ""));
    }
}

#[test]
fn a_wrong_setting_is_named_with_its_file_and_what_was_expected() {
    for (file, expected) in [
        ("[ram]\nsize = 'lots'", "ram.size: expected a size"),
        ("[ram]\nsize = '1MiB'", "ram.size: expected at least 8MiB"),
        ("[ram]\nsov_share = 1.5", "ram.sov_share: expected a share"),
        ("[ram]\nsov_share = 1", "ram.sov_share: expected at least"),
        ("[ram]\nsise = '1GiB'", "unknown key `sise`, expected one of `size`"),
        ("[admission]\npolicy = 'best'", "admission.policy: unknown choice `best`, expected"),
        ("[http]\nlisten = ['8080:x']", "http.listen: expected an address"),
        ("[ndn]\nlisten = '127.0.0.1:6363'", "ndn.listen: expected an address such as unix://"),
        ("ndn.listen = 'tcp://127.0.0.1:8080'", "ndn.listen: expected an address of its own"),
        (
            "ndn.listen = 'tcp://[::1]'\nlink = [{ url = 'tcp://hub' }, { name = 'b', url = 'http://b' }]\n\
             route = [{ links = 'b', ndn_prefix = '/' }, { prefix = '/a' }]",
            "route[1].prefix: expected one that is not under",
        ),
        ("link = [{ url = 'tcp://hub' }]", "ndn.listen: expected an address to go with the NDN link"),
        (
            "ndn.listen = 'tcp://[::1]'\nlink = [{ url = 'tcp://hub' }]\nroute = [{ host = 'a', links = 'origin' }]",
            "route[0].links: expected no NDN link",
        ),
        (
            "ndn.listen = 'tcp://[::1]'\nlink = [{ url = 'tcp://hub' }]\nroute = [{ ndn_prefix = '/a' }]",
            "route[0].ndn_prefix: expected an HTTP link",
        ),
        ("[disk]\npath = 'store'", "[[disk]]"),
        ("ram = '1GiB'", "ram: expected a section"),
        ("[[ram]]\nsize = '1GiB'", "expected"),
        ("[[disk]]\npath = '.'", "disk[0].path: expected a file"),
        ("[[link]]\nurl = 'origin.example'", "link[0].url: expected a URL"),
        ("[[link]]\nurl = 'http://a'\nprice = -1", "link[0].price: expected a number"),
        ("[[link]]\nurl = 'http://a'\n[[route]]\nlinks = ['b']", "route[0].links: expected one of the links"),
        ("[[link]]\nurl = 'http://a'\n[[route]]\nlinks = 'orign'", "found \"orign\"; did you mean `origin`?"),
        (
            "[[link]]\nurl = 'http://a'\n[[route]]\nlinks = []",
            "route[0].links: expected a [[link]] to fetch from",
        ),
        ("[http]\nproxy_protocol = true", "http.proxy_protocol: expected the load balancers' addresses"),
        ("[default]\ncors = '*'", "did you mean `defaults`?"),
        ("[defaults]\nprefix = '/a'", "defaults.prefix: expected this key in a [[route]]"),
        ("[defaults]\nstrip_prefx = true", "did you mean `strip_prefix`?"),
        ("defaults.cors = 'a'\nlink = [{ url = 'http://a' }]", "defaults.cors: expected \"*\" or a site"),
        (
            "access_log.request_headers = 'Cookie'",
            "access_log.request_headers: expected a header's name other than",
        ),
        ("[ram\n", "line 1"),
        ("access_log.path = 'missing/log'", "access_log.path: the directory missing does not exist"),
    ] {
        let error = check(file, &[], "").unwrap_err();
        assert!(error.contains("edge.toml") && error.contains(expected), "{file}: {error}");
    }
    assert!(
        check("", &[("FOREBAY_WORKERS", "0")], "")
            .unwrap_err()
            .contains("FOREBAY_WORKERS: workers: expected")
    );
    assert!(check("", &[], "--ram 5x").unwrap_err().contains("--ram: ram.size: expected"));
}

#[test]
fn a_wrong_rule_is_named_with_its_value_and_never_with_a_secret() {
    for (route, expected) in [
        (
            "allow = '10.0.0.0/33'",
            "allow: expected an address or a network such as 10.0.0.0/8, found \"10.0.0.0/33\"",
        ),
        ("rate_limit = 100", "rate_limit: expected a table such as { requests = 100"),
        ("rate_limit = { requests = 0 }", "rate_limit.requests: expected at least 0.001 a second, found 0"),
        ("rate_limit = { request = 1 }", "did you mean `requests`?"),
        ("max_rate = '1MB/s'", "max_rate: expected bits per second"),
        (
            "max_rate = '1m'",
            "max_rate: expected bits per second with their unit, such as 8Mbps, found \"1m\"",
        ),
        (
            "auth = { type = 'secure-link', link = '$arg_h', md5 = '$uri_prefix$arg_user hunter2' }",
            "beside $uri_prefix",
        ),
        ("status = 99", "status: expected a whole number from 200 to 599"),
        ("status = 302", "status: expected a redirect to go with 302"),
        ("redirect = 'https://{hots}{target}'", "found {hots}; did you mean `host`?"),
        ("redirect = '{target}'", "redirect: expected a URL or a path"),
        ("redirect = 'https://$host$request_uri'", "redirect: expected a URL or a path"),
        ("prefix = '/vod', strip_prefix = true", "strip_prefix: expected a prefix that ends in /"),
        ("remove_response_headers = 'Content-Length'", "found \"content-length\""),
        ("auth = 'hunter2'", "auth: expected a table with a type"),
        (
            "auth = { type = 'jtw', secret = 'hunter2' }",
            "unknown choice `jtw`, expected one of `secure-link`",
        ),
        ("auth = { type = 'securelink' }", "did you mean `secure-link`?"),
        ("auth = { type = 'jwt', secrt = 'hunter2' }", "did you mean `secret`?"),
        ("auth = { type = 'jwt' }", "auth.secret: expected either a secret or jwks"),
        ("auth = { type = 'jwt', jwks = 'missing.json' }", "auth.jwks: cannot use \"missing.json\""),
        ("auth = { type = 'jwt', jwks = 'edge.toml', cookie = 'hunter2' }", "it is not JSON"),
        ("auth = { type = 'jwt', secret = 'hunter2' }, public = true", "public: expected neither auth nor"),
        ("auth = { type = 'akamai', key = 'hunter2' }", "auth.key: expected a key in hex"),
        ("auth = { type = 'request', url = 'auth.internal?key=hunter2' }", "url: expected a URL"),
        (
            "auth = { type = 'secure-link', link = '$arg_md5', md5 = '$urihunter2' }",
            "md5: expected one of $uri",
        ),
        ("auth = { type = 'secure-link', link = '$arg_md5', md5 = '$uri' }", "auth.md5: expected a secret"),
        ("auth = { type = 'secure-link', md5 = 'hunter2' }", "expected the key `link`"),
    ] {
        let error =
            check(format!("link = [{{ url = 'http://a' }}]\nroute = [{{ {route} }}]"), &[], "").unwrap_err();
        assert!(
            error.contains("route[0].") && error.contains(expected) && !error.contains("hunter2"),
            "{route}: {error}"
        );
    }
}

#[test]
fn defaults_apply_to_the_route_that_stands_in_for_none() {
    let file = "defaults = { links = 'a', max_rate = '1Mbps' }\nlink = [{ name = 'a', url = 'http://a' }]";
    for flags in ["", "--origin http://b"] {
        let route = &effective(file, &[], flags)["route"][0];
        assert_eq!((&route["max_rate"], &route["host"]), (&json!("1Mbps"), &json!("")));
    }
}
