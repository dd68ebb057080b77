//! The services that issue temporary credentials: a container's agent, STS, and an instance's metadata.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use aws_credential_types::Credentials;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header};

use super::keys::{self, Names};
use crate::config::{HttpUrl, Invalid, Secret, text};
use crate::http::origin::s3::xml;
use crate::http::origin::service::ServiceClient;

/// For each request to a service.
const TIMEOUT: Duration = Duration::from_secs(5);
/// For a service's answer, and for a file that holds a token.
const MAX_BYTES: usize = 64 << 10;

const METADATA_TOKEN: HeaderName = HeaderName::from_static("x-aws-ec2-metadata-token");
const METADATA_TOKEN_SECONDS: HeaderName = HeaderName::from_static("x-aws-ec2-metadata-token-ttl-seconds");
const METADATA_ROLES: &str = "/latest/meta-data/iam/security-credentials/";

#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub url: HttpUrl,
    pub ca: Option<PathBuf>,
    pub protocol: Protocol,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Protocol {
    /// ECS, and EKS Pod Identity. A token in a file takes precedence.
    Container { target: String, token_file: Option<PathBuf>, token: Option<Secret> },
    /// STS's `AssumeRoleWithWebIdentity`, as for a service account on EKS.
    WebIdentity { role: String, session: String, token_file: PathBuf },
    /// IMDSv2.
    InstanceMetadata,
}

impl Service {
    pub fn client(&self) -> Result<ServiceClient, Invalid> {
        ServiceClient::new(&self.url, self.ca.as_deref(), TIMEOUT)
            .map_err(|invalid| Invalid::new("s3", format!("cannot use {self}: {}", invalid.problem)))
    }

    /// A file with a token is read each time, since Kubernetes replaces it.
    pub async fn fetch(&self, client: &ServiceClient) -> Result<Credentials, String> {
        let ask = async |method, target: &str, headers| {
            body_of(client.send(method, target, headers, MAX_BYTES).await?)
        };
        match &self.protocol {
            Protocol::Container { target, token_file, token } => {
                let token = match token_file {
                    Some(file) => Some(read_token(file).await?),
                    None => token.clone().map(|token| token.0),
                };
                let headers =
                    token.map(|token| with_token(header::AUTHORIZATION, token.as_bytes())).transpose()?;
                from_json(&ask(Method::GET, target, headers.unwrap_or_default()).await?)
            }
            Protocol::WebIdentity { role, session, token_file } => {
                let token = read_token(token_file).await?;
                let form = form_urlencoded::Serializer::new(String::new())
                    .extend_pairs([("Action", "AssumeRoleWithWebIdentity"), ("Version", "2011-06-15")])
                    .extend_pairs([
                        ("RoleArn", role),
                        ("RoleSessionName", session),
                        ("WebIdentityToken", &token),
                    ])
                    .finish();
                let kind = HeaderValue::from_static("application/x-www-form-urlencoded");
                let headers = HeaderMap::from_iter([(header::CONTENT_TYPE, kind)]);
                let document = body_of(
                    client.send_with_body(Method::POST, "", headers, form.as_bytes(), MAX_BYTES).await?,
                )?;
                temporary(["AccessKeyId", "SecretAccessKey", "SessionToken"], |name| {
                    xml::text_of(&document, name)
                })
            }
            Protocol::InstanceMetadata => {
                let lifetime = HeaderMap::from_iter([(METADATA_TOKEN_SECONDS, 60.into())]);
                let token = ask(Method::PUT, "/latest/api/token", lifetime).await?;
                let headers = with_token(METADATA_TOKEN, token.trim_ascii())?;
                let roles = ask(Method::GET, METADATA_ROLES, headers.clone()).await;
                let roles = roles.map_err(|why| format!("{why} when asked for the instance's role"))?;
                let role = str::from_utf8(&roles).ok().and_then(|roles| roles.split_whitespace().next());
                let target = [METADATA_ROLES, role.ok_or("the instance has no role")?].concat();
                from_json(&ask(Method::GET, &target, headers).await?)
            }
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.protocol {
            Protocol::Container { .. } => "the container's agent",
            Protocol::WebIdentity { .. } => "STS",
            Protocol::InstanceMetadata => "the instance metadata",
        };
        write!(f, "{name} at {}", self.url)
    }
}

/// The body of a successful answer.
fn body_of(response: Response<Bytes>) -> Result<Bytes, String> {
    if response.status().is_success() {
        return Ok(response.into_body());
    }
    let code = xml::word_of(response.body(), "Code").map(|code| format!(" {code}")).unwrap_or_default();
    Err(format!("it answers {}{code}", response.status().as_u16()))
}

async fn read_token(file: &Path) -> Result<String, String> {
    let path = file.to_owned();
    let read = tokio::task::spawn_blocking(move || text::read(&path, MAX_BYTES as u64)).await;
    let token = read.unwrap_or_else(|error| Err(error.into()));
    Ok(token.map_err(|error| format!("cannot read {}: {error}", file.display()))?.trim().into())
}

fn with_token(name: HeaderName, token: &[u8]) -> Result<HeaderMap, String> {
    let token = HeaderValue::from_bytes(token).map_err(|_| "its token is not one line of text")?;
    Ok(HeaderMap::from_iter([(name, token)]))
}

fn from_json(body: &[u8]) -> Result<Credentials, String> {
    let answer: serde_json::Value = serde_json::from_slice(body).map_err(|_| "its answer is not JSON")?;
    if let Some(code) = answer["Code"].as_str().filter(|&code| code != "Success" && xml::is_word(code)) {
        return Err(format!("it answers {code}"));
    }
    temporary(["AccessKeyId", "SecretAccessKey", "Token"], |name| answer[name].as_str().map(String::from))
}

fn temporary(names: Names, value_of: impl Fn(&str) -> Option<String>) -> Result<Credentials, String> {
    let expiry = value_of("Expiration").map(|time| humantime::parse_rfc3339(&time)).transpose();
    let expiry = expiry.map_err(|_| "expected an Expiration in UTC, such as 2030-01-01T00:00:00Z")?;
    keys::read(names, value_of, expiry)
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_answer_gives_credentials_or_its_code() {
        let keys = r#""AccessKeyId": "a", "SecretAccessKey": "b", "Token": "c""#;
        for time in ["1970-01-01T00:01:00Z", "1970-01-01T00:01:00.000Z", "1970-01-01T00:01:00+00:00"] {
            let credentials =
                from_json(format!(r#"{{ {keys}, "Expiration": "{time}" }}"#).as_bytes()).unwrap();
            assert_eq!(credentials.expiry(), Some(UNIX_EPOCH + Duration::from_secs(60)));
            assert_eq!(credentials.session_token(), Some("c"));
        }
        let refusal = br#"{ "Code": "AssumeRoleUnauthorizedAccess", "Message": "a" }"#;
        assert_eq!(from_json(refusal).unwrap_err(), "it answers AssumeRoleUnauthorizedAccess");
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn credentials_fit_into_a_header_and_no_error_repeats_them(
            body in r#"\[?\{("(AccessKeyId|SecretAccessKey|Token|Expiration)":("hush"|"hush\\n"|"hush é"|""|1|null),){0,5}"a":1\}"#,
        ) {
            match from_json(body.as_bytes()) {
                Ok(keys) => prop_assert_eq!([keys.access_key_id(), keys.session_token().unwrap_or("hush")], ["hush"; 2]),
                Err(why) => prop_assert!(!why.contains("hush")),
            }
        }
    }
}
