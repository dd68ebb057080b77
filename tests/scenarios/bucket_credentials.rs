//! Where a bucket's credentials come from, and how they are renewed. Each edge has only the variables that its test gives
//! it, and every service is a mock on loopback.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use crate::buckets::{reload, store_with};
use crate::harness::*;

const AGENT: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";

/// An edge before the bucket `films`. Its directory is its home, and has the `files`.
fn edge_with(store: SocketAddr, s3: &str, variables: &[(&str, &str)], files: &[(&str, &[u8])]) -> Edge {
    let (directory, mut command) = (scratch(), Edge::command());
    std::fs::create_dir(directory.path().join(".aws")).unwrap();
    for (name, bytes) in files {
        std::fs::write(directory.path().join(name), bytes).unwrap();
    }
    command.env("HOME", directory.path()).env("AWS_REGION", Minio::REGION).envs(variables.iter().copied());
    Edge::start_as(
        directory,
        format!("[[link]]\nurl = 'http://{store}/films'\ns3 = {{ {s3} }}"),
        &mut command,
    )
}

fn expiry_in(seconds: u64) -> String {
    humantime::format_rfc3339_millis(SystemTime::now() + Duration::from_secs(seconds)).to_string()
}

fn as_json([key, secret, token]: [&str; 3], seconds: u64) -> Reply {
    let answer = serde_json::json!({
        "AccessKeyId": key, "SecretAccessKey": secret, "Token": token, "Expiration": expiry_in(seconds),
    });
    Reply::text(200, answer.to_string())
}

/// A store whose every object holds the access key that has asked for it, and is never cached.
fn store_that_echoes_the_key() -> Origin {
    Origin::new(|request| {
        let key = request.header("authorization").unwrap().split(['=', '/']).nth(1).unwrap();
        Reply::text(200, key).header("ETag: \"1\"").header("Cache-Control: no-store")
    })
}

#[test]
fn temporary_credentials_from_each_source_open_a_bucket() {
    let minio = store_with(&["a"]);
    let credentials = minio.temporary_credentials();
    let [key, secret, token] = credentials.each_ref().map(String::as_str);
    let issued = credentials.clone();
    let services = Origin::new(move |request| {
        let [key, secret, token] = issued.each_ref().map(String::as_str);
        let has_session = request.header("x-aws-ec2-metadata-token") == Some("session");
        match request.start.trim_end_matches(" HTTP/1.1") {
            "GET /agent/?id=1" if request.header("authorization") == Some("pod") => as_json([key, secret, token], 900),
            "PUT /latest/api/token" if request.header("x-aws-ec2-metadata-token-ttl-seconds").is_some() => {
                Reply::text(200, "session")
            }
            "GET /latest/meta-data/iam/security-credentials/" if has_session => Reply::text(200, "edge\n"),
            "GET /latest/meta-data/iam/security-credentials/edge" if has_session => as_json([key, secret, token], 900),
            "POST /" => Reply::text(
                200,
                format!(
                    "<AssumeRoleWithWebIdentityResponse xmlns=\"https://sts.amazonaws.com/doc/2011-06-15/\">
                    <AssumeRoleWithWebIdentityResult><Credentials><SessionToken>{token}</SessionToken>
                    <SecretAccessKey>{secret}</SecretAccessKey><Expiration>{}</Expiration><AccessKeyId>{key}</AccessKeyId>
                    </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>",
                    expiry_in(900)
                ),
            ),
            _ => Reply::text(401, ""),
        }
    });
    let (url, agent) =
        (format!("http://{}", services.address), format!("http://{}/agent/?id=1", services.address));

    let profile = |name| {
        format!(
            "[{name}]\naws_access_key_id = {key}\naws_secret_access_key = {secret}\naws_session_token = {token}\n"
        )
    };
    let from_windows = format!("\u{feff}{}", profile("edge").replace('\n', "\r\n"));
    let from_windows: Vec<u8> = from_windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let opens = |s3: &str, variables: &[(&str, &str)], files: &[(&str, &[u8])]| {
        let edge = edge_with(minio.address, s3, variables, files);
        edge.get("/a").is(200, b"a");
    };
    opens(&format!("access_key = '{key}', secret_key = '{secret}', session_token = '{token}'"), &[], &[]);
    opens(
        "",
        &[("AWS_ACCESS_KEY_ID", key), ("AWS_SECRET_ACCESS_KEY", secret), ("AWS_SESSION_TOKEN", token)],
        &[],
    );
    opens("", &[], &[(".aws/credentials", profile("default").as_bytes())]);
    opens(
        "",
        &[("AWS_SHARED_CREDENTIALS_FILE", "keys"), ("AWS_PROFILE", "edge")],
        &[("keys", &from_windows)],
    );
    opens("credentials_file = 'keys', profile = 'edge'", &[], &[("keys", &from_windows)]);
    opens("", &[(AGENT, &agent), ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "pod")], &[]);
    opens(
        "",
        &[(AGENT, &agent), ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token")],
        &[("token", b"pod\n")],
    );
    opens(&format!("instance_metadata = true, metadata_endpoint = '{url}'"), &[], &[]);
    let web_identity = [
        ("AWS_WEB_IDENTITY_TOKEN_FILE", "token"),
        ("AWS_ROLE_ARN", "arn:role/a"),
        ("AWS_ENDPOINT_URL_STS", &url),
    ];
    opens("", &web_identity, &[("token", b"a.b+c\n")]);
    assert_eq!(
        String::from_utf8(services.upload_to("/").unwrap()).unwrap(),
        "Action=AssumeRoleWithWebIdentity&Version=2011-06-15&RoleArn=arn%3Arole%2Fa&RoleSessionName=forebay\
         &WebIdentityToken=a.b%2Bc"
    );
}

