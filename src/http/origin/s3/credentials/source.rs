//! Chooses where a link's credentials come from: its settings first, and then the variables, in the order of AWS's
//! command-line tool.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use aws_credential_types::Credentials;
use http::Uri;

use super::file::Profile;
use super::keys::{self, Names};
use super::services::{Protocol, Service};
use crate::config::{HttpUrl, Invalid, S3Settings, Secret};

const KEY_SETTINGS: Names = ["access_key", "secret_key", "session_token"];
const KEY_VARIABLES: Names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];

const METADATA_ENDPOINT: &str = "http://169.254.169.254";
const ECS_AGENT: &str = "http://169.254.170.2";
/// The agents of ECS and of EKS Pod Identity. Plain HTTP may carry a token only to these, or to loopback.
const AGENT_HOSTS: [&str; 4] = ["169.254.170.2", "169.254.170.23", "fd00:ec2::23", "localhost"];

/// Looks up a variable, unless it is empty.
type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Debug)]
pub enum Source {
    Fixed(Credentials),
    /// With what the file holds now.
    File(Profile, Credentials),
    Service(Service),
}

impl Source {
    pub fn choose(settings: &S3Settings, region: &str, variable: Variables<'_>) -> Result<Self, Invalid> {
        if settings.uses_instance_metadata() {
            let service = instance_metadata(settings, variable);
            return service
                .map(Self::Service)
                .map_err(|problem| Invalid::new("s3.metadata_endpoint", problem));
        }
        let source = if settings.has_keys() {
            from_settings(settings)
        } else if settings.has_profile() {
            from_file(settings, variable)
        } else {
            from_variables(settings, region, variable)
        };
        source.map_err(|problem| Invalid::new("s3", problem))
    }
}

fn from_settings(settings: &S3Settings) -> Result<Source, String> {
    let values = [&settings.access_key, &settings.secret_key, &settings.session_token];
    let value_of = |name: &str| {
        let (_, value) = KEY_SETTINGS.into_iter().zip(values).find(|(key, _)| *key == name)?;
        value.clone().map(|secret| secret.0)
    };
    keys::read(KEY_SETTINGS, value_of, None).map(Source::Fixed)
}

fn from_variables(settings: &S3Settings, region: &str, variable: Variables<'_>) -> Result<Source, String> {
    let has_any = |names: &[&str]| names.iter().any(|name| variable(name).is_some());
    if has_any(&KEY_VARIABLES[..2]) {
        return keys::read(KEY_VARIABLES, variable, None).map(Source::Fixed);
    }
    if let Some(token_file) = variable("AWS_WEB_IDENTITY_TOKEN_FILE") {
        return web_identity(token_file.into(), region, variable).map(Source::Service);
    }
    // A profile that was asked for by name must exist, so that a mistake does not lead to another identity.
    let why_not_file = match from_file(settings, variable) {
        Err(why) if !has_any(&["AWS_PROFILE"]) => why,
        outcome => return outcome,
    };
    if let Some(service) = container(variable)? {
        return Ok(Source::Service(service));
    }
    Err(format!(
        "expected credentials: access_key and secret_key, the AWS_* variables, a credentials file, or \
         instance_metadata = true; {why_not_file}"
    ))
}

fn from_file(settings: &S3Settings, variable: Variables<'_>) -> Result<Source, String> {
    let named =
        settings.credentials_file.clone().or_else(|| variable("AWS_SHARED_CREDENTIALS_FILE").map(Into::into));
    let mut file = named.unwrap_or("~/.aws/credentials".into());
    if let Ok(rest) = file.strip_prefix("~") {
        let home = variable("HOME").ok_or_else(|| format!("cannot find {} without HOME", file.display()))?;
        file = Path::new(&home).join(rest);
    }
    let name = settings.profile.clone().or_else(|| variable("AWS_PROFILE")).unwrap_or("default".into());
    let profile = Profile { file, name };
    let credentials = profile.read().map_err(|why| format!("cannot read {profile}: {why}"))?;
    Ok(Source::File(profile, credentials))
}

fn web_identity(token_file: PathBuf, region: &str, variable: Variables<'_>) -> Result<Service, String> {
    let role =
        variable("AWS_ROLE_ARN").ok_or("expected AWS_ROLE_ARN to go with AWS_WEB_IDENTITY_TOKEN_FILE")?;
    let session = variable("AWS_ROLE_SESSION_NAME").unwrap_or("forebay".into());
    let url = match url_in(&["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"], variable)? {
        Some(url) => url,
        None if region.starts_with("cn-") => format!("https://sts.{region}.amazonaws.com.cn").parse()?,
        None => format!("https://sts.{region}.amazonaws.com").parse()?,
    };
    let ca = variable("AWS_CA_BUNDLE").map(Into::into);
    Ok(Service { url, ca, protocol: Protocol::WebIdentity { role, session, token_file } })
}