#[test]
fn a_renewal_that_hangs_or_fails_stalls_no_viewer_and_is_tried_again() {
    let (store, fails, recovers) = (store_that_echoes_the_key(), Gate::default(), Gate::default());
    let (count, may_fail, has_recovered) = (AtomicU64::new(0), fails.clone(), recovers.clone());
    let agent = Origin::new(move |_| match count.fetch_add(1, SeqCst) {
        0 => as_json(["first", "hush", "hush"], 2),
        _ if has_recovered.is_open() => as_json(["second", "hush", "hush"], 900),
        _ => {
            may_fail.pass();
            Reply::text(500, "hush")
        }
    });
    let began = Instant::now();
    let edge = edge_with(store.address, "", &[(AGENT, &format!("http://{}/hush", agent.address))], &[]);
    edge.get("/a").is(200, b"first");
    wait_until("a renewal is under way", || agent.requests().len() > 1);
    edge.get("/a").is(200, b"first");

    fails.open();
    wait_until("the failure is logged", || edge.process.log().contains("it answers 500; trying again in"));
    reload(&edge).unwrap();
    for _ in 0..20 {
        edge.get("/a").is(200, b"first");
    }
    recovers.open();
    wait_until("the new key is used", || edge.get("/a").text() == "second");
    assert!(agent.requests().len() as u64 <= 1 + began.elapsed().as_secs());
    assert!(!edge.process.log().contains("hush"));
}

#[test]
fn without_credentials_nothing_is_sent_until_the_service_has_some() {
    let (store, recovers) = (store_that_echoes_the_key(), Gate::default());
    let has_recovered = recovers.clone();
    let agent = Origin::new(move |_| match has_recovered.is_open() {
        true => as_json(["key", "b", "c"], 900),
        false => Reply::text(200, "<html>"),
    });
    let edge = edge_with(store.address, "", &[(AGENT, &format!("http://{}", agent.address))], &[]);
    wait_until("it is logged before any request", || edge.process.log().contains("its answer is not JSON"));
    edge.get("/a").is(502, b"there are no credentials for the origin\n");
    assert!(store.requests().is_empty());
    recovers.open();
    wait_until("the bucket is read", || edge.get("/a").text() == "key");
}

#[test]
fn a_credentials_file_is_followed_and_its_last_keys_outlast_a_mistake() {
    let store = store_that_echoes_the_key();
    let file = |key| format!("[default]\naws_access_key_id = {key}\naws_secret_access_key = b\n");
    let edge = edge_with(store.address, "", &[], &[(".aws/credentials", file("first").as_bytes())]);
    std::fs::write(edge.path(".aws/credentials"), "[default]\nhush").unwrap();
    wait_until("the mistake is logged", || edge.process.log().contains("line 2 is not key = value"));
    assert!(reload(&edge).unwrap_err().contains("line 2 is not key = value"));
    edge.get("/a").is(200, b"first");
    std::fs::write(edge.path(".aws/credentials"), file("second")).unwrap();
    wait_until("the new key is used", || edge.get("/a").text() == "second");
    assert!(!edge.process.log().contains("hush"));
}

#[test]
fn instance_metadata_is_asked_only_by_a_router_whose_settings_say_so() {
    let (metadata, directory) = (Origin::new(|_| Reply::text(403, "")), scratch());
    let command = |arguments: &str, s3: &str| {
        let settings = format!("[[link]]\nurl = 'http://127.0.0.1:9/b'\ns3 = {{ region = 'r'{s3} }}");
        std::fs::write(directory.path().join("edge.toml"), settings).unwrap();
        let mut command =
            forebay(&format!("{arguments} --config edge.toml --listen 127.0.0.1:0 --admin 127.0.0.1:0"));
        command.env("AWS_EC2_METADATA_SERVICE_ENDPOINT", format!("http://{}", metadata.address));
        command.current_dir(&directory);
        command
    };
    assert!(output_of(&mut command("serve", "")).unwrap_err().contains("expected credentials"));
    output_of(&mut command("check", ", instance_metadata = true")).unwrap();
    assert_eq!(metadata.connections(), 0);

    // Without a session there is no request for credentials, as IMDSv1 would allow.
    let router = Process::start(&mut command("serve", ", instance_metadata = true"));
    wait_until("the refusal is logged", || router.log().contains("it answers 403"));
    assert!(metadata.requests().iter().all(|request| request.start.starts_with("PUT /latest/api/token")));
}