/// The path of the agent's URL can stand in for a token, so no error repeats it.
fn container(variable: Variables<'_>) -> Result<Option<Service>, String> {
    const RELATIVE: &str = "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI";
    const FULL: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";
    let (name, text) = match (variable(RELATIVE), variable(FULL)) {
        (Some(path), _) if path.starts_with('/') => (RELATIVE, [ECS_AGENT, &path].concat()),
        (Some(_), _) => return Err(format!("expected a path that starts with / in {RELATIVE}")),
        (None, Some(url)) => (FULL, url),
        (None, None) => return Ok(None),
    };
    let split = |uri: Uri| {
        let url: HttpUrl = format!("{}://{}", uri.scheme()?, uri.authority()?).parse().ok()?;
        Some((url, uri.path_and_query()?.to_string()))
    };
    let (url, target) = text.parse().ok().and_then(split).ok_or(format!("expected a URL in {name}"))?;
    let host = url.authority.host().trim_matches(['[', ']']);
    let is_local = AGENT_HOSTS.contains(&host) || host.parse().is_ok_and(|it: IpAddr| it.is_loopback());
    if !url.is_https && !is_local {
        return Err(format!("expected https://, loopback or the agent of ECS or EKS in {name}, found {url}"));
    }
    let token_file = variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE").map(Into::into);
    let token = variable("AWS_CONTAINER_AUTHORIZATION_TOKEN").map(Secret);
    let ca = variable("AWS_CA_BUNDLE").map(Into::into);
    Ok(Some(Service { url, ca, protocol: Protocol::Container { target, token_file, token } }))
}

fn instance_metadata(settings: &S3Settings, variable: Variables<'_>) -> Result<Service, String> {
    let url = match &settings.metadata_endpoint {
        Some(url) => url.parse()?,
        None => {
            url_in(&["AWS_EC2_METADATA_SERVICE_ENDPOINT"], variable)?.unwrap_or(METADATA_ENDPOINT.parse()?)
        }
    };
    Ok(Service { url, ca: None, protocol: Protocol::InstanceMetadata })
}

/// The URL in the first of these variables that is set.
fn url_in(names: &[&str], variable: Variables<'_>) -> Result<Option<HttpUrl>, String> {
    let first = names.iter().find_map(|name| Some((name, variable(name)?)));
    first.map(|(name, url)| url.parse().map_err(|problem| format!("{name}: {problem}"))).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Describes the source. Choosing one asks no service.
    fn chosen(settings: &str, variables: &[(&str, &str)]) -> String {
        let variable = |name: &str| variables.iter().find(|it| it.0 == name).map(|it| it.1.to_owned());
        match Source::choose(&toml::from_str(settings).unwrap(), "eu-west-1", &variable) {
            Ok(Source::Fixed(keys) | Source::File(_, keys)) => keys.access_key_id().into(),
            Ok(Source::Service(service)) => service.to_string(),
            Err(invalid) => invalid.problem,
        }
    }

    #[test]
    fn the_settings_come_first_and_then_the_variables_in_their_order() {
        let home = tempfile::tempdir().unwrap();
        std::fs::create_dir(home.path().join(".aws")).unwrap();
        let profile = |name| format!("[{name}]\naws_access_key_id = {name}\naws_secret_access_key = b\n");
        std::fs::write(home.path().join(".aws/credentials"), profile("default") + &profile("edge")).unwrap();
        let all = [
            ("AWS_ACCESS_KEY_ID", "variable"),
            ("AWS_SECRET_ACCESS_KEY", "b"),
            ("AWS_ROLE_ARN", "role"),
            ("AWS_WEB_IDENTITY_TOKEN_FILE", "token"),
            ("AWS_PROFILE", "edge"),
            ("HOME", home.path().to_str().unwrap()),
            ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "/v2/a"),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "http://[::1]:81/a?b"),
        ];
        assert_eq!(chosen("access_key = 'setting'\nsecret_key = 'b'", &all), "setting");
        assert_eq!(chosen("profile = 'default'", &all), "default");
        assert_eq!(
            chosen("instance_metadata = true", &all),
            "the instance metadata at http://169.254.169.254"
        );
        for (first, expected) in [
            (0, "variable"),
            (1, "expected a value for AWS_ACCESS_KEY_ID"),
            (2, "STS at https://sts.eu-west-1.amazonaws.com"),
            (3, "expected AWS_ROLE_ARN to go with"),
            (4, "edge"),
            (5, "default"),
            (6, "the container's agent at http://169.254.170.2"),
            (7, "the container's agent at http://[::1]:81"),
            (8, "expected credentials"),
        ] {
            let source = chosen("", &all[first..]);
            assert!(source.starts_with(expected), "{first}: {source}");
        }
        assert!(chosen("", &[("AWS_PROFILE", "typo"), all[5], all[6]]).ends_with("expected a line [typo]"));
    }

    #[test]
    fn a_containers_token_does_not_go_to_another_host_in_plain_http() {
        let with = |url| chosen("", &[("AWS_CONTAINER_CREDENTIALS_FULL_URI", url)]);
        assert!(with("http://agent.test/hush").ends_with("found http://agent.test"));
        assert_eq!(with("https://agent.test/hush"), "the container's agent at https://agent.test");
    }
}
